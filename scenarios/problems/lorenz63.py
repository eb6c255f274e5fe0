"""Lorenz's chaotic attractor, observed rarely and with no process noise.

The settings are those of Sakov, Oliver and Bertino (2012), as DAPPER has them.
"""

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.problems import Filtering, Model
from scenarios.problems.demo import demonstrate

STEP = 0.01


def _rates(state: Array) -> Array:
    x, y, z = state
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def convect(states: Array, dt: float) -> Array:
    """Integrate by the classical Runge–Kutta rule."""
    x = np.ascontiguousarray(states.T)
    for _ in range(round(dt / STEP)):
        a = _rates(x)
        b = _rates(x + STEP / 2 * a)
        c = _rates(x + STEP / 2 * b)
        x = x + STEP / 6 * (a + 2 * (b + c) + _rates(x + STEP * c))
    return x.T


def whole_state(x: Array) -> Array:
    """Measure every coordinate."""
    return x


def scenario(cycles: int = 1000) -> Filtering:
    """Return looks that are 25 steps apart, scored from the 65th.

    Parameters
    ----------
    cycles : int
        How many looks.
    """
    return Filtering(
        model=Model(
            prior=GaussianMixture.gaussian([1.509, -1.531, 25.46], 2 * np.eye(3)),
            f=convect,
            Q=np.zeros((3, 3)),
            h=whole_state,
            R=2 * np.eye(3),
        ),
        times=25 * STEP * np.arange(1, cycles + 1),
        position=[0, 1, 2],
        scored_from=min(64, cycles // 2),
        lost_beyond=10.0,
    )


if __name__ == "__main__":
    demonstrate(scenario)
