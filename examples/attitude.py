"""Which way up? Attitude as a rotation vector, from a gyro, gravity and the magnetic field.

The start is uncertain by 45° on each axis, where rotations are far from linear. Gravity fixes the
tilt at once, and leaves the heading spread along a curve until the first compass reading.

A rotation vector jumps at half a turn. Near there, estimate the rotation from a reference attitude.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

import gsf.plot
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor

DOWN, FIELD = np.array([0, 0, 1.0]), np.array([0.45, 0, 0.89])
GYRO_SD, DIRECTION_SD = 0.01, 0.03  # rad/s, and on a unit vector


def turn(attitude, dt, rate):
    """Turn by the gyro's rates, which are about the body's axes."""
    return (Rotation.from_rotvec(attitude) * Rotation.from_rotvec(rate * dt)).as_rotvec()


def seen_from_body(attitude, direction):
    """Return a direction of the world in the body's axes."""
    return Rotation.from_rotvec(attitude).apply(direction, inverse=True)


flt = GaussianSumFilter(
    GaussianMixture.gaussian(np.zeros(3), np.full(3, np.radians(45) ** 2)),
    Motion(turn, lambda dt: np.full(3, (GYRO_SD * dt) ** 2), vectorized=True),
    Sensor(seen_from_body, np.full(3, DIRECTION_SD**2), vectorized=True),
)

rng = np.random.default_rng(0)
times = 0.1 * np.arange(1, 61)
truth, zs, rates, directions = [np.array([0.7, -0.5, 0.9])], [], [], []
for step, time in enumerate(times, 1):
    rate = 0.3 * np.array([np.sin(time), np.cos(2 * time), -0.5])
    truth.append(turn(truth[-1], 0.1, rate))
    direction = FIELD if step % 15 == 0 else DOWN
    zs.append(seen_from_body(truth[-1], direction) + rng.normal(0, DIRECTION_SD, 3))
    rates.append({"rate": rate + rng.normal(0, GYRO_SD, 3)})
    directions.append({"direction": direction})
track = flt.run(zs, times, motion_inputs=rates, sensor_inputs=directions)

error = np.degrees(
    (Rotation.from_rotvec(flt.x.copy()).inv() * Rotation.from_rotvec(truth[-1])).magnitude()
)
print(f"{error:.1f}° off")

figure, axes = plt.subplots(3, figsize=(8, 6), sharex=True, layout="constrained")
for axis, ax in enumerate(axes):
    gsf.plot.track(ax, track, dims=[axis], label="estimate, 2 sd")
    ax.plot(times, np.array(truth)[1:, axis], "k--", label="truth")
    ax.set_ylabel(f"about {'xyz'[axis]}, rad")
axes[0].legend()
axes[-1].set_xlabel("time, s")
figure.savefig("attitude.png")
