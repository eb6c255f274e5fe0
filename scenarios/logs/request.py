"""What the user has said of a log's files."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from scenarios.arrays import Array

Sensors = Array | dict[str, Array] | None


class Spelling(NamedTuple):
    """How the files are written."""

    time_unit: str | None
    decimal: str | None
    encoding: str | None


class Choice(NamedTuple):
    """The columns and rows of a file that the user named."""

    columns: Mapping[str, str]
    rows: Mapping[str, str]
    is_of_truth: bool

    def flag(self, name: str) -> str:
        """Return the option "column" or "rows" of this file."""
        return f"--{'truth-' * self.is_of_truth}{name}"


class Request(NamedTuple):
    """The arguments of `read_log` that hold for each file, checked."""

    use: Sequence[str]
    choice: Choice
    sensors: Sensors
    skip_unknown: bool
    missing: Sequence[float]
    with_truth: bool
    bearing_unit: str | None
    bearing_convention: str | None
    spelling: Spelling
