"""Quadrature rules for a standard normal, packed as `gsf.kernels.product` reads them.

In up to three dimensions a rule is an even grid. For a smooth function its error falls faster than
any power of the spacing (Trefethen and Weideman, SIAM Review 56(3), 2014), and unlike
Gauss–Hermite nodes it spends no points beyond the reach of any weight.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array
from gsf.base.lattice import normal_points
from gsf.kernels.compiler.lanes import WIDE

# By rank: the points for all components together, and the fewest and the most for each.
_USUAL = {1: (256, 32, 128), 2: (1024, 128, 256), 3: (4096, 512, 1024), 4: (8192, 512, 2048)}
_FINE = {
    1: (16384, 64, 1024),
    2: (8192, 1024, 4096),
    3: (16384, 1024, 8192),
    4: (16384, 1024, 16384),
}
_SCATTERED = 4  # From this rank on, the points are no grid.
_RIM = 0.7  # sds
_DENSEST = 6  # times as many rows as along an axis; denser ones hold too few points to mislead


class Rule(NamedTuple):
    """The points, and the ways in which they line up."""

    packed: Array
    normals: Array  # (n, r), of each family of rows; along one, the rows are 1 apart


def rule_for(rank: int, components: int, is_fine: bool = False) -> Rule:
    """Return the rule for each of some components, in the `rank` coordinates that are read."""
    total, fewest, most = (_FINE if is_fine else _USUAL)[min(rank, _SCATTERED)]
    size = 1 << max(total // components, 1).bit_length() - 1
    return _rule(rank, min(max(size, fewest), most))


@functools.lru_cache(maxsize=64)
def _rule(rank: int, size: int) -> Rule:
    points, log_weights, halves, rim, normals = (_grid if rank < _SCATTERED else _scatter)(
        rank, size
    )
    log_weights = log_weights - np.logaddexp.reduce(log_weights)
    # With exact moments, a function that says nothing changes nothing, however often it comes.
    weights = np.exp(log_weights)
    points = points - weights @ points
    points = np.linalg.solve(np.linalg.cholesky(points.T * weights @ points), points.T).T
    columns = np.column_stack([points, log_weights, halves, rim])
    packed = np.ascontiguousarray(columns.reshape(-1, WIDE, rank + 3).transpose(0, 2, 1))
    return Rule(packed, normals)


def _grid(rank: int, size: int) -> tuple[Array, ...]:
    """Return the cells of a ball, whose halves are the colours of a chessboard."""
    reach = math.ceil(0.7 * size ** (1 / rank))
    cells = np.indices(rank * (2 * reach,)).reshape(rank, -1).T - reach
    lengths = np.linalg.norm(cells + 0.5, axis=1)
    nearest = np.argsort(lengths, kind="stable")[:size]
    cells, lengths = cells[nearest], lengths[nearest]
    radius = min(3.5 + 1.3 * math.log(lengths[-1] / 2), 9.0) + 0.2
    spacing = radius / lengths[-1]
    # Turned, so that an edge along an axis meets the points one by one and not row by row.
    turn = np.linalg.qr(normal_points(rank, rank, 2))[0]
    lengths = spacing * lengths
    halves = 1.0 - 2 * (cells.sum(axis=1) % 2)
    points, normals = spacing * (cells + 0.5) @ turn, _normals(rank) @ turn / spacing
    return points, -0.5 * lengths**2, halves, lengths > radius - _RIM, normals


def _normals(rank: int) -> Array:
    """Return the short whole vectors, one for each direction."""
    every = itertools.product(range(-_DENSEST, _DENSEST + 1), repeat=rank)
    short = (k for k in every if math.hypot(*k) <= _DENSEST and math.gcd(*k) == 1)
    return np.array([k for k in short if k > rank * (0,)], float)


def _scatter(rank: int, size: int) -> tuple[Array, ...]:
    """Return opposite pairs of Sobol points, from a normal that is a little wider."""
    from scipy.stats import norm, qmc

    scale = 1 + 0.3 / math.sqrt(rank)
    unit = norm.ppf(qmc.Sobol(rank, seed=0).random(size // 2))
    unit = np.stack([unit, -unit], axis=1).reshape(size, rank)
    log_weights = 0.5 * (1 - scale**2) * np.sum(unit**2, axis=1)
    halves = np.repeat([1.0, -1.0], size // 2)
    return scale * unit, log_weights, halves, np.zeros(size), np.empty((0, rank))
