"""Shaping one owner's peaks into its posterior, by importance sampling and EM.

Each round draws from the mixture, weighs the points by the exact density, and refits (Cappé,
Douc, Guillin, Marin and Robert, Stat. Comput. 18, 2008). Fresh points judge each fit, so the
result comes with an estimate of its own divergence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, log_sum, rows_of, triangular
from gsf.base.lattice import normal_points
from gsf.base.stack import Stack, joined
from gsf.step.settings import Settings

# From points (n, r) to −log(density) (n,), where N(0, I) would give half the squared length.
Costs = Callable[[Array], Array]

_MOST_ROUNDS, _FEW_ROUNDS, _MOST_ROOM = 12, 4, 48
_EM_STEPS = 6
_WEIGHTLESS = 1e-10  # of the heaviest point
_LOW_RANK, _CLOSE = 10, 2.0
_POLISHED = 0.02  # nats
_MISSED = 8.0  # nats by which the mixture falls short at a point
_MOST_POINTS, _COMPONENTS_IN_FULL = 4096, 42
_POLISH_POINTS, _POLISH_STEPS, _POLISH_ROUNDS = 12_000, 50, 5
# Some points are drawn from wider copies of each component, to find mass that the mixture lacks.
_COPY_SHARES = np.array([0.7, 0.22, 0.08])
_COPY_EXCESS = np.array([0.2, 1.8, 9.0])  # of their widths over 1, in one dimension


class Fitted(NamedTuple):
    """A mixture in ξ whose weights sum to the posterior's mass."""

    stack: Stack
    divergence: float  # KL(posterior ‖ mixture), as estimated
    sample_size: float  # the effective size of the sample that says so


class _Sample(NamedTuple):
    points: Array  # (n, r)
    weights: Array  # (n,), which sum to 1
    log_mass: float
    shortfalls: Array  # (n,), log(posterior / mixture)


