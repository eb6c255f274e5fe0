"""Weighing a mixture by the probability of a detection, which may be a field of view."""

from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.step.likelihood.factor import Factor
from gsf.step.likelihood.product import multiplied
from gsf.step.model.calls import Call
from gsf.step.settings import Settings

_MOST_UNDEFINED = 0.999  # A state at which the detection has no value is impossible.


class Chance(NamedTuple):
    """The probability of a detection, or of a miss."""

    detection: float | Call
    missed: bool

    def logs(self, outputs: Array, states: Array) -> Array:
        """Return its logs (n,), from what the detection returned at `states` (n, d)."""
        detections = outputs[:, 0]
        for row in np.flatnonzero((detections < -1e-9) | (detections > 1 + 1e-9))[:1]:
            raise ValueError(
                f"detection returned {detections[row]} at the point {states[row].tolist()}; "
                "it must be a probability from 0 to 1"
            )
        return np.log(np.clip(1 - detections if self.missed else detections, 0.0, 1.0))


def weighed_by(stack: Stack, chance: Chance, settings: Settings) -> tuple[Stack, Array]:
    """Return the mixture times the chance, unnormalised, and its mean (k,) on each component."""
    if isinstance(chance.detection, Call):
        product = multiplied(
            stack, Factor(chance.detection, chance.logs, _MOST_UNDEFINED), settings
        )
        return product.stack, np.exp(product.log_means)
    means = np.full(len(stack), 1 - chance.detection if chance.missed else chance.detection)
    return stack.scaled(np.log(means)), means
