"""Files whose rows are not all measurements of one target: noticing that, and picking rows."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice

from scenarios.arrays import Array
from scenarios.logs.header import Names, candidates, key, numbered
from scenarios.logs.layout import find_layout, with_numbers
from scenarios.logs.matching import listed
from scenarios.logs.numbers import MISSING, is_number
from scenarios.logs.quantities import sensor_key
from scenarios.logs.request import Choice
from scenarios.logs.table import NOT_A_ROW, Column, Header, is_units, on_lines, records
from scenarios.logs.text import plain, quoted

_MOST_KINDS = 20
_SAMPLE = 200  # rows
_TRUTH = re.compile(r"gt\d?|.*tru(e|th).*|po(s|int).*")
_NO_RANGE = re.compile(
    r"odo.*|imu.*|gps|gnss|gt\d?|pos[e\d]?|vel(ocity)?|acc(el.*)?|gyro.*|wheel.*"
)
_SORTING_TITLES = re.compile(r"(msg|message|record|row)?(type|kind)|topic|(tag|target)(id|name)?")


def picked_table(
    lines: list[str], choice: Choice, known: Names, sensors: Sequence[str], notices: list[str]
) -> tuple[list[str], Header]:
    """Return the lines less the rows that were not picked, and their header."""
    header = find_layout(lines, choice.columns, known)
    picked: set[int] = set()
    if choice.rows:
        lines, picked = _pick_rows(lines, header, choice, notices)
        if not header.is_real:  # Each kind of row has a width of its own.
            header = find_layout(lines, choice.columns, known)
    header = replace(header, picked=frozenset(picked), column_flag=choice.flag("column"))
    as_far_as_known = with_numbers(header, choice.columns, strict=False)
    # A truth's rows are all positions if its header says so, wherever each came from.
    if not (choice.is_of_truth and header.is_real):
        _check_one_kind(lines, as_far_as_known, choice, sensors, notices)
    return lines, with_numbers(header, choice.columns)


def first_cells(lines: Sequence[str], header: Header) -> list[list[str]]:
    """Return each column's cells in the first rows, less the empty ones."""
    rows = [row for _, _, row in islice(_body(lines, header), _SAMPLE)]
    return [
        [plain(row[i]) for row in rows if any(row[i : i + 1])] for i in range(len(header.titles))
    ]


def _pick_rows(
    lines: Sequence[str], header: Header, choice: Choice, notices: list[str]
) -> tuple[list[str], set[int]]:
    """Blank the rows that lack the wanted values; return too the columns that were looked at."""
    kept, columns, flag = list(lines), set(), choice.flag("rows")
    for name, values in choice.rows.items():
        found = candidates(header.titles, {"rows": name}, {}).get("rows") or numbered(name)
        if len(found) != 1:
            raise header.missing(f"single column {quoted(name)}", f"check {flag} COLUMN=VALUE")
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
                f"{listed(seen) or 'nothing'}; check {flag}"
            )
        if others := [cell for cell in seen if sensor_key(cell) not in allowed]:
            notices.append(f"rows with {listed(others)} in column {found[0] + 1} are left out")
        columns.add(found[0])
    return kept, columns


def _check_one_kind(
    lines: Sequence[str], header: Header, choice: Choice, sensors: Sequence[str], notices: list[str]
) -> None:
    """Refuse rows that a spare column shows to be of several kinds, or tell of a suspicion."""
    used = header.picked.union(*header.roles.values())
    measured = [
        i for role in ("range", "bearing", "difference") for i in header.roles.get(role, [])
    ]
    placing = [i for role, own in header.roles.items() if role.startswith("sensor") for i in own]
    # For each spare column and each of its values, the first line and the sensors' places.
    kinds: dict[int, dict[str, int]] = {i: {} for i in range(len(header.titles)) if i not in used}
    places, width = defaultdict(set), 1 + max(used | set(kinds))
    too_short: set[tuple[int, str]] = set()
    for line, _, row in _body(lines, header) if kinds else ():
        is_short = len(row) <= max(used, default=0)
        too_short.update(enumerate(row) if is_short else ())
        row = row + [""] * (width - len(row))
        # Without a header, a row that ends before the measurement is of another kind, not a gap.
        is_gap = measured and all(row[i].casefold() in MISSING for i in measured)
        if is_gap and (header.is_real or not is_short):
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
        example = min(
            values,
            key=lambda value: (
                (i, value) in too_short,
                not _TRUTH.fullmatch(key(value)) if choice.is_of_truth else value in foreign,
            ),
        )
        remedy = f"pick those to read, as in {choice.flag('rows')} {f'{column}={example}'!r}"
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
