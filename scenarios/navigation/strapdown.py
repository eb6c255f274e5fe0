"""How a gyro and an accelerometer move a state, and what is seen of it.

An attitude's state is [quaternion, gyro bias]. An inertial one is [position, velocity, quaternion,
gyro bias, accelerometer bias], in a flat world with z up.
"""

import math

import numpy as np

from scenarios.arrays import Array
from scenarios.navigation.quaternions import as_matrix, from_vector, product

GRAVITY = np.array([0.0, 0.0, -9.81])
IN_ATTITUDE, IN_INERTIAL = (0, 1, 2, 3), (6, 7, 8, 9)  # where each state has its quaternion


def turn(x: Array, dt: float, rate: Array) -> Array:
    """Turn attitudes (points, 7) by the gyro's rate, which is about the body's axes."""
    x[:, :4] = product(x[:, :4], from_vector((rate - x[:, 4:]) * dt))
    return x


def seen_from_body(x: Array, directions: Array) -> Array:
    """Return the world's `directions` (k, 3) in the body's axes, as (points, 3 k)."""
    return (directions @ as_matrix(x[:, :4])).reshape(len(x), -1)


def navigate(x: Array, dt: float, rate: Array, force: Array) -> Array:
    """Move inertial states (points, 16) by the gyro's rate and the accelerometer's force."""
    gain = ((as_matrix(x[:, 6:10]) @ (force - x[:, 13:])[..., None])[..., 0] + GRAVITY) * dt
    x[:, :3] += (x[:, 3:6] + gain / 2) * dt
    x[:, 3:6] += gain
    x[:, 6:10] = product(x[:, 6:10], from_vector((rate - x[:, 10:13]) * dt))
    return x


def navigate_one(x: Array, dt: float, rate: Array, force: Array) -> Array:
    """Do the same for one state (16,), in the plain arithmetic that suits `numba.njit`."""
    i, j, k, w = x[6], x[7], x[8], x[9]
    a, b, c = force[0] - x[13], force[1] - x[14], force[2] - x[15]
    d, e, f = 2 * (j * c - k * b), 2 * (k * a - i * c), 2 * (i * b - j * a)
    pushes = a + w * d + j * f - k * e, b + w * e + k * d - i * f, c + w * f + i * e - j * d
    for axis in range(3):
        gain = (pushes[axis] + GRAVITY[axis]) * dt
        x[axis] += (x[3 + axis] + gain / 2) * dt
        x[3 + axis] += gain
    a, b, c = (rate[0] - x[10]) * dt, (rate[1] - x[11]) * dt, (rate[2] - x[12]) * dt
    half = math.sqrt(a * a + b * b + c * c + 1e-300) / 2
    s, d = math.sin(half) / (2 * half), math.cos(half)
    x[6], x[7] = d * i + s * (w * a + j * c - k * b), d * j + s * (w * b + k * a - i * c)
    x[8], x[9] = d * k + s * (w * c + i * b - j * a), d * w - s * (i * a + j * b + k * c)
    return x


def position(x: Array) -> Array:
    """Return what a satellite receiver measures."""
    return x[:, :3]
