"""What a contender, ours or a baseline, gives the measures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.problems import Model, Observations, Propagation


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points (n, d) with normalised weights (n,): particles, or a Monte Carlo sample."""

    points: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class GridDensity:
    """A 1-D density as its logarithm (n,) on evenly spaced nodes (n,)."""

    nodes: Array
    log_density: Array

    @property
    def masses(self) -> Array:
        """The probability of each node's cell."""
        return np.exp(self.log_density) * (self.nodes[1] - self.nodes[0])

    def logpdf(self, x: Array) -> Array:
        """Interpolate the log density at points (n, 1)."""
        return np.interp(x[:, 0], self.nodes, self.log_density, left=-np.inf, right=-np.inf)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A mean (d,), a covariance (d, d), and the density where it is more than their Gaussian."""

    mean: Array
    cov: Array
    density: GaussianMixture | Cloud | GridDensity | None = None


class Contender(Protocol):
    """A filter in a comparison. It never sees the truth.

    One whose attribute `smooths` is true yields its estimates given all measurements.
    """

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the posterior after each measurement."""
        ...

    def propagate(self, problem: Propagation, rng: np.random.Generator) -> Estimate:
        """Return the density of g(x)."""
        ...


class FilteringOnly:
    """A contender that has nothing to offer for a propagation."""

    def propagate(self, problem: Propagation, rng: np.random.Generator) -> Estimate:
        """Refuse."""
        raise TypeError(f"{type(self).__name__} takes filtering problems only")
