"""Many series in one call, beside dynamax's vmap and simdkalman."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, Track
from scenarios.arrays import Array
from scenarios.bench import idle, radar
from scenarios.bench.radar import SPREAD, START, F, Q, R
from scenarios.bench.timing import Row, has, median_seconds, require_same, speed_row, without

_PRIOR = GaussianMixture.gaussian(START, SPREAD**2)
_H, _POSITION_NOISE = np.eye(2, 4), 25 * np.eye(2)
_GAPS = 0.1  # of the linear series' samples


def many(quick: bool) -> Iterator[Row]:
    """Yield the time of a step of one series, when many are taken together."""
    count, rounds = (40, 1) if quick else (1000, 9)
    # JAX and our workers use threads that this thread's clock would not see.
    timed = partial(median_seconds, rounds=rounds, clock=time.perf_counter)

    def row(work: str, zs: Array, ours: Callable, peer: Callable, least: float | None) -> Row:
        ours_time, peer_time = np.divide(timed(ours, peer), zs[..., 0].size)
        return speed_row(work, ours_time, peer_time, least)

    rng = np.random.default_rng(0)
    paths = _paths(count, 50, rng)
    zs = radar.see_all(paths.reshape(-1, 4)).reshape(count, -1, 2)
    zs += rng.normal(size=zs.shape) @ np.sqrt(R)
    vectorised = radar.our_filter(_PRIOR, radar.VECTORISED)
    ours, work = partial(vectorised.run_many, zs), f"{count:,} radar tracks of 50 steps"
    if has("dynamax"):
        peer = idle.dynamax_ukf(zs)
        # A surprise can make ours split, which moves a track by a small part of its sd.
        require_same(work, _means(ours())[:, -1], peer(), 0.1)
        yield row(f"{work}, against dynamax's vmap", zs, ours, peer, 0.8)
    else:
        yield without("dynamax", f"{work}, against dynamax")
    tenth = zs[: count // 10]

    def loop() -> list[Track]:
        return [radar.our_filter(_PRIOR, radar.VECTORISED).run(each) for each in tenth]

    require_same(work, _means(ours()[: len(tenth)]), _means(loop()), 1e-6)
    together, in_turn, few = timed(ours, loop, partial(vectorised.run_many, tenth))
    steps = zs[..., 0].size
    yield speed_row(
        "The same, against a loop over run", together / steps, 10 * in_turn / steps, None
    )
    growth = together / few
    yield Row("The same, against a tenth", f"{growth:.3g}× the time", "≤ 11×", growth <= 11)

    compiled = radar.our_filter(_PRIOR, idle.compiled_models())
    two, one = (partial(compiled.run_many, zs, workers=workers) for workers in (2, 1))
    require_same(work, _means(two()), _means(one()), 1e-6)
    yield row("The same under njit, two workers against one", zs, two, one, 1.5)

    positions = _paths(count // 5, 500, rng) @ _H.T
    positions += rng.normal(size=positions.shape) @ np.sqrt(_POSITION_NOISE)
    positions[rng.random(positions.shape[:2]) < _GAPS] = np.nan
    linear = GaussianSumFilter(_PRIOR, Motion.linear(F, Q), Sensor.linear(_H, _POSITION_NOISE))
    two, one = (partial(linear.smooth_many, positions, workers=workers) for workers in (2, 1))
    work = f"Smoothing {len(positions)} linear series of 500 steps with gaps"
    if has("simdkalman"):
        peer = partial(_simdkalman, positions)
        require_same(work, _means(one()), peer(), 1e-6)
        yield row(f"{work}, against simdkalman", positions, one, peer, 1)
    else:
        yield without("simdkalman", f"{work}, against simdkalman")
    require_same(work, _means(two()), _means(one()), 1e-6)
    yield row("The same, two workers against one", positions, two, one, 1.5)
    both, alone = timed(*(partial(_products, threads, 2 * count // 5) for threads in (2, 1)))
    yield speed_row("This machine: matrix products, two threads against one", both, alone, None)


def _products(threads: int, size: int) -> None:
    """Do two equal jobs that need no Python, which shows the most that threads can gain here."""
    matrix = np.full((size, size), 1 / size)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(np.linalg.matrix_power, [matrix] * 2, [255] * 2))


def _means(tracks: list[Track]) -> Array:
    return np.array([track.means for track in tracks])


def _paths(count: int, steps: int, rng: np.random.Generator) -> Array:
    """Draw true states (count, steps, 4) from the model."""
    states = [_PRIOR.sample(count, rng)]
    for noise in rng.multivariate_normal(np.zeros(4), Q, (steps, count)):
        states.append(states[-1] @ F.T + noise)
    return np.stack(states[1:], axis=1)


def _simdkalman(zs: Array) -> Array:
    from simdkalman import KalmanFilter

    # Its prior holds at the first measurement. It is asked for the states alone, as we are.
    prior = F @ START, F @ SPREAD**2 @ F.T + Q
    result = KalmanFilter(F, Q, _H, _POSITION_NOISE).smooth(zs, *prior, observations=False)
    return np.asarray(result.states.mean)
