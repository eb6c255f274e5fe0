"""Between unit quaternions and the rotation vectors that stand for them in a chart.

The vector e stands for exp(e) · reference; but see `_angle_at` for one beyond half a turn.

`places` (r, 4) says where a state has the x, y, z and w of each quaternion, and `rows` which
coordinate of the chart each entry has, or -1 for a w. `references` is (1, r, 4), or has a set for
each row of the other array.
"""

import math

import numpy as np

from gsf.kernels.blocks import clear, copy
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import keep, part, row, view
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import absorb
from gsf.kernels.records import Array, Indices

_Quaternion = tuple[float, float, float, float]
_Vector = tuple[float, float, float]
_SQUARINGS = 12  # So attitudes that are equally central to 1 part in 4,000 count as tied.


@helper
def _times(p: _Quaternion, q: _Quaternion) -> _Quaternion:
    return (
        p[3] * q[0] + q[3] * p[0] + p[1] * q[2] - p[2] * q[1],
        p[3] * q[1] + q[3] * p[1] + p[2] * q[0] - p[0] * q[2],
        p[3] * q[2] + q[3] * p[2] + p[0] * q[1] - p[1] * q[0],
        p[3] * q[3] - p[0] * q[0] - p[1] * q[1] - p[2] * q[2],
    )


@helper
def _inverse(q: _Quaternion) -> _Quaternion:
    return -q[0], -q[1], -q[2], q[3]


@helper
def _dot(p: _Quaternion, q: _Quaternion) -> float:
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2] + p[3] * q[3]


@helper
def _reference(references: Array, i: int, j: int) -> _Quaternion:
    k = min(i, len(references) - 1)
    return references[k, j, 0], references[k, j, 1], references[k, j, 2], references[k, j, 3]


@helper
def _entries(states: Array, i: int, places: Indices, j: int) -> _Quaternion:
    x, y, z, w = places[j, 0], places[j, 1], places[j, 2], places[j, 3]
    return states[i, x], states[i, y], states[i, z], states[i, w]


@helper
def _angle_at(length: float) -> float:
    """Return the angle that a vector's length stands for. It never reaches a whole turn.

    There a whole sphere of vectors would be one rotation, and a wide prior infinitely dense.
    """
    return length if length <= math.pi else math.pi * (1 + math.tanh(length / math.pi - 1))


@helper
def _exp(e: _Vector) -> _Quaternion:
    x, y, z = e
    length = math.sqrt(x * x + y * y + z * z)
    if not 0 < length < math.inf:
        return x, y, z, 1.0
    half = _angle_at(length) / 2
    scale = math.sin(half) / length
    return scale * x, scale * y, scale * z, math.cos(half)


@helper
def _log(q: _Quaternion) -> _Vector:
    """Return the vector within half a turn, for q of any length and sign."""
    sine = math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2])
    scale = math.copysign(2 * math.atan2(sine, abs(q[3])) / sine, q[3]) if sine > 0 else 0.0
    return scale * q[0], scale * q[1], scale * q[2]


@helper
def _triple(values: Array, i: int, start: int, step: int, triples: Indices, j: int) -> _Vector:
    x, y, z = triples[j, 0], triples[j, 1], triples[j, 2]
    return values[i, start + step * x], values[i, start + step * y], values[i, start + step * z]


