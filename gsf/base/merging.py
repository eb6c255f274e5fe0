"""Fewer components: Runnalls' merges, and the collapse of a mixture that is one Gaussian again."""

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, squares, wrap_where
from gsf.base.stack import Stack

# Runnalls' method is quadratic. Up to this many components it is exact; more are first thinned
# within blocks of neighbours, which is linear.
_LARGEST_EXACT = 512
_BLOCK = 128
# Siblings stand side by side, and are mostly each other's cheapest partners. So merges that cost
# under this share of a negligible loss are first made within runs of rows, for far fewer pairs.
_RUN, _FREE = 32, 0.25


def merge(stack: Stack, cap: int, negligible: float = -np.inf, hedge: float = 1.0) -> Stack:
    """Merge down to at most `cap` components, and on while a merge costs under `negligible`.

    The costs use the weights raised to the power `hedge`; the merges use the weights themselves.
    """
    if negligible > 0 and len(stack.table) > 2 * _RUN:
        stack = _merged(stack, _RUN, _FREE * negligible, hedge, _RUN)
    while len(stack.table) > _LARGEST_EXACT:
        stack = merge_groups(stack, _groups_in_blocks(stack, cap, negligible, hedge))
        if _LARGEST_EXACT < len(stack) <= cap:
            return stack
    return _merged(stack, cap, negligible, hedge, _LARGEST_EXACT)


def thinned(stack: Stack, cap: int, hedge: float) -> Stack:
    """Halve the children of one split, if they are far over `cap`, by merges within runs of rows.

    They stand in a line, so `merge` would begin with those too, at far more cost.
    """
    if len(stack) <= 4 * max(cap, _RUN):
        return stack
    merges = kernels.merge_order(stack.table, stack.angles, _RUN // 4, -np.inf, hedge, _RUN)[1]
    return _merged(stack, _RUN, float(np.sort(merges[:, 2])[len(stack) // 2]), hedge, _RUN)


def merge_blurred(stack: Stack, cap: int, blur: float, hedge: float) -> Stack:
    """Merge down to `cap`, at the costs of components widened by `blur` of the variances."""
    table, angles = stack.table, stack.angles
    added = np.diag(blur * kernels.mean_and_cov(table, angles)[1:].diagonal())
    wider = stack.changed(factors=kernels.cholesky_stack(squares(stack.factors) + added)[0])
    labels = kernels.merge_order(wider.table, angles, cap, -np.inf, hedge, _LARGEST_EXACT)[0]
    return merge_groups(stack, labels)


def _merged(stack: Stack, cap: int, negligible: float, hedge: float, run: int) -> Stack:
    labels, merges = kernels.merge_order(stack.table, stack.angles, cap, negligible, hedge, run)
    return merge_groups(stack, labels) if len(merges) else stack


def merge_groups(stack: Stack, labels: Indices) -> Stack:
    """Return one Gaussian for each group of `labels` (k,), which are numbered from 0."""
    return Stack(kernels.merge_groups(stack.table, stack.angles, labels), stack.angles)


def collapse(stack: Stack, negligible: float) -> Stack:
    """Return one Gaussian if it is within `negligible` nats of the mixture, or else the mixture.

    Pairwise merges cannot see this: the children of a split are far from each other even when
    their sum is the parent.
    """
    table, angles = stack.table, stack.angles
    if kernels.non_gaussianity(table, angles, kernels.mean_and_cov(table, angles)) < negligible:
        return merge_groups(stack, np.zeros(len(table), np.int64))
    return stack


def _groups_in_blocks(stack: Stack, cap: int, negligible: float, hedge: float) -> Indices:
    """Find each block's merges, and keep the cheapest of all, up to half of the components."""
    count, heaviest = len(stack), np.argmax(stack.log_weights)
    widths = np.sqrt(np.mean(stack.sds**2, axis=0))
    offsets = wrap_where(stack.means - stack.means[heaviest], stack.angles)
    shares = np.exp(hedge * (stack.log_weights - stack.log_weights[heaviest]))
    pairs, costs = [], []
    for block in _neighbourhoods(offsets / np.where(widths > 0, widths, 1.0), np.arange(count)):
        _, merges = kernels.merge_order(
            stack.table[block], stack.angles, len(block) // 4, -np.inf, hedge, _BLOCK
        )
        pairs.append(block[merges[:, :2].astype(np.int64)])
        # A merge needs those before it in its block, so it is ranked by the dearest of them.
        costs.append(np.maximum.accumulate(merges[:, 2]) * shares[block].sum())
    all_costs = np.concatenate(costs) / shares.sum()
    needed = min(count // 2, count - max(cap, _LARGEST_EXACT))
    wanted = max(needed, int(np.sum(all_costs < negligible)))
    stays, joins = np.concatenate(pairs)[np.argsort(all_costs, kind="stable")[:wanted]].T
    roots = np.arange(count)
    roots[joins] = stays
    while (roots[roots] != roots).any():
        roots = roots[roots]
    return np.unique(roots, return_inverse=True)[1].astype(np.int64)


def _neighbourhoods(positions: Array, rows: Indices) -> list[Indices]:
    """Halve `rows` along their widest axis until every part is a block."""
    if len(rows) <= _BLOCK:
        return [rows]
    axis = np.argmax(positions[rows].var(axis=0))
    halves = np.array_split(rows[np.argsort(positions[rows, axis], kind="stable")], 2)
    return [block for half in halves for block in _neighbourhoods(positions, half)]
