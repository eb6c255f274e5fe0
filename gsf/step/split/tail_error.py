"""How far off each component leaves the log density, some sds out.

An event R sds out is one that an exponential tilt exp(λᵀy) makes typical, where λᵀ W λ = R² and W
is the spread that the output would have if the whole prior had this component's slope J. So the
error of its log probability is that of log E exp(λᵀy), and is of two kinds:

- Skew. Under the tilt, the component's whitened state has the mean s = Jᵀλ, where its linear model
  leaves out ½ λ·H[s, s]. That is R³ times the bend for a whole prior, and falls as the fourth power
  of a child's width.
- Blur. The residual, with the covariance C, stands as noise although it is none. That adds λᵀ C λ.
"""

from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, Indices, end_to_end, squares, wrap_where
from gsf.base.stack import Stack
from gsf.step.model.calls import call_where_defined
from gsf.step.split.probe import Linearised, hessians_of

_EXACT = 1e-13  # a variance under this share of the coordinates' own is rounding error
_CHUNK = 2**19  # numbers in the Hessians that are held at once


class TailError(NamedTuple):
    """The errors of k components, in nats, and what they came from."""

    near: Array  # (k,), what the probe shows, summed over the directions of the output
    far: Array  # (k,), what it missed, if that was looked for
    pointed: Array  # (k,), the larger of that and one output's skew, which lie in one direction
    pointers: Array  # (k, d), that direction
    skews: Array  # (k, m, m), squared, by the direction of the output
    blurs: Array  # (k, m, m)
    alone: Array  # (k,), the blur of the worst output on its own
    bends: Array  # (k, d, d), Σ H H
    narrowing: Array  # (k, d, d), a component's covariance as a share of the prior's

    def largest(self) -> Array:
        """Return the errors (k,) in the worst direction; an event lies in only one."""
        skew, blur = (np.abs(np.linalg.eigvalsh(each)[:, -1]) for each in (self.skews, self.blurs))
        return np.asarray(np.sqrt(skew) + np.maximum(blur, self.alone) + self.far)

    def pieces(self, goal: float, reach: float) -> Array:
        """Estimate how many pieces (k,) would bring each error down to `goal`."""
        bends, directions = np.linalg.eigh(self.bends)
        bends = np.maximum(bends, 0)
        bends[:, -1] += 1e-100  # With no curvature in sight, one direction is to blame.
        excesses = np.maximum(bends * ((self.near + self.far) / goal / bends.sum(1))[:, None], 1)
        now = np.clip(np.sum(directions * (self.narrowing @ directions), axis=1), _EXACT, 1)
        # A split to the variance v takes about this many mixands.
        before, after = (1 + (reach + 1) * np.sqrt(1 / v - 1) for v in (now, now / excesses**0.5))
        return np.exp(np.fmin(np.log(after / before).sum(axis=1), 50))

    def without(self, rows: Indices) -> "TailError":
        """Return the errors of the other components."""
        return TailError(*(np.delete(part, rows, axis=0) for part in self))


def precision_of(prior: Stack, reach: float) -> Array:
    """Return a root (2 d, d) of the precision in which sds out are counted.

    Many narrow components tile one density, whose tails are not theirs. A few cannot, and each
    has tails of its own.
    """
    within = np.einsum("k,kij->ij", prior.weights, squares(prior.factors))
    own = 1 / (1 + ((len(prior) - 1) / reach) ** 2)
    roots = _whitening_of(np.array([within, prior.moments()[1]]))
    return np.concatenate(np.sqrt([own, 1 - own])[:, None, None] * roots)


