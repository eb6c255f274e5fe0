"""The noise of a leg, for each component."""

import math
from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, Mask
from gsf.base.stack import Stack
from gsf.step.continuous.bend import Gauge, bend_of
from gsf.step.continuous.flow import Flow
from gsf.step.continuous.gathering import finite, gather
from gsf.step.model.calls import has_value
from gsf.step.settings import HEDGE
from gsf.step.split.probe import Linearised

_CHECKED = 4  # The bend is measured after every so many panels.
_BRIEF = 0.2  # the largest (F − I)³ of a leg whose F gives its noise
_SPANNED = 1e3  # the most noise, in a component's variances, that its probe can speak for
# Gauss's three nodes u, as the binomial series of Fᵘ in F − I, times the roots of their weights.
_U = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_SERIES = np.sqrt(np.array([[5], [8], [5]]) / 18) * np.transpose(
    [_U**0, _U, _U * (_U - 1) / 2, _U * (_U - 1) * (_U - 2) / 6]
)


class LegNoise(NamedTuple):
    """What k components gather over a leg, or until it turns out to be too long."""

    time: float
    shifts: Array  # (k, d)
    covs: Array  # (k, d, d)
    bend: float  # the nonlinearity that it meets
    with_spread: float = 0.0  # the same, where it also meets the components' own spread
    # Of the heaviest component (d, d): its noise, its `Bend.thickness`, and the whole at the end.
    typical: Array = np.empty(0)
    thickness: Array = np.empty(0)
    end: Array = np.empty(0)


def from_slopes(stack: Stack, linear: Linearised, flow: Flow, gauge: Gauge) -> LegNoise | None:
    """Return the noise of a brief leg from the probe's slopes alone, if that is safe.

    It is if the transition F is near the identity, so that its powers stand for the parts of the
    leg, and if the probe has spanned the noise and found little bend. Most steps are so.
    """
    root, dim = math.sqrt(flow.length) * flow.dynamics.equation.root, stack.dim
    if not root.any():
        return LegNoise(flow.length, np.zeros((1, dim)), np.zeros((1, dim, dim)), 0.0)
    factors, slopes = stack.factors, linear.slopes
    if (chart := stack.chart) is not None:
        factors, slopes = chart.slopes(stack.means) @ factors, chart.slopes(linear.outputs) @ slopes
    try:
        whitening = np.linalg.inv(factors)
    except np.linalg.LinAlgError:
        return None
    change, shares, sds = (slopes - factors) @ whitening, _shares(stack), stack.sds
    powers = np.empty((4, *change.shape))
    powers[0], powers[1] = np.eye(dim), change
    np.matmul(np.matmul(change, change, out=powers[2]), change, out=powers[3])
    span = np.square(whitening @ root).sum(axis=(1, 2))
    # A bend grows with the square or the cube of a variance.
    bend = gauge.weight * shares.dot(linear.nonlinearities * span * span * (1 + span))
    size = shares.dot(np.abs(powers[3] * sds[:, None] / sds[..., None]).max(axis=(1, 2)))
    if not (size < _BRIEF and shares.dot(span) < _SPANNED and bend <= gauge.most):
        return None
    roots = _SERIES.dot(powers.reshape(4, -1)).reshape(3, -1, dim, dim) @ root
    covs = (roots @ roots.swapaxes(2, 3)).sum(axis=0)
    return LegNoise(flow.length, np.zeros((1, dim)), covs, bend)


def along_paths(stack: Stack, flow: Flow, gauge: Gauge, excused: float = math.inf) -> LegNoise:
    """Gather the noise, but stop if it meets too much bend.

    The bend between noise and spread counts only beyond what is `excused`. A split may yet remove
    it, and where none could, more legs would only add up the flow's own errors.
    """
    dynamics, scales = flow.dynamics, scales_of(stack)
    centres, factors = dynamics.centred(stack)
    path = flow.path(centres)
    is_kept, worst = has_value(path.states[-1]), np.zeros(2)
    shares = _shares(stack) * is_kept
    for panel, now in enumerate(gather(dynamics, factors, path, scales, shares)):
        if now.time == flow.length or panel % _CHECKED == _CHECKED - 1:
            bend = bend_of(dynamics, now, gauge)
            both = np.log1p(np.fmin([bend.alone, bend.whole], 1e100)) @ shares
            alone, whole = worst = np.maximum(worst, np.expm1(both))
            if (met := whole if whole > excused else alone) > gauge.most:
                break
    shifts, covs = bend.shifts, now.covs + bend.covs
    is_kept &= np.isfinite(covs).all(axis=(1, 2)) & has_value(shifts)
    if not is_kept.all():
        shifts[~is_kept], covs[~is_kept] = 0.0, _of_neighbours(covs, stack.means / scales, is_kept)
    k = np.argmax(shares)
    thickness = finite(bend.thickness[k])
    heaviest = covs[k], thickness, covs[k] + thickness + now.spreads[k].dot(now.spreads[k].T)
    return LegNoise(now.time, shifts, covs, met, whole, *heaviest)


def scales_of(stack: Stack) -> Array:
    """Return a typical sd (d,) for each coordinate; something small if it has none."""
    if (scales := stack.weights.dot(stack.sds)).all():
        return np.asarray(scales)
    return np.where(scales > 0, scales, 1e-6 * np.abs(stack.means).max(axis=0) + 1e-9)


def _shares(stack: Stack) -> Array:
    shares = np.exp(HEDGE * stack.log_weights)
    return np.asarray(shares / shares.sum())


def _of_neighbours(covs: Array, places: Array, is_kept: Mask) -> Array | float:
    """Return for each component whose centre was lost the noise of the nearest other."""
    if not is_kept.any():
        return 0.0
    gaps = places[~is_kept, None] - places[is_kept]
    return np.asarray(covs[is_kept][np.argmin((gaps**2).sum(axis=2), axis=1)])
