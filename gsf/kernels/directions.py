"""The direction whose split removes the most curvature.

Narrowing a component by σ along the unit vector v turns each Hessian H into S H S, with
S = I − (1 − σ) v vᵀ. With B = ½ Σ H H, the nonlinearity tr B then falls by
(1 − σ²) [2 vᵀB v − (1 − σ²) ½ Σ (vᵀH v)²]. B's top eigenvector maximises the first term. The second
decides where that is ambiguous: a product x₀x₁ is removed by a split along either axis, but only
halved along a diagonal.
"""

import math

import numpy as np

from gsf.kernels.affine import hessian_of
from gsf.kernels.blocks import block_at, clear, columns_of, load, picked, plan_of, store
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    LANES,
    Lanes,
    View,
    any_of,
    gather,
    keep,
    room,
    row,
    scatter,
    sqrt,
    tiles,
    view,
    where,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import whiten
from gsf.kernels.records import Array, Indices

_NARROWING = 0.75  # 1 − σ² of a typical split
# A measurement narrows the direction that it sees by itself, so near ties go to the other one.
_SEEN_PENALTY = 0.05
# Exact ties go to the earlier axis, and not to rounding error.
_TIE_BREAK = 1e-6
_DIAGONAL = 1e-4  # of the trace; a finer aim would remove no more
_SCAN = 12
_SCAN_START, _SCAN_STEP = ((math.cos(x), math.sin(x)) for x in (0.1, math.tau / _SCAN))


@helper
def _diagonalise(matrix: View, vectors: View, size: int) -> None:
    """Make a symmetric matrix of trace about 1 diagonal; `vectors` gets eigenvectors as rows."""
    for i in range(size):
        for j in range(size):
            vectors[i, j] = 1.0 if i == j else 0.0
    sweeps, rotated = 0, True
    while rotated and sweeps < 20:
        sweeps, rotated = sweeps + 1, False
        for i in range(size):
            for j in range(i):
                off = matrix[i, j]
                if not any_of(abs(off) >= _DIAGONAL):
                    continue
                rotated, gap = True, 0.5 * (matrix[j, j] - matrix[i, i])
                tangent = off / (gap + where(gap < 0, -1.0, 1.0) * sqrt(gap * gap + off * off))
                tangent = where(abs(off) >= _DIAGONAL, tangent, 0.0)
                cos = 1 / sqrt(tangent * tangent + 1)
                sin, one, other = tangent * cos, matrix[i, i], matrix[j, j]
                for c in range(size):
                    p, q = vectors[i, c], vectors[j, c]
                    vectors[i, c], vectors[j, c] = cos * p - sin * q, sin * p + cos * q
                    p, q = matrix[i, c], matrix[j, c]
                    matrix[i, c], matrix[j, c] = cos * p - sin * q, sin * p + cos * q
                matrix[i, i], matrix[j, j] = one - tangent * off, other + tangent * off
                matrix[i, j] = matrix[j, i] = 0.0
                for c in range(size):
                    matrix[c, i], matrix[c, j] = matrix[i, c], matrix[j, c]


@helper
def _best_angle(cos1: Lanes, sin1: Lanes, cos2: Lanes, sin2: Lanes) -> tuple[Lanes, Lanes]:
    """Maximise cos1 cos φ + sin1 sin φ + cos2 cos 2φ + sin2 sin 2φ; return cos and sin of φ / 2."""
    best, cos, sin = -np.inf, 1.0, 0.0
    c, s = _SCAN_START
    for _ in range(_SCAN):
        value = cos1 * c + sin1 * s + cos2 * (c * c - s * s) + sin2 * (2 * c * s)
        better = value > best + 1e-9
        best, cos, sin = where(better, value, best), where(better, c, cos), where(better, s, sin)
        c, s = c * _SCAN_STEP[0] - s * _SCAN_STEP[1], s * _SCAN_STEP[0] + c * _SCAN_STEP[1]
    for _ in range(4):  # Newton's method.
        cos_twice, sin_twice = cos * cos - sin * sin, 2 * cos * sin
        slope = sin1 * cos - cos1 * sin + 2 * (sin2 * cos_twice - cos2 * sin_twice)
        bend = cos1 * cos + sin1 * sin + 4 * (cos2 * cos_twice + sin2 * sin_twice)
        turn = where(bend > 1e-12, slope / bend, 0.0)
        turn = where(turn > 0.3, 0.3, where(turn < -0.3, -0.3, turn))
        scale = 1 / sqrt(1 + turn * turn)
        cos, sin = (cos - turn * sin) * scale, (sin + turn * cos) * scale
    cos, sin = where(cos > 0, 1 + cos, sin), where(cos > 0, sin, 1 - cos)
    scale = 1 / sqrt(cos * cos + sin * sin)
    return cos * scale, sin * scale


@helper
def _top_two(matrix: View, vectors: View, size: int, pair: View) -> Lanes:
    """Fill `pair` with the eigenvectors of the two largest values, and return their difference."""
    largest = second = -np.inf
    for i in range(size):
        value = matrix[i, i]
        leads, follows = value > largest, value > second
        second = where(leads, largest, where(follows, value, second))
        largest = where(leads, value, largest)
        for c in range(size):
            pair[1, c] = where(leads, pair[0, c], where(follows, vectors[i, c], pair[1, c]))
            pair[0, c] = where(leads, vectors[i, c], pair[0, c])
    return largest - second


