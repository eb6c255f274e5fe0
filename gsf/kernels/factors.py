"""Lower-triangular square roots of covariances, singular ones included.

The helpers work on tiles, and on views of one matrix alike.
"""

import math

import numpy as np

from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    Lanes,
    View,
    any_of,
    exp,
    floor,
    keep,
    log,
    part,
    row,
    sqrt,
    view,
    where,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.records import ROUNDING, Array

# A pivot this small against its own diagonal entry is rounding error.
_ZERO_PIVOT = 4e-15
_TINY = 1e-300  # a variance that is about to underflow, and counts as none


@helper
def wrap(angle: Lanes) -> Lanes:
    """Return the same direction in [-π, π)."""
    return angle - math.tau * floor(angle / math.tau + 0.5)


@helper
def cholesky(matrix: View, size: int) -> None:
    """Overwrite a covariance, of which the lower triangle is read, by its factor.

    A direction without variance gets a zero column. Every test is relative to the row's own
    variance, so that units do not matter.
    """
    for j in range(size):
        variance = pivot = matrix[j, j]
        for c in range(j):
            pivot -= matrix[j, c] * matrix[j, c]
        root = sqrt(where(pivot > _ZERO_PIVOT * abs(variance) + _TINY, pivot, 0.0))
        inverse = where(root > 0, 1.0 / root, 0.0)
        matrix[j, j] = root
        for i in range(j + 1, size):
            entry = matrix[i, j]
            for c in range(j):
                entry -= matrix[i, c] * matrix[j, c]
            matrix[i, j], matrix[j, i] = entry * inverse, 0.0


@helper
def absorb(factor: View, columns: View, size: int, width: int) -> None:
    """Make `factor` L the factor of L Lᵀ + C Cᵀ by Householder reflections; C is destroyed."""
    for i in range(size):
        extra, pivot = 0.0, factor[i, i]
        for c in range(width):
            extra += columns[i, c] * columns[i, c]
        idle = extra < _TINY
        norm = where(idle, pivot, sqrt(pivot * pivot + extra))
        head = pivot + norm
        scale = where(idle, 0.0, 1.0 / (norm * head))
        factor[i, i] = norm
        for r in range(i + 1, size):
            own = factor[r, i]
            overlap = own * head
            for c in range(width):
                overlap += columns[r, c] * columns[i, c]
            overlap *= scale
            factor[r, i] = where(idle, own, overlap * head - own)
            for c in range(width):
                columns[r, c] -= overlap * columns[i, c]


@helper
def whiten(factor: View, columns: View, size: int, width: int) -> None:
    """Overwrite C by L⁻¹ C, with zero rows for directions in which L has no variance."""
    for i in range(size):
        inverse, own = where(factor[i, i] > 0, 1.0 / factor[i, i], 0.0), row(columns, i)
        for j in range(i):
            entry, earlier = factor[i, j], row(columns, j)
            for c in range(width):
                own[c] -= entry * earlier[c]
        for c in range(width):
            own[c] *= inverse


@helper
def rounding_of(value: Lanes, root: View, length: int) -> Lanes:
    """Return a bound on the rounding error of a value, which has that row of a factor."""
    size = abs(value)
    for j in range(length):
        size += abs(root[j])
    return ROUNDING * size


