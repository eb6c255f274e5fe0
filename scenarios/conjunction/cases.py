"""Encounters whose chance of collision is known: recorded ones, and made-up ones."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Array
from scenarios.conjunction.encounter import Encounter, SlowEncounter
from scenarios.orbits import MU, element_slopes, own_axes

_NUDGE = 1e-2  # sds


class Case(NamedTuple):
    """An encounter, and its true probability of collision with a 95 % interval."""

    encounter: Encounter
    probability: float
    low: float
    high: float


def recorded_cases(path: Path) -> list[Case]:
    """Read the cases of a file, but for the slow ones."""
    names = "states", "covs", "radius", "pc_monte_carlo", "low", "high"
    with np.load(path) as file:
        if missing := [name for name in names if name not in file]:
            raise ValueError(f"{path} lacks the arrays {', '.join(missing)}")
        rows = list(zip(*(file[name] for name in names), strict=True))
    cases = []
    for number, (states, covs, radius, *truth) in enumerate(rows):
        try:
            if not 0 < truth[0] <= 1:
                raise ValueError(f"pc_monte_carlo must be above 0 and at most 1, not {truth[0]}")
            cases.append(Case(Encounter(states, covs, radius), *map(float, truth)))
        except SlowEncounter:
            continue
        except ValueError as error:
            raise ValueError(f"{path}, row {number}: {error}") from None
    if not cases:
        raise ValueError(f"{path} holds no fast encounter")
    return cases


def made_up_case(rng: np.random.Generator) -> Case:
    """Draw a crossing of two low orbits, which collide if their errors are one to four sds."""
    distance, crossing = rng.uniform(6.8e6, 7.4e6), np.radians(rng.uniform(10, 170))
    speeds = np.sqrt(MU / distance) * (1 + rng.normal(0, [[0.001], [0.015]]))
    headings = np.c_[rng.normal(0, [0.001, 0.01]), np.cos([0, crossing]), np.sin([0, crossing])]
    states = np.hstack([np.tile([distance, 0, 0], (2, 1)), speeds * headings])
    # A satellite that is well tracked, and a piece of debris that is not.
    along = 10 ** rng.uniform([2, 4], [3.5, 5.4])
    errors = [_element_errors(distance, each, rng) for each in along]
    radius = rng.uniform(5, 20)

    hit = Encounter(states, list(map(_cartesian, states, errors)), radius)
    root = _root_of(hit)
    slope = _miss_and_slope(hit, root, np.zeros(12))[1]
    offset = np.linalg.pinv(slope) @ slope @ rng.normal(size=12)
    offset *= rng.uniform(1, 4) / np.linalg.norm(offset)
    states = np.vstack(hit.closest(hit.prior.means + root @ offset))
    encounter = Encounter(states, list(map(_cartesian, states, errors)), radius)
    probability, sd = sampled_probability(encounter, rng)
    return Case(encounter, probability, probability - 1.96 * sd, probability + 1.96 * sd)


def sampled_probability(
    encounter: Encounter, rng: np.random.Generator, count: int = 2000
) -> tuple[float, float]:
    """Return the probability of collision and its standard error, by importance sampling.

    Every sample collides. Ten of its whitened coordinates are drawn, along with a point of the
    disc. The two that the miss follows are solved for, and their density gives the weight.
    """
    root = _root_of(encounter)
    likeliest: Array = np.zeros(12)
    for _ in range(20):  # Gauss and Newton's method, for the collision that is fewest sds out.
        miss, slope = _miss_and_slope(encounter, root, likeliest)
        likeliest = np.linalg.pinv(slope) @ (slope @ likeliest - miss)
    seen, unseen = np.hsplit(np.linalg.svd(slope)[2].T, [2])
    drawn = rng.normal(size=(count, 10)) @ unseen.T
    turns = rng.uniform(0, 2 * np.pi, count)
    targets = np.sqrt(rng.random((count, 1))) * np.c_[np.cos(turns), np.sin(turns)]

    solved, nudges = np.tile(likeliest @ seen, (count, 1)), _NUDGE * np.eye(3, 2, -1)[:, None]
    for _ in range(20):
        points = (drawn + (solved + nudges) @ seen.T).reshape(-1, 12)
        misses = encounter.miss(encounter.prior.means + points @ root.T).reshape(3, count, 2)
        slopes = (misses[1:] - misses[0]).transpose(1, 2, 0) / _NUDGE
        steps = np.linalg.solve(slopes, (misses[0] - encounter.radius * targets)[..., None])[..., 0]
        solved -= np.clip(steps, -2, 2)
        if np.abs(steps).max() < 1e-3:
            break
    else:
        raise ValueError("the sampler found no collision for some of its draws")
    heights = np.exp(-0.5 * np.sum(solved**2, axis=1)) / (2 * np.pi)
    weights = np.pi * encounter.radius**2 * heights / np.abs(np.linalg.det(slopes))
    return float(weights.mean()), float(weights.std() / np.sqrt(count))


def _root_of(encounter: Encounter) -> Array:
    """Return a root (12, 12) of the elements' covariance, which may be singular."""
    scales = np.sqrt(encounter.prior.cov().diagonal())
    values, vectors = np.linalg.eigh(encounter.prior.cov() / np.outer(scales, scales))
    return np.asarray(scales[:, None] * (vectors * np.sqrt(np.abs(values))) @ vectors.T)


def _miss_and_slope(encounter: Encounter, root: Array, at: Array) -> tuple[Array, Array]:
    """Return the miss (2,) at a whitened point (12,), and its derivative (2, 12)."""
    points = at + _NUDGE * np.vstack([np.zeros(12), np.eye(12), -np.eye(12)])
    misses = encounter.miss(encounter.prior.means + points @ root.T)
    return misses[0], (misses[1:13] - misses[13:]).T / (2 * _NUDGE)


def _element_errors(distance: float, along: float, rng: np.random.Generator) -> Array:
    """Draw a root (6, 6) of the elements' covariance. Most of `along` came from a wrong period."""
    rate, orbits = np.sqrt(MU / distance**3), rng.uniform(15, 100)
    radial, sideways = 10 ** rng.uniform(0.7, 2, 2) / distance
    root = np.diag([rate * along / distance / (2 * np.pi * orbits), radial, radial, 0, 0, 0])
    root[[3, 4], [3, 4]] = sideways / 2
    root[5, [0, 5]] = along / distance * np.array([0.96, 0.28])
    return root


def _cartesian(state: Array, element_root: Array) -> Array:
    root = np.linalg.solve(element_slopes(state, own_axes(state)), element_root)
    return np.asarray(root @ root.T)
