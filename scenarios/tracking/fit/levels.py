"""Where a noise level is better set away from the likelihood's maximum."""

from dataclasses import replace
from typing import Any

import numpy as np

from scenarios.tracking.fit.linearised import smoothed_with
from scenarios.tracking.fit.model import Estimate, Problem
from scenarios.tracking.noise import Noise, flag

AS_GOOD = 2.0  # nats below the maximum: about two standard errors
# The factor by which each level is moved.
_STEPS = {"range_sd": 2**0.5, "bearing_sd": 2**0.5, "accel_noise": 2.0}
_MOST_LAG = 0.2  # nats a reading: more, and the filter would take its own lag for outliers


def determined(problem: Problem, estimate: Estimate, guessed: Noise) -> tuple[Noise, list[str]]:
    """Take each level that could as well be 0 as near to its default as the log allows."""
    noise, notices = estimate.noise, []
    bar = smoothed_with(problem, estimate, noise).log_likelihood - AS_GOOD

    def fits(**level: Any) -> bool:
        return smoothed_with(problem, estimate, replace(noise, **level)).log_likelihood > bar

    for name, step in _STEPS.items():
        value, default = (
            getattr(noise, name),
            getattr(replace(guessed, accel_noise=Noise().q), name),
        )
        if (
            not value
            or getattr(problem.given, name) is not None
            or not fits(**{name: value / step**7})
        ):
            continue
        while value != default:
            nearer = float(np.clip(default, value / step, value * step))
            if not fits(**{name: nearer}):
                break
            value = nearer
        noise = replace(noise, **{name: value})
        used = "the default" if value == default else "the value nearest to the default that fits"
        notices.append(f"the log does not determine {flag(name)}; {used} is used")
    return noise, notices


def with_drift(problem: Problem, estimate: Estimate) -> Noise:
    """Return the noise with a range sd that includes the drift.

    The likeliest sd leaves much of it out, since the track follows what changes slowly.
    """
    noise = estimate.noise
    if not noise.range_sd or problem.given.range_sd:
        return noise
    return replace(noise, range_sd=noise.range_sd * float(np.hypot(1, estimate.drift)))


def smoothest_q(problem: Problem, estimate: Estimate) -> float:
    """Return the q that smooths best by Mallows's Cp.

    The likeliest q lets the filter keep up in a steady turn. A smoother does not lag there, so it
    does better with less. More is never tried: Cp would ask for it wherever noise lasts.
    """
    q, likeliest = estimate.noise.q, smoothed_with(problem, estimate, estimate.noise)
    best = likeliest
    while True:
        trial = smoothed_with(problem, estimate, replace(estimate.noise, accel_noise=q / 2))
        gain = best.misfit - trial.misfit + 2 * (best.freedom - trial.freedom)
        lag = (likeliest.log_likelihood - trial.log_likelihood) / len(estimate.chances)
        if not (gain > AS_GOOD and lag < _MOST_LAG):
            return q
        q, best = q / 2, trial
