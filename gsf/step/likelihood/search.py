"""Finding a product that no rule resolves: a survey, a climb to each peak, and a fit."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base import merging
from gsf.base.arrays import Array, Indices, wrap_where
from gsf.base.lattice import cached_normal_points, normal_points
from gsf.base.stack import Stack, joined
from gsf.step.likelihood.climb import distinct, peaks_from
from gsf.step.likelihood.factor import Factor
from gsf.step.search.fit import Costs, Fitted, fit, polished
from gsf.step.search.target import half_square, in_state_space
from gsf.step.settings import Settings

_SURVEY, _HUNT_GROWTH, _FARTHEST = 2048, 16, 3000.0
_MOST_STARTS, _FEWEST_STARTS, _MOST_SEEDS = 64, 8, 32
_CHECKED, _WIDER, _AS_THEY_ARE, _MOST_SHAPED = 256, 1.5, 0.4, 4
_FEWEST_POINTS, _WORST_FIT, _MISSED = 25.0, 1.0, 5.0
_MOST_SURVEYED, _MOST_ROUNDS, _ROUND, _START_WIDTH = 3, 4, 16, 0.3
_LITTLE, _NOTHING_NEW = 0.03, 0.003  # of the mass


class Frames(NamedTuple):
    """Components in which a point ξ (r,) of parent k is the state stack.means[k] + seen[k] ξ."""

    stack: Stack
    seen: Array  # (k, d, r), the part of each factor that the function depends on
    unseen: Array  # (k, d, d − r), the rest of it
    factor: Factor

    @property
    def rank(self) -> int:
        """The r in these shapes."""
        return int(self.seen.shape[2])

    def costs(self, parents: Indices, points: Array) -> Array:
        """Return −log(prior × factor) (k, n) at `points` (k, n, r), less the prior's constant."""
        states = self.stack.means[parents, None] + points @ self.seen[parents].transpose(0, 2, 1)
        logs = self.factor(states.reshape(-1, self.stack.dim)).reshape(states.shape[:2])
        return np.asarray(half_square(points) - np.where(logs < np.inf, logs, -np.inf))

    def costs_of(self, parent: int, points: Array) -> Array:
        """Return the same (n,) for `points` (n, r) of one parent."""
        return self.costs(np.array([parent]), points[None])[0]


class Found(NamedTuple):
    """One parent's product."""

    parent: int
    stack: Stack
    log_mean: float
    divergence: float
    shift: float
    is_sound: bool
    unseen: float = 0.0  # the share of it in peaks that were missed, as estimated


def search(
    frames: Frames, log_means: Array, log_rest: float, hunts: int, settings: Settings
) -> list[Found]:
    """Fit each parent's product, with the care that is due beside the mass `log_rest`.

    `log_means` (k,) is NaN unless a rule has resolved a product, and only its shape is wanting.
    """
    rank, log_weights = frames.rank, frames.stack.log_weights
    peaks = {
        k: Stack.of(log_means[[k]], np.zeros((1, rank)), np.eye(rank), np.zeros(rank, bool))
        for k in np.flatnonzero(~np.isnan(log_means)).tolist()
    }
    unseen = 0.0
    if len(lost := np.flatnonzero(np.isnan(log_means))):
        is_alone = log_rest == -np.inf and not peaks
        climbed, unseen = _peaks(frames, lost, hunts if is_alone else 0)
        peaks |= climbed
    parents = sorted(peaks)
    guesses = np.array([log_weights[k] + peaks[k].log_mass() for k in parents])
    found = []
    for i, k in enumerate(parents):
        costs, own = functools.partial(frames.costs_of, k), peaks[k]
        others = np.logaddexp.reduce(np.delete(guesses, i), initial=log_rest)
        fitted = _fitted(costs, own.take(slice(_MOST_SEEDS)), others - log_weights[k], settings)
        is_sound = fitted.sample_size >= _FEWEST_POINTS and fitted.divergence < _WORST_FIT
        left_out = _left_out(fitted, own, costs) if k in lost else 0.0
        each = _found(frames, k, fitted, is_sound and left_out < _LITTLE, settings)
        found.append(each._replace(unseen=left_out + unseen * (k in lost)))
    return found


def _fitted(costs: Costs, peaks: Stack, log_rest: float, settings: Settings) -> Fitted:
    """Keep the peaks if they are the product already, since a fit adds the noise of its draws."""
    rank, count = peaks.dim, len(peaks)
    unit, even = (
        cached_normal_points(_CHECKED * rank, rank),
        peaks.changed(log_weights=np.zeros(count)),
    )
    points = (peaks.means[:, None] + _WIDER * unit @ peaks.factors.transpose(0, 2, 1)).reshape(
        -1, rank
    )
    log_exact = -costs(points) - 0.5 * rank * math.log(math.tau)
    logs = log_exact - kernels.log_densities(even.table, peaks.angles, points, _WIDER)
    log_sum = np.logaddexp.reduce(logs)
    weights, log_mass = np.exp(logs - log_sum), log_sum - math.log(len(unit))
    mixture, held = peaks.normalised()[0], weights > 0
    gaps = log_exact - log_mass - kernels.log_densities(mixture.table, peaks.angles, points, 1.0)
    divergence = float(weights[held] @ gaps[held])
    if held.any() and abs(divergence) < _AS_THEY_ARE * settings.negligible_loss:
        return Fitted(mixture.scaled(log_mass), divergence, float(1 / (weights @ weights)))
    if rank > _MOST_SHAPED:  # More pieces would follow the draws, and not the product.
        settings = replace(settings, max_components=min(settings.max_components, 2 * count))
    fitted = fit(costs, peaks, log_rest, settings)
    is_intricate = rank <= _MOST_SHAPED and len(fitted.stack) > settings.max_components / 2
    return polished(costs, fitted) if is_intricate else fitted


