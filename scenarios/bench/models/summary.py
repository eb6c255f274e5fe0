"""A row's figures: one filter's or smoother's runs beside the UKF's, on the same data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scenarios.bench.models.runs import Outcome
from scenarios.report.intervals import paired_difference

# A run is sound if its ANEES is at most the first, and overconfident if it is above the second.
SOUND, OVERCONFIDENT = 2.0, 10.0


class Ratio(NamedTuple):
    """An error over the UKF's, and its 95 % interval. What too few runs cannot tell is NaN."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        if np.isnan(self.value):
            return "none"
        interval = "" if np.isnan(self.low) else f" ({self.low:.3g} to {self.high:.3g})"
        return f"{self.value:.3g}{interval}"


class Summary(NamedTuple):
    """One row. The counts are of runs, and the times are in units of the UKF's mean step."""

    label: str
    runs: int
    error: Ratio
    anees: float
    failed: int
    failed_alone: int  # where the UKF did not
    warned: int
    silent: int  # overconfident with no warning
    sound: int
    sound_warned: int
    time: float
    slowest: float
    components: float
    ukf_anees: float
    ukf_failed: int
    ukf_step: float  # in seconds


def error_ratio(ours: Sequence[Outcome], ukf: Sequence[Outcome]) -> Ratio:
    """Return the RMS error, with each coordinate in units of the UKF's RMS error in it.

    It covers the runs that both finished. Squared errors are pooled over the runs because the
    exact posterior's mean makes that least: a mean of each run's ratio would favour a filter that
    gambles on one mode.
    """
    pairs = [
        (a.squared_errors, b.squared_errors)
        for a, b in zip(ours, ukf, strict=True)
        if not (a.failure or b.failure)
    ]
    if not pairs:
        return Ratio(np.nan, np.nan, np.nan)
    own, theirs = np.array(pairs).transpose(1, 0, 2)
    units = theirs.mean(axis=0)
    own, theirs = (np.mean(each[:, units > 0] / units[units > 0], axis=1) for each in (own, theirs))
    gap = paired_difference(own, theirs, lambda mean: np.log(mean) / 2)
    return Ratio(*np.exp(np.array([gap.value, gap.low, gap.high], dtype=float)).tolist())


def mean_step(outcomes: Sequence[Outcome]) -> float:
    """Return the mean seconds of the steps that were finished, or NaN."""
    return _mean([step for outcome in outcomes for step in outcome.seconds])


def summarise(
    label: str, ours: Sequence[Outcome], ukf: Sequence[Outcome], usual_step: float = np.nan
) -> Summary:
    """Return the figures of one row. If the UKF finished no step, times go by `usual_step`."""
    finished = [outcome for outcome in ours if not outcome.failure]
    sound = [outcome for outcome in finished if outcome.anees <= SOUND]
    seconds = [step for outcome in ours for step in outcome.seconds]
    unit = mean_step(ukf) if any(outcome.seconds for outcome in ukf) else usual_step
    return Summary(
        label=label,
        runs=len(ours),
        error=error_ratio(ours, ukf),
        anees=_mean([outcome.anees for outcome in finished]),
        failed=len(ours) - len(finished),
        failed_alone=sum(bool(a.failure and not b.failure) for a, b in zip(ours, ukf, strict=True)),
        warned=sum(outcome.warned for outcome in ours),
        silent=sum(outcome.anees > OVERCONFIDENT and not outcome.warned for outcome in finished),
        sound=len(sound),
        sound_warned=sum(outcome.warned for outcome in sound),
        time=mean_step(ours) / unit,
        slowest=max(seconds, default=np.nan) / unit,
        components=_mean([outcome.components for outcome in finished]),
        ukf_anees=_mean([outcome.anees for outcome in ukf if not outcome.failure]),
        ukf_failed=sum(bool(outcome.failure) for outcome in ukf),
        ukf_step=unit,
    )


def _mean(values: list[float]) -> float:
    return float(np.mean(values)) if values else np.nan
