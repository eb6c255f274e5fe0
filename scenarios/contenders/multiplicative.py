"""The usual filters for a state with a quaternion: one multiplicative EKF, or a bank of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gsf import GaussianMixture
from scenarios.contenders.interface import Estimate, FilteringOnly
from scenarios.navigation.ekf import EKF
from scenarios.navigation.problem import NavigationModel
from scenarios.navigation.quaternions import from_vector, product
from scenarios.problems import Model, Observations


@dataclass(frozen=True)
class MultiplicativeEKF(FilteringOnly):
    """The model's own EKF, or one for each of several headings, weighed by their likelihoods.

    Attributes
    ----------
    headings : int
        How many filters start from evenly spread headings. All of them run to the end.
    is_told : bool
        Whether it starts from near the true attitude, which no other contender sees.
    widest : float
        The sd of attitude at which it starts, where the prior's is larger.
    noise : float
        A factor on the process noise.
    """

    headings: int = 1
    is_told: bool = False
    widest: float = np.pi
    noise: float = 1.0

    def build(self, model: Model) -> list[EKF]:
        """Return the filters at the start."""
        if not isinstance(model, NavigationModel):
            raise TypeError("this model has no multiplicative EKF")
        x, P, first = model.prior.mean(), model.prior.cov(), model.ekf.FIRST
        rows, filters = np.arange(first, first + 3), []
        P[rows, rows] = np.minimum(P[rows, rows], self.widest**2)
        if self.headings > 1:
            P[rows[2], rows[2]] = (np.pi / self.headings) ** 2
        step = from_vector(np.array([0, 0, 2 * np.pi / self.headings]))
        for _ in range(self.headings):
            walk = self.noise * model.process_noise(1.0)
            filters.append(model.ekf(x, P, walk, model.measurement_noise()))
            x[first : first + 4] = product(step, x[first : first + 4])
        return filters

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Yield the posterior after each measurement."""
        filters, log_weights = self.build(model), np.zeros(self.headings)
        for dt, z, motion_inputs, sensor_inputs in observations:
            for length, inputs in model.legs(dt, motion_inputs):
                for each in filters:
                    each.predict(length, **inputs)
            log_weights += [each.update(z, **sensor_inputs) for each in filters]
            means, covs = [each.x for each in filters], [(f.P + f.P.T) / 2 for f in filters]
            if self.headings == 1:
                yield Estimate(means[0].copy(), covs[0])
            else:
                weights, named = np.exp(log_weights - log_weights.max()), model.prior.quaternions
                bank = GaussianMixture(weights, means, covs, quaternions=named)
                yield Estimate(bank.mean(), bank.cov(), bank)
