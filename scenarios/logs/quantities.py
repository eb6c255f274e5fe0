"""Ranges, bearings and positions from their columns, checked for sense."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scenarios.arrays import Array, wrap
from scenarios.logs.numbers import MAX_MAGNITUDE, NumberFormat, unit_of
from scenarios.logs.request import Request
from scenarios.logs.table import Column, on_lines
from scenarios.logs.text import plain, quoted
from scenarios.logs.units import LENGTHS, RADIANS, SECONDS

CONVENTIONS = {"compass": "clockwise from +y, north", "math": "anticlockwise from +x"}


def in_one_unit(columns: Iterable[Column]) -> list[Column]:
    """Return the first column that names its unit, if any, and refuse lengths in another."""
    lengths = [(column, unit_of(column)) for column in columns]
    labelled = [(column, unit) for column, unit in lengths if unit]
    for column, unit in labelled:
        if unit in SECONDS:
            raise column.error(
                0, f"is in {unit}; multiply it by the signal's speed, to give a length"
            )
        if unit not in LENGTHS:
            raise column.error(0, f"is in {unit}; it must be a length, such as metres on a grid")
        if unit != labelled[0][1]:
            other = f"{quoted(labelled[0][0].title)} in {labelled[0][1]}"
            raise column.error(0, f"is in {unit} and {other}; give all lengths in one unit")
    return [column for column, _ in labelled[:1]]


def unit_notice(columns: Iterable[Column]) -> list[str]:
    """Tell of lengths that are not in metres."""
    units = {unit_of(column) for column in columns} - {"m"}
    return [f"all lengths, in the options and the track too, are in {unit}" for unit in units]


def read_bearings(
    values: Array,
    columns: Mapping[str, Column],
    numbers: NumberFormat,
    request: Request,
    notices: list[str],
) -> tuple[Array, str]:
    """Return the file's bearings (n,) in radians anticlockwise from +x, and its unit."""
    column, convention = columns["bearing"], request.bearing_convention
    first = int(np.isfinite(values).argmax())
    unit = request.bearing_unit or unit_of(column)
    # Neither can be told from the numbers, and a wrong one can give a smooth, wrong track.
    needs = []
    if unit not in RADIANS:
        needs.append(f"--bearing-unit {' or '.join(RADIANS)}")
    if convention is None:
        choices = " or ".join(f"{name} ({meaning})" for name, meaning in CONVENTIONS.items())
        needs.append(f"--bearing-convention {choices}")
    if needs or unit is None:
        raise column.error(first, f"is ambiguous; give {', and '.join(needs)}")
    angles = _radians(column, values, unit)
    if unit == "deg" and not (np.abs(values) > 2 * np.pi).any():
        notices.append("no bearing is beyond 6.3 degrees; if they are radians, say so")
    if "heading" in columns:
        headings = _radians(columns["heading"], numbers.values(columns["heading"]), unit)
        lacking = np.isnan(headings) & np.isfinite(angles)
        _refuse(columns["heading"], lacking, "leaves a relative bearing without its heading")
        angles = angles + headings
    if convention == "compass":
        angles = np.pi / 2 - angles
    return wrap(angles), unit


def read_sensor_columns(
    columns: Mapping[str, Column],
    kind: str,
    numbers: NumberFormat,
    measured: NDArray[np.bool_],
    notices: list[str],
) -> Array:
    """Return positions (n, 2) or (n, 3) from the columns sensor_x and so on, or reference_x."""
    axes = [columns[role] for role in (f"{kind}_{axis}" for axis in "xyz") if role in columns]
    positions = np.column_stack([numbers.values(column) for column in axes])
    empty = np.isnan(positions)
    if not empty[0].any() and empty[1:].all() and measured[1:].any():
        notices.append(f"the {kind} stays where {on_lines(axes[0].lines[:1])} puts it")
        return np.tile(positions[0], (len(positions), 1))
    for axis, column in enumerate(axes):
        _refuse(column, empty[:, axis] & measured, "leaves a measurement without its sensor")
    return positions


def look_up_sensors(
    column: Column, sensors: Mapping[str, Array], measured: NDArray[np.bool_]
) -> Array:
    """Return the positions (n, 2) or (n, 3) of the sensors that `column` names."""
    known = {sensor_key(name): place for name, place in sensors.items()}
    nowhere = np.full(len(next(iter(known.values()))), np.nan)
    places = {cell: known.get(sensor_key(cell), nowhere) for cell in set(column.cells)}
    positions = np.array([places[cell] for cell in column.cells])
    unknown = np.isnan(positions[:, 0]) & measured
    remedy = "give it with --sensor NAME=X,Y or in --sensors, or skip such rows with --skip-unknown"
    _refuse(column, unknown, f"has no position; {remedy}")
    return positions


def sensor_key(name: object) -> str:
    """Spell a sensor's name without its letter case; an id may have been written as 3.000e+00."""
    text = plain(str(name)).strip().casefold()
    is_float = re.fullmatch(r"\d{1,15}\.\d*(e\+?\d\d?)?", text) and float(text).is_integer()
    return str(int(float(text))) if is_float else text


def position(place: ArrayLike) -> Array:
    """Return a fixed sensor's position: x, y and perhaps its height."""
    point = np.asarray(place, dtype=float)
    if point.shape not in ((2,), (3,)) or not (np.abs(point) <= MAX_MAGNITUDE).all():
        raise ValueError(
            f"a sensor's position must be two finite numbers, x and y, or three, not {place!r}"
        )
    return point


def _radians(column: Column, values: Array, unit: str) -> Array:
    if (named := unit_of(column)) not in (None, unit):
        raise column.error(0, f"is in {named}, but the bearing unit is given as {unit}")
    angles = values * RADIANS[unit]
    cause = f"is over two turns in {unit}; check --bearing-unit, or give it as --missing"
    _refuse(column, np.abs(angles) > 4 * np.pi, cause)
    return angles


def _refuse(column: Column, wrong: NDArray[np.bool_], cause: str) -> None:
    if wrong.any():
        raise column.error(int(wrong.argmax()), cause)
