"""The probe: a linear model of the function for each component, and its error."""

import warnings
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Mask, Stack, rows_of, squares
from gsf.kernels.records import Curvature, Fit, Noise
from gsf.step.calls import Call
from gsf.step.evaluation import evaluate, unwrap_wide
from gsf.step.rules import Rule

# The screen is a rough estimate, so the full stencil is used well before a split is due.
_SCREEN_MARGIN = 0.2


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
    fit, _, _ = _regress(transform, stack, rule.points)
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
            fit, _ = _probe(transform, stack, rule.probed_points, rule.screen[:0])
    return fit


def fit_and_probe(transform: Transform, stack: Stack, tolerance: float) -> tuple[Fit, Curvature]:
    """Linearise by the rule, and measure the residual on the stencil, which has no blind spots."""
    rule = transform.rule
    fit, curvature = _probe(transform, stack, rule.screened_points, rule.screen)
    if len(rule.screen):
        suspects = curvature.nonlinearity > _SCREEN_MARGIN * tolerance
        if suspects.any():
            closer = _probe(
                transform, rows_of(stack, suspects), rule.probed_points, rule.screen[:0]
            )
            for whole, part in zip((*fit, *curvature), (*closer[0], *closer[1]), strict=True):
                whole[suspects] = part
    return fit, curvature


def _regress(transform: Transform, stack: Stack, points: Array) -> tuple[Fit, Array, Mask]:
    call, rule, angles = transform.call, transform.rule, transform.call.output_angles
    values = evaluate(call, stack, points)
    if transform.angle_to_angle:
        values, angles = unwrap_wide(call, stack, points, values, angles)
    fit = kernels.regress(values, angles, rule.points, rule.mean_weights, rule.cov_weights)
    return fit, values, angles


def _probe(
    transform: Transform, stack: Stack, points: Array, screen: Array
) -> tuple[Fit, Curvature]:
    fit, values, angles = _regress(transform, stack, points)
    start = len(transform.rule.mean_weights)
    residual_covs, curvature = kernels.probe(
        values, angles, start, screen, fit.slopes, transform.noise.peak_cov, transform.shares
    )
    return Fit(fit.outputs, fit.slopes, residual_covs), curvature
