"""From a table's columns to its measurements, one a row and in time order."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Array
from scenarios.logs import quantities
from scenarios.logs.gaps import without_codes, without_impossible_ranges
from scenarios.logs.log import Log
from scenarios.logs.numbers import NumberFormat
from scenarios.logs.request import Request
from scenarios.logs.table import Column
from scenarios.logs.wide import Owner


class Measurements(NamedTuple):
    """Arrays with an entry for each measurement; None for what the file lacks."""

    rows: Any  # the file's row, from 0
    sensors: Any = None
    references: Array | None = None
    ranges: Array | None = None
    differences: Array | None = None
    bearings: Array | None = None
    truth: Array | None = None
    bearing_unit: str | None = None

    def is_measured(self) -> Any:
        """Return where there is no gap."""
        present = [z for z in (self.ranges, self.differences, self.bearings) if z is not None]
        return np.isfinite(present).any(axis=0)

    def kind(self) -> str:
        """Say what was measured; files can be joined if they say the same."""
        names = {
            "ranges": self.ranges,
            "range differences": self.differences,
            f"bearings in {self.bearing_unit}": self.bearings,
        }
        measured = " and ".join(name for name, values in names.items() if values is not None)
        return measured + " with heights" * (self.sensors.shape[1] > 2)


def by_row(
    table: dict[str, Column], numbers: NumberFormat, request: Request, notices: list[str]
) -> Measurements:
    """Read a log whose every row is a measurement."""
    values = {
        role: without_codes(numbers.values(table[role]), table[role], request.missing, notices)
        for role in ("range", "difference", "bearing")
        if role in table
    }
    found = Measurements(np.arange(len(table["time"].cells)), differences=values.get("difference"))
    if "range" in table:
        naming = [table[role].cells for role in ("sensor", "sensor_x", "sensor_y") if role in table]
        sensors = list(zip(*naming, strict=True))
        ranges = without_impossible_ranges(values["range"], table["range"], sensors, notices)
        found = found._replace(ranges=ranges)
        if "bearing" in table:  # A sensor that saw nothing writes its code for both.
            values["bearing"][np.isnan(ranges) & (values["bearing"] == values["range"])] = np.nan
    if "bearing" in table:
        bearings, unit = quantities.read_bearings(
            values["bearing"], table, numbers, request, notices
        )
        found = found._replace(bearings=bearings, bearing_unit=unit)
    measured = found.is_measured()

    def places(kind: str) -> Array:
        if request.sensors is None:
            return quantities.read_sensor_columns(table, kind, numbers, measured, notices)
        if isinstance(request.sensors, dict):
            return quantities.look_up_sensors(table[kind], request.sensors, measured)
        return np.tile(request.sensors, (len(measured), 1))

    return found._replace(
        sensors=places("sensor"), references=places("reference") if "difference" in table else None
    )


def by_column(
    table: dict[str, Column],
    owners: list[Owner],
    numbers: NumberFormat,
    request: Request,
    notices: list[str],
) -> Measurements:
    """Read a log with a column for each sensor."""
    places, are_ranges = request.sensors, owners[0].reference is None
    assert isinstance(places, dict)

    def read(column: Column) -> Array:
        values = without_codes(numbers.values(column), column, request.missing, notices)
        return without_impossible_ranges(values, column, None, notices) if are_ranges else values

    values = np.column_stack([read(table[owner.role]) for owner in owners])
    kept = ~np.isnan(values)
    kept[:, 0] |= ~kept.any(axis=1)  # A row with nothing in it is a gap.
    rows, which = np.nonzero(kept)
    sensors = np.array([places[owner.sensor] for owner in owners])[which]
    if are_ranges:
        return Measurements(rows, sensors, ranges=values[kept])
    references = np.array([places[str(owner.reference)] for owner in owners])[which]
    return Measurements(rows, sensors, references, differences=values[kept])


def joined(files: Sequence[Measurements]) -> Measurements:
    """Put files of one kind end to end. Some may lack the truth."""
    starts = np.cumsum([0, *(each.rows[-1] + 1 for each in files)])
    width = min((each.truth.shape[1] for each in files if each.truth is not None), default=2)
    files = [
        each._replace(
            rows=each.rows + start,
            truth=np.full((len(each.rows), width), np.nan)
            if each.truth is None
            else each.truth[:, :width],
        )
        for each, start in zip(files, starts, strict=False)
    ]
    fields: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in files])
        for name, value in files[0]._asdict().items()
        if isinstance(value, np.ndarray)
    }
    return files[0]._replace(**fields)


def in_order(found: Measurements, times: Array, stamps: list[str]) -> Log:
    """Sort the measurements by the `times` of their rows."""
    order = np.argsort(times[found.rows], kind="stable")
    rows = found.rows[order]

    def sorted_(values: Array | None) -> Any:
        return None if values is None else values[order]

    def flat_and_heights(places: Array | None) -> tuple[Any, Any]:
        return (
            (None, None)
            if places is None
            else (places[order, :2], places[order, 2] if places.shape[1] > 2 else None)
        )

    has_truth = found.truth is not None and not np.isnan(found.truth[:, :2]).any(axis=1).all()
    sensor_positions, sensor_heights = flat_and_heights(found.sensors)
    reference_positions, reference_heights = flat_and_heights(found.references)
    true_positions, true_heights = flat_and_heights(found.truth if has_truth else None)
    if reference_positions is not None and (sensor_heights is None) != (reference_heights is None):
        raise ValueError("give a height for both sensors of a difference, or for neither")
    return Log(
        times=times[rows],
        stamps=tuple(stamps[row] for row in rows),
        sensor_positions=sensor_positions,
        ranges=sorted_(found.ranges),
        bearings=sorted_(found.bearings),
        bearing_unit=found.bearing_unit,
        truth=true_positions,
        notices=(),
        differences=sorted_(found.differences),
        reference_positions=reference_positions,
        sensor_heights=sensor_heights,
        reference_heights=reference_heights,
        true_heights=true_heights,
        file_rows=rows,
    )
