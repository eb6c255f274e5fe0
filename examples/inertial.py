"""Which way is north? An inertial navigator finds its heading with no compass.

A car has a gyro, an accelerometer and a satellite receiver. While it stands, every heading is as
good as any other. Once it moves, only the true one turns the forces that it feels into the path
that it takes. One Gaussian cannot hold a circle of headings, and here settles on a wrong one.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor

HERTZ, SECONDS, GRAVITY = 10, 30, np.array([0, 0, -9.81])
FORCE_SD, RATE_SD, FIX_SD = 0.05, 0.003, 1.0  # m/s², rad/s and m
POSITION, VELOCITY, ATTITUDE = slice(0, 3), slice(3, 6), slice(6, 10)
GYRO_BIAS, FORCE_BIAS = slice(10, 13), slice(13, 16)


def navigate(x, dt, rate, force):
    """Move states (points, 16) on by one sample of the inertial sensors."""
    attitude = Rotation.from_quat(x[:, ATTITUDE])
    gain = (attitude.apply(force - x[:, FORCE_BIAS]) + GRAVITY) * dt
    x[:, POSITION] += (x[:, VELOCITY] + gain / 2) * dt
    x[:, VELOCITY] += gain
    x[:, ATTITUDE] = (attitude * Rotation.from_rotvec((rate - x[:, GYRO_BIAS]) * dt)).as_quat()
    return x


def heading(states):
    """Return the angle from east to the car's nose, in degrees."""
    nose = Rotation.from_quat(np.array(states)[:, ATTITUDE]).apply([1, 0, 0])
    return np.degrees(np.arctan2(nose[:, 1], nose[:, 0]))


# P and Q have 15 rows. The attitude's three are level to 0.03 rad, and any heading.
sds = np.r_[3 * [FIX_SD], 3 * [0.1], 0.03, 0.03, np.pi, 3 * [0.001], 3 * [0.03]]
prior = GaussianMixture.gaussian(np.eye(16)[9], sds**2, quaternions=[(6, 7, 8, 9)])
motion = Motion(navigate, np.repeat([0, FORCE_SD, RATE_SD, 0, 0], 3) ** 2 / HERTZ**2, True)
receiver = Sensor.linear(np.eye(16)[POSITION], np.full(3, FIX_SD**2))

# The car stands for five seconds, speeds up, and then winds along.
rng = np.random.default_rng(0)
times = np.arange(1, HERTZ * SECONDS + 1) / HERTZ
ahead = 1.2 * (times > 5) * (times <= 12)
turning = 0.2 * (times > 12) * np.sin((times - 12) / 2)
rates = np.outer(turning, [0, 0, 1])
forces = np.column_stack([ahead, turning * ahead.cumsum() / HERTZ, 0 * ahead]) - GRAVITY
state = np.r_[np.zeros(6), Rotation.from_euler("z", 140, degrees=True).as_quat(), np.zeros(6)][None]
truth = np.vstack(
    [navigate(state, 1 / HERTZ, *imu).copy() for imu in zip(rates, forces, strict=True)]
)
fixes = np.full((len(times), 3), np.nan)  # NaN is a sample with no measurement.
fixes[HERTZ - 1 :: HERTZ] = truth[HERTZ - 1 :: HERTZ, POSITION] + rng.normal(
    0, FIX_SD, (SECONDS, 3)
)
imu = {
    "rate": rates + rng.normal(0, sds[9], 3) + rng.normal(0, RATE_SD, rates.shape),
    "force": forces + rng.normal(0, sds[12], 3) + rng.normal(0, FORCE_SD, forces.shape),
}

tracks = {
    "mixture": GaussianSumFilter(prior, motion, receiver).run(fixes, times, motion_inputs=imu)
}
with warnings.catch_warnings(action="ignore", category=FilterWarning):  # that it is lost
    single = GaussianSumFilter(prior, motion, receiver, splitter=None)
    tracks["one Gaussian"] = single.run(fixes, times, motion_inputs=imu)

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, color, (name, track) in zip(axes, ("C0", "C1"), tracks.items(), strict=True):
    for time, mixture in zip(times[::3], track.mixtures[::3], strict=True):
        draws = heading(mixture.sample(150, rng)) % 360
        ax.plot(
            time + rng.uniform(0, 3 / HERTZ, len(draws)), draws, ".", color=color, ms=1.5, mew=0
        )
    ax.plot(times, heading(truth) % 360, "k--", linewidth=1, label="the true heading")
    ax.set(title=f"{name}: draws of the heading", xlabel="time, s", ylim=(0, 360))
    miss = abs((heading(track.means) - heading(truth) + 180) % 360 - 180)[-1]
    print(f"{name}: the heading ends {miss:.1f}° off")
    if name == "mixture":
        error = miss
axes[0].set(ylabel="heading, °", yticks=range(0, 361, 90))
axes[0].legend()
figure.savefig("inertial.png")
