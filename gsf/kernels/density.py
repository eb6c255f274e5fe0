"""A mixture's density at some points, and the share of them that each component has.

Here the lanes are points.
"""

import math

import numpy as np

from gsf.kernels.blocks import block_at, clear, in_use, load
from gsf.kernels.factors import wrap
from gsf.kernels.jit import helper, kernel
from gsf.kernels.lanes import (
    LANES,
    Lanes,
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
    sum_of,
    tiles,
    view,
    where,
)
from gsf.kernels.records import Array, Mask

_FAINT = 25.0  # nats under the highest component at a point, from which another is left out


@helper
def prepare(table: View, count: int, dim: int, scale: float, prepared: View) -> None:
    """Copy components `scale` times as wide, with the log of their height and inverse pivots.

    A direction without variance does not count.
    """
    for k in range(count):
        source, target = row(table, k), row(prepared, k)
        for i in range(1 + dim + dim * dim):
            target[i] = source[i] * (scale if i > dim else 1.0)
        for i in range(1 + dim, 1 + dim + dim * dim, dim + 1):
            if target[i] > 0:
                target[0] -= log(math.sqrt(math.tau) * target[i])
                target[i] = 1 / target[i]


@helper
def log_height(component: View, dim: int, angles: View, point: View, white: View) -> Lanes:
    """Return a prepared component's log density at a block of points, which it leaves whitened."""
    distance, factor = 0.0, part(component, 1 + dim, dim)
    for i in range(dim):
        gap = point[i] - component[1 + i]
        gap = wrap(gap) if angles[i] else gap
        for j in range(i):
            gap -= factor[i, j] * white[j]
        white[i] = gap = gap * factor[i, i]
        distance += gap * gap
    return component[0] - 0.5 * distance


@helper
def share_out(
    prepared: View, count: int, dim: int, angles: View, point: View, white: View, shares: View
) -> tuple[Lanes, Lanes]:
    """Fill `shares` with each component's density over the highest; return its log, and their sum.

    Each row of `white` gets the points in a component's own units.
    """
    largest, total = -1e300, 0.0
    for k in range(count):
        shares[k] = height = log_height(row(prepared, k), dim, angles, point, row(white, k))
        largest = where(height > largest, height, largest)
    for k in range(count):
        near = shares[k] > largest - _FAINT
        shares[k] = where(near, exp(shares[k] - largest), 0.0) if any_of(near) else 0.0
        total += shares[k]
    return largest, total


@kernel
def log_densities(components: Array, angles: Mask, points: Array, scale: float) -> Array:
    """Return the log density (n,) at `points` (n, d), with every component `scale` times as wide.

    An angle counts at its nearest turn.
    """
    count, dim, size = len(components), len(angles), len(points)
    shapes = (1, dim), (1, dim), (1, count)
    result, prepared, memory = np.empty(size), np.empty(components.shape), np.empty(room(shapes))
    point, white, shares = tiles(memory, shapes)
    prepare(view(components), count, dim, scale, view(prepared))
    for first in range(0, size, LANES):
        rows = block_at(first, size)
        load(point, view(points), rows, 0, dim)
        largest, total = share_out(
            view(prepared), count, dim, view(angles), point, part(white, 0, 0), shares
        )
        scatter(view(result), rows, 0, largest + log(total))
    keep((memory, prepared, components, angles, points))
    return result


@kernel
def shared_moments(
    components: Array, angles: Mask, points: Array, weights: Array, higher: bool
) -> Array:
    """Take the E step of EM on `points` (n, d), for components that are not singular.

    With u a point in a component's own units and w its share of the point's weight, that
    component's row has the sums of w, w², w u and w u uᵀ; if `higher`, of w |u|² u uᵀ and
    w u ⊗ u ⊗ u too. Of u uᵀ only the lower triangle is filled.
    """
    count, dim, size = len(components), len(angles), len(points)
    length = 2 + dim + dim * dim * (2 + dim if higher else 1)
    shapes = (1, dim), (count, dim), (1, count), (count, length)
    result, prepared = np.empty((count, length)), np.empty(components.shape)
    memory = np.empty(room(shapes))
    point, white, shares, sums = tiles(memory, shapes)
    prepare(view(components), count, dim, 1.0, view(prepared))
    clear(sums, count * length)
    for first in range(0, size, LANES):
        rows = block_at(first, size)
        load(point, view(points), rows, 0, dim)
        total = share_out(view(prepared), count, dim, view(angles), point, white, shares)[1]
        counts = in_use(total, first, size) & (total > 0)
        weight = where(counts, gather(view(weights), rows, 0) / total, 0.0)
        for k in range(count):
            if not any_of(shares[k] > 1e-5):
                continue
            share, u, own, radius = weight * shares[k], row(white, k), row(sums, k), 0.0
            own[0] += share
            own[1] += share * share
            for i in range(dim):
                u[i] = where(share > 0, u[i], 0.0)
                radius += u[i] * u[i]
                own[2 + i] += share * u[i]
                for j in range(i + 1):
                    own[2 + dim + i * dim + j] += share * u[i] * u[j]
            # A stray point would swamp the higher moments.
            share = where(radius < 36 * dim, share, 0.0)
            fourth = part(own, 2 + dim + dim * dim, dim)
            for i in range(dim if higher else 0):
                for j in range(i + 1):
                    product = share * u[i] * u[j]
                    fourth[i, j] += product * radius
                    for c in range(dim):
                        fourth[dim + i * dim + j, c] += product * u[c]
    for i in range(count * length):
        view(result)[i] = sum_of(sums[i])
    keep((memory, prepared, components, angles, points, weights))
    return result
