"""Logs with a column for each sensor: which column is whose."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from scenarios.arrays import Array
from scenarios.logs.matching import Unnamed, by_name, listed, one_each, sensor_called
from scenarios.logs.numbers import is_number
from scenarios.logs.quantities import sensor_key
from scenarios.logs.table import Header, read_columns
from scenarios.logs.text import plain, quoted


class Owner(NamedTuple):
    """The sensor of one column, and for range differences the other one."""

    column: int
    sensor: str
    reference: str | None = None

    @property
    def role(self) -> str:
        """The column's key in the table."""
        return f"measurement {self.column}"


def find_owners(
    lines: Sequence[str],
    header: Header,
    sensors: Mapping[str, Array],
    skip_unknown: bool,
    notices: list[str],
) -> tuple[Header, list[Owner]]:
    """Return the header with a role for each sensor's column, and those columns' owners."""
    if "sensor" in header.roles:
        return header, []
    if not header.is_real and "time" not in header.roles and header.spare_columns():
        header = replace(header, roles={"time": header.spare_columns()[:1], **header.roles})
    stated, spare = header.roles.get("range", []), header.spare_columns()
    if not header.is_real and len(header.roles) == 1 and _names_sensors(lines, header, sensors):
        if len(spare) != 2:
            raise header.missing(
                "range column",
                f"column {spare[0] + 1} names sensors; give --column sensor={spare[0] + 1} and "
                "--column range=NAME",
            )
        notices.append("no header: the columns are taken as time, sensor and range")
        return replace(header, roles=header.roles | {"sensor": spare[:1], "range": spare[1:]}), []

    columns = stated if len(stated) > 1 else sorted(stated + spare)
    owners = by_title(header, columns, sensors)
    if owners and not skip_unknown:
        _check_the_rest(header, columns, owners, sensors, all_are_ranges=len(stated) > 1)
    if not owners:
        columns = stated or spare
        if len(columns) != len(sensors):
            if len(stated) == 1:
                return header, []
            remedy = (
                "give --column range a column for each sensor"
                if stated
                else "give their numbers, as in --column range=2-9 or --column range=2,4,6"
            )
            raise ValueError(
                f"line {max(header.line, 1)}: {len(columns)} columns could hold ranges, for "
                f"{len(sensors)} sensors; name each after its sensor, or {remedy}"
            )
        labels = [
            header.titles[i] if header.has_titles else Unnamed(header.titles[i]) for i in columns
        ]
        owners = list(map(Owner, columns, one_each(labels, sensors, notices)))
    # Measurements of one time are taken in turn, and the columns' order should not matter.
    order = {name: place for place, name in enumerate(sensors)}
    owners.sort(key=lambda owner: (order[owner.sensor], owner.reference or ""))
    is_mixed = len({owner.reference is None for owner in owners}) > 1
    if is_mixed or len({(owner.sensor, owner.reference) for owner in owners}) < len(owners):
        raise header.missing(
            "single column for each sensor",
            "keep either ranges or differences, once each, or choose with --column range=2,4,6",
        )
    roles = {role: columns for role, columns in header.roles.items() if role != "range"}
    return replace(header, roles=roles | {owner.role: [owner.column] for owner in owners}), owners


def _names_sensors(lines: Sequence[str], header: Header, sensors: Mapping[str, Array]) -> bool:
    """Whether the column after the time holds sensors' names, if also those of others."""
    if len(spare := header.spare_columns()) < 2:
        return False
    trial = replace(header, roles=header.roles | {"second": spare[:1]})
    second = read_columns(lines[: header.line + 200], trial, ["time", "second"], [])["second"]
    cells, known = (
        [sensor_key(cell) for cell in second.cells if cell],
        set(map(sensor_key, sensors)),
    )
    are_ids = all(cell.isdigit() or not is_number(cell) for cell in set(cells) - known)
    return are_ids and 4 * sum(cell in known for cell in cells) > len(cells)


def by_title(header: Header, columns: list[int], sensors: Mapping[str, Array]) -> list[Owner]:
    """Match titles such as A1, A1 RTT Distance (m) or, for a difference, A1-A0."""
    owners, singles = [], []
    for column in columns if header.has_titles else ():
        pair = [sensor_called(part, sensors) for part in plain(header.titles[column]).split("-")]
        if len(pair) == 2 and pair[0] and pair[1]:
            owners.append(Owner(column, pair[0], pair[1]))
        else:
            singles.append(column)
    named = by_name([header.titles[column] for column in singles], sensors)
    return owners + [Owner(singles[index], name) for index, name in named]


def _check_the_rest(
    header: Header,
    columns: list[int],
    owners: list[Owner],
    sensors: Mapping[str, Array],
    all_are_ranges: bool,
) -> None:
    """Refuse a column of ranges that names no sensor, where that puts the others in doubt.

    With d1, d2 and d3 for the sensors 0, 1 and 2, the two that match are both wrong.
    """

    def shape(column: int) -> str:
        return re.sub(r"\d+", "0", header.titles[column])

    shapes, owned = {shape(owner.column) for owner in owners}, {owner.column for owner in owners}
    rest = [i for i in columns if i not in owned and (all_are_ranges or shape(i) in shapes)]
    unheard = [name for name in sensors if all(name not in owner[1:] for owner in owners)]
    if rest and (all_are_ranges or unheard):
        raise ValueError(
            f"line {header.line}: {quoted(header.titles[rest[0]])} names none of the sensors "
            f"{listed(sensors)}, although {quoted(header.titles[owners[0].column])} does; name "
            "each column after its sensor, or leave out such columns with --skip-unknown"
        )
