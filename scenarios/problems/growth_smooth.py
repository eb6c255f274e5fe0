"""A gentler growth model, whose sign later measurements settle: a test of smoothers.

From García-Fernández, Svensson and Särkkä's code for the iterated posterior linearisation smoother.
"""

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.problems import Filtering, Model
from scenarios.problems.demo import demonstrate
from scenarios.problems.growth import square


def grow(x: Array, dt: float, k: int) -> Array:
    """Move the state from step k to step k + 1."""
    return 0.9 * x + 10 * x / (1 + x**2) + 8 * np.cos(1.2 * k)


def scenario() -> Filtering:
    """Return 50 steps; the prior holds at the first."""
    return Filtering(
        model=Model(
            prior=GaussianMixture.gaussian([5.0], [[4.0]]), f=grow, Q=[[1.0]], h=square, R=[[1.0]]
        ),
        times=np.arange(50.0),
        motion_inputs=[{"k": k} if k else {} for k in range(50)],
        grid=(-70.0, 70.0, 2801),
    )


if __name__ == "__main__":
    demonstrate(scenario)
