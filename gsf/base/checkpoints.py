"""The format of pickled filters, mixtures, models and results.

Each stores a plain dictionary of its defining values, and nothing derived from them, so that
a checkpoint outlives changes to the internals. A later format adds entries or drops some, and
changes none, so an entry that is missing takes its default.
"""

from dataclasses import fields
from typing import Any

FORMAT = 4


def check_format(state: dict[str, Any]) -> None:
    """Refuse a checkpoint from a later release."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"this checkpoint has format {state['format']} and this release reads up to {FORMAT}: "
            "upgrade gaussian-sum-filter"
        )


class Stored:
    """A dataclass that is pickled as the arguments of its constructor."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {"format": FORMAT, **{f.name: getattr(self, f.name) for f in fields(self) if f.init}}

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        check_format({"format": 1, **state})  # Results of format 1 do not name it.
        self.__init__(**{name: value for name, value in state.items() if name != "format"})
