"""Points for a model, and the linear model that its values there give, with what that leaves out.

The residual is expanded in orthonormal Hermite polynomials of the whitened state, so the squares
of its coefficients add up to its variance. These *terms* stand in this order: degrees 2, 3 and 4
of each axis, then the cross terms. `gsf.kernels.stencil` has the points.
"""

import math

import numpy as np

from gsf.kernels.blocks import (
    Affine,
    Plan,
    Points,
    affine_in,
    block_at,
    clear,
    columns_of,
    copy,
    load,
    picked,
    plan_of,
    points_of,
    store,
)
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    LANES,
    Lanes,
    Rows,
    View,
    any_of,
    as_lanes,
    gather,
    keep,
    least_of,
    part,
    room,
    row,
    scatter,
    sqrt,
    tiles,
    view,
    where,
    zero_like,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import cholesky, whiten, wrap
from gsf.kernels.records import (
    FINE,
    LARGEST,
    NOT_FINITE,
    WIDE_ANGLE,
    WIDE_SWING,
    Array,
    Indices,
)
from gsf.kernels.stencil import (
    AXIS,
    BOTH_DIAGONALS,
    CHILD_RADIUS,
    HERMITE,
    INHERITED,
    INNER,
    POINT,
    SCREEN,
    SCREEN_SIZE,
    VALUE,
)

_ROOT_2 = math.sqrt(2)
_CHILD_2 = 1 / (CHILD_RADIUS**2 * _ROOT_2)
_ROUNDING = 4e-15
(_INNER_2, _OUTER_2), (_INNER_3, _OUTER_3), (_INNER_4, _OUTER_4) = HERMITE.tolist()


@helper
def place_one(component: View, size: int, layout: Points, axes: View, points: View) -> None:
    """Write mean + L ξ for each ξ of a layout. Here the lanes are neighbouring coordinates.

    `axes` is scratch of `size` + 1 rows, padded to whole lanes. The last point overruns likewise.
    """
    for i in range(size):
        axes[size, i] = component[1 + i]
        for j in range(size):
            axes[j, i] = component[1 + size + i * size + j]
    steps, entries, chunks = as_lanes(axes), layout.entries, (size + LANES - 1) // LANES
    for chunk in range(chunks - 1, -1, -1):  # Backwards, to overwrite what has overrun.
        mean, offset, last = steps[size, chunk], 0.0, -1
        own_steps, own_points = part(steps, chunk, chunks), part(points, chunk * LANES, size)
        for e in range(layout.all_entries):
            p, step = int(entries[e, POINT]), own_steps[int(entries[e, AXIS]), 0]
            offset, last = (offset if p == last else 0.0) + entries[e, VALUE] * step, p
            as_lanes(row(own_points, p))[0] = mean + offset


@kernel
def place_points(table: Array, size: int, packed_layout: Array) -> Array:
    """Return the points (k p, size) of each component of a table."""
    layout, padded = points_of(view(packed_layout)), (size + LANES - 1) // LANES * LANES
    count, each = len(table), layout.total * size
    points, axes = np.empty((count * layout.total + LANES, size)), np.empty((size + 1, padded))
    clear(view(axes), axes.size)
    for k in range(count):
        place_one(row(view(table), k), size, layout, view(axes), part(view(points), k * each, 0))
    keep((axes, table, packed_layout))
    return returned(points[: count * layout.total])


@helper
def _axis_terms(offsets: View, size: int, terms: View) -> None:
    for i in range(size):
        a, b, c, d = offsets[4 * i], offsets[4 * i + 1], offsets[4 * i + 2], offsets[4 * i + 3]
        terms[3 * i] = _INNER_2 * (a + b) + _OUTER_2 * (c + d)
        terms[3 * i + 1] = _INNER_3 * (a - b) + _OUTER_3 * (c - d)
        terms[3 * i + 2] = _INNER_4 * (a + b) + _OUTER_4 * (c + d)


