"""An Excel workbook as delimited text."""

import csv
import datetime
import io
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Collection
from typing import Any

_MOST_COLUMNS = 16_384
_DAY = 86_400


def is_workbook(data: bytes) -> bool:
    """Say whether a file is an Excel workbook of 2007 or later."""
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def as_csv(data: bytes, most_bytes: int, keep_days: bool, notices: list[str]) -> bytes:
    """Return the first visible sheet that holds anything, with a line for each of its rows."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > 5 * most_bytes:
            raise OverflowError
        # It warns of styles and extensions that it does not know, which do not matter here.
        with warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True
            ).worksheets
            for sheet in sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible"):
                if (text := _sheet_as_csv(sheet, most_bytes, keep_days, notices)).strip(',"\r\n'):
                    if len(sheets) > 1:
                        notices.append(f"of {len(sheets)} sheets, {sheet.title!r} is read")
                    return text.encode(errors="replace")
    except OverflowError:
        raise ValueError(
            f"the workbook holds over {most_bytes / 1e6:g} MB; cut it into parts"
        ) from None
    except Exception as error:
        raise ValueError(
            f"the workbook is damaged ({type(error).__name__}); save it as CSV text"
        ) from None
    return b""


def _sheet_as_csv(sheet: Any, most_bytes: int, keep_days: bool, notices: list[str]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows: list[list[str]] = []
    size = 0
    # For each column, the numbers that are shown with no decimals, by their row; and the others.
    rounded: dict[int, dict[int, float]] = defaultdict(dict)
    unrounded = set()
    for row in sheet.iter_rows():
        for column, cell in enumerate(row[:_MOST_COLUMNS]):
            if type(cell.value) in (int, float):
                if cell.number_format == "0":
                    rounded[column][len(rows)] = cell.value
                else:
                    unrounded.add(column)
        rows.append([_cell(cell.value) for cell in row[:_MOST_COLUMNS]])
        if (size := size + 1 + sum(len(cell) + 1 for cell in rows[-1])) > most_bytes:
            raise OverflowError
    for column, numbers in rounded.items():
        if not keep_days and column not in unrounded and _are_days(numbers.values()):
            notices.append(f"column {column + 1} holds durations in days; they are read as seconds")
            for number, days in numbers.items():
                rows[number][column] = _cell(datetime.timedelta(days=days))
    # A workbook leaves out the empty cells at the end of a row.
    width = max(map(len, rows), default=0)
    if width * len(rows) > most_bytes:
        raise OverflowError
    writer.writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


def _are_days(numbers: Collection[float]) -> bool:
    """Whether numbers are durations as pandas writes them: days, with no format to say so.

    They give themselves away by having fewer digits as seconds.
    """

    def digits(scale: int) -> int:
        return sum(
            len(f"{number * scale:.13e}".partition("e")[0].rstrip("0")) for number in numbers
        )

    return digits(_DAY) < digits(1) - len(numbers)


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.6f} s"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()  # It may be a date beside a column of times.
    if isinstance(value, float):
        text = repr(value)
        return text + "0" * (len(text.partition(".")[2]) == 3 and "e" not in text)  # never 1.234
    return "" if value is None else " ".join(str(value).splitlines())
