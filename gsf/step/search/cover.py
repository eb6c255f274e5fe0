"""A Gaussian on each mode that matters, as wide as the density is there."""

from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, end_to_end, rows_of
from gsf.base.stack import Stack
from gsf.kernels.records import RISE
from gsf.step.search.target import Modes, Target

_MOST_PEAKS, _AT_ONCE = 48, 16  # for each parent
_NEGLIGIBLE = 20.0  # nats under the heaviest peak
_RUNGS = np.geomspace(1e-12, 30, 42)  # in sds of the prior
_BOTH_WAYS = np.stack([_RUNGS, -_RUNGS])[:, None, :, None]


class Peaks(NamedTuple):
    """Gaussians in ξ. A weight is the peak's mass, without its parent's weight."""

    parents: Indices
    log_weights: Array
    means: Array
    factors: Array  # (n, r, r), with orthogonal columns

    def of(self, parent: int) -> Stack:
        """Return one parent's peaks."""
        _, *parts = rows_of(self, self.parents == parent)
        return Stack.of(parts[0], parts[1], parts[2], np.zeros(self.means.shape[1], bool))


def cover(target: Target, modes: Modes) -> Peaks:
    """Measure the highest modes that seem distinct, set aside those that they cover, and so on."""
    found: list[Peaks] = []
    heaviest, log_priors = -np.inf, target.prior.log_weights
    modes = rows_of(modes, np.argsort(modes.costs - log_priors[modes.parents]))
    room = _MOST_PEAKS * len(log_priors)
    # No peak is wider than the prior, so its height bounds its mass.
    while (
        room > 0
        and (left := log_priors[modes.parents] - modes.costs > heaviest - _NEGLIGIBLE).any()
    ):
        modes = rows_of(modes, left)
        count = len(modes.costs)
        most = min(room, _AT_ONCE * len(log_priors) if found else len(log_priors))
        shapes = np.hstack([modes.points, modes.roots.transpose(0, 2, 1).reshape(count, -1)])
        rows, _ = kernels.choose_peaks(
            modes.parents, modes.points, shapes, np.ones(count, bool), most
        )
        peaks, whiteners = _measure(target, rows_of(modes, rows))
        shapes[rows], measured = np.hstack([peaks.means, whiteners]), np.zeros(count, bool)
        measured[rows] = True
        chosen, left = kernels.choose_peaks(modes.parents, modes.points, shapes, measured, most)
        found.append(peaks := rows_of(peaks, np.searchsorted(rows, chosen)))
        heaviest = max(heaviest, (peaks.log_weights + log_priors[peaks.parents]).max())
        modes, room = rows_of(modes, left), room - len(chosen)
    peaks = end_to_end(found)
    return rows_of(peaks, peaks.log_weights + log_priors[peaks.parents] >= heaviest - _NEGLIGIBLE)


def _measure(target: Target, modes: Modes) -> tuple[Peaks, Array]:
    """Find how far the density reaches along each axis: at a fold or an edge, no slope tells.

    Also returns each peak's map (r²,) into its sds.
    """
    (count, rank), rays = modes.points.shape, np.linalg.svd(modes.roots)[0].transpose(0, 2, 1)
    ladder = modes.points[:, None, None, None] + _BOTH_WAYS * rays[:, None, :, None]
    rises = target.costs(modes.parents, ladder).reshape(count, -1) - modes.costs[:, None]
    ahead, behind = _reaches(rises.reshape(-1, len(_RUNGS))).reshape(count, 2, rank).swapaxes(0, 1)
    widths = (ahead + behind) / 4
    means = modes.points + np.einsum("nji,nj->ni", rays, (ahead - behind) / 2)
    factors = (rays * widths[:, :, None]).transpose(0, 2, 1)
    peaks = Peaks(modes.parents, np.log(widths).sum(1) - modes.costs, means, factors)
    return peaks, (rays / widths[:, :, None]).reshape(count, -1)


def _reaches(rises: Array) -> Array:
    """Return how far each ray goes before its cost (rays, rungs) has risen by `RISE`."""
    above, rays = np.c_[rises[:, 1:-1] > RISE, np.ones(len(rises))].argmax(1), np.arange(len(rises))
    low, high = np.clip(rises[rays, above], 1e-3, RISE), rises[rays, above + 1]
    high = np.where(high > 1.01 * RISE, np.minimum(high, 1e4), 2 * RISE)
    # Between two rungs the cost is taken to follow a power law, which is exact for a Gaussian.
    return _RUNGS[above] * (_RUNGS[1] / _RUNGS[0]) ** (np.log(RISE / low) / np.log(high / low))
