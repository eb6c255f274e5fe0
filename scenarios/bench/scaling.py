"""How the time and memory of a step grow with components and with dimension."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gsf import DEFAULT_TOLERANCE, GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.arrays import Array
from scenarios.bench.speed import random_mixture
from scenarios.bench.timing import Row, duration, median_seconds, peak_bytes


def _step(prior: GaussianMixture, bend: float, cap: int, tolerance: float) -> Callable[[], object]:
    """Return one prediction and update from `prior`; both models are probed."""

    def drift(x: Array, dt: float) -> Array:
        return 0.9 * x + 0.1 * x[:, ::-1]

    def see(x: Array) -> Array:
        return x[:, :1] + bend * x[:, :1] * x[:, -1:]

    motion = Motion(drift, 0.1 * np.eye(prior.means.shape[1]), vectorized=True)
    sensor = Sensor(see, 0.1, vectorized=True)

    def step() -> object:
        flt = GaussianSumFilter(prior, motion, sensor, max_components=cap, tolerance=tolerance)
        return flt.predict(), flt.update(1.0)

    return step


def _series(work: str, cases: dict[int, Callable[[], object]], rounds: int) -> Iterator[Row]:
    before = None
    for size, case in cases.items():
        (seconds,) = median_seconds(case, rounds=rounds)
        peak = peak_bytes(case)
        result = f"{duration(seconds)}, {peak / 2**20:.2g} MiB"
        if before:
            result += f" ({seconds / before[0]:.1f}× and {peak / before[1]:.1f}× the row above)"
        before = seconds, peak
        yield Row(work.format(size), result)


def scaling(quick: bool) -> Iterator[Row]:
    """Measure at ten times the components, and at twice the dimension."""
    rounds = 1 if quick else 7
    caps, dims = ((8, 80), (2, 4)) if quick else ((32, 320, 3200), (2, 4, 8, 16, 32))
    # The tolerance cannot be met, so splitting fills its whole budget: the dearest step there is.
    full = {cap: _step(random_mixture(cap, 4), 0.5, cap, 1e-6) for cap in caps}
    yield from _series("Step in 4-D that uses all the room of {} components", full, rounds)
    merges = {cap: partial(random_mixture(3 * cap, 4).reduce, cap) for cap in caps}
    yield from _series(
        "Reduction in 4-D to {} components, from three times that", dict(merges), rounds
    )
    for bend, work in ((1e-3, "nothing to split"), (0.5, "one Gaussian split for a cap of 32")):
        priors = {dim: GaussianMixture.gaussian(np.zeros(dim), np.eye(dim)) for dim in dims}
        cases = {dim: _step(prior, bend, 32, DEFAULT_TOLERANCE) for dim, prior in priors.items()}
        yield from _series(f"Step in {{}}-D, {work}", cases, rounds)
