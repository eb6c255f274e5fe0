"""The format of pickled filters, mixtures and models.

Each stores a plain dictionary of its defining values, and nothing derived from them, so that
a checkpoint outlives changes to the internals.
"""

from typing import Any

FORMAT = 1


def check_format(state: dict[str, Any]) -> None:
    """Refuse a checkpoint from a later release."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"this checkpoint has format {state['format']} and this release reads up to {FORMAT}: "
            "upgrade gaussian-sum-filter"
        )
