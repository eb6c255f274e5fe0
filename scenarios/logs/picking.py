"""Files whose rows are not all measurements of one target: noticing that, and picking rows."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from scenarios.arrays import Array
from scenarios.logs.header import candidates, key, numbered
from scenarios.logs.matching import listed
from scenarios.logs.numbers import MISSING, is_number
from scenarios.logs.quantities import sensor_key
from scenarios.logs.table import NOT_A_ROW, Column, Header, is_units, on_lines, records
from scenarios.logs.text import quoted

_MOST_KINDS = 20
_NO_RANGE = re.compile(
    r"odo.*|imu.*|gps|gnss|gt\d?|pos[e\d]?|vel(ocity)?|acc(el.*)?|gyro.*|wheel.*"
)
_SORTING_TITLES = re.compile(r"(msg|message|record|row)?(type|kind)|topic|(tag|target)(id|name)?")


def pick_rows(
    lines: Sequence[str], header: Header, wanted: Mapping[str, str], notices: list[str]
) -> tuple[list[str], set[int]]:
    """Blank the rows that lack the wanted values; return too the columns that were looked at."""
    kept, columns = list(lines), set()
    for name, values in wanted.items():
        found = candidates(header.titles, {"rows": name}, {}).get("rows") or numbered(name)
        if len(found) != 1:
            raise header.missing(f"single column {quoted(name)}", "check --rows COLUMN=VALUE")
        allowed = {sensor_key(value) for value in (values, *values.split(","))}
        seen: dict[str, None] = {}
        for first, last, row in list(_body(kept, header)):
            cell = row[found[0]] if found[0] < len(row) else ""
            seen[cell] = None
            if sensor_key(cell) not in allowed:
                kept[first - 1 : last] = ["\n"] * (last - first + 1)
        if not allowed & set(map(sensor_key, seen)):
            raise ValueError(
                f"no row has {quoted(values)} in column {found[0] + 1}, which holds "
                f"{listed(seen) or 'nothing'}; check --rows"
            )
        if others := [cell for cell in seen if sensor_key(cell) not in allowed]:
            notices.append(f"rows with {listed(others)} in column {found[0] + 1} are left out")
        columns.add(found[0])
    return kept, columns


def check_one_kind(
    lines: Sequence[str],
    header: Header,
    picked: set[int],
    sensors: Sequence[str],
    notices: list[str],
) -> None:
    """Refuse rows that a spare column shows to be of several kinds, or tell of a suspicion."""
    used = picked.union(*header.roles.values())
    measured = [
        i for role in ("range", "bearing", "difference") for i in header.roles.get(role, [])
    ]
    placing = [i for role, own in header.roles.items() if role.startswith("sensor") for i in own]
    # For each spare column and each of its values, the first line and the sensors' places.
    kinds: dict[int, dict[str, int]] = {i: {} for i in range(len(header.titles)) if i not in used}
    places, width = defaultdict(set), 1 + max(used | set(kinds))
    for line, _, row in _body(lines, header) if kinds else ():
        row = row + [""] * (width - len(row))
        if measured and all(row[i].casefold() in MISSING for i in measured):
            continue
        for i in [i for i in kinds if row[i]]:
            kinds[i].setdefault(row[i], line)
            places[i, row[i]].add(tuple(row[j] for j in placing))
            if len(kinds[i]) > _MOST_KINDS:
                del kinds[i]
        if not kinds:
            return
    for i, values in kinds.items():
        if len(values) < 2 or set(map(sensor_key, values)) & set(map(sensor_key, sensors)):
            continue
        foreign = [value for value in values if _NO_RANGE.fullmatch(key(value))]
        is_worded = all(value[0].isalpha() and not is_number(value) for value in values)
        own = [places[i, value] for value in values]
        names_sensors = placing and all(len(each) == 1 and all(min(each)) for each in own)
        column = header.titles[i] if header.has_titles and header.titles[i] else str(i + 1)
        example = next((value for value in values if value not in foreign), "VALUE")
        remedy = f"pick those to read, as in --rows {quoted(f'{column}={example}')}"
        if foreign or (i == 0 and is_worded and not header.has_titles and not names_sensors):
            raise ValueError(
                f"line {sorted(values.values())[1]}: the rows are of several kinds, "
                f"{listed(values)}; {remedy}"
            )
        if _SORTING_TITLES.fullmatch(key(column)):
            notices.append(
                f"rows with {listed(values)} under {quoted(column)} are all read as measurements "
                f"of one target; if they are not, {remedy}"
            )


def without_unknown_sensors(
    table: dict[str, Column], sensors: Mapping[str, Array], notices: list[str]
) -> dict[str, Column]:
    """Leave out the rows that name a sensor with no position."""
    known = {"", *map(sensor_key, sensors)}
    naming = [table[role].cells for role in ("sensor", "reference") if role in table]
    unknown = sorted(cell for cell in set().union(*naming) if sensor_key(cell) not in known)
    if not unknown:
        return table
    is_known = set(unknown).isdisjoint
    kept = [is_known(names) for names in zip(*naming, strict=True)]
    if not any(kept):
        raise ValueError(
            f"no row names one of the sensors {listed(sensors)}, only {listed(unknown)}"
        )
    skipped = [line for line, keep in zip(table["time"].lines, kept, strict=True) if not keep]
    notices.append(f"{on_lines(skipped)}: skipped, for {listed(unknown)} with no position")

    def of_kept(values: list) -> list:
        return [value for value, keep in zip(values, kept, strict=True) if keep]

    return {
        role: replace(column, cells=of_kept(column.cells), lines=of_kept(column.lines))
        for role, column in table.items()
    }


def _body(lines: Sequence[str], header: Header) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the first line, last line and cells of each row, but not of units or a header."""
    body = ("\n" if NOT_A_ROW.match(line) else line for line in lines[header.line :])
    for first, last, row in records(body, header.delimiter, header.line):
        if any(row) and row != header.titles and not is_units(row):
            yield first, last, row
