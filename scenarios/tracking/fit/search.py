"""The starts from which a fit seeks the likelihood's highest maximum."""

from dataclasses import replace
from itertools import combinations
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Array
from scenarios.tracking.fit.ascent import settled
from scenarios.tracking.fit.biases import implausible
from scenarios.tracking.fit.drift import READINGS
from scenarios.tracking.fit.geometry import shows_scale
from scenarios.tracking.fit.model import Estimate, Problem
from scenarios.tracking.fit.start import Guess, rough_track
from scenarios.tracking.job import Job
from scenarios.tracking.noise import Noise, flag
from scenarios.tracking.prior import baseline

_MOST_REPEATS = 2
_OUTLIER_VALUES = 3  # their share, sd and bias
_MUCH = 5.0  # nats
_MERIT = attrgetter("merit")
_NO_SCALE = (
    "from these sensors a scale of the ranges looks like another track, so none is fitted; if you "
    "know it, give --range-scale"
)


class Found(NamedTuple):
    """A maximum, and what the user should know of it."""

    estimate: Estimate
    notices: list[str]

    @property
    def merit(self) -> float:
        """The log-likelihood, less Schwarz's price for each value beyond the noise levels."""
        noise, terms = self.estimate.noise, self.estimate.terms
        count = np.count_nonzero(terms) + _OUTLIER_VALUES * bool(noise.outlier_share)
        return self.estimate.log_likelihood - count * np.log(len(self.estimate.chances)) / 2


def maxima(job: Job, problem: Problem, first: Guess) -> list[Found]:
    """Return the best maximum, and then those of the simpler models."""
    plain = Found(_plain(job, problem, first), [])
    is_blind = "range_scale" in problem.terms.free and not shows_scale(
        problem.readings, plain.estimate.positions, first.noise.range_sd or 0.0
    )
    if is_blind:
        problem = problem._replace(terms=problem.terms.without(["range_scale"]))
    best = _with_biases(problem, plain.estimate) if problem.terms.free else plain
    if problem.readings.log.lengths is not None and problem.given.outlier_share != 0:
        best = _with_outliers(job, problem, first, best)
    found = _with_simpler(problem, best)
    if best.estimate.noise.outlier_share != plain.estimate.noise.outlier_share:
        found.append(plain)
    return [each._replace(notices=[_NO_SCALE] * is_blind + each.notices) for each in found]


def _with_simpler(problem: Problem, fullest: Found) -> list[Found]:
    """Fit each subset of its kinds of terms anew; return the best, and those simpler still.

    The terms were judged near one track, and without some of them another may do as well.
    """
    found, kinds = [fullest], problem.terms.kinds_in(fullest.estimate.terms)
    for count in range(len(kinds)):
        for kept in map(frozenset, combinations(sorted(kinds), count)):
            if "sensor_bias" in kept and "range_bias" in kinds - kept:
                continue  # The sensors' own biases would only take over the common one.
            terms = problem.terms._replace(free=kept)
            values = fullest.estimate.terms * (terms.widest(1.0) > 0)
            simpler = _with_biases(
                problem._replace(terms=terms), fullest.estimate._replace(terms=values)
            )
            found.append(simpler._replace(notices=fullest.notices))
    best, *others = sorted(found, key=_MERIT, reverse=True)
    kinds = problem.terms.kinds_in(best.estimate.terms)
    return [best, *(each for each in others if problem.terms.kinds_in(each.estimate.terms) < kinds)]


def _plain(job: Job, problem: Problem, first: Guess) -> Estimate:
    """Fit Gaussian noise, from a pass with so much of it that no error can mislead the filter."""
    noise = first.noise
    generous = replace(
        noise,
        range_sd=noise.range_sd and max(3 * noise.range_sd, 0.05 * _extent(problem)),
        bearing_sd=noise.bearing_sd and 3 * noise.bearing_sd,
        # But not so much that each step is a cold start, which is slow.
        accel_noise=min(10 * noise.q, (_extent(problem) / 4) ** 2 / first.interval**3),
        outlier_share=None,
    )
    positions = rough_track(job, problem.readings, generous, first.share)
    start = problem.given.filled(
        range_sd=generous.range_sd, bearing_sd=generous.bearing_sd, accel_noise=noise.q
    )
    found = [settled(problem.unbiased(), problem.start(start, positions))]
    readings, again = problem.readings, found[0].noise
    if readings.sensors_move:
        # A sensor's own turns may pass for the target's, and then show nothing of the distance.
        straight = (0.01 * readings.distance) ** 2 / np.ptp(readings.times) ** 3
        again = replace(again, accel_noise=problem.given.filled(accel_noise=straight).q)
    if readings.sensors_move or readings.log.is_spatial:  # So much noise hides a height.
        positions = rough_track(job, readings, again, first.share)
        found.append(settled(problem.unbiased(), problem.start(again, positions)))
    return max(found, key=attrgetter("log_likelihood"))


