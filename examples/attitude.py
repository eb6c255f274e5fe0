"""Which way up? A body that tumbles, from a gyro, gravity and the magnetic field.

Nothing is known of the attitude at the start, and in truth the body lies on its back and faces
south. Gravity fixes the tilt at once, and leaves the heading spread round a circle until the first
compass reading. The smoother then carries the heading back to the start.
"""

import copy

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor

UP, FIELD = np.array([0, 0, 1.0]), np.array([0, 0.6, -0.8])
GYRO_SD, DIRECTION_SD, DT = 0.01, 0.03, 0.1  # rad/s, on a unit vector, and s


def turn(q, dt, rate):
    """Turn by the gyro's rates, which are about the body's axes."""
    return (Rotation.from_quat(q) * Rotation.from_rotvec(rate * dt)).as_quat()


def seen_from_body(q, direction):
    """Return a direction of the world in the body's axes."""
    return Rotation.from_quat(q).apply(direction, inverse=True)


# The state has four numbers, and the covariances three: a small rotation about the world's axes.
flt = GaussianSumFilter(
    GaussianMixture.gaussian([0, 0, 0, 1], np.full(3, np.pi**2), quaternions=[(0, 1, 2, 3)]),
    Motion(turn, lambda dt: np.full(3, (GYRO_SD * dt) ** 2), vectorized=True),
    Sensor(seen_from_body, np.full(3, DIRECTION_SD**2), vectorized=True),
)

rng = np.random.default_rng(0)
steps = np.arange(1, 61)
times = DT * steps
rates = np.column_stack([np.sin(times), np.cos(2 * times), np.full(len(times), -0.5)])
directions = np.where(steps[:, None] % 15, UP, FIELD)
attitude, truth = Rotation.from_euler("xz", [170, 180], degrees=True).as_quat(), []
for rate in rates:
    truth.append(attitude := turn(attitude, DT, rate))
log = {
    "zs": seen_from_body(truth, directions) + rng.normal(0, DIRECTION_SD, directions.shape),
    "times": times,
    "motion_inputs": {"rate": rates + rng.normal(0, GYRO_SD, rates.shape)},
    "sensor_inputs": {"direction": directions},
}
tracks = {"filter": copy.copy(flt).run(**log), "smoother": flt.smooth(**log)}

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for color, (name, track) in zip(("C0", "C1"), tracks.items(), strict=True):
    misses = Rotation.from_quat(truth) * Rotation.from_quat(track.means.copy()).inv()
    angles = np.degrees(misses.magnitude())
    claimed = np.degrees(np.sqrt(np.trace(track.covs, axis1=1, axis2=2)))
    ax.semilogy(times, angles, ".-", color=color, label=f"the {name}'s error")
    ax.semilogy(times, claimed, "--", color=color, label="what it claims, rms")
    print(f"The {name} starts {angles[0]:.1f}° off, and ends {angles[-1]:.1f}° off")
error = angles.max()

ax.set(xlabel="time, s", ylabel="angle from the true attitude, °")
ax.legend()
figure.savefig("attitude.png")
