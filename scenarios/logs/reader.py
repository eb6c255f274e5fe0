"""Read a log file: text, header, columns, quantities, time order."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scenarios.logs import quantities
from scenarios.logs.header import NAMES, check_chosen
from scenarios.logs.layout import find_layout, unknown_header
from scenarios.logs.log import Log
from scenarios.logs.measurements import by_column, by_row, in_order
from scenarios.logs.numbers import MARKS, MISSING, NumberFormat, with_failures_as_gaps
from scenarios.logs.roles import MEASUREMENTS, Sensors, roles_to_read
from scenarios.logs.side_files import Spelling, naming, read_sensors, read_truth
from scenarios.logs.table import Column, on_lines, read_columns
from scenarios.logs.text import quoted, read_lines
from scenarios.logs.times import read_times
from scenarios.logs.units import RADIANS, SECONDS, unit_named
from scenarios.logs.wide import Owner, find_owners

_NOT_LENGTHS = ("time", "date", "sensor", "reference", "bearing", "heading")


def read_log(
    path: str | PathLike[str],
    *,
    use: Sequence[str] | None = None,
    columns: Mapping[str, str | int] | None = None,
    sensor: ArrayLike | Mapping[str, ArrayLike] | None = None,
    sensors: str | PathLike[str] | None = None,
    truth: str | PathLike[str] | None = None,
    truth_offset: float = 0.0,
    bearing_unit: str | None = None,
    bearing_convention: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Log:
    """Read a table of ranges, bearings or both, or of range differences.

    Parameters
    ----------
    path : path
        Delimited text or an Excel workbook, with a row for each measurement or a column for each
        sensor. At most 100 MB and 1,000,000 lines.
    use : sequence of {"range", "bearing", "difference"}, optional
        The measurements to read. By default the file's ranges and bearings, or else differences.
    columns : mapping, optional
        The file's own name for a role, such as ``{"range": "Abstand"}``, or its number from 1, or
        for a column for each sensor their numbers, as in ``"2-9"``. Naming a ``"heading"`` column
        makes the bearings relative to it.
    sensor : array_like of shape (2,) or (3,), or mapping, optional
        For a file without sensor positions: that of its one sensor, or that of each name.
    sensors : path, optional
        In place of `sensor`, a table with the columns name, x, y and optionally z.
    truth : path, optional
        A table with the columns time, x, y and optionally z, which is interpolated.
    truth_offset : float, default 0
        Seconds to add to that table's times.
    bearing_unit : {"deg", "rad", "mrad"}, optional
        Needed for bearings, unless the file names it.
    bearing_convention : {"compass", "math"}, optional
        Needed for bearings: clockwise from +y, or anticlockwise from +x.
    time_unit : {"s", "ms", "us", "ns", "min", "h", "d"}, optional
        Of times that are plain numbers. By default what the file names, or else seconds.
    decimal : {"point", "comma"}, optional
        Needed only where the file leaves a number such as 1,234 in doubt.
    encoding : str, optional
        By default that of the byte-order mark, or else UTF-8, or else Windows-1252.

    Returns
    -------
    Log
        The measurements in time order, ready for
        ``flt.run(log.zs, log.times, sensor_inputs=log.sensor_inputs)``.

    Raises
    ------
    ValueError
        With the line and the cause, for whatever is ambiguous or wrong.
    """
    chosen = {role: str(name) for role, name in (columns or {}).items()}
    check_chosen(chosen)
    use = [use] if isinstance(use, str) else use
    for name in use or ():
        _choice("measurement", name, MEASUREMENTS)
    bearing_unit = _choice("bearing unit", bearing_unit, RADIANS)
    convention = _choice("bearing convention", bearing_convention, quantities.CONVENTIONS)
    spelling = Spelling(
        _choice("time unit", time_unit, SECONDS), _choice("decimal mark", decimal, MARKS), encoding
    )
    notices: list[str] = []
    places, lengths = _sensors(sensor, sensors, spelling, notices)

    with naming(path):
        table, owners, numbers = _table(
            Path(path), chosen, use, places, truth is None, spelling, notices
        )
        seconds, stamps = read_times(table["time"], table.get("date"), numbers, spelling.time_unit)
        start = min(seconds)
        times = np.array([float(second - start) for second in seconds])
        lengths += [column for role, column in table.items() if role not in _NOT_LENGTHS]
        true_axes = [
            numbers.values(table[f"true_{axis}"]) for axis in "xyz" if f"true_{axis}" in table
        ]
    true_places = np.column_stack(true_axes) if true_axes else None
    if truth is not None:
        true_places, more = read_truth(
            truth, start - Decimal(str(truth_offset)), times, spelling, notices
        )
        lengths += more

    with naming(path):
        quantities.check_length_units(lengths, notices)
        if owners:
            assert isinstance(places, dict)
            rows, found = by_column(table, owners, places, numbers, notices)
        else:
            rows = np.arange(len(times))
            found = by_row(table, places, numbers, bearing_unit, convention, notices)
    log = in_order(rows, times, stamps, found, true_places)
    measured = np.bincount(np.asarray(log.file_rows), np.isfinite(log.zs).any(axis=1)) > 0
    notices += _row_notices(np.array(table["time"].lines), times, measured)
    return replace(log, notices=tuple(notices))


def _choice(what: str, value: str | None, allowed: Collection[str]) -> str | None:
    if value is None:
        return None
    choice = unit_named(value) or value.lower()
    if choice not in allowed:
        raise ValueError(f"unknown {what} {quoted(value)}; choose from {', '.join(allowed)}")
    return choice


def _sensors(
    given: Any, path: Any, spelling: Spelling, notices: list[str]
) -> tuple[Sensors, list[Column]]:
    if path is not None:
        if given is not None:
            raise ValueError("give either --sensor or --sensors, not both")
        return read_sensors(path, spelling, notices)
    if not isinstance(given, Mapping):
        return None if given is None else quantities.position(given), []
    places = {str(name): quantities.position(place) for name, place in given.items()}
    if len({len(place) for place in places.values()}) != 1:
        raise ValueError("give at least one sensor, and a height for all of them or for none")
    return places, []


def _table(
    path: Path,
    chosen: dict[str, str],
    use: Sequence[str] | None,
    places: Sensors,
    with_truth: bool,
    spelling: Spelling,
    notices: list[str],
) -> tuple[dict[str, Column], list[Owner], NumberFormat]:
    """Return the columns by role, their sensors if each has its own, and how to read them."""
    lines = read_lines(path, spelling.encoding, notices)
    header = find_layout(lines, chosen, NAMES)
    owners: list[Owner] = []
    if isinstance(places, dict) and "sensor_x" not in header.roles and "bearing" not in (use or ()):
        header, owners = find_owners(lines, header, places, notices)
    if not header.roles:
        raise unknown_header(lines, NAMES)
    table = read_columns(
        lines,
        header,
        roles_to_read(header, chosen, use, places, owners, with_truth, notices),
        notices,
    )
    for role in table:
        if role.startswith((*MEASUREMENTS, "true_", "measurement")):
            table[role] = with_failures_as_gaps(table[role], notices)
    _drop_empty_columns(table, [owner.role for owner in owners], required=use or ())
    numeric = (
        column for role, column in table.items() if role not in ("sensor", "reference", "date")
    )
    return table, owners, NumberFormat.of(numeric, spelling.decimal, header.delimiter)


def _drop_empty_columns(
    table: dict[str, Column], by_sensor: list[str], required: Sequence[str]
) -> None:
    def is_empty(role: str) -> bool:
        return all(cell.casefold() in MISSING for cell in table[role].cells)

    if by_sensor and all(map(is_empty, by_sensor)):
        raise table[by_sensor[0]].error(0, "and all beside and below it hold no range")
    present = [role for role in MEASUREMENTS if role in table]
    empty = list(filter(is_empty, present))
    for role in empty:
        if role in required or empty == present:
            raise table[role].error(0, f"and all below it hold no {role}")
        del table[role]
    for role in ("sensor_z", "reference_z", "true_z"):
        if role in table and is_empty(role):
            del table[role]


def _row_notices(lines: np.ndarray, times: np.ndarray, measured: np.ndarray) -> Iterator[str]:
    if late := lines[1:][np.diff(times) < 0].tolist():
        yield f"{on_lines(late)}: out of time order; the rows are sorted"
    if gaps := lines[~measured].tolist():
        yield f"{on_lines(gaps)}: no measurement; the track is predicted there"