def _found(
    frames: Frames, parent: int, fitted: Fitted, is_sound: bool, settings: Settings
) -> Found:
    stack, seen, unseen, _ = frames
    mixture, log_mean = fitted.stack.normalised()
    if settings.splitter is None:
        mixture = merging.merge(mixture, 1)
    pieces = in_state_space(stack, seen, unseen, parent, mixture.scaled(log_mean))
    pieces = pieces.changed(means=wrap_where(pieces.means, stack.angles))
    shift = float(np.mean(mixture.moments()[0] ** 2))
    return Found(parent, pieces, log_mean, min(max(fitted.divergence, 0.0), 10.0), shift, is_sound)


def _left_out(fitted: Fitted, peaks: Stack, costs: Costs) -> float:
    """Return the mass of the peaks that a fit has left out, over its own."""
    tops = np.ascontiguousarray(peaks.means)
    heights = -costs(tops) - 0.5 * peaks.dim * math.log(math.tau)
    missed = heights - kernels.log_densities(fitted.stack.table, peaks.angles, tops, 1.0) > _MISSED
    return float(np.exp(peaks.log_weights - fitted.stack.log_mass()) @ missed)


def _peaks(frames: Frames, lost: Indices, hunts: int) -> tuple[dict[int, Stack], float]:
    """Return the distinct peaks of each `lost` parent that has any, the heaviest first.

    Also estimate the share of the mass that is in other peaks.
    """
    parents, means, widths = _starts(frames, lost)
    for hunt in range(1, hunts):
        if not len(parents):
            parents, means, widths = _hunt(frames, lost, _SURVEY * _HUNT_GROWTH**hunt)
    if not len(parents):
        return {}, 0.0
    parents, climbed = peaks_from(frames.costs, parents, means, widths)
    unseen = 0.0
    # In many dimensions the survey is too sparse to tell the peaks apart.
    if frames.rank > _MOST_SURVEYED and len(parents) > len(set(parents.tolist())):
        parents, climbed, unseen = _more_peaks(frames, parents, climbed)
    return {k: climbed.take(parents == k) for k in set(parents.tolist())}, unseen


def _more_peaks(frames: Frames, parents: Indices, peaks: Stack) -> tuple[Indices, Stack, float]:
    """Climb from draws of the prior, until a round adds nothing; also estimate what is left."""
    log_weights = frames.stack.log_weights
    for turn in range(_MOST_ROUNDS):
        log_masses = log_weights[parents] + peaks.log_weights
        before = np.logaddexp.reduce(log_masses)
        levels = (np.arange(_ROUND) + 0.5) / _ROUND
        own = parents[np.searchsorted(np.cumsum(np.exp(log_masses - before))[:-1], levels)]
        starts = normal_points(_ROUND, frames.rank, _SURVEY + turn * _ROUND)
        own, more = peaks_from(frames.costs, own, starts, np.full(_ROUND, _START_WIDTH))
        known = len(peaks)
        parents, peaks = distinct(np.r_[parents, own], joined([peaks, more]))
        gain = -math.expm1(before - np.logaddexp.reduce(log_weights[parents] + peaks.log_weights))
        if gain < _NOTHING_NEW:
            return parents, peaks, 0.0
    # While most climbs find a peak of their own, the last gain says little of what is left.
    fresh = (len(peaks) - known) / _ROUND
    return parents, peaks, fresh if fresh > 0.5 else _MOST_ROUNDS * gain


@functools.lru_cache(maxsize=16)
def _survey(rank: int) -> tuple[Array, Indices, Array]:
    """Return points (n, r) near and far, the neighbours of each, and how far off those are."""
    from scipy.spatial import KDTree

    points = _near_and_far(_SURVEY, rank)
    distances, neighbours = KDTree(points).query(points, 4 * rank + 1)
    return points, neighbours[:, 1:], distances[:, -1] / math.sqrt(rank)


def _near_and_far(count: int, rank: int) -> Array:
    far = np.geomspace(3.0, _FARTHEST, count // 4)
    scales = np.concatenate([np.full(count // 2, 1.3), np.full(count // 4, 3.0), far])
    return normal_points(count, rank) * scales[:, None]


def _starts(frames: Frames, parents: Indices) -> tuple[Indices, Array, Array]:
    """Return the parent, the place and the spacing of the points that beat their neighbours."""
    points, neighbours, spacings = _survey(frames.rank)
    costs = frames.costs(parents, points[None])
    costs[costs > costs[:, neighbours].min(axis=2)] = np.inf
    best = np.argsort(costs, axis=1)[:, : max(_MOST_STARTS // len(parents), _FEWEST_STARTS)]
    rows, places = np.nonzero(np.take_along_axis(costs, best, axis=1) < np.inf)
    chosen = best[rows, places]
    return parents[rows], points[chosen], spacings[chosen]


def _hunt(frames: Frames, parents: Indices, count: int) -> tuple[Indices, Array, Array]:
    """Return as `_starts` does, from `count` points in all, wherever the factor is not 0."""
    points = _near_and_far(max(count // len(parents) // 4 * 4, _SURVEY), frames.rank)
    costs = frames.costs(parents, points[None])
    best = np.argsort(costs, axis=None)[:_MOST_STARTS]
    rows, chosen = np.divmod(best[costs.ravel()[best] < np.inf], len(points))
    spacing = len(points) ** (-1 / frames.rank)
    return parents[rows], points[chosen], spacing * (1 + np.linalg.norm(points[chosen], axis=1))
