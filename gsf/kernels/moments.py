"""The moments of a whole mixture, and how far it is from the Gaussian that has them."""

import math

import numpy as np

from gsf.kernels.blocks import block_at, clear, in_use, load
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    LANES,
    View,
    exp,
    gather,
    keep,
    log,
    part,
    room,
    row,
    sum_of,
    tiles,
    view,
    where,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import cholesky, whiten, wrap
from gsf.kernels.records import Array, Mask

# Cumulants describe a mixture only if its components overlap: Runnalls' bound is under this.
_OVERLAP = 0.5


@helper
def fill_moments(table: View, count: int, dim: int, angles: View, work: View, mean: View) -> None:
    """Write a mixture's mean and then its covariance (1 + d, d); `work` is a tile twice that."""
    component, sums, heaviest = work, row(work, 1 + dim), 0
    for k in range(count):
        heaviest = k if table[k, 0] > table[heaviest, 0] else heaviest
    for i in range(dim):
        mean[i] = table[heaviest, 1 + i]
        if angles[i] and count > 1:
            # Unwrap about the circular mean, so that the cut falls where there is least weight.
            sin = cos = 0.0
            for k in range(count):
                sin += exp(table[k, 0]) * math.sin(table[k, 1 + i] - mean[i])
                cos += exp(table[k, 0]) * math.cos(table[k, 1 + i] - mean[i])
            mean[i] += math.atan2(sin, cos)
    clear(sums, dim + dim * dim)
    for first in range(0, count, LANES):
        rows = block_at(first, count)
        weight = exp(gather(table, rows, 0))
        weight = where(in_use(weight, first, count), weight, 0.0)
        load(component, table, rows, 1, dim + dim * dim)
        for i in range(dim):
            component[i] = wrap(component[i] - mean[i]) if angles[i] else component[i] - mean[i]
            sums[i] += weight * component[i]
            for j in range(i + 1):
                total = component[i] * component[j]
                for c in range(j + 1):
                    total += component[1 + i, c] * component[1 + j, c]
                sums[1 + i, j] += weight * total
    for i in range(dim):
        shift = sum_of(sums[i])
        mean[i] = wrap(mean[i] + shift) if angles[i] else mean[i] + shift
        for j in range(i + 1):
            mean[1 + i, j] = mean[1 + j, i] = sum_of(sums[1 + i, j]) - shift * sum_of(sums[j])


@kernel
def mean_and_cov(components: Array, angles: Mask) -> Array:
    """Return the mean and then the covariance, as (1 + d, d)."""
    dim = len(angles)
    result, shapes = np.empty((1 + dim, dim)), ((2 + 2 * dim, dim),)
    memory = np.empty(room(shapes))
    (work,) = tiles(memory, shapes)
    fill_moments(view(components), len(components), dim, view(angles), work, view(result))
    keep((memory, components, angles))
    return returned(result)


@kernel
def widest_angle(components: Array, angles: Mask) -> float:
    """Return the largest sd that any component has in one of the `angles`."""
    dim, largest = len(angles), 0.0
    for k in range(len(components)):
        for i in range(dim):
            variance = 0.0
            for j in range(i + 1 if angles[i] else 0):
                variance += components[k, 1 + (1 + i) * dim + j] ** 2
            largest = max(largest, variance)
    return math.sqrt(largest)


@kernel
def non_gaussianity(components: Array, angles: Mask, whole: Array) -> float:
    """Return a mixture's KL divergence from the Gaussian with its moments, or inf if it is far.

    It is the Edgeworth expansion, from the third cumulants and the trace of the fourth.
    """
    count, dim, table = len(components), len(angles), view(components)
    square = (dim, dim)
    shapes = square, (dim, dim + 1), square, square, (1, dim), (dim * (dim + 1) // 2, dim)
    memory, bound, divergence = np.empty(room(shapes)), 0.0, np.inf
    factor, white, excess, fourth, pull, third = tiles(memory, shapes)
    for i in range(dim * dim):
        factor[i] = view(whole)[dim + i]
    cholesky(factor, dim)
    for first in range(0, count, LANES):
        rows, volume = block_at(first, count), 1.0
        for i in range(dim):
            own = gather(table, rows, 1 + (1 + i) * dim + i)
            volume *= where(factor[i, i] > 0, own / factor[i, i], 1.0)
        cost = -exp(gather(table, rows, 0)) * log(volume)
        bound += sum_of(where(in_use(cost, first, count), cost, 0.0))

    if bound < _OVERLAP:
        clear(fourth, dim * dim)
        clear(third, dim * dim * (dim + 1) // 2)
        for first in range(0, count, LANES):
            rows = block_at(first, count)
            weight, energy = exp(gather(table, rows, 0)), 0.0
            weight = where(in_use(weight, first, count), weight, 0.0)
            for i in range(dim):
                load(row(white, i), table, rows, 1 + (1 + i) * dim, dim)
                gap = gather(table, rows, 1 + i) - whole[0, i]
                white[i, dim] = wrap(gap) if angles[i] else gap
            whiten(factor, white, dim, dim + 1)
            # The cumulants are moments of a "Gaussian" with this mean and the covariance P − I.
            centre = part(white, dim, dim + 1)
            for i in range(dim):
                for j in range(i + 1):
                    total = where(factor[i, i] > 0, -1.0 * (i == j), 0.0)
                    for c in range(j + 1):
                        total += white[i, c] * white[j, c]
                    excess[i, j] = excess[j, i] = total
                energy += excess[i, i] + centre[i, 0] * centre[i, 0]
            for i in range(dim):
                pull[i] = 0.0
                for j in range(dim):
                    pull[i] += excess[i, j] * centre[j, 0]
                for j in range(i + 1):
                    u, v = centre[i, 0], centre[j, 0]
                    second = excess[i, j] + u * v
                    total = second * energy + 2 * (pull[i] * v + pull[j] * u)
                    for c in range(dim):
                        total += 2 * excess[i, c] * excess[j, c]
                        skew = second * centre[c, 0] + u * excess[j, c] + v * excess[i, c]
                        third[i * (i + 1) // 2 + j, c] += weight * skew
                    fourth[i, j] += weight * total
        divergence = 0.0
        for i in range(dim):
            for j in range(i + 1):
                copies, cumulant = 1 if i == j else 2, sum_of(fourth[i, j])
                divergence += copies * cumulant * cumulant / 48
                for c in range(dim):
                    cumulant = sum_of(third[i * (i + 1) // 2 + j, c])
                    divergence += copies * cumulant * cumulant / 12
    keep((memory, components, whole))
    return divergence
