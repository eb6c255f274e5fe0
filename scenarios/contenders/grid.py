"""The exact posterior of a 1-D state, by quadrature on a grid."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scenarios.arrays import Array, weighted_moments
from scenarios.contenders.interface import Estimate, FilteringOnly, GridDensity
from scenarios.contenders.particles import log_likelihoods
from scenarios.problems import Model, Observations

# Nodes this far below the best, in the density or in the likelihood, are left out of the sums.
NEGLIGIBLE_LOG = 80.0
LOG_FLOOR = -700.0


@dataclass(frozen=True)
class GridFilter(FilteringOnly):
    """The point-mass filter on `points` evenly spaced nodes from `low` to `high`."""

    low: float
    high: float
    points: int

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the posterior on the grid after each measurement."""
        states = self._nodes()[:, None]
        log_density = model.prior.logpdf(states)
        for dt, z, motion_inputs, sensor_inputs in observations:
            log_likelihood = log_likelihoods(model, z, sensor_inputs, states)
            if dt > 0:
                sources, targets = _held(log_density), _held(log_likelihood)
                kernel = self._kernel(model, dt, motion_inputs, sources, targets)
                predicted = np.zeros(self.points)
                predicted[targets] = kernel @ np.exp(log_density[sources])
                log_density = np.log(np.maximum(predicted, np.exp(LOG_FLOOR)))
            log_density = self._normalised(log_density + log_likelihood)
            yield self._estimate(log_density)

    def _nodes(self) -> Array:
        return np.linspace(self.low, self.high, self.points)

    @property
    def _spacing(self) -> float:
        return (self.high - self.low) / (self.points - 1)

    def _kernel(
        self, model: Model, dt: float, inputs: Mapping[str, Any], sources: Any, targets: Any
    ) -> Array:
        """Return the transition density (targets, sources), up to a factor."""
        states, variance = self._nodes()[:, None], model.process_noise(dt)[0, 0]
        if variance < self._spacing**2:
            raise ValueError("the grid's spacing must be below the process noise's sd")
        moved = model.move(states[sources], dt, **inputs)
        return np.asarray(np.exp(-0.5 / variance * (states[targets] - moved.T) ** 2))

    def _normalised(self, log_density: Array) -> Array:
        log_density = log_density - log_density.max()
        return np.asarray(log_density - np.log(np.exp(log_density).sum() * self._spacing))

    def _estimate(self, log_density: Array) -> Estimate:
        density = GridDensity(self._nodes(), log_density)
        if density.masses[[0, -1]].sum() > 1e-6:
            raise ValueError(f"the posterior leaves the grid from {self.low} to {self.high}")
        return Estimate(*weighted_moments(density.nodes[:, None], density.masses), density)


@dataclass(frozen=True)
class GridSmoother(GridFilter):
    """The point-mass smoother (Kitagawa, JASA 82(400), 1987)."""

    smooths: ClassVar[bool] = True

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the density on the grid at each step, given all measurements."""
        estimates = super().filter(model, observations, rng)
        filtered = [e.density.log_density for e in estimates if isinstance(e.density, GridDensity)]
        smoothed = [filtered.pop()]
        for before, (dt, _, inputs, _) in zip(
            filtered[::-1], list(observations)[::-1], strict=False
        ):
            after = smoothed[-1]
            if dt > 0:
                sources, targets = _held(before), _held(after)
                joint = self._kernel(model, dt, inputs, sources, targets) * np.exp(before[sources])
                masses = np.zeros(self.points)
                masses[sources] = np.exp(after[targets]) / (joint.sum(axis=1) + 1e-290) @ joint
                after = self._normalised(np.log(np.maximum(masses, np.exp(LOG_FLOOR))))
            smoothed.append(after)
        yield from map(self._estimate, smoothed[::-1])


def _held(log_values: Array) -> Any:
    return log_values > log_values.max() - NEGLIGIBLE_LOG
