"""Inputs that are given by name, as arrays with a row for each sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gsf.base.inputs import share_among
from gsf.models import Sensor, spec_of

# Arrays by name, a data frame, or a dict or None for each sample.
Inputs = Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | Any


def is_by_name(values: Any) -> bool:
    """Say whether inputs are a dict of arrays or a data frame."""
    return isinstance(values, Mapping) or hasattr(values, "columns")


def read_columns(values: Any, name: str) -> dict[str, Any]:
    """Return an array or a list for each input. A frame's columns of one name are a vector."""
    keys = values if isinstance(values, Mapping) else values.columns
    columns = {}
    for key in dict.fromkeys(each[0] if isinstance(each, tuple) else each for each in keys):
        if not isinstance(key, str):
            raise TypeError(f"{name} must be named by the keywords of the model, not by {key!r}")
        column = values[key]
        if isinstance(column, str | Mapping) or not np.iterable(column):
            raise TypeError(
                f"{name}[{key!r}] must have a row for each sample, not be {column!r}; repeat a "
                "constant, or bind it to the model with functools.partial"
            )
        columns[key] = _as_column(column)
    return columns


def _as_column(column: Any) -> Any:
    if hasattr(column, "__array__"):
        # Of one layout and writable, so that a compiled model is not compiled again for its rows.
        return np.require(np.asanyarray(column), requirements=["C", "W"])
    rows = list(column)
    if all(type(row) in (list, tuple) for row in rows):
        try:
            return array if (array := np.array(rows)).dtype.kind in "biuf" else rows
        except ValueError:  # They vary in length.
            pass
    return rows


class Rows(Sequence[Mapping[str, Any]]):
    """The inputs of each sample, made when they are asked for.

    Where the `sensors` vary, each gets those inputs that it takes.
    """

    def __init__(self, columns: dict[str, Any], sensors: Sequence[Sensor | None] | None) -> None:
        self._columns, self._sensors = columns, sensors
        kinds = list(dict.fromkeys(each for each in sensors or () if each is not None))
        shares = share_among(columns, [spec_of(each).takes for each in kinds])
        self._shares: dict[Any, Mapping[str, Any]] = dict(zip(kinds, shares, strict=True))

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __getitem__(self, i: Any) -> Any:
        own = self._columns if self._sensors is None else self._shares.get(self._sensors[i], {})
        return {name: column[i] for name, column in own.items()}
