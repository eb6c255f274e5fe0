"""Times as numbers, times of day or dates, to exact seconds."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from scenarios.logs.numbers import MISSING, NumberFormat, is_number, unit_of
from scenarios.logs.table import Column
from scenarios.logs.text import quoted
from scenarios.logs.units import SECONDS
from scenarios.terminal import printable

_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d):([0-5]\d(?:[.,]\d{1,9})?) ?([AP]M|Z)?", re.I | re.A)
_DURATION = re.compile(r"(\d{1,6}) days?,? (\d\d?:.*)", re.A)
_STOPWATCH = re.compile(r"(\d{1,4}):([0-5]\d[.,]\d{1,9})", re.A)
_LOCAL_DATE = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4}),? +(\d{1,2}:\d\d)(:\S+)?( [AP]M)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*"
_NAMED_MONTH = re.compile(rf"^(?:(\d\d?)[ -]{_MONTH}|{_MONTH} (\d\d?),?)[ -](\d{{4}})", re.I | re.A)
_FORMS = "a number, a time such as 12:30:05.2, or an ISO 8601 date such as 2024-05-17T12:30:05.2"
# Seconds since 1970 stay below this for three millennia; milliseconds passed it in 1973.
_MAX_UNLABELLED = 10**11
_MAX_SECONDS = 10**15
_HALF_A_DAY = 43200


def read_times(
    column: Column, dates: Column | None, numbers: NumberFormat, unit: str | None
) -> tuple[list[Decimal], list[str]]:
    """Return each row's seconds from 0, midnight or 1970, and its time as text for the output.

    Decimals keep the differences of large times exact, so that the origin changes nothing.
    """
    for row, cell in enumerate(column.cells):
        if cell.casefold() in MISSING:
            raise column.error(row, "is not a time; give the row one, or delete the row")
    if is_number(column.cells[0]):
        return _counted(column, numbers, unit)
    if _clock(column.cells[0]) is not None:
        if dates is None:
            return _times_of_day(column), column.cells
        joined = [f"{date} {time}" for date, time in zip(dates.cells, column.cells, strict=True)]
        column = replace(column, cells=joined)
    # ISO 8601 lets any one character stand between a date and its time.
    return _dates(column), [printable(cell) for cell in column.cells]


def _counted(
    column: Column, numbers: NumberFormat, unit: str | None
) -> tuple[list[Decimal], list[str]]:
    for row, cell in enumerate(column.cells):
        if not is_number(cell):
            raise column.error(row, f"is not a number, as the time on line {column.lines[0]} is")
    named = unit_of(column)
    if unit and named and unit != named:
        raise column.error(0, f"is in {named}, but --time-unit says {unit}")
    unit = unit or named
    remedy = f"give --time-unit, one of {', '.join(SECONDS)}"
    if (unit or column.unit.strip("()[]-")) and unit not in SECONDS:
        if not re.search(r"utc|gps|unix|epoch|^s(ec\w*)?\b", column.unit, re.I):
            raise column.error(0, f"has the unknown unit {quoted(unit or column.unit)}; {remedy}")
        unit = None
    counts = [Decimal(literal) for literal in numbers.literals(column)]
    scale = Decimal(SECONDS[unit or "s"])
    for row, count in enumerate(counts):
        if abs(count) * scale > _MAX_SECONDS and unit:
            raise column.error(row, f"is beyond the limit, {_MAX_SECONDS:g} s")
        if abs(count) > _MAX_UNLABELLED and not unit:
            raise column.error(row, f"is too large for seconds; {remedy}")
    if not unit and _could_be_days(counts):
        raise column.error(0, "may be a spreadsheet's date in days; give --time-unit d or s")
    return [count * scale for count in counts], [f"{count.normalize():f}" for count in counts]


def _could_be_days(counts: list[Decimal]) -> bool:
    """Whether the times are day numbers of 1970 to 2099, too close together for seconds."""
    first, last = min(counts), max(counts)
    return 25569 <= first < last < 73051 and last - first < max(1, len(counts) / 2000)


def _clock(cell: str) -> Decimal | None:
    """Return the seconds in h:mm:ss or m:ss.f. A bare 12:30 could be either, and is neither."""
    if (match := _DURATION.fullmatch(cell)) and (rest := _clock(match[2])) is not None:
        return 2 * _HALF_A_DAY * int(match[1]) + rest  # as pandas and Python print a duration
    if match := _STOPWATCH.fullmatch(cell):
        return 60 * int(match[1]) + Decimal(match[2].replace(",", "."))
    if not (match := _CLOCK.fullmatch(cell)):
        return None
    hours, half = int(match[1]), (match[4] or "").upper()
    if half in ("AM", "PM"):
        hours = hours % 12 + 12 * (half == "PM")
    return 3600 * hours + 60 * int(match[2]) + Decimal(match[3].replace(",", "."))


def _times_of_day(column: Column) -> list[Decimal]:
    seconds: list[Decimal] = []
    for row, cell in enumerate(column.cells):
        value = _clock(cell)
        if value is None:
            raise column.error(row, f"is not h:mm:ss, as the time on line {column.lines[0]} is")
        # A spreadsheet shows a date as mm:ss.0 and saves it so, which wraps every hour.
        wrap = 1800 if _STOPWATCH.fullmatch(cell) else _HALF_A_DAY
        if seconds and seconds[-1] - value > wrap:
            raise column.error(row, "may be earlier, or the clock may have wrapped; add the date")
        seconds.append(value)
    return seconds


def _dates(column: Column) -> list[Decimal]:
    """Read dates day first and month first; a doubt matters only if the intervals differ."""
    orders = (True, False) if any("/" in c or "-" in c[:3] for c in column.cells) else (True,)
    readings = [[_moment(cell, day_first) for cell in column.cells] for day_first in orders]
    valid = [_elapsed(column, moments) for moments in readings if None not in moments]
    if not valid:
        row = max(moments.index(None) for moments in readings)
        raise column.error(row, f"is not a time; write all times in one form: {_FORMS}")
    for row, (one, other) in enumerate(zip(valid[0], valid[-1], strict=True)):
        if one - valid[0][0] != other - valid[-1][0]:
            raise column.error(row, "may have the day or the month first; write it as 2024-05-17")
    return valid[0]


def _elapsed(column: Column, moments: list) -> list[Decimal]:
    for row, moment in enumerate(moments):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise column.error(
                row, f"and the time on line {column.lines[0]} must both have a zone, or neither"
            )
    microsecond = timedelta(microseconds=1)
    epoch = datetime(1970, 1, 1, tzinfo=moments[0].tzinfo and UTC)
    return [Decimal((moment - epoch) // microsecond).scaleb(-6) for moment in moments]


def _moment(cell: str, day_first: bool) -> datetime | None:
    cell = re.sub(
        r"^(\d{4}-\d\d-\d\d[T ])(\d:)", r"\g<1>0\2", _NAMED_MONTH.sub(_with_numbered_month, cell)
    )
    try:
        if not (match := _LOCAL_DATE.fullmatch(cell)) or (seconds := _local_clock(match)) is None:
            # Eight digits are an ISO date too, but among dates they are a slip.
            if is_number(cell):
                return None
            if cell.endswith((" UTC", " GMT")):
                return datetime.fromisoformat(cell[:-4]).replace(tzinfo=UTC)
            return datetime.fromisoformat(re.sub(r" (?=[-+][\d:]+$)", "", cell.upper()))
        first, second, third = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) == 4:
            date = datetime(first, second, third)
        elif len(match[4]) == 4 or match[2] != "-":
            day, month = (first, second) if day_first else (second, first)
            date = datetime(third + 2000 * (third < 100), month, day)
        else:
            return None
        return date + timedelta(microseconds=int(seconds.scaleb(6)))
    except ValueError:
        return None


def _with_numbered_month(match: re.Match[str]) -> str:
    day, name = (match[1], match[2]) if match[1] else (match[4], match[3])
    return f"{match[5]}/{_MONTHS.index(name.lower()) + 1}/{day}"


def _local_clock(match: re.Match[str]) -> Decimal | None:
    """Return the time of day after a date, unless it has a zone or is no time of day."""
    clock = match[5] + (match[6] or ":00") + (match[7] or "")
    seconds = None if clock.upper().endswith("Z") else _clock(clock)
    return seconds if seconds is not None and seconds < 2 * _HALF_A_DAY else None
