"""From lines of text and their header to columns of cells."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from scenarios.logs.header import key, name_and_unit
from scenarios.logs.text import plain, quoted
from scenarios.logs.units import unit_named

# Comments, code fences and ruled lines. A spreadsheet's #N/A, #REF! or ##### is a cell.
NOT_A_ROW = re.compile(r"\s*+(#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])|//|```|[-=+|:\s]*+$)")


@dataclass(frozen=True)
class Column:
    """One column's cells, with what is needed to name a cell in a message."""

    title: str
    unit: str
    cells: list[str]
    lines: list[int]

    @property
    def name(self) -> str:
        """The title as a message shows it."""
        return quoted(self.title)

    def error(self, row: int, cause: str) -> ValueError:
        """Return an error that names the line and the cell of `row`."""
        cell = quoted(self.cells[row]) if self.cells[row] else "the empty cell"
        return ValueError(f"line {self.lines[row]}: {cell} under {self.name} {cause}")


@dataclass(frozen=True)
class Header:
    """A header's last line, its delimiter, its titles and the columns that fit each role."""

    line: int
    delimiter: str
    titles: list[str]
    roles: dict[str, list[int]]
    is_real: bool = True  # If not, it has no known name, and `line` is the one before the data.
    has_titles: bool = True  # If not, they are made up.
    picked: frozenset[int] = frozenset()  # the columns by which rows were picked
    column_flag: str | None = None  # what gives a column its role, if anything does

    def spare_columns(self) -> list[int]:
        """Return the columns that have a title and no use yet."""
        used = self.picked.union(*self.roles.values())
        return [i for i, title in enumerate(self.titles) if title and i not in used]

    def missing(self, what: str, remedy: str) -> ValueError:
        """Return an error that says which column is missing and which ones are there."""
        if not self.has_titles:
            remedy = remedy.replace("=NAME", "=NUMBER")
            return ValueError(f"line {self.line + 1}: no header, and so no {what}; {remedy}")
        titles = ", ".join(quoted(title) for title in self.titles[:20] if title)
        return ValueError(f"line {self.line}: no {what} among {titles}; {remedy}")

    def index(self, role: str) -> int:
        """Return the one column that plays `role`."""
        first, *others = self.roles[role]
        if others:
            flags = " or ".join(f"{self.column_flag} {role}={i + 1}" for i in (first, others[0]))
            raise ValueError(
                f"line {self.line}: columns {first + 1} ({quoted(self.titles[first])}) and "
                f"{others[0] + 1} ({quoted(self.titles[others[0]])}) could both be the {role}; "
                f"rename one{f', or choose with {flags}' * bool(self.column_flag)}"
            )
        return first


def read_columns(
    lines: Sequence[str], header: Header, roles: Sequence[str], notices: list[str]
) -> dict[str, Column]:
    """Return the columns that play `roles`, without blank rows, comments and repeated headers."""
    indices = {role: header.index(role) for role in roles}
    units = {role: name_and_unit(header.titles[i])[1] for role, i in indices.items()}
    numbers: list[int] = []
    cells: dict[str, list[str]] = {role: [] for role in roles}
    for number, row in _rows(lines, header, indices, notices):
        used = {role: row[i] for role, i in indices.items()}
        if is_units(list(used.values())) and (not numbers or used == units):
            units = {role: used[role] or units[role] for role in roles}
        elif any(used.values()):
            numbers.append(number)
            for role, cell in used.items():
                cells[role].append(plain(cell))
    if not numbers:
        raise ValueError(f"no rows of data under the header on line {header.line}")
    return {
        role: Column(header.titles[i], units[role], cells[role], numbers)
        for role, i in indices.items()
    }


def on_lines(lines: Sequence[int]) -> str:
    """Name a few lines and count the rest."""
    named = ", ".join(str(line) for line in lines[:3])
    more = f" and {len(lines) - 3} more" if len(lines) > 3 else ""
    return f"line{'s' if len(lines) > 1 else ''} {named}{more}"


