"""What the smoother costs, and whether a fit's standard errors mean what they say."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import gsf
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.arrays import Array
from scenarios.bench import radar
from scenarios.bench.accuracy import measure
from scenarios.bench.timing import Row, duration, median_seconds, peak_bytes
from scenarios.contenders import GaussianSum, GaussianSumSmoother
from scenarios.problems import load_scenario

Models = tuple[GaussianMixture, Motion, Sensor]


def _pendulum(damping: float, q: float, r: float) -> Models:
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


_FITS: dict[str, tuple[Callable[..., Models], dict[str, float]]] = {
    "pendulum": (_pendulum, {"damping": 0.8, "q": 0.03, "r": 0.005}),
    "population": (_population, {"q": 0.02, "r": 0.02}),
}


def _simulate(models: Models, steps: int, rng: np.random.Generator) -> Array:
    prior, motion, sensor = models
    x, zs = prior.sample(1, rng), []
    for _ in range(steps):
        x = motion.f(x, 1.0) + rng.normal(0, np.sqrt(np.diag(motion.Q)))
        zs.append(sensor.h(x)[0] + rng.normal(0, np.sqrt(np.diag(sensor.R))))
    return np.array(zs)


def _filter(models: Callable[..., Models], **values: float) -> GaussianSumFilter:
    return GaussianSumFilter(*models(**values))


def fits(quick: bool, seed: int = 0) -> Iterator[Row]:
    """Fit from starts that are ten times off, and count the truths within one and two sds."""
    for name, (models, truth) in list(_FITS.items())[quick:]:
        misses, unsound = [], 0
        for number in range(runs := 1 if quick else 200):
            rng = np.random.default_rng([seed, number])
            zs = _simulate(models(**truth), 40 if quick else 200, rng)
            start = {key: value * rng.choice([0.1, 10]) for key, value in truth.items()}
            with warnings.catch_warnings(action="ignore", category=gsf.FilterWarning):
                fit = gsf.fit_parameters(partial(_filter, models), start, zs)
            unsound += not fit.converged or bool(fit.undetermined)
            misses += [
                abs(fit.values[k] - truth[k]) / sd for k, sd in fit.sds.items() if sd < np.inf
            ]
        one, two = (np.sum(np.less(misses, sds)) / max(len(misses), 1) for sds in (1, 2))
        result = f"{one:.0%} and {two:.0%} of {len(misses)}; {unsound} fits said they were unsound"
        yield Row(f"{name}, {runs} fits: truths within 1 and 2 sds", result, "68% and 95%")


def smoothing(quick: bool) -> Iterator[Row]:
    """Time the smoother beside the filter, and on a log ten times as long."""
    for name in ("growth-smooth", "bearings", "long-range-radar", "turn")[: 1 if quick else None]:
        pair = GaussianSumSmoother(), GaussianSum()
        ours, theirs = measure(load_scenario(name), 1 if quick else 20, pair, "seconds")[0].mean(1)
        result = f"{ours / theirs:.2g}× the filter's {duration(theirs)}"
        yield Row(f"{name}: smoothing", result, "≤ 3×", ours <= 3 * theirs)

    yield _idle_smoothing(rounds=2 if quick else 15)

    models = _pendulum(damping=0.3, q=0.1, r=0.005)
    zs = _simulate(models, 100 if quick else 10_000, np.random.default_rng(0))
    sides = [partial(_smooth, models, part) for part in (zs[: len(zs) // 10], zs)]
    seconds, peaks = median_seconds(*sides, rounds=1 if quick else 3), list(map(peak_bytes, sides))
    result = f"{seconds[1] / seconds[0]:.3g}× the time, {peaks[1] / peaks[0]:.3g}× the memory"
    yield Row(f"A pendulum: {len(zs):,} samples against a tenth", result, "about 10×")


def _idle_smoothing(rounds: int) -> Row:
    prior, zs = GaussianMixture.gaussian(radar.START, radar.SPREAD**2), radar.measurements(200)
    ours, theirs = median_seconds(
        lambda: radar.our_filter(prior, radar.VECTORISED).smooth(zs),
        lambda: radar.our_filter(prior, radar.VECTORISED).run(zs),
        rounds=rounds,
    )
    result = f"{ours / theirs:.2g}× the filter's {duration(theirs)}"
    return Row("A radar with nothing to split: smoothing", result, "≤ 2×", ours <= 2 * theirs)


def _smooth(models: Models, zs: Array) -> None:
    GaussianSumFilter(*models).smooth(zs)
