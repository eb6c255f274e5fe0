"""Noticing that the filter is probably wrong by far more than it claims.

CUSUM scores (Page, Biometrika 41, 1954) weigh recent measurements. Each adds the log odds of
what it saw, between a filter that is lost and a sound one with a few outliers.
"""

import sys
import warnings
from typing import NamedTuple

from gsf.step.gate import radius

_CONTRADICTING = 0.999
_ALARM, _CEILING = 12.0, 18.0
# A measurement that was taken in, and contradicted the estimate or did not.
_CONTRADICTED, _AGREED = 2.8, -0.4
# A gate is there because outliers are common, so its rejections say less.
_REJECTED, _ACCEPTED = 1.54, -1.04
# A filter that has had to squeeze several posteriors into its cap may well have lost a mode. For
# the next hundred updates or so, two contradictions are then enough.
_WARY, _MOST_SQUEEZES, _FORGETTING = 2.0, 4.0, 0.02
_WHEN_WARY = 7.0, -0.02

_MESSAGES = {
    "contradicted": (
        "recent measurements contradict the estimate, so it is probably wrong by far more than "
        "its covariance claims. Check the model and its units; if they are right, raise Q or R, "
        "widen the prior or raise max_components, and for outliers give R as a mixture"
    ),
    "rejected": (
        "the gate has rejected most recent measurements, so the filter has probably lost its "
        "track. Raise Q, widen the prior, or give R as a mixture in place of the gate"
    ),
    "missed": (
        "scan after scan lacks the target where it should be seen, so the filter has probably "
        "lost its track. Raise Q, widen the prior, or lower the probability of detection"
    ),
    "unreached": (
        "an update could not reach its posterior: no state that explains the measurement was "
        "found where h is flat, or the posterior is too intricate to follow. Check the "
        "measurement and h; if they are right, start from a narrower prior"
    ),
}


class FilterWarning(RuntimeWarning):
    """A filter is probably wrong by far more than it claims, or could not use an input.

    The message gives the cause and a remedy. A filter warns of its doubt once; after that,
    `doubtful` in its reports tells when the doubt holds.
    """


class Doubt(NamedTuple):
    """The evidence against a filter."""

    contradicted: float = 0.0
    rejected: float = 0.0
    unreached: float = 0.0
    missed: float = 0.0  # −log of the chance of the latest run of missed detections
    squeezes: float = 0.0  # recent searches that started at the cap and ended far beyond it
    told: tuple[str, ...] = ()  # the topics of the warnings given so far

    @property
    def doubtful(self) -> bool:
        """Whether any score is past its alarm."""
        return max(self.contradicted, self.rejected, self.unreached, self.missed) > _ALARM

    @property
    def expects_surprise(self) -> bool:
        """Whether measurements have been contradicting the estimate for a while."""
        return max(self.contradicted, self.rejected) > _ALARM

    def after(
        self, misfit: float, width: int, rejected: bool, reached: bool, absence: float
    ) -> "Doubt":
        """Weigh one measurement of `width` entries, at the squared distance `misfit`."""
        if rejected:
            return self._replace(rejected=min(self.rejected + _REJECTED, _CEILING))
        contradicts = not misfit < radius(_CONTRADICTING, width)
        if reached and not (contradicts or absence or any(self[:-1])):
            return self
        rise, fall = _WHEN_WARY if self.squeezes > _WARY else (_CONTRADICTED, _AGREED)
        change = rise if contradicts else fall
        doubt = Doubt(
            min(max(self.contradicted + change, 0.0), _CEILING),
            max(self.rejected + _ACCEPTED, 0.0),
            max(self.unreached + (0 if contradicts else _ACCEPTED), 0.0) if reached else _CEILING,
            min(self.missed + min(absence, _CONTRADICTED), _CEILING) if absence else 0.0,
            max(self.squeezes - _FORGETTING, 0.0),
            self.told,
        )
        return CALM if doubt == CALM else doubt

    def squeezed(self) -> "Doubt":
        """Note that a posterior was far beyond the cap."""
        return self._replace(squeezes=min(self.squeezes + 1, _MOST_SQUEEZES))

    def voiced(self, time: float) -> "Doubt":
        """Warn if this is the first doubt."""
        if not self.doubtful:
            return self
        cause = max(_MESSAGES, key=lambda name: getattr(self, name))
        return self.warned("doubt", f"at time {time:.12g}, {_MESSAGES[cause]}")

    def warned(self, topic: str, message: str) -> "Doubt":
        """Warn, unless this filter has done so on `topic`."""
        if topic in self.told:
            return self
        warn(message)
        return self._replace(told=(*self.told, topic))


CALM = Doubt()


def warn(message: str) -> None:
    """Give a `FilterWarning` that points at the user's line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "gsf":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FilterWarning, stacklevel=level)
