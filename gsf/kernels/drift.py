"""How far a run of updates has pulled an estimate into the tail of an earlier one."""

import math

import numpy as np

from gsf.kernels.blocks import copy
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import View, exp, keep, log, part, row, sqrt, view
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import cholesky, whiten, wrap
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
def follow_drift(
    prior: Array, angles: Mask, before: Array, after: Array, last: Array
) -> tuple[Array, float]:
    """Add an update's move to the drift; also return how many sds deep that is.

    `before` and `after` are the mean and covariance (1 + d, d) of the `prior` and the posterior.
    A drift (3, d) holds two CUSUMs of the whitened moves, up and down, and the pivots of the last
    posterior, or zeros. A sum shrinks as the sd does, so for a sound filter its variance stays
    near 1, whatever the model. The depth leaves out what noise has added since that posterior.
    """
    dim = len(angles)
    drift, scratch = np.zeros((3, dim)), np.empty((2 * dim + 2, dim))
    old, new = view(scratch), row(view(scratch), dim)
    move, normal = row(new, dim), row(new, dim + 1)
    copy(row(view(before), 1), old, dim * dim)
    copy(row(view(after), 1), new, dim * dim)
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
        scale = _depth(view(prior), len(prior), dim, view(angles), view(after), normal, length)
        scale /= length
    for i in range(dim):
        if old[i, i] > 0:
            left = min(new[i, i] / old[i, i], 1.0)
            drift[0, i] = max(left * last[0, i] + scale * move[i], 0.0)
            drift[1, i] = max(left * last[1, i] - scale * move[i], 0.0)
            drift[2, i] = new[i, i]
            inherited = min(last[2, i] / old[i, i], 1.0) if last[2, i] > 0 else 1.0
            deepest = max(deepest, inherited * max(drift[0, i], drift[1, i]))
    keep((scratch, prior, angles, before, after))
    return returned((drift, deepest))
