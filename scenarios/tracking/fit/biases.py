"""The lasting errors of ranges: a bias, a scale, and a bias of each sensor's own.

A moved track can mimic them, and noise that lasts can too. So each explanation is weighed by its
evidence, and what the log leaves open stays near zero: this is Bayesian model averaging.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from scenarios.arrays import Array
from scenarios.tracking.fit.drift import Evidence
from scenarios.tracking.noise import Noise, Place
from scenarios.tracking.prior import sensor_places
from scenarios.tracking.readings import Readings, labels

_FEWEST_RANGES, _MOST_SENSORS = 10, 64  # of a sensor with a bias of its own, and such sensors
SCALE_SD = 0.05
_BIAS_SDS = (0.003, 0.01, 0.03, 0.1)  # in typical distances; each is as likely as the others
_PRIOR_ODDS = 0.02  # of each kind of error: it must stand out by about three standard errors
_SUSPECTS = 3  # sensors that are each tried as the only one with a bias
_OPEN = 0.1  # the chance above which an explanation is not ruled out
_PLAUSIBLE_SCALES = (0.8, 1.25)


class Terms(NamedTuple):
    """The errors to estimate. A vector of them is the bias, the scale less 1, and each sensor's."""

    free: frozenset[str]
    places: list[Place]
    of_sensors: Any  # sparse (m, places): 1 for a reading's sensor, and -1 for its reference

    @classmethod
    def of(cls, readings: Readings, given: Noise) -> "Terms":
        """Take what was not given, if there are sensors enough to tell it from another track."""
        log, free = readings.log, set()
        if log.lengths is not None and len(sensor_places(log)) >= 3 + log.is_spatial:
            names = ("range_bias", "range_scale") if log.ranges is not None else ()
            free = {name for name in names if getattr(given, name) is None} | {"sensor_bias"}
        lengths = np.flatnonzero(readings.is_length)
        stacked = np.vstack([places[lengths] for places in readings.places])
        _, firsts, which, counts = np.unique(labels(stacked), True, True, True)
        fixed = [i for i in np.argsort(-counts)[:_MOST_SENSORS] if counts[i] >= _FEWEST_RANGES]
        if counts[fixed].sum() < len(stacked) / 2:  # The sensors move.
            fixed = []
        fixed = sorted(i for i in fixed if tuple(stacked[firsts[i]]) not in given.sensor_bias)
        signs = np.repeat([1.0, -1.0][: len(readings.places)], len(lengths))
        entries = signs, (np.tile(lengths, len(readings.places)), which)
        of_sensors = sparse.csc_array(entries, shape=(len(readings.rows), len(counts)))[:, fixed]
        return cls(frozenset(free), [tuple(stacked[firsts[i]].tolist()) for i in fixed], of_sensors)

    def without(self, names: Collection[str]) -> "Terms":
        """Hold these at zero."""
        return self._replace(free=self.free - set(names))

    @property
    def drifting(self) -> slice:
        """The terms that may drift: each sensor's bias, or if they move, the one of them all."""
        return slice(2, None) if self.places else slice(1)

    def design(self, readings: Readings, expected: Array) -> Array:
        """Return what one unit of each term adds to each reading (m, p)."""
        lengths = readings.is_length
        return np.column_stack([lengths, lengths * expected, self.of_sensors.toarray()])

    def kinds_in(self, values: Array) -> set[str]:
        """Name the kinds of term that are not zero."""
        kinds = {"range_bias": values[0], "range_scale": values[1], "sensor_bias": values[2:].any()}
        return {name for name, value in kinds.items() if value}

    def added_to(self, given: Noise, values: Array) -> Noise:
        """Return the noise with those of the terms that are not zero."""
        own = {place: bias for place, bias in zip(self.places, values[2:], strict=True) if bias}
        return replace(
            given,
            range_bias=values[0] or given.range_bias,
            range_scale=1 + values[1] if values[1] else given.range_scale,
            sensor_bias={**given.sensor_bias, **own},
        )

    def widest(self, distance: float) -> Array:
        """Return each term's largest prior sd (p,)."""
        bias = _BIAS_SDS[-1] * distance
        sds = {
            "range_bias": [bias],
            "range_scale": [SCALE_SD],
            "sensor_bias": [bias] * len(self.places),
        }
        return np.concatenate([np.multiply(sd, name in self.free) for name, sd in sds.items()])

    def averaged(self, evidence: Evidence, distance: float) -> Array:
        """Return the terms (p,), each explanation weighed by its chance."""
        information, score = evidence
        widest, count = self.widest(distance), len(self.places)
        shares = np.divide(_BIAS_SDS, _BIAS_SDS[-1])
        # Each choice is a share of the widest sd for some terms, and its prior odds.
        off = [(0.0, 1.0)]
        biases = off + [(share, _PRIOR_ODDS / len(shares)) for share in shares if widest[0]]
        scales = off + [(1.0, _PRIOR_ODDS)] * bool(widest[1])
        owns = [(np.zeros(count), 1.0)]
        if widest[2:].any():
            standing = np.abs(score[2:]) / np.sqrt(np.maximum(np.diag(information)[2:], 1e-300))
            singles = [(one, 1 / count) for one in np.eye(count)[np.argsort(-standing)[:_SUSPECTS]]]
            owns += [
                (share * pattern, odds * _PRIOR_ODDS / len(shares))
                for (pattern, odds), share in product([*singles, (np.ones(count), 1.0)], shares)
            ]
        models = list(product(biases, scales, owns))
        sds = widest * np.array([[b[0], s[0], *own[0]] for b, s, own in models])
        odds = [b[1] * s[1] * own[1] for b, s, own in models]
        chances = softmax(evidence.posterior(sds)[1] + np.log(odds))
        if chances[0] > _OPEN:  # The first model has no terms.
            return np.zeros(len(score))
        # If the log cannot tell whose the error is, sharing it out moves the track least.
        if chances @ (is_shared := (sds[:, 2:] > 0).sum(axis=1) > 1) > _OPEN:
            chances = chances * is_shared / (chances @ is_shared)
        inclusions = chances @ (sds > 0)
        # Average again, so that no term that is kept relies on one that is not.
        return chances @ evidence.posterior(sds * (inclusions > inclusions.max() / 4))[0]


def implausible(values: Array, distance: float) -> str | None:
    """Name a term that no sensor would have, and that more likely makes up for a wrong track."""
    if not _PLAUSIBLE_SCALES[0] < 1 + values[1] < _PLAUSIBLE_SCALES[1]:
        return "range_scale"
    is_large = np.abs(values) > distance / 2
    return "range_bias" if is_large[0] else "sensor_bias" if is_large[2:].any() else None
