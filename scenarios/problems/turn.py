"""An aircraft that turns at an unknown, drifting rate, seen by a radar.

From Arasaratnam and Haykin (2009); we draw the truth from the prior. The state is
[x, vx, y, vy, ω], in metres, seconds and radians, and the radar is at the origin.
"""

import numpy as np
from scipy.linalg import block_diag

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.models import range_bearing_from, turn_ahead
from scenarios.problems import Filtering, Model
from scenarios.problems.demo import demonstrate


def coordinated_turn(state: Array, dt: float) -> Array:
    """Fly along a circle at constant speed."""
    order = [0, 2, 1, 3, 4]
    return turn_ahead(state[:, order], dt)[:, order]


def radar(state: Array) -> Array:
    """Measure range and bearing."""
    return range_bearing_from(state[:, [0, 2]])


def scenario(rate_variance: float = 1e-4) -> Filtering:
    """Return 100 looks, a second apart.

    Parameters
    ----------
    rate_variance : float
        The prior variance of ω, in rad²/s². Published versions use 1e-4 or 0.1.
    """
    axis_noise = 0.1 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    return Filtering(
        model=Model(
            prior=GaussianMixture.gaussian(
                [1000.0, 300.0, 1000.0, 0.0, np.radians(-3)],
                np.diag([100.0, 10.0, 100.0, 10.0, rate_variance]),
            ),
            f=coordinated_turn,
            Q=block_diag(axis_noise, axis_noise, 1.75e-4),
            h=radar,
            R=np.diag([10.0**2, 10 * 1e-3**2]),
            angles=[1],
        ),
        times=np.arange(1.0, 101.0),
        position=[0, 2],
        unit="m",
        lost_beyond=1000.0,
    )


if __name__ == "__main__":
    demonstrate(scenario)
