"""Prior × likelihood, point by point, in the few directions that the likelihood reads."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gsf.base.arrays import Array, Indices, triangular, wrap_where
from gsf.base.stack import Stack
from gsf.step.settings import Settings

_MOST_CALLS, _POINTS_EACH, _ROUND = 600, 4000, 8000


@dataclass
class Work:
    """What a search may still ask of the model. Each stage is cut short once that is spent."""

    calls: int
    points: int
    reserved: float = 0.0  # points that are kept for later stages

    @classmethod
    def allowed_by(cls, settings: Settings) -> "Work":
        """Return the budget of one update. With fewer points, it would miss half of a ring."""
        return cls(_MOST_CALLS, _POINTS_EACH * max(settings.max_components, 8))

    def spend(self, points: int) -> None:
        """Count one call."""
        self.calls, self.points = self.calls - 1, self.points - points

    @property
    def is_spent(self) -> bool:
        """Whether either has run out, or would in one more round of a fit."""
        return self.calls <= 0 or self.points <= max(_ROUND, self.reserved)


class Modes(NamedTuple):
    """Where n descents of the cost ended."""

    parents: Indices  # (n,)
    points: Array  # (n, r)
    costs: Array  # (n,)
    roots: Array  # (n, r, r), triangular factors of the precisions there

    @property
    def misfits(self) -> Array:
        """(n,), the likelihood's part of the cost."""
        return self.costs - half_square(self.points)


@dataclass(frozen=True)
class Target(ABC):
    """The posterior of each prior component, the point's *parent*.

    A point ξ (r,) of parent k is the state prior.means[k] + seen[k] ξ. Its prior is N(0, I).
    """

    prior: Stack
    seen: Array  # (k, d, r), the part of each factor that the likelihood depends on
    unseen: Array  # (k, d, d − r), the rest of it
    work: Work
    may_have_edges: ClassVar[bool] = False
    first_step: ClassVar[float] = 0.01  # of a descent from a draw of the prior

    @abstractmethod
    def costs(self, parents: Indices, points: Array) -> Array:
        """Return −log(prior × likelihood) (n, ...) of `points` (n, ..., r), less constants."""

    @abstractmethod
    def descend(self, parents: Indices, starts: Array, lengths: Array) -> Modes:
        """Descend the cost from `starts` (n, r), with first steps of about `lengths` (n,)."""

    @property
    def rank(self) -> int:
        """The r in these shapes."""
        return int(self.seen.shape[2])

    def states_at(self, parents: Indices, points: Array) -> Array:
        """Return the states (n, d) of `points` (k, ..., r), a row of them for each parent."""
        each = math.prod(points.shape[:-1]) // max(len(parents), 1)
        steps = points.reshape(len(parents), each, self.rank) @ self.seen[parents].transpose(
            0, 2, 1
        )
        return (self.prior.means[parents, None] + steps).reshape(-1, self.prior.dim)

    def costs_of(self, parent: int, points: Array) -> Array:
        """Return the costs (n,) of `points` (n, r) of one parent."""
        return self.costs(np.array([parent]), points)

    def best_of(self, modes: Modes) -> int:
        """Return the row of the highest mode."""
        return int(np.argmin(modes.costs - self.prior.log_weights[modes.parents]))

    def in_state_space(self, parent: int, mixture: Stack) -> Stack:
        """Return one parent's components in ξ as components of the whole state."""
        prior, seen = self.prior, self.seen[parent]
        rest = np.broadcast_to(self.unseen[parent], (len(mixture), *self.unseen.shape[1:]))
        return Stack.of(
            mixture.log_weights + prior.log_weights[parent],
            wrap_where(prior.means[parent] + mixture.means @ seen.T, prior.angles),
            triangular(np.concatenate([seen @ mixture.factors, rest], axis=2)),
            prior.angles,
        )


def half_square(vectors: Array) -> Array:
    """Return half the squared length along the last axis, and inf in place of NaN."""
    return np.fmin(0.5 * np.einsum("...i,...i->...", vectors, vectors), np.inf)


def seen_and_unseen(prior: Stack, directions: Array) -> tuple[Array, Array]:
    """Turn each factor so that its first r columns alone move along `directions`; part them."""
    scales = prior.sds @ np.abs(directions).T
    rows = directions @ prior.factors / np.where(scales > 0, scales, 1.0)[:, :, None]
    _, lengths, turns = np.linalg.svd(rows)
    rank = int((lengths > 1e-13).sum(axis=1).max())
    turned = prior.factors @ turns.transpose(0, 2, 1)
    return turned[:, :, :rank], turned[:, :, rank:]
