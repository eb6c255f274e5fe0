"""Importance sampling from a mixture, and refitting it by EM. Here the lanes are points."""

import math

import numpy as np

from gsf.kernels.blocks import block_at, clear, copy, in_use, load
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    LANES,
    View,
    any_of,
    exp,
    gather,
    keep,
    log,
    part,
    room,
    row,
    scatter,
    sqrt,
    sum_of,
    tiles,
    view,
    where,
    zero_like,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.density import FAINT, log_height, prepare
from gsf.kernels.factors import cholesky
from gsf.kernels.records import Array, Mask

# Some points are drawn from wider copies of each component, to find mass that the mixture lacks.
_COPY_SHARES = 0.7, 0.22, 0.08
_COPY_EXCESS = 0.2, 1.8, 9.0  # of their widths over 1, in one dimension
_PRIOR_SHARE = 1 / 12  # for a plateau too low to have drawn any descent
_NEAR = 14.0  # nats under the highest component, within which another shares a point


@kernel
def draw(mixture: Array, angles: Mask, unit_points: Array, wanted: int) -> tuple[Array, Array]:
    """Return about `wanted` points (n, r), made from as many `unit_points` and a few to spare.

    Also returns (2, n): the log density of the mixture there, and that of the draws, times n.
    """
    count, rank, table = len(mixture), len(angles), view(mixture)
    copies, prepared = np.empty((count + 2, 3)), np.empty(mixture.shape)
    sizes, scales, decays = view(copies), row(view(copies), count), row(view(copies), count + 1)
    mass, from_prior = 0.0, int(wanted * _PRIOR_SHARE)
    for k in range(count):
        sizes[k, 0] = exp(0.5 * table[k, 0]) + 0.2 / sqrt(count)
        mass += sizes[k, 0]
    total = from_prior
    for c in range(2, -1, -1):
        scales[c] = 1 + _COPY_EXCESS[c] / sqrt(rank)
        decays[c] = 1 / (scales[c] * scales[c])
        for k in range(count):
            sizes[k, c] = int(wanted * _COPY_SHARES[c] * sizes[k, 0] / mass) + 1
            total += int(sizes[k, c])
    points, logs, n = np.empty((total, rank)), np.empty((2, total)), 0
    for k in range(count):
        factor = part(row(table, k), 1 + rank, rank)
        for c in range(3):
            for _ in range(int(sizes[k, c])):
                for i in range(rank):
                    offset = 0.0
                    for j in range(i + 1):
                        offset += factor[i, j] * view(unit_points)[n, j]
                    view(points)[n, i] = table[k, 1 + i] + scales[c] * offset
                n += 1
    copy(row(view(unit_points), n), row(view(points), n), from_prior * rank)

    shapes = (2, rank), (1, count)
    memory = np.empty(room(shapes))
    point, falls = tiles(memory, shapes)
    prepare(table, count, rank, 1.0, view(prepared))
    for k in range(count):  # Each copy's log height, over that of its component.
        for c in range(3):
            sizes[k, c] = log(sizes[k, c]) - table[k, 0] - rank * log(scales[c])
    for first in range(0, total, LANES):
        rows = block_at(first, total)
        load(point, view(points), rows, 0, rank)
        from_unit = zero_like(point[0]) + log(from_prior) - 0.5 * rank * math.log(math.tau)
        for i in range(rank):
            from_unit -= 0.5 * point[i] * point[i]
        largest, widest = zero_like(from_unit) - 1e300, from_unit
        for k in range(count):
            own = row(view(prepared), k)
            height = log_height(own, rank, view(angles), point, row(point, 1))
            falls[k], largest = height - own[0], where(height > largest, height, largest)
            height = own[0] + sizes[k, 2] + decays[2] * falls[k]
            widest = where(height > widest, height, widest)
        density, drawn = zero_like(largest), exp(from_unit - widest)
        for k in range(count):
            peak = view(prepared)[k, 0]
            if any_of(peak + falls[k] > largest - FAINT):
                density += exp(peak + falls[k] - largest)
            for c in range(3):
                height = peak + sizes[k, c] + decays[c] * falls[k] - widest
                if any_of(height > -_NEAR):
                    drawn += exp(height)
        scatter(part(view(logs), 0, 1), rows, 0, largest + log(density))
        scatter(part(view(logs), total, 1), rows, 0, widest + log(drawn))
    keep((memory, copies, prepared, mixture, angles, unit_points))
    return returned((points, logs))


