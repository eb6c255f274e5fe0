"""A particle smoother, which draws paths backwards through the filter's clouds."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scenarios.arrays import Array, gaussian_noise, square_root, unwrapped, weighted_moments
from scenarios.contenders.gaussians import divided
from scenarios.contenders.interface import Cloud, Estimate
from scenarios.contenders.particles import ParticleFilter, systematic_counts
from scenarios.problems import Model, Observations

# A step back costs the product of these.
KEPT, PATHS = 2000, 500


@dataclass(frozen=True)
class ParticleSmoother(ParticleFilter):
    """Backward simulation (Godsill, Doucet and West, JASA 99(465), 2004).

    With a `bandwidth` each particle stands for its kernel, so that a path can reach it although
    the process noise is small.
    """

    smooths: ClassVar[bool] = True

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the paths' points at each step."""
        estimates = super().filter(model, observations, rng)
        clouds = [_drawn(e.density, KEPT, rng) for e in estimates if isinstance(e.density, Cloud)]
        paths = [rng.permutation(clouds.pop())[:PATHS]]
        for cloud, (dt, _, inputs, _) in zip(clouds[::-1], list(observations)[::-1], strict=False):
            paths.append(
                self._step_back(model, cloud, paths[-1], dt, inputs, rng) if dt else paths[-1]
            )
        weights = np.full(PATHS, 1 / PATHS)
        for points in paths[::-1]:
            points = unwrapped(points, weights, model.prior.angles)
            yield Estimate(*weighted_moments(points, weights), Cloud(points, weights))

    def _step_back(
        self,
        model: Model,
        cloud: Array,
        after: Array,
        dt: float,
        inputs: Any,
        rng: np.random.Generator,
    ) -> Array:
        width = self.kernel_width(*cloud.shape)
        mean, cov = weighted_moments(cloud, np.full(KEPT, 1 / KEPT))
        centres = mean + np.sqrt(1 - width**2) * (cloud - mean)
        moved = model.move(centres, dt, **inputs)
        middle = moved.mean(axis=0)
        after = after - 2 * np.pi * np.isin(range(len(mean)), model.prior.angles) * np.rint(
            (after - middle) / (2 * np.pi)
        )
        slope = divided((moved - middle).T @ (centres - mean) / KEPT, max(1 - width**2, 1e-9) * cov)
        kernel = width**2 * cov
        spread = slope @ kernel @ slope.T + model.process_noise(dt)
        whitener = divided(square_root(spread).T, spread)
        sources, targets = (moved - middle) @ whitener.T, (after - middle) @ whitener.T
        logs = targets @ sources.T - 0.5 * np.sum(sources**2, axis=1)
        totals = np.cumsum(np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -50)), axis=1)
        chosen = np.sum(totals < rng.random((PATHS, 1)) * totals[:, -1:], axis=1)
        gain = divided(kernel @ slope.T, spread)
        jitter = gaussian_noise(kernel - gain @ spread @ gain.T, PATHS, rng)
        return np.asarray(centres[chosen] + (after - moved[chosen]) @ gain.T + jitter)


def _drawn(cloud: Cloud, count: int, rng: np.random.Generator) -> Array:
    return np.repeat(cloud.points, systematic_counts(cloud.weights, count, rng.random()), axis=0)
