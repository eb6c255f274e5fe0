"""Read one file of a log: text, header, rows, columns, quantities."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scenarios.logs import picking
from scenarios.logs.header import NAMES
from scenarios.logs.headerless import with_evident_roles
from scenarios.logs.layout import unknown_header
from scenarios.logs.measurements import Measurements, by_column, by_row
from scenarios.logs.numbers import MISSING, NumberFormat, with_failures_as_gaps
from scenarios.logs.request import Request
from scenarios.logs.roles import MEASUREMENTS, roles_to_read
from scenarios.logs.table import Column, Header, on_lines, read_columns
from scenarios.logs.text import read_lines
from scenarios.logs.times import read_times
from scenarios.logs.wide import Owner, find_owners

_NOT_LENGTHS = ("time", "date", "sensor", "reference", "bearing", "heading")


class Layout(NamedTuple):
    """A file's lines, less the rows that were not picked, and its header."""

    lines: list[str]
    header: Header

    @property
    def is_of_one_sensor(self) -> bool:
        """Whether it has a measurement in each row, and no word of which sensor made it."""
        roles = self.header.roles
        if "sensor" in roles or "sensor_x" in roles:
            return False
        stated = [len(roles[role]) for role in MEASUREMENTS if role in roles]
        if stated:
            return max(stated) == 1
        return len(self.header.spare_columns()) == 1 + ("time" not in roles)

    def with_time_and_range(self) -> "Layout":
        """Give these roles to the spare columns of a file of one sensor, if none has them."""
        roles = self.header.roles
        lacking = ["time"] * ("time" not in roles) + ["range"] * roles.keys().isdisjoint(
            MEASUREMENTS
        )
        if len(lacking) != len(spare := self.header.spare_columns()):
            return self
        guessed = {role: [column] for role, column in zip(lacking, spare, strict=True)}
        return self._replace(header=replace(self.header, roles=roles | guessed))


class LogFile(NamedTuple):
    """Each row's time, the measurements, and the columns whose unit must be the log's."""

    seconds: list[Decimal]
    stamps: list[str]
    measurements: Measurements
    lengths: list[Column]


def read_layout(path: Path, request: Request, notices: list[str]) -> Layout:
    """Find the table in a file."""
    lines = read_lines(path, request.spelling, notices)
    named = list(request.sensors) if isinstance(request.sensors, dict) else []
    return Layout(*picking.picked_table(lines, request.choice, NAMES, named, notices))


def read_file(layout: Layout, request: Request, notices: list[str]) -> LogFile:
    """Read the table's times and measurements."""
    table, owners, numbers = _table(layout, request, notices)
    seconds, stamps = read_times(
        table["time"], table.get("date"), numbers, request.spelling.time_unit
    )
    if owners:
        found = by_column(table, owners, numbers, request, notices)
    else:
        found = by_row(table, numbers, request, notices)
    if axes := [numbers.values(table[f"true_{a}"]) for a in "xyz" if f"true_{a}" in table]:
        found = found._replace(truth=np.column_stack(axes)[found.rows])
    notices += _row_notices(table["time"].lines, seconds, found)
    lengths = [column for role, column in table.items() if role not in _NOT_LENGTHS]
    return LogFile(seconds, stamps, found, lengths)


def _table(
    layout: Layout, request: Request, notices: list[str]
) -> tuple[dict[str, Column], list[Owner], NumberFormat]:
    """Return the columns by role, their sensors if each has its own, and how to read them."""
    (lines, header), sensors = layout, request.sensors
    header = with_evident_roles(lines, header, request, notices)
    owners: list[Owner] = []
    if (
        isinstance(sensors, dict)
        and "sensor_x" not in header.roles
        and "bearing" not in request.use
    ):
        header, owners = find_owners(header, sensors, request.skip_unknown, notices)
    if not header.roles:
        raise unknown_header(lines, NAMES)
    table = read_columns(lines, header, roles_to_read(header, request, owners, notices), notices)
    if request.skip_unknown and isinstance(sensors, dict):
        table = picking.without_unknown_sensors(table, sensors, notices)
    for role in table:
        if role.startswith((*MEASUREMENTS, "true_", "measurement")):
            table[role] = with_failures_as_gaps(table[role], notices)
    _drop_empty_columns(table, [owner.role for owner in owners], required=request.use)
    numeric = (
        column for role, column in table.items() if role not in ("sensor", "reference", "date")
    )
    return table, owners, NumberFormat.of(numeric, request.spelling.decimal, header.delimiter)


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


def _row_notices(lines: list[int], seconds: list[Decimal], found: Measurements) -> Iterator[str]:
    if late := [line for line, (a, b) in zip(lines[1:], pairwise(seconds), strict=True) if b < a]:
        yield f"{on_lines(late)}: out of time order; the rows are sorted"
    if gaps := np.array(lines)[np.bincount(found.rows, found.is_measured()) == 0].tolist():
        yield f"{on_lines(gaps)}: no measurement; the track is predicted there"
