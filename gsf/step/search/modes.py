"""Where to start descents, so that they find every mode of a sensor's posterior."""

import functools

import numpy as np

from gsf.base.arrays import Array, Indices, end_to_end, rows_of
from gsf.base.lattice import normal_points, some_normal_points, uniform_points
from gsf.step.search.descent import SensorTarget
from gsf.step.search.target import Modes, half_square

_STARTS = 64  # in each of two rounds, for all parents together
_FEWEST_STARTS = 6
_CHOICE = 4  # points looked at for each start
_FINEST, _FARTHEST = 1e-7, 25.0  # in sds of the prior
_DENSE_SCAN = 4096
_ZOOMS, _ZOOM, _ZOOM_POINTS = 10, 4.0, 96
_UNEXPLAINED = 4.0  # nats


def find_modes(target: SensorTarget) -> Modes:
    """Descend from all scales around the prior's means, and then around the best that was found."""
    count, _, rank = target.seen.shape
    found = _descend_around(target, np.zeros((count, rank)), _FARTHEST, 0)
    if misfit_at_best(target, found) > _UNEXPLAINED:
        found = end_to_end([found, _persist(target, found)])
    if misfit_at_best(target, found) > _UNEXPLAINED:
        found = end_to_end([found, _from_the_steepest(target)])
    if count > 1:
        # What one parent has found, the others may have missed.
        best = target.best_of(found)
        starts = target.points_at(found.parents[best], found.points[best])
        found = end_to_end(
            [found, target.descend(np.arange(count), starts, np.full(count, _FINEST))]
        )
    # A mirror image is often near its twin, and far from anywhere that the prior points to.
    centres = found.points[best_of_each(found.parents, found.costs)]
    found = end_to_end([found, _descend_around(target, centres, 3.0, 1)])
    return rows_of(found, np.isfinite(found.costs))


def misfit_at_best(target: SensorTarget, modes: Modes) -> float:
    """Return how badly z agrees with h at the highest mode, in nats beyond what is expected."""
    return float(modes.misfits[target.best_of(modes)] - len(target.z) / 2)


def best_of_each(parents: Indices, costs: Array) -> Indices:
    """Return the row of the lowest cost for each parent that has any, in the parents' order."""
    order = np.lexsort((costs, parents))
    return order[np.diff(parents[order], prepend=-1) > 0]


@functools.lru_cache(maxsize=64)
def _offsets(starts: int, rank: int, farthest: float, turn: int) -> tuple[Array, Array]:
    """Return the points (starts, choice, r) to choose each start from, and its distance."""
    # Half of the radii are spread over the decades, for a vague prior, and half evenly.
    small = np.geomspace(_FINEST, 0.3, starts // 2)
    large = farthest * np.linspace(0.1, 1, starts - len(small)) ** 2
    radii = np.repeat(np.r_[small, large], _CHOICE)
    radii *= 0.7 + 0.6 * uniform_points(len(radii), 3, turn)[:, 2]
    directions = normal_points(len(radii), rank, 1000 * turn)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return (radii[:, None] * directions).reshape(starts, _CHOICE, rank), radii[::_CHOICE]


def _descend_around(target: SensorTarget, centres: Array, farthest: float, turn: int) -> Modes:
    count, rank = centres.shape
    starts = max(_FEWEST_STARTS, _STARTS // count)
    offsets, radii = _offsets(starts, rank, farthest, turn)
    choices = (centres[:, None, None] + offsets).reshape(-1, _CHOICE, rank)
    parents = np.repeat(np.arange(count), starts)
    costs = target.costs(parents, choices)
    # Taking the best every time would send all starts down the same side.
    best = np.where(np.isfinite(costs[:, 0]) & (np.arange(len(costs)) % 2 == 0), 0, costs.argmin(1))
    lengths = np.tile(radii, count) / 2
    return target.descend(parents, choices[np.arange(len(best)), best], lengths)


def _persist(target: SensorTarget, found: Modes) -> Modes:
    """Look for a state that explains z where h is flat: a bump, a step, or a faint slope."""
    count, _, rank = target.seen.shape
    size, keep = _DENSE_SCAN // count + 32, max(2, 8 // count)
    scan = some_normal_points(size, rank, 5000) * np.where(np.arange(size) % 4, 1.5, 8.0)[:, None]
    residuals = target.residuals(np.arange(count), np.broadcast_to(scan, (count, size, rank)))
    misfits = half_square(residuals)
    order = np.argsort(misfits + 1e-12 * half_square(scan), axis=1)[:, :keep]
    parents, starts = np.repeat(np.arange(count), keep), scan[order.ravel()]
    lengths = np.full(len(parents), 0.01)

    nearest = found.points[best_of_each(found.parents, found.costs)]
    loose = target.descend(parents, starts, lengths, heed_prior=False)
    crossings = _crossings(target, nearest, scan, residuals)
    return target.descend(
        np.r_[parents, parents, np.arange(count)],
        np.vstack([starts, loose.points, crossings]),
        np.r_[lengths, np.full(len(parents) + count, _FINEST)],
    )


def _from_the_steepest(target: SensorTarget) -> Modes:
    """Zoom in on where h changes fastest, and descend from there.

    Seen from afar, a few anchors are a needle, and every descent leads away from them.
    """
    parent = np.argmax(target.prior.log_weights, keepdims=True)
    rank, radii = target.seen.shape[2], 1.5 / _ZOOM ** np.arange(_ZOOMS)
    cloud, nudges = np.split(some_normal_points(2 * _ZOOM_POINTS, rank, 7000), 2)
    nudges = 0.01 * nudges / np.linalg.norm(nudges, axis=1, keepdims=True)
    centres = [np.zeros(rank)]
    for radius in radii:
        points = centres[-1] + radius * np.vstack([cloud, cloud + nudges])
        here, there = np.split(target.residuals(parent, points[None])[0], 2)
        centres.append(points[np.argmax(np.nan_to_num(half_square(there - here)))])
    return target.descend(parent.repeat(_ZOOMS), np.array(centres[1:]), radii / _ZOOM)


def _crossings(target: SensorTarget, near: Array, scan: Array, residuals: Array) -> Array:
    """Search from each parent's point `near` to the closest point of the scan that overshoots z."""
    parents = np.arange(len(near))
    side = target.residuals(parents, near)
    overshoots = np.einsum("knm,km->kn", residuals, side) < 0
    if not overshoots.any():
        return near
    far = scan[np.argmin(np.where(overshoots, half_square(scan), np.inf), axis=1)]
    # Each round narrows the bracket sixteen times.
    shares = np.linspace(0, 1, 17)[:, None]
    for _ in range(11):
        line = near[:, None] + shares * (far - near)[:, None]
        short = np.einsum("knm,km->kn", target.residuals(parents, line[:, 1:-1]), side) > 0
        last = np.cumprod(short, axis=1).sum(axis=1)
        near, far = line[parents, last], line[parents, last + 1]
    return near
