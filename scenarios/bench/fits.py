"""What a fit costs, and whether its standard errors mean what they say."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

import gsf
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.arrays import Array
from scenarios.bench.timing import Row, duration, median_seconds
from scenarios.measures.scoring import clock

MOST_RUNS = 150  # for each parameter, in the time of a run at the best values
_ENOUGH_TO_COUNT = 30  # logs

Models = tuple[GaussianMixture, Motion, Sensor]


def pendulum(damping: float, q: float, r: float) -> Models:
    """Return a damped pendulum that is seen by its offset."""

    def swing(x: Array, dt: float) -> Array:
        rate = x[:, 1] - 0.1 * (9.81 * np.sin(x[:, 0]) + damping * x[:, 1])
        return np.column_stack([x[:, 0] + 0.1 * rate, rate])

    prior = GaussianMixture.gaussian([1.0, 0.0], [0.05, 0.05])
    offset = Sensor(lambda x: np.sin(x[:, :1]), r, vectorized=True)
    return prior, Motion(swing, [0, q], vectorized=True), offset


def _population(q: float, r: float) -> Models:
    """Return Ricker's model of a population's logarithm; the count has added noise."""
    grow = Motion(lambda x, dt: x + 0.2 * (1 - np.exp(x)), q, vectorized=True)
    return GaussianMixture.gaussian(0, 0.1), grow, Sensor(np.exp, r, vectorized=True)


def _sinh(a: float, process_sd: float, sd: float) -> Models:
    sensor = Sensor(np.sinh, sd**2, vectorized=True)
    return GaussianMixture.gaussian(0, 1), Motion.linear(a, process_sd**2), sensor


def _volatility(a: float, process_sd: float, b: float) -> Models:
    sensor = Sensor(lambda x, v: b * np.exp(x / 2) * v, 1, vectorized=True, additive=False)
    return GaussianMixture.gaussian(0, 1), Motion.linear(a, process_sd**2), sensor


class Case(NamedTuple):
    """A model to fit. Without a `start`, each value starts ten times too high or too low."""

    models: Callable[..., Models]
    truth: dict[str, float]
    samples: int
    logs: int
    start: tuple[float, ...] | None = None


CASES = {
    "population": Case(_population, {"q": 0.02, "r": 0.02}, 200, 200),
    "pendulum": Case(pendulum, {"damping": 0.8, "q": 0.03, "r": 0.005}, 200, 200),
    # These split at every step, and are many times slower at some wrong values.
    "sinh": Case(_sinh, {"a": 0.8, "process_sd": 0.6, "sd": 0.3}, 600, 3, (0.3, 2, 2)),
    "volatility": Case(_volatility, {"a": 0.9, "process_sd": 0.5, "b": 0.7}, 150, 3, (0.5, 1, 2)),
}


def simulate(models: Models, steps: int, rng: np.random.Generator) -> Array:
    """Return the measurements of one log."""
    prior, motion, sensor = models
    x, zs = prior.sample(1, rng), []
    for _ in range(steps):
        x = motion.f(x, 1.0) + rng.normal(0, np.sqrt(np.diag(motion.Q)))
        noise = rng.normal(0, np.sqrt(np.diag(sensor.R)))
        zs.append(sensor.h(x)[0] + noise if sensor.additive else sensor.h(x, noise)[0])
    return np.array(zs)


def _filter(models: Callable[..., Models], **values: float) -> GaussianSumFilter:
    return GaussianSumFilter(*models(**values))


def timed_fit(case: Case, rng: np.random.Generator) -> tuple[gsf.ParameterFit, float, float]:
    """Fit a new log; also return the seconds of the fit, and of one run at its values."""
    zs, build = (
        simulate(case.models(**case.truth), case.samples, rng),
        partial(_filter, case.models),
    )
    values = case.start or [value * rng.choice([0.1, 10]) for value in case.truth.values()]
    with warnings.catch_warnings(action="ignore", category=gsf.FilterWarning):
        begun = clock()
        fit = gsf.fit_parameters(build, dict(zip(case.truth, values, strict=True)), zs)
        seconds = clock() - begun
        (run,) = median_seconds(lambda: build(**fit.values).run(zs, keep_mixtures=False), rounds=1)
    return fit, seconds, run


def fits(quick: bool, seed: int = 0) -> Iterator[Row]:
    """Count the truths within one and two sds, and time each fit against a run at its values."""
    cases = {"pendulum": CASES["pendulum"]._replace(samples=100, logs=1)} if quick else CASES
    for name, case in cases.items():
        rngs = (np.random.default_rng([seed, number]) for number in range(case.logs))
        found, seconds, runs = zip(*(timed_fit(case, rng) for rng in rngs), strict=True)
        work = f"{name}, {case.logs} fits"
        if quick or case.logs >= _ENOUGH_TO_COUNT:
            yield Row(f"{work}: truths within 1 and 2 sds", _coverage(found, case), "68% and 95%")
        costs = np.divide(seconds, runs) / len(case.truth)
        result = (
            f"{costs.mean():.0f}, at most {costs.max():.0f}; {duration(np.mean(seconds))} a fit"
        )
        work += ": time in runs, for each parameter"
        yield Row(work, result, f"≤ {MOST_RUNS}", costs.mean() <= MOST_RUNS)


def _coverage(found: tuple[gsf.ParameterFit, ...], case: Case) -> str:
    misses = [
        abs(fit.values[name] - case.truth[name]) / sd
        for fit in found
        for name, sd in fit.sds.items()
        if sd < np.inf
    ]
    one, two = (np.sum(np.less(misses, sds)) / max(len(misses), 1) for sds in (1, 2))
    unsound = sum(not fit.converged or bool(fit.undetermined) for fit in found)
    return f"{one:.0%} and {two:.0%} of {len(misses)}; {unsound} fits said they were unsound"
