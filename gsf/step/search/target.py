"""Prior × likelihood, point by point, in the few coordinates that the sensor reads."""

from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, Indices, triangular, wrap_where
from gsf.base.lattice import cached_normal_points
from gsf.base.stack import Stack
from gsf.step.model.calls import Call, call_where_defined

# A residual beyond this could not be squared and summed, and the point is taken as impossible.
_HUGE = 1e100


class Target(NamedTuple):
    """One noise term's posterior of each prior component, the point's *owner*.

    A point ξ (r,) of owner k is the state prior.means[k] + seen[k] ξ. Its prior is N(0, I).
    """

    call: Call
    prior: Stack
    seen: Array  # (k, d, r), the part of each factor that h depends on
    unseen: Array  # (k, d, d − r), the rest of it
    read: Indices  # the coordinates that h depends on
    z: Array  # (m,), less the noise's mean
    whitener: Array  # (m, m), the inverse of the noise's factor

    def states(self, owners: Indices, points: Array) -> Array:
        """Return the states (n, d) of `points` (n, r)."""
        return self.prior.means[owners] + np.einsum("nij,nj->ni", self.seen[owners], points)

    def points_at(self, state: Array) -> Array:
        """Return each owner's point (k, r) at which h is as it is at `state` (d,)."""
        rows, angles = self.seen[:, self.read], np.flatnonzero(self.call.state_angles)
        sds = np.linalg.norm(rows, axis=2)
        sds = np.where(sds > 0, sds, np.inf)
        gaps = wrap_where((state - self.prior.means)[:, self.read], np.isin(self.read, angles))
        return np.einsum("kij,kj->ki", np.linalg.pinv(rows / sds[:, :, None]), gaps / sds)

    def residuals(self, owners: Indices, points: Array) -> Array:
        """Return z − h in units of the noise, (n, ..., m); NaN where a point is impossible."""
        flat = points.reshape(-1, points.shape[-1])
        states = self.states(np.repeat(owners, len(flat) // max(len(owners), 1)), flat)
        misses = self.z - call_where_defined(self.call, states).outputs
        white = wrap_where(misses, self.call.output_angles) @ self.whitener.T
        white[~(np.abs(white) < _HUGE).all(axis=1)] = np.nan
        return white.reshape(*points.shape[:-1], len(self.z))

    def costs(self, owners: Indices, points: Array) -> Array:
        """Return −log(prior × likelihood) (n, ...) of `points` (n, ..., r), less constants."""
        return half_square(points) + half_square(self.residuals(owners, points))

    def costs_of(self, owner: int, points: Array) -> Array:
        """Return the same (n,) for `points` (n, r) of one owner."""
        return np.asarray(self.costs(np.array([owner]), points[None])[0])


def half_square(vectors: Array) -> Array:
    """Return half the squared length along the last axis, and inf in place of NaN."""
    return np.fmin(0.5 * np.einsum("...i,...i->...", vectors, vectors), np.inf)


def seen_and_unseen(prior: Stack, read: Indices) -> tuple[Array, Array]:
    """Turn each factor so that its first r columns alone move the coordinates `read`; part them."""
    factors = prior.factors.copy()
    sds = np.linalg.norm(factors, axis=2)
    # An angle with an sd of π is as good as uniform; a wider one would only repeat its summits.
    wide = np.flatnonzero(prior.angles)
    factors[:, wide] *= (np.pi / np.maximum(sds[:, wide], np.pi))[:, :, None]
    rows = factors[:, read] / np.where(sds > 0, sds, 1.0)[:, read, None]
    _, lengths, turns = np.linalg.svd(rows)
    rank = int((lengths > 1e-13).sum(axis=1).max())
    turned = factors @ turns.transpose(0, 2, 1)
    return turned[:, :, :rank], turned[:, :, rank:]


def coordinates_read(prior: Stack, call: Call) -> Indices:
    """Find what h depends on, by changing one coordinate at a time, near and far."""
    sds = np.linalg.norm(prior.factors, axis=2)
    heaviest, dim = np.argmax(prior.log_weights), sds.shape[1]
    scales = np.array([1e-6, 1e-3, 0.3, 1, 1, 1, 3, 3, 10, 10])[:, None] * sds.max(axis=0)
    bases = prior.means[heaviest] + scales * cached_normal_points(len(scales), dim)
    moved = bases[:, None] + scales[:, None] * np.vstack([np.zeros(dim), 0.61 * np.eye(dim)])
    outputs = call_where_defined(call, moved.reshape(-1, dim)).outputs.reshape(
        len(bases), dim + 1, -1
    )
    same = (outputs[:, 1:] == outputs[:, :1]) | (
        np.isnan(outputs[:, 1:]) & np.isnan(outputs[:, :1])
    )
    changes = ~same.all(axis=2)
    # An output that never changed may do so elsewhere, with any coordinate.
    if same.all(axis=(0, 1)).any():
        return np.arange(dim)
    bounded = np.zeros(dim, dtype=bool)
    if call.bounds is not None:
        bounded[: len(call.state_angles)] = np.isfinite(call.bounds).any(axis=0)
    return np.flatnonzero(changes.any(axis=0) | bounded)


def in_state_space(prior: Stack, seen: Array, unseen: Array, owner: int, fitted: Stack) -> Stack:
    """Return one owner's components in ξ as components of the whole state."""
    rest = np.broadcast_to(unseen[owner], (len(fitted.means), *unseen.shape[1:]))
    return Stack.of(
        fitted.log_weights + prior.log_weights[owner],
        prior.means[owner] + fitted.means @ seen[owner].T,
        triangular(np.concatenate([seen[owner] @ fitted.factors, rest], axis=2)),
        prior.angles,
    )
