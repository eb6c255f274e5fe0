"""An attitude from scratch: a body that is turned by hand with --data, or else a made-up one.

The recording is trial 02 of BROAD (Laidig, Caruso, Cereatti and Seel, 2021). The state is
[quaternion, gyro bias], and the error is the angle from the true attitude.
"""

from functools import partial
from pathlib import Path

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.navigation.ekf import AttitudeEKF
from scenarios.navigation.problem import NavigationModel, recording
from scenarios.navigation.quaternions import LEVEL, from_vector, product
from scenarios.navigation.strapdown import IN_ATTITUDE, seen_from_body, turn
from scenarios.problems import Filtering, Observations, Trial
from scenarios.problems.demo import demonstrate

STEPS, PERIOD, TOLD_SD = 60, 0.5, 0.02
WINDOWS, LENGTH, RESTING = 16, 1715, 200  # of the recording, in samples of 35 ms
UP, FIELD = np.array([0.0, 0.0, 1.0]), np.array([0.0, 15.4, -41.5])


def _prior(attitude: Array, sd: float, bias_sd: float) -> GaussianMixture:
    variances = np.repeat([sd, bias_sd], 3) ** 2
    return GaussianMixture.gaussian([*attitude, 0, 0, 0], variances, quaternions=[IN_ATTITUDE])


def _model(bias_sd: float, walk: float, sds: list[float]) -> NavigationModel:
    return NavigationModel(
        prior=_prior(LEVEL, np.pi, bias_sd),
        f=turn,
        Q=partial(np.multiply, np.diag([walk, walk, walk, 0, 0, 0]) ** 2),
        h=seen_from_body,
        R=np.diag(np.repeat(sds, 3) ** 2),
        ekf=AttitudeEKF,
    )


def _observations(times: Array, zs: Array, rates: Array, directions: Array) -> Observations:
    steps = zip(np.diff(times, prepend=0)[:, None], rates[:, None], strict=True)
    moving = [{"dt": dt, "rate": rate} for dt, rate in steps]
    return Observations(times, zs, moving, [{"directions": each} for each in directions])


def _tumble(bias_sd: float, walk: float, sd: float, rng: np.random.Generator) -> Trial:
    """One known direction is seen at each step, and at every tenth another in its place."""
    steps, start = np.arange(1, STEPS + 1, dtype=float), rng.normal(size=4)
    x = np.r_[start / np.linalg.norm(start), rng.normal(0, bias_sd, 3)][None]
    told = _prior(product(from_vector(rng.normal(0, TOLD_SD, 3)), x[0, :4]), TOLD_SD, bias_sd)
    rates = 0.5 * np.sin(np.outer(steps, [0.11, 0.03, 0.14]) + rng.uniform(0, 2 * np.pi, 3))
    directions = np.where(steps[:, None] % 10, UP, [0.6, 0.0, 0.8])[:, None]
    truth = np.vstack([turn(x, PERIOD, rate).copy() for rate in rates])
    zs = np.vstack([seen_from_body(*pair) for pair in zip(truth[:, None], directions, strict=True)])
    zs += rng.normal(0, sd, zs.shape)
    rates += rng.normal(0, walk / np.sqrt(PERIOD), rates.shape)
    return Trial(_observations(PERIOD * steps, zs, rates, directions), truth, told)


def _window(log: dict[str, Array], first: int, bias_sd: float) -> Trial:
    rows = slice(first + 1, first + 1 + LENGTH)
    zs = np.hstack([_unit(log["force"][rows]), _unit(log["field"][rows])])
    rates = log["rate"][rows] - log["rate"][:RESTING].mean(axis=0)
    directions = np.tile([UP, _unit(FIELD)], (LENGTH, 1, 1))
    observations = _observations(log["time"][rows] - log["time"][first], zs, rates, directions)
    return Trial(observations, log["truth"][rows], _prior(log["truth"][first], TOLD_SD, bias_sd))


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def scenario(data: Path | None = None, sd: float = 0.02) -> Filtering:
    """Return 16 windows of a minute from broad.npz in `data`, or else a body that tumbles for 30 s.

    Parameters
    ----------
    sd : float
        The noise on each entry of a made-up direction.
    """
    if (log := recording(data, "broad.npz")) is None:
        bias_sd, walk = 0.01, 0.0015
        return Filtering(
            model=_model(bias_sd, walk, [sd]),
            times=PERIOD * np.arange(1, STEPS + 1),
            simulation=partial(_tumble, bias_sd, walk, sd),
            position=IN_ATTITUDE[:3],
            unit="°",
            scored_from=STEPS // 3,
        )
    # The cameras lost the body now and then, so each window starts where they held it throughout.
    lost = np.isnan(log["truth"][:, 0]) | (log["moving"] == 0)
    clear = np.flatnonzero(np.convolve(lost, np.ones(LENGTH + 1), "valid") == 0)
    if not len(clear):
        raise ValueError(f"broad.npz has no {LENGTH + 1} samples in a row with a true attitude")
    starts, bias_sd = clear[np.linspace(0, len(clear) - 1, WINDOWS).astype(int)], 0.001
    return Filtering(
        model=_model(bias_sd, 0.01, [0.2, 0.1]),
        recordings=[_window(log, first, bias_sd) for first in starts],
        position=IN_ATTITUDE[:3],
        unit="°",
        scored_from=LENGTH // 2,
    )


if __name__ == "__main__":
    demonstrate(scenario)
