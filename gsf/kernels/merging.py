"""Dropping components, and replacing groups of them by one Gaussian each."""

import numpy as np

from gsf.kernels.blocks import block_at, clear, copy, load, picked, store
from gsf.kernels.compiler.jit import kernel
from gsf.kernels.compiler.lanes import (
    LANES,
    exp,
    gather,
    keep,
    least_of,
    log,
    room,
    row,
    scatter,
    sqrt,
    tiles,
    view,
    where,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import absorb, normalise, wrap
from gsf.kernels.records import Array, Indices, Mask


@kernel
def prune(table: Array, log_threshold: float) -> tuple[Array, float, float]:
    """Drop the rows whose log weight is under a threshold, and normalise the others.

    Also returns the weight that was dropped, and the log of that which was kept.
    """
    result, kept, dropped = np.empty(table.shape), 0, 0.0
    for k in range(len(table)):
        if table[k, 0] < log_threshold:
            dropped += exp(table[k, 0])
        else:
            copy(row(view(table), k), row(view(result), kept), table.shape[1])
            kept += 1
    return returned((result[:kept], dropped, normalise(view(result), kept)))


@kernel
def merge_groups(components: Array, angles: Mask, labels: Indices) -> Array:
    """Return one Gaussian with the weight, mean and covariance of each group in `labels`."""
    count, dim, table, groups = len(components), len(angles), view(components), 0
    for label in labels:
        groups = max(groups, label + 1)
    # Each group is a chain that starts at its heaviest member. Offsets from that keep their digits
    # far from the origin, and can be wrapped.
    chains, result = np.empty((3, count), np.int64), np.empty((groups, 1 + dim + dim * dim))
    heads, following, order = view(chains), row(view(chains), 1), row(view(chains), 2)
    lengths = np.empty(groups)
    for group in range(groups):
        heads[group], lengths[group] = -1, 0
    for k in range(count):
        head = heads[labels[k]]
        if head < 0 or table[k, 0] > table[head, 0] + 1e-9:
            heads[labels[k]], following[k] = k, head if head >= 0 else k
        else:
            following[k], following[head] = following[head] if following[head] != head else k, k
        lengths[labels[k]] += 1
    merged = 0
    for group in range(groups):
        if lengths[group] == 1:
            copy(row(table, heads[group]), row(view(result), group), result.shape[1])
        else:
            order[merged], merged = group, merged + 1

    shapes = (dim, dim), (dim, dim + 1), (2, dim)
    memory = np.empty(room(shapes))
    factor, columns, origin = tiles(memory, shapes)
    shift = row(origin, 1)
    for first in range(0, merged, LANES):
        block = picked(order, block_at(first, merged))
        members, sizes = picked(heads, block), gather(view(lengths), block, 0)
        load(origin, table, members, 1, dim)
        load(factor, table, members, 1 + dim, dim * dim)
        clear(shift, dim)
        heaviest, total = gather(table, members, 0), 1.0
        for taken in range(1, int(-least_of(-sizes))):
            # A chain's last member points to itself, and its lane then adds nothing.
            members = picked(following, members)
            weight = where(sizes > taken, exp(gather(table, members, 0) - heaviest), 0.0)
            scale, apart = sqrt(weight), sqrt(weight * total / (total + weight))
            total += weight
            for i in range(dim):
                gap = gather(table, members, 1 + i) - origin[i]
                gap = (wrap(gap) if angles[i] else gap) - shift[i]
                shift[i] += weight / total * gap
                columns[i, 0] = apart * gap
                for j in range(dim):
                    entry = gather(table, members, 1 + (1 + i) * dim + j) if j <= i else 0.0
                    columns[i, 1 + j] = scale * entry
            absorb(factor, columns, dim, dim + 1)
        scale = 1 / sqrt(total)
        for i in range(dim):
            origin[i] = wrap(origin[i] + shift[i]) if angles[i] else origin[i] + shift[i]
        for i in range(dim * dim):
            factor[i] *= scale
        scatter(view(result), block, 0, heaviest + log(total))
        store(origin, view(result), block, 1, dim)
        store(factor, view(result), block, 1 + dim, dim * dim)
    keep((memory, chains, lengths, components))
    return returned(result)