def fit(costs: Costs, peaks: Stack, log_rest: float, settings: Settings) -> Fitted:
    """Refit and add components, with the care that is due beside other owners' mass `log_rest`."""
    mixture, log_mass = peaks.changed(factors=triangular(peaks.factors)).normalised()
    result, previous = Fitted(peaks, np.inf, 0.0), np.inf
    for turn in range(_MOST_ROUNDS):
        sample = _draw(costs, mixture, turn, _MOST_POINTS)
        if sample is None:
            break
        size = float(1 / (sample.weights @ sample.weights))
        steady = abs(sample.log_mass - log_mass) < 0.03
        log_mass, divergence = sample.log_mass, float(sample.weights @ sample.shortfalls)
        share = max(np.exp(log_mass - np.logaddexp(log_mass, log_rest)), 1e-12)
        room = max(2, int(np.ceil(min(settings.max_components, _MOST_ROOM) * min(1.0, 4 * share))))
        goal = min(settings.negligible_loss / np.sqrt(share), 0.5)
        if (rank := mixture.means.shape[1]) > _LOW_RANK:
            # A component then has so many parameters that fitting them adds an error of its own.
            noise = rank**2 / (4 * size)
            room = min(room, _MOST_POINTS // (8 * rank**2))
            goal = max(goal, 2 * noise * len(mixture.means))
            if divergence < min(goal, _CLOSE):
                return Fitted(mixture.scaled(log_mass), divergence, size)
        full = len(mixture.means) >= room and divergence > 0.8 * previous
        done = (steady and (divergence < goal or full)) or turn + 1 >= (
            _MOST_ROUNDS if share > 0.1 else _FEW_ROUNDS
        )
        if not done and divergence > goal:
            mixture = _with_newcomer(mixture, sample, goal)
            mixture = _grown(mixture, sample, room) if turn else mixture
        if not done or divergence > goal / 10:
            for _ in range(_EM_STEPS if len(mixture.means) > 1 else 1):
                mixture = _refitted(mixture, sample)
        weighted = mixture.scaled(log_mass)
        result, previous = Fitted(weighted, divergence, size), divergence
        if done:
            break
    return result


def polished(costs: Costs, fitted: Fitted) -> Fitted:
    """Go on with more points and many more steps: EM is slow to lay components along an edge."""
    mixture, log_mass = fitted.stack.normalised()
    for turn in range(_POLISH_ROUNDS):
        sample = _draw(costs, mixture, _MOST_ROUNDS + turn, _POLISH_POINTS)
        if sample is None or sample.weights @ sample.shortfalls < _POLISHED:
            break
        for _ in range(_POLISH_STEPS):
            mixture = _refitted(mixture, sample)
        log_mass = sample.log_mass
    return fitted._replace(stack=mixture.scaled(log_mass))


def _draw(costs: Costs, mixture: Stack, turn: int, most: int) -> _Sample | None:
    count, rank = mixture.means.shape
    total = min(most * (count + 2) * max(rank // 2, 1) // _COMPONENTS_IN_FULL, most)
    shares = np.exp(0.5 * mixture.log_weights) + 0.2 / np.sqrt(count)
    sizes = np.ceil(total * np.outer(_COPY_SHARES, shares / shares.sum())).astype(int)
    scales = 1 + _COPY_EXCESS / np.sqrt(rank)
    # The last source is the prior, for a plateau too low to have drawn any descent.
    sizes = np.r_[sizes.ravel(), total // 12]
    sources = Stack.of(
        np.log(sizes),
        np.vstack([*[mixture.means] * len(scales), np.zeros(rank)]),
        np.concatenate([*[scale * mixture.factors for scale in scales], np.eye(rank)[None]]),
        mixture.angles,
    )
    rows = np.repeat(np.arange(len(sizes)), sizes)
    unit = normal_points(len(rows), rank, 7919 * turn)
    points = sources.means[rows] + np.einsum("nij,nj->ni", sources.factors[rows], unit)
    log_exact = -costs(points) - 0.5 * rank * np.log(2 * np.pi)
    possible, no_angles = log_exact > -np.inf, np.zeros(rank, dtype=bool)
    if not possible.any():
        return None

    points, log_exact = points[possible], log_exact[possible]
    log_ratios = log_exact - kernels.log_densities(sources.table, no_angles, points, 1.0)
    log_mass, weights = float(log_sum(log_ratios)), np.exp(log_ratios - log_ratios.max())
    # Around a thin ridge most points weigh nothing, and every step of EM would visit them.
    held = weights > _WEIGHTLESS
    points, log_exact, weights = points[held], log_exact[held], weights[held]
    shortfalls = log_exact - log_mass - kernels.log_densities(mixture.table, no_angles, points, 1.0)
    return _Sample(points, weights / weights.sum(), log_mass, shortfalls)


def _refitted(mixture: Stack, sample: _Sample) -> Stack:
    """Take one EM step, in each component's own units, which keeps a thin one's digits."""
    sums = _sums(mixture, sample, False)
    if not (held := sums.masses > 1e-14).all():
        mixture, sums = mixture.take(held), rows_of(sums, held)
    # A component that rests on few points moves only part of the way.
    rank = mixture.means.shape[1]
    trust = 1 / (1 + 0.5 * rank * sums.squared_masses / sums.masses**2) ** 2
    shifts = (trust / sums.masses)[:, None] * sums.first
    covs = (trust / sums.masses)[:, None, None] * sums.second - shifts[:, :, None] * shifts[:, None]
    floors = 1 - trust + 1e-12 * np.trace(sums.second, axis1=1, axis2=2) / sums.masses
    roots = np.linalg.cholesky(covs + floors[:, None, None] * np.eye(rank))
    means = mixture.means + np.einsum("kij,kj->ki", mixture.factors, shifts)
    return Stack.of(np.log(sums.masses), means, mixture.factors @ roots, mixture.angles)


def _with_newcomer(mixture: Stack, sample: _Sample, goal: float) -> Stack:
    """Add a component on the points that the mixture all but rules out, if they matter."""
    missed = sample.shortfalls > _MISSED
    weights, points = sample.weights[missed], sample.points[missed].T
    rank = len(points)
    if weights @ sample.shortfalls[missed] < goal / 2 or missed.sum() <= 2 * rank:
        return mixture
    # Flattened, since a few of these weights are far larger than the rest.
    shares = np.sqrt(weights) / np.sqrt(weights).sum()
    mean = points @ shares
    own = mixture.factors[np.argmax(mixture.log_weights)]
    root = np.hstack([(points - mean[:, None]) * np.sqrt(shares), 0.3 * own])
    newcomer = Stack.of(
        np.log(weights.sum(keepdims=True)), mean[None], triangular(root[None]), mixture.angles
    )
    return joined([mixture, newcomer]).normalised()[0]


def _grown(mixture: Stack, sample: _Sample, room: int) -> Stack:
    """Halve the components whose points are least Gaussian, along the direction that shows it."""
    mixture = _refitted(mixture, sample)
    sums = _sums(mixture, sample, True)
    (count, rank), masses = mixture.means.shape, sums.masses[:, None, None] + 1e-300
    skew = sums.third.reshape(count, rank, -1) / masses
    kurtosis = sums.fourth / masses - (rank + 2) * np.eye(rank)
    faults = skew @ skew.transpose(0, 2, 1) / 12 + kurtosis @ kurtosis / 48
    sizes, directions = np.linalg.eigh(faults)
    errors = np.exp(mixture.log_weights) * np.log1p(np.maximum(sizes.sum(axis=1), 0))
    worst = np.argsort(-errors)[: max(room - count, 0)]
    worst = worst[errors[worst] > 0.1 * errors.mean()]

    log_weights, means, factors = (
        mixture.log_weights[worst],
        mixture.means[worst],
        mixture.factors[worst],
    )
    direction = directions[worst, :, -1]
    steps = np.einsum("kij,kj->ki", factors, direction)
    narrowed = triangular(factors - (1 - np.sqrt(0.5)) * steps[:, :, None] * direction[:, None, :])
    halves = [
        Stack.of(
            log_weights - np.log(2), means + s * np.sqrt(0.5) * steps, narrowed, mixture.angles
        )
        for s in (1, -1)
    ]
    return joined([mixture.take(np.setdiff1d(np.arange(count), worst)), *halves])


class _Sums(NamedTuple):
    masses: Array
    squared_masses: Array
    first: Array
    second: Array
    third: Array
    fourth: Array


def _sums(mixture: Stack, sample: _Sample, higher: bool) -> _Sums:
    t, d = (
        kernels.shared_moments(
            mixture.table, mixture.angles, sample.points, sample.weights, higher
        ),
        mixture.dim,
    )
    m = t[:, 2 + d :].reshape(len(t), -1, d, d)

    def sym(a: Array) -> Array:
        return a + np.swapaxes(a, 1, 2) * (1 - np.eye(d)).reshape(d, d, *[1] * (a.ndim - 3))

    third = sym(t[:, 2 + d + 2 * d * d :].reshape(-1, d, d, d)) if higher else m
    return _Sums(
        t[:, 0], t[:, 1], t[:, 2 : 2 + d], sym(m[:, 0]), third, sym(m[:, 1]) if higher else m
    )
