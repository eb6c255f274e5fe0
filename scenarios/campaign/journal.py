"""Finished runs on disk, so that a campaign can resume."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from scenarios.campaign.provenance import digest
from scenarios.files import replacing
from scenarios.measures import Score

FORMAT = 1
_IDENTITY = {"scenario", "seed", "data", "versions", "contender", "user_code"}


class Journal:
    """One contender's runs on one scenario: a line of JSON for the header, and one for each run.

    The file is named by a hash of `identity`, all that decides the numbers. Other settings thus
    get another file, and neither overwrite this one nor mix with it.
    """

    def __init__(self, folder: Path, identity: dict[str, Any], fresh: bool = False) -> None:
        self._header = json.dumps({"format": FORMAT, **identity}, sort_keys=True)
        self.path = folder / f"{digest([json.dumps(identity, sort_keys=True).encode()])}.jsonl"
        self.scores: dict[int, Score] = {}
        self._started = self.path.is_file() and self.path.stat().st_size > 0 and not fresh
        if self._started:
            self._load()

    def add(self, run: int, score: Score) -> None:
        """Keep a finished run."""
        if not self._started:
            with replacing(self.path) as draft:
                draft.write_text(self._header, encoding="ascii")
            self._started = True
        with self.path.open("a", encoding="ascii") as file:
            # The newline comes first, to close a line that an interruption cut short.
            file.write("\n" + json.dumps({"run": run, **asdict(score)}))
        self.scores[run] = score

    def _load(self) -> None:
        header, *lines = _lines(self.path)
        if header != self._header:
            raise ValueError(
                f"{self.path} is damaged or not of format {FORMAT}; "
                "use --fresh to run again, or choose another --out"
            )
        self.scores = _scores(lines)


def read_identity(path: Path) -> dict[str, Any] | None:
    """Return a journal's header, or None if it is damaged or of an unknown format."""
    try:
        with path.open(encoding="ascii") as file:
            header = json.loads(file.readline())
    except ValueError:
        return None
    is_whole = isinstance(header, dict) and set(header) >= _IDENTITY
    return header if is_whole and header.get("format") == FORMAT else None


def read_scores(path: Path) -> dict[int, Score]:
    """Return a journal's runs by number."""
    return _scores(_lines(path)[1:])


def _lines(path: Path) -> list[str]:
    return path.read_text(encoding="ascii", errors="replace").split("\n")


def _scores(lines: list[str]) -> dict[int, Score]:
    scores = {}
    for line in lines:
        try:
            fields = json.loads(line)
            run = fields.pop("run")
            scores[run] = Score(**fields)
        except (AttributeError, KeyError, TypeError, ValueError):
            continue  # That run is made again.
    return scores
