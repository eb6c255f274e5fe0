"""The cost of a filter step and of a reduction, beside filterpy and pyest."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.bench import radar, split_speed
from scenarios.bench.idle import idle_steps
from scenarios.bench.linear import linear_steps
from scenarios.bench.radar import POINTS, SPREAD, START, Q, R
from scenarios.bench.timing import (
    Row,
    has,
    median_seconds,
    require_same,
    speed_row,
    without,
)


def _filterpy(prior: GaussianMixture, zs: Array) -> Array:
    bank, log_weights = [], np.log(prior.weights)
    for mean, cov in zip(prior.means, prior.covs, strict=True):
        bank.append(radar.filterpy_ukf(mean, cov))
    innovations, spreads = np.empty((len(bank), 2, 1)), np.empty((len(bank), 2, 2))
    for z in zs:
        for k, ukf in enumerate(bank):
            ukf.predict()
            ukf.update(z)
            innovations[k, :, 0], spreads[k] = ukf.y, ukf.S
        if len(bank) > 1:
            # filterpy's own log_likelihood goes through scipy.stats, and would flatter us.
            distances = np.sum(innovations * np.linalg.solve(spreads, innovations), axis=(1, 2))
            log_weights -= (distances + np.linalg.slogdet(spreads)[1]) / 2
    weights = np.exp(log_weights - log_weights.max())
    return weights @ np.array([ukf.x for ukf in bank]) / weights.sum()


def _pyest(prior: GaussianMixture, zs: Array) -> Array:
    from pyest.filters import GmukfPredict, GmukfUpdate
    from pyest.filters.sigma_points import SigmaPointOptions

    predictor = GmukfPredict(radar.move, Q, sigma_pt_opts=SigmaPointOptions(**POINTS))
    updater = GmukfUpdate(radar.see, R, sigma_pt_opts=SigmaPointOptions(**POINTS))
    mixture = as_pyest(prior)
    for z in zs:
        mixture = updater.update(predictor.predict((0.0, 1.0), mixture), z)
    return mixture.w @ mixture.m


def as_pyest(mixture: GaussianMixture) -> Any:
    """Return the same mixture as pyest holds it."""
    import pyest.gm

    arrays = (mixture.weights, mixture.means, mixture.covs)
    return pyest.gm.GaussianMixture(*(array.copy() for array in arrays))


def random_mixture(count: int, dim: int) -> GaussianMixture:
    """Return overlapping components of assorted weights and shapes, the same every time."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(count, dim, 2 * dim)) / np.sqrt(2 * dim)
    means, covs = 2 * rng.normal(size=(count, dim)), roots @ roots.transpose(0, 2, 1)
    return GaussianMixture(rng.uniform(0.1, 1, count), means, covs)


def steps(quick: bool) -> Iterator[Row]:
    """Time a prediction and an update, for one component and for 64."""
    rounds = 2 if quick else 15
    # filterpy 1.4.5 does not redraw its points after a prediction, and so differs by centimetres.
    close = 1e-6 if _redraws() else 0.5

    yield from idle_steps(rounds, close)
    yield from linear_steps(rounds)

    means = START + np.random.default_rng(1).normal(size=(64, 4)) @ SPREAD
    bank, zs = GaussianMixture(np.ones(64), means, [SPREAD**2] * 64), radar.measurements(10)
    ours = partial(radar.ours, bank, zs, radar.VECTORISED, splitter=None)
    for name, run, least, within in (
        ("filterpy", _filterpy, 25, close),
        ("pyest", _pyest, 50, 1e-6),
    ):
        work = f"Radar step, 64 components, no splitter, against {name}"
        if name == "pyest" and not has("pyest"):
            yield without("pyest", work)
            continue
        peer = partial(run, bank, zs)
        require_same(work, ours(), peer(), within)
        ours_time, peer_time = np.divide(median_seconds(ours, peer, rounds=rounds), len(zs))
        yield speed_row(work, ours_time, peer_time, least)


def _redraws() -> bool:
    import filterpy

    return not filterpy.__version__.startswith("1.")


def reduction(quick: bool) -> Iterator[Row]:
    """Time Runnalls' reduction."""
    work = "Runnalls, 256 to 32 components in 4-D, against pyest"
    if not has("pyest"):
        yield without("pyest", work)
        return
    from pyest.gm.reduce import merge_runnalls

    mixture = random_mixture(256, 4)
    ours, peer = partial(mixture.reduce, 32), partial(merge_runnalls, as_pyest(mixture), 32)
    our_result, peer_result = ours(), peer()
    our_means = our_result.means[np.argsort(our_result.weights)]
    require_same(work, our_means, peer_result.m[np.argsort(peer_result.w)], 1e-9)
    ours_time, peer_time = median_seconds(ours, peer, rounds=2 if quick else 15)
    yield speed_row(work, ours_time, peer_time, 50)


def solver(quick: bool) -> Iterator[Row]:
    """Time the L² solver and its table."""
    n = 15 if quick else 64
    times = split_speed.measure(n, 0.2)
    work = f"L² solve, n={n}, σ=0.2, against the paper's recipe"
    yield speed_row(work, times.solve_seconds, times.recipe_seconds, 20)
    yield speed_row(
        "Table look-up against that solve", times.lookup_seconds, times.solve_seconds, 1000
    )
