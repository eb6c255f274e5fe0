"""Dropping the components that a blow-up of f has carried off.

A coarse integrator is unstable far out, where a mixture has its tails and a UKF has no points.
What comes back is huge but finite, and would swamp the mean and every merge. A true mode may be
faint and far, but f has not stretched it far more than all the others.
"""

import numpy as np

from gsf.base.arrays import Array, Mask, wrap_where
from gsf.step.split.probe import Linearised

STRETCH = 30.0  # times the reach of the typical component
_MOST_LOST = 1 / 3  # of the mass; beyond that it is no matter of tails


def runaways(linear: Linearised) -> Mask:
    """Say which components (k,) of a prediction have run away."""
    angles, stack = linear.model.call.state_angles, linear.stack
    dim, weights = len(angles), stack.weights
    with np.errstate(all="ignore"):
        variances = np.sum(linear.slopes**2, axis=2) + np.einsum("kaa->ka", linear.residual_covs)
        after, noise = np.sqrt(np.nan_to_num(variances, nan=np.inf)), linear.model.added.peak_cov
        before = _reaches(stack.means[:, :dim], stack.sds[:, :dim], weights, angles)
        start = _medians(before, weights)
        reach = _medians(_reaches(linear.outputs, after, weights, angles), weights)
        reach = np.maximum(reach, start) + np.sqrt(noise.diagonal())
        # One that was broad or far to begin with, such as a stand-in for a lost track, may stay so.
        breadth = np.fmax.reduce(before / start, axis=1, initial=1.0)
        lost: Mask = (after > STRETCH * breadth[:, None] * np.where(reach > 0, reach, np.inf)).any(
            1
        )
    return lost if weights @ lost <= _MOST_LOST else np.zeros_like(lost)


def _reaches(means: Array, sds: Array, weights: Array, angles: Mask) -> Array:
    """Return how far (k, d) each component reaches from the median."""
    return np.asarray(np.hypot(wrap_where(means - _medians(means, weights), angles), sds))


def _medians(values: Array, weights: Array) -> Array:
    order = np.argsort(values, axis=0)
    middle = (np.cumsum(weights[order], axis=0) < 0.5).sum(axis=0)
    columns = np.arange(values.shape[1])
    return np.asarray(values[order[middle, columns], columns])
