"""The smoothed constant-velocity track of a linear problem, as one banded system.

That track is a cubic smoothing spline. Its knots need be no closer
than the time over which the smoother averages, so a fast log costs little more than a slow one.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import linalg, sparse

from scenarios.arrays import Array

_FEWEST_CELLS = 8
_PAIRS = list(combinations_with_replacement(range(4), 2))


class Spline:
    """A track's posterior precision, given its information (n, d, d) at ascending `times` (n,).

    The unknowns are the position and the velocity at each knot, (2 knots, d), with the knots'
    spacing as the unit of time. The first knot has a flat prior.
    """

    def __init__(self, times: Array, information: Array, q: float) -> None:
        self._dim = dim = information.shape[1]
        spacing = _spacing(times, np.trace(information, axis1=1, axis2=2) / dim, q)
        cells, u = np.divmod((times - times[0]) / spacing, 1)
        knots = np.union1d(cells, cells + 1)  # A gap in the log needs none.
        self._cells = np.array(np.searchsorted(knots, cells), ndmin=1)
        self._gaps = np.diff(knots)
        self._q = q * spacing**3
        self._hermite = np.array(
            [(1 + 2 * u) * (1 - u) ** 2, u * (1 - u) ** 2, u**2 * (3 - 2 * u), u**2 * (u - 1)]
        )
        columns = 2 * self._cells[:, None] + np.arange(4)
        self.basis = sparse.csr_array(
            (self._hermite.T.ravel(), columns.ravel(), 4 * np.arange(len(times) + 1)),
            shape=(len(times), 2 * len(knots)),
        )
        self._factor = linalg.cholesky_banded(
            _banded(self._blocks(information)), lower=True, check_finite=False
        )
        prior = dim * (np.log(self._q**2 * self._gaps**4 / 12).sum() + 2 * np.log(spacing))
        self.log_determinant = float(2 * np.log(self._factor[0]).sum() + prior)

    def _jolts(self) -> Array:
        """Return what turns each cell's four unknowns into its two whitened accelerations."""
        gap, one = self._gaps, np.ones_like(self._gaps)
        of_velocity = np.array([0 * one, -one, 0 * one, one]) / np.sqrt(gap)
        of_position = np.array([-one, -gap / 2, one, -gap / 2]) * np.sqrt(12 / gap**3)
        return np.array([of_velocity, of_position]).transpose(2, 0, 1) / np.sqrt(self._q)

    def _blocks(self, information: Array) -> Array:
        """Return each cell's share (cells, 4 d, 4 d) of the precision."""
        jolts, dim = self._jolts(), self._dim
        prior = jolts.transpose(0, 2, 1) @ jolts
        blocks = prior[:, :, None, :, None] * np.eye(dim)[:, None, :]
        firsts = np.flatnonzero(np.diff(self._cells, prepend=-1))
        entries = np.ascontiguousarray(information.reshape(-1, dim * dim).T)
        for a, b in _PAIRS:  # Only the lower triangle is read.
            sums = np.add.reduceat(entries * (self._hermite[a] * self._hermite[b]), firsts, axis=1)
            blocks[self._cells[firsts], b, :, a, :] += sums.T.reshape(-1, dim, dim)
        return blocks.reshape(-1, 4 * dim, 4 * dim)

    def solve(self, pulls: Array) -> Array:
        """Return the unknowns for right-hand sides (2 knots, d) or (2 knots, d, k)."""
        flat = pulls.reshape(self._factor.shape[1], -1)
        solved = linalg.cho_solve_banded((self._factor, True), flat, check_finite=False)
        return solved.reshape(pulls.shape)

    def roughness(self, unknowns: Array) -> float:
        """Return the sum of the squared accelerations, in units of their prior's sd."""
        by_knot = unknowns.reshape(-1, 2, self._dim)
        by_cell = np.concatenate([by_knot[:-1], by_knot[1:]], axis=1)
        return float(np.square(self._jolts() @ by_cell).sum())

    def covariances(self) -> Array:
        """Return the covariance (n, d, d) of the position at each time."""
        size, dim = 2 * self._dim, self._dim
        columns = np.zeros((self._factor.shape[1] // size, 2 * size, size))
        for j in range(size):
            columns[:, j:, j] = self._factor[: 2 * size - j, j::size].T
        columns[-1, size:] = 0
        inverses = np.linalg.inv(columns[:, :size])
        gains = -_transposed(columns[:, size:] @ inverses)
        own = _backward_sums(_transposed(inverses) @ inverses, gains)
        cross = gains[:-1] @ own[1:]
        joint = np.block([[own[:-1], cross], [_transposed(cross), own[1:]]])
        joint = joint.reshape(-1, 4, dim, 4, dim).transpose(1, 3, 2, 4, 0)
        counts = np.bincount(self._cells, minlength=len(self._gaps))
        covs = np.zeros((dim, dim, len(self._cells)))
        for a, b in _PAIRS:
            block = joint[a, b] + joint[b, a] if a < b else joint[a, a]
            covs += np.repeat(block, counts, axis=2) * (self._hermite[a] * self._hermite[b])
        return covs.transpose(2, 0, 1)


def _spacing(times: Array, information: Array, q: float) -> float:
    """Return a spacing within which the motion's noise is too small for the log to show."""
    gaps = np.diff(times)
    gaps = gaps[gaps > 0]
    at_once = information.sum() / (len(gaps) + 1)
    smoothing_time = (np.median(gaps) / (q * at_once)) ** (1 / 4)
    longest = (times[-1] - times[0]) / _FEWEST_CELLS
    return float(min(smoothing_time, (q * at_once) ** (-1 / 3), longest))


def _banded(blocks: Array) -> Array:
    """Add up blocks that overlap by half, in LAPACK's lower band form."""
    count, width, _ = blocks.shape
    size = width // 2
    band = np.zeros((width, (count + 1) * size))
    for j in range(width):
        band[: width - j, j : j + count * size : size] += blocks[:, j:, j].T
    return band


def _backward_sums(terms: Array, gains: Array) -> Array:
    """Solve S[k] = terms[k] + gains[k] S[k + 1] gains[k]ᵀ, doubling the reach in each round."""
    sums, gains, reach = terms.copy(), gains.copy(), 1
    while reach < len(sums) and np.abs(gains).max() > 1e-6:
        sums[:-reach] += gains[:-reach] @ sums[reach:] @ _transposed(gains[:-reach])
        gains[:-reach] = gains[:-reach] @ gains[reach:]
        reach *= 2
    return sums


def _transposed(matrices: Any) -> Array:
    return np.ascontiguousarray(matrices.transpose(0, 2, 1))
