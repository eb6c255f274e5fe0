"""filterpy's unscented Kalman filter, set up as its documentation advises."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from filterpy import __version__ as filterpy_version
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter, unscented_transform

from scenarios.arrays import Array, wrap
from scenarios.contenders.interface import Estimate
from scenarios.problems import Model, Observations, Propagation

# Whether predict() ends by drawing the points that update() uses.
_REDRAWS_POINTS = int(filterpy_version.split(".")[0]) >= 2


@dataclass(frozen=True)
class FilterpyUKF:
    """filterpy's UKF with van der Merwe's scaled points. A `kappa` of None stands for 3 − d."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float | None = 0.0

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the Gaussian posterior after each measurement."""
        ukf = self.build(model)
        for dt, z, motion_inputs, sensor_inputs in observations:
            self.predict(ukf, model, dt, motion_inputs)
            ukf.update(z, **sensor_inputs)
            yield Estimate(ukf.x, (ukf.P + ukf.P.T) / 2)

    def build(self, model: Model) -> UnscentedKalmanFilter:
        """Return filterpy's filter at the prior."""
        x_mean, x_residual = _mean_and_residual(model.prior.angles)
        z_mean, z_residual = _mean_and_residual(model.angles)
        f: Any = model.f
        ukf = UnscentedKalmanFilter(
            dim_x=model.dimension,
            dim_z=len(model.measurement_noise()),
            dt=1.0,
            fx=lambda x, dt, **inputs: np.ravel(f(x[None].copy(), dt, **inputs)),
            hx=lambda x, **inputs: np.ravel(model.h(x[None].copy(), **inputs)),
            points=self._points(model.dimension),
            x_mean_fn=x_mean,
            z_mean_fn=z_mean,
            residual_x=x_residual,
            residual_z=z_residual,
        )
        ukf.x, ukf.P, ukf.R = model.prior.mean(), model.prior.cov(), model.measurement_noise()
        return ukf

    def predict(
        self, ukf: UnscentedKalmanFilter, model: Model, dt: float, inputs: Mapping[str, Any]
    ) -> None:
        """Make `ukf` ready for a measurement `dt` later."""
        if dt > 0:
            ukf.Q = model.process_noise(dt)
            if model.f is None:
                ukf.predict(dt, fx=_linear, F=model.transition(dt))
            else:
                ukf.predict(dt, **inputs)
        if dt == 0 or not _REDRAWS_POINTS:
            # Otherwise the update would use stale points, or points that leave out Q.
            ukf.sigmas_f = ukf.points_fn.sigma_points(ukf.x, ukf.P)

    def propagate(self, problem: Propagation, rng: np.random.Generator) -> Estimate:
        """Return the unscented transform of the prior."""
        mean = problem.prior.mean()
        points = self._points(len(mean))
        images = problem.g(points.sigma_points(mean, problem.prior.cov()))
        mean, cov = unscented_transform(
            images, points.Wm, points.Wc, None, *_mean_and_residual(problem.angles)
        )
        return Estimate(mean, (cov + cov.T) / 2)

    def _points(self, dimension: int) -> MerweScaledSigmaPoints:
        kappa = 3.0 - dimension if self.kappa is None else self.kappa
        return MerweScaledSigmaPoints(dimension, self.alpha, self.beta, kappa)


def _linear(x: Array, dt: float, F: Array) -> Array:
    return F @ x


def _mean_and_residual(angles: Sequence[int]) -> tuple[Callable | None, Callable | None]:
    """Return filterpy's two hooks for angles, or None for its faster plain arithmetic."""
    if not angles:
        return None, None

    def residual(a: Array, b: Array) -> Array:
        difference = a - b
        for index in angles:
            difference.T[index] = wrap(difference.T[index])
        return difference

    def mean(points: Array, weights: Array) -> Array:
        # Offsets from the central point stay right under a small alpha's huge weights,
        # where a mean of sines and cosines can flip by π.
        return points[0] + weights @ residual(points, points[0])

    return mean, residual
