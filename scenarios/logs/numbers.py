"""Numbers with either decimal mark, and never a guess at 1,234."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from scenarios.arrays import Array
from scenarios.logs.table import Column, on_lines
from scenarios.logs.text import quoted
from scenarios.logs.units import unit_named

MARKS = {"point": ".", "comma": ","}
MISSING = frozenset({"", "-", "--", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"})
MAX_MAGNITUDE = 1e15
# What a device or a spreadsheet writes where it failed to get a number.
_FAILED = re.compile(
    r"[-+]?(inf(inity)?|∞|1\.#(inf|ind|qnan)0*)|#(div/0!|value!|ref!|num!|name\?|null!)", re.I
)

_SIMPLE = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,3})?", re.ASCII)
# One mark before three digits: a decimal mark to some, a thousands separator to others.
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?", re.ASCII)
_WITH_UNIT = re.compile(r"(.*[\d.]) ?([^\W\d]+|°)")
_MAX_LENGTH = 60


@dataclass(frozen=True)
class NumberFormat:
    """The decimal mark that the user stated, and those that the file's own numbers show."""

    stated: str | None
    shown: frozenset[str]

    @classmethod
    def of(cls, columns: Iterable[Column], stated: str | None, delimiter: str) -> "NumberFormat":
        """Gather the evidence of all numeric columns."""
        shown = frozenset().union(*map(_marks_shown, columns))
        # Semicolons suggest a decimal comma, so they leave a point in doubt.
        return cls(stated and MARKS[stated], shown or frozenset("" if delimiter == ";" else "."))

    def literals(self, column: Column) -> list[str]:
        """Return each cell as Python would write its number, with 'nan' for an empty one."""
        marks = {self.stated} if self.stated else _marks_shown(column) or self.shown
        literals = []
        for row, cell in enumerate(column.cells):
            if cell.casefold() in MISSING:
                literals.append("nan")
                continue
            number = _without_unit(cell)[0]
            literal, mark = _read(number)
            if not literal:
                raise column.error(row, "is not a plain number, such as -12.5")
            if _TWO_WAYS.fullmatch(number) and marks != {number[-4]}:
                if not self.stated:
                    raise column.error(
                        row,
                        f"may be {literal} or {literal.replace('.', '')}; "
                        "say which with --decimal point or --decimal comma",
                    )
                literal = literal.replace(".", "")
            elif self.stated and mark and mark != self.stated:
                raise column.error(row, f"does not have the stated decimal mark {self.stated!r}")
            literals.append(literal)
        return literals

    def values(self, column: Column) -> Array:
        """Return the column's numbers, with NaN for an empty cell."""
        values = np.array(self.literals(column), dtype=float)
        too_large = np.abs(values) > MAX_MAGNITUDE
        if too_large.any():
            raise column.error(int(too_large.argmax()), f"is beyond the limit, {MAX_MAGNITUDE:g}")
        return values


def with_failures_as_gaps(column: Column, notices: list[str]) -> Column:
    """Empty the cells that hold infinity or a spreadsheet's error."""
    failed = {cell for cell in set(column.cells) if not cell[-1:].isdigit() or "#" in cell}
    failed = {cell for cell in failed if _FAILED.fullmatch(cell)}
    if not failed:
        return column
    lines = [line for line, cell in zip(column.lines, column.cells, strict=True) if cell in failed]
    notices.append(
        f"{on_lines(lines)}: {quoted(min(failed))} under {column.name} is taken as a gap"
    )
    return replace(column, cells=["" if cell in failed else cell for cell in column.cells])


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under some decimal mark."""
    return bool(_read(_without_unit(cell)[0])[0])


def unit_of(column: Column) -> str | None:
    """Return the unit that the column's title or cells name, which must all agree."""
    unit = unit_named(column.unit)
    for row, cell in enumerate(column.cells):
        own = _without_unit(cell)[1]
        if own and unit and own != unit:
            raise column.error(row, f"is not in {unit}, as the rest of its column is")
        unit = unit or own
    return unit


def _without_unit(cell: str) -> tuple[str, str | None]:
    if cell[-1:].isdigit() or len(cell) > _MAX_LENGTH:
        return cell, None
    match = _WITH_UNIT.fullmatch(cell)
    unit = unit_named(match[2]) if match else None
    return (match[1], unit) if match and unit else (cell, None)


def _read(number: str) -> tuple[str, str]:
    """Return the literal (empty for no number) and the decimal mark that its spelling implies."""
    if len(number) > _MAX_LENGTH:
        return "", ""
    if _SIMPLE.fullmatch(number):
        return number.replace(",", "."), "," if "," in number else "." if "." in number else ""
    if grouped := _GROUPED.fullmatch(number):
        separator, mark = grouped.groups()
        implied = {".": ",", ",": "."}.get(separator, "")
        return number.replace(separator, "").replace(",", "."), mark or implied
    return "", ""


def _marks_shown(column: Column) -> frozenset[str]:
    numbers = (_without_unit(cell)[0] for cell in set(column.cells))
    return frozenset(_read(n)[1] for n in numbers if not _TWO_WAYS.fullmatch(n)) - {""}
