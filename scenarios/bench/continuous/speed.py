"""The time of continuous motions, beside fixed matrices and a UKF that calls `solve_ivp`."""

import operator
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.arrays import Array
from scenarios.bench.continuous.equations import Differential, equations
from scenarios.bench.models.runs import Outcome, run_filter, run_ukf
from scenarios.bench.timing import Row, duration, median_seconds, require_same
from scenarios.models import cv_noise, cv_transition

_RTOLS = 1e-3, 1e-6  # SciPy's default, and one for where that costs the UKF accuracy
_SAME = 1.02  # the ratio of errors within which two filters tie


def even_steps(quick: bool) -> Iterator[Row]:
    """Time a target at constant velocity, against `Motion.linear` with its matrices."""
    dt, count = 0.1, 200 if quick else 5000
    F, Q = cv_transition(dt), cv_noise(dt, 1.0)
    motions = Motion.continuous(np.eye(4, k=2), [0, 0, 1, 1]), Motion.linear(F, Q)
    zs, times = np.random.default_rng(0).normal(size=(count, 2)), dt * np.arange(1, count + 1)
    prior, sensor = GaussianMixture.gaussian([0] * 4, [1] * 4), Sensor.linear(np.eye(2, 4), [1, 1])

    def work(verb: str, motion: Motion) -> Array:
        flt = GaussianSumFilter(prior, motion, sensor)
        if verb != "a loop":
            return np.asarray(getattr(flt, verb)(zs, times).means)
        for z in zs:
            flt.predict(dt)
            flt.update(z)
        return flt.x

    for verb in "run", "smooth", "a loop":
        name, both = f"A matrix at even steps, by {verb}", [partial(work, verb, m) for m in motions]
        require_same(name, both[0](), both[1](), 1e-9)
        ratio = operator.truediv(*median_seconds(*both, rounds=3 if quick else 15))
        yield Row(name, f"{ratio:.2f}× the time of Motion.linear", "≤ 1.2×", ratio <= 1.2)


def against_solve_ivp(quick: bool) -> Iterator[Row]:
    """Filter each model's simulations in a loop, as filterpy does."""
    speeds, errors = [], []
    for name, book in list(equations().items())[: 1 if quick else None]:
        speed, error, result = _compared(book, 1 if quick else 12)
        speeds.append(speed)
        errors.append(error)
        yield Row(name, result)
    speed, error = np.median(speeds), np.median(errors)
    yield Row("Median speed against the UKF", f"{speed:.1f}×", "≥ 3×", bool(speed >= 3))
    yield Row("Median error against the UKF", f"{error:.2f}×", "no more", bool(error <= _SAME))


def _compared(book: Differential, runs: int) -> tuple[float, float, str]:
    """Return our speed and our error as multiples of the UKF's, and both in words."""
    ours, peers = [], [(book.by_solve_ivp(rtol), list[Outcome]()) for rtol in _RTOLS]
    for seed in range(runs):
        data = book.simulate(np.random.default_rng(seed))
        if not seed:
            run_filter(book, data)  # which loads the kernels
        ours.append(run_filter(book, data))
        for peer, outcomes in peers:
            outcomes.append(run_ukf(peer, data)[0])
    loose, tight = (outcomes for _, outcomes in peers)
    theirs = loose if _error_ratio(loose, tight) <= _SAME else tight
    own, peer_time, tight_time = (
        float(np.mean([s for each in side for s in each.seconds])) for side in (ours, theirs, tight)
    )
    anees = [np.nanmedian([each.anees for each in side]) for side in (ours, theirs)]
    failures = [sum(each.failure is not None for each in side) for side in (ours, theirs)]
    error = _error_ratio(ours, theirs)
    words = (
        f"{peer_time / own:.1f}× ({duration(own)} against {duration(peer_time)}), and "
        f"{tight_time / own:.1f}× at rtol {_RTOLS[1]:g}; error {error:.2f}×; ANEES {anees[0]:.2g} "
        f"against {anees[1]:.2g}; {failures[0]} and {failures[1]} failed"
    )
    return peer_time / own, error, words


def _error_ratio(one: Sequence[Outcome], other: Sequence[Outcome]) -> float:
    """Return the geometric mean, over the coordinates, of the ratio of RMS errors."""
    pairs = [(a.squared_errors, b.squared_errors) for a, b in zip(one, other, strict=True)]
    if not (pairs := [(a, b) for a, b in pairs if a is not None and b is not None]):
        return np.nan
    return float(np.exp(np.mean(np.log(np.divide(*np.mean(np.array(pairs), axis=0)))) / 2))
