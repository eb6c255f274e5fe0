"""The inside of a mixture: the form in which components pass from stage to stage."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, Mask, triangular


class Stack:
    """k components in d dimensions.

    No stage writes to a stack that it was given, which is why a failed step changes nothing.

    Attributes
    ----------
    table : (k, 1 + d + d²) ndarray
        A row for each: its log weight, its mean, and the lower-triangular factor of its covariance.
    angles : (d,) ndarray of bool
    motions : tuple of int, or None
        Under a switching motion, how many components each motion has; they stand in that order.
    chart : gsf.base.chart.Chart or None
        What the coordinates stand for, if the state has quaternions. Only a step's edge reads it.
    """

    __slots__ = ("angles", "chart", "motions", "table")

    def __init__(
        self, table: Array, angles: Mask, motions: tuple[int, ...] | None = None, chart: Any = None
    ) -> None:
        self.table, self.angles, self.motions, self.chart = table, angles, motions, chart

    @classmethod
    def of(cls, log_weights: Array, means: Array, factors: Array, angles: Mask) -> "Stack":
        """Pack arrays (k,), (k, d) and (k, d, d)."""
        count, dim = means.shape
        table = np.empty((count, 1 + dim + dim * dim))
        table[:, 0], table[:, 1 : 1 + dim] = log_weights, means
        table[:, 1 + dim :] = factors.reshape(count, dim * dim)
        return cls(table, angles)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def dim(self) -> int:
        """The size of the state."""
        return len(self.angles)

    @property
    def log_weights(self) -> Array:
        """(k,)."""
        return self.table[:, 0]

    @property
    def weights(self) -> Array:
        """(k,)."""
        return np.exp(self.table[:, 0])

    @property
    def means(self) -> Array:
        """(k, d)."""
        return self.table[:, 1 : 1 + len(self.angles)]

    @property
    def factors(self) -> Array:
        """(k, d, d)."""
        dim = len(self.angles)
        return self.table[:, 1 + dim :].reshape(-1, dim, dim)

    @property
    def sds(self) -> Array:
        """(k, d), of each component in each coordinate."""
        factors = self.factors
        return np.sqrt(np.einsum("kij,kij->ki", factors, factors))

    def moments(self) -> tuple[Array, Array]:
        """Return the mean (d,) and the covariance (d, d) of the whole."""
        both = kernels.mean_and_cov(self.table, self.angles)
        return both[0], both[1:]

    def place(self, unit: Array, levels: Array) -> Array:
        """Put each `unit` point (n, d) in the component at its level (n,) of summed weight."""
        sources = np.searchsorted(np.cumsum(self.weights)[:-1], levels)
        points: Array = self.means[sources] + np.einsum("nij,nj->ni", self.factors[sources], unit)
        return points

    def log_mass(self) -> float:
        """Return the log of the sum of the weights."""
        return float(np.logaddexp.reduce(self.log_weights, initial=-np.inf))

    def take(self, rows: Indices | Mask | slice) -> "Stack":
        """Return some components."""
        return Stack(self.table[rows], self.angles)

    def marginal(self, kept: list[int] | Mask) -> "Stack":
        """Return the components in some of their coordinates."""
        factors = triangular(self.factors[:, kept])
        return Stack.of(self.log_weights, self.means[:, kept], factors, self.angles[kept])

    def weighted(self) -> "Stack":
        """Return the components that have any weight."""
        return self.take(self.log_weights > -np.inf)

    def changed(
        self,
        *,
        log_weights: Array | None = None,
        means: Array | None = None,
        factors: Array | None = None,
    ) -> "Stack":
        """Return a copy with some parts replaced."""
        copy = Stack(self.table.copy(), self.angles)
        for name, part in ("log_weights", log_weights), ("means", means), ("factors", factors):
            if part is not None:
                getattr(copy, name)[...] = part
        return copy

    def scaled(self, log_factor: float | Array) -> "Stack":
        """Return a copy with the weights multiplied."""
        table = self.table.copy()
        table[:, 0] += log_factor
        return Stack(table, self.angles)

    def normalised(self) -> tuple["Stack", float]:
        """Return the components with weights that sum to 1, and the log of what they summed to."""
        table, _, log_total = kernels.prune(self.table, -math.inf)
        return Stack(table, self.angles), log_total


def joined(stacks: Sequence[Stack]) -> Stack:
    """Return the components of several stacks, end to end."""
    if len(stacks) == 1:
        return stacks[0]
    return Stack(np.concatenate([stack.table for stack in stacks]), stacks[0].angles)
