"""The maximum of a log-likelihood that is a little rough and may fail, with its curvature.

Nelder–Mead gets near it. Newton's method ends the search, on differences over about three standard
errors: those are far larger than the roughness, and are the curvature that an interval needs. Where
the function is smooth, small differences then give the last digits.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, Mask
from gsf.fitting.climbing import GAIN, Function, by_simplex, by_strides, climb, edge_of_plateau

_DROPS = (2.0, 8.0)  # nats that a difference should span
# Along a curved ridge the axes never line up, and the steps are short.
_ALIGNING_PASSES, _MOST_PASSES, _MOST_POLISHES = 6, 20, 50
_FAR, _FINE = 3.0, 0.03  # standard errors
_SHARES = 1.0, 0.3, 0.1, 0.02  # of a step, tried in turn
_SETTLED = 1e-7  # the square of a step that is not worth taking, in standard errors
_AGREEMENT, _WORTH_A_START = 2.0, 0.3  # nats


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


def maximise(function: Function, rough: Function, start: Array, reaches: Array) -> Maximum:
    """Maximise from `start`. A coordinate that can move by its `reaches` for nothing is free.

    `rough` is a cheap stand-in that leads the way, if `function` agrees that it does. The value is
    −inf if neither the start nor that lead is possible. Both must remember their values.
    """
    point, scales = (start, None) if rough(start) == -np.inf else climb(rough, start, reaches)
    if not abs(function(point) - rough(point)) < _AGREEMENT or scales is None:
        point = max(point, start, key=function)
        if function(point) == -np.inf:
            return Maximum(point, -np.inf, np.full(len(start), np.inf), False)
        point, scales = climb(function, point, reaches)
    highest = point

    def watched(tried: Array) -> float:
        nonlocal highest
        highest = max(highest, tried, key=function)
        return function(tried)

    # Checking a maximum takes one far from it, and may come upon a higher one.
    for _ in range(len(start) + 1):
        found = _settled(watched, point, scales, reaches)
        for edge in _edges(watched, found, reaches):
            if function(highest) < found.value + _WORTH_A_START:
                by_simplex(watched, edge, np.eye(len(start)))
        if function(highest) < found.value + _WORTH_A_START:
            return found
        point, scales = climb(watched, highest, reaches)
    return Maximum(point, function(point), np.full(len(start), np.inf), False)


def _edges(function: Function, found: Maximum, reaches: Array) -> Iterator[Array]:
    """Yield other starts: the points at which each free coordinate begins to matter.

    A noise that is far too small has no effect, and the others have made up for it. Raising it
    alone then gains nothing, however much is gained if they give way.
    """
    units = np.eye(len(found.point))
    for axis, sign in itertools.product(np.flatnonzero(found.sds == np.inf), (1, -1)):
        edge = edge_of_plateau(function, found.point, sign * units[axis], 2 * reaches[axis])
        if edge is not None:
            yield edge


def _settled(function: Function, point: Array, scales: Array, reaches: Array) -> Maximum:
    """End the search from a point near the maximum."""
    value = function(point)
    sds, basis = np.full(len(point), np.inf), 0.2 * np.diag(scales)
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
        basis = np.hstack([_FAR * principal, steps[:, flat]])
        is_aligned = stiffness.min(initial=1) > (0.1 if turn else 0.5)
        if gain < 4 * GAIN and (is_aligned or turn + 1 >= _ALIGNING_PASSES):
            point = _polished(function, point, principal, steps[:, flat])
            gain, value = function(point) - value, function(point)
            if gain < 4 * GAIN:  # Otherwise the curvature was measured too far away.
                found = Maximum(point, value, sds, True)
                return found._replace(sds=_profiled(function, found, principal, reaches))
        if gain > 1:
            point, value = by_simplex(function, point, basis)
    return Maximum(point, value, sds, False)


def _polished(function: Function, point: Array, principal: Array, free: Array) -> Array:
    """Go on by Newton's method on small differences, for as long as the function proves smooth.

    Wide differences leave a skewed peak a fifth of a standard error away. The columns of
    `principal` are one standard error long, and those of `free` are the flat directions.
    """
    axes = np.hstack([principal, free / np.abs(free).max(axis=0)])
    for _ in range(_MOST_POLISHES):
        value = function(point)
        rays = [
            _Ray(step, value - function(point + step), value - function(point - step), False)
            for step in _FINE * axes.T
        ]
        bends = [(ray.ahead + ray.behind) / _FINE**2 for ray in rays]
        if not (np.isfinite(bends).all() and all(-1 < b < 50 for b in bends[: len(principal.T)])):
            break
        # Over a tenth of the step, since on a ridge even a slight skew would outweigh the slope.
        rises = [function(point + ray.step / 10) - function(point - ray.step / 10) for ray in rays]
        slope = 5 * np.array(rises) / _FINE
        curvature = _curvature(function, point, value, rays) / _FINE**2
        stiffness, turn = np.linalg.eigh(np.nan_to_num(curvature, posinf=0.0))
        move = turn @ (slope @ turn / np.maximum(np.abs(stiffness), 1e-6))
        move /= max(np.abs(move).max(), 1.0)
        tries = (point + share * axes @ move for share in _SHARES if move @ slope > _SETTLED)
        if (better := next((each for each in tries if function(each) > value), None)) is None:
            break
        point = better
    return point


def _profiled(function: Function, found: Maximum, principal: Array, reaches: Array) -> Array:
    """Check each standard error by the drop three of them away, where the others are at their best.

    A curvature cannot tell a peak from a ridge that bends, as that of a + b does in logarithms.
    """
    sds = found.sds.copy()
    moves = {int(i): _FAR * principal @ principal[i] / sds[i] for i in np.flatnonzero(sds < np.inf)}
    for i, move in moves.items():
        drops = [found.value - function(found.point + sign * move) for sign in (1, -1)]
        is_quadratic = all(0.5 < drop / (_FAR**2 / 2) < 1.7 for drop in drops)
        if not (is_quadratic and len(moves) == len(sds)):
            drops = [_least_drop(function, found, i, sign * move, reaches) for sign in (1, -1)]
            level = [sign for sign, drop in zip((1, -1), drops, strict=True) if drop < _DROPS[0]]
            further = (_least_drop(function, found, i, 4 * sign * move, reaches) for sign in level)
            if any(drop < _DROPS[0] for drop in further):
                # The others may trade against this one, however quadratic they look.
                rest = found._replace(sds=np.where(np.arange(len(sds)) == i, np.inf, found.sds))
                return _profiled(function, rest, principal, reaches)
        roots = [np.sqrt(2 * max(drop, 0.1)) for drop in drops if drop < np.inf]
        sds[i] *= _FAR / np.mean(roots or _FAR)
    return sds


def _least_drop(
    function: Function, found: Maximum, held: int, move: Array, reaches: Array
) -> float:
    """Return how much lower the function must be if coordinate `held` moves as in `move`."""
    origin, free = found.point + move, np.arange(len(move)) != held
    if not free.any():
        return found.value - function(origin)
    units = np.minimum(2 * found.sds, 1)
    spread, reaches = np.diag(units)[free], (reaches / units)[free]

    def of_the_rest(rest: Array) -> float:
        return function(origin + rest @ spread)

    start = np.zeros(len(spread))
    rest, value, scales = by_strides(of_the_rest, start, of_the_rest(start), reaches)
    if value > -np.inf:
        _, value = by_simplex(of_the_rest, rest, np.diag(scales))
    return found.value - value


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
        guess = scale * np.clip(np.sqrt(4 / max(mean, 1e-9)), 0.1, 10)
        scale = min(guess if short < guess < long else np.sqrt(short * long), longest)
    else:
        return _Ray(scale * step, ahead, behind, True)  # It ends at a cliff, where the model fails.
    flat = mean < _DROPS[0]
    if not flat and min(ahead, behind) < 0.3 * mean:
        # Lopsided: a variance that could as well be zero is level on one side, however far.
        # The far end comes last, since a model may be very slow to filter there.
        way = step if ahead < behind else -step
        lengths = [length for length in (3 * scale, 9 * scale) if length < longest] + [longest]
        flat = all(-1 < value - function(point + length * way) < _DROPS[0] for length in lengths)
    if not flat:
        # Along a straight line that leaves a curved ridge, the drop grows as the fourth power.
        # Roughness can look like that at half the step, so twice the step has to agree; on
        # both sides, since a weakly determined noise has a wall on one.
        flat = sum(drops(scale / 2)) < 0.12 * (ahead + behind) and all(
            far > 5.5 * near for far, near in zip(drops(2 * scale), (ahead, behind), strict=True)
        )
    return _Ray(scale * step, ahead, behind, bool(flat))


def _quadratic(
    function: Function, point: Array, value: float, rays: list[_Ray]
) -> tuple[Array, Array]:
    """Return the slope and minus the Hessian along the rays that are not flat, in their steps."""
    rays = [ray for ray in rays if not ray.flat]
    # Over half the step, where a skew matters a quarter as much.
    slope = np.array([function(point + r.step / 2) - function(point - r.step / 2) for r in rays])
    return slope, _curvature(function, point, value, rays)


def _curvature(function: Function, point: Array, value: float, rays: list[_Ray]) -> Array:
    """Return minus the Hessian, in the rays' steps."""
    curvature = np.diag([ray.ahead + ray.behind for ray in rays]).reshape(len(rays), len(rays))
    for i, j in itertools.combinations(range(len(rays)), 2):
        step = 0.7 * (rays[i].step + rays[j].step)
        both = (2 * value - function(point + step) - function(point - step)) / 0.49
        curvature[i, j] = curvature[j, i] = (both - curvature[i, i] - curvature[j, j]) / 2
    return curvature


def _correlations(curvature: Array) -> Array:
    scales = np.sqrt(np.diag(curvature))
    return np.clip(np.nan_to_num(curvature / np.outer(scales, scales), posinf=0.0), -1, 1)


def _is_moved(free: Array, principal: Array) -> Mask:
    """Say which coordinates the free directions (p, n) move by more than their own errors."""
    return np.asarray((np.abs(free) > np.linalg.norm(principal, axis=1)[:, None]).any(axis=1))