@helper
def _inner(u: _Vector, v: _Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@helper
def _slope_at(e: _Vector, inverted: bool) -> _Vector:
    """Return the factors on v, on e (e · v) and on e × v, which make the chart's slope times v.

    It is the left Jacobian of SO(3) (Solà, Deray and Atchuthan, arXiv:1812.01537).
    """
    square = _inner(e, e)
    if not 0 < square < math.inf:
        return 1.0, 0.0, 0.0
    length = math.sqrt(square)
    half = _angle_at(length) / 2
    shrink = 2 * math.sin(half) / length
    outwards = max(1 - max(2 * half / math.pi - 1, 0.0) ** 2, 1e-16)
    if inverted:
        return math.cos(half) / shrink, (1 / outwards - math.cos(half) / shrink) / square, -0.5
    across = math.cos(half) * shrink
    return across, (outwards - across) / square, shrink * shrink / 2


@helper
def _sloped(e: _Vector, slope: _Vector, v: _Vector) -> _Vector:
    across, along, twist = slope[0], slope[1] * _inner(e, v), slope[2]
    return (
        across * v[0] + along * e[0] + twist * (e[1] * v[2] - e[2] * v[1]),
        across * v[1] + along * e[1] + twist * (e[2] * v[0] - e[0] * v[2]),
        across * v[2] + along * e[2] + twist * (e[0] * v[1] - e[1] * v[0]),
    )


@helper
def _put_unit(q: _Quaternion, near: _Quaternion, references: Array, j: int) -> None:
    """Keep q at unit length, and with the sign of `near`; or `near` itself, if q has no length."""
    length = math.sqrt(_dot(q, q))
    is_sound = 0 < length < math.inf
    scale = math.copysign(1 / length, _dot(q, near)) if is_sound else 0.0
    for a in range(4):
        references[0, j, a] = scale * q[a] if is_sound else near[a]


@kernel
def off_chart(points: Array, places: Indices, rows: Indices, references: Array) -> Array:
    """Return the states (n, d + r) at `points` (n, d). Any further columns are passed on."""
    size, count = len(rows), len(places)
    states = np.empty((len(points), points.shape[1] + count))
    for i in range(len(points)):
        for a in range(states.shape[1]):
            states[i, a] = points[i, max(rows[a], 0) if a < size else a - count]
        for j in range(count):
            q = _times(_exp(_triple(states, i, 0, 1, places, j)), _reference(references, i, j))
            for a in range(4):
                states[i, places[j, a]] = q[a]
    return returned(states)


@kernel
def on_chart(
    states: Array, places: Indices, rows: Indices, references: Array
) -> tuple[Array, float, float]:
    """Return the points (n, d) of `states`, each within half a turn; NaN where q has no length.

    Also returns the largest angle, and how near the best state's quaternions are to unit length.
    """
    points = np.empty((len(states), len(rows) - len(places)))
    farthest, least_misfit = 0.0, math.inf
    for i in range(len(states)):
        for a in range(len(rows)):
            if rows[a] >= 0:
                points[i, rows[a]] = states[i, a]
        misfit = 0.0
        for j in range(len(places)):
            q = _times(_entries(states, i, places, j), _inverse(_reference(references, i, j)))
            length, e = math.sqrt(_dot(q, q)), _log(q)
            for a in range(3):
                points[i, rows[places[j, a]]] = e[a] if 0 < length < math.inf else math.nan
            farthest = _inner(e, e) if _inner(e, e) > farthest else farthest
            misfit = max(misfit, abs(length - 1) if length == length else math.inf)
        least_misfit = min(least_misfit, misfit)
    return returned((points, math.sqrt(farthest), least_misfit))


@kernel
def chart_slopes(points: Array, triples: Indices, inverted: bool) -> Array:
    """Return the matrices (n, d, d) from a small move at each point to the rotation that it makes.

    `triples` (r, 3) are the rotations' coordinates. In all others a matrix is the identity.
    """
    count, dim = points.shape
    slopes = np.zeros((count, dim, dim))
    for i in range(count):
        for a in range(dim):
            slopes[i, a, a] = 1.0
        for j in range(len(triples)):
            e = _triple(points, i, 0, 1, triples, j)
            slope = _slope_at(e, inverted)
            for b in range(3):
                column = _sloped(e, slope, (1.0 * (b == 0), 1.0 * (b == 1), 1.0 * (b == 2)))
                for a in range(3):
                    slopes[i, triples[j, a], triples[j, b]] = column[a]
    return returned(slopes)


@kernel
def rechart(components: Array, dim: int, triples: Indices, old: Array, new: Array) -> Array:
    """Return a mixture's table in the chart with the references `new`."""
    table, root = components.copy(), np.empty((dim, dim))
    for k in range(len(table)):
        for j in range(len(triples)):
            e = _triple(table, k, 1, 1, triples, j)
            moved = _log(
                _times(_exp(e), _times(_reference(old, k, j), _inverse(_reference(new, k, j))))
            )
            out, back = _slope_at(e, False), _slope_at(moved, True)
            for a in range(3):
                table[k, 1 + triples[j, a]] = moved[a]
            for c in range(1 + dim, 1 + 2 * dim):
                column = _sloped(
                    moved, back, _sloped(e, out, _triple(table, k, c, dim, triples, j))
                )
                for a in range(3):
                    table[k, c + dim * triples[j, a]] = column[a]
        factor = part(row(view(table), k), 1 + dim, dim)
        copy(factor, view(root), dim * dim)
        clear(factor, dim * dim)
        absorb(factor, view(root), dim, dim)
    keep(root)
    return returned(table)


@kernel
def unwrap_rotations(
    values: Array, triples: Indices, components: Array, unit_points: Array, follows: bool
) -> None:
    """Give each rotation at a component's points the vector that is nearer to that at its centre.

    If the output `follows` the same coordinates of the input, their move from the centre is added.
    """
    size, count = unit_points.shape
    for i in range(len(values)):
        k, p = divmod(i, count)
        for j in range(len(triples)):
            e = _triple(values, i, 0, 1, triples, j)
            angle = math.sqrt(_inner(e, e))
            if not 1e-9 < angle < math.inf:
                continue
            guess = _inner(e, _triple(values, k * count, 0, 1, triples, j))
            for c in range(size if follows else 0):
                if unit_points[c, p] != 0:
                    column = _triple(components, k, 1 + size + c, size, triples, j)
                    guess += _inner(e, column) * unit_points[c, p]
            # The length for which `_angle_at` is a whole turn less this angle.
            other = math.pi * (1 + math.atanh(1 - angle / math.pi)) if guess < 0 else math.inf
            if 2 * guess < angle * (angle - other):
                for a in range(3):
                    values[i, triples[j, a]] = -other / angle * e[a]


@kernel
def mean_attitudes(
    table: Array, dim: int, triples: Indices, references: Array
) -> tuple[Array, float]:
    """Return a mixture's mean attitudes (1, r, 4), and a bound on any component's sd of rotation.

    A mean is the top eigenvector of E[q qᵀ] (Markley et al., J. Guid. Control Dyn. 30(4), 2007).
    Of several that are tied, it is the one nearest to the reference.
    """
    means, powers, widest = np.empty((1, len(triples), 4)), np.zeros((2, 4, 4)), 0.0
    heaviest = int(np.argmax(table[:, 0]))
    for j in range(len(triples)):
        mean = near = _reference(references, heaviest, j)
        powers[0] = 0.0
        for k in range(len(table)):
            x, y, z = 1 + triples[j, 0], 1 + triples[j, 1], 1 + triples[j, 2]
            q = _times(_exp(_triple(table, k, 1, 1, triples, j)), _reference(references, k, j))
            mean, trace = q if k == heaviest else mean, 0.0
            for c in range(dim):
                trace += table[k, 1 + x * dim + c] ** 2 + table[k, 1 + y * dim + c] ** 2
                trace += table[k, 1 + z * dim + c] ** 2
            widest = max(widest, trace)
            pull = math.exp(table[k, 0] - min(trace, 30.0) / 3)  # A wide component says less.
            for a in range(4):
                for b in range(4):
                    powers[0, a, b] += pull * q[a] * q[b]
        if len(table) > 1:
            for step in range(_SQUARINGS):
                old, new = step % 2, 1 - step % 2
                total = (
                    powers[old, 0, 0] + powers[old, 1, 1] + powers[old, 2, 2] + powers[old, 3, 3]
                )
                for a in range(4):
                    for b in range(4):
                        entry = _dot(_reference(powers, old, a), _reference(powers, old, b))
                        powers[new, a, b] = entry / (total * total)
            # The reference may be just half a turn from the mean, and so have no part of it.
            rows = _reference(powers, 0, 0), _reference(powers, 0, 1)
            more = _reference(powers, 0, 2), _reference(powers, 0, 3)
            mean = (
                _dot(rows[0], near) + 1e-9 * _dot(rows[0], mean),
                _dot(rows[1], near) + 1e-9 * _dot(rows[1], mean),
                _dot(more[0], near) + 1e-9 * _dot(more[0], mean),
                _dot(more[1], near) + 1e-9 * _dot(more[1], mean),
            )
        _put_unit(mean, near, means, j)
    return returned((means, math.sqrt(widest)))


@kernel
def carry_attitudes(attitudes: Array, before: Array, states: Array, places: Indices) -> Array:
    """Turn `attitudes` (1, r, 4) about the body's axes, as from `before` to the first state."""
    carried = np.empty_like(attitudes)
    for j in range(len(places)):
        turn = _times(_inverse(_reference(before, 0, j)), _entries(states, 0, places, j))
        attitude = _reference(attitudes, 0, j)
        _put_unit(_times(attitude, turn), attitude, carried, j)
    return returned(carried)
