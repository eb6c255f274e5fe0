"""`gsf track --fit --smooth` on made-up logs, beside no fit, least squares and true settings."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Array
from scenarios.bench.logs.made_up import DRIFTING, STEADY, MadeUp, made_up
from scenarios.bench.timing import Row, duration
from scenarios.logs import Log
from scenarios.measures.scoring import clock
from scenarios.tracking.fit import fit_and_track
from scenarios.tracking.job import Job
from scenarios.tracking.noise import Noise
from scenarios.tracking.results import position_errors

_HARMLESS = 1.1  # times the error of no fit
_CLOSE = 1.3  # times the error of the true settings


class Outcome(NamedTuple):
    """Position RMSEs over all rows of one log, and seconds."""

    description: str
    fitted: float
    no_fit: float
    true_settings: float
    least_squares: float  # NaN where an epoch has too few ranges
    fitted_seconds: float
    true_seconds: float
    has_outliers: bool
    found_outliers: bool


def logs(quick: bool) -> Iterator[Row]:
    """Yield the counts that the targets are about, and each log that misses one."""
    outcomes = [outcome(made_up(number)) for number in range(1 if quick else STEADY + DRIFTING)]
    everyone = dict(enumerate(outcomes))
    steady = {number: each for number, each in everyone.items() if number < STEADY}
    drifting = {number: each for number, each in everyone.items() if number >= STEADY}
    yield from _against("no fit", "no_fit", everyone, _HARMLESS, 1.0)
    yield from _against("least squares at each epoch", "least_squares", everyone, 1.0, 1.0)
    yield from _against("the true settings", "true_settings", steady, _CLOSE, 0.9)
    if drifting:
        yield from _against("the true settings, with drift", "true_settings", drifting, _CLOSE)
    for name, group, has in (
        ("blocked ranges", everyone, True),
        ("none", steady, False),
        ("none, but drift", drifting, False),
    ):
        found = [each.found_outliers for each in group.values() if each.has_outliers == has]
        yield Row(f"Outlier flags for logs with {name}", f"{sum(found)} of {len(found)}")
    ours, theirs = np.array([(each.fitted_seconds, each.true_seconds) for each in outcomes]).T
    yield Row(
        "Time to fit and smooth, against smoothing alone",
        f"{ours.sum() / theirs.sum():.2g}×; median {duration(np.median(ours))}, "
        f"longest {duration(ours.max())}",
    )


def _against(
    name: str, rival: str, outcomes: dict[int, Outcome], most: float, share: float | None = None
) -> Iterator[Row]:
    """Yield how many logs are within `most` times a rival's error, and those that are not."""
    ratios = {number: each.fitted / getattr(each, rival) for number, each in outcomes.items()}
    values = np.array([ratio for ratio in ratios.values() if not np.isnan(ratio)])
    within = values <= most
    title = f"RMSE within {most:g}× that of {name}"
    measured = (
        f"{within.sum()} of {len(values)}; median {np.median(values):.2f}×, "
        f"worst {values.max():.2f}×"
    )
    if share is None:
        yield Row(title, measured)
    else:
        yield Row(title, measured, f"≥ {share:.0%}", bool(within.mean() >= share))
    for number, ratio in ratios.items():
        if ratio > most:
            yield Row(f"  log {number}: {outcomes[number].description}", f"{ratio:.2f}×")


def outcome(case: MadeUp) -> Outcome:
    """Track a log in every way. The fit does not get the truth."""
    job = Job(replace(case.log, truth=None))
    true_noise = replace(case.noise, accel_noise=best_q(case))
    start = clock()
    fit = fit_and_track(job, Noise(), smooth=True)
    between = clock()
    known = job.track(true_noise, smooth=True)
    end, unfitted = clock(), job.track(Noise(case.noise.range_sd), smooth=True)
    return Outcome(
        description=case.description,
        fitted=_rms(position_errors(case.log, fit.run.track)),
        no_fit=_rms(position_errors(case.log, unfitted.track)),
        true_settings=_rms(position_errors(case.log, known.track)),
        least_squares=np.nan
        if case.anchors is None
        else _rms(least_squares_errors(case.log, case.anchors)),
        fitted_seconds=between - start,
        true_seconds=end - between,
        has_outliers=bool(case.blocked.any()),
        found_outliers=bool(fit.noise.outlier_share),
    )


def best_q(case: MadeUp) -> float:
    """Return the power of 4 that smooths the unblocked ranges best; a circle has no true q."""
    log = case.log
    job = Job(replace(log, ranges=np.where(case.blocked, np.nan, np.asarray(log.ranges))))

    @cache
    def error(power: int) -> float:
        noise = replace(case.noise, accel_noise=4.0**power, outlier_share=None)
        return _rms(position_errors(log, job.track(noise, smooth=True).track))

    # Start from how the true velocity changes over a thirtieth of the log.
    step = len(log) // 30
    span, bends = log.times[step], np.diff(np.asarray(log.truth)[::step], 2, axis=0)
    power = round(np.log(np.mean(bends**2) / span**3) / np.log(4))
    while (best := min((power, power - 1, power + 1), key=error)) != power:
        power = best
    return 4.0**power


def least_squares_errors(log: Log, anchors: Array) -> Array:
    """Return the error of each epoch's own fix. It starts from the truth, which can only help."""
    ranges = np.reshape(np.asarray(log.ranges), (-1, len(anchors)))
    truth = np.column_stack([each for each in (log.truth, log.true_heights) if each is not None])
    truth = truth.reshape(-1, *anchors.shape).mean(axis=1)
    fixes = truth.copy()
    for _ in range(300):  # Each step lowers the sum of squares.
        offsets = fixes[:, None] - anchors
        stretch = ranges / np.linalg.norm(offsets, axis=2)
        fixes = (anchors + stretch[:, :, None] * offsets).mean(axis=1)
    return np.linalg.norm((fixes - truth)[:, :2], axis=1)


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))
