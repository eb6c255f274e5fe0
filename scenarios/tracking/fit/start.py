"""Where a fit starts: noise levels read off the log, and the filter's track with them.

Every value comes from the log itself, so neither the unit of length nor the rate matters.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array, wrap
from scenarios.logs import Log
from scenarios.logs.geometry import X_Y_Z
from scenarios.logs.units import RADIANS
from scenarios.tracking.job import Job
from scenarios.tracking.noise import Noise
from scenarios.tracking.readings import Readings

_QUARTILE = 0.3186  # of a standard normal's size; outliers move it less than the median
_ENOUGH = 800  # measurements for a rough track, if the target is slow enough


class Guess(NamedTuple):
    """Rough noise levels, and how much of the log it takes to follow the target."""

    noise: Noise
    share: float  # of the rows
    interval: float  # between a sensor's readings, in that share


def guess(readings: Readings, given: Noise) -> Guess:
    """Fill in the noise from how each sensor's readings bend, over ever longer times.

    Over a short time the bend is the sensor's noise. Where it begins to grow, it is the target's.
    """
    log, levels, motions = readings.log, {}, []
    for name, chosen, length in (
        ("range_sd", readings.is_length, 1.0),
        ("bearing_sd", ~readings.is_length, readings.distance),
    ):
        if not chosen.any():
            continue
        lags, spans, bends = _bends(readings, chosen, name == "bearing_sd").T
        bends = np.maximum(bends * length, 1e-4 * readings.distance)
        unit = 1.0 if name == "range_sd" else length * RADIANS[log.bearing_unit or "rad"]
        levels[name] = bends[0] / np.sqrt(6) / unit
        grown = np.argmax(np.append(bends[:-1] > 3 * bends[0], True))
        motions.append((1.5 * bends[grown] ** 2 / spans[grown] ** 3, lags[grown], spans[0]))
    levels["accel_noise"], lag, interval = max(motions)
    share = min(1.0, max(3 / lag, _ENOUGH / len(log)))
    return Guess(given.filled(**levels), share, interval / share)


def _bends(readings: Readings, chosen: Any, are_angles: bool) -> Array:
    """Return rows of a lag, the time that it spans, and the sd of second differences over it."""
    sensors = readings.sensors[chosen] * (not readings.sensors_move)
    order = np.argsort(sensors, kind="stable")
    sensors, times, values = (
        sensors[order],
        readings.times[chosen][order],
        readings.values[chosen][order],
    )
    if are_angles:
        values = np.cumsum(wrap(np.diff(values, prepend=0)))
    found: list[Any] = []
    for lag in 2 ** np.arange(int(np.log2(len(values)))):
        first = np.flatnonzero(
            (sensors[: -2 * lag] == sensors[2 * lag :]) & (times[: -2 * lag] < times[2 * lag :])
        )
        middle, last = first + lag, first + 2 * lag
        spans = times[last] - times[first]
        chords = (
            values[first] + (values[last] - values[first]) * (times[middle] - times[first]) / spans
        )
        # A sensor that is polled faster than it measures repeats itself.
        bends = 2 * np.abs(values[middle] - chords)
        if len(first) > len(values) / 4 and np.median(bends) > 0:
            found.append(
                (lag, np.median(spans) / 2, np.quantile(bends[bends > 0], 0.25) / _QUARTILE)
            )
    return np.array(found or [(1, np.ptp(readings.times), 0.0)])


def rough_track(
    job: Job, readings: Readings, noise: Noise, share: float, backward: bool = False
) -> Array:
    """Return the position (m, d) at each reading, by the smoother on a share of the rows."""
    rows = np.unique(readings.rows)
    # At random, since sensors take turns.
    rows = np.sort(np.random.default_rng(0).permutation(rows)[: int(np.ceil(share * len(rows)))])
    sign = -1 if backward else 1
    log = _with_rows(job.log, rows[::sign])
    job = replace(
        job,
        log=replace(log, times=sign * log.times + backward * log.times[0]),
        filter_options=job.filter_options | {"gate": None},
    )
    job = replace(job, prior=None, prior_sd=None) if backward else job
    track = job.track(noise, smooth=True, keep_mixtures=True).track
    axes = X_Y_Z[: 2 + log.is_spatial]
    positions = track.means[:, axes]
    # The mean of two modes is on neither, so one of them is followed back from the end.
    later = None
    for i, mixture in reversed(list(enumerate(track.mixtures or ()))):
        if len(mixture) > 1:
            positions[i] = _likeliest(mixture, axes, later)
        later = positions[i]
    return np.column_stack(
        [np.interp(readings.times, log.times[::sign], axis) for axis in positions[::sign].T]
    )


def _with_rows(log: Log, rows: Any) -> Log:
    """Return the log with only these rows."""
    arrays: dict[str, Any] = {k: v[rows] for k, v in vars(log).items() if isinstance(v, np.ndarray)}
    return replace(log, **arrays, stamps=tuple(log.stamps[row] for row in rows))


def _likeliest(mixture: GaussianMixture, axes: list[int], later: Array | None) -> Array:
    means, scores = mixture.means[:, axes], np.log(mixture.weights)
    if later is not None:
        squares = np.square(means - later).sum(axis=1)
        spread = mixture.weights @ mixture.covs[:, axes, axes].sum(axis=1)
        scores = scores - squares / (2 * (spread + squares.min()) + 1e-300)
    return means[scores.argmax()]
