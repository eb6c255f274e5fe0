"""The probe: a linear model of the function for each component, and its error."""

import warnings
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, Mask, Stack, joined, rows_of, squares
from gsf.kernels.records import Curvature, Fit, Layout, Noise
from gsf.kernels.stencil import INHERITED, SCREEN
from gsf.step.calls import Call
from gsf.step.evaluation import evaluate, unwrap_wide
from gsf.step.rules import Rule

# The screen is a rough estimate, so the full stencil is used well before a split is due.
SCREEN_MARGIN = 0.2
_UNLIKE = 0.2
_LARGE_FAMILY, _STRIDE = 48, 7
_NOTHING = np.empty((0, 0, 0, 0))

Probed = tuple[Fit, Curvature]


class Transform(NamedTuple):
    """Everything about one step's function that does not depend on the components."""

    call: Call
    rule: Rule
    noise: Noise  # what is added to the outputs
    shares: Array  # (d,), how much of the spread due to each input counts as noise too
    budget: int  # the most components that splitting may make
    angle_to_angle: bool  # whether both the state and the outputs have angles


def fit_by_rule(transform: Transform, stack: Stack) -> Fit:
    """Linearise as a plain UKF or CKF does."""
    rule = transform.rule
    fit, _ = _probe(transform, stack, rule.plain)
    if rule.may_be_indefinite:
        covs = fit.residual_covs
        together = [covs + squares(fit.slopes), *(covs + term for term in transform.noise.covs)]
        # Rounding makes a linear output's residual slightly negative; that is no fault.
        slack = 1e-12 * squares(fit.slopes) + 1e-24 * fit.outputs[:, None] ** 2
        slack *= np.eye(covs.shape[1])
        if any(kernels.any_indefinite(matrices + slack) for matrices in together):
            warnings.warn(
                f"the rule's negative centre weight gave {transform.call.name} a negative "
                'variance, so it was measured on a finer stencil; rule="ckf" or "ukf" avoids this',
                RuntimeWarning,
                stacklevel=2,
            )
            fit, _ = _probe(transform, stack, rule.full)
    return fit


def fit_and_probe(transform: Transform, stack: Stack, tolerance: float) -> Probed:
    """Linearise by the rule, and measure the residual on the stencil, which has no blind spots."""
    probed = _probe(transform, stack, transform.rule.first)
    if transform.rule.first.stencil == SCREEN:
        _look_closer(transform, stack, probed, probed[1].nonlinearity > SCREEN_MARGIN * tolerance)
    return probed


def probe_children(
    transform: Transform,
    children: Stack,
    parents: Indices,
    stack: Stack,
    curvature: Curvature,
    tolerance: float,
) -> Probed:
    """Do the same for the children of `parents` in `stack`, on fewer points where that is safe."""
    rule = transform.rule
    if rule.child.stencil != INHERITED:
        return _probe(transform, children, rule.child)
    if rule.first.stencil == SCREEN or len(parents) < _LARGE_FAMILY * len(stack.means):
        return _probe_heirs(transform, children, parents, stack, curvature, tolerance)
    # Far from a parent's centre, a close sibling is the better guide.
    rows = np.arange(len(parents))
    eldest = np.searchsorted(parents, parents)
    youngest = np.searchsorted(parents, parents, side="right") - 1
    guides = np.minimum(rows - (rows - eldest) % _STRIDE + _STRIDE // 2, youngest)
    leads = guides == rows
    leaders, places = rows_of(children, leads), np.cumsum(leads) - 1
    fit, bends = _probe(transform, leaders, rule.full)
    if leads.all():
        return fit, bends
    heirs = rows_of(children, ~leads)
    rest = _probe_heirs(transform, heirs, places[guides[~leads]], leaders, bends, tolerance)
    order = np.argsort(np.r_[rows[leads], rows[~leads]])
    return rows_of(joined([fit, rest[0]]), order), rows_of(joined([bends, rest[1]]), order)


def _probe_heirs(
    transform: Transform,
    heirs: Stack,
    guides: Indices,
    stack: Stack,
    curvature: Curvature,
    tolerance: float,
) -> Probed:
    """Probe on the axes alone, and take the cross terms from the `guides` in `stack`."""
    inherited = kernels.inherit(curvature, stack.factors, guides, heirs.factors)
    probed = _probe(transform, heirs, transform.rule.child, inherited)
    if transform.rule.first.stencil != SCREEN:
        # One that bends unlike its guide along the axes will do so between them too.
        unlike = probed[1].higher_order.sum(axis=1) > _UNLIKE * (probed[1].nonlinearity + tolerance)
        _look_closer(transform, heirs, probed, unlike)
    return probed


def _look_closer(transform: Transform, stack: Stack, probed: Probed, suspects: Mask) -> None:
    if suspects.any():
        closer = _probe(transform, rows_of(stack, suspects), transform.rule.full)
        for whole, part in zip((*probed[0], *probed[1]), (*closer[0], *closer[1]), strict=True):
            whole[suspects] = part


def _probe(
    transform: Transform, stack: Stack, layout: Layout, inherited: Array = _NOTHING
) -> Probed:
    call = transform.call
    values, angles = evaluate(call, stack, layout.points), call.output_angles
    if transform.angle_to_angle:
        values, angles = unwrap_wide(call, stack, layout.points, values, angles)
    return kernels.probe(
        values, angles, layout, transform.noise.peak_cov, transform.shares, inherited
    )
