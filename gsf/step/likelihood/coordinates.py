"""Which coordinates of the state a function reads."""

import functools

import numpy as np

from gsf.base.arrays import Array, Mask
from gsf.base.lattice import cached_normal_points
from gsf.base.stack import Stack
from gsf.step.likelihood.factor import Factor

_BASES, _FARTHEST = 12, 4.5
_SURVEY, _WIDER, _PAIRS = 1024, 2.5, 24


def coordinates_read(stack: Stack, factor: Factor) -> tuple[bool, ...]:
    """Change one coordinate at a time, near and far. None is read if the function is constant."""
    count, dim = len(stack.table), stack.dim
    chosen = stack if count <= _BASES else stack.take(np.argsort(-stack.log_weights)[:_BASES])
    steps = _steps(dim, len(chosen.table))
    states = chosen.means[:, None] + chosen.sds[:, None] * steps
    # A small region that allows z often holds the mean, and no other point.
    centre = stack.means[0] + np.eye(dim + 1, dim, -1) * stack.sds[0]
    logs = factor(np.vstack([centre, states.reshape(-1, dim)])).reshape(-1, dim + 1)
    changed = _differ(logs[:, 1:], logs[:, :1])
    read = np.asarray(changed.any(axis=0))
    if not (read.all() or changed.any(axis=1).all()):
        read |= _read_at_edges(stack, factor)
    return tuple(read.tolist())


@functools.lru_cache(maxsize=64)
def _steps(dim: int, count: int) -> Array:
    """Return (count, n, d) in sds: some bases, each followed by its moves along every axis."""
    total = -(-_BASES // count) * count
    bases = cached_normal_points(total, dim)
    ends = np.linspace(-_FARTHEST, _FARTHEST, total)[:, None, None]
    moves = np.eye(dim + 1, dim, -1, dtype=bool)
    return np.where(moves, ends, bases[:, None]).reshape(count, -1, dim)


def _read_at_edges(stack: Stack, factor: Factor) -> Mask:
    """Where the function is flat, swap coordinates between points that differ in it."""
    count, dim = stack.means.shape
    size = max(_PAIRS, _SURVEY // count // 4 * 4)
    unit = cached_normal_points(size, dim) * np.repeat([1, 1, 1, _WIDER], size // 4)[:, None]
    states = (stack.means[:, None] + unit @ stack.factors.transpose(0, 2, 1)).reshape(-1, dim)
    logs = np.fmax(factor(states), -np.inf)
    if logs.min() == logs.max():
        return np.zeros(dim, dtype=bool)
    order = np.argsort(logs)
    picks = order[np.linspace(0, len(order) - 1, 2 * _PAIRS).astype(int)]
    lows, highs = order[:_PAIRS], order[-_PAIRS:]
    bases = np.concatenate([lows, highs, picks])
    donors = np.concatenate([highs, lows, picks[::-1]])
    swapped = np.where(np.eye(dim, dtype=bool), states[donors, None], states[bases, None])
    read = _differ(factor(swapped.reshape(-1, dim)).reshape(-1, dim), logs[bases, None]).any(0)
    return np.asarray(read | ~read.any())


def _differ(logs: Array, others: Array) -> Mask:
    return np.asarray(np.fmax(logs, -np.inf) != np.fmax(others, -np.inf))