def tail_errors(linear: Linearised, precision: Array, reach: float, looks_far: bool) -> TailError:
    """Estimate each component's error from its probe, and if it `looks_far` from further points."""
    table, model = linear[:2]
    rows = max(_CHUNK // (model.width * max(model.size, model.width) ** 2), 1)
    chunks = (Linearised(table[i : i + rows], model) for i in range(0, len(table), rows))
    return end_to_end([_errors_of(chunk, precision, reach, looks_far) for chunk in chunks])


def _errors_of(linear: Linearised, precision: Array, reach: float, looks_far: bool) -> TailError:
    (count, width, size), slopes = linear.slopes.shape, linear.slopes
    narrowing = squares(_turned(precision @ linear.stack.factors))
    slack = _EXACT * np.eye(size) * (1 + np.einsum("kii->k", narrowing))[:, None, None]
    spreads = slopes @ np.linalg.solve(narrowing + slack, _turned(slopes))
    whitening = _whitening_of(spreads := spreads + linear.model.added.peak_cov)
    terms, tilts = whitening @ linear.terms, whitening @ slopes
    hessians = hessians_of(terms, size)

    cubic = tilts[:, None] @ hessians @ _turned(tilts)[:, None]
    cubic = (cubic + cubic.transpose(0, 2, 3, 1) + cubic.transpose(0, 3, 1, 2)) / 3
    skews = squares(reach**3 / 2 * cubic.reshape(count, width, -1))
    # The terms of degree 3 and 4 are known along the axes only.
    pulls = reach * np.linalg.norm(tilts, axis=1, keepdims=True)
    thirds, fourths = (np.abs(terms[..., start : 3 * size : 3]) for start in (1, 2))
    skews += squares(reach * pulls**3 * (thirds / 6**0.5 + pulls * fourths / 24**0.5))
    # In directions that no output follows, the residual is noise indeed, though a skewed one.
    rows = _whitening_of(squares(tilts)) @ tilts
    across = np.eye(size) - _turned(rows) @ rows
    unseen = across[:, None] @ hessians @ across[:, None]
    cubes = np.einsum("kaij,kaij->ka", unseen @ unseen, unseen)
    blurs = reach**2 * (squares(terms) - squares(unseen.reshape(count, width, -1)) / 2)
    blurs += reach**3 / 6 * np.abs(cubes)[:, None] * np.eye(width)
    # Outputs that lie on a curve have no density, but each of them has tails.
    left = np.einsum("kaa->ka", linear.residual_covs)
    alone = left / np.maximum(np.einsum("kaa->ka", spreads) + 1e-6 * left, 1e-300)
    alone = reach**2 * alone.max(axis=1) * (whitening == 0).all(axis=2).any(axis=1)
    each = np.einsum("kaa->ka", skews)
    skew = np.sqrt(each.sum(axis=1))
    near = skew + np.maximum(np.einsum("kaa->k", blurs), alone)

    far, pointed = np.zeros(count), each.max(axis=1) / np.maximum(skew, 1e-300)
    pointers = tilts[np.arange(count), each.argmax(axis=1)]
    if looks_far:
        widths = np.sqrt(np.minimum(np.einsum("kii->ki", narrowing), 1))
        steps = np.concatenate([tilts, widths[:, None] * np.eye(size)], axis=1)
        steps *= reach / np.maximum(np.linalg.norm(steps, axis=2, keepdims=True), 1)
        misses, where = _worst_miss(linear, steps, whitening, hessians)
        far = reach * misses
        pointed, pointers = (
            np.maximum(far, pointed),
            np.where((far > pointed)[:, None], where, pointers),
        )
    pointers = pointers / np.maximum(np.linalg.norm(pointers, axis=1, keepdims=True), 1e-300)
    bends = squares(_turned(hessians.reshape(count, -1, size)))
    parts = near, far, pointed, pointers, skews, blurs, alone, bends, narrowing
    return TailError(*(np.fmin(np.fmax(part, -1e100), 1e100) for part in parts))


def _worst_miss(
    linear: Linearised, steps: Array, whitening: Array, hessians: Array
) -> tuple[Array, Array]:
    """Return the most (k,) that the quadratic models miss at ± `steps` (k, p, d), and the step.

    The probe ends under three sds out, and a function may saturate or take off beyond. So the
    steps go to the reach: along the axes, and to where each output is most extreme.
    """
    stack, call, steps = linear.stack, linear.model.call, np.concatenate([steps, -steps], axis=1)
    points = stack.means[:, None] + steps @ _turned(stack.factors)
    values = call_where_defined(call, points.reshape(-1, stack.dim)).outputs
    offsets = values.reshape(*steps.shape[:2], -1) - linear.outputs[:, None]
    offsets = wrap_where(offsets - steps @ _turned(linear.slopes), call.output_angles)
    bends = np.einsum("kapi,kpi->kpa", steps[:, None] @ hessians, steps)
    bends -= np.einsum("kaii->ka", hessians)[:, None]
    misses = np.linalg.norm(offsets @ _turned(whitening) - bends / 2, axis=2)
    misses = np.where(np.isfinite(misses), misses, 0.0)  # The model's edges are cut elsewhere.
    return misses.max(axis=1), steps[np.arange(len(steps)), np.argmax(misses, axis=1)]


def _whitening_of(covs: Array) -> Array:
    """Return matrices that whiten `covs` (k, n, n), with zero rows for exact directions."""
    scales = np.sqrt(np.einsum("kii->ki", covs))[:, None]
    scales = np.where(scales > 0, scales, np.inf)
    values, vectors = np.linalg.eigh(np.fmin(np.fmax(covs / scales / _turned(scales), -1), 1))
    gains = np.where(values > _EXACT, values, np.inf) ** -0.5
    return np.asarray(gains[..., None] * _turned(vectors) / scales)


def _turned(matrices: Array) -> Array:
    return np.swapaxes(matrices, 1, 2)
