"""The noise of a leg, for each component."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Mask
from gsf.base.chart import Chart
from gsf.base.stack import Stack
from gsf.step.continuous.bend import Gauge, bend_of
from gsf.step.continuous.flow import Flow
from gsf.step.continuous.gathering import Gathered, as_gathered, gather
from gsf.step.model.calls import has_value
from gsf.step.settings import HEDGE
from gsf.step.split.probe import Linearised

_CHECKED = 4  # The bend is measured after every so many panels.
_BRIEF = 0.2  # the largest (F − I)³ of a leg whose F gives its noise
_SPANNED = 1e3  # the most noise, in a component's variances, that its probe can speak for


class LegNoise(NamedTuple):
    """What k components gather over a leg, or until it turns out to be too long."""

    time: float
    shifts: Array | None  # (k, d), unless they are negligible
    covs: Array  # (k, d, d)
    bend: float  # the nonlinearity that it meets
    with_spread: float = 0.0  # the same, where it also meets the components' own spread
    # Of the heaviest component (d, d): its noise, its `Bend.thickness`, and the whole at the end.
    typical: Array = np.empty(0)
    thickness: Array = np.empty(0)
    end: Array = np.empty(0)


def from_slopes(
    linear: Linearised, chart: Chart | None, flow: Flow, gauge: Gauge, excused: float
) -> LegNoise | None:
    """Return the noise of a brief leg from the probe's slopes, if that is safe.

    It is if the transition F is near the identity, so that its powers stand for the parts of the
    leg, and if the probe has spanned the noise. Most steps are so. The probe also bounds the bend,
    which is measured only if that bound is too high. For `excused`, see `along_paths`.
    """
    equation = flow.dynamics.equation
    if equation.is_noiseless:
        return LegNoise(flow.length, None, equation.density[None], 0.0)
    if chart is not None:
        stack, linear = linear.stack, linear._replace(table=linear.table.copy())
        factors, columns = chart.slopes(stack.means) @ stack.factors, linear.columns
        linear.table[:, columns.factor : columns.nonlinearity] = factors.reshape(len(stack), -1)
        linear.slopes[...] = chart.slopes(linear.outputs) @ linear.slopes
    root = equation.root.copy()
    covs, size, span, bend = kernels.brief_noise(linear.table, root, flow.length, HEDGE)
    if not (size < _BRIEF and span < _SPANNED):
        return None
    if gauge.weight * bend <= gauge.most:
        return LegNoise(flow.length, None, covs, gauge.weight * bend)
    solution = np.empty((3, *covs.shape))
    solution[0], solution[1], solution[2] = np.eye(len(root)), linear.slopes, covs
    centres = linear.outputs.copy() if chart is None else chart.states(linear.outputs)
    end, stack = as_gathered(flow.dynamics, flow.length, centres, solution), linear.stack
    return _judged([end], stack, _shares(stack), flow, gauge, excused)


def along_paths(stack: Stack, flow: Flow, gauge: Gauge, excused: float = math.inf) -> LegNoise:
    """Gather the noise, but stop if it meets too much bend.

    The bend between noise and spread counts only beyond what is `excused`. A split may yet remove
    it, and where none could, more legs would only add up the flow's own errors.
    """
    (centres, factors), scales = flow.dynamics.centred(stack), _scales(stack)
    path = flow.path(centres)
    shares = _shares(stack) * has_value(path.states[-1])
    panels = gather(flow.dynamics, factors, path, scales, shares)
    return _judged(panels, stack, shares, flow, gauge, excused)


def _judged(
    panels: Iterable[Gathered],
    stack: Stack,
    shares: Array,
    flow: Flow,
    gauge: Gauge,
    excused: float,
) -> LegNoise:
    """Measure the bend at some of the `panels`. A component whose centre is lost has no share."""
    worst = np.zeros(2)
    for panel, now in enumerate(panels):
        if now.time == flow.length or panel % _CHECKED == _CHECKED - 1:
            bend = bend_of(flow.dynamics, now, gauge)
            both = np.log1p(np.fmin(bend.errors, 1e100)) @ shares
            alone, whole = worst = np.maximum(worst, np.expm1(both))
            if (met := whole if whole > excused else alone) > gauge.most:
                break
    (_, spreads, covs), shifts = now.solution, bend.shifts
    covs = covs + bend.covs
    is_kept = (shares > 0) & np.isfinite(covs).all(axis=(1, 2)) & has_value(shifts)
    if not is_kept.all():
        places = stack.means / _scales(stack)
        shifts[~is_kept], covs[~is_kept] = 0.0, _of_neighbours(covs, places, is_kept)
    k = shares.argmax()
    thickness = np.where(np.isfinite(bend.thickness[k]), bend.thickness[k], 0.0)
    heaviest = covs[k], thickness, covs[k] + thickness + spreads[k].dot(spreads[k].T)
    return LegNoise(now.time, shifts, covs, met, whole, *heaviest)


def _scales(stack: Stack) -> Array:
    return np.asarray(kernels.typical_spread(stack.table, stack.dim)[1])


def _shares(stack: Stack) -> Array:
    shares = np.exp(HEDGE * stack.log_weights)
    return np.asarray(shares / shares.sum())


def _of_neighbours(covs: Array, places: Array, is_kept: Mask) -> Array | float:
    """Return for each component whose centre was lost the noise of the nearest other."""
    if not is_kept.any():
        return 0.0
    gaps = places[~is_kept, None] - places[is_kept]
    return np.asarray(covs[is_kept][np.argmin((gaps**2).sum(axis=2), axis=1)])
