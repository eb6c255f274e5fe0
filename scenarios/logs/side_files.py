"""The files that go with a log: its sensors, and the truth at times of its own."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal
from os import PathLike
from pathlib import Path

import numpy as np

from scenarios.arrays import Array
from scenarios.logs.header import NAMES, Names, position_names
from scenarios.logs.layout import find_layout, unknown_header
from scenarios.logs.matching import Unnamed
from scenarios.logs.numbers import NumberFormat, is_number, unit_of, with_failures_as_gaps
from scenarios.logs.picking import first_cells, picked_table
from scenarios.logs.quantities import sensor_key
from scenarios.logs.request import Choice, Spelling
from scenarios.logs.table import Column, Header, read_columns
from scenarios.logs.text import quoted, read_lines
from scenarios.logs.times import read_times

_SENSOR_NAMES: Names = {"name": ("id", "label", *NAMES["sensor"]), **position_names("sensor")}
TRUTH_NAMES: Names = {"time": NAMES["time"], "date": NAMES["date"], **position_names("true")}
_WORD = re.compile(r"(?!nan$)[^\W\d][\w/-]*", re.IGNORECASE)
_LONGEST_BRIDGE = 10  # usual intervals of the truth


@contextmanager
def naming(path: str | PathLike[str], notices: list[str] | None = None) -> Iterator[None]:
    """Put the file's name before an error, and before any new `notices`."""
    known = len(notices or ())
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if notices:
        notices[known:] = [f"{Path(path).name}: {notice}" for notice in notices[known:]]


def read_sensors(
    path: str | PathLike[str], spelling: Spelling, notices: list[str]
) -> tuple[dict[str, Array], list[Column]]:
    """Return each sensor's position in the file's order, and the columns that hold lengths."""
    with naming(path, notices):
        lines = read_lines(Path(path), spelling, notices)
        header = find_layout(lines, {}, _SENSOR_NAMES)
        header = header if header.is_real else _guess_sensor_columns(lines, header)
        if "name" not in header.roles:
            header = _with_names(lines, header, notices)
        for role in "xy":
            if role not in header.roles:
                raise header.missing(f"{role} column", f"call it {role}")
        table, axes, numbers = _read(lines, header, ("name",), spelling, notices)
        places = np.column_stack([numbers.values(column) for column in axes])
        for row, axis in np.argwhere(np.isnan(places))[:1]:
            raise axes[axis].error(row, "leaves a sensor without its position")
        if "name" not in table:  # No id in a log can be mistaken for such a name.
            return {
                Unnamed(f"the sensor on line {line}"): p
                for line, p in zip(axes[0].lines, places, strict=True)
            }, axes
        names, seen = table["name"].cells, set()
        for row, name in enumerate(map(sensor_key, names)):
            if not name or name in seen:
                raise table["name"].error(row, "must name one sensor, and no other")
            seen.add(name)
        return dict(zip(names, places, strict=True)), axes


def _with_names(lines: list[str], header: Header, notices: list[str]) -> Header:
    """Find the sensors' names under any title or none: words, or whole numbers before x."""
    if "x" not in header.roles:
        return header
    used, x = set().union(*header.roles.values()), header.roles["x"][0]
    found = []
    for i, title in enumerate(header.titles):
        if i in used or (i > x and not title):
            continue
        trial = replace(header, roles={"x": [x], "name": [i]})
        try:
            names = list(
                map(sensor_key, read_columns(lines, trial, ["x", "name"], [])["name"].cells)
            )
        except ValueError:
            continue  # Rows may end before a column of remarks.
        are_words = not all(map(is_number, names))
        are_ids = i < x and all(name.isdigit() for name in names)
        if all(names) and len(set(names)) == len(names) and (are_words or are_ids):
            # The last choice is pandas' own row numbers, which have no title.
            found.append((not (title or are_words), i > x, not are_words, i))
    if not found:
        return header
    column = min(found)[-1]
    notices.append(f"column {column + 1} is taken as the sensors' names")
    return replace(header, roles=header.roles | {"name": [column]})


def _guess_sensor_columns(lines: list[str], header: Header) -> Header:
    width = len(header.titles)
    first = read_columns(lines, _in_order(header, ["name"]), ["name"], [])["name"].cells
    keys = [sensor_key(cell) for cell in first]
    counts_up = keys[0].isdigit() and keys == [str(int(keys[0]) + i) for i in range(len(keys))]
    if width == 2:
        return _in_order(header, ["x", "y"])
    if width == 4 or (
        width == 3 and ((counts_up and len(keys) > 2) or not all(map(is_number, first)))
    ):
        return _in_order(header, ["name", *"xyz"[: width - 1]])
    raise unknown_header(lines, _SENSOR_NAMES)


