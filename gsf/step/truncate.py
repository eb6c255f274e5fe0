"""Cutting off the part of a mixture that lies beyond a bound or an edge.

A truncated normal is F⁻¹(Φ(u)) for a standard normal u. So a split of u gives its pieces, and
those crowd towards the edge, where the density has its step.
"""

import functools

import numpy as np

from gsf import kernels
from gsf.base import merging
from gsf.base.angles import flattened, narrowed
from gsf.base.arrays import Array, Mask, triangular, wrap
from gsf.base.chart import charted, in_one_chart, moments
from gsf.base.stack import Stack, joined
from gsf.step.bounds import Bounds
from gsf.step.settings import HEDGE, Settings
from splitting import L2Splitter

_MOST_PIECES = 15
# Gaussians always leak over an edge, and cutting the leak at every step would push the estimate
# away from it. So these are let be: a share of the mass, and a mean overshoot in sds.
_LEAK, _OVERSHOOT = 0.02, 0.002
_SLIGHT = 3.3  # sds from an edge, at which a component is left whole
_FAR = 1e4  # sds beyond an edge, at which float64 no longer resolves the tail


def within_bounds(prior: Stack, settings: Settings) -> Stack:
    """Return a user's mixture as a filter holds it: truncated, narrowed, with no empty weights."""
    prior = in_one_chart(prior)
    given = prior.weighted()
    stack, log_kept = truncate(flattened(given, given.angles), settings)
    if log_kept < -700:
        raise ValueError(
            f"the prior, with mean {moments(prior)[0].tolist()}, has no mass within bounds=; "
            "move or widen one of them"
        )
    if len(stack) > max(len(given), settings.max_components):
        stack = merging.merge(stack, settings.max_components, hedge=HEDGE)
    return charted(narrowed(stack), prior.chart)


