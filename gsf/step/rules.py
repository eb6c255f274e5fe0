"""Sigma-point rules, as points and weights for the standard normal."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gsf.base.arrays import Array
from gsf.kernels.stencil import screen_directions, stencil_points


class Rule(NamedTuple):
    """A rule in d dimensions. Sets of points are (d, p), with the centre first."""

    points: Array
    mean_weights: Array
    cov_weights: Array
    may_be_indefinite: bool  # whether a negative weight can make a negative variance
    screen: Array  # (s, d) directions; none in few dimensions
    screened_points: Array  # the rule's points, then the screen's
    probed_points: Array  # the rule's points, then the full stencil's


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
    return _complete(points, mean_weights, cov_weights)


@functools.lru_cache(maxsize=32)
def _named_rule(name: str, dim: int) -> Rule:
    """Build the cubature rule, or the scaled unscented one with α = 1, β = 2 and κ = 0.

    Sources: Arasaratnam and Haykin (2009); Wan and van der Merwe (2000). They share their points.
    """
    points = np.sqrt(dim) * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
    outer = np.full(2 * dim, 0.5 / dim)
    return _complete(points, np.r_[0.0, outer], np.r_[2.0 if name == "ukf" else 0.0, outer])


def _complete(points: Array, mean_weights: Array, cov_weights: Array) -> Rule:
    # The residual's variance is a quadratic form in the function's values; look at its sign.
    to_residuals = np.eye(len(points)) - mean_weights
    to_residuals -= points @ (points.T * cov_weights) @ to_residuals
    spectrum = np.linalg.eigvalsh((to_residuals.T * cov_weights) @ to_residuals)
    screen = screen_directions(points.shape[1])
    return Rule(
        np.ascontiguousarray(points.T),
        mean_weights,
        cov_weights,
        bool(spectrum[0] < -1e-8 * max(spectrum[-1], 1.0)),
        screen,
        np.ascontiguousarray(np.vstack([points, stencil_points(screen)]).T),
        np.ascontiguousarray(np.vstack([points, stencil_points(screen[:0])]).T),
    )