@helper
def _diagonal_terms(offsets: View, size: int, both: bool, terms: View) -> None:
    """Read xᵢxⱼ from what a diagonal point adds to its two axis points; with `both`, a cubic."""
    t = 3 * size
    for i in range(size):
        for j in range(i):
            ahead = behind = offsets[size + t] - offsets[4 * i] - offsets[4 * j]
            if both:
                behind = offsets[size + t + 1] - offsets[4 * i + 1] - offsets[4 * j + 1]
                terms[t + 1] = (ahead - behind) * (0.5 * _ROOT_2 / INNER**3)
            terms[t] = (ahead + behind) * (0.5 / INNER**2)
            t += 2 if both else 1


@helper
def _screen_terms(offsets: View, slope: View, size: int, layout: Points, terms: View) -> None:
    """Estimate all that the axes miss at once, from a few directions that mix every one of them."""
    for i in range(size):
        terms[i] = (offsets[2 * i] + offsets[2 * i + 1]) * _CHILD_2
    for s in range(SCREEN_SIZE):
        direction = row(layout.entries, layout.all_entries - size * (SCREEN_SIZE - s))
        unexplained, length = offsets[2 * size + s], 0.0
        for i in range(size):
            u = direction[i, VALUE]
            unexplained -= slope[i] * u + terms[i] * (u * u / _ROOT_2)
            length += u * u
        terms[size + s] = unexplained * (size / (length * sqrt(SCREEN_SIZE)))


@helper
def _inherited_terms(offsets: View, size: int, terms: View) -> None:
    """Measure each axis's bend; how far that is from the inherited one stands for degree 3."""
    for i in range(size):
        bend = (offsets[2 * i] + offsets[2 * i + 1]) * _CHILD_2
        terms[3 * i], terms[3 * i + 1] = bend, bend - terms[3 * i]


@helper
def affine_block(
    values: View, rows: Rows, plan: Plan, layout: Points, offsets: View, terms: View, affine: Affine
) -> Lanes:
    """Fit the `values` (p m in each row) by the layout's rule; say which lanes are all finite.

    `terms` (m, t) gets those of the stencil, or without one the residual at each point. For
    children it must hold what they inherit.
    """
    size, width, weights, entries = plan.size, plan.width, layout.weights, layout.entries
    total, bends = 0.0, not layout.stencil
    for a in range(width):
        centre = gather(values, rows, a)
        shift = 0.0
        own = row(terms, a)
        slope = row(affine.slope, a)
        is_angle = plan.output_angles[a] != 0
        for p in range(layout.total):
            value = gather(values, rows, p * width + a)
            total += abs(value)
            offsets[p] = offset = wrap(value - centre) if is_angle else value - centre
            shift += weights[0, p] * offset
        affine.output[a] = centre + shift
        clear(slope, size)
        for e in range(layout.weighted_entries):
            p = int(entries[e, POINT])
            slope[int(entries[e, AXIS])] += weights[1, p] * entries[e, VALUE] * (offsets[p] - shift)
        if not layout.stencil:
            for p in range(layout.total):
                own[p] = offsets[p] - shift
            for e in range(layout.all_entries):
                own[int(entries[e, POINT])] -= slope[int(entries[e, AXIS])] * entries[e, VALUE]
            continue
        around = part(offsets, layout.start, 1)
        if layout.stencil == INHERITED:
            _inherited_terms(around, size, own)
        elif layout.stencil == SCREEN:
            _screen_terms(around, slope, size, layout, own)
        else:
            _axis_terms(around, size, own)
            _diagonal_terms(around, size, layout.stencil == BOTH_DIAGONALS, own)
        rounding = abs(centre)
        for i in range(size):
            rounding += 3.0 * abs(slope[i])
        rounding *= _ROUNDING * (size if layout.stencil == SCREEN else 1)
        for t in range(layout.terms):
            is_real = abs(own[t]) > rounding
            own[t] = where(is_real, own[t], 0.0)
            bends |= any_of(is_real)
    for a in range(width):
        for b in range(a + 1):
            product, one, other = 0.0, row(terms, a), row(terms, b)
            if not layout.stencil:
                for t in range(layout.terms):
                    product += one[t] * other[t] * weights[1, t]
            elif bends:
                for t in range(layout.terms):
                    product += one[t] * other[t]
            affine.residual[a, b] = affine.residual[b, a] = product
    return total < LARGEST


