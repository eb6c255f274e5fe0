"""How far the cap left a result's tails from the tolerance, and the warning that says so."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from gsf.step.doubt import warn

# By default this is 0.5 nats as a root mean square, and so a factor of two at the worst place.
_FAR = 10.0
_SPARE = 2.0  # a split is not planned as well as it is estimated
_Result = TypeVar("_Result")


class Shortfall(NamedTuple):
    """The typical error of the log density within the reach, as a multiple of what is allowed."""

    bends: float = 0.0  # what the linear models leave out
    merges: float = 0.0
    needed: float = 0.0  # the components that would mend it

    @property
    def error(self) -> float:
        """Both parts together."""
        return self.bends + self.merges

    @property
    def is_far(self) -> bool:
        """Whether the tails are not to be believed."""
        return self.error > _FAR

    @property
    def is_lost(self) -> bool:
        """Whether they are so far off that the room had better go to the bulk."""
        return self.error > 2 * _FAR

    def then(self, later: "Shortfall", memory: float) -> "Shortfall":
        """Return the shortfall after a later step, which keeps the share `memory` of this one.

        A function bends much the same way from step to step, but no path takes the worst direction
        of every step. Each merge errs in a new place.
        """
        bends, merges = memory * self.bends, memory * self.merges
        needed = max(self.needed, later.needed)
        bends = max(bends, later.bends) + min(bends, later.bends) / 2
        return Shortfall(bends, math.hypot(merges, later.merges), needed)

    def enough(self, cap: int, largest: int) -> int | None:
        """Return a round cap that would do in place of `cap`, or None if none up to `largest`."""
        least = _SPARE * max(self.needed, cap)
        if not least <= largest:
            return None
        decade = 10 ** math.floor(math.log10(least))
        return min(next(n * decade for n in (1, 2, 3, 5, 10) if n * decade >= least), largest)


def warn_of(shortfall: Shortfall, name: str, reach: float, cap: int, largest: int) -> None:
    """Warn if `cap` was far too low for the tails of the result `name`."""
    if not shortfall.is_far:
        return
    if (enough := shortfall.enough(cap, largest)) is not None:
        remedy = f"max_components={enough} would do"
    else:
        remedy = (
            f"max_components={largest} is the most here, and may not do: the function bends too "
            "much or in too many directions. Ask for fewer outputs at a time, or draw samples"
        )
    warn(
        f"the tails of {name} cannot be trusted: the components ran out, and a probability up to "
        f"{reach:.2g} sds out may be off by a factor of two or far more. {remedy}"
    )


def or_else(
    for_tails: Callable[[], _Result], for_bulk: Callable[[], _Result], name: str
) -> _Result:
    """Return the result `name` for the tails or, if the model fails that far out, for the bulk."""
    try:
        return for_tails()
    except Warning:
        raise
    except Exception as error:  # A fault that is not the tails' own is raised again below.
        cause = repr(error)
    result = for_bulk()
    warn(f"the tails of {name} cannot be trusted: the model fails there, with {cause}")
    return result
