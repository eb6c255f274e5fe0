"""Between unit quaternions and the rotation vectors that stand for them in a chart.

The vector e stands for exp(e) · reference. `places` (r, 4) says where a state has the x, y, z and
w of each quaternion, and `rows` which coordinate of the chart each entry has, or -1 for a w.
`references` is (1, r, 4), or has a set for each row of the other array.
"""

import math

import numpy as np

from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.returning import returned
from gsf.kernels.records import Array, Indices

_Quaternion = tuple[float, float, float, float]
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
def _exp(x: float, y: float, z: float) -> _Quaternion:
    angle = math.sqrt(x * x + y * y + z * z)
    if not 0 < angle < math.inf:
        return x, y, z, 1.0
    scale = math.sin(angle / 2) / angle
    return scale * x, scale * y, scale * z, math.cos(angle / 2)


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
            x, y, z, _ = _entries(states, i, places, j)
            q = _times(_exp(x, y, z), _reference(references, i, j))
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
            sine = math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2])
            length, angle = math.sqrt(_dot(q, q)), 2 * math.atan2(sine, abs(q[3]))
            scale = math.copysign(angle / sine, q[3]) if sine > 0 else 0.0
            for a in range(3):
                points[i, rows[places[j, a]]] = scale * q[a] if length > 0 else math.nan
            farthest = angle if angle > farthest else farthest
            misfit = max(misfit, abs(length - 1) if length == length else math.inf)
        least_misfit = min(least_misfit, misfit)
    return returned((points, farthest, least_misfit))


@kernel
def chart_slopes(points: Array, triples: Indices, inverted: bool) -> Array:
    """Return the matrices (n, d, d) from a small move at each point to the rotation that it makes.

    `triples` (r, 3) are the rotations' coordinates. On them it is the left Jacobian of SO(3)
    (Solà, Deray and Atchuthan, arXiv:1812.01537), and elsewhere the identity.
    """
    count, dim = points.shape
    slopes = np.zeros((count, dim, dim))
    for i in range(count):
        for a in range(dim):
            slopes[i, a, a] = 1.0
        for j in range(len(triples)):
            e = points[i, triples[j, 0]], points[i, triples[j, 1]], points[i, triples[j, 2]]
            square = e[0] * e[0] + e[1] * e[1] + e[2] * e[2]
            if not 0 < square < math.inf:
                continue
            half = math.sqrt(square) / 2
            shrink = math.sin(half) / half
            across = math.cos(half) / shrink if inverted else math.cos(half) * shrink
            twist = -0.5 if inverted else 0.5 * shrink * shrink
            for a in range(3):
                row, b, c = triples[j, a], (a + 1) % 3, (a + 2) % 3
                along = (1 - across) * e[a] / square
                slopes[i, row, row] = across + along * e[a]
                slopes[i, row, triples[j, b]] = along * e[b] - twist * e[c]
                slopes[i, row, triples[j, c]] = along * e[c] + twist * e[b]
    return returned(slopes)


@kernel
def mean_attitudes(
    table: Array, dim: int, triples: Indices, references: Array
) -> tuple[Array, float]:
    """Return a mixture's mean attitudes (1, r, 4), and a bound on any component's sd of rotation.

    A mean is the top eigenvector of E[q qᵀ] (Markley et al., J. Guid. Control Dyn. 30(4), 2007).
    Of several that are tied, it is the one nearest to the reference.
    """
    means, powers, widest = np.empty((1, len(triples), 4)), np.zeros((2, 4, 4)), 0.0
    heaviest = 0
    for k in range(len(table)):
        heaviest = k if table[k, 0] > table[heaviest, 0] else heaviest
    for j in range(len(triples)):
        mean = near = _reference(references, heaviest, j)
        powers[0] = 0.0
        for k in range(len(table)):
            x, y, z = 1 + triples[j, 0], 1 + triples[j, 1], 1 + triples[j, 2]
            q = _times(_exp(table[k, x], table[k, y], table[k, z]), _reference(references, k, j))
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
def carry_attitudes(attitudes: Array, before: Array, after: Array, places: Indices) -> Array:
    """Turn `attitudes` (1, r, 4) about the body's axes, as the first of the states has turned."""
    carried = np.empty_like(attitudes)
    for j in range(len(places)):
        turn = _times(_inverse(_entries(before, 0, places, j)), _entries(after, 0, places, j))
        attitude = _reference(attitudes, 0, j)
        _put_unit(_times(attitude, turn), attitude, carried, j)
    return returned(carried)
