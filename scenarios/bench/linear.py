"""Filtering and smoothing a linear model, beside statsmodels' compiled Kalman filter."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.arrays import Array
from scenarios.bench.radar import SPREAD, START, F, Q
from scenarios.bench.timing import Row, has, median_seconds, require_same, speed_row, without

SAMPLES = 1000
H, R = np.eye(2, 4), 25 * np.eye(2)


def linear_steps(rounds: int) -> Iterator[Row]:
    """Time a target at constant velocity whose position is measured."""
    if not has("statsmodels"):
        yield without("statsmodels", "Linear step against statsmodels")
        return
    path = START[:2] + np.outer(np.arange(1, SAMPLES + 1), START[2:])
    zs = path + np.random.default_rng(0).normal(size=path.shape) @ np.sqrt(R)
    for smooths, least in (False, 1), (True, 0.8):
        work = f"Linear 4-D step through {'smooth' if smooths else 'run'}, against statsmodels"
        ours, peer = partial(_ours, zs, smooths), partial(_by_statsmodels, _model(zs), smooths)
        require_same(work, ours(), peer(), 1e-6)
        ours_time, peer_time = np.divide(median_seconds(ours, peer, rounds=rounds), SAMPLES)
        yield speed_row(work, ours_time, peer_time, least)


def _ours(zs: Array, smooths: bool) -> Array:
    prior = GaussianMixture.gaussian(START, SPREAD**2)
    flt = GaussianSumFilter(prior, Motion.linear(F, Q), Sensor.linear(H, R))
    return (flt.smooth(zs) if smooths else flt.run(zs)).means


def _model(zs: Array) -> Any:
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    # With a tolerance it would stop updating the covariance, once that has settled.
    model = KalmanSmoother(
        2, 4, design=H, obs_cov=R, transition=F, selection=np.eye(4), state_cov=Q, tolerance=0
    )
    model.bind(zs)
    model.initialize_known(F @ START, F @ SPREAD**2 @ F.T + Q)  # At the first measurement.
    # Only what ours gives too, and not the disturbances or the lagged covariances.
    model.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    return model


def _by_statsmodels(model: Any, smooths: bool) -> Array:
    return np.asarray(model.smooth().smoothed_state if smooths else model.filter().filtered_state).T
