"""From a table's columns to its measurements, one a row and in time order."""

from typing import Any

import numpy as np

from scenarios.arrays import Array
from scenarios.logs import quantities
from scenarios.logs.log import Log
from scenarios.logs.numbers import NumberFormat
from scenarios.logs.roles import Sensors
from scenarios.logs.table import Column
from scenarios.logs.wide import Owner


def by_row(
    table: dict[str, Column],
    places: Sensors,
    numbers: NumberFormat,
    unit: str | None,
    convention: str | None,
    notices: list[str],
) -> dict[str, Any]:
    """Read a log whose every row is a measurement."""
    found: dict[str, Any] = {}
    if "range" in table:
        found["ranges"] = quantities.read_ranges(table["range"], numbers, notices)
    if "difference" in table:
        found["differences"] = numbers.values(table["difference"])
    if "bearing" in table:
        found["bearings"], unit = quantities.read_bearings(
            table, numbers, unit, convention, notices
        )
    measured = np.logical_or.reduce([~np.isnan(z) for z in found.values()])
    for kind in ("sensor", "reference") if "difference" in table else ("sensor",):
        if places is None:
            found[kind] = quantities.read_sensor_columns(table, kind, numbers, measured, notices)
        elif isinstance(places, dict):
            found[kind] = quantities.look_up_sensors(table[kind], places, measured)
        else:
            found[kind] = np.tile(places, (len(measured), 1))
    return found | {"bearing_unit": unit if "bearing" in table else None}


def by_column(
    table: dict[str, Column],
    owners: list[Owner],
    places: dict[str, Array],
    numbers: NumberFormat,
    notices: list[str],
) -> tuple[Any, dict[str, Any]]:
    """Read a log with a column for each sensor; return the file's row of each measurement too."""
    if owners[0].reference is None:
        columns = [quantities.read_ranges(table[owner.role], numbers, notices) for owner in owners]
    else:
        columns = [numbers.values(table[owner.role]) for owner in owners]
    values = np.column_stack(columns)
    kept = ~np.isnan(values)
    kept[:, 0] |= ~kept.any(axis=1)  # A row with nothing in it is a gap.
    rows, which = np.nonzero(kept)
    found = {"sensor": np.array([places[owner.sensor] for owner in owners])[which]}
    if owners[0].reference is None:
        return rows, found | {"ranges": values[kept]}
    references = np.array([places[str(owner.reference)] for owner in owners])
    return rows, found | {"differences": values[kept], "reference": references[which]}


def in_order(
    rows: Any, times: Array, stamps: list[str], found: dict[str, Any], truth: Array | None
) -> Log:
    """Sort the measurements, which come from the file's `rows`, by time."""
    order = np.argsort(times[rows], kind="stable")
    rows = rows[order]

    def sorted_(name: str) -> Any:
        return found[name][order] if name in found else None

    def flat_and_heights(places: Array | None) -> tuple[Any, Any]:
        return (
            (None, None)
            if places is None
            else (places[:, :2], places[:, 2] if places.shape[1] > 2 else None)
        )

    has_truth = truth is not None and not np.isnan(truth[:, :2]).any(axis=1).all()
    sensor_positions, sensor_heights = flat_and_heights(sorted_("sensor"))
    reference_positions, reference_heights = flat_and_heights(sorted_("reference"))
    true_positions, true_heights = flat_and_heights(
        truth[rows] if truth is not None and has_truth else None
    )
    if reference_positions is not None and (sensor_heights is None) != (reference_heights is None):
        raise ValueError("give a height for both sensors of a difference, or for neither")
    return Log(
        times=times[rows],
        stamps=tuple(stamps[row] for row in rows),
        sensor_positions=sensor_positions,
        ranges=sorted_("ranges"),
        bearings=sorted_("bearings"),
        bearing_unit=found.get("bearing_unit"),
        truth=true_positions,
        notices=(),
        differences=sorted_("differences"),
        reference_positions=reference_positions,
        sensor_heights=sensor_heights,
        reference_heights=reference_heights,
        true_heights=true_heights,
        file_rows=rows,
    )