def _with_biases(problem: Problem, start: Estimate) -> Found:
    """Fit the biases and the scale too, but for those that come out absurd."""
    notices: list[str] = []
    while True:
        estimate = settled(problem, start)
        if not (name := implausible(estimate.terms, problem.readings.distance)):
            return Found(estimate, notices)
        notices.append(
            f"the {flag(name)} that fits best is implausible, and is left out; check the "
            "sensors' positions and the units, or give it"
        )
        problem = problem._replace(terms=problem.terms.without([name]))
        start = start._replace(terms=0 * start.terms)


def _with_outliers(job: Job, problem: Problem, first: Guess, gaussian: Found) -> Found:
    """Fit outliers too, and return the `gaussian` fit if they are not worth their price.

    Blocked ranges that agree with each other can hold a track in the wrong place. The filter
    weighs both explanations of each range, so its passes give starts that are free of that.
    """
    best = _from_track(problem, gaussian.estimate)
    is_asked_for = (problem.given.outlier_share, problem.given.outlier_sd) != (None, None)
    # Errors near the readings' own scatter cannot hold the track far off, and need no passes.
    noise, scatter = best.estimate.noise, first.noise.range_sd or 0
    is_calm = (gaussian.estimate.noise.range_sd or 0) < 3 * scatter
    are_mild = np.hypot(noise.outlier_bias or 0, noise.outlier_sd or 0) < 6 * scatter
    if is_calm and (are_mild or best.merit <= gaussian.merit):
        if not is_asked_for and _worthier(gaussian, best) is best:
            # Such outliers may owe their gain to a better track alone, so do without them there.
            plain = replace(noise, outlier_share=None, outlier_sd=None, outlier_bias=None)
            start = problem.start(plain, best.estimate.positions, best.estimate.terms)
            gaussian = max(gaussian, _with_biases(problem, start), key=_MERIT)
        return best if is_asked_for else _worthier(gaussian, best)

    def after_pass(noise: Noise, terms: Array, backward: bool) -> Found:
        # Jumps between right and wrong places would pass for acceleration.
        calm = problem.given.filled(accel_noise=min(first.noise.q, best.estimate.noise.q)).q
        noise = replace(problem.terms.added_to(noise, terms), accel_noise=2 * calm)
        positions = rough_track(job, problem.readings, noise, first.share, backward)
        start = best.estimate._replace(positions=positions, terms=terms)
        return _from_track(problem, start._replace(noise=replace(start.noise, accel_noise=calm)))

    # A filter that starts among blocked ranges may settle on them, so it starts from each end.
    merits = [best.merit]
    for backward in (False, True):
        found = after_pass(_afresh(problem, first), 0 * best.estimate.terms, backward)
        best, merits = max(best, found, key=_MERIT), [*merits, found.merit]
    # If the starts disagree, perhaps none is right throughout.
    for _ in range(_MOST_REPEATS if np.ptp(merits) > _MUCH else 0):
        found = after_pass(best.estimate.noise, best.estimate.terms, backward=False)
        gain, best = found.merit - best.merit, max(best, found, key=_MERIT)
        if gain < _MUCH:
            break
    return best if is_asked_for else _worthier(gaussian, best)


def _worthier(gaussian: Found, with_outliers: Found) -> Found:
    """Choose between them. The far swings of a drift pass for outliers, but are far fewer."""
    estimate = with_outliers.estimate
    repeats = READINGS * estimate.drift**2  # further readings that each one stands for
    dearer = repeats * _OUTLIER_VALUES * np.log(len(estimate.chances)) / 2
    return with_outliers if with_outliers.merit - dearer > gaussian.merit else gaussian


def _afresh(problem: Problem, first: Guess) -> Noise:
    """Return noise with outliers that owes nothing to an earlier maximum."""
    extent = _extent(problem)
    return replace(
        first.noise,
        range_sd=max(1.5 * (first.noise.range_sd or 0), 0.01 * extent),
        outlier_share=0.2,
        outlier_sd=0.3 * extent,
        outlier_bias=0.4 * extent * (problem.readings.log.ranges is not None),
    )


def _from_track(problem: Problem, start: Estimate) -> Found:
    """Fit everything, taking for outliers at first the ranges that miss the start's track most."""
    readings = problem.readings
    misses = problem.residuals(start)[readings.is_length]
    sd = max(float(np.median(np.abs(misses))) / 0.6745, 1e-6 * readings.distance)
    wide = 3 * max(sd, float(misses.std()))
    noise = problem.given.filled(
        range_sd=sd,
        bearing_sd=start.noise.bearing_sd,
        accel_noise=start.noise.q,
        outlier_share=0.1,
        outlier_sd=wide,
        outlier_bias=wide / 2 * (readings.log.ranges is not None),
    )
    return _with_biases(problem, problem.start(noise, start.positions, start.terms))


def _extent(problem: Problem) -> float:
    """Return the length by which the ranges of different sensors differ."""
    return min(problem.readings.distance, baseline(problem.readings.log) or np.inf)