@helper
def is_straight(affine: Affine, width: int) -> bool:
    """Say whether a block's linear models leave nothing out."""
    straight = True
    for a in range(width):
        straight &= not any_of(~(affine.residual[a, a] == 0))
    return straight


@helper
def judge_block(plan: Plan, affine: Affine, count: int, terms: View, unit: View) -> Lanes:
    """Put `count` terms of each output into units of the noise, and return the nonlinearity."""
    total = 0.0
    for a in range(plan.width):
        for b in range(a + 1):
            # The residual's own trace gives a scale to an output with no noise and no slope.
            entry = plan.peak_cov[a, b] + 1e-9 * affine.residual[a, b]
            for i in range(plan.size):
                entry += (
                    (plan.floor if i < plan.dim else 1.0) * affine.slope[a, i] * affine.slope[b, i]
                )
            unit[a, b] = entry
    cholesky(unit, plan.width)
    whiten(unit, terms, plan.width, count)
    for t in range(plan.width * count):
        total += terms[t] * terms[t]
    return total


@helper
def swings_wide(table: View, rows: Rows, plan: Plan, reach: float) -> Lanes:
    """Say where a state angle is so wide that an output which follows it may go round."""
    follows, widest = False, 0.0
    for a in range(plan.width):
        follows |= plan.output_angles[a] != 0
    for i in range(plan.dim):
        variance = zero_like(gather(table, rows, 1))
        for j in range(i + 1 if follows and plan.state_angles[i] else 0):
            entry = gather(table, rows, 1 + (1 + i) * plan.size + j)
            variance += entry * entry
        widest = where(variance > widest, variance, widest)
    return widest * (reach * reach) >= WIDE_SWING**2


@kernel
def probe(
    components: Array, values: Array, packed_layout: Array, packed_plan: Array, inherited: Array
) -> tuple[Array, float, int]:
    """Return the table of linear models, the largest nonlinearity, and any trouble.

    `values` (k p, m) are the model's at the layout's points. For children, `inherited` has the
    terms (k, m t) that they start from.
    """
    plan, layout = plan_of(view(packed_plan)), points_of(view(packed_layout))
    count, size, width = len(components), plan.size, plan.width
    columns, all_terms = columns_of(size, width), width * layout.terms
    kept_terms = all_terms if layout.stencil and layout.stencil != SCREEN else 0
    result = np.empty((count, columns.terms + kept_terms))
    shapes = (width, 1 + size + width), (width, width), (width, layout.terms), (1, layout.total)
    memory = np.empty(room(shapes))
    linear, unit, terms, offsets = tiles(memory, shapes)
    affine, table, worst, trouble = affine_in(linear, size, width), view(result), 0.0, FINE
    answers = part(view(values), 0, layout.total * width)
    clear(unit, width * width)
    for k in range(count):
        copy(row(view(components), k), row(table, k), columns.nonlinearity)
    for first in range(0, count, LANES):
        rows = block_at(first, count)
        load(terms, view(inherited), rows, 0, all_terms if layout.stencil == INHERITED else 0)
        if any_of(~affine_block(answers, rows, plan, layout, offsets, terms, affine)):
            trouble = NOT_FINITE
        elif trouble == FINE and any_of(swings_wide(table, rows, plan, layout.reach)):
            trouble = WIDE_ANGLE
        store(terms, table, rows, columns.terms, kept_terms)
        nonlinearity = higher_order = 0.0
        if layout.stencil:
            nonlinearity = judge_block(plan, affine, layout.terms, terms, unit)
            worst = max(worst, -least_of(-nonlinearity))
            for a in range(width if kept_terms else 0):
                for i in range(size):
                    third, fourth = terms[a, 3 * i + 1], terms[a, 3 * i + 2]
                    higher_order += third * third + fourth * fourth
        scatter(table, rows, columns.nonlinearity, nonlinearity)
        scatter(table, rows, columns.higher_order, higher_order)
        store(linear, table, rows, columns.output, columns.unit - columns.output)
        store(unit, table, rows, columns.unit, width * width)
    keep((memory, components, values, packed_layout, packed_plan, inherited))
    return returned((result, worst, trouble))


