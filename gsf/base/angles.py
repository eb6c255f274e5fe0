"""Angles that are unknown: uniform on the circle, whatever the rest of the state may be.

That is so from an sd of π on, given all other coordinates: the wrapped density is then flat to
1.4 %. All such Gaussians say the same, so each is replaced by the one that suits its use. A state
holds the narrowest, which a probe can span. Where nothing is probed, a far wider one makes the
arithmetic of the line right on the circle: it pulls no estimate towards its mean.
"""

import math

import numpy as np

from gsf import kernels
from gsf.base import merging
from gsf.base.arrays import Array, Indices, Mask, triangular
from gsf.base.stack import Stack
from gsf.kernels.records import UNKNOWN_SD

FLAT_SD = 100.0
_ROUNDING = 1e-12
_ARCS, _ARC_SD, _MOST_ARCS = 8, 0.5, 512  # Such a ring is even to 0.1 %.


def narrowed(stack: Stack, sd: float = math.pi) -> Stack:
    """Give each angle that has at least this `sd`, given the other coordinates, just that."""
    return _replaced(stack, stack.angles, sd * UNKNOWN_SD / math.pi, sd)


def flattened(stack: Stack, angles: Mask) -> Stack:
    """Give each unknown one of those `angles` an sd of `FLAT_SD`."""
    return _replaced(stack, angles, UNKNOWN_SD, FLAT_SD)


def log_turns(stack: Stack, angles: Mask) -> Array:
    """Return the log (k,) of a flattened Gaussian's wrapped density, over that of one turn."""
    pivots = np.diagonal(stack.factors, axis1=1, axis2=2)[:, angles]
    turns = np.where(pivots >= UNKNOWN_SD, pivots / math.sqrt(math.tau), 1.0)
    return np.asarray(np.log(turns).sum(axis=1))


def in_rings(stack: Stack, read: Mask) -> tuple[Stack, Indices] | None:
    """Part each unknown angle that is `read` into arcs; also return the parent of each arc.

    A function of the angle repeats itself across the whole, but not across an arc.
    """
    if not (read & stack.angles).any():
        return None
    loops = flattened_columns(stack.factors, stack.angles) != 1
    loops &= (np.abs(stack.factors[:, read]) > 1).any(axis=1)
    arcs, parents = stack, np.arange(len(stack))
    for i in np.flatnonzero(loops.any(axis=0)).tolist():
        counts = np.where(loops[parents, i], _ARCS, 1)
        if counts.sum() > _MOST_ARCS:
            break
        rows = np.repeat(np.arange(len(arcs)), counts)
        arcs, parents = arcs.take(rows), parents[rows]
        own = np.flatnonzero(loops[parents, i])
        loop = arcs.factors[own, :, i] / arcs.factors[own, i, i, None]
        arcs.log_weights[own] -= math.log(_ARCS)
        arcs.means[own] += loop * (math.tau / _ARCS * np.arange(len(own)) % math.tau)[:, None]
        arcs.factors[own, :, i] = _ARC_SD * loop
    return None if arcs is stack else (arcs, parents)


def as_one(arcs: Stack) -> Stack:
    """Merge into a Gaussian with the same first circular moments, so that a ring stays unknown."""
    whole, weights = merging.merge(arcs, 1), arcs.normalised()[0].weights
    lengths = np.abs(weights @ np.exp(1j * arcs.means - arcs.sds**2 / 2))
    sds, own = np.sqrt(-2 * np.log(np.clip(lengths, 1e-3, 1))), whole.sds[0]
    scales = np.where(arcs.angles & (own > _ARC_SD), sds / np.maximum(own, _ARC_SD), 1.0)
    return narrowed(whole.changed(factors=whole.factors * scales[:, None]))


def _replaced(stack: Stack, angles: Mask, least: float, sd: float) -> Stack:
    if True not in angles.tolist() or kernels.widest_angle(stack.table, angles) < least:
        return stack
    factors, wide = stack.factors.copy(), (stack.sds >= least) & angles
    for i in np.flatnonzero(wide.any(axis=0))[::-1].tolist():
        rows = np.flatnonzero(wide[:, i])
        own = factors[rows]
        # It may go round alone, or take other angles with it by whole turns, as a heading does
        # the absolute angles of an arm.
        covs = np.einsum("kij,kj->ki", own, own[:, i])
        together = np.rint(covs / covs[:, i, None]) * angles
        own = _freed(own, i, np.eye(len(angles))[np.full(len(rows), i)], least, sd)
        if np.count_nonzero(together) > len(rows):
            own = _freed(own, i, together, least, sd)
        factors[rows] = own
    return Stack(stack.changed(factors=factors).table, stack.angles, stack.motions)


def _freed(factors: Array, i: int, loops: Array, least: float, sd: float) -> Array:
    """Where angle i has an sd of at `least` along `loops` (k, d), give it `sd` of its own."""
    rest = factors - loops[:, :, None] * factors[:, None, i]
    lengths = np.linalg.norm(rest, axis=2, keepdims=True)
    is_real = lengths > _ROUNDING * np.linalg.norm(factors, axis=2, keepdims=True)
    _, widths, axes = np.linalg.svd(rest / np.where(is_real, lengths, np.inf))
    unexplained = np.einsum("kij,kj->ki", axes, factors[:, i]) * (widths < _ROUNDING)
    is_unknown = np.linalg.norm(unexplained, axis=1) >= least
    freed = triangular(np.concatenate([rest, sd * loops[:, :, None]], axis=2))
    return np.where(is_unknown[:, None, None], freed, factors)


def flattened_columns(joint: Array, angles: Mask) -> Array:
    """Return how much (k, d) to widen each column of a factor of x and y, stacked as (k, d + m, d).

    A column is widened if it turns an unknown angle, and all else in `angles` by whole turns only.
    """
    pivots = np.diagonal(joint, axis1=1, axis2=2)
    units = np.maximum(pivots, UNKNOWN_SD)[:, None]
    leaks = np.abs(joint - units * np.rint(joint / units) * angles[:, None])
    is_loop = (leaks <= 1e-6 * np.linalg.norm(joint, axis=2, keepdims=True)).all(axis=1)
    return np.where(is_loop & (pivots >= UNKNOWN_SD), FLAT_SD / units[:, 0], 1.0)
