"""The formula that operators use for a conjunction, as a contender."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scenarios.contenders.interface import Estimate
from scenarios.problems import Model, Observations, Propagation
from scenarios.problems.kinds import Miss


@dataclass(frozen=True)
class StraightFlight:
    """The 2-D formula: a Gaussian miss, as if both objects flew straight."""

    def filter(
        self, model: Model, observations: Observations, rng: np.random.Generator
    ) -> Iterator[Estimate]:
        """Refuse."""
        raise TypeError("the 2-D formula takes conjunctions only")

    def propagate(self, problem: Propagation, rng: np.random.Generator) -> Estimate:
        """Return that Gaussian."""
        if not isinstance(problem, Miss):
            raise TypeError("the 2-D formula takes conjunctions only")
        density = problem.encounter.straight_miss()
        return Estimate(density.mean(), density.cov(), density)
