"""Getting near the maximum of a log-likelihood, with no gradient."""

from collections.abc import Callable

import numpy as np

from gsf.base.arrays import Array

Function = Callable[[Array], float]

GAIN = 0.05  # nats that are not worth a move
_GROWTH = 2.5  # of a stride


def climb(function: Function, start: Array, reaches: Array) -> tuple[Array, Array]:
    """Return a point near a maximum, and the scale of each axis."""
    point, _, scales = by_strides(function, start, function(start), reaches)
    return by_simplex(function, point, np.diag(scales))[0], scales


def by_strides(
    function: Function, point: Array, value: float, reaches: Array
) -> tuple[Array, float, Array]:
    """Go along each axis in growing strides, which crosses a plateau and finds the axis's scale.

    Each has two short turns first. Otherwise the first would go far to make up for the errors of
    the others, to where a model is slow to filter or has a false maximum.
    """
    scales, units = np.ones(len(point)), np.eye(len(point))
    unfinished = list(range(len(point)))
    for enough in (1.0, _GROWTH, np.inf):
        axes, unfinished = unfinished, []
        for axis in axes:
            value, step = max(
                (
                    _walk(function, point, value, way, reaches[axis], enough)
                    for way in (units[axis], -units[axis])
                ),
                key=lambda end: end[0],
            )
            point, length = point + step, abs(step[axis])
            scales[axis] = max(length / 3, 1)
            if length >= enough:
                unfinished.append(axis)
    return point, value, scales


def _walk(
    function: Function, origin: Array, value: float, way: Array, reach: float, enough: float
) -> tuple[float, Array]:
    """Return the best value one way, and the step to it. A gain from `enough` on ends the walk."""
    step, level, fallen, stride = 0 * way, 0.0, np.inf, 1.0
    while level < reach and fallen - level > 0.5:
        tried = function(origin + stride * way)
        if tried > value + GAIN:
            value, step, level = tried, stride * way, stride
            if stride >= enough:
                break
        elif tried > value - 1:
            level = stride
        elif step.any() or not level:
            break
        else:
            fallen = stride  # A plateau may rise to a peak just before its edge.
        stride = min(_GROWTH * stride, reach) if fallen == np.inf else (level + fallen) / 2
    return value, step


def edge_of_plateau(function: Function, origin: Array, way: Array, reach: float) -> Array | None:
    """Return where the function first changes by a nat, if it is level for a stride before that."""
    value, level, changed, stride = function(origin), 0.0, np.inf, 1.0
    while level < reach and changed - level > 0.5:
        if abs(function(origin + stride * way) - value) < 1:
            level = stride
        elif not level:
            return None
        else:
            changed = stride
        stride = min(_GROWTH * stride, reach) if changed == np.inf else (level + changed) / 2
    return None if changed == np.inf else origin + changed * way


def by_simplex(function: Function, point: Array, basis: Array) -> tuple[Array, float]:
    """Climb by Nelder–Mead, from a simplex along the columns of `basis`."""
    from scipy.optimize import minimize

    options = {
        "initial_simplex": np.vstack([point, point + 0.7 * basis.T]),
        "xatol": np.inf,
        "fatol": 0.3,
        "maxfev": 100 * len(point),
        "adaptive": len(point) > 2,
    }
    with np.errstate(invalid="ignore"):
        found = minimize(lambda x: -function(x), point, method="Nelder-Mead", options=options)
    return found.x, -found.fun
