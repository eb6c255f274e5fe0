"""Logs with a column for each sensor: which column is whose."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from scenarios.arrays import Array
from scenarios.logs.header import NAMES, key, name_and_unit
from scenarios.logs.quantities import sensor_key
from scenarios.logs.table import Header, read_columns
from scenarios.logs.text import plain, quoted

_WORDS = "|".join(sorted([*NAMES["range"], *NAMES["difference"], "r", "d"], key=len, reverse=True))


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
    lines: Sequence[str], header: Header, sensors: Mapping[str, Array], notices: list[str]
) -> tuple[Header, list[Owner]]:
    """Return the header with a role for each sensor's column, and those columns' owners."""
    if "sensor" in header.roles:
        return header, []
    if not header.is_real:
        header = replace(header, roles={"time": [0], **header.roles})
    stated = header.roles.get("range", [])
    taken = {i for role, columns in header.roles.items() if role != "range" for i in columns}
    free = [i for i, title in enumerate(header.titles) if title and i not in taken]
    if not header.is_real and len(header.roles) == 1 and _names_sensors(lines, header, sensors):
        if len(header.titles) != 3:
            raise header.missing(
                "range column",
                "its second column names sensors; give --column sensor=2 and --column range=NAME",
            )
        notices.append("no header: the columns are taken as time, sensor and range")
        return replace(header, roles={"time": [0], "sensor": [1], "range": [2]}), []

    owners = _by_title(header, free, sensors) if header.is_real and len(stated) < 2 else []
    if not owners:
        columns = stated or free
        if len(columns) != len(sensors):
            if len(stated) == 1:
                return header, []
            raise ValueError(
                f"line {max(header.line, 1)}: {len(columns)} columns could hold ranges, for "
                f"{len(sensors)} sensors; name each after its sensor, or give their numbers, as in "
                "--column range=2-9"
            )
        owners = [Owner(column, name) for column, name in zip(columns, sensors, strict=True)]
        ends = [
            f"{quoted(header.titles[o.column])} is {quoted(o.sensor)}"
            for o in (owners[0], owners[-1])
        ]
        notices.append(
            f"the ranges are taken in the sensors' order: {' and '.join(dict.fromkeys(ends))}"
        )
    roles = {role: columns for role, columns in header.roles.items() if role != "range"}
    return replace(header, roles=roles | {owner.role: [owner.column] for owner in owners}), owners


def _names_sensors(lines: Sequence[str], header: Header, sensors: Mapping[str, Array]) -> bool:
    if len(header.titles) < 3:
        return False
    second = read_columns(
        lines[: header.line + 200],
        replace(header, roles={"time": [0], "second": [1]}),
        ["time", "second"],
        [],
    )
    cells = set(map(sensor_key, second["second"].cells)) - {""}
    return bool(cells) and cells <= set(map(sensor_key, sensors))


def _by_title(header: Header, columns: list[int], sensors: Mapping[str, Array]) -> list[Owner]:
    """Match titles such as A1, range_A1 (m) or, for a difference, A1-A0."""
    names = {key(name): name for name in sensors}
    words = re.compile(rf"^(?:{_WORDS})(?:to)?|(?:{_WORDS})$")

    def sensor_in(text: str) -> str | None:
        spellings = [key(text), name_and_unit(text)[0]]
        spellings += [words.sub("", each, count=1) for each in spellings]
        return next((names[each] for each in spellings if each in names), None)

    owners = []
    for column in columns:
        title = plain(header.titles[column])
        pair = [sensor_in(part) for part in title.split("-")]
        if len(pair) == 2 and pair[0] and pair[1]:
            owners.append(Owner(column, pair[0], pair[1]))
        elif name := sensor_in(title):
            owners.append(Owner(column, name))
    is_mixed = len({owner.reference is None for owner in owners}) > 1
    if is_mixed or len({(owner.sensor, owner.reference) for owner in owners}) < len(owners):
        raise header.missing(
            "single column for each sensor", "keep either ranges or differences, once each"
        )
    # Measurements of one time are taken in turn, and the columns' order should not matter.
    order = {name: place for place, name in enumerate(sensors)}
    return sorted(owners, key=lambda owner: (order[owner.sensor], owner.reference or ""))