@helper
def condition(joint: View, width: int, dim: int, size: int, rounding: View, is_exact: bool) -> None:
    """Rotate [[noise factor, slope], [0, L]] into [[innovation factor, 0], [gain, new L]].

    It has `width` + `dim` rows and `width` + `size` columns. Givens rotations from the last column
    back keep L triangular, and shrink it by products alone, so a very precise sensor costs no
    digits.

    An output that is known to within its rounding error tells nothing, and gets a zero pivot.
    `rounding` starts as each output's own. It gains what the earlier outputs pass on, with the sign
    that makes the most of it, as in the condition estimate of Cline, Moler, Stewart and Wilkinson
    (SIAM J. Numer. Anal. 16(2), 1979).

    If some output `is_exact`, what cancels is made 0: the next such output would take the remains
    for a true correlation.
    """
    for a in range(width):
        variance = inherited = 0.0
        for b in range(a if any_of(rounding[a] > 0) else 0):
            inherited -= where(joint[b, b] > 0, joint[a, b] * rounding[b] / joint[b, b], 0.0)
        rounding[a] = inherited + where(inherited < 0, -rounding[a], rounding[a])
        for c in range(width + size):
            entry = joint[a, c] if c >= a else where(joint[c, c] == 0, joint[a, c], 0.0)
            variance += entry * entry
        informs = ~(variance <= rounding[a] * rounding[a])
        pivot = joint[a, a]
        squared = pivot * pivot
        # The columns that earlier, exactly known outputs left unused come first.
        for turn in range(a + size):
            c = turn if turn < a else width + size - 1 - (turn - a)
            entry = joint[a, c]
            turns = informs & (entry * entry > _TINY)
            if c < a:
                turns &= joint[c, c] == 0
            if not any_of(turns):
                continue
            squared = where(turns, squared + entry * entry, squared)
            norm = sqrt(squared)
            inverse = 1.0 / norm
            cos, sin = where(turns, pivot * inverse, 1.0), where(turns, entry * inverse, 0.0)
            pivot, joint[a, c] = where(turns, norm, pivot), where(turns, 0.0, entry)
            r = a + 1
            while r < width + dim:
                r = max(r, c) if r == width else r  # Both columns are still zero above that.
                if r < width + dim:
                    p, q = joint[r, a], joint[r, c]
                    joint[r, a], left = cos * p + sin * q, cos * q - sin * p
                    if is_exact:
                        left = where(abs(left) < 0.1 * ROUNDING * abs(sin * p), 0.0, left)
                    joint[r, c] = left
                r += 1
        joint[a, a] = where(informs, pivot, 0.0)


@helper
def normalise(table: View, count: int) -> float:
    """Make the weights whose logs are column 0 sum to 1, and return the log of what they did."""
    largest, total = -np.inf, 0.0
    for k in range(count):
        largest = max(largest, table[k, 0])
    for k in range(count):
        table[k, 0] -= largest
        total += exp(table[k, 0])
    log_total = log(total)
    for k in range(count):
        table[k, 0] -= log_total
    return largest + log_total


@kernel
def cholesky_stack(covs: Array) -> tuple[Array, float, bool]:
    """Factor covariances (k, d, d). Also return the least pivot, and whether all are symmetric.

    A pivot is given as a share of its row's variance, and is negative if that row is indefinite.
    """
    count, dim, _ = covs.shape
    factors, least, symmetric = np.empty((count, dim, dim)), 1.0, True
    for k in range(count):
        cov, factor = part(view(covs), k * dim * dim, dim), part(view(factors), k * dim * dim, dim)
        for i in range(dim):
            for j in range(i + 1):
                factor[i, j] = cov[i, j]
                symmetric &= abs(cov[i, j] - cov[j, i]) <= 1e-12 * sqrt(abs(cov[i, i] * cov[j, j]))
        cholesky(factor, dim)
        for i in range(dim):
            pivot = cov[i, i]
            for j in range(i):
                pivot -= factor[i, j] * factor[i, j]
            share = pivot / abs(cov[i, i]) if cov[i, i] else 0.0
            least = least if share >= least else share
    keep(covs)
    return returned((factors, least, symmetric))


@kernel
def squared_length(vector: Array, cov: Array) -> float:
    """Return vᵀ S⁻¹ v over the finite entries of v, or NaN if none is. Both are overwritten."""
    size, white, factor, seen, total = len(vector), part(view(vector), 0, 1), view(cov), 0, 0.0
    for i in range(size):
        if abs(white[i]) < np.inf:
            seen += 1
            continue
        white[i] = 0.0
        for j in range(size):
            factor[i, j] = factor[j, i] = 0.0
    cholesky(factor, size)
    whiten(factor, white, size, 1)
    for i in range(size):
        total += white[i] * white[i]
    keep((vector, cov))
    return total if seen else np.nan
