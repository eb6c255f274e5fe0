"""What a function of the state reads: which coordinates, and which directions among those."""

import functools
from collections.abc import Callable

import numpy as np

from gsf.base import merging
from gsf.base.arrays import Array, Mask, triangular
from gsf.base.lattice import cached_normal_points
from gsf.base.stack import Stack

Function = Callable[[Array], Array]  # from states (n, d) to outputs (n, m), which may be NaN

FEW_DIRECTIONS = 3  # A grid can hold this many.
# In sds: how far out the points lie from which a coordinate is moved, and where it is moved to.
_REACHES = np.array([0, 1e-3, 0.3, 1, 1, 1, 1, 1, 1, 1, 3, 10])
_ENDS = np.array([4.5, -4.5, 1, -3.7, 2.9, -2, 1.2, -0.4, 0.4, 3.7, -4.5, 4.5])
_SURVEY, _WIDER, _PAIRS = 1024, 2.5, 24
_BASES, _NUDGES, _MOVES = 8, 1e-4 * np.array([1, -1, 2, -2]), 6


def coordinates_read(stack: Stack, function: Function, farthest: float = 1.0) -> Mask:
    """Say what each output reads (m, d), by changing one coordinate at a time, near and far.

    The points lie up to `farthest` times as far out as draws would. A constant reads nothing.
    """
    dim, bases = stack.dim, len(_REACHES)
    chosen = stack.take(np.resize(np.argsort(-stack.log_weights)[:bases], bases))
    states = chosen.means[:, None] + chosen.sds[:, None] * _steps(dim, farthest)
    outputs = function(states.reshape(-1, dim)).reshape(bases, dim + 1, -1)
    changed = _differ(outputs[:, 1:], outputs[:, :1])
    reads: Mask = np.asarray(changed.any(axis=0)).T
    for a in np.flatnonzero(~(reads.all(axis=1) | np.all(changed.any(axis=1), axis=0))).tolist():
        reads[a] |= _read_at_edges(stack, function, a)
    return reads


@functools.lru_cache(maxsize=64)
def _steps(dim: int, farthest: float) -> Array:
    """Return (n, 1 + d, d) in sds: some bases, each followed by its moves along every axis."""
    reaches = np.minimum(_REACHES, farthest)[:, None, None]
    bases = reaches * cached_normal_points(len(reaches), dim)[:, None]
    ends = _ENDS[:, None, None] * np.maximum(reaches / 3, 1)
    return np.where(np.eye(dim + 1, dim, -1, dtype=bool), ends, bases)


def _read_at_edges(stack: Stack, function: Function, output: int) -> Mask:
    """Where an output is flat, swap coordinates between points that differ in it."""
    count, dim = stack.means.shape
    size = max(_PAIRS, _SURVEY // count // 4 * 4)
    unit = cached_normal_points(size, dim) * np.repeat([1, 1, 1, _WIDER], size // 4)[:, None]
    states = (stack.means[:, None] + unit @ stack.factors.transpose(0, 2, 1)).reshape(-1, dim)
    values = np.fmax(function(states)[:, output], -np.inf)
    if values.min() == values.max():
        return np.zeros(dim, dtype=bool)
    order = np.argsort(values)
    picks = order[np.linspace(0, len(order) - 1, 2 * _PAIRS).astype(int)]
    lows, highs = order[:_PAIRS], order[-_PAIRS:]
    bases = np.concatenate([lows, highs, picks])
    donors = np.concatenate([highs, lows, picks[::-1]])
    swapped = np.where(np.eye(dim, dtype=bool), states[donors, None], states[bases, None])
    after = function(swapped.reshape(-1, dim))[:, output].reshape(-1, dim)
    read = _differ(after, values[bases, None]).any(axis=0)
    return np.asarray(read | ~read.any())


def _differ(values: Array, others: Array) -> Mask:
    return np.asarray(np.fmax(values, -np.inf) != np.fmax(others, -np.inf))


def directions_read(stack: Stack, function: Function, read: Mask) -> Array:
    """Return A (r, d) such that a function of the coordinates `read` depends on A x alone.

    The slopes at a few points span those directions, as for an active subspace (Constantine, Dow
    and Wang, SIAM J. Sci. Comput. 36(4), 2014). A step has no slope, so long moves along the other
    directions must change nothing. If they do, the coordinates themselves are returned.
    """
    axes = np.eye(stack.dim)[read]
    if (count := len(axes)) <= FEW_DIRECTIONS:
        return axes
    root = triangular(merging.merge_groups(stack, np.zeros(len(stack), np.int64)).factors[:, read])
    steps, unit = root[0].T @ axes, cached_normal_points(_BASES * (1 + _MOVES), stack.dim)
    bases = stack.normalised()[0].place(unit[:_BASES], (np.arange(_BASES) + 0.5) / _BASES)

    def around(moves: Array) -> Array:
        """Return the outputs (bases, n, m) after `moves` (n, count), or those of each base."""
        states = bases[:, None] + moves @ steps
        return function(states.reshape(-1, stack.dim)).reshape(*states.shape[:2], -1)

    nudged = around(np.kron(_NUDGES[:, None], np.eye(count))).reshape(_BASES, 4, count, -1)
    slopes, coarse = ((nudged[:, i] - nudged[:, i + 1]) / (2 * _NUDGES[i]) for i in (0, 2))
    # In units of their own errors, a weak direction still shows beside a steep one.
    errors = (np.abs(slopes - coarse) + 1e-11 * np.abs(nudged[:, 0])).max(axis=1, keepdims=True)
    steepness = np.linalg.norm(slopes, axis=1, keepdims=True)
    rows = (slopes / (errors + 1e-12 * steepness)).transpose(0, 2, 1).reshape(-1, count)
    _, sizes, turn = np.linalg.svd(np.where(np.isfinite(rows), rows, 0.0))
    seen, unseen = np.split(turn, [np.count_nonzero(sizes > 100)])
    if not 0 < len(seen) < min(count, len(rows)):
        return axes
    moves = _WIDER * unit[_BASES:, : len(unseen)].reshape(_BASES, _MOVES, -1) @ unseen
    values = around(np.concatenate([0 * moves[:, :1], moves], axis=1))
    is_near = np.abs(values - values[:, :1]) <= 1e-5 * steepness + 1e-12 * np.abs(values[:, :1])
    if (_differ(values, values[:, :1]) & ~is_near).any():
        return axes
    sds = np.linalg.norm(root[0], axis=1, keepdims=True)
    sds[sds == 0] = 1.0
    return np.asarray(seen @ np.linalg.pinv(root[0] / sds, 1e-13) @ (axes / sds))