@helper
def move(component: View, sums: View, rank: int, root: View, caution: float) -> float:
    """Take the M step in the component's own units, which keeps a thin one's digits.

    Returns how many points it rests on. With `caution`, few move it only part of the way.
    """
    mass, mean, factor = sum_of(sums[0]), part(component, 1, 1), part(component, 1 + rank, rank)
    shift, support = row(root, rank), mass * mass / sum_of(sums[1])
    trust = 1 / (1 + caution * rank / support)
    trust, least = trust * trust, 1 - trust * trust
    for i in range(rank):
        shift[i] = trust / mass * sum_of(sums[2 + i])
        least += 1e-12 * sum_of(sums[2 + rank + i * (rank + 1)]) / mass
    for i in range(rank):
        for j in range(i + 1):
            second = trust / mass * sum_of(sums[2 + rank + i * rank + j])
            root[i, j] = second - shift[i] * shift[j] + least * (i == j)
    cholesky(root, rank)
    component[0] = log(mass)
    for i in range(rank):
        for j in range(i + 1):
            mean[i] += factor[i, j] * shift[j]
            entry = 0.0
            for c in range(j, i + 1):
                entry += factor[i, c] * root[c, j]
            factor[i, j] = entry
    return support


@kernel
def refit(
    mixture: Array, angles: Mask, points: Array, weights: Array, steps: int, aims: bool
) -> tuple[Array, Array]:
    """Take steps of EM on weighted `points` (n, r); components that lose all weight are left out.

    If it `aims`, it also returns how far each component's points were from Gaussian before the
    last step, in each direction of its own units: (k, r, r), from their skewness and kurtosis.
    """
    count, rank, size = len(mixture), len(angles), len(points)
    blocks, length = (size + LANES - 1) // LANES, 2 + rank + rank * rank * (2 + rank)
    result = mixture.copy()
    prepared = np.empty(mixture.shape)
    faults = np.zeros((count, rank, rank))
    shapes = (blocks, rank + 1), (count, rank + 1), (count, length)
    memory, root = np.empty(room(shapes)), np.empty((rank + 1, rank))
    packed, white, sums = tiles(memory, shapes)
    # The components near each block of points, which change little from step to step.
    lists, table = np.empty((blocks, count + 1), np.int64), view(result)
    for block in range(blocks):
        rows = block_at(block * LANES, size)
        load(row(packed, block), view(points), rows, 0, rank)
        weight = gather(view(weights), rows, 0)
        packed[block, rank] = where(in_use(weight, block * LANES, size), weight, 0.0)
    for step in range(steps):
        prepare(table, count, rank, 1.0, view(prepared))
        clear(sums, count * length)
        for block in range(blocks):
            point, near, is_fresh = row(packed, block), row(view(lists), block), step % 8 == 0
            largest, total, found = zero_like(point[0]) - 1e300, 1e-300, 0
            for slot in range(count if is_fresh else near[count]):
                k = near[slot] = slot if is_fresh else near[slot]
                own = row(white, k)
                own[rank] = log_height(row(view(prepared), k), rank, view(angles), point, own)
                largest = where(own[rank] > largest, own[rank], largest)
            for slot in range(count if is_fresh else near[count]):
                k = near[slot]
                if any_of(white[k, rank] > largest - _NEAR):
                    near[found], found = k, found + 1
                    white[k, rank] = exp(white[k, rank] - largest)
                    total += white[k, rank]
            near[count], weight = found, point[rank] / total
            for slot in range(found):
                u, own, radius = row(white, near[slot]), row(sums, near[slot]), 0.0
                share = weight * u[rank]
                own[0] += share
                own[1] += share * share
                for i in range(rank):
                    u[i] = where(share > 0, u[i], 0.0)
                    radius += u[i] * u[i]
                    own[2 + i] += share * u[i]
                    for j in range(i + 1):
                        own[2 + rank + i * rank + j] += share * u[i] * u[j]
                # A stray point would swamp the higher moments.
                share = where(radius < 36 * rank, share, 0.0)
                higher = part(own, 2 + rank + rank * rank, rank)
                for i in range(rank if aims and step == steps - 1 else 0):
                    for j in range(rank):
                        product = share * u[i] * u[j]
                        higher[i, j] += product * radius
                        for c in range(rank):
                            higher[(1 + i) * rank + j, c] += product * u[c]
        for k in range(count):
            if sum_of(sums[k, 0]) > 1e-14:
                move(row(table, k), row(sums, k), rank, view(root), 0.5)
            else:
                table[k, 0] = -np.inf

    kept = 0
    for k in range(count):
        if table[k, 0] == -np.inf:
            continue
        higher, mass = part(row(sums, k), 2 + rank + rank * rank, rank), sum_of(sums[k, 0])
        for i in range(rank if aims else 0):
            for j in range(rank):
                fault = 0.0
                for c in range(rank):
                    one = sum_of(higher[i, c]) / mass - (rank + 2) * (i == c)
                    fault += one * (sum_of(higher[j, c]) / mass - (rank + 2) * (j == c)) / 48
                for c in range(rank * rank):
                    skew = sum_of(higher[(1 + i) * rank * rank + c]) / mass
                    fault += skew * sum_of(higher[(1 + j) * rank * rank + c]) / (12 * mass)
                view(faults)[kept, i * rank + j] = fault
        copy(row(table, k), row(table, kept), result.shape[1])
        kept += 1
    keep((memory, prepared, root, lists, angles, points, weights))
    return returned((result[:kept], faults[:kept]))
