"""Shaping one parent's peaks into its posterior, by importance sampling and EM.

Each round draws from the mixture, weighs the points by the exact density, and refits (Cappé,
Douc, Guillin, Marin and Robert, Stat. Comput. 18, 2008). Fresh points judge each fit, so the
result comes with an estimate of its own divergence.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, triangular
from gsf.base.lattice import some_normal_points
from gsf.base.stack import Stack, joined
from gsf.step.search.target import Work
from gsf.step.settings import Settings

# From points (n, r) to −log(density) (n,), where N(0, I) would give half the squared length.
Costs = Callable[[Array], Array]

_MOST_ROUNDS, _MOST_ROOM = 12, 48
_EM_STEPS = 4
_WEIGHTLESS = 23.0  # nats under the heaviest point
FEWEST_POINTS = 25.0  # the effective size from which a sample is trusted
_LOST = 1.0  # a fall in nats, of a mass that such a sample had shown
_POLISHED = 0.02  # nats
_HALVING = np.array([[2, 0.5**0.5, -math.log(2), 0.5**0.5, -math.log(2), -(0.5**0.5)]])  # a menu
_MOST_POINTS, _COMPONENTS_IN_FULL = 4096, 42
_POLISH_POINTS, _POLISH_STEPS, _POLISH_ROUNDS = 12_000, 50, 5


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


def fit(costs: Costs, peaks: Stack, log_rest: float, settings: Settings, work: Work) -> Fitted:
    """Refit and add components, with the care that is due beside other parents' mass `log_rest`."""
    mixture, log_mass = peaks.changed(factors=triangular(peaks.factors)).normalised()
    result, previous, start = Fitted(peaks, np.inf, 0.0), np.inf, mixture
    for turn in range(_MOST_ROUNDS):
        sample = _draw(costs, mixture, turn, _MOST_POINTS)
        if sample is None:
            break
        # A few points on a far plateau can stretch a component until its draws miss its own peak.
        if sample.log_mass < log_mass - _LOST and result.sample_size > FEWEST_POINTS:
            mixture = joined([mixture, start]).normalised()[0]
            result = result._replace(sample_size=0)
            continue
        size = float(1 / (sample.weights @ sample.weights))
        steady = abs(sample.log_mass - log_mass) < 0.03
        log_mass, divergence = sample.log_mass, float(sample.weights @ sample.shortfalls)
        share = max(np.exp(log_mass - np.logaddexp(log_mass, log_rest)), 1e-12)
        room = max(2, int(np.ceil(min(settings.max_components, _MOST_ROOM) * min(1.0, 4 * share))))
        goal = min(settings.negligible_loss / np.sqrt(share), 0.5)
        full = len(mixture.means) >= room and divergence > 0.8 * previous
        done = (steady and (divergence < goal or full)) or turn + 1 == _MOST_ROUNDS
        done = done or work.is_spent
        if turn and not done and divergence > goal:
            mixture = _grown(mixture, sample, room)
        if not done or divergence > 0.4 * goal:  # A refit adds the noise of its draws.
            mixture = _refitted(mixture, sample, _EM_STEPS if len(mixture) > 1 else 1)
        weighted = mixture.scaled(log_mass)
        result, previous = Fitted(weighted, divergence, size), divergence
        if done:
            break
    return result


def polished(costs: Costs, fitted: Fitted, work: Work) -> Fitted:
    """Go on with more points and many more steps: EM is slow to lay components along an edge."""
    mixture, log_mass = fitted.stack.normalised()
    for turn in range(_POLISH_ROUNDS):
        sample = (
            None if work.is_spent else _draw(costs, mixture, _MOST_ROUNDS + turn, _POLISH_POINTS)
        )
        if sample is None or sample.weights @ sample.shortfalls < _POLISHED:
            break
        mixture = _refitted(mixture, sample, _POLISH_STEPS)
        log_mass = sample.log_mass
    return fitted._replace(stack=mixture.scaled(log_mass))


def _draw(costs: Costs, mixture: Stack, turn: int, most: int) -> _Sample | None:
    count, rank = mixture.means.shape
    total = min(most * (count + 2) * max(rank // 2, 1) // _COMPONENTS_IN_FULL, most)
    unit = some_normal_points(total + total // 12 + 3 * count, rank, 7919 * turn)
    points, (log_mixture, log_drawn) = kernels.draw(mixture.table, mixture.angles, unit, total)
    log_exact = -0.5 * rank * math.log(math.tau) - costs(points)
    log_ratios = log_exact - log_drawn
    if not (largest := np.fmax.reduce(log_ratios)) > -np.inf:
        return None
    # Around a thin ridge most points weigh nothing, and every step of EM would visit them.
    held = (log_ratios > largest - _WEIGHTLESS).nonzero()[0]
    weights = np.exp(log_ratios[held] - largest)
    # Against the same points' estimate of the mixture's own mass, so that their errors cancel.
    log_mass = largest + math.log((mass := weights.sum()) / np.exp(log_mixture - log_drawn).sum())
    return _Sample(
        points[held], weights / mass, log_mass, (log_exact - log_mixture)[held] - log_mass
    )


def _refitted(mixture: Stack, sample: _Sample, steps: int) -> Stack:
    table, angles = mixture.table, mixture.angles
    return Stack(kernels.refit(table, angles, *sample[:2], steps, False)[0], angles)


def _grown(mixture: Stack, sample: _Sample, room: int) -> Stack:
    """Halve the components whose points are least Gaussian, along the direction that shows it."""
    table, faults = kernels.refit(mixture.table, mixture.angles, *sample[:2], 2, True)
    sizes, directions = np.linalg.eigh(faults)
    errors = np.exp(table[:, 0]) * np.log1p(np.maximum(sizes.sum(axis=1), 0))
    worst = np.argsort(-errors)[: max(room - len(table), 0)]
    worst = np.sort(worst[errors[worst] > 0.1 * errors.mean()])
    aims = np.hstack([directions[worst, :, -1], np.zeros((len(worst), 3))])
    halves, _, staying = kernels.split_components(table, worst, aims, 0 * worst, _HALVING)
    return Stack(np.concatenate([staying, halves]), mixture.angles)
