"""A radioactive source of unknown place and strength, from the counts of a moving detector.

The state is [x, y, log strength]. A measurement is 2 √(count + 3/8), whose variance is near 1
(Anscombe, Biometrika 35, 1948), so that the UKFs have a fair Gaussian model of it. The filters
that take a likelihood turn it back into the count.
"""

import math

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.problems import Filtering, Likelihood, Model
from scenarios.problems.demo import demonstrate

HEIGHT, BACKGROUND, STEPS = 3.0, 0.5, 60  # m, and counts in one step


def rate(x: Array, place: Array) -> Array:
    """Return the mean count (points,) at the detector's `place`."""
    squared = (x[:, 0] - place[0]) ** 2 + (x[:, 1] - place[1]) ** 2 + HEIGHT**2
    return np.asarray(BACKGROUND + np.exp(x[:, 2]) / squared)


def _root(count: Array) -> Array:
    return np.asarray(2 * np.sqrt(count + 3 / 8))


def _h(x: Array, place: Array) -> Array:
    return 2 * np.sqrt(rate(x, place) + 1 / 8)[:, None]  # The mean of the root, to first order.


def _log_p(z: Array, x: Array, place: Array) -> Array:
    count, mean = round(z[0] ** 2 / 4 - 3 / 8), rate(x, place)
    return np.asarray(count * np.log(mean) - mean - math.lgamma(count + 1))


def _draw(x: Array, rng: np.random.Generator, place: Array) -> Array:
    return _root(rng.poisson(rate(x[None], place)).astype(float))


def scenario(strength: float = 400.0) -> Filtering:
    """Return a flight along an inward spiral.

    Parameters
    ----------
    strength : float
        The median of the source's mean count at 1 m.
    """
    turns, radii = np.linspace(0, 5 * np.pi, STEPS), np.linspace(35, 5, STEPS)
    places = radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    return Filtering(
        model=Model(
            prior=GaussianMixture.gaussian([0.0, 0.0, math.log(strength)], [15**2, 15**2, 0.5**2]),
            F=np.eye(3),
            Q=np.diag([0.05, 0.05, 0.005]) ** 2,
            h=_h,
            R=np.eye(1),
            likelihood=Likelihood(log_p=_log_p, draw=_draw),
        ),
        times=np.arange(1.0, STEPS + 1),
        sensor_inputs=[{"place": place} for place in places],
        unit="m",
        scored_from=STEPS // 2,
    )


if __name__ == "__main__":
    demonstrate(scenario)
