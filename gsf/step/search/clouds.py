"""The modes of any likelihood, by clouds of points, which need no slope and may meet edges.

A cloud starts where a survey's point beats its neighbours, and climbs by the ranks of its points,
as in CMA-ES (Hansen, Müller and Koumoutsakos, Evol. Comput. 11(1), 2003). Where its costs lie on a
quadratic, it takes Newton's step, which finds a Gaussian peak exactly.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gsf.base.arrays import Array, Indices, Mask, end_to_end, rows_of, triangular
from gsf.base.lattice import cached_normal_points, normal_points
from gsf.step.search.target import Modes, Target, half_square

_SURVEY, _SURVEY_IN_ALL, _SCAN_GROWTH, _FARTHEST = 2048, 16384, 16, 3000.0
_MOST_STARTS, _FEWEST_STARTS = 64, 4
_MOST_ROUNDS, _USUAL_ROUNDS = 80, 6  # The second is for each dimension.

_QUADRATIC = 0.1  # the misfit of a quadratic, over its least curvature, up to which it is believed
_SETTLED, _MOST_SHAPINGS = (0.02, 0.2), 16  # a cloud's change by Newton's step, and by its weights


@dataclass(frozen=True)
class FactorTarget(Target):
    """The likelihood is any function of the state."""

    log_factor: Callable[[Array], Array]
    may_have_edges, first_step = True, 0.3

    def costs(self, parents: Indices, points: Array) -> Array:
        """See `Target`."""
        states = self.states_at(parents, points)
        self.work.spend(len(states))
        logs = self.log_factor(states).reshape(points.shape[:-1])
        return np.asarray(half_square(points) - np.where(logs < np.inf, logs, -np.inf))

    def descend(self, parents: Indices, starts: Array, lengths: Array) -> Modes:
        """Take the starts in order, in batches, for as long as a third of the budget lasts."""
        each, rest = _USUAL_ROUNDS * len(_cloud(self.rank)) * self.rank, 2 * self.work.points // 3
        first, found = 0, list[Modes]()
        while not found or (first < len(starts) and self.work.points > rest):
            rows = slice(first, first + max((self.work.points - rest) // each, _FEWEST_STARTS))
            found.append(self._descend_at_once(parents[rows], starts[rows], lengths[rows]))
            first = rows.stop
        return end_to_end(found)

    def _descend_at_once(self, parents: Indices, starts: Array, lengths: Array) -> Modes:
        """Move and shrink clouds until the cost varies across them as over a peak."""
        rank, unit, means = self.rank, _cloud(self.rank), starts.copy()
        factors, active = lengths[:, None, None] * np.eye(rank), np.arange(len(means))
        points, costs = means.copy(), np.full(len(means), np.inf)
        shapings = np.zeros(len(means))
        for _ in range(_MOST_ROUNDS):
            steps = unit @ factors[active].transpose(0, 2, 1)
            found = self.costs(parents[active], means[active, None] + steps)
            best, each = found.argmin(axis=1), np.arange(len(active))
            points[active], costs[active] = means[active] + steps[each, best], found[each, best]
            is_wide = ~(np.median(found, axis=1) - costs[active] < 0.7 * rank)
            shifts, roots = _by_weights(found, unit, is_wide)
            is_smooth, *newton = _by_newton(found, rank)
            shifts[is_smooth], roots[is_smooth] = (part[is_smooth] for part in newton)
            change = np.maximum(np.abs(roots - np.eye(rank)).max(axis=2), np.abs(shifts)).max(
                axis=1
            )
            shapings[active] += is_smooth | ~is_wide
            is_due = (change > np.where(is_smooth, *_SETTLED)) & (
                shapings[active] <= _MOST_SHAPINGS
            )
            goes_on = (is_due | (is_wide & ~is_smooth)) & (costs[active] < np.inf)
            if not len(active := active[goes_on]) or self.work.is_spent:
                break
            means[active] += np.einsum("kij,kj->ki", factors[active], shifts[goes_on])
            factors[active] = factors[active] @ roots[goes_on]
        # A cloud that never settled spans many peaks, and would hide those that others have found.
        costs[active[np.isin(parents[active], np.delete(parents, active))]] = np.inf
        roots = np.linalg.inv(factors).astype(float).transpose(0, 2, 1)
        return rows_of(Modes(parents, points, costs, roots), np.isfinite(costs))


@functools.lru_cache(maxsize=32)
def _cloud(rank: int) -> Array:
    """Return the origin, and opposite pairs of points with the moments of a standard normal."""
    half = cached_normal_points(8 + 8 * rank, rank)
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([np.zeros(rank), half, -half])


def _by_weights(costs: Array, unit: Array, is_wide: Mask) -> tuple[Array, Array]:
    """Return the shifts and the factors, in their own units, of clouds with those `costs` (k, n).

    A wide cloud follows its best quarter, and any other takes the moments of its peak.
    """
    places = 1 + costs.argsort(axis=1).argsort(axis=1)
    merits = np.log(np.maximum((len(unit) // 4 + 0.5) / places, 1)) * (costs < np.inf)
    ratios = np.exp(half_square(unit) - (costs - costs.min(axis=1, keepdims=True)))
    ratios = np.fmin(ratios, math.sqrt(len(unit)) * ratios.mean(axis=1, keepdims=True) / 2)
    shares = np.where(is_wide[:, None], merits, ratios) + 1e-300
    weighted = unit * (shares / shares.sum(axis=1, keepdims=True))[:, :, None]
    # The spread is taken about the old mean, so that it grows on a slope.
    spread = weighted.transpose(0, 2, 1) @ unit + 0.04 * np.eye(unit.shape[1])
    return weighted.sum(axis=1), np.linalg.cholesky(spread)


def _by_newton(costs: Array, rank: int) -> tuple[Mask, Array, Array]:
    """Say where the costs lie on a quadratic, and return the same by that."""
    terms, inverse = _quadratics(rank)
    rises = np.nan_to_num(costs - costs[:, :1], nan=1e100, posinf=1e100, neginf=-1e100)
    coefficients = rises @ inverse.T
    misfits = np.abs(coefficients @ terms.T - rises).max(axis=1)
    bends, axes = np.linalg.eigh(coefficients[:, 1 + rank :].reshape(-1, rank, rank))
    roots = triangular(axes / np.sqrt(np.maximum(bends, 1e-4))[:, None])
    shifts = -np.einsum("kij,klj,kl->ki", roots, roots, coefficients[:, 1 : 1 + rank])
    return misfits < _QUADRATIC * bends[:, 0], shifts, roots


@functools.lru_cache(maxsize=32)
def _quadratics(rank: int) -> tuple[Array, Array]:
    """Return 1, ξ and ξ ξᵀ / 2 at a cloud's points, and the map from values to coefficients."""
    unit = _cloud(rank)
    products = 0.5 * np.einsum("ni,nj->nij", unit, unit).reshape(len(unit), -1)
    terms = np.c_[np.ones(len(unit)), unit, products]
    return terms, np.linalg.pinv(terms, 1e-10)


