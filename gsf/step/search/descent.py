"""Levenberg–Marquardt descents from many starts at once, with a few calls of h for all."""

from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, Indices
from gsf.step.search.target import Target, half_square

_MOST_STEPS = 60
_SETTLED, _SLIDING = 0.01, 0.2  # nats
_DAMPED_LENGTHS = np.array([4.0, 1.0, 0.15])


class Summits(NamedTuple):
    """Where n descents of the cost ended."""

    owners: Indices  # (n,)
    points: Array  # (n, r)
    costs: Array  # (n,)
    misfits: Array  # (n,), the likelihood's part of the cost
    axes: Array  # (n, r, r), the principal axes of the Gauss–Newton covariance, as columns


def descend(
    target: Target, owners: Indices, starts: Array, lengths: Array, heed_prior: bool = True
) -> Summits:
    """Descend from `starts` (n, r), with first steps of about `lengths` (n,).

    Several steps are tried side by side, since a call costs more than its points. Without
    `heed_prior` the descent follows the likelihood alone, however faint its slope.
    """
    points, lengths, pull = starts.copy(), lengths.copy(), 1.0 if heed_prior else 1e-40
    residuals = target.residuals(owners, points)
    costs = pull * half_square(points) + half_square(residuals)
    axes = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
    resolution = _resolution(target)[owners]
    active = np.flatnonzero(np.isfinite(costs))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        here, own = points[active], owners[active]
        finest = resolution[active] + 1e-13 * np.abs(here).max(axis=1)
        nudges = np.maximum(0.01 * lengths[active], finest)
        slopes = _slopes(target, own, here, residuals[active], nudges)
        steps, promised, axes[active] = _steps(
            slopes, residuals[active], here, lengths[active], pull
        )

        tried = target.residuals(own, here[:, None] + steps)
        gains = costs[active, None] - pull * half_square(here[:, None] + steps) - half_square(tried)
        rows, best = np.arange(len(active)), np.argmax(gains, axis=1)
        gain, step = gains[rows, best], steps[rows, best]
        moved = active[gain > 0]
        points[moved] += step[gain > 0]
        residuals[moved] = tried[rows, best][gain > 0]
        costs[moved] = pull * half_square(points[moved]) + half_square(residuals[moved])

        taken = np.maximum(np.linalg.norm(step, axis=1), lengths[active] / 30)
        lengths[active] = np.where(gain > 0, taken, lengths[active] / 30)
        level = (promised < _SETTLED) | (np.abs(gains[:, 2]) < _SETTLED)
        # A descent that slides along a ridge would only join the others at its top.
        sliding = (gain > 0) & (gain < _SLIDING) & (half_square(residuals[active]) < 1)
        settled = sliding | ((gain < _SETTLED) & level) if heed_prior else costs[active] < 0.5
        active = active[~settled & (lengths[active] > finest)]
    misfits = half_square(residuals)
    return Summits(owners, points, half_square(points) + misfits, misfits, axes)


def _resolution(target: Target) -> Array:
    """Return for each owner a step in ξ that rounding of the state does not swallow."""
    sds = np.linalg.norm(target.seen, axis=2)
    ratios = np.abs(target.prior.means) / np.where(sds > 0, sds, np.inf)
    return 1e-14 + 1e-13 * np.minimum(ratios.max(axis=1), 1e9)


def _slopes(
    target: Target, owners: Indices, points: Array, residuals: Array, nudges: Array
) -> Array:
    """Return the residuals' Jacobians (n, m, r), by differences away from any edge."""
    offsets = nudges[:, None, None] * np.eye(points.shape[1])
    rises = target.residuals(owners, points[:, None] + offsets) - residuals[:, None]
    if (blocked := np.isnan(rises).any(axis=(1, 2))).any():
        behind = target.residuals(owners[blocked], points[blocked, None] - offsets[blocked])
        falls = np.nan_to_num(residuals[blocked, None] - behind)
        rises[blocked] = np.where(np.isnan(rises[blocked]), falls, rises[blocked])
    return rises.transpose(0, 2, 1) / nudges[:, None, None]


def _steps(
    slopes: Array, residuals: Array, points: Array, lengths: Array, pull: float
) -> tuple[Array, Array, Array]:
    """Return steps to try (n, 5, r), the gain that Gauss–Newton promises, and its axes."""
    count, rank = points.shape
    prior_rows = np.broadcast_to(np.sqrt(pull) * np.eye(rank), (count, rank, rank))
    left, stiffness, right = np.linalg.svd(np.concatenate([slopes, prior_rows], 1), False)
    stiffness = np.maximum(stiffness, np.sqrt(pull))
    errors = np.einsum("nai,na->ni", left, np.hstack([residuals, np.sqrt(pull) * points]))
    newton = -errors / stiffness
    reach = np.linalg.norm(newton, axis=1) + 1e-300
    # Down an exponential, Newton's steps are all equally short, so one try is a stride instead.
    stride = newton * np.maximum(2.0, 4 * lengths / reach)[:, None]
    # Scaled, since the squares of a steep slope could overflow.
    shares, scaled = stiffness / stiffness[:, :1], errors / stiffness[:, :1]
    damping = np.linalg.norm(shares * scaled, axis=1)[:, None] / (
        lengths[:, None] * _DAMPED_LENGTHS
    )
    damped = -(shares * scaled)[:, None] / (shares[:, None] ** 2 + damping[:, :, None])
    steps = np.concatenate([newton[:, None], stride[:, None], damped], axis=1) @ right
    axes = right.transpose(0, 2, 1) / stiffness[:, None]
    return np.clip(np.nan_to_num(steps), -1e9, 1e9), half_square(errors), axes
