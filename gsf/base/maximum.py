"""The maximum of a log-likelihood that is a little rough and may fail, with its curvature.

Nelder–Mead gets near it. Newton's method ends the search, on differences over about two standard
errors: those are far larger than the roughness, and are the curvature that an interval needs.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, Mask

Function = Callable[[Array], float]

_DROPS = (0.8, 4.0)  # nats that a difference should span
_GAIN = 0.05  # nats that may be left to gain
_MOST_PASSES = 6


class Maximum(NamedTuple):
    """A maximum over p coordinates."""

    point: Array
    value: float
    sds: Array  # inf where the function does not determine a coordinate
    converged: bool


class _Ray(NamedTuple):
    """The function on both sides of a point."""

    step: Array
    ahead: float  # how much lower it is at + step
    behind: float
    flat: bool


def maximise(function: Function, start: Array, reaches: Array) -> Maximum:
    """Maximise from `start`. A coordinate that can move by its `reaches` for nothing is free."""
    point, basis = start, np.eye(len(start))
    value = function(point)
    point, value, scales = _stride(function, point, value, reaches)
    point, value = _simplex(function, point, np.diag(scales))
    sds, basis = np.full(len(start), np.inf), 0.2 * np.diag(scales)
    for turn in range(_MOST_PASSES):
        rays = [_measure(function, point, value, step, reaches) for step in basis.T]
        steps, flat = np.array([ray.step for ray in rays]).T, np.array([ray.flat for ray in rays])
        slope, curvature = _quadratic(function, point, value, rays)
        # In these units each direction's own curvature is 1, so a small value is a ridge.
        units = steps[:, ~flat] / np.sqrt(np.diag(curvature))
        stiffness, axes = np.linalg.eigh(_correlations(curvature))
        principal = units @ axes / np.sqrt(np.maximum(stiffness, 0.01))
        newton = principal @ (principal.T @ np.linalg.lstsq(steps[:, ~flat].T, slope, None)[0])
        moves = [newton, 0.3 * newton, *(sign * ray.step for ray in rays for sign in (1, -1))]
        gains = [function(point + move) - value for move in moves]
        gain = max(gains)
        if gain > 0:
            point, value = point + moves[int(np.argmax(gains))], value + gain
        sds = np.where(
            _is_moved(steps[:, flat], principal), np.inf, np.linalg.norm(principal, axis=1)
        )
        basis = np.hstack([2 * principal, steps[:, flat]])
        if gain < 4 * _GAIN and stiffness.min(initial=1) > (0.1 if turn else 0.5):
            return Maximum(point, value, sds, True)
        if gain > 1:
            point, value = _simplex(function, point, basis)
    return Maximum(point, value, sds, False)


def _stride(
    function: Function, point: Array, value: float, reaches: Array
) -> tuple[Array, float, Array]:
    """Go along each axis in growing strides, which crosses a plateau and finds the axis's scale."""
    scales = np.ones(len(point))
    for axis, unit in enumerate(np.eye(len(point))):
        origin = point
        for sign in (1, -1):
            stride = 1.0
            while stride <= reaches[axis]:
                tried = function(origin + sign * stride * unit)
                if tried > value + _GAIN:
                    point = origin + sign * stride * unit
                    value = tried
                    scales[axis] = max(stride / 3, 1)
                elif not tried > value - 1:
                    break
                stride *= 2.5
            if point is not origin:
                break
    return point, value, scales


def _simplex(function: Function, point: Array, basis: Array) -> tuple[Array, float]:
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


def _measure(function: Function, point: Array, value: float, step: Array, reaches: Array) -> _Ray:
    """Scale `step` until the function drops by a few nats on both sides, if it ever does."""
    longest = 1 / np.max(np.abs(step) / reaches)

    def drops(scale: float) -> tuple[float, float]:
        return value - function(point + scale * step), value - function(point - scale * step)

    scale, short, long = min(1.0, longest), 0.0, np.inf
    for _ in range(12):
        ahead, behind = drops(scale)
        mean = (ahead + behind) / 2
        if _DROPS[0] <= mean <= _DROPS[1] or (mean < _DROPS[0] and scale >= longest):
            break
        short, long = (scale, long) if mean < _DROPS[0] else (short, scale)
        guess = scale * np.clip(np.sqrt(2 / max(mean, 1e-9)), 0.1, 10)
        scale = min(guess if short < guess < long else np.sqrt(short * long), longest)
    else:
        return _Ray(scale * step, ahead, behind, True)  # It ends at a cliff, where the model fails.
    flat = mean < _DROPS[0]
    if not flat and min(ahead, behind) < 0.3 * mean:
        # Lopsided: a variance that could as well be zero is level on one side, however far.
        side = 1 if ahead < behind else -1
        flat = -1 < value - function(point + side * longest * step) < _DROPS[0]
    if not flat:
        # Along a straight line that leaves a curved ridge, the drop grows as the fourth power.
        flat = sum(drops(scale / 2)) < 0.12 * (ahead + behind)
    return _Ray(scale * step, ahead, behind, bool(flat))


def _quadratic(
    function: Function, point: Array, value: float, rays: list[_Ray]
) -> tuple[Array, Array]:
    """Return the slope and minus the Hessian along the rays that are not flat, in their steps."""
    rays = [ray for ray in rays if not ray.flat]
    slope = np.array([(ray.behind - ray.ahead) / 2 for ray in rays])
    curvature = np.diag([ray.ahead + ray.behind for ray in rays]).reshape(len(rays), len(rays))
    for i, j in itertools.combinations(range(len(rays)), 2):
        step = 0.7 * (rays[i].step + rays[j].step)
        both = (2 * value - function(point + step) - function(point - step)) / 0.49
        curvature[i, j] = curvature[j, i] = (both - curvature[i, i] - curvature[j, j]) / 2
    return slope, curvature


def _correlations(curvature: Array) -> Array:
    scales = np.sqrt(np.diag(curvature))
    return np.clip(np.nan_to_num(curvature / np.outer(scales, scales), posinf=0.0), -1, 1)


def _is_moved(free: Array, principal: Array) -> Mask:
    """Say which coordinates the free directions (p, n) move by more than their own errors."""
    return np.asarray((np.abs(free) > np.linalg.norm(principal, axis=1)[:, None]).any(axis=1))