def _in_order(header: Header, roles: list[str]) -> Header:
    return replace(header, roles={role: [i] for i, role in enumerate(roles)})


def _read(
    lines: list[str],
    header: Header,
    others: tuple[str, ...],
    spelling: Spelling,
    notices: list[str],
) -> tuple[Mapping[str, Column], list[Column], NumberFormat]:
    table = read_columns(
        lines, header, [role for role in (*others, *"xyz") if role in header.roles], notices
    )
    axes = [
        with_failures_as_gaps(table[axis], notices) if "time" in others else table[axis]
        for axis in "xyz"
        if axis in table and any(table[axis].cells)
    ]
    for axis in "xy":
        if not any(table[axis].cells):
            raise table[axis].error(0, "and all below it hold no position")
    counted = [table["time"]] if "time" in table else []
    return table, axes, NumberFormat.of([*axes, *counted], spelling.decimal, header.delimiter)


def _truth_table(
    path: Path, choice: Choice, spelling: Spelling, notices: list[str]
) -> tuple[list[str], Header]:
    """Find the truth's columns: by their names, by the user's choice, or by their order."""
    lines = read_lines(path, spelling, notices)
    lines, header = picked_table(lines, choice, TRUTH_NAMES, [], notices)
    for role, name in choice.columns.items():
        if role not in header.roles:
            raise header.missing(f"column {quoted(name)}", "check --truth-column")
    # A word, such as the kind of the row, is neither a time nor a place.
    cells = first_cells(lines, header)
    spare = [i for i in header.spare_columns() if not all(map(_WORD.fullmatch, cells[i] or [""]))]
    if not header.is_real and not header.roles and len(spare) in (3, 4):
        roles = {role: [i] for role, i in zip(("time", *"xyz"), spare, strict=False)}
        return lines, replace(header, roles=roles)
    if lacking := [role for role in ("time", "x", "y") if role not in header.roles]:
        numbers = [*(i + 1 for i in spare), *["NUMBER"] * len(lacking)]
        flags = " ".join(f"--truth-column {r}={n}" for r, n in zip(lacking, numbers, strict=False))
        raise header.missing(f"{lacking[0]} column", f"say which column is which, as in {flags}")
    return lines, header


def read_truth(
    path: str | PathLike[str],
    choice: Choice,
    start: Decimal,
    times: Array,
    spelling: Spelling,
    notices: list[str],
) -> tuple[Array, list[Column]]:
    """Return the truth (n, 2) or (n, 3) at `times` after `start`, and its columns of lengths."""
    with naming(path, notices):
        lines, header = _truth_table(Path(path), choice, spelling, notices)
        table, axes, numbers = _read(lines, header, ("time", "date"), spelling, notices)
        unit = None if unit_of(table["time"]) else spelling.time_unit
        seconds, _ = read_times(table["time"], table.get("date"), numbers, unit)
        places = np.column_stack([numbers.values(column) for column in axes])
        known = np.isfinite(places).all(axis=1)
        own, first = np.unique(
            np.array([float(second - start) for second in seconds])[known], return_index=True
        )
        if not len(own) or own[0] > times.max() or own[-1] < times.min():
            late = (
                f"it begins {own[0]:.9g} s after the log does"
                if len(own)
                else "it has no whole row"
            )
            raise ValueError(
                f"the truth covers none of the log: {late}. Write both files' times in one form, "
                "or give the seconds to add to the truth's with --truth-offset"
            )
        truth = np.column_stack(
            [np.interp(times, own, axis, np.nan, np.nan) for axis in places[known][first].T]
        )
        if len(own) > 2:
            spans = np.diff(own)[np.clip(np.searchsorted(own, times), 1, len(own) - 1) - 1]
            truth[(spans > _LONGEST_BRIDGE * np.median(np.diff(own))) & ~np.isin(times, own)] = (
                np.nan
            )
        if uncovered := int(np.isnan(truth[:, 0]).sum()):
            notices.append(
                f"{uncovered} rows lie outside the truth or in its gaps, and are not scored"
            )
        return truth, axes
