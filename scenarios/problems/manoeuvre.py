"""A target that cruises and twice turns hard, followed by switching between two motions.

From the turn demo of the EKF/UKF toolbox; the prior is ours. The state is [x, y, vx, vy, ω].
"""

import numpy as np
from scipy.linalg import block_diag

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.models import cv_noise, cv_transition, position_of, turn_ahead
from scenarios.problems import Filtering, Model, Switches
from scenarios.problems.demo import demonstrate

PERIOD = 0.1


def path() -> Array:
    """Return the truth (200, 5): a left turn in steps 41 to 90, and a right one in 111 to 160."""
    rates = np.zeros(200)
    rates[40:90], rates[110:160] = 1.0, -1.0
    states = [np.array([0.0, 0.0, 1.0, 0.0, 0.0])]
    for rate in rates:
        states.append(turn_ahead(np.r_[states[-1][:4], rate], PERIOD))
    return np.array(states[1:])


def scenario() -> Filtering:
    """Return 200 noisy positions."""
    turning = {"f": turn_ahead, "Q": np.diag([0, 0, 0, 0, 0.15 * PERIOD])}
    return Filtering(
        model=Model(
            prior=GaussianMixture.gaussian([0.0, 0.0, 1.0, 0.0, 0.0], 0.1 * np.eye(5)),
            # While cruising there is no turn rate, so a turn starts from 0.
            F=block_diag(cv_transition(PERIOD), 0.0),
            Q=block_diag(cv_noise(PERIOD, q=0.01), 0.0),
            h=position_of,
            R=0.05 * np.eye(2),
            switches=Switches(
                motions=[turning], transition=[[0.9, 0.1], [0.1, 0.9]], start=[0.95, 0.05]
            ),
        ),
        times=PERIOD * np.arange(1, 201),
        true_path=path(),
        lost_beyond=2.0,
    )


if __name__ == "__main__":
    demonstrate(scenario)