def truncate(stack: Stack, settings: Settings) -> tuple[Stack, float]:
    """Return the mixture within the bounds, unreduced, and the log of the mass that was there."""
    bounds, log_kept = settings.bounds, 0.0
    if bounds is None:
        return stack, log_kept
    given, overhang = stack, _overhang(stack, bounds)
    for axis in [axis for axis, (margin, _, _) in enumerate(overhang) if margin < _SLIGHT]:
        if len(stack) > settings.budget:
            stack = merging.merge(stack, settings.budget // 4 + 1, hedge=HEDGE)
        if stack.angles[axis]:
            means, middle = stack.means.copy(), (bounds.low[axis] + bounds.high[axis]) / 2
            means[:, axis] = middle + wrap(means[:, axis] - middle)
            stack = stack.changed(means=means)
        margin, leak, overshoot = (overhang if stack is given else _overhang(stack, bounds))[axis]
        if (leaks := leak > _LEAK or overshoot > _OVERSHOOT) or margin < 0:
            stack, log_mass = _truncate_axis(stack, axis, leaks, bounds, settings)
            log_kept += log_mass
    # A cut along one coordinate moves the others, perhaps a little way out again.
    return stack if stack is given else stack.changed(means=bounds.nearest(stack.means)), log_kept


def _overhang(stack: Stack, bounds: Bounds) -> list[list[float]]:
    return list(kernels.overhang(stack.table, *bounds).tolist())


def mass_inside(stack: Stack, bounds: Bounds | None) -> Array:
    """Estimate each component's share (k,) within the bounds, a coordinate at a time."""
    from scipy.special import ndtr

    if bounds is None:
        return np.ones(len(stack))
    sds = stack.sds + 1e-150
    shares = ndtr((bounds.high - stack.means) / sds) - ndtr((bounds.low - stack.means) / sds)
    return np.asarray(shares.prod(axis=1))


def _truncate_axis(
    stack: Stack, axis: int, leaks: bool, bounds: Bounds, settings: Settings
) -> tuple[Stack, float]:
    """Cut the components whose centres are outside, and all near an edge if the mixture `leaks`."""
    low, high = bounds.low[axis], bounds.high[axis]
    centres, rows = stack.means[:, axis], stack.factors[:, axis]
    sds = np.linalg.norm(rows, axis=1)
    inside = (centres >= low) & (centres <= high)
    units = np.maximum(sds, 1e-150)
    below = np.where((sds == 0) & inside, -np.inf, (low - centres) / units)
    above = np.where((sds == 0) & inside, np.inf, (high - centres) / units)
    chosen = ~inside
    if leaks:
        chosen |= np.minimum(-below, above) < _SLIGHT
    return cut(stack, chosen, rows / units[:, None], below, above, settings)


def cut(
    stack: Stack, chosen: Mask, directions: Array, below: Array, above: Array, settings: Settings
) -> tuple[Stack, float]:
    """Keep below < vᵀξ < above of each chosen component, for whitened unit directions v (k, d).

    Returns the mixture that is left, and the log of its mass.
    """
    if not chosen.any():
        return stack, 0.0
    room = 1 if settings.splitter is None else settings.budget // int(chosen.sum())
    log_shares, nodes, node_weights = _pieces(max(1, min(room, _MOST_PIECES)))
    log_masses, positions = _quantiles(below[chosen], above[chosen], nodes)
    shifts = positions @ node_weights
    widths = np.sqrt((positions - shifts[..., None]) ** 2 @ node_weights)

    log_weights = stack.log_weights[chosen]
    means = stack.means[chosen]
    factors = stack.factors[chosen]
    directions, dim = directions[chosen], means.shape[1]
    steps = np.einsum("kij,kj->ki", factors, directions)
    along = steps[:, :, None] * directions[:, None, :]
    roots = (factors - along)[:, None] + widths[..., None, None] * along[:, None]
    pieces = Stack.of(
        np.add.outer(log_weights + log_masses, log_shares).ravel(),
        (means[:, None] + shifts[..., None] * steps[:, None]).reshape(-1, dim),
        triangular(roots.reshape(-1, dim, dim)),
        stack.angles,
    )
    whole, log_mass = joined([stack.take(~chosen), pieces]).normalised()
    return whole.take(whole.log_weights > -700), log_mass


@functools.lru_cache(maxsize=_MOST_PIECES)
def _pieces(count: int) -> tuple[Array, Array, Array]:
    """Return the log weights (n,) of a split of u, and a Gauss–Hermite rule (n, q) on each."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    if count < 3:
        return np.zeros(1), nodes[None], weights / weights.sum()
    split = L2Splitter().split(sigma=0.02, max_n=count)
    nodes = split.means[:, None] + split.sigma * nodes
    return np.log(split.weights / split.weights.sum()), nodes, weights / weights.sum()


def _quantiles(below: Array, above: Array, nodes: Array) -> tuple[Array, Array]:
    """Return the log mass (k,) of N(0, 1) in each interval, and F⁻¹(Φ(nodes)) (k, n, q) there."""
    from scipy.special import log_ndtr, ndtri_exp

    # Mirrored so that the interval is on the left, where the logarithm of Φ keeps its digits.
    signs = np.where(above > -below, -1.0, 1.0)
    start, end = np.minimum(signs * below, signs * above), np.maximum(signs * below, signs * above)
    beyond = np.minimum(end + _FAR, 0.0)
    start, end = np.minimum(start - beyond, end - beyond - 1e-12), end - beyond
    log_start, log_end = log_ndtr(start), log_ndtr(end)
    log_masses = log_end + np.log(-np.expm1(np.minimum(log_start - log_end, -1e-300)))
    levels = np.logaddexp(log_start[:, None, None], log_masses[:, None, None] + log_ndtr(nodes))
    positions = np.clip(ndtri_exp(np.minimum(levels, -1e-300)).T, start, end).T
    return log_masses - 0.5 * beyond**2, (signs * (positions.T + beyond)).T
