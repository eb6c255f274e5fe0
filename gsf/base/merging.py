"""Fewer components: Runnalls' merges, and the collapse of a mixture that is one Gaussian again."""

import numpy as np

from gsf import kernels
from gsf.base.arrays import Indices, squares, wrap_where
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
    while (count := len(stack.table)) > _LARGEST_EXACT:
        stack = stack.take(_among_neighbours(stack))
        stack = _thinned(stack, max(cap, _LARGEST_EXACT, count // 2), negligible, hedge, _BLOCK)
        if _LARGEST_EXACT < len(stack) <= cap:
            return stack
    return _merged(stack, cap, negligible, hedge, _LARGEST_EXACT)


def halved(stack: Stack, cap: int, hedge: float) -> Stack:
    """Halve the children of one split, if they are far over `cap`, by merges within runs of rows.

    They stand in a line, so `merge` would begin with those too, at far more cost.
    """
    is_many = len(stack) > 4 * max(cap, _RUN)
    return _thinned(stack, len(stack) // 2, -np.inf, hedge, _RUN) if is_many else stack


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


def _thinned(stack: Stack, cap: int, negligible: float, hedge: float, run: int) -> Stack:
    """Find the merges within each run of rows, and make the cheapest, down to about `cap`."""
    count = len(stack)
    merges = kernels.merge_order(stack.table, stack.angles, run // 4, -np.inf, hedge, run)[1]
    costs = merges[:, 2]
    # A merge needs those before it in its run, so it is ranked by the dearest of them.
    for own in np.split(costs, np.flatnonzero(np.diff(merges[:, 0] // run)) + 1):
        np.maximum.accumulate(own, out=own)
    wanted, roots = max(count - cap, np.count_nonzero(costs < negligible)), np.arange(count)
    stays, joins = merges[np.argsort(costs, kind="stable")[:wanted], :2].astype(np.int64).T
    roots[joins] = stays
    while (roots[roots] != roots).any():
        roots = roots[roots]
    return merge_groups(stack, np.unique(roots, return_inverse=True)[1].astype(np.int64))


def _among_neighbours(stack: Stack) -> Indices:
    """Order the rows so that each block holds neighbours, by halving along the widest axis."""
    widths = np.sqrt(np.mean(stack.sds**2, axis=0))
    offsets = wrap_where(stack.means - stack.means[np.argmax(stack.log_weights)], stack.angles)
    positions = offsets / np.where(widths > 0, widths, 1.0)

    def ordered(rows: Indices) -> Indices:
        if len(rows) <= _BLOCK:
            return rows
        axis = positions[rows].var(axis=0).argmax()
        rows = rows[np.argsort(positions[rows, axis], kind="stable")]
        middle = _BLOCK * max(len(rows) // _BLOCK // 2, 1)
        return np.concatenate([ordered(rows[:middle]), ordered(rows[middle:])])

    return ordered(np.arange(len(stack)))
