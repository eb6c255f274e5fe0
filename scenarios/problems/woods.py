"""Finding a robot among 17 poles that all look alike, from an unknown start (recorded).

"Lost in the Woods", recorded by T. D. Barfoot at UTIAS. The windows, the prior and the side slip
are ours. The state is [x, y, heading].
"""

from functools import partial
from pathlib import Path

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.models import drive, landmark_from_robot
from scenarios.problems import Filtering, Model, Observations, Trial
from scenarios.problems.demo import demonstrate
from scenarios.problems.kinds import padded

PERIOD, WINDOWS, STEPS = 0.1, 30, 60
SIGHT = 3.0  # m


def is_lost(errors: Array) -> bool:
    """Judge by the RMS error of a window's second half."""
    return bool(np.sqrt(np.mean(errors[STEPS // 2 :] ** 2)) > 0.5)


def _window(log: dict[str, Array], rows: slice) -> Trial:
    pairs = np.stack([log["ranges"][rows], log["bearings"][rows]], axis=2)
    # In order of range, since the order of the columns would tell which pole it is.
    seen = [step[step[:, 0] < SIGHT] for step in pairs]
    odometry = zip(log["speed"][rows], log["turn_rate"][rows], strict=True)
    observations = Observations(
        times=np.linspace(PERIOD, PERIOD * STEPS, STEPS),
        measurements=padded([step[np.argsort(step[:, 0])] for step in seen]),
        motion_inputs=[{"speed": speed, "turn_rate": turn_rate} for speed, turn_rate in odometry],
    )
    return Trial(observations, log["truth"][rows])


def scenario(data: Path) -> Filtering:
    """Return 30 evenly spread windows of 60 steps from the folder `data`, scored on their ends."""
    if not (path := data / "woods.npz").is_file():
        raise ValueError(f"{data} has no woods.npz; --data names the folder of the logs")
    with np.load(path) as file:
        log = {name: file[name].astype(float) for name in file.files}
    # The motion capture lost the robot now and then, for moments.
    steps, known = np.arange(len(log["truth"])), np.isfinite(log["truth"]).all(axis=1)
    x, y, heading = log["truth"][known].T
    log["truth"] = np.column_stack(
        [np.interp(steps, steps[known], each) for each in (x, y, np.unwrap(heading))]
    )
    starts = np.linspace(0, len(steps) - STEPS, WINDOWS).astype(int)
    return Filtering(
        model=Model(
            prior=GaussianMixture.gaussian(
                [*log["landmarks"].mean(axis=0), 0.0], [9, 9, np.pi**2 / 3], angles=[2]
            ),
            f=drive,
            # A side slip with the speed's variance, without which the model is far too sure.
            Q=PERIOD**2 * np.diag([4.42e-3, 4.42e-3, 8.19e-3]),
            h=partial(landmark_from_robot, offset=0.219),
            R=np.diag([9.0e-4, 6.7e-4]),
            angles=[1],
            origins=[{"landmark": landmark} for landmark in log["landmarks"]],
        ),
        recordings=[_window(log, slice(start, start + STEPS)) for start in starts],
        scored_from=STEPS // 2,
        unit="m",
        is_lost=is_lost,
    )


if __name__ == "__main__":
    demonstrate(scenario)
