"""Reading the argument `series` of `run_many`, an item at a time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.stack import Stack
from gsf.mixture import GaussianMixture, mixture_of, stack_of
from gsf.runs.forward import Belief, Series, naming
from gsf.runs.samples import Arguments, Schedule, Timetable, as_rows, read_series, read_timetable
from gsf.step.doubt import CALM
from gsf.step.settings import Settings
from gsf.step.truncate import within_bounds

_KEYS = ("zs", "prior", *Arguments._fields)


def read_items(series: Any) -> Sequence[Any]:
    """Return the series as an array or a list."""
    is_table = hasattr(series, "columns")  # whose series could be its rows or its columns
    if is_table or isinstance(series, Mapping | str) or not np.iterable(series):
        raise TypeError(
            f"series must be an array (tracks, n, m) or a list with an item for each series, not "
            f"a {type(series).__name__}"
        )
    items: Any = np.asanyarray(series) if hasattr(series, "__array__") else list(series)
    return items


class SeriesReader:
    """Makes a `Series` of each item, from what the filter and the call give to all."""

    def __init__(
        self, settings: Settings, start: Belief, schedule: Schedule, shared: Arguments
    ) -> None:
        self._settings, self._start, self._schedule = settings, start, schedule
        # An iterator would be spent on the first series.
        self._shared = Arguments(*(list(v) if isinstance(v, Iterator) else v for v in shared))

    def read(self, items: Sequence[Any], numbers: range) -> list[Series]:
        """Read some of the items."""
        if type(items) is not np.ndarray or items.dtype != float or items.ndim not in (2, 3):
            return self._read_each(items, numbers)
        # What holds for one series of an array holds for all.
        start, timetable, _, rows, _ = self._read_each(items, numbers[:1])[0]
        if rows is None:
            return self._read_each(items, numbers)
        block = items[numbers.start : numbers.stop].reshape(-1, *rows.shape)
        return [Series(start, timetable, zs, zs, n) for n, zs in zip(numbers, block, strict=True)]

    def _read_each(self, items: Sequence[Any], numbers: range) -> list[Series]:
        series, number = [], 0
        # By length and by the ids of the arguments, which are kept so that no others get those.
        known: dict[tuple[int, ...], tuple[Timetable, Arguments]] = {}
        with naming(lambda: f"series {number}"):
            for number in numbers:
                zs, start, given = items[number], self._start, self._shared
                if type(zs) is not np.ndarray and isinstance(zs, Mapping):
                    zs, start, given = self._unpack(zs)
                label = f"series {number}: "
                zs = read_series(zs, given.times, self._schedule.default_interval, label)
                if (key := (len(zs), *map(id, given))) not in known:
                    label = "" if given.times is self._shared.times else label
                    known[key] = read_timetable(self._schedule, len(zs), given, label), given
                series.append(Series(start, known[key][0], zs, as_rows(zs), number))
        return series

    def _unpack(self, item: Mapping[str, Any]) -> tuple[Any, Belief, Arguments]:
        if "zs" not in item or not set(item) <= set(_KEYS):
            raise ValueError(
                f"a series needs the key 'zs', and may have {', '.join(map(repr, _KEYS[1:]))}; "
                f"this one has {', '.join(map(repr, item)) or 'none'}"
            )
        given = self._shared._replace(**{key: item[key] for key in _KEYS[2:] if key in item})
        prior = item.get("prior")
        return item["zs"], self._start if prior is None else self._starting_at(prior), given

    def _starting_at(self, prior: Any) -> Belief:
        checks.check_kind(prior, GaussianMixture, "prior")
        stack = stack_of(prior)
        if (theirs := _kind_of(stack)) != (ours := _kind_of(self._start.stack)):
            raise ValueError(f"the prior has {theirs}, but the filter's state has {ours}")
        return Belief(self._start.time, within_bounds(stack, self._settings), CALM)


def _kind_of(stack: Stack) -> str:
    mixture = mixture_of(stack)
    named = list(mixture.quaternions)
    kind = f"{stack.dim + len(named)} dimensions and angles={list(mixture.angles)}"
    return f"{kind} and quaternions={named}" if named else kind
