"""From starts to peaks, by clouds of points, which need no slope and may meet impossible states.

A cloud first climbs by the ranks of its points, as in CMA-ES (Hansen, Müller and Koumoutsakos,
Evol. Comput. 11(1), 2003). It then takes the shape of its peak, by importance sampling.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from gsf.base.arrays import Array, Indices, triangular
from gsf.base.lattice import cached_normal_points
from gsf.base.stack import Stack
from gsf.step.search.target import half_square

# From parents (k,) and points (k, n, r) in them to −log(density) (k, n).
Costs = Callable[[Indices, Array], Array]

_MOST_CLIMBS, _MOST_SHAPINGS = 80, 40
_ENOUGH = 0.2  # the effective share of a cloud's points, from which its weights are believed


def peaks_from(
    costs: Costs, parents: Indices, starts: Array, widths: Array
) -> tuple[Indices, Stack]:
    """Return the distinct peaks that `starts` (k, r) lead to, heaviest first, and their parents."""
    parents, peaks = distinct(parents, _climbed(costs, parents, starts, widths))
    return distinct(parents, _shaped(costs, parents, peaks)) if len(peaks) else (parents, peaks)


@functools.lru_cache(maxsize=32)
def _cloud(pairs: int, rank: int) -> Array:
    """Return the origin, and opposite pairs of points with the moments of a standard normal."""
    half = cached_normal_points(pairs, rank)
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / pairs), half.T).T
    return np.vstack([np.zeros(rank), half, -half])


def _log_volumes(factors: Array) -> Array:
    return np.asarray(np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1))


def _moved(steps: Array, weights: Array, least: Array) -> tuple[Array, Array]:
    """Return the mean step, and the spread about the old mean, which grows on a slope."""
    spread = (np.sqrt(weights)[:, :, None] * steps).transpose(0, 2, 1)
    factors = triangular(np.concatenate([spread, least], axis=2))
    return np.einsum("kn,kni->ki", weights, steps), factors


def _climbed(costs: Costs, parents: Indices, starts: Array, widths: Array) -> Stack:
    """Move and shrink a cloud from each start, until the cost varies across it as over a peak."""
    count, rank = starts.shape
    unit, active = _cloud(8 + 8 * rank, rank), np.arange(count)
    means, factors, log_masses = (
        starts.copy(),
        widths[:, None, None] * np.eye(rank),
        np.empty(count),
    )
    elite = len(unit) // 4
    for _ in range(_MOST_CLIMBS):
        steps = unit @ factors[active].transpose(0, 2, 1)
        found = costs(parents[active], means[active, None] + steps)
        log_sums = np.logaddexp.reduce(half_square(unit) - found, axis=1)
        log_masses[active] = _log_volumes(factors[active]) + log_sums - math.log(len(unit))
        ranks = np.argsort(found, axis=1)
        found = np.take_along_axis(found, ranks, axis=1)
        goes_on = ~(found[:, len(unit) // 2] - found[:, 0] < 0.7 * rank) & (found[:, 0] < np.inf)
        if not len(active := active[goes_on]):
            break
        weights = (found[goes_on, :elite] < np.inf) * np.log(
            (elite + 0.5) / np.arange(1, elite + 1)
        )
        steps = np.take_along_axis(steps[goes_on], ranks[goes_on, :elite, None], axis=1)
        shares = weights / weights.sum(axis=1, keepdims=True)
        shifts, factors[active] = _moved(steps, shares, 0.2 * factors[active])
        means[active] += shifts
    # A cloud that never settled spans many peaks, and would hide those that others have found.
    settled = np.delete(parents, active)
    log_masses[active[np.isin(parents[active], settled)]] = -np.inf
    return Stack.of(log_masses, means, factors, np.zeros(rank, dtype=bool))


def _shaped(costs: Costs, parents: Indices, peaks: Stack) -> Stack:
    """Match each peak's moments from a wider cloud, again and again; keep the last that held."""
    rank, best = peaks.dim, peaks.table.copy()
    unit, wider = _cloud(24 * rank, rank), 1 + 1 / math.sqrt(rank)
    means, factors, active = peaks.means.copy(), peaks.factors.copy(), np.arange(len(peaks))
    for _ in range(_MOST_SHAPINGS):
        before = factors[active]
        steps = wider * unit @ before.transpose(0, 2, 1)
        logs = half_square(unit) - costs(parents[active], means[active, None] + steps)
        log_sums = np.logaddexp.reduce(logs, axis=1)
        weights = np.nan_to_num(np.exp(logs - log_sums[:, None]))
        holds = np.sum(weights**2, axis=1) * len(unit) * _ENOUGH < 1
        weights[~holds] **= 0.5
        weights /= weights.sum(axis=1, keepdims=True) + 1e-300
        shifts, factors[active] = _moved(
            steps, weights, np.where(holds, 0.02, 0.3)[:, None, None] * before
        )
        means[active] += shifts
        log_masses = _log_volumes(wider * before) + log_sums - math.log(len(unit))
        gains = holds & (log_masses > best[active, 0] - 1)
        best[active[gains]] = Stack.of(
            log_masses, means[active], factors[active], peaks.angles
        ).table[gains]
        change = np.linalg.solve(before, factors[active]) - np.eye(rank)
        growth = np.abs(change).max(axis=(1, 2))
        if not len(active := active[~(holds & (growth < 0.05)) & (log_sums > -np.inf)]):
            break
    return Stack(best, peaks.angles)


def distinct(parents: Indices, peaks: Stack) -> tuple[Indices, Stack]:
    """Sort the peaks, and drop those that lie within a heavier one of their parent."""
    order = np.argsort(-peaks.log_weights)
    parents, peaks = parents[order], peaks.take(order)
    kept = np.isfinite(peaks.table).all(axis=1) & (_log_volumes(peaks.factors) > -np.inf)
    for i in range(len(peaks)):
        if kept[i]:
            gaps = np.linalg.solve(peaks.factors[i], (peaks.means[i + 1 :] - peaks.means[i]).T)
            kept[i + 1 :] &= (parents[i + 1 :] != parents[i]) | (np.sum(gaps**2, axis=0) > 9)
    return parents[kept], peaks.take(kept)
