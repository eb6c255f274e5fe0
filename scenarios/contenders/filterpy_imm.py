"""filterpy's interacting multiple model filter, over its UKFs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from filterpy.kalman import IMMEstimator

from scenarios.arrays import Array, square_root
from scenarios.contenders.filterpy_ukf import FilterpyUKF
from scenarios.contenders.interface import Estimate, FilteringOnly
from scenarios.problems import Model, Observations


@dataclass(frozen=True)
class FilterpyIMM(FilteringOnly):
    """filterpy's `IMMEstimator`, with a `FilterpyUKF` of these settings for each motion."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float | None = 0.0

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the combined Gaussian after each measurement."""
        assert model.switches is not None
        unscented = FilterpyUKF(self.alpha, self.beta, self.kappa)
        members = [_Member(unscented, each) for each in model.under_each_motion()]
        start, transition = np.asarray(model.switches.start), np.asarray(model.switches.transition)
        imm = IMMEstimator(members, start, transition)
        for dt, z, motion_inputs, sensor_inputs in observations:
            if dt == 0:
                raise ValueError("filterpy's IMM switches at every update, so times must differ")
            for member in members:
                member.step = dt, motion_inputs, sensor_inputs
            imm.predict()
            imm.update(z)
            yield Estimate(imm.x.copy(), (imm.P + imm.P.T) / 2)


class _Member:
    """A UKF with the calls of a `KalmanFilter`, which are those that the IMM makes."""

    def __init__(self, unscented: FilterpyUKF, model: Model) -> None:
        self._unscented, self._model, self._ukf = unscented, model, unscented.build(model)
        # A motion may leave a coordinate with no variance, which filterpy's own root refuses.
        self._ukf.points_fn.sqrt = lambda cov: square_root(cov).T
        self.x, self.P = self._ukf.x, self._ukf.P
        self.step: tuple[float, Any, Any] = 0.0, {}, {}

    def predict(self, u: None = None) -> None:
        self._ukf.x, self._ukf.P = self.x, self.P
        self._unscented.predict(self._ukf, self._model, *self.step[:2])
        self.x, self.P = self._ukf.x, self._ukf.P

    def update(self, z: Array) -> None:
        self._ukf.update(z, **self.step[2])
        self.x, self.P, self.likelihood = self._ukf.x, self._ukf.P, self._ukf.likelihood
