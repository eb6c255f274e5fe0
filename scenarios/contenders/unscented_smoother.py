"""The unscented RTS smoother, and its iterated form."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from scenarios.arrays import wrapped
from scenarios.contenders.gaussians import Gaussian, divided, gain_and_cov, regress
from scenarios.contenders.interface import Estimate, FilteringOnly
from scenarios.problems import Model, Observations


@dataclass(frozen=True)
class UnscentedSmoother(FilteringOnly):
    """The unscented RTS smoother (Särkkä, IEEE Trans. AC 53(3), 2008).

    With more `passes` it is the iterated posterior linearisation smoother (García-Fernández,
    Svensson and Särkkä, IEEE Trans. AC 62(4), 2017), which linearises about the last pass.
    """

    smooths: ClassVar[bool] = True
    passes: int = 1
    centre_weight: float = 1 / 3

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the Gaussian at each step, given all measurements."""
        smoothed: list[Gaussian] = []
        for _ in range(self.passes):
            smoothed = self._pass(model, observations, smoothed)
        yield from (Estimate(mean, (cov + cov.T) / 2) for mean, cov in smoothed[1:])

    def _pass(
        self, model: Model, observations: Observations, last: list[Gaussian]
    ) -> list[Gaussian]:
        """Return the smoothed prior, and then each step."""
        angles, R, weight = model.prior.angles, model.measurement_noise(), self.centre_weight
        state = Gaussian(model.prior.mean(), model.prior.cov())
        history = []
        for step, (dt, z, motion_inputs, sensor_inputs) in enumerate(observations):
            before, back = state, np.eye(model.dimension)
            if dt > 0:
                move = partial(model.move, dt=dt, **motion_inputs)
                line = regress(move, last[step] if last else state, angles, weight)
                state = line.of(state, model.process_noise(dt), angles)
                back = divided(before.cov @ line.slope.T, state.cov)
            history.append((before, state, back))
            for row in model.updates(z):
                measure = partial(model.measure, **sensor_inputs)
                line = regress(measure, last[step + 1] if last else state, model.angles, weight)
                predicted = line.of(state, R, angles)
                gain, cov = gain_and_cov(state, line, predicted, R)
                state = Gaussian(
                    state.mean + gain @ wrapped(row - predicted.mean, model.angles), cov
                )
        smoothed = [state]
        for before, predicted, back in reversed(history):
            mean = before.mean + back @ wrapped(smoothed[-1].mean - predicted.mean, angles)
            smoothed.append(
                Gaussian(mean, before.cov + back @ (smoothed[-1].cov - predicted.cov) @ back.T)
            )
        return smoothed[::-1]
