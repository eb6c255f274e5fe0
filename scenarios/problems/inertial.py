"""An inertial navigator with no compass: a car's drive with --data, or else a made-up flight.

The drive is from KITTI (Geiger, Lenz, Stiller and Urtasun). The state is that of `navigate`, with
15 degrees of freedom, and a position comes once a second. The flight is scored on its attitude, and
the drive, which has no true one, on its place.
"""

from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.navigation.ekf import InertialEKF
from scenarios.navigation.problem import NavigationModel, recording
from scenarios.navigation.quaternions import LEVEL, as_matrix, from_vector, product
from scenarios.navigation.strapdown import GRAVITY, IN_INERTIAL, navigate, position
from scenarios.problems import Filtering, Observations, Trial
from scenarios.problems.demo import demonstrate

SECONDS, WINDOWS, TILT_SD, TOLD_SD = 60, 12, 0.05, 0.05
UPRIGHT = from_vector(np.array([0.0, -np.pi / 2, 0.0]))  # with its nose straight up
# The sds at the start of the velocity (3) and of the two biases; and how far the velocity, the
# attitude and the two biases walk in a second.
FLIGHT = [0.3, 0.3, 0.3, 0.002, 0.05], [0.01, 7e-4, 0.0, 0.0]
DRIVE = [10.0, 10.0, 0.5, 0.001, 0.05], [0.05, 0.002, 1e-5, 1e-3]


def _prior(attitude: Array, heading_sd: float, sd: float, starts: list[float]) -> GaussianMixture:
    sds = np.r_[3 * [sd], starts[:3], TILT_SD, TILT_SD, heading_sd, np.repeat(starts[3:], 3)]
    mean = np.r_[np.zeros(6), attitude, np.zeros(6)]
    return GaussianMixture.gaussian(mean, sds**2, quaternions=[IN_INERTIAL])


def _model(attitude: Array, sd: float, starts: list[float], walks: list[float]) -> NavigationModel:
    return NavigationModel(
        prior=_prior(attitude, np.pi, sd, starts),
        f=navigate,
        Q=partial(np.multiply, np.diag(np.repeat([0.0, *walks], 3) ** 2)),
        h=position,
        R=sd**2 * np.eye(3),
        ekf=InertialEKF,
    )


def _observations(log: dict[str, Array], ends: NDArray[np.intp], zs: Array) -> Observations:
    """Cut the inertial samples after the first of `ends` into a step for each of the others."""
    columns = {"dt": np.diff(log["time"], prepend=0), "rate": log["rate"], "force": log["force"]}
    rows = map(slice, ends[:-1] + 1, ends[1:] + 1)
    moving = [{name: column[own] for name, column in columns.items()} for own in rows]
    return Observations(log["time"][ends[1:]] - log["time"][ends[0]], zs, moving)


def _fly(sd: float, hertz: int, rng: np.random.Generator) -> Trial:
    """It waits for five seconds, and then loops through the vertical while it is pushed about."""
    (starts, walks), dt = FLIGHT, 1 / hertz
    x = _prior(UPRIGHT, np.pi, sd, starts).sample(1, rng)
    heading = from_vector(np.array([0, 0, rng.normal(0, TOLD_SD)]))
    back = as_matrix(x[0, 6:10])[:, 2]  # The body's z is level, and so shows the heading.
    level = from_vector(np.array([0, 0, np.arctan2(-back[1], -back[0])]))
    told = _prior(product(heading, product(level, UPRIGHT)), TOLD_SD, sd, starts)
    times = dt * np.arange(SECONDS * hertz + 1)
    waves = np.sin(np.outer(times, [1.0, 0.05, 0.25, 0.33, 0.25, 0.2]) + rng.uniform(0, 6.3, 6))
    waves = (times > 5)[:, None] * (waves * [0.05, 0.1, 0.15, 0.8, 0.6, 0.1] + [0, 0.4, 0, 0, 0, 0])
    rates, forces, states = waves[:, :3] + x[0, 10:13], np.zeros((len(times), 3)), [x[0].copy()]
    for i in range(1, len(times)):
        forces[i] = (waves[i, 3:] - GRAVITY) @ as_matrix(x[0, 6:10]) + x[0, 13:]
        states.append(navigate(x, dt, rates[i], forces[i])[0].copy())
    log = {
        "time": times,
        "rate": rates + rng.normal(0, walks[1] / np.sqrt(dt), rates.shape),
        "force": forces + rng.normal(0, walks[0] / np.sqrt(dt), forces.shape),
    }
    ends = np.arange(0, len(times), hertz)
    truth = np.array(states)[ends[1:]]
    zs = truth[:, :3] + rng.normal(0, sd, (SECONDS, 3))
    return Trial(_observations(log, ends, zs), truth, told)


def drive(log: dict[str, Array], first: int, seconds: int, sd: float) -> Trial:
    """Return a stretch from fix number `first`, with noise added to stand for a plain receiver."""
    fixes = log["fix"][first : first + seconds + 1]
    zs = fixes + np.random.default_rng(first).normal(0, sd, fixes.shape)
    ends = np.searchsorted(log["time"], log["fix_time"][first : first + seconds + 1])
    # A car points the way that it goes, and the gyro says how far it turns on that way.
    east, north, _ = fixes[1] - fixes[0]
    turned = log["rate"][ends[0] : ends[1], 2].mean() * np.diff(log["time"][ends[:2]]).item()
    heading = from_vector(np.array([0, 0, np.arctan2(north, east) - turned / 2]))
    told = _prior(heading, TOLD_SD, sd, DRIVE[0])
    return Trial(_observations(log, ends, zs[1:] - zs[0]), fixes[1:] - zs[0], told)


def scenario(data: Path | None = None, sd: float = 1.0, hertz: int = 20) -> Filtering:
    """Return 12 windows of a minute from kitti.npz in `data`, or else a minute's flight.

    Parameters
    ----------
    sd : float
        The noise on each entry of a position, in metres.
    hertz : int
        How many inertial samples a made-up second has.
    """
    if (log := recording(data, "kitti.npz")) is None:
        return Filtering(
            model=_model(UPRIGHT, sd, *FLIGHT),
            times=np.arange(1.0, SECONDS + 1),
            simulation=partial(_fly, sd, hertz),
            position=IN_INERTIAL[:3],
            unit="°",
            scored_from=SECONDS // 2,
        )
    if len(log["fix"]) <= SECONDS:
        raise ValueError(
            f"kitti.npz has {len(log['fix'])} fixes; this scenario needs {SECONDS + 1}"
        )
    starts = np.linspace(0, len(log["fix"]) - SECONDS - 1, WINDOWS).astype(int).tolist()
    return Filtering(
        model=_model(LEVEL, sd, *DRIVE),
        recordings=[drive(log, first, SECONDS, sd) for first in starts],
        unit="m",
        scored_from=SECONDS // 2,
    )


if __name__ == "__main__":
    demonstrate(scenario)
