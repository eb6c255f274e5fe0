"""Logs with a column for each sensor: which column is whose."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from scenarios.arrays import Array
from scenarios.logs.matching import Unnamed, by_name, listed, one_each, sensor_called
from scenarios.logs.table import Header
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
    header: Header, sensors: Mapping[str, Array], skip_unknown: bool, notices: list[str]
) -> tuple[Header, list[Owner]]:
    """Return the header with a role for each sensor's column, and those columns' owners."""
    if "sensor" in header.roles:
        return header, []
    stated, spare = header.roles.get("range", []), header.spare_columns()
    is_chosen = len(stated) > 1 or by_title(header, stated, sensors)
    columns = stated if is_chosen else sorted(stated + spare)
    owners = by_title(header, columns, sensors)
    _check_rivals(header, columns, sensors, notices)
    if owners and not skip_unknown:
        _check_the_rest(header, columns, owners, sensors, all_are_ranges=len(stated) > 1)
    if not owners:
        columns = stated or spare
        if len(columns) != len(sensors):
            if len(stated) == 1:
                return header, []
            raise _wrong_count(header, columns, len(sensors))
        labels = [
            header.titles[i] if header.has_titles else Unnamed(header.titles[i]) for i in columns
        ]
        owners = list(map(Owner, columns, one_each(labels, sensors, notices)))
    # Measurements of one time are taken in turn, and the columns' order should not matter.
    order = {name: place for place, name in enumerate(sensors)}
    owners.sort(key=lambda owner: (order[owner.sensor], owner.reference or ""))
    is_mixed = len({owner.reference is None for owner in owners}) > 1
    if is_mixed or len({(owner.sensor, owner.reference) for owner in owners}) < len(owners):
        firsts = {
            owner[1:]: owner.column
            for owner in reversed(owners)
            if (owner.reference is None) == (owners[0].reference is None)
        }
        raise header.missing(
            "single column for each sensor",
            f"choose either ranges or differences, once each, as in {_flag(firsts.values())}",
        )
    roles = {role: columns for role, columns in header.roles.items() if role != "range"}
    return replace(header, roles=roles | {owner.role: [owner.column] for owner in owners}), owners


def _flag(columns: Iterable[int]) -> str:
    return f"--column range={','.join(str(i + 1) for i in sorted(columns))}"


def _wrong_count(header: Header, columns: list[int], sensors: int) -> ValueError:
    """Offer each shape that a log with so many columns can have."""
    remedies = ["name each after its sensor"]
    if len(columns) > sensors:
        remedies.append(f"give one for each sensor, as in {_flag(columns[:sensors])}")
    if len(columns) > 1 and "range" not in header.roles:
        remedies.append(
            "if each row has one range and its sensor's name, give their columns, as in "
            f"--column sensor={columns[0] + 1} {_flag(columns[1:2])}"
        )
    return ValueError(
        f"line {max(header.line, 1)}: {len(columns)} columns could hold ranges, for "
        f"{sensors} sensors; {'; or '.join(remedies)}"
    )


def _check_rivals(
    header: Header, columns: list[int], sensors: Mapping[str, Array], notices: list[str]
) -> None:
    """Refuse two columns that could both be a sensor's range, or tell why one is preferred."""
    singles = [i for i in columns if header.has_titles and not _pair(header.titles[i], sensors)]
    titles = [header.titles[i] for i in singles]
    wordings = by_name(titles, sensors)
    for rival in wordings[1:]:
        read = {name: index for index, name in wordings[0].sensors}
        for index, name in [each for each in rival.sensors if each[1] in read][:1]:
            ours, theirs = (_flag(singles[i] for i, _ in w.sensors) for w in (wordings[0], rival))
            both = (
                f"{quoted(titles[read[name]])} and {quoted(titles[index])} could both be the "
                f"range of {quoted(name)}"
            )
            if not wordings[0].is_plainer_than(rival):
                raise ValueError(
                    f"line {header.line}: ambiguous: {both}; give {ours} for the first kind, or "
                    f"{theirs} for the second"
                )
            notices.append(f"{both}; the first is read. For the second kind, give {theirs}")


def _pair(title: str, sensors: Mapping[str, Array]) -> tuple[str, str] | None:
    """Return the sensor and the reference of a title such as A1-A0."""
    pair = [sensor_called(part, sensors) for part in plain(title).split("-")]
    return (pair[0], pair[1]) if len(pair) == 2 and pair[0] and pair[1] else None


def by_title(header: Header, columns: list[int], sensors: Mapping[str, Array]) -> list[Owner]:
    """Match titles such as A1, A1 RTT Distance (m) or, for a difference, A1-A0."""
    owners, singles = [], []
    for column in columns if header.has_titles else ():
        if pair := _pair(header.titles[column], sensors):
            owners.append(Owner(column, *pair))
        else:
            singles.append(column)
    wordings = by_name([header.titles[column] for column in singles], sensors)
    return owners + [Owner(singles[i], name) for best in wordings[:1] for i, name in best.sensors]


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
