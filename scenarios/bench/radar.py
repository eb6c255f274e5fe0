"""The step that the speed benchmarks time: a radar 5 km from a well-known target.

It is away from the bearing's cut, so the peers need no angle functions, which would slow them.
Both f and h are functions, so both are probed.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.arrays import Array
from scenarios.models import cv_noise, cv_transition

F, Q, R = cv_transition(1.0), cv_noise(1.0, 0.1), np.diag([5.0, 2e-3]) ** 2
START, SPREAD = np.array([4000.0, 3000.0, -10.0, 15.0]), np.diag([20.0, 20.0, 3.0, 3.0])
POINTS = {"alpha": 1.0, "beta": 2.0, "kappa": 0.0}  # what rule="ukf" stands for

Models = tuple[Callable[..., Any], Callable[..., Any], bool]  # f, h, and whether vectorised


def move(x: Array, *_: float) -> Array:
    """Move one state."""
    return F @ x


def see(x: Array) -> Array:
    """Measure one state."""
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def move_all(x: Array, dt: float) -> Array:
    """Move many states."""
    return x @ F.T


def see_all(x: Array) -> Array:
    """Measure many states."""
    return np.column_stack([np.hypot(x[:, 0], x[:, 1]), np.arctan2(x[:, 1], x[:, 0])])


PER_POINT: Models = move, see, False
VECTORISED: Models = move_all, see_all, True


def measurements(steps: int) -> Array:
    """Return the same noisy measurements (steps, 2) every time."""
    path = np.array([cv_transition(t + 1.0) @ START for t in range(steps)])
    return see_all(path) + np.random.default_rng(0).normal(size=(steps, 2)) @ np.sqrt(R)


def our_filter(prior: GaussianMixture, models: Models, **options: Any) -> GaussianSumFilter:
    """Return our filter of the radar."""
    f, h, vectorized = models
    motion, sensor = Motion(f, Q, vectorized), Sensor(h, R, [1], vectorized)
    return GaussianSumFilter(prior, motion, sensor, rule="ukf", max_components=64, **options)


def ours(prior: GaussianMixture, zs: Array, models: Models, **options: Any) -> Array:
    """Return our last mean."""
    flt = our_filter(prior, models, **options)
    mean = stepped(flt, zs)
    if len(flt.mixture) != len(prior):
        raise ValueError("the radar step changed the number of components, and the peers' did not")
    return mean


def stepped(flt: Any, zs: Array) -> Array:
    """Run any filter with the two verbs, and return its last mean."""
    for z in zs:
        flt.predict()
        flt.update(z)
    return np.ravel(flt.x)


def filterpy_ukf(mean: Array, cov: Array) -> UnscentedKalmanFilter:
    """Return filterpy's filter of the radar."""
    ukf = UnscentedKalmanFilter(4, 2, 1.0, see, move, MerweScaledSigmaPoints(4, **POINTS))
    ukf.x, ukf.P, ukf.Q, ukf.R = mean.copy(), cov.copy(), Q, R
    return ukf
