"""Files that are not delimited text: an Excel workbook is read, and others are named."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from typing import Any

_AS_CSV = "save it as CSV text"
_MATLAB = (
    "a MATLAB file",
    "in MATLAB, write the table with writematrix(data, 'log.csv'); in Python, read it with "
    "scipy.io.loadmat and write it with numpy.savetxt",
)
_ROS = (
    "a ROS recording",
    "export the topic as CSV, with rostopic echo -p or ros2 topic echo --csv",
)
_BY_SIGNATURE = {
    b"MATLAB 5": _MATLAB,
    b"MATLAB 7": _MATLAB,
    b"PK\x03\x04": ("a zip archive, or a workbook that is not .xlsx", f"unpack it, or {_AS_CSV}"),
    b"\xd0\xcf\x11\xe0": ("an old or protected Excel workbook", f"save it as .xlsx, or {_AS_CSV}"),
    b"\x1f\x8b": ("compressed with gzip", "unpack it"),
    b"\xfd7zXZ": ("compressed with xz", "unpack it"),
    b"7z\xbc\xaf": ("a 7-Zip archive", "unpack it"),
    b"{\\rtf": ("a rich-text document", _AS_CSV),
    b"%PDF": ("a PDF document", "copy its table into a CSV file"),
    b"\x89HDF": ("an HDF5 file", "read it with h5py, and write the table with numpy.savetxt"),
    b"\x93NUMPY": ("a NumPy array", "write it with numpy.savetxt"),
    b"PAR1": ("a Parquet file", "convert it with pandas.read_parquet(...).to_csv(...)"),
    b"SQLite format": ("an SQLite database, perhaps a ROS 2 bag", "export the table as CSV"),
    b"#ROSBAG": _ROS,
    b"\x89MCAP": _ROS,
    b"<?xml": ("XML", "export its table as CSV"),
}
_BY_SUFFIX = {
    ".mat": _MATLAB,
    ".npz": ("a NumPy archive", "write its table with numpy.savetxt"),
    ".pkl": ("a Python pickle", "write its table as CSV"),
}
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[')
_MOST_COLUMNS = 16_384


def refuse_other_formats(data: bytes, suffix: str) -> None:
    """Say what a file is and what to do with it, if it is known not to be a table."""
    found = _BY_SUFFIX.get(suffix.lower()) if b"\0" in data[:4096] else None
    found = found or next((v for mark, v in _BY_SIGNATURE.items() if data.startswith(mark)), None)
    if found is None and _JSON.match(data[:4096]):
        found = "JSON", "convert it with pandas.read_json(...).to_csv(...)"
    if found:
        raise ValueError(f"the file is {found[0]}; {found[1]}")


def is_workbook(data: bytes) -> bool:
    """Say whether a file is an Excel workbook of 2007 or later."""
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def workbook_as_csv(data: bytes, most_bytes: int, notices: list[str]) -> bytes:
    """Return the first sheet that holds anything, with a line for each of its rows."""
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
            for sheet in sheets:
                if (text := _sheet_as_csv(sheet, most_bytes)).strip(',"\r\n'):
                    if len(sheets) > 1:
                        notices.append(f"of {len(sheets)} sheets, {sheet.title!r} is read")
                    return text.encode(errors="replace")
    except OverflowError:
        raise ValueError(
            f"the workbook holds over {most_bytes / 1e6:g} MB; cut it into parts"
        ) from None
    except Exception as error:
        raise ValueError(f"the workbook is damaged ({type(error).__name__}); {_AS_CSV}") from None
    return b""


def _sheet_as_csv(sheet: Any, most_bytes: int) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows, size = [], 0
    for row in sheet.iter_rows(values_only=True):
        rows.append([_cell(value) for value in row[:_MOST_COLUMNS]])
        if (size := size + 1 + sum(len(cell) + 1 for cell in rows[-1])) > most_bytes:
            raise OverflowError
    # A workbook leaves out the empty cells at the end of a row.
    width = max(map(len, rows), default=0)
    if width * len(rows) > most_bytes:
        raise OverflowError
    writer.writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()  # It may be a date beside a column of times.
    if isinstance(value, float):
        text = repr(value)
        return text + "0" * (len(text.partition(".")[2]) == 3 and "e" not in text)  # never 1.234
    return "" if value is None else " ".join(str(value).splitlines())
