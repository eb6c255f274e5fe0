"""Readings with a probability, beside the exact posterior on a grid and 10,000 particles.

In two dimensions the sensor looks along another direction at each step, so that it reads both
coordinates and the posterior is no product of two.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.arrays import Array, weighted_moments
from scenarios.bench.models.cases import generator
from scenarios.bench.timing import Row
from scenarios.contenders.particles import RESAMPLE_BELOW, ParticleFilter, systematic_counts
from scenarios.measures.scoring import clock

STEPS, PARTICLES = 200, 10_000
NOISE, TRIALS, FREEDOM = 0.3, 10, 3
DECAY = 0.95  # of a moving state, whose variance stays at 1
MOST_KL, MOST_MISS = 0.02, 0.5


class Kind(NamedTuple):
    """A sensor of one number s: how to draw a reading, and its log-likelihood."""

    draw: Callable[[float, np.random.Generator], Any]
    log_p: Callable[[Any, Array], Array]


def _rounded(z: int, s: Array) -> Array:
    gap = np.abs(s - z)
    return np.log(ndtr((0.5 - gap) / NOISE) - ndtr((-0.5 - gap) / NOISE) + 1e-300)


def _log_normal(z: float, mean: Array | float, log_sd: Array | float) -> Array:
    return np.asarray(-0.5 * ((z - mean) * np.exp(-log_sd)) ** 2 - log_sd - math.log(math.tau) / 2)


def _student(z: float, s: Array) -> Array:
    peak = gammaln((FREEDOM + 1) / 2) - gammaln(FREEDOM / 2) - math.log(FREEDOM * math.pi) / 2
    fall = (FREEDOM + 1) / 2 * np.log1p(((z - s) / NOISE) ** 2 / FREEDOM)
    return np.asarray(peak - math.log(NOISE) - fall)


KINDS = {
    "Poisson": Kind(
        lambda s, rng: rng.poisson(math.exp(1 + s)),
        lambda z, s: z * (1 + s) - np.exp(1 + s) - math.lgamma(z + 1),
    ),
    "binomial": Kind(
        lambda s, rng: rng.binomial(TRIALS, 1 / (1 + math.exp(-s))),
        lambda z, s: z * s - TRIALS * np.log1p(np.exp(s)) + math.log(math.comb(TRIALS, z)),
    ),
    "sign": Kind(
        lambda s, rng: bool(rng.normal(s, NOISE) > 0),
        lambda z, s: log_ndtr(s / (NOISE if z else -NOISE)),
    ),
    "rounded": Kind(lambda s, rng: round(rng.normal(s, NOISE)), _rounded),
    "clipped": Kind(
        lambda s, rng: max(rng.normal(s, NOISE), 0.0),
        lambda z, s: _log_normal(z, s, math.log(NOISE)) if z else log_ndtr(-s / NOISE),
    ),
    "Student-t": Kind(lambda s, rng: s + NOISE * rng.standard_t(FREEDOM), _student),
    "volatility": Kind(
        lambda s, rng: rng.normal(0, math.exp(s / 2)), lambda z, s: _log_normal(z, 0.0, s / 2)
    ),
}


class Case(NamedTuple):
    """One run of a state that starts as N(0, I) and is multiplied by `decay` at each step."""

    kind: Kind
    decay: float
    zs: list[Any]
    looks: Array  # (steps, d), unit vectors

    @property
    def kick(self) -> float:
        """The sd of the process noise."""
        return math.sqrt(1 - self.decay**2)

    def log_p(self, z: Any, x: Array, look: Array) -> Array:
        """Return the log-likelihood (n,) of states (n, d)."""
        return self.kind.log_p(z, x.dot(look))


class Result(NamedTuple):
    """What a filter made of a case."""

    means: Array
    log_likelihood: float
    seconds: float


class Score(NamedTuple):
    """A filter against the grid."""

    error: float  # of the mean, in the exact posterior's sds: the RMS over steps and coordinates
    miss: float  # of the total log-likelihood
    seconds: float


def simulate(kind: Kind, dim: int, moves: bool, rng: np.random.Generator, steps: int) -> Case:
    """Draw a run."""
    turns = 2.4 * np.arange(steps) * (dim - 1)
    case = Case(kind, DECAY if moves else 1.0, [], np.c_[np.cos(turns), np.sin(turns)][:, :dim])
    x = rng.normal(size=dim)
    for look in case.looks:
        x = case.decay * x + case.kick * rng.normal(size=dim)
        case.zs.append(kind.draw(float(x @ look), rng))
    return case


def run_ours(case: Case) -> tuple[Result, tuple[GaussianMixture, ...]]:
    """Run the Gaussian sum filter at its defaults."""
    dim, inputs = case.looks.shape[1], [{"look": look} for look in case.looks]
    flt = GaussianSumFilter(
        GaussianMixture.gaussian(np.zeros(dim), np.eye(dim)),
        Motion.linear(case.decay * np.eye(dim), case.kick**2 * np.eye(dim)),
        Sensor.likelihood(case.log_p, vectorized=True),
    )
    start = clock()
    track = flt.run(case.zs, sensor_inputs=inputs)
    result = Result(track.means, track.log_likelihood, clock() - start)
    assert track.mixtures is not None
    return result, track.mixtures


def run_particles(case: Case, rng: np.random.Generator, bandwidth: float) -> Result:
    """Run a bootstrap filter; with a `bandwidth`, each resampling draws from a kernel."""
    start, dim = clock(), case.looks.shape[1]
    width = ParticleFilter(PARTICLES, bandwidth).kernel_width(PARTICLES, dim)
    x, even = rng.standard_normal((dim, PARTICLES)), np.full(PARTICLES, 1 / PARTICLES)
    weights, means, total = even, [], 0.0
    for z, look in zip(case.zs, case.looks, strict=True):
        if case.kick:
            x = case.decay * x + case.kick * rng.standard_normal(x.shape)
        logs = case.log_p(z, x.T, look)
        weights = weights * np.exp(logs - (largest := logs.max()))
        total += largest + math.log(mass := weights.sum())
        weights /= mass
        mean, cov = weighted_moments(x.T, weights)
        means.append(mean)
        if weights @ weights * PARTICLES * RESAMPLE_BELOW > 1:
            x, weights = x.repeat(systematic_counts(weights, PARTICLES, rng.random()), 1), even
            if width:
                x = mean[:, None] + math.sqrt(1 - width**2) * (x - mean[:, None])
                x += width * np.linalg.cholesky(cov) @ rng.standard_normal(x.shape)
    return Result(np.array(means), total, clock() - start)


def on_grid(case: Case) -> Iterator[tuple[Array, Array, float, float]]:
    """Yield each step's nodes (n, d) that matter, their masses, a cell's volume, and log p(z)."""
    dim = case.looks.shape[1]
    # The posterior of a constant narrows with the root of the number of readings.
    finest = round((300 if dim == 1 else 43) * math.sqrt(len(case.zs)))
    axis = np.linspace(-6, 6, 161 if case.kick else finest)
    nodes = np.stack(np.meshgrid(*dim * [axis], indexing="ij"), axis=-1).reshape(-1, dim)
    masses, volume = np.exp(-0.5 * np.sum(nodes**2, axis=1)), (axis[1] - axis[0]) ** dim
    masses /= masses.sum()
    if case.kick:
        spread = np.exp(-0.5 * ((axis[:, None] - case.decay * axis) / case.kick) ** 2)
        spread /= spread.sum(axis=0)
    for z, look in zip(case.zs, case.looks, strict=True):
        if case.kick:
            masses = spread @ masses.reshape(len(axis), -1)
            masses = (masses if dim == 1 else masses @ spread.T).ravel()
        masses = masses * np.exp(case.log_p(z, nodes, look))
        masses /= (total := masses.sum())
        if not case.kick:  # No mass comes back to such a node.
            nodes, masses = nodes[masses > 1e-40], masses[masses > 1e-40]
        held = masses > 1e-8 * masses.max()
        yield nodes[held], masses[held], volume, math.log(total)


def measure(case: Case, rng: np.random.Generator) -> tuple[float, list[Score]]:
    """Return our mean KL, and the scores of our filter, of plain and of regularised particles."""
    ours, mixtures = run_ours(case)
    results = [ours, run_particles(case, rng, 0.0), run_particles(case, rng, 0.6)]
    divergences, squares, total = [], [], 0.0
    for step, (nodes, masses, volume, log_likelihood) in enumerate(on_grid(case)):
        divergences.append(masses @ (np.log(masses / volume) - mixtures[step].logpdf(nodes)))
        mean, cov = weighted_moments(nodes, masses / masses.sum())
        gaps = np.array([result.means[step] for result in results]) - mean
        squares.append(np.mean(gaps * np.linalg.solve(cov, gaps.T).T, axis=1))
        total += log_likelihood
    errors = np.sqrt(np.mean(squares, axis=0)).tolist()
    return float(np.mean(divergences)), [
        Score(error, abs(result.log_likelihood - total), result.seconds)
        for error, result in zip(errors, results, strict=True)
    ]


def readings(quick: bool, runs: int = 5, seed: int = 0) -> Iterator[Row]:
    """Yield a row for each kind, dimension and motion, and then the targets."""
    kinds, runs, steps = (["Poisson"], 1, 20) if quick else (list(KINDS), runs, STEPS)
    rows = []
    for name, dim, moves in ((n, d, m) for n in kinds for d in (1, 2) for m in (True, False)):
        label = f"{name} readings, {dim}-D, {'moving' if moves else 'constant'}"
        rngs = [generator(label, seed, run) for run in range(runs)]
        each = [measure(simulate(KINDS[name], dim, moves, rng, steps), rng) for rng in rngs]
        kl, scores = np.mean([kl for kl, _ in each]), np.array([scores for _, scores in each])
        errors, misses = np.sqrt(np.mean(scores[..., 0] ** 2, axis=0)), scores[..., 1].max(axis=0)
        rival = 1 + int(errors[1:].argmin())
        time = np.median(scores[:, 0, 2] / scores[:, rival, 2])
        rows.append((kl, misses[0], errors[0] / errors[rival], time))
        yield Row(
            label,
            f"KL {kl:.4f}; log-likelihood off by {misses[0]:.2f} (particles {misses[rival]:.2f}); "
            f"mean off by {errors[0]:.4f} sd ({errors[rival]:.4f}); time {time:.2f} of theirs",
        )
    targets = (
        ("mean KL from the grid", MOST_KL),
        ("error of the total log-likelihood", MOST_MISS),
        (f"error of the mean over that of {PARTICLES:,} particles", 1),
        ("time over theirs", 1),
    )
    for (work, most), values in zip(targets, np.array(rows).T, strict=True):
        result = f"{values.max():.3g}; {np.sum(values > most)} of {len(values)} rows are over"
        yield Row(f"Readings: {work}, worst row", result, f"≤ {most}", bool(values.max() <= most))
