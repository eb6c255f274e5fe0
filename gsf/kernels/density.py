"""A mixture's density at some points. Here the lanes are points."""

import math

import numpy as np

from gsf.kernels.blocks import block_at, load
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    LANES,
    Lanes,
    View,
    any_of,
    exp,
    keep,
    log,
    part,
    room,
    row,
    scatter,
    tiles,
    view,
    where,
    zero_like,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import wrap
from gsf.kernels.records import Array, Mask

FAINT = 25.0  # nats under the highest component at a point, from which another is left out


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
        largest, total = zero_like(point[0]) - 1e300, 0.0
        for k in range(count):
            shares[k] = height = log_height(row(view(prepared), k), dim, view(angles), point, white)
            largest = where(height > largest, height, largest)
        for k in range(count):
            if any_of(shares[k] > largest - FAINT):
                total += where(shares[k] > -np.inf, exp(shares[k] - largest), 0.0)
        scatter(view(result), rows, 0, largest + log(total))
    keep((memory, prepared, components, angles, points))
    return returned(result)
