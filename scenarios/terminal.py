"""Text that stays text, whatever it holds and wherever it is shown."""

import codecs
import io
import sys
import unicodedata


def printable(text: str) -> str:
    """Replace line breaks, control characters and undecodable bytes, which are not text."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def spell_out_what_cannot_be_encoded() -> None:
    """Let output go on in a code page that lacks some letters, as on Windows when redirected."""
    codecs.register_error("spelled", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spelled")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    name = unicodedata.name(letter, "")
    plain = {"λ": "lambda", "≥": ">=", "≤": "<=", "−": "-", "²": "^2", "×": "x"}.get(letter, "?")
    is_greek = name.startswith("GREEK") and plain == "?"
    return name.split()[-1].lower() if is_greek else plain, error.start + 1
