"""Carrying what was learned about a function on one Gaussian over to another."""

import numpy as np

from gsf.kernels.affine import judge_block
from gsf.kernels.blocks import Plan, affine_in, block_at, columns_of, load, picked, plan_of, store
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    LANES,
    View,
    keep,
    log,
    part,
    room,
    scatter,
    sqrt,
    tiles,
    view,
    where,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import whiten, wrap
from gsf.kernels.records import Array, Indices


@helper
def _in_units_of(base: View, other: View, plan: Plan, turn: View) -> None:
    """Fill `turn` (d, d + 1) with one component's factor and mean, whitened by another."""
    size = plan.size
    for i in range(size):
        for j in range(size):
            turn[i, j] = other[(1 + i) * size + j]
        turn[i, size] = wrap(other[i] - base[i]) if plan.state_angles[i] else other[i] - base[i]
    whiten(part(base, size, size), turn, size, size + 1)


@kernel
def rebase(
    components: Array, probed: Array, guides: Indices, packed_plan: Array, aims: Array
) -> tuple[Array, Array]:
    """Give each component the linear model of its guide, a row of `probed`; return that table.

    Also returns (k, 2): how far each is from its guide, as a squared distance in the guide's
    units, and the log of the ratio of their volumes. Any `aims`, which are in the guides'
    coordinates, are turned into the components' in place.
    """
    plan, count = plan_of(view(packed_plan)), len(components)
    size, width, columns = plan.size, plan.width, columns_of(plan.size, plan.width)
    result, changes = np.empty((count, columns.unit)), np.empty((count, 2))
    shapes = (1, columns.unit), (1, columns.nonlinearity), (size, size + 1), (1, size)
    memory = np.empty(room(shapes))
    source, own, turn, direction = tiles(memory, shapes)
    affine = affine_in(part(source, columns.output, 0), size, width)
    for first in range(0, count, LANES):
        rows = block_at(first, count)
        load(source, view(probed), picked(view(guides), rows), 0, columns.unit)
        load(own, view(components), rows, 0, columns.nonlinearity)
        _in_units_of(part(source, 1, 0), part(own, 1, 0), plan, turn)
        distance = volume = 0.0
        for i in range(size):
            distance += turn[i, size] * turn[i, size]
            volume += where(turn[i, i] > 0, log(turn[i, i]), 0.0)
        scatter(view(changes), rows, 0, distance)
        scatter(view(changes), rows, 1, volume)
        for a in range(width):
            for i in range(size):
                affine.output[a] += affine.slope[a, i] * turn[i, size]
            for j in range(size):
                total = 0.0
                for i in range(j, size):
                    total += affine.slope[a, i] * turn[i, j]
                affine.slope[a, j] = total
        store(source, view(result), rows, 0, columns.unit)
        store(own, view(result), rows, 0, columns.nonlinearity)
        if len(aims):
            load(direction, view(aims), rows, 0, size)
            whiten(turn, part(direction, 0, 1), size, 1)
            length = 1e-300
            for i in range(size):
                length += direction[i] * direction[i]
            for i in range(size):
                direction[i] = direction[i] / sqrt(length)
            store(direction, view(aims), rows, 0, size)
    keep((memory, components, probed, guides, packed_plan, aims))
    return returned((result, changes))


@kernel
def judge_again(probed: Array, packed_plan: Array) -> Array:
    """Return a probe's table with its nonlinearity in the units of another plan."""
    plan, count = plan_of(view(packed_plan)), len(probed)
    size, width, columns = plan.size, plan.width, columns_of(plan.size, plan.width)
    result, each = probed.copy(), (probed.shape[1] - columns.terms) // width
    shapes = (width, 1 + size + width), (width, width), (width, each)
    memory = np.empty(room(shapes))
    linear, unit, terms = tiles(memory, shapes)
    for first in range(0, count, LANES):
        rows = block_at(first, count)
        load(linear, view(probed), rows, columns.output, columns.unit - columns.output)
        load(terms, view(probed), rows, columns.terms, width * each)
        nonlinearity = judge_block(plan, affine_in(linear, size, width), each, terms, unit)
        scatter(view(result), rows, columns.nonlinearity, nonlinearity)
        store(unit, view(result), rows, columns.unit, width * width)
    keep((memory, probed, packed_plan))
    return returned(result)
