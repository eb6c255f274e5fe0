"""`gsf track --fit`: the noise that was not given, checked against simpler settings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Array
from scenarios.tracking.fit import search
from scenarios.tracking.fit.biases import Terms
from scenarios.tracking.fit.linearised import log_likelihood_of
from scenarios.tracking.fit.model import Estimate, Problem
from scenarios.tracking.fit.search import Found
from scenarios.tracking.fit.start import guess
from scenarios.tracking.job import Job, Run
from scenarios.tracking.noise import Noise, flag
from scenarios.tracking.readings import Readings

FEWEST = 20  # measurements
_AS_GOOD = 2.0  # nats below the maximum: about two standard errors
_LEEWAY = 20.0  # nats by which the filter's likelihood may differ from the linearised one
_SIMPLER = "simpler settings explain the whole log better than the fit's own, and are used"
_PRIOR = "outliers mislead the filter at the start, so it gets a --prior from the fit"
# The factor by which each level is moved toward its default.
_STEPS = {"range_sd": 2**0.5, "bearing_sd": 2**0.5, "accel_noise": 2.0}


class Fit(NamedTuple):
    """The settings with what was missing filled in, their track, and notices on how that went."""

    job: Job
    noise: Noise
    run: Run
    notices: list[str]


class Candidate(NamedTuple):
    """Settings, their linearised log-likelihood under a flat prior, and the first position."""

    noise: Noise
    log_likelihood: float
    origin: Array
    notices: list[str]


def fit_and_track(job: Job, given: Noise, smooth: bool) -> Fit:
    """Fit the noise, and track the log with it, or with simpler settings if they do better."""

    def tried(job: Job, noise: Noise, notices: list[str]) -> tuple[Fit, float]:
        run = job.track(noise, smooth)
        # As under a flat prior, so that a narrow one has no advantage.
        volume = np.linalg.slogdet(job.start(noise).cov())[1] / 2
        return Fit(job, noise, run, notices), job.score(noise, run.track) + np.nan_to_num(
            volume, neginf=0
        )

    first, *simpler = candidates(job, given)
    best, bar = tried(job, first.noise, first.notices)
    rivals = [(job, each, _SIMPLER) for each in simpler]
    if first.noise.outlier_share and job.prior is None and job.prior_sd is None:
        rivals.insert(0, (_from_origin(job, first), first, _PRIOR))
    for its_job, rival, notice in rivals:
        # Most have no chance, and settings that are far off would make the filter slow.
        if rival.log_likelihood + (-_LEEWAY if rival is first else _LEEWAY) > bar:
            other, score = tried(its_job, rival.noise, [notice, *rival.notices])
            if score > bar + _AS_GOOD:
                best, bar = other, score
    return best


def _from_origin(job: Job, candidate: Candidate) -> Job:
    """Start the filter where the fit's own track starts, since it cannot look ahead."""
    sd = 3 * (candidate.noise.range_sd or 0)
    decimals = max(0, 2 - int(np.floor(np.log10(sd))))
    place = ",".join(f"{entry:.{decimals}f}" for entry in candidate.origin)
    return replace(job, prior=place, prior_sd=f"{sd:.3g}")


def candidates(job: Job, given: Noise) -> Iterator[Candidate]:
    """Yield the most likely settings, and then ever simpler ones."""
    log = job.log
    measured = log.times[np.isfinite(log.zs).any(axis=1)]
    if len(measured) < FEWEST or not np.ptp(measured):
        raise ValueError(
            f"--fit needs at least {FEWEST} measurements at several times, and the log has "
            f"{len(measured)}"
        )
    readings = Readings.of(log)
    problem = Problem(
        readings, given, Terms.of(readings, given), bool(job.filter_options.get("gate"))
    )
    first = guess(readings, given)
    for found in search.maxima(job, problem, first):
        yield (last := _finished(problem, found, first.noise))
    if given.accel_noise is None and last.noise.q != Noise().q:
        default = replace(last.noise, accel_noise=Noise().q)
        likelihood = log_likelihood_of(problem, found.estimate, default)
        yield Candidate(default, likelihood, last.origin, [])


def _finished(problem: Problem, found: Found, guessed: Noise) -> Candidate:
    """Replace the levels that the log does not determine, and round all that were fitted."""
    estimate, notices = found.estimate, list(found.notices)
    defaults = replace(guessed, accel_noise=Noise().q)
    for name in _STEPS:
        if not (default := getattr(defaults, name)) or getattr(problem.given, name) is not None:
            continue
        if noise := _toward_default(problem, estimate, name, default):
            estimate, is_default = estimate._replace(noise=noise), getattr(noise, name) == default
            used = "the default" if is_default else "the value nearest to the default that fits"
            notices.append(f"the log does not determine {flag(name)}; {used} is used")
    noise = _rounded(problem.terms.added_to(estimate.noise, estimate.terms), problem.given)
    return Candidate(noise, estimate.log_likelihood, estimate.positions[0], notices)


def _toward_default(
    problem: Problem, estimate: Estimate, name: str, default: float
) -> Noise | None:
    """If a level could as well be 0, take it as near to its default as the log allows."""
    bar = log_likelihood_of(problem, estimate, estimate.noise) - _AS_GOOD
    value, step = getattr(estimate.noise, name), _STEPS[name]

    def at(value: Any) -> Noise:
        return replace(estimate.noise, **{name: value})

    if log_likelihood_of(problem, estimate, at(value / step**7)) < bar:
        return None
    while value != default:
        nearer = float(np.clip(default, value / step, value * step))
        if not log_likelihood_of(problem, estimate, at(nearer)) > bar:
            break
        value = nearer
    return at(value)


def _rounded(noise: Noise, given: Noise) -> Noise:
    """Round what was fitted, so that the printed flags are short and give the very same track."""
    values: dict[str, Any] = {
        name: float(f"{value:.{6 if name == 'range_scale' else 4}g}")
        for name, value in noise.numbers().items()
        if value is not None and getattr(given, name) is None
    }
    own = {place: float(f"{bias:.4g}") for place, bias in noise.sensor_bias.items()}
    return replace(noise, **values, sensor_bias=own | dict(given.sensor_bias))