def find_modes(target: FactorTarget, scans: int) -> Modes:
    """Return the modes of each parent, from a survey.

    While the factor seems to be 0 all over, up to `scans` in all look for it, ever more densely.
    They are free of the budget, since without them the update would be refused.
    """
    parents = np.arange(len(target.prior))
    for scan in range(max(scans, 1)):
        total = _SURVEY * _SCAN_GROWTH**scan if scan else _SURVEY_IN_ALL
        size = total // len(parents) // 4 * 4
        if scan:
            points = _near_and_far(max(size, _SURVEY), target.rank)
            spacings = len(points) ** (-1 / target.rank) * (1 + np.linalg.norm(points, axis=1))
        else:
            points, neighbours, spacings = _survey(
                min(1 << size.bit_length() - 1, _SURVEY), target.rank
            )
        costs = target.costs(parents, np.broadcast_to(points, (len(parents), *points.shape)))
        if scan:
            target.work.points += costs.size
        else:
            costs[costs > costs[:, neighbours].min(axis=2)] = np.inf
        best = np.argsort(costs, axis=1)[:, : max(_MOST_STARTS // len(parents), _FEWEST_STARTS)]
        places, rows = np.nonzero(np.inf > np.take_along_axis(costs, best, axis=1).T)
        if len(rows):
            break
    return target.descend(rows, points[best[rows, places]], spacings[best[rows, places]])


@functools.lru_cache(maxsize=32)
def _survey(count: int, rank: int) -> tuple[Array, Indices, Array]:
    """Return points (n, r) near and far, the neighbours of each, and how far off those are."""
    from scipy.spatial import KDTree

    points = _near_and_far(count, rank)
    distances, neighbours = KDTree(points).query(points, min(4 * rank + 1, count))
    return points, neighbours[:, 1:], distances[:, -1] / math.sqrt(rank)


def _near_and_far(count: int, rank: int) -> Array:
    far = np.geomspace(3.0, _FARTHEST, count // 4)
    scales = np.concatenate([np.full(count // 2, 1.3), np.full(count // 4, 3.0), far])
    return normal_points(count, rank) * scales[:, None]
