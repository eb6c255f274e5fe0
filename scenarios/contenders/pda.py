"""The probabilistic data association filter, which keeps one Gaussian."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from scenarios.arrays import Array, weighted_moments, wrapped
from scenarios.contenders.gaussians import Gaussian, gain_and_cov, regress
from scenarios.contenders.interface import Estimate, FilteringOnly
from scenarios.problems import Model, Observations


@dataclass(frozen=True)
class PDAFilter(FilteringOnly):
    """The PDA filter (Bar-Shalom and Tse, Automatica 11, 1975) on cubature points, with no gate.

    It weighs the points of a scan, and the landmarks that a measurement may come from.
    """

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the Gaussian posterior after each step."""
        state, angles = Gaussian(model.prior.mean(), model.prior.cov()), model.prior.angles
        for dt, z, motion_inputs, sensor_inputs in observations:
            if dt > 0:
                line = regress(partial(model.move, dt=dt, **motion_inputs), state, angles, 0.0)
                state = line.of(state, model.process_noise(dt), angles)
            for points in model.updates(z):
                state = _update(model, state, np.atleast_2d(points), sensor_inputs)
            yield Estimate(*state)


def _update(model: Model, state: Gaussian, points: Array, inputs: Mapping[str, Any]) -> Gaussian:
    if not len(points):
        return state
    R, clutter, origins = model.measurement_noise(), model.clutter, model.origins or [{}]
    detection = clutter.detection if clutter else 1.0
    with np.errstate(divide="ignore"):
        log_weights = [np.log([(1 - detection) * (clutter.density if clutter else 0.0)])]
    means, covs = [state.mean[None]], [state.cov[None]]
    for origin in origins:
        line = regress(partial(model.measure, **inputs, **origin), state, model.angles, 0.0)
        predicted = line.of(state, R, model.prior.angles)
        gain, cov = gain_and_cov(state, line, predicted, R)
        misses = wrapped(points - predicted.mean, model.angles)
        distances = np.sum(misses @ np.linalg.inv(predicted.cov) * misses, axis=1)
        log_volume = np.linalg.slogdet(2 * np.pi * predicted.cov)[1]
        log_weights.append(np.log(detection / len(origins)) - (distances + log_volume) / 2)
        means.append(state.mean + misses @ gain.T)
        covs.append(np.broadcast_to(cov, (len(points), *cov.shape)))
    logs = np.concatenate(log_weights)
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    mean, spread = weighted_moments(np.vstack(means), weights)
    cov = spread + np.tensordot(weights, np.concatenate(covs), 1)
    return Gaussian(mean, (cov + cov.T) / 2)
