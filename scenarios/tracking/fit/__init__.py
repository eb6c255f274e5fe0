"""`gsf track --fit`: the noise that was not given, checked against simpler settings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Array
from scenarios.tracking.fit import search
from scenarios.tracking.fit.biases import Terms
from scenarios.tracking.fit.levels import AS_GOOD, determined, smoothest_q, with_drift
from scenarios.tracking.fit.linearised import smoothed_with
from scenarios.tracking.fit.model import Estimate, Problem
from scenarios.tracking.fit.start import guess
from scenarios.tracking.job import Job, Run
from scenarios.tracking.noise import Noise
from scenarios.tracking.readings import Readings

FEWEST = 20  # measurements
_LEEWAY = 20.0  # nats by which the filter's likelihood may differ from the linearised one
_MOST_DOUBT = 0.01  # of the rows; a run of wild outliers raises some with any q
_SIMPLER = "simpler settings explain the whole log better than the fit's own, and are used"
_PRIOR = "outliers mislead the filter at the start, so it gets a --prior from the fit"


class Fit(NamedTuple):
    """The settings with what was missing filled in, their track, and notices on how that went."""

    job: Job
    noise: Noise
    run: Run
    notices: list[str]


class Candidate(NamedTuple):
    """Settings to try the filter with."""

    job: Job
    noise: Noise
    notices: list[str]
    # The filter's score so far must be below this for them to be worth a run. Most have no
    # chance, and settings that are far off would make the filter slow.
    hope: float
    allowance: float = 0.0  # the log-likelihood that was given up on purpose
    is_calmed: bool = False  # whether q was lowered for the smoother


def fit_and_track(job: Job, given: Noise, smooth: bool) -> Fit:
    """Fit the noise, and track the log with it, or with simpler settings if they do better."""
    best: Fit | None = None
    bar = -np.inf
    for its_job, noise, notices, hope, allowance, is_calmed in candidates(job, given, smooth):
        if best is None or hope > bar:
            run = its_job.track(noise, smooth)
            score = its_job.score(noise, run.track) + allowance
            if is_calmed and run.track.doubtful.mean() > _MOST_DOUBT:
                score = -np.inf  # The filter cannot keep up with so low a q.
            if best is None or score > bar + AS_GOOD:
                best, bar = Fit(its_job, noise, run, notices), score
    assert best is not None
    return best


def candidates(job: Job, given: Noise, smooth: bool = False) -> Iterator[Candidate]:
    """Yield the best settings, remedies in case they mislead the filter, and ever simpler ones."""
    problem = _problem(job, given)
    first = guess(problem.readings, given)

    def candidate(estimate: Estimate, noise: Noise, notices: list[str], hope: float) -> Candidate:
        """Offer `noise`, which was moved from the estimate's on purpose."""
        likeliest, moved = (smoothed_with(problem, estimate, n) for n in (estimate.noise, noise))
        flags = _rounded(problem.terms.added_to(noise, estimate.terms), given)
        allowance = likeliest.log_likelihood - moved.log_likelihood
        return Candidate(job, flags, notices, estimate.log_likelihood + hope, allowance)

    for rank, (estimate, notices) in enumerate(search.maxima(job, problem, first)):
        noise, doubts = determined(problem, estimate, first.noise)
        estimate, notices = estimate._replace(noise=noise), notices + doubts
        noise = with_drift(problem, estimate)
        if rank:
            yield candidate(estimate, noise, [_SIMPLER, *notices], _LEEWAY)
            continue
        may_calm = smooth and given.accel_noise is None and not doubts
        if may_calm and (q := smoothest_q(problem, estimate)) < noise.q:
            calmed = candidate(estimate, replace(noise, accel_noise=q), notices, -_LEEWAY)
            yield calmed._replace(is_calmed=True)
        yield (best := candidate(estimate, noise, notices, -_LEEWAY))
        if noise.outlier_share and job.prior is None and job.prior_sd is None:
            started = _started_at(job, estimate.positions[0], 3 * (noise.range_sd or 0))
            yield best._replace(job=started, notices=[_PRIOR, *notices])
    if given.accel_noise is None and noise.q != Noise().q:
        default = replace(estimate.noise, accel_noise=Noise().q)
        likelihood = smoothed_with(problem, estimate, default).log_likelihood
        estimate = estimate._replace(noise=default, log_likelihood=likelihood)
        yield candidate(estimate, with_drift(problem, estimate), [_SIMPLER], _LEEWAY)


def _problem(job: Job, given: Noise) -> Problem:
    measured = job.log.times[np.isfinite(job.log.zs).any(axis=1)]
    if len(measured) < FEWEST or not np.ptp(measured):
        raise ValueError(
            f"--fit needs at least {FEWEST} measurements at several times, and the log has "
            f"{len(measured)}"
        )
    readings = Readings.of(job.log)
    return Problem(readings, given, Terms.of(readings, given), bool(job.filter_options.get("gate")))


def _started_at(job: Job, position: Array, sd: float) -> Job:
    """Start the filter where the fit's own track starts, since it cannot look ahead."""
    decimals = max(0, 2 - int(np.floor(np.log10(sd))))
    place = ",".join(f"{entry:.{decimals}f}" for entry in position)
    return replace(job, prior=place, prior_sd=f"{sd:.3g}")


def _rounded(noise: Noise, given: Noise) -> Noise:
    """Round what was fitted, so that the printed flags are short and give the very same track."""
    values: dict[str, Any] = {
        name: float(f"{value:.{6 if name == 'range_scale' else 4}g}")
        for name, value in noise.numbers().items()
        if value is not None and getattr(given, name) is None
    }
    own = {place: float(f"{bias:.4g}") for place, bias in noise.sensor_bias.items()}
    return replace(noise, **values, sensor_bias=own | dict(given.sensor_bias))
