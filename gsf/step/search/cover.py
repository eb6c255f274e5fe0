"""A Gaussian on each summit that matters, as wide as the density is there."""

from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, Indices, end_to_end, rows_of
from gsf.base.stack import Stack
from gsf.step.search.descent import Summits
from gsf.step.search.summits import best_of_each
from gsf.step.search.target import Target

_MOST_PEAKS = 64  # of one owner
_NEGLIGIBLE = 20.0  # nats under the heaviest peak
_RISE = 2.0  # of the cost, at two sds from the summit of a Gaussian
_RUNGS = np.geomspace(1e-12, 30, 42)  # in sds of the prior


class Peaks(NamedTuple):
    """Gaussians in ξ. A weight is the peak's mass, without its owner's weight."""

    owners: Indices
    log_weights: Array
    means: Array
    factors: Array  # (n, r, r), not triangular

    def of(self, owner: int) -> Stack:
        """Return one owner's peaks."""
        return Stack.of(*self[1:], np.zeros(self.means.shape[1], bool)).take(self.owners == owner)


def cover(target: Target, summits: Summits) -> Peaks:
    """Measure each owner's highest summit, set aside those that it covers, and so on."""
    found: list[Peaks] = []
    heaviest, log_priors = -np.inf, target.prior.log_weights
    while len(summits.owners) and len(found) < _MOST_PEAKS:
        rows = best_of_each(summits.owners, summits.costs)
        found.append(peaks := _measure(target, rows_of(summits, rows)))
        heaviest = max(heaviest, np.max(peaks.log_weights + log_priors[peaks.owners]))
        own = np.searchsorted(peaks.owners, summits.owners)
        # A lopsided peak's mean is not at its summit.
        centres = np.stack([peaks.means[own], summits.points[rows][own]], axis=2)
        gaps = np.linalg.solve(peaks.factors[own], summits.points[..., None] - centres)
        # No peak is wider than the prior, so its height bounds its mass.
        left = log_priors[summits.owners] - summits.costs > heaviest - _NEGLIGIBLE
        left &= 0.5 * np.sum(gaps**2, axis=1).min(axis=1) > 1.05 * _RISE
        left[rows] = False
        summits = rows_of(summits, left)
    peaks = end_to_end(found)
    return rows_of(peaks, peaks.log_weights + log_priors[peaks.owners] >= heaviest - _NEGLIGIBLE)


def _measure(target: Target, summits: Summits) -> Peaks:
    """Find how far the density reaches along each axis: at a fold or an edge, no slope tells."""
    axes = summits.axes / np.linalg.norm(summits.axes, axis=1, keepdims=True)
    rays = np.stack([axes, -axes], axis=1).transpose(0, 1, 3, 2)
    ladder = summits.points[:, None, None, None] + _RUNGS[:, None] * rays[..., None, :]
    rises = target.costs(summits.owners, ladder) - summits.costs[:, None, None, None]
    rises[..., -1] = np.maximum(rises[..., -1], 2 * _RISE)
    above = np.maximum(np.argmax(rises > _RISE, axis=-1), 1)[..., None]
    # Between two rungs the cost is taken to follow a power law, which is exact for a Gaussian.
    low = np.log(np.clip(np.take_along_axis(rises, above - 1, -1), 1e-3, _RISE))[..., 0]
    high = np.log(np.clip(np.take_along_axis(rises, above, -1), 1.01 * _RISE, 1e4))[..., 0]
    part = (np.log(_RISE) - low) / (high - low)
    reaches = _RUNGS[above[..., 0] - 1] * (_RUNGS[1] / _RUNGS[0]) ** part
    ahead, behind = reaches[:, 0], reaches[:, 1]
    widths = (ahead + behind) / 4
    means = summits.points + np.einsum("nij,nj->ni", axes, (ahead - behind) / 2)
    return Peaks(
        summits.owners, np.log(widths).sum(1) - summits.costs, means, axes * widths[:, None]
    )
