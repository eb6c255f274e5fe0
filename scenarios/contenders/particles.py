"""A vectorised particle filter, plain or regularised."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Array, gaussian_noise, unwrapped, weighted_moments, wrapped
from scenarios.contenders.interface import Cloud, Estimate
from scenarios.problems import Model, Observations, Propagation

# Shares of the particle count: the effective size that triggers resampling, without and with a
# jitter, and the least that one stage of a progressive correction may leave.
RESAMPLE_BELOW, JITTER_BELOW = 0.5, 0.2
STAGE_KEEPS = 0.2
MAX_STAGES = 25


class _Particles(NamedTuple):
    x: Array
    weights: Array
    motions: np.ndarray | None  # which motion each is in, if the model switches


@dataclass(frozen=True)
class ParticleFilter:
    """The bootstrap filter (Gordon et al. 1993), with systematic resampling when it is needed.

    With a `bandwidth` it is the regularised filter with progressive correction (Musso, Oudjane
    and Le Gland 2001): a sharp likelihood is applied in stages, and each resampling draws from a
    Gaussian kernel, shrunk to keep the mean and covariance (Liu and West 2001).

    With a `jitter` it disturbs its particles as little as it can, which suits a model with no
    process noise: it resamples later, and of each particle's copies it leaves the first where it
    is. DAPPER's filter is of this kind (Raanes, Chen and Grudzien, JOSS 9(94), 2024).

    Attributes
    ----------
    count : int
        The number of particles.
    bandwidth : float
        The kernel's width as a multiple of Silverman's. 0 is the plain bootstrap filter.
    jitter : float
        The sd of the noise that a duplicate gets, as a share of the cloud's.
    """

    count: int = 10_000
    bandwidth: float = 0.0
    jitter: float = 0.0

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the weighted particles after each measurement."""
        x = np.asfortranarray(model.prior.sample(self.count, rng))
        weights, models = np.full(self.count, 1 / self.count), model.under_each_motion()
        motions = (
            rng.choice(len(models), self.count, p=np.asarray(model.switches.start))
            if model.switches
            else None
        )
        cloud = _Particles(x, weights, motions)
        for dt, z, motion_inputs, sensor_inputs in observations:
            if _effective_share(cloud.weights) < (JITTER_BELOW if self.jitter else RESAMPLE_BELOW):
                cloud = self._resample(cloud, rng)
            if dt > 0:
                cloud = _moved(cloud, model, models, dt, motion_inputs, rng)
            for points in model.updates(z):
                cloud = cloud._replace(x=unwrapped(cloud.x, cloud.weights, model.prior.angles))
                cloud = self._correct(
                    cloud, partial(log_likelihoods, model, points, sensor_inputs), rng
                )
            cloud = cloud._replace(x=unwrapped(cloud.x, cloud.weights, model.prior.angles))
            yield Estimate(*weighted_moments(cloud.x, cloud.weights), Cloud(cloud.x, cloud.weights))

    def propagate(self, problem: Propagation, rng: np.random.Generator) -> Estimate:
        """Push a plain Monte Carlo sample through g."""
        weights = np.full(self.count, 1 / self.count)
        points = unwrapped(
            problem.g(problem.prior.sample(self.count, rng)), weights, problem.angles
        )
        return Estimate(*weighted_moments(points, weights), Cloud(points, weights))

    def _correct(
        self, cloud: _Particles, log_likelihood: Callable[[Array], Array], rng: np.random.Generator
    ) -> _Particles:
        """Apply the likelihood, in powers that sum to one if the filter is regularised."""
        remaining = 1.0
        for stages_left in reversed(range(MAX_STAGES if self.bandwidth else 1)):
            scores = log_likelihood(cloud.x)
            power = remaining
            updated = _reweighted(cloud.weights, power * scores)
            while stages_left and _effective_share(updated) < STAGE_KEEPS and power > 1e-12:
                power /= 3
                updated = _reweighted(cloud.weights, power * scores)
            cloud = cloud._replace(weights=updated)
            if power == remaining:
                break
            remaining -= power
            cloud = self._resample(cloud, rng)
        return cloud

    def _resample(self, cloud: _Particles, rng: np.random.Generator) -> _Particles:
        x, weights, motions = cloud
        count = len(x)
        parents = np.repeat(np.arange(count), systematic_counts(weights, count, rng.random()))
        chosen = x.T.take(parents, axis=1).T
        if self.jitter:
            duplicates, cov = np.diff(parents, prepend=-1) == 0, weighted_moments(x, weights)[1]
            chosen[duplicates] += gaussian_noise(self.jitter**2 * cov, duplicates.sum(), rng)
        elif width := self.kernel_width(*x.shape):
            mean, cov = weighted_moments(x, weights)
            chosen = mean + np.sqrt(1 - width**2) * (chosen - mean)
            chosen += gaussian_noise(width**2 * cov, count, rng)
        return _Particles(
            chosen, np.full(count, 1 / count), None if motions is None else motions[parents]
        )

    def kernel_width(self, count: int, dimension: int) -> float:
        """Return the kernel's width as a share of the cloud's."""
        silverman = (4 / (count * (dimension + 2))) ** (1 / (dimension + 4))
        return self.jitter or float(min(self.bandwidth * silverman, 1.0))