@helper
def _times(matrix: View, vector: View, size: int, product: View) -> None:
    for i in range(size):
        product[i] = _dot(row(matrix, i), vector, size)


@helper
def _dot(one: View, other: View, size: int) -> Lanes:
    total = one[0] * other[0]
    for i in range(1, size):
        total += one[i] * other[i]
    return total


@kernel
def aim(probed: Array, chosen: Indices, packed_plan: Array, given: Array) -> Array:
    """Return a row for each chosen component: a whitened unit direction (d,), and its profile.

    The profile holds the parts of the nonlinearity that a split to width σ scales by 1, σ² and σ⁴.
    The directions are the best ones, unless they are `given` (c, d).
    """
    plan, count, table = plan_of(view(packed_plan)), len(chosen), view(probed)
    size, width, columns = plan.size, plan.width, columns_of(plan.size, plan.width)
    each, spacing = (probed.shape[1] - columns.terms) // width, 2 if size == 2 else 1
    result, square = np.empty((count, size + 3)), (size, size)
    shapes = (width, each), (width, size), (width, width), square, square, square, (5, size)
    memory = np.empty(room(shapes))
    terms, slope, unit, hessian, bends, vectors, pair = tiles(memory, shapes)
    direction, product, higher = row(pair, 2), row(pair, 3), row(pair, 4)
    for first in range(0, count, LANES):
        slots = block_at(first, count)
        rows = picked(view(chosen), slots)
        load(terms, table, rows, columns.terms, width * each)
        load(slope, table, rows, columns.slope, width * size)
        load(unit, table, rows, columns.unit, width * width)
        whiten(unit, terms, width, each)
        whiten(unit, slope, width, size)
        nonlinearity = gather(table, rows, columns.nonlinearity)
        scale = 1 / nonlinearity
        clear(pair, 5 * size)
        clear(bends, size * size)
        for a in range(width):
            for i in range(size):
                third, fourth = terms[a, 3 * i + 1], terms[a, 3 * i + 2]
                higher[i] += third * third + fourth * fourth
                if size == 2:
                    higher[i] += 0.5 * terms[a, 7] * terms[a, 7]

        direction[0] = 1.0
        if len(given):
            load(direction, view(given), slots, 0, size)
        elif size > 1:
            for a in range(width):
                hessian_of(row(terms, a), size, spacing, hessian)
                for i in range(size):
                    for j in range(i + 1):
                        bends[i, j] += 0.5 * scale * _dot(row(hessian, i), row(hessian, j), size)
                        bends[j, i] = bends[i, j]
            for i in range(size):
                bends[i, i] += (1 - _NARROWING / 2) * scale * higher[i] - _TIE_BREAK * i / size
            _diagonalise(bends, vectors, size)
            # In the plane of the top two eigenvectors, the gain at angle φ/2 has two harmonics.
            cos1, sin1, cos2, sin2 = _top_two(bends, vectors, size, pair), 0.0, 0.0, 0.0
            one, other, weight = pair, row(pair, 1), _NARROWING * scale
            for a in range(width):
                hessian_of(row(terms, a), size, spacing, hessian)
                _times(hessian, one, size, product)
                h11, h12 = _dot(one, product, size), _dot(other, product, size)
                _times(hessian, other, size, product)
                h22, seen = _dot(other, product, size), row(slope, a)
                slope1, slope2 = _dot(seen, one, size), _dot(seen, other, size)
                level, swing = (h11 + h22) / 2, (h11 - h22) / 2
                penalty = _SEEN_PENALTY / (1 + _dot(seen, seen, size))
                cos1 -= weight * level * swing + penalty * (slope1 * slope1 - slope2 * slope2) / 2
                sin1 -= weight * level * h12 + penalty * slope1 * slope2
                cos2 -= weight * (swing * swing - h12 * h12) / 4
                sin2 -= weight * swing * h12 / 2
            (cos, sin), lean = _best_angle(cos1, sin1, cos2, sin2), 0.0
            for i in range(size):
                direction[i] = cos * one[i] + sin * other[i]
                lean += direction[i] / (i + math.pi)
            # The sign orders the children, and so must not be left to rounding either.
            for i in range(size):
                direction[i] *= where(lean < 0, -1.0, 1.0)

        along = across = 0.0
        for a in range(width):
            hessian_of(row(terms, a), size, spacing, hessian)
            _times(hessian, direction, size, product)
            bend = _dot(product, direction, size)
            sideways = _dot(product, product, size) - bend * bend
            along += 0.5 * bend * bend
            across += where(sideways > 0, sideways, 0.0)
        for i in range(size):
            along += higher[i] * direction[i] * direction[i]
        rest = nonlinearity - along - across
        store(direction, view(result), slots, 0, size)
        scatter(view(result), slots, size, where(rest > 0, rest, 0.0))
        scatter(view(result), slots, size + 1, across)
        scatter(view(result), slots, size + 2, along)
    keep((memory, probed, chosen, packed_plan, given))
    return returned(result)