def _rows(
    lines: Sequence[str], header: Header, indices: Mapping[str, int], notices: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line and cells, as wide as the header."""
    named = [i for i, title in enumerate(header.titles) if title]
    width, first_title = named[-1] + 1, key(header.titles[named[0]])
    body = ["\n" if NOT_A_ROW.match(line) else line for line in lines[header.line :]]
    short = []
    for number, last, row in records(body, header.delimiter, header.line):
        is_cut = last == len(lines) and len(row) < width and number > header.line + 1
        filled = [cell for cell in row if cell]
        if not any(cell.strip("-") for cell in filled):
            continue
        if last > number and any(cell.count(header.delimiter) >= width - 1 for cell in row):
            raise ValueError(f'line {number}: a quote (") opens a cell and is not closed')
        if key(filled[0]) == first_title and list(map(key, filled)) == [
            key(header.titles[i]) for i in named
        ]:
            continue
        if header.delimiter == "\t" and named[0] == 0 and len(filled) == len(named):
            # People line columns up with as many tabs as it takes.
            placed = dict(zip(named, filled, strict=True))
            row = [placed.get(i, "") for i in range(width)]
        if is_cut and not _may_end(row, indices) and "time" in indices:
            # A recorder that stops may do so within a cell, so the last one is not to be trusted.
            whole = row[:-1] + [""] * (width - len(row) + 1)
            has_time = bool(whole[indices["time"]])
            outcome = "what it lacks is a gap" if has_time else "it is left out"
            notices.append(f"line {number}: cut short; {outcome}")
            if has_time:
                yield number, whole if _has_sensor(row, indices) else _only(whole, indices)
            break
        if any(row[len(header.titles) :]) or (len(row) < width and not _may_end(row, indices)):
            raise ValueError(f"line {number}: {_wrong_width(len(row), width, header.delimiter)}")
        if len(row) < width:
            short.append(number)
        yield number, row + [""] * (width - len(row))
    if short:
        notices.append(f"{on_lines(short)}: fewer cells than the header; the last count as empty")


def records(
    lines: Iterable[str], delimiter: str, offset: int
) -> Iterator[tuple[int, int, list[str]]]:
    """Yield each record's first line, last line and trimmed cells."""
    if delimiter == " ":
        for number, line in enumerate(lines, offset + 1):
            # A unit in brackets stays with its title, and a time of day with its date.
            cells = re.findall(
                r'"[^"]*"|\d{4}-\d\d-\d\d \d\d?:\S+|\S+(?: [(\[][^\W\d]+[)\]])?', line
            )
            yield number, number, [cell.strip('"') for cell in cells]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = offset + 1
    try:
        for row in reader:
            yield number, offset + reader.line_num, [cell.strip() for cell in row]
            number = offset + reader.line_num + 1
    except csv.Error:
        raise ValueError(f'line {number}: a cell never ends; is a quote (") not closed?') from None


def is_units(cells: list[str]) -> bool:
    """Whether a row holds units, and no numbers."""
    return not any(c.isdigit() for c in "".join(cells)) and any(map(unit_named, cells))


def _may_end(row: list[str], indices: Mapping[str, int]) -> bool:
    """Whether a short row lacks no more than unused columns and the whole of the truth."""
    lacking = {role for role, i in indices.items() if i >= len(row)} - {"true_z"}
    return lacking in (set(), {"true_x", "true_y"})


def _has_sensor(row: list[str], indices: Mapping[str, int]) -> bool:
    """Whether a row that was cut still says where its measurement was taken."""
    places = [
        i for role, i in indices.items() if role.startswith(("sensor", "reference", "heading"))
    ]
    return all(i < len(row) - 1 for i in places)


def _only(row: list[str], indices: Mapping[str, int]) -> list[str]:
    """Return a row with nothing but its time."""
    return [
        cell if i in (indices["time"], indices.get("date")) else "" for i, cell in enumerate(row)
    ]


def _wrong_width(cells: int, width: int, delimiter: str) -> str:
    count = f"{cells} cell{'s' if cells > 1 else ''} where the header has {width}"
    if cells > width:
        hint = "; a number with a comma needs quotes, or semicolons between the cells"
        return count + (hint if delimiter == "," else "")
    if delimiter == " ":
        return f"{count}; write NaN for an empty cell"
    return f"{count}; separate cells with {delimiter!r}, empty ones too, and start a remark with #"
