"""How points and mixtures lie to a box of bounds, `low` and `high` (d,)."""

import math

import numpy as np

from gsf.kernels.compiler.jit import kernel
from gsf.kernels.compiler.lanes import exp, sqrt
from gsf.kernels.compiler.returning import returned
from gsf.kernels.records import Array, Mask

_FARTHEST = 40.0  # sds within an edge, from which nothing leaks


@kernel
def held(points: Array, low: Array, high: Array) -> Mask:
    """Say which of `points` (n, ≥ d) are inside."""
    inside = np.ones(len(points), np.bool_)
    for n in range(len(points)):
        for i in range(len(low)):
            inside[n] &= low[i] <= points[n, i] <= high[i]
    return returned(inside)


@kernel
def overhang(components: Array, low: Array, high: Array) -> Array:
    """Return three measures (d, 3) of how far a mixture reaches over the edges of each coordinate.

    They are the least distance of a centre within an edge, in its own sds; the mass beyond the
    edges; and the mean overshoot, in the mixture's sds.
    """
    dim = len(low)
    found = np.empty((dim, 3))
    for i in range(dim):
        least, mass, overshoot, mean, variance = _FARTHEST, 0.0, 0.0, 0.0, 0.0
        for k in range(len(components)):
            mean += exp(components[k, 0]) * components[k, 1 + i]
        for k in range(len(components)):
            weight, centre, own = exp(components[k, 0]), components[k, 1 + i], 0.0
            for j in range(dim):
                own += components[k, 1 + dim + i * dim + j] ** 2
            variance += weight * (own + (centre - mean) ** 2)
            for side in range(2):
                gap = high[i] - centre if side else centre - low[i]
                margin = gap / sqrt(own) if gap or own else math.inf
                if margin < _FARTHEST:
                    least, beyond = min(least, margin), math.erfc(margin / math.sqrt(2)) / 2
                    bulge = sqrt(own / math.tau) * exp(-margin * margin / 2)
                    mass += weight * beyond
                    overshoot += weight * (bulge - gap * beyond)
        found[i, 0], found[i, 1] = least, mass
        found[i, 2] = overshoot / sqrt(variance) if overshoot else 0.0
    return returned(found)
