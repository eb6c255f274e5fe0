"""`gsf track --fit --smooth` on made-up logs, beside least squares and the true settings."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Array
from scenarios.bench.logs.made_up import MadeUp, made_up
from scenarios.bench.timing import Row, duration
from scenarios.measures.scoring import clock
from scenarios.tracking.fit import fit_and_track
from scenarios.tracking.job import Job
from scenarios.tracking.noise import Noise
from scenarios.tracking.results import position_errors

_LOGS = 63
_CLOSE = 1.3  # times the error of the true settings


class Outcome(NamedTuple):
    """Position RMSEs over all rows of one log, and seconds."""

    description: str
    fitted: float
    true_settings: float
    least_squares: float
    fitted_seconds: float
    true_seconds: float
    has_outliers: bool
    found_outliers: bool


def logs(quick: bool) -> Iterator[Row]:
    """Yield the counts that the targets are about, and each log that misses one."""
    outcomes = [outcome(made_up(number)) for number in range(1 if quick else _LOGS)]
    for name, rival, most, share in (
        ("least squares at each epoch", "least_squares", 1.0, 1.0),
        ("the true settings", "true_settings", _CLOSE, 0.9),
    ):
        ratios = np.array([each.fitted / getattr(each, rival) for each in outcomes])
        within = ratios <= most
        yield Row(
            f"RMSE within {most:g}× that of {name}",
            f"{within.sum()} of {len(ratios)}; median {np.median(ratios):.2f}×, "
            f"worst {ratios.max():.2f}×",
            f"≥ {share:.0%}",
            bool(within.mean() >= share),
        )
        for number in np.flatnonzero(~within):
            yield Row(f"  log {number}: {outcomes[number].description}", f"{ratios[number]:.2f}×")
    for name, has in (("blocked ranges", True), ("none", False)):
        found = [each.found_outliers for each in outcomes if each.has_outliers == has]
        yield Row(f"Outlier flags for logs with {name}", f"{sum(found)} of {len(found)}")
    ours, theirs = np.array([(each.fitted_seconds, each.true_seconds) for each in outcomes]).T
    yield Row(
        "Time to fit and smooth, against smoothing alone",
        f"{ours.sum() / theirs.sum():.2g}×; median {duration(np.median(ours))}, "
        f"longest {duration(ours.max())}",
    )


def outcome(case: MadeUp) -> Outcome:
    """Track a log in all three ways. The fit does not get the truth."""
    job = Job(replace(case.log, truth=None))
    true_noise = replace(case.noise, accel_noise=best_q(case))
    start = clock()
    fit = fit_and_track(job, Noise(), smooth=True)
    between = clock()
    known = job.track(true_noise, smooth=True)
    return Outcome(
        description=case.description,
        fitted=_rms(position_errors(case.log, fit.run.track)),
        true_settings=_rms(position_errors(case.log, known.track)),
        least_squares=_rms(least_squares_errors(case)),
        fitted_seconds=between - start,
        true_seconds=clock() - between,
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


def least_squares_errors(case: MadeUp) -> Array:
    """Return the error of each epoch's own fix. It starts from the truth, which can only help."""
    count = len(case.anchors)
    ranges = np.reshape(np.asarray(case.log.ranges), (-1, count))
    truth = np.reshape(np.asarray(case.log.truth), (-1, count, 2)).mean(axis=1)
    fixes = truth.copy()
    for _ in range(300):  # Each step lowers the sum of squares.
        offsets = fixes[:, None] - case.anchors
        stretch = ranges / np.linalg.norm(offsets, axis=2)
        fixes = (case.anchors + stretch[:, :, None] * offsets).mean(axis=1)
    return np.linalg.norm(fixes - truth, axis=1)


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))
