"""A sensor's posterior, and Levenberg–Marquardt descents of it, with one call of h a round."""

from dataclasses import dataclass

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, wrap_where
from gsf.kernels.records import COST, DESCENT_HEAD, FINEST, LENGTH, MISFIT, PARENT
from gsf.step.model.calls import Call, call_where_defined
from gsf.step.model.evaluation import plain_values
from gsf.step.search.target import Modes, Target, half_square

_MOST_ROUNDS = 80


@dataclass(frozen=True)
class SensorTarget(Target):
    """The likelihood is that of one Gaussian term of the noise."""

    call: Call
    directions: Array  # (n, d), that h reads
    z: Array  # (m,), less the noise's mean
    whitener: Array  # (m, m), the inverse of the noise's factor

    def _values(self, states: Array) -> Array:
        """Return h (n, m), which is not finite where a state is impossible."""
        self.work.spend(len(states))
        values = plain_values(self.call, states.copy())
        if type(values) is np.ndarray:
            return values
        return call_where_defined(self.call, states).outputs

    def residuals(self, parents: Indices, points: Array) -> Array:
        """Return z − h in units of the noise, (n, ..., m); NaN where a point is impossible."""
        misses = self.z - self._values(self.states_at(parents, points))
        misses[np.isinf(misses)] = np.nan
        whitened = wrap_where(misses, self.call.output_angles) @ self.whitener.T
        return np.asarray(whitened.reshape(*points.shape[:-1], -1))

    def costs(self, parents: Indices, points: Array) -> Array:
        """See `Target`."""
        return half_square(self.residuals(parents, points)) + half_square(points)

    def points_at(self, parent: int, point: Array) -> Array:
        """Return each parent's point (k, r) at which h is as it is at one parent's `point`."""
        prior, rows = self.prior, self.directions @ self.seen
        sds = np.linalg.norm(rows, axis=2)
        sds = np.where(sds > 0, sds, np.inf)
        gaps = wrap_where(
            prior.means[parent] + self.seen[parent] @ point - prior.means, prior.angles
        )
        inverses = np.linalg.pinv(rows / sds[:, :, None])
        return np.einsum("kij,kj->ki", inverses, gaps @ self.directions.T / sds)

    def descend(
        self, parents: Indices, starts: Array, lengths: Array, heed_prior: bool = True
    ) -> Modes:
        """Without `heed_prior`, follow the likelihood alone, however faint its slope."""
        (count, rank), width = starts.shape, len(self.z)
        middle, pull = DESCENT_HEAD + rank, 1.0 if heed_prior else 1e-40
        # For each parent, a step in ξ that rounding of the state does not swallow.
        sds = np.linalg.norm(self.seen, axis=2)
        ratios = np.abs(self.prior.means) / np.where(sds > 0, sds, np.inf)
        finest = 1e-14 + 1e-13 * np.minimum(ratios.max(axis=1), 1e9)
        table = np.zeros((count, middle + rank * (rank + width + 5) + width))
        table[:, [COST, MISFIT]], table[:, LENGTH], table[:, PARENT] = np.inf, lengths, parents
        table[:, FINEST], table[:, DESCENT_HEAD:middle] = finest[parents], starts
        table[:, middle : middle + rank * rank : rank + 1] = 1.0
        values = np.empty((0, width))
        frames = np.c_[self.prior.means, self.seen.reshape(len(sds), -1)]
        reading = np.ascontiguousarray(np.vstack([self.z, self.call.output_angles, self.whitener]))
        for _ in range(_MOST_ROUNDS):
            states = kernels.descend(table, values, frames, reading, rank, pull)
            if not len(states) or (len(values) and self.work.is_spent):
                break
            values = self._values(states)
        points = table[:, DESCENT_HEAD:middle]
        roots = table[:, middle : middle + rank * rank].reshape(count, rank, rank)
        return Modes(parents, points, half_square(points) + table[:, MISFIT], roots)
