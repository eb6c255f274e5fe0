"""From a file's bytes to its lines of text."""

import codecs
import re
import unicodedata
from pathlib import Path

from scenarios.logs import formats, workbook
from scenarios.logs.request import Spelling

MAX_BYTES = 100_000_000
MAX_LINES = 1_000_000
MAX_LINE_BYTES = 1_000_000

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", errors="replace") for b in range(128, 256)}
# Byte-order marks of joined files, zero-width spaces, direction marks and DOS's end of file.
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"


def read_lines(path: Path, spelling: Spelling, notices: list[str]) -> list[str]:
    """Return the file's lines, each with a plain line end, or refuse a file beyond the limits."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is over the limit of {MAX_BYTES / 1e6:g} MB; cut it into parts")
    encoding = spelling.encoding
    if workbook.is_workbook(data):
        data = workbook.as_csv(data, MAX_BYTES, spelling.time_unit == "d", notices)
        encoding = "utf-8"
    formats.refuse_other_formats(data, path.suffix)
    # Any overlong line holds a whole block of half the limit, so no line needs to be measured.
    for start in range(0, len(data) - MAX_LINE_BYTES // 2, MAX_LINE_BYTES // 2):
        if max(data.find(end, start, start + MAX_LINE_BYTES // 2) for end in (b"\n", b"\r")) < 0:
            line = data.count(b"\n", 0, start) + 1
            raise ValueError(
                f"line {line}: hundreds of kB long; give each row of the log its own line"
            )
    text = _decode(data, encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line}: a zero byte; the file is damaged or is not text")
    if text.count("\n") >= MAX_LINES:
        raise ValueError(f"the file is over the limit of {MAX_LINES:,} lines; cut it into parts")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if not text.strip():
        raise ValueError("the file is empty")
    return [line + "\n" for line in text.split("\n")]


def plain(cell: str) -> str:
    """Replace full-width characters, typographic minus signs and special spaces by ASCII."""
    if cell.isascii():
        return cell
    # Superscripts and fractions stay, so that 10² is refused rather than read as 102.
    cell = "".join(
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
    )
    return cell.translate(str.maketrans("−–—‐’º", "----'°"))


def quoted(text: str) -> str:
    """Show a user's text in a message: short, and with control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or _evident_encoding(data)
    if encoding is None:
        # Code pages agree on digits and separators, so a wrong one can only garble a name.
        # Only what is not UTF-8 falls back, since a file edited on two systems holds both.
        text = data.decode("utf-8", errors="surrogateescape")
        return re.sub("[\udc80-\udcff]+", lambda run: run[0].translate(_WINDOWS_1252), text)
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try utf-8, utf-16 or cp1252") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise ValueError(f"line {line}: not valid {encoding}; check --encoding") from None


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
