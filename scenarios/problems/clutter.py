"""One target among hundreds of false points a scan.

After Salmond (1990), with our own figures. The state is [x, y, vx, vy].
"""

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.models import cv_transition, position_of
from scenarios.problems import Clutter, Filtering, Model
from scenarios.problems.demo import demonstrate


def is_lost(errors: Array) -> bool:
    """Judge by the median error of the last ten scans."""
    return bool(np.median(errors[-10:]) > 20)


def scenario(density: float = 0.012, detection: float = 1.0) -> Filtering:
    """Return 60 scans.

    Parameters
    ----------
    density : float
        The mean number of false points in a unit square.
    detection : float
        The probability that the target is in a scan.
    """
    # One random acceleration of variance 1 on each axis holds for a whole step.
    kicks = np.vstack([0.5 * np.eye(2), np.eye(2)])
    return Filtering(
        model=Model(
            prior=GaussianMixture.gaussian([0.0, 0.0, 10.0, 0.0], np.eye(4)),
            F=cv_transition(1.0),
            Q=kicks @ kicks.T,
            h=position_of,
            R=np.eye(2),
            clutter=Clutter(density=density, detection=detection, reach=120.0),
        ),
        times=np.arange(1.0, 61.0),
        is_lost=is_lost,
    )


if __name__ == "__main__":
    demonstrate(scenario)
