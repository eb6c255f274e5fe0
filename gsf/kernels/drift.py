"""How far a run of updates has pulled an estimate into the tail of an earlier one."""

import math

import numpy as np

from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import View, exp, keep, log, part, room, row, sqrt, tiles, view
from gsf.kernels.factors import cholesky, whiten, wrap
from gsf.kernels.moments import fill_moments
from gsf.kernels.records import Array, Mask


@helper
def _depth(
    table: View, count: int, dim: int, angles: View, point: View, normal: View, length: float
) -> float:
    """Return the sds beyond which a Gaussian has the mass that a mixture has beyond a plane."""
    beyond = 0.0
    for k in range(count):
        gap, variance, factor = 0.0, 1e-300, part(row(table, k), 1 + dim, dim)
        for j in range(dim):
            offset, along = point[j] - table[k, 1 + j], 0.0
            gap += normal[j] * (wrap(offset) if angles[j] else offset)
            for i in range(j, dim):
                along += normal[i] * factor[i, j]
            variance += along * along
        beyond += exp(table[k, 0]) * 0.5 * math.erfc(gap / sqrt(2 * variance))
    if not 0 < beyond < 0.5:
        return length
    t = sqrt(-2 * log(beyond))  # Abramowitz and Stegun, 26.2.22.
    return t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))


@kernel
def follow_drift(prior: Array, posterior: Array, angles: Mask, last: Array) -> float:
    """Add an update's move to the `last` drift, in place; return how many sds deep that is.

    A drift (3, d) holds two CUSUMs of the whitened moves, up and down, and the pivots of the last
    posterior, or zeros. A sum shrinks as the sd does, so for a sound filter its variance stays
    near 1, whatever the model. The depth leaves out what noise has added since that posterior.
    """
    dim, flags = len(angles), view(angles)
    drift, scratch = part(view(last), 0, dim), np.empty((2 * dim + 4, dim))
    shapes = ((2 + 2 * dim, dim),)
    memory, before, after = np.empty(room(shapes)), view(scratch), row(view(scratch), 1 + dim)
    (work,) = tiles(memory, shapes)
    fill_moments(view(prior), len(prior), dim, flags, work, before)
    fill_moments(view(posterior), len(posterior), dim, flags, work, after)
    old, new, move, normal = row(before, 1), row(after, 1), row(after, 1 + dim), row(after, 2 + dim)
    cholesky(old, dim)
    cholesky(new, dim)
    for i in range(dim):
        move[i] = wrap(after[0, i] - before[0, i]) if angles[i] else after[0, i] - before[0, i]
    whiten(old, part(move, 0, 1), dim, 1)
    length, scale, deepest = 0.0, 1.0, 0.0
    for i in range(dim - 1, -1, -1):
        length, total = math.hypot(length, move[i]), move[i]
        for j in range(i + 1, dim):
            total -= old[j, i] * normal[j]
        normal[i] = total / old[i, i] if old[i, i] > 0 else 0.0
    if length > 1:  # A light mode is many sds away, and a steep flank few.
        scale = _depth(view(prior), len(prior), dim, flags, after, normal, length)
        scale /= length
    for i in range(dim):
        if old[i, i] > 0:
            left = min(new[i, i] / old[i, i], 1.0)
            inherited = min(drift[2, i] / old[i, i], 1.0) if drift[2, i] > 0 else 1.0
            drift[0, i] = max(left * drift[0, i] + scale * move[i], 0.0)
            drift[1, i] = max(left * drift[1, i] - scale * move[i], 0.0)
            drift[2, i] = new[i, i]
            deepest = max(deepest, inherited * max(drift[0, i], drift[1, i]))
    keep((scratch, memory, prior, posterior, angles, last))
    return deepest