def _moved(
    cloud: _Particles,
    model: Model,
    models: list[Model],
    dt: float,
    inputs: Any,
    rng: np.random.Generator,
) -> _Particles:
    if cloud.motions is None or model.switches is None:
        x = model.move(cloud.x, dt, **inputs)
        x += gaussian_noise(model.process_noise(dt), len(x), rng)
        return cloud._replace(x=x)
    edges = np.cumsum(model.switches.transition, axis=1)[cloud.motions, :-1]
    motions, x = np.sum(rng.random((len(edges), 1)) > edges, axis=1), cloud.x.copy("K")
    for number, each in enumerate(models):
        if (own := motions == number).any():
            x[own] = each.move(x[own], dt, **inputs) + gaussian_noise(
                each.process_noise(dt), own.sum(), rng
            )
    return _Particles(x, cloud.weights, motions)


def log_likelihoods(model: Model, z: Array, inputs: Any, x: Array) -> Array:
    """Return the log-likelihood (n,) of states (n, d), up to a constant, given z or a scan."""
    if model.likelihood:
        return model.likelihood.log_p(z, x.copy("K"), **inputs)
    noise = model.measurement_noise()
    whitener = np.linalg.inv(np.linalg.cholesky(noise))
    terms = []
    for origin in model.origins or [{}]:
        predicted = model.measure(x, **inputs, **origin)
        for point in _within_reach(z, predicted, noise, model) if model.clutter else [z]:
            residuals = np.dot(whitener, wrapped(point - predicted, model.angles).T)
            terms.append(-0.5 * np.einsum("ij,ij->j", residuals, residuals))
    if (clutter := model.clutter) and (clutter.detection < 1 or not terms):
        peak = (
            clutter.detection
            / np.sqrt(np.linalg.det(2 * np.pi * noise))
            / max(len(model.origins), 1)
        )
        terms.append(
            np.full(len(x), np.log((1 - clutter.detection) * clutter.density / peak + 1e-300))
        )
    if len(terms) == 1:
        return terms[0]
    largest = np.max(terms, axis=0)
    return np.asarray(
        largest + np.log(sum(np.exp(np.maximum(term - largest, -50)) for term in terms))
    )


def _within_reach(scan: Array, predicted: Array, noise: Array, model: Model) -> Array:
    """Leave out the points of a scan that are far from every particle."""
    reach = 6 * np.sqrt(np.diag(noise))
    near = (scan > predicted.min(axis=0) - reach) & (scan < predicted.max(axis=0) + reach)
    near[:, list(model.angles)] = True
    return scan[near.all(axis=1)]


def systematic_counts(weights: Array, total: int, offset: float) -> np.ndarray:
    """Return how many of `total` evenly spaced draws, shifted by `offset`, fall on each weight."""
    cumulative = np.cumsum(weights)
    edges = np.minimum((cumulative / cumulative[-1] * total + offset).astype(np.intp), total)
    return np.diff(edges, prepend=0)


def _reweighted(weights: Array, log_factors: Array) -> Array:
    with np.errstate(divide="ignore"):
        logs = np.log(weights) + log_factors
    best = logs.max()
    if not np.isfinite(best):
        raise ValueError("the particles' likelihood is not finite")
    factors = np.exp(logs - best)
    return factors / factors.sum()


def _effective_share(weights: Array) -> float:
    return float(1 / (len(weights) * (weights @ weights)))
