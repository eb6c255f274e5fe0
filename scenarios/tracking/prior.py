"""A broad prior from a log's geometry, for when the user has none.

Only differences of positions and of times enter, so the origin and the units do not matter.
"""

from typing import Any

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array, wrap
from scenarios.logs import Log

# How many of the first measurements show the scale of distances, and of speeds.
_FOR_POSITION = 12
_FOR_SPEED = 40
_WIDTH = 2.0  # of the prior, in distances to the target
# Bearings give no distance, so there is a component at each of these multiples of the baseline.
_RUNGS = 2.0 ** np.arange(-4, 6)
# Bearings seldom rule out a far, fast target, and it would drag the mean out. So beyond this
# multiple the weights fall and the speed stops growing.
_NEAR = 2.0
# With a single fixed sensor there is no baseline either, and any scale fits as well as this one.
_ARBITRARY_BASELINE = 1000.0


def derive_prior(
    log: Log, range_sd: float | None = None, bearing_sd: float | None = None
) -> GaussianMixture:
    """Return a broad prior on [x, y, vx, vy], and in space on [z, vz] too, at the first time.

    It comes from the sensor positions and the first measurements, never from the truth.

    Parameters
    ----------
    log : Log
    range_sd, bearing_sd : float
        As for `Log.sensor`.
    """
    sds = log.sds(range_sd, bearing_sd)
    if log.lengths is None:
        return _along_first_bearing(log, sds[0])
    rows = np.flatnonzero(np.isfinite(log.lengths))[:_FOR_POSITION]
    sensors, distance = log.sensor_positions[rows], typical_distance(log, rows) + sds[0]
    centre, spread = np.unique(sensors, axis=0).mean(axis=0), _WIDTH * max(distance, 3 * sds[0])
    if log.ranges is not None and log.bearings is not None and np.isfinite(log.bearings[rows[0]]):
        centre = sensors[0] + log.ranges[rows[0]] * _direction(log.bearings[rows[0]])
        spread = max(10 * sds[0], min(10 * sds[1], 0.5) * log.ranges[rows[0]])
    speed = typical_speed(log, distance, sds)
    spread = float(np.hypot(spread, speed * log.times[rows[0]]))
    mean, widths = [*centre, 0, 0], [spread, spread, speed, speed]
    if log.is_spatial and log.sensor_heights is not None:
        mean = [*mean, log.sensor_heights[rows].mean(), 0]
        widths = [*widths, max(spread, distance), speed]
    return GaussianMixture.gaussian(mean, np.square(widths))


def typical_distance(log: Log, rows: Any) -> float:
    """Return how far the target is from the sensors at `rows`, or failing ranges their extent."""
    return (
        _typical(np.abs(log.ranges[rows]))
        if log.ranges is not None
        else baseline(log) or _ARBITRARY_BASELINE
    )


def sensor_places(log: Log) -> Array:
    """Return each place (s, 2) or (s, 3) from which something was measured."""
    measured = np.isfinite(log.zs).any(axis=1)
    return np.unique(np.vstack([places[measured] for places in log.places().values()]), axis=0)


def baseline(log: Log) -> float:
    """Return the diagonal of the box that holds every position of a sensor that measured."""
    return float(np.hypot(*np.ptp(sensor_places(log)[:, :2], axis=0)))


def _along_first_bearing(log: Log, bearing_sd: float) -> GaussianMixture:
    first = np.flatnonzero(np.isfinite(log.zs[:, 0]))[0]
    along = _direction(log.zs[first, 0])
    axes = np.array([along, [-along[1], along[0]]])
    means, covs = [], []
    scale = baseline(log) or _ARBITRARY_BASELINE
    for distance in _RUNGS * scale:
        speed = typical_speed(log, min(distance, _NEAR * scale), np.array([bearing_sd]))
        spreads = distance * np.array([1 / 3, min(5 * bearing_sd, 1 / 3)])
        cov = np.eye(4) * speed**2
        cov[:2, :2] = axes.T @ np.diag(spreads**2 + (speed * log.times[first]) ** 2) @ axes
        means.append([*(log.sensor_positions[first] + distance * along), 0, 0])
        covs.append(cov)
    return GaussianMixture(np.minimum(1, _NEAR / _RUNGS) ** 2, means, covs)


def typical_speed(log: Log, distance: float, sds: Array) -> float:
    """Return a speed that a target at `distance` is unlikely to exceed by much.

    It is twice what the change between two looks from nearly the same place suggests.
    """
    speeds, places = [], np.hstack(list(log.places().values()))
    for values, sd, is_angle in zip(log.zs.T, sds, (log.lengths is None, True), strict=False):
        rows = np.flatnonzero(np.isfinite(values))
        # Many sensors may speak at once, so it is the times that are counted.
        rows = rows[log.times[rows] <= np.unique(log.times[rows[:1000]])[:_FOR_SPEED][-1]][
            : 10 * _FOR_SPEED
        ]
        rates, revisits = [], []
        for row in rows[len(rows) // 2 :]:
            earlier = rows[log.times[rows] < log.times[row]][::-1]
            if not len(earlier):
                continue
            moves = np.linalg.norm(places[earlier] - places[row], axis=1)
            before = earlier[moves.argmin()]
            change = values[row] - values[before]
            if is_angle:
                change = wrap(change)
            shift = max(np.hypot(change, sd) * (distance if is_angle else 1), moves.min())
            rates.append(shift / (log.times[row] - log.times[before]))
            if moves.min() == 0:
                revisits.append(rates[-1])
        if rates:
            # In a short log, the nearest earlier look may still be another sensor's.
            speeds.append(2 * _typical(np.array(revisits or rates)))
    return max(speeds, default=distance / (log.times[-1] or 1.0))


def _typical(values: Array) -> float:
    """Return a large value that a few outliers do not move."""
    return float(np.quantile(values, 0.75))


def _direction(bearing: float) -> Array:
    return np.array([np.cos(bearing), np.sin(bearing)])
