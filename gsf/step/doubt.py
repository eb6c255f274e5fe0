"""Noticing that the filter is probably wrong by far more than it claims.

CUSUM scores (Page, Biometrika 41, 1954) weigh recent measurements. Each adds the log odds of
what it saw, between a filter that is lost and a sound one with a few outliers.
"""

import contextlib
import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.stack import Stack
from gsf.kernels.verdicts import ALARM, CEILING, CONTRADICTED, weigh_misfit
from gsf.step.check.gate import radius

CONTRADICTING = 0.999  # the probability outside which a measurement contradicts the estimate
# A gate is there because outliers are common, so its rejections say less.
_REJECTED, _ACCEPTED = 1.54, -1.04
# After posteriors far beyond the cap a mode may well be lost. For some dozens of updates, a
# contradiction then counts up to four times, and a measurement outside this probability counts too.
_SUSPECT, _MOST_CROWDED, _FORGETTING = 0.99, 3.0, 0.95
# The sds out to which an approximate mixture holds its tails. A pull that goes on after a
# contradiction is stronger than the mixture lets on, and counts from the second.
_HELD, _HELD_IF_CONTRADICTED = 4.2, 2.3
_JITTER = 0.25  # the share by which steps may differ and still count as even

_MESSAGES = {
    "contradicted": (
        "recent measurements contradict the estimate, so it is probably wrong by far more than "
        "its covariance claims. Check the model and its units; if they are right, raise Q or R, "
        "widen the prior or raise max_components, and for outliers give R as a mixture"
    ),
    "strained": (
        "measurements have been further from their predictions than the filter expects for a "
        "while, so its covariance is probably too small. Check the model; if it is right, raise "
        "Q or R, or fit them with fit_parameters"
    ),
    "crowded": (
        "the posterior has had far more parts than max_components can hold, as in mapping by "
        "range alone. Modes have probably been lost for good, and later measurements cannot show "
        "that. Estimate fewer unknowns at a time, each in a filter of its own until it has one "
        "mode, or use splitter=None, which stays wide"
    ),
    "astray": (
        "measurements have pulled the estimate far into the tail of an earlier one, which the "
        "mixture held only roughly, so it may be off by more than its covariance claims. If the "
        "state can change that fast, raise Q or give it as a mixture; for outliers, give the "
        "sensor a heavy tail"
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
        "found where the sensor is flat, or the posterior is too intricate to follow. Check the "
        "measurement and the sensor; if they are right, start from a narrower prior"
    ),
}
_scores_of = attrgetter(*_MESSAGES)
_rarer_scores_of = attrgetter("rejected", "unreached", "missed", "crowded", "astray")


class FilterWarning(RuntimeWarning):
    """A filter is probably wrong by far more than it claims, or could not use an input.

    It is also given where the tails of a propagated density cannot be trusted.

    The message gives the cause and a remedy. A filter warns of its doubt once; after that,
    `doubtful` in its reports tells when the doubt holds.
    """


