"""Fewer components: Runnalls' merges, and the collapse of a mixture that is one Gaussian again."""

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, Mask, Stack, rows_of, wrap_where

# Runnalls' method is quadratic. Up to this many components it is exact; more are first thinned
# within blocks of neighbours, which is linear.
_LARGEST_EXACT = 512
_BLOCK = 128
# Cumulants describe a mixture only if its components overlap: Runnalls' bound is under this.
_OVERLAP = 0.5


def merge(
    stack: Stack, angles: Mask, cap: int, negligible: float = -np.inf, hedge: float = 1.0
) -> Stack:
    """Merge down to at most `cap` components, and on while a merge costs under `negligible`.

    The costs use the weights raised to the power `hedge`; the merges use the weights themselves.
    """
    while True:
        ranked = Stack(kernels.temper(stack.log_weights, hedge)[0], stack.means, stack.factors)
        if len(stack.means) <= _LARGEST_EXACT:
            return _apply(stack, angles, kernels.merge_order(ranked, angles, cap, negligible)[0])
        stack = _apply(stack, angles, _merges_in_blocks(ranked, angles, cap, negligible))
        if _LARGEST_EXACT < len(stack.means) <= cap:
            return stack


def collapse(stack: Stack, angles: Mask, negligible: float) -> Stack:
    """Return one Gaussian if it is within `negligible` nats of the mixture, or else the mixture.

    Pairwise merges cannot see this: the children of a split are far from each other even when
    their sum is the parent.
    """
    if not angles[0] and kernels.first_axis_bound(stack) > _OVERLAP:
        return stack
    whole = kernels.merge_groups(stack, angles, np.zeros(len(stack.means), np.int64))
    mean, factor = whole.means[0], whole.factors[0]
    if not kernels.collapse_bound(stack, factor) < _OVERLAP:
        return stack
    return whole if kernels.non_gaussianity(stack, angles, mean, factor) < negligible else stack


def _apply(stack: Stack, angles: Mask, merges: Indices) -> Stack:
    if len(merges) == 0:
        return stack
    labels = kernels.group_labels(len(stack.means), merges)
    return kernels.merge_groups(stack, angles, labels)


def _merges_in_blocks(stack: Stack, angles: Mask, cap: int, negligible: float) -> Indices:
    """Find each block's merges, and keep the cheapest of all, up to half of the components."""
    count = len(stack.means)
    heaviest = np.argmax(stack.log_weights)
    widths = np.sqrt(np.mean(np.sum(stack.factors**2, axis=2), axis=0))
    offsets = wrap_where(stack.means - stack.means[heaviest], angles)
    merges, costs = [], []
    for block in _neighbourhoods(offsets / np.where(widths > 0, widths, 1.0), np.arange(count)):
        order, cost = kernels.merge_order(rows_of(stack, block), angles, len(block) // 4, -np.inf)
        merges.append(block[order])
        # A merge needs those before it in its block, so it is ranked by the dearest of them.
        costs.append(np.maximum.accumulate(cost))
    all_costs = np.concatenate(costs)
    needed = min(count // 2, count - max(cap, _LARGEST_EXACT))
    wanted = max(needed, int(np.sum(all_costs < negligible)))
    return np.concatenate(merges)[np.sort(np.argsort(all_costs, kind="stable")[:wanted])]


def _neighbourhoods(positions: Array, rows: Indices) -> list[Indices]:
    """Halve `rows` along their widest axis until every part is a block."""
    if len(rows) <= _BLOCK:
        return [rows]
    axis = np.argmax(positions[rows].var(axis=0))
    halves = np.array_split(rows[np.argsort(positions[rows, axis], kind="stable")], 2)
    return [block for half in halves for block in _neighbourhoods(positions, half)]
