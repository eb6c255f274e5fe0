"""What the smoother costs."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from gsf import GaussianMixture, GaussianSumFilter
from scenarios.arrays import Array
from scenarios.bench import radar
from scenarios.bench.accuracy import measure
from scenarios.bench.fits import Models, pendulum, simulate
from scenarios.bench.timing import Row, duration, median_seconds, peak_bytes
from scenarios.contenders import GaussianSum, GaussianSumSmoother
from scenarios.problems import load_scenario


def smoothing(quick: bool) -> Iterator[Row]:
    """Time the smoother beside the filter, and on a log ten times as long."""
    for name in ("growth-smooth", "bearings", "long-range-radar", "turn")[: 1 if quick else None]:
        pair = GaussianSumSmoother(), GaussianSum()
        ours, theirs = measure(load_scenario(name), 1 if quick else 20, pair, "seconds")[0].mean(1)
        result = f"{ours / theirs:.2g}× the filter's {duration(theirs)}"
        yield Row(f"{name}: smoothing", result, "≤ 3×", ours <= 3 * theirs)

    yield _idle_smoothing(rounds=2 if quick else 15)

    models = pendulum(damping=0.3, q=0.1, r=0.005)
    zs = simulate(models, 100 if quick else 10_000, np.random.default_rng(0))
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