class Doubt(NamedTuple):
    """The evidence against a filter."""

    contradicted: float = 0.0
    strained: float = 0.0  # by a misfit that is mild, but lasts
    rejected: float = 0.0
    unreached: float = 0.0
    missed: float = 0.0  # −log of the chance of the latest run of missed detections
    crowded: float = 0.0  # by posteriors far beyond the cap; past the alarm it never falls
    told: tuple[str, ...] = ()  # the topics of the warnings given so far
    interval: float | None = None  # of the first prediction by a matrix that ignores dt
    astray: float = 0.0  # by a posterior that rests on a tail which was not held
    drift: bytes = b""  # the floats of `follow_drift`, in a form that compares and cannot change
    is_approximate: bool = False  # whether the tails have ever been shaped

    @property
    def misfits(self) -> tuple[float, float]:
        """The two scores that `weigh_misfit` keeps, in a lane too."""
        return self.contradicted, self.strained

    @property
    def doubtful(self) -> bool:
        """Whether any score is past its alarm."""
        return max(_scores_of(self)) > ALARM

    @property
    def is_routine(self) -> bool:
        """Whether there is no doubt, and no score but those of `weigh_misfit`."""
        return not (any(_rarer_scores_of(self)) or self.drift or self.doubtful)

    @property
    def expects_surprise(self) -> bool:
        """Whether measurements keep contradicting the estimate, or it is too coarse to mend."""
        return self.contradicted > ALARM or self.rejected > ALARM or self.crowded > 1

    def after(
        self,
        nis: float,
        width: int,
        reached: bool = True,
        absence: float = 0.0,
        crowding: float = 0.0,
    ) -> "Doubt":
        """Weigh one measurement of `width` entries that was taken in."""
        rejected, unreached, missed, crowded, _ = _rarer_scores_of(self)
        limit = radius(CONTRADICTING, width)
        scores = weigh_misfit(*self.misfits, nis, width, limit)
        if reached and not (rejected or unreached or missed or crowded or absence or crowding):
            return self if scores == self.misfits else self.with_scores(scores)
        if crowded:
            extra = CONTRADICTED * min(crowded, _MOST_CROWDED) * (nis > radius(_SUSPECT, width))
            scores = min(scores[0] + (extra * 2 / 3 if nis < limit else extra), CEILING), scores[1]
        if crowding or crowded > ALARM:
            crowded = min(crowded + crowding, CEILING)
        else:
            crowded = _FORGETTING * crowded * (crowded > 0.1)
        return self._replace(
            contradicted=scores[0],
            strained=scores[1],
            rejected=max(rejected + _ACCEPTED, 0.0),
            unreached=max(unreached + _ACCEPTED * (nis < limit), 0.0) if reached else CEILING,
            missed=min(missed + min(absence, CONTRADICTED), CEILING) if absence else 0.0,
            crowded=crowded,
        )

    def after_move(self, prior: Stack, posterior: Stack, is_shaped: bool) -> "Doubt":
        """Weigh, before its NIS, how far an update has gone into tails that are only approximate.

        They are so once an update `is_shaped` by splits, merges or a likelihood. A lone Gaussian
        that nothing shapes is left to its NIS, as in any Kalman filter.
        """
        is_followed = is_shaped or (self.is_approximate and len(posterior.table) > 1)
        if not (is_followed or self.astray or self.drift):
            return self
        drift = np.frombuffer(bytearray(self.drift)) if self.drift else np.zeros(3 * prior.dim)
        depth = kernels.follow_drift(prior.table, posterior.table, prior.angles, drift)
        if not self.is_approximate:  # The prior was exact, and so were its tails.
            drift[: 2 * prior.dim] = depth = 0.0
        held = _HELD_IF_CONTRADICTED if self.contradicted > CONTRADICTED / 2 else _HELD
        # The deepest of many coordinates is deeper by chance.
        astray = CEILING if depth**2 > held**2 + 2 * math.log(prior.dim) else self.astray
        if depth < _HELD / 2:  # The pull is being forgotten.
            astray, drift = max(astray + _ACCEPTED, 0.0), drift if is_followed else drift[:0]
        return Doubt(*self[:-3], astray, drift.tobytes(), True)

    def with_scores(self, scores: Sequence[float]) -> "Doubt":
        """Return the doubt with those scores that `weigh_misfit` gives."""
        return Doubt(scores[0], scores[1], *self[2:])  # `_replace` takes three times as long.

    def after_rejection(self) -> "Doubt":
        """Weigh one measurement that the gate rejected."""
        return self._replace(rejected=min(self.rejected + _REJECTED, CEILING))

    def after_step(self, dt: float, label: str = "") -> "Doubt":
        """Note the length of a prediction by a fixed matrix, which suits only one."""
        if self.interval is None:
            return self._replace(interval=dt)
        if abs(dt - self.interval) <= _JITTER * abs(self.interval):
            return self
        return self.warned(
            "steps",
            f"{label}F is a fixed matrix and does not depend on dt, so a prediction over {dt:g} "
            f"moves the state as far as one over {self.interval:g} did. Give F and Q as functions "
            "of dt, or predict once for each step that has passed",
        )

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Doubt":
        """Read a checkpoint's doubt, of this release or an earlier one."""
        return cls(**{name: stored[name] for name in cls._fields if name in stored})

    def voiced(self, time: float, label: str = "") -> "Doubt":
        """Warn if this is the first doubt."""
        if not self.doubtful:
            return self
        cause = max(_MESSAGES, key=lambda name: getattr(self, name))
        return self.warned("doubt", f"{label}at time {time:.12g}, {_MESSAGES[cause]}")

    def warned(self, topic: str, message: str) -> "Doubt":
        """Warn, unless this filter has done so on `topic`."""
        if topic in self.told:
            return self
        warn(message)
        return self._replace(told=(*self.told, topic))


CALM = Doubt()
_is_silenced = ContextVar("is_silenced", default=False)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Give no `FilterWarning` in this thread. `warnings.catch_warnings` would affect them all."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def warn(message: str) -> None:
    """Give a `FilterWarning` that points at the user's line."""
    if _is_silenced.get():
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "gsf":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FilterWarning, stacklevel=level)
