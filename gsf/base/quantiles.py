"""Quantiles of one coordinate of a mixture."""

import math

import numpy as np

from gsf.base.arrays import Array, wrap
from gsf.base.stack import Stack

_FLAT = 8.0  # an sd of an angle at which every direction is as likely, to rounding


def quantiles(stack: Stack, levels: Array) -> Array:
    """Return the quantiles (levels, d). An angle is cut open opposite to its mean."""
    stack = stack.weighted()
    weights, means, sds = stack.weights, stack.means, stack.sds
    result = np.empty((len(levels), stack.dim))
    for a, is_angle in enumerate(stack.angles.tolist()):
        if is_angle:
            centre = stack.moments()[0][a]
            result[:, a] = centre + _on_circle(
                weights, wrap(means[:, a] - centre), sds[:, a], levels
            )
        else:
            result[:, a] = [_on_line(weights, means[:, a], sds[:, a], q) for q in levels.tolist()]
    return result


def _mass_below(x: float, weights: Array, means: Array, sds: Array) -> float:
    from scipy.special import ndtr

    steps = np.where(x >= means, np.inf, -np.inf)
    return float(weights @ ndtr(np.divide(x - means, sds, out=steps, where=sds > 0)))


def _on_line(weights: Array, means: Array, sds: Array, level: float) -> float:
    from scipy.special import ndtri

    if level > 0.5:  # A tail's small mass is exact, and one less that mass is not.
        return -_on_line(weights, -means, sds, 1 - level)
    if level == 0:
        return -math.inf if sds.any() else means.min()
    # The quantile lies among those of the components.
    own = means + sds * ndtri(level)
    return _solve(weights, means, sds, level, (own.min(), own.max()))


def _on_circle(weights: Array, means: Array, sds: Array, levels: Array) -> Array:
    """Return quantiles in [-π, π], from copies of the components at each turn that reaches it."""
    sds = np.minimum(sds, _FLAT)
    reach = math.ceil(9 * sds.max() / math.tau)
    turns = math.tau * np.arange(-reach, reach + 1)
    copies = (
        np.tile(weights, len(turns)),
        (turns[:, None] + means).ravel(),
        np.tile(sds, len(turns)),
    )
    before = _mass_below(-math.pi, *copies)
    return np.array([_solve(*copies, before + q, (-math.pi, math.pi)) for q in levels.tolist()])


def _solve(
    weights: Array, means: Array, sds: Array, mass: float, within: tuple[float, float]
) -> float:
    """Return the point `within` a range that has this mass below it."""
    from scipy.optimize import brentq

    def excess(x: float) -> float:
        return _mass_below(x, weights, means, sds) - mass

    low, high = within
    if low == high or excess(low) >= 0:
        return low
    if excess(high) <= 0:
        return high
    finest = sds.min(initial=high - low, where=sds > 0)
    return float(brentq(excess, low, high, xtol=1e-14 * finest, maxiter=5000))
