"""Prior × likelihood, point by point, in the few coordinates that the sensor reads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, Mask, triangular, wrap_where
from gsf.base.lattice import cached_normal_points
from gsf.base.stack import Stack
from gsf.step.model.calls import Call, call_where_defined
from gsf.step.model.evaluation import plain_values

_REACHES = np.array([1e-6, 1e-3, 0.3, 1, 1, 1, 3, 3, 10, 10])  # in sds


@dataclass
class Work:
    """What a search may still ask of h. Each stage cuts its work short once that is spent."""

    calls: int
    points: int

    @property
    def is_spent(self) -> bool:
        """Whether either has run out."""
        return self.calls <= 0 or self.points <= 0


@dataclass(frozen=True)
class Target:
    """One noise term's posterior of each prior component, the point's *parent*.

    A point ξ (r,) of parent k is the state prior.means[k] + seen[k] ξ. Its prior is N(0, I).
    """

    call: Call
    prior: Stack
    seen: Array  # (k, d, r), the part of each factor that h depends on
    unseen: Array  # (k, d, d − r), the rest of it
    read: Indices  # the coordinates that h depends on
    z: Array  # (m,), less the noise's mean
    whitener: Array  # (m, m), the inverse of the noise's factor
    work: Work

    @cached_property
    def frames(self) -> Array:
        """See `gsf.kernels.descent`."""
        return np.concatenate([self.prior.means, self.seen.reshape(len(self.seen), -1)], axis=1)

    @cached_property
    def reading(self) -> Array:
        """See `gsf.kernels.descent`."""
        return np.ascontiguousarray(np.vstack([self.z, self.call.output_angles, self.whitener]))

    @cached_property
    def resolutions(self) -> Array:
        """For each parent, a step in ξ that rounding of the state does not swallow."""
        sds = np.linalg.norm(self.seen, axis=2)
        ratios = np.abs(self.prior.means) / np.where(sds > 0, sds, np.inf)
        return np.asarray(1e-14 + 1e-13 * np.minimum(ratios.max(axis=1), 1e9))

    def values(self, states: Array) -> Array:
        """Return h (n, m), which is not finite where a state is impossible."""
        self.work.calls -= 1
        self.work.points -= len(states)
        values = plain_values(self.call, states.copy())
        return (
            values if type(values) is np.ndarray else call_where_defined(self.call, states).outputs
        )

    def points_at(self, parent: int, point: Array) -> Array:
        """Return each parent's point (k, r) at which h is as it is at one parent's `point`."""
        state, rows = self.prior.means[parent] + self.seen[parent] @ point, self.seen[:, self.read]
        sds = np.linalg.norm(rows, axis=2)
        sds = np.where(sds > 0, sds, np.inf)
        gaps = wrap_where(state - self.prior.means, self.prior.angles)[:, self.read]
        return np.einsum("kij,kj->ki", np.linalg.pinv(rows / sds[:, :, None]), gaps / sds)

    def _evaluate(self, parents: Indices, points: Array) -> Array:
        flat = np.array(points, order="C").reshape(-1, points.shape[-1])
        values = self.values(kernels.states_at(self.frames, np.ascontiguousarray(parents), flat))
        return kernels.costs_at(values, flat, self.reading).reshape(*points.shape[:-1], -1)

    def residuals(self, parents: Indices, points: Array) -> Array:
        """Return z − h in units of the noise, (n, ..., m); NaN where a point is impossible."""
        return self._evaluate(parents, points)[..., 1:]

    def costs(self, parents: Indices, points: Array) -> Array:
        """Return −log(prior × likelihood) (n, ...) of `points` (n, ..., r), less constants."""
        return self._evaluate(parents, points)[..., 0]

    def costs_of(self, parent: int, points: Array) -> Array:
        """Return the same (n,) for `points` (n, r) of one parent."""
        return self.costs(np.array([parent]), points)


def half_square(vectors: Array) -> Array:
    """Return half the squared length along the last axis, and inf in place of NaN."""
    return np.fmin(0.5 * np.einsum("...i,...i->...", vectors, vectors), np.inf)


def seen_and_unseen(prior: Stack, read: Indices) -> tuple[Array, Array]:
    """Turn each factor so that its first r columns alone move the coordinates `read`; part them."""
    factors, sds = prior.factors, prior.sds
    rows = factors[:, read] / np.where(sds > 0, sds, 1.0)[:, read, None]
    _, lengths, turns = np.linalg.svd(rows)
    rank = int((lengths > 1e-13).sum(axis=1).max())
    turned = factors @ turns.transpose(0, 2, 1)
    return turned[:, :, :rank], turned[:, :, rank:]


def what_is_read(prior: Stack, call: Call) -> Mask:
    """Find what each output reads (m, d), by changing one coordinate at a time, near and far."""
    sds = np.linalg.norm(prior.factors, axis=2)
    heaviest, dim = np.argmax(prior.log_weights), sds.shape[1]
    scales = _REACHES[:, None] * sds.max(axis=0)
    unit = cached_normal_points(len(scales), dim)[:, None]
    # The far ones are mirrored, which crosses a step where h is flat on both sides.
    moves = np.where(_REACHES[:, None, None] > 1, -2 * unit, 0.61)
    moved = prior.means[heaviest] + scales[:, None] * (unit + moves * np.eye(dim + 1, dim, -1))
    outputs = call_where_defined(call, moved.reshape(-1, dim)).outputs
    outputs = outputs.reshape(len(scales), dim + 1, -1)
    same = (outputs[:, 1:] == outputs[:, :1]) | (
        np.isnan(outputs[:, 1:]) & np.isnan(outputs[:, :1])
    )
    reads = ~same.all(axis=0).T
    # An output that never changed may do so elsewhere, with any coordinate.
    return np.asarray(reads | ~reads.any(axis=1, keepdims=True))


def coordinates_read(prior: Stack, call: Call) -> Indices:
    """Return the coordinates that h depends on, or that have bounds."""
    bounded = np.zeros(prior.dim, dtype=bool)
    if call.bounds is not None:
        bounded[: len(call.state_angles)] = np.isfinite(call.bounds).any(axis=0)
    return np.flatnonzero(what_is_read(prior, call).any(axis=0) | bounded)


def in_state_space(prior: Stack, seen: Array, unseen: Array, parent: int, fitted: Stack) -> Stack:
    """Return one parent's components in ξ as components of the whole state."""
    rest = np.broadcast_to(unseen[parent], (len(fitted.means), *unseen.shape[1:]))
    return Stack.of(
        fitted.log_weights + prior.log_weights[parent],
        prior.means[parent] + fitted.means @ seen[parent].T,
        triangular(np.concatenate([seen[parent] @ fitted.factors, rest], axis=2)),
        prior.angles,
    )
