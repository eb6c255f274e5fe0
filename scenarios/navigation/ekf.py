"""Multiplicative extended Kalman filters in plain NumPy, as navigators write them.

The quaternion stays outside the covariance, which is of a small rotation about the world's axes
(Solà, arXiv:1711.02508, "global angular error").
"""

import math
from typing import Any, ClassVar

import numpy as np

from scenarios.arrays import Array
from scenarios.navigation.strapdown import GRAVITY

_EYE = np.eye(3)


def _cross(v: Array) -> Array:
    x, y, z = v
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def _product(p: Array, q: Array) -> Array:
    x, y, z, w = p
    return np.array([[w, -z, y, x], [z, w, -x, y], [-y, x, w, z], [-x, -y, -z, w]]) @ q


def _from_vector(v: Array) -> Array:
    angle = math.sqrt(v @ v + 1e-300)
    return np.append(v * (math.sin(angle / 2) / angle), math.cos(angle / 2))


def _as_matrix(q: Array) -> Array:
    cross = _cross(q[:3])
    return _EYE + 2 * (q[3] * cross + cross @ cross)


class EKF:
    """A state `x` with a quaternion from entry `FIRST` on, and the covariance `P` of its error.

    `walk` is the process noise's covariance per second.
    """

    FIRST: ClassVar[int]

    def __init__(self, x: Array, P: Array, walk: Array, R: Array) -> None:
        self.x, self.P, self.walk, self.R, self.F = x.copy(), P, walk, R, np.eye(len(P))

    def predict(self, dt: float, *inputs: Any, **named: Any) -> None:
        """Move on by one sample of the inertial sensors."""
        raise NotImplementedError

    def update(self, z: Array, *inputs: Any, **named: Any) -> float:
        """Take in a measurement, and return its log-likelihood up to a constant."""
        raise NotImplementedError

    def _correct(self, miss: Array, H: Array) -> float:
        S = H @ self.P @ H.T + self.R
        gain = np.linalg.solve(S, H @ self.P).T
        step, kept = gain @ miss, np.eye(len(self.P)) - gain @ H
        first, rows = self.FIRST, slice(self.FIRST, self.FIRST + 3)
        q = _product(_from_vector(step[rows]), self.x[first : first + 4])
        self.x += np.insert(step, first, 0.0)
        self.x[first : first + 4] = q / math.sqrt(q @ q)
        reset = np.eye(len(step))  # The error is now about the new attitude.
        reset[rows, rows] += _cross(step[rows] / 2)
        self.P = reset @ (kept @ self.P @ kept.T + gain @ self.R @ gain.T) @ reset.T
        return float(-(miss @ np.linalg.solve(S, miss) + np.linalg.slogdet(S)[1]) / 2)


class AttitudeEKF(EKF):
    """The filter of `turn` and `seen_from_body`."""

    FIRST = 0

    def predict(self, dt: float, rate: Array) -> None:
        """Turn by the gyro's rate."""
        half = _from_vector((rate - self.x[4:]) * (dt / 2))
        midway = _product(self.x[:4], half)
        self.x[:4], self.F[:3, 3:] = _product(midway, half), -dt * _as_matrix(midway)
        self.P = self.F @ self.P @ self.F.T + dt * self.walk

    def update(self, z: Array, directions: Array) -> float:
        """Take in the world's `directions` (k, 3) as the body sees them."""
        to_world, H = _as_matrix(self.x[:4]), np.zeros((len(z), 6))
        H[:, :3] = np.vstack([to_world.T @ _cross(each) for each in directions])
        return self._correct(z - (directions @ to_world).ravel(), H)


class InertialEKF(EKF):
    """The filter of `navigate` and `position`."""

    FIRST = 6

    def predict(self, dt: float, rate: Array, force: Array) -> None:
        """Move by the gyro's rate and the accelerometer's force."""
        x, F = self.x, self.F
        turned = dt * _as_matrix(x[6:10])
        push = turned @ (force - x[13:])
        gain = push + dt * GRAVITY
        x[:3] += dt * (x[3:6] + gain / 2)
        x[3:6] += gain
        x[6:10] = _product(x[6:10], _from_vector(dt * (rate - x[10:13])))
        F[:3, 3:6], F[3:6, 6:9] = dt * _EYE, _cross(-push)
        F[3:6, 12:] = F[6:9, 9:12] = -turned
        F[:3, 6:] = dt / 2 * F[3:6, 6:]
        self.P = F @ self.P @ F.T + dt * self.walk

    def update(self, z: Array) -> float:
        """Take in a position."""
        return self._correct(z - self.x[:3], np.eye(3, 15))
