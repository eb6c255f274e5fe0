"""Numbers that a device writes where it measured nothing."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.ndimage import minimum_filter1d

from scenarios.arrays import Array
from scenarios.logs.table import Column, on_lines

_NEARBY = 5  # readings of the same sensor, on each side
_MOST_CODES = 3


def without_codes(
    values: Array, column: Column, codes: Collection[float], notices: list[str]
) -> Array:
    """Return the column's values (n,) with NaN for the `codes`, and tell of it."""
    is_code = np.isin(values, list(codes))
    if is_code.any():
        lines, first = np.array(column.lines)[is_code].tolist(), values[is_code][0]
        notices.append(f"{on_lines(lines)}: {first:g} under {column.name} is taken as a gap")
    return np.where(is_code, np.nan, values)


def without_impossible_ranges(
    ranges: Array, column: Column, sensors: Sequence[object] | None, notices: list[str]
) -> Array:
    """Return the ranges (n,) with NaN for 0 and below, unless the target is at the sensor.

    `sensors` tells the rows of one sensor from those of another, if the column has several.
    """
    low, positive = ranges <= 0, ranges > 0
    if not low.any():
        return ranges
    negative = ranges < 0
    if negative.sum() > positive.sum() and len(np.unique(ranges[negative])) > _MOST_CODES:
        raise column.error(
            int(negative.argmax()),
            "is negative, as most there are, so they are no ranges; choose the column with "
            "--column range=NAME, or for range differences --column difference=NAME",
        )
    # Noise takes a range to zero or a little below as the target passes over a sensor.
    small = np.quantile(ranges[positive], 0.9) / 10 if positive.any() else 0
    passing = np.zeros(len(ranges), bool)
    for rows in _rows_by_sensor(sensors or [None] * len(ranges)):
        own = np.where(positive[rows], ranges[rows], np.inf)
        steps = np.abs(np.diff(own[positive[rows]]))
        reach = _NEARBY * np.median(steps) if len(steps) else 0
        nearest = minimum_filter1d(own, 2 * _NEARBY + 1)
        passing[rows] = (np.maximum(nearest, -ranges[rows]) < small) & (
            nearest - ranges[rows] < reach
        )
    # What is a code in one place is a code in all.
    ranges = without_codes(ranges, column, np.unique(ranges[low & ~passing]), notices)
    if lines := np.array(column.lines)[ranges < 0].tolist():
        notices.append(f"{on_lines(lines)}: a range just below zero is taken as noise")
    return ranges


def _rows_by_sensor(sensors: Sequence[object]) -> list[list[int]]:
    rows: dict[object, list[int]] = {}
    for row, sensor in enumerate(sensors):
        rows.setdefault(sensor, []).append(row)
    is_moving = len(rows) > len(sensors) / 2
    return [list(range(len(sensors)))] if is_moving else list(rows.values())
