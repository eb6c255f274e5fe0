"""Sigma-point rules, as points and weights for the standard normal."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gsf.base.arrays import Array
from gsf.kernels import stencil
from gsf.kernels.stencil import CHILD_RADIUS, Layout, layout_of

_LARGEST_UNSCREENED = 8
_SMALLEST_INHERITING = 4


class Rule(NamedTuple):
    """A rule in d dimensions, with the stencils that go with it."""

    plain: Layout
    may_be_indefinite: bool  # whether a negative weight can make a negative variance
    first: Layout  # with the screen in many dimensions, and otherwise the full stencil
    full: Layout
    child: Layout  # for the children of a split
    axes: Layout  # the centre, and the full stencil's points on the axes


def check_rule(rule: Any, dim: int) -> None:
    """Refuse what is not a rule for a state of `dim` dimensions."""
    allowed = 'rule must be "ckf", "ukf" or a filterpy sigma-point object'
    if isinstance(rule, str):
        if rule not in ("ckf", "ukf"):
            raise ValueError(f"{allowed}, not {rule!r}")
    elif not all(hasattr(rule, name) for name in ("sigma_points", "Wm", "Wc", "n")):
        raise TypeError(f"{allowed}, not {rule!r}")
    elif rule.n != dim:
        raise ValueError(
            f"rule has sigma points for n={rule.n}, but the state has {dim} dimensions"
        )


def make_rule(rule: Any, dim: int) -> Rule:
    """Build the rule for `dim` dimensions, which exceed the state's where noise enters inside."""
    if isinstance(rule, str):
        return _named_rule(rule, dim)
    if rule.n != dim:
        names = [name for name in ("alpha", "beta", "kappa") if hasattr(rule, name)]
        rule = type(rule)(dim, **{name: getattr(rule, name) for name in names})
    points = np.array(rule.sigma_points(np.zeros(dim), np.eye(dim)), dtype=float)
    mean_weights, cov_weights = np.array(rule.Wm, dtype=float), np.array(rule.Wc, dtype=float)
    if not np.allclose((points.T * cov_weights) @ points, np.eye(dim), atol=1e-6):
        raise ValueError(
            "rule's sigma points and weights must reproduce the covariance they are given"
        )
    if points[0].any():
        points = np.vstack([np.zeros(dim), points])
        mean_weights, cov_weights = np.r_[0.0, mean_weights], np.r_[0.0, cov_weights]
    return _complete(points, mean_weights, cov_weights, lean=False)


@functools.lru_cache(maxsize=32)
def _named_rule(name: str, dim: int) -> Rule:
    """Build the cubature rule, or the scaled unscented one with α = 1, β = 2 and κ = 0.

    Sources: Arasaratnam and Haykin (2009); Wan and van der Merwe (2000). They share their points.
    """
    points = np.sqrt(dim) * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
    outer = np.full(2 * dim, 0.5 / dim)
    return _complete(
        points, np.r_[0.0, outer], np.r_[2.0 if name == "ukf" else 0.0, outer], dim > 2
    )


def _complete(points: Array, mean_weights: Array, cov_weights: Array, lean: bool) -> Rule:
    """Add the stencils. A `lean` probe takes its mean and slope from the stencil's own points."""
    # The residual's variance is a quadratic form in the function's values; look at its sign.
    to_residuals = np.eye(len(points)) - mean_weights
    to_residuals -= points @ (points.T * cov_weights) @ to_residuals
    spectrum = np.linalg.eigvalsh((to_residuals.T * cov_weights) @ to_residuals)
    indefinite = bool(spectrum[0] < -1e-8 * max(spectrum[-1], 1.0))
    dim, weights = points.shape[1], np.array([mean_weights, cov_weights])
    plain = layout_of(points, weights)
    five, three = stencil.axis_points(dim), stencil.with_opposites(CHILD_RADIUS * np.eye(dim))

    def layout(kind: int, on_axes: Array, *others: Array) -> Layout:
        if not (lean or kind == stencil.INHERITED):
            return layout_of(np.vstack([points, on_axes, *others]), weights, kind, len(points))
        on_each = stencil.AXIS_WEIGHTS if on_axes is five else np.full(2, 1 / 6)
        own = np.r_[1 - dim * on_each.sum(), np.tile(on_each, dim)]
        return layout_of(np.vstack([points[0], on_axes, *others]), np.array([own, own]), kind, 1)

    kind, diagonals = stencil.DIAGONALS, stencil.diagonal_points(dim)
    if dim <= 2:
        kind, diagonals = stencil.BOTH_DIAGONALS, stencil.with_opposites(diagonals)
    first = full = layout(kind, five, diagonals)
    if dim > _LARGEST_UNSCREENED:
        first = layout(stencil.SCREEN, three, stencil.screen_directions(dim))
    child = layout(stencil.INHERITED, three) if dim >= _SMALLEST_INHERITING else full
    return Rule(plain, indefinite, first, full, child, layout(kind, five))
