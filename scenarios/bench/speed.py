"""The cost of a filter step and of a reduction, beside filterpy and pyest."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.arrays import Array
from scenarios.bench import split_speed
from scenarios.bench.timing import (
    Row,
    has_pyest,
    median_seconds,
    require_same,
    speed_row,
    without_pyest,
)
from scenarios.models import cv_noise, cv_transition

# A radar 5 km from a well-known target, away from the bearing's cut: the peers need no angle
# functions there, which would slow them. Both f and h are functions, so both are probed.
F, Q, R = cv_transition(1.0), cv_noise(1.0, 0.1), np.diag([5.0, 2e-3]) ** 2
START, SPREAD = np.array([4000.0, 3000.0, -10.0, 15.0]), np.diag([20.0, 20.0, 3.0, 3.0])
POINTS = {"alpha": 1.0, "beta": 2.0, "kappa": 0.0}  # what rule="ukf" stands for


def _move(x: Array, *_: float) -> Array:
    return F @ x


def _see(x: Array) -> Array:
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def _move_all(x: Array, dt: float) -> Array:
    return x @ F.T


def _see_all(x: Array) -> Array:
    return np.column_stack([np.hypot(x[:, 0], x[:, 1]), np.arctan2(x[:, 1], x[:, 0])])


def _measurements(steps: int) -> Array:
    path = np.array([cv_transition(t + 1.0) @ START for t in range(steps)])
    return _see_all(path) + np.random.default_rng(0).normal(size=(steps, 2)) @ np.sqrt(R)


def _ours(prior: GaussianMixture, zs: Array, vectorized: bool, **options: Any) -> Array:
    f, h = (_move_all, _see_all) if vectorized else (_move, _see)
    motion, sensor = Motion(f, Q, vectorized), Sensor(h, R, [1], vectorized)
    flt = GaussianSumFilter(prior, motion, sensor, rule="ukf", max_components=64, **options)
    for z in zs:
        flt.predict(1.0)
        flt.update(z)
    if len(flt.mixture) != len(prior):
        raise ValueError("the radar step changed the number of components, and the peers' did not")
    return flt.x


def _filterpy(prior: GaussianMixture, zs: Array) -> Array:
    bank, log_weights = [], np.log(prior.weights)
    for mean, cov in zip(prior.means, prior.covs, strict=True):
        ukf = UnscentedKalmanFilter(4, 2, 1.0, _see, _move, MerweScaledSigmaPoints(4, **POINTS))
        ukf.x, ukf.P, ukf.Q, ukf.R = mean.copy(), cov.copy(), Q, R
        bank.append(ukf)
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

    predictor = GmukfPredict(_move, Q, sigma_pt_opts=SigmaPointOptions(**POINTS))
    updater = GmukfUpdate(_see, R, sigma_pt_opts=SigmaPointOptions(**POINTS))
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

    single, zs = GaussianMixture.gaussian(START, SPREAD**2), _measurements(200)
    peer = partial(_filterpy, single, zs)
    for vectorized, model, least in ((True, "vectorised", 2), (False, "per-point", 0.5)):
        work = f"Radar step, {model} model, probe included, against filterpy"
        ours = partial(_ours, single, zs, vectorized)
        require_same(work, ours(), peer(), max(close, 1e-3))
        ours_time, peer_time = np.divide(median_seconds(ours, peer, rounds=rounds), len(zs))
        yield speed_row(work, ours_time, peer_time, least)

    means = START + np.random.default_rng(1).normal(size=(64, 4)) @ SPREAD
    bank, zs = GaussianMixture(np.ones(64), means, [SPREAD**2] * 64), _measurements(10)
    ours = partial(_ours, bank, zs, True, splitter=None)
    for name, run, least, within in (
        ("filterpy", _filterpy, 25, close),
        ("pyest", _pyest, 50, 1e-6),
    ):
        work = f"Radar step, 64 components, no splitter, against {name}"
        if name == "pyest" and not has_pyest():
            yield without_pyest(work)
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
    if not has_pyest():
        yield without_pyest(work)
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