@helper
def matrix_block(matrix: View, plan: Plan, component: View, affine: Affine) -> None:
    """Fill in the exact fit of a linear model (m, d), to a tile with a mean and its factor."""
    size = plan.size
    clear(affine.output, plan.width * (1 + size + plan.width))
    for a in range(plan.width):
        for i in range(size):
            entry = matrix[a * size + i]
            if entry != 0:
                affine.output[a] += entry * component[i]
                for j in range(i + 1):
                    affine.slope[a, j] += entry * component[(1 + i) * size + j]


@kernel
def apply_matrix(components: Array, matrix: Array, packed_plan: Array) -> Array:
    """Return the table of a linear model (m, d)."""
    plan, count = plan_of(view(packed_plan)), len(components)
    size, width, columns = plan.size, plan.width, columns_of(plan.size, plan.width)
    result = np.empty((count, columns.unit))
    shapes = ((1, columns.unit),)
    memory = np.empty(room(shapes))
    (tile,) = tiles(memory, shapes)
    tile[columns.nonlinearity] = tile[columns.higher_order] = 0.0
    affine = affine_in(part(tile, columns.output, 0), size, width)
    for first in range(0, count, LANES):
        rows = block_at(first, count)
        load(tile, view(components), rows, 0, columns.nonlinearity)
        matrix_block(view(matrix), plan, part(tile, 1, 0), affine)
        store(tile, view(result), rows, 0, columns.unit)
    keep((memory, components, matrix, packed_plan))
    return returned(result)


@helper
def hessian_of(terms: View, size: int, spacing: int, hessian: View) -> None:
    """Read one output's Hessian from its terms, whose cross terms are `spacing` apart."""
    t = 3 * size
    for i in range(size):
        hessian[i, i] = _ROOT_2 * terms[3 * i]
        for j in range(i):
            hessian[i, j] = hessian[j, i] = terms[t]
            t += spacing


@kernel
def inherit(probed: Array, guides: Indices, children: Array, packed_plan: Array) -> Array:
    """Return the terms (c, m t) of degree 2 of the rows `guides`, in their children's units."""
    plan, count = plan_of(view(packed_plan)), len(children)
    size, width, columns = plan.size, plan.width, columns_of(plan.size, plan.width)
    each = 3 * size + size * (size - 1) // 2
    result, square = np.empty((count, width * each)), (size, size)
    shapes = (width, each), square, square, square
    memory, last = np.empty(room(shapes)), (-1, -1, -1, -1)
    terms, turn, hessian, half = tiles(memory, shapes)
    for first in range(0, count, LANES):
        rows = block_at(first, count)
        sources = picked(view(guides), rows)
        # Siblings have nearly the same factor, so a block of them serves for the next.
        for a in range(width if sources != last else 0):
            if a == 0:
                load(turn, view(children), rows, columns.factor, size * size)
                load(half, view(probed), sources, columns.factor, size * size)
                whiten(half, turn, size, size)
            own = row(terms, a)
            load(own, view(probed), sources, columns.terms + a * each, each)
            hessian_of(own, size, 1, hessian)
            for i in range(size):
                for j in range(size):
                    entry = 0.0
                    for n in range(j, size):
                        entry += hessian[i, n] * turn[n, j]
                    half[j, i] = entry
            for i in range(size):
                own[3 * i + 1] = own[3 * i + 2] = 0.0
                for j in range(i + 1):
                    entry = 0.0
                    for n in range(i, size):
                        entry += turn[n, i] * half[j, n]
                    if j < i:
                        own[3 * size + i * (i - 1) // 2 + j] = entry
                    else:
                        own[3 * i] = entry * (1 / _ROOT_2)
        store(terms, view(result), rows, 0, width * each)
        last = sources
    keep((memory, probed, guides, children, packed_plan))
    return returned(result)
