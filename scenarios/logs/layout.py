"""Finding a table in its file: the header, or the first row where there is none."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from scenarios.logs.header import Names, candidates, key, numbered
from scenarios.logs.table import NOT_A_ROW, Header, records
from scenarios.logs.text import quoted
from scenarios.logs.units import unit_named

MAX_HEADER_LINE = 200
MAX_COLUMNS = 1000

_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,:/eETZ +-]*")
_CELL = re.compile(r"[^,;|\s]+")
# A row may lack these although every other row does too, since nobody has to fill them in.
_OPTIONAL = ("note", "notes", "comment", "comments", "remark", "remarks", "truex", "truey", "truez")


def find_layout(lines: Sequence[str], chosen: Mapping[str, str], known: Names) -> Header:
    """Return the header, with the columns whose names fit each role; without one, make one up."""
    for number, line in enumerate(lines[:MAX_HEADER_LINE], 1):
        if len(line) > 6 * MAX_COLUMNS and next(
            itertools.islice(_CELL.finditer(line), 4 * MAX_COLUMNS, None), None
        ):
            raise ValueError(f"line {number}: over the limit of {MAX_COLUMNS:,} columns")
    header, bare = _named_header(lines, chosen, known), _no_header(lines)
    if (
        bare
        and header
        and numbered(chosen.get("time", ""))
        and len(header.titles) != len(bare.titles)
    ):
        header = None  # It is a remark that happens to hold a known word.
    if header is None and bare is None and (bare := _no_header(lines, share=0)) is None:
        raise unknown_header(lines, known)
    header = _fitted_to_rows(header, lines, chosen, known) if header else bare
    assert header is not None
    if any(header.titles[MAX_COLUMNS:]):
        raise ValueError(f"line {max(header.line, 1)}: over the limit of {MAX_COLUMNS:,} columns")
    return header


def unknown_header(lines: Sequence[str], known: Names) -> ValueError:
    """Return the error for a file whose columns cannot be told."""
    number, line = next((i, line) for i, line in enumerate(lines, 1) if line.strip())
    remedy = (
        f"add a header that names the columns {', '.join(role for role in known if role != 'date')}"
    )
    if "range" in known:
        remedy = (
            "name the columns time, sensor_x, sensor_y and range or bearing; or give their names "
            "or numbers with --column ROLE=NAME; or, for a time and a column for each sensor, "
            "give --sensors FILE"
        )
    return ValueError(
        f"line {number}: {quoted(line.strip())} is not a known header, nor is any of the first "
        f"{MAX_HEADER_LINE} lines; {remedy}"
    )


def _uncommented(line: str) -> str:
    """NumPy and MATLAB write a header as a comment."""
    return re.sub(r"^\s*[#%]+ *(?=[^\W\d])", "", line[:100_000])


def _named_header(lines: Sequence[str], chosen: Mapping[str, str], known: Names) -> Header | None:
    """Return the line and delimiter that give the most known names, above the data."""
    # A row of data may hold the very number that a column is chosen by.
    names = {role: name for role, name in chosen.items() if not numbered(name)}
    best, best_score = None, (0, False, 0)
    for start, line in enumerate(lines[:MAX_HEADER_LINE]):
        if best and len(best.roles) > 1 and _holds_data(line, best.delimiter):
            break
        # A title in quotes may run over several lines.
        window = [_uncommented(line), *lines[start + 1 : start + 20]]
        for delimiter in _DELIMITERS:
            if delimiter == " " and _is_delimited(window):
                continue
            try:
                _, last, titles = next(records(window, delimiter, 0))
            except ValueError:
                continue
            roles = candidates(titles[:MAX_COLUMNS], names, known)
            if len(roles) == 1 and "time" not in roles and _holds_data(line, delimiter):
                continue  # A row that begins with its kind, such as "range".
            # Words of a sentence are weaker evidence than separated cells.
            score = (len(roles), delimiter != " " and len(titles) > 1, len(titles))
            if roles and score > best_score:
                roles = candidates(titles[:MAX_COLUMNS], chosen, known)
                best, best_score = Header(start + last, delimiter, titles, roles), score
    for number, line in enumerate(lines[: best.line - 1] if best else [], 1):
        if best and _holds_data(line, best.delimiter, at_least=len(best.roles)):
            if best_score[0] == 1:
                return None  # One known word, in a file that began without a header.
            raise ValueError(f"line {number}: data above the header, which is on line {best.line}")
    return best


def _no_header(lines: Sequence[str], share: float = 0.5) -> Header | None:
    """Describe a table by its first line of data, in which over a `share` of cells are numbers."""
    for start, line in enumerate(lines[:MAX_HEADER_LINE]):
        # A comma may be a decimal mark, so any other delimiter comes first.
        blanks_first = re.search(r",\d+ +-?\d+,", re.sub(r'"[^"]*"', "", line))
        for delimiter in ";\t|" + (" ," if blanks_first else ", "):
            if _holds_data(line, delimiter, share=share):
                is_ragged = delimiter == "\t" and re.search(r"\d +-?\d+(?![\d:])", line)
                delimiter = " " if is_ragged else delimiter
                rows = list(itertools.islice(_rows(lines, start, delimiter), 1000))
                width = _usual_width(rows)
                titles = _titles_above(lines[:start], delimiter, width)
                made_up = [f"column {i + 1}" for i in range(width)]
                return Header(start, delimiter, titles or made_up, {}, False, bool(titles))
    return None


def _is_delimited(lines: Sequence[str]) -> bool:
    """Whether the first line has as many cells as the data below it, without parting at blanks."""
    for delimiter in ",;\t|":
        data = next((line for line in lines[1:] if _holds_data(line, delimiter, share=0)), None)
        if data and len(_cells(data, delimiter)) == len(_cells(lines[0], delimiter)):
            return True
    return False


def _titles_above(lines: Sequence[str], delimiter: str, width: int) -> list[str]:
    """Return the line above the data if it has a title for each column, known or not."""
    for line in reversed(lines):
        if not NOT_A_ROW.match(line := _uncommented(line)):
            titles = next(records([line], delimiter, 0))[2]
            if any(titles) and not all(unit_named(title) for title in titles if title):
                is_header = len(titles) == width and all(titles[1:]) and not titles[0][:1].isdigit()
                return titles if is_header else []
    return []


def _rows(lines: Sequence[str], start: int, delimiter: str) -> Iterator[list[str]]:
    body = (line for line in itertools.islice(lines, start, None) if not NOT_A_ROW.match(line))
    return (row for _, _, row in records(body, delimiter, start) if any(row))


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def _fitted_to_rows(
    header: Header, lines: Sequence[str], chosen: Mapping[str, str], known: Names
) -> Header:
    """Settle a header that has more names than its rows have cells, or refuse it."""
    width = max(i for i, title in enumerate(header.titles) if title) + 1

    def sample(delimiter: str) -> list[list[str]]:
        try:
            return list(itertools.islice(_rows(lines, header.line, delimiter), 1000))
        except ValueError:
            return []  # Reading the columns will name the line.

    usual = _usual_width(sample(header.delimiter))
    if usual == 0 or usual >= width:
        return header
    if header.delimiter in " \t":
        # A name may have blanks in it, as "Tag #" has.
        line, cells = _uncommented(lines[header.line - 1]).strip(), _usual_width(sample(" "))
        for pattern in (r"\s{2,}|\t", r"\s+(?![\s#(\[]|(?:no|nr|id)\b)"):
            titles = re.split(pattern, line, flags=re.IGNORECASE)
            roles = candidates(titles, chosen, known)
            if len(titles) == cells and len(roles) >= len(header.roles):
                return Header(header.line, " ", titles, roles)
    is_optional = all(key(title) in _OPTIONAL for title in header.titles[usual:width])
    if any(len(row) >= width for row in _rows(lines, header.line, header.delimiter)):
        return header
    if is_optional and header.delimiter != " ":
        return header
    remedy = (
        "join the words of a name with _"
        if header.delimiter == " "
        else "give each row all its cells"
    )
    raise ValueError(
        f"line {header.line}: the header has {width} names but the rows have {usual} cells, so it "
        f"is not known which is which; {remedy}, or remove the spare name"
    )


def with_numbers(header: Header, chosen: Mapping[str, str], strict: bool = True) -> Header:
    """Give the roles that are chosen by number their columns, unless a title is that number."""
    by_number = {
        role: numbered(name)
        for role, name in chosen.items()
        if numbered(name) and role not in header.roles
    }
    for role, columns in by_number.items():
        if strict and max(columns) >= len(header.titles):
            raise ValueError(
                f"there is no column {max(columns) + 1} for the {role}: "
                f"the table has {len(header.titles)}"
            )
    taken = {i for columns in by_number.values() for i in columns}
    left = {
        role: columns
        for role, columns in header.roles.items()
        if role in chosen or not taken & set(columns)
    }
    return replace(header, roles=left | by_number)


def _cells(line: str, delimiter: str) -> list[str]:
    """Part a line at each delimiter that is not in quotes."""
    if '"' in line:
        with suppress(ValueError):
            return next(records([line], delimiter, 0))[2]
    return [cell.strip() for cell in line.split(delimiter)]


def _holds_data(line: str, delimiter: str, at_least: int = 2, share: float = 0.5) -> bool:
    cells = [cell for cell in _cells(line, delimiter) if cell]
    numeric = sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells)
    return numeric >= at_least and numeric > share * len(cells) and not NOT_A_ROW.match(line)
