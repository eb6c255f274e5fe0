"""Motion and measurement models in the plane.

A target's state is [x, y, vx, vy], followed by the turn rate ω if it turns. A robot's state is
[x, y, heading]. Every function takes one state or many.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

import gsf
from scenarios.arrays import Array

__all__ = [
    "bearing_from",
    "constant_velocity",
    "coordinated_turn",
    "cv_noise",
    "cv_transition",
    "landmark_from_robot",
    "range_bearing_from",
    "range_from",
    "unicycle",
]


def cv_transition(dt: float) -> Array:
    """Return the (4, 4) matrix that moves [x, y, vx, vy] on by `dt` at constant velocity."""
    transition = np.eye(4)
    transition[0, 2] = transition[1, 3] = dt
    return transition


def cv_noise(dt: float, q: float) -> Array:
    """Return the (4, 4) covariance that white acceleration of intensity `q` adds over `dt`."""
    noise = np.zeros((4, 4))
    noise[0, 0] = noise[1, 1] = q * dt**3 / 3
    noise[0, 2] = noise[2, 0] = noise[1, 3] = noise[3, 1] = q * dt**2 / 2
    noise[2, 2] = noise[3, 3] = q * dt
    return noise


def constant_velocity(q: float, with_height: bool = False) -> gsf.Motion:
    """Return the constant-velocity motion, driven by continuous white acceleration.

    Parameters
    ----------
    q : float
        The acceleration's intensity on each axis, in length² / time³.
    with_height : bool, default False
        If true, the state is [x, y, vx, vy, z, vz].
    """
    if not 0 <= q < np.inf:
        raise ValueError(f"the acceleration noise q must be finite and at least 0, not {q}")
    if with_height:
        return gsf.Motion.linear(_spatial_transition, partial(_spatial_noise, q=q))
    return gsf.Motion.linear(cv_transition, partial(cv_noise, q=q))


def _with_height(planar: Array) -> Array:
    spatial = np.zeros((6, 6))
    spatial[:4, :4], spatial[4:, 4:] = planar, planar[::2, ::2]
    return spatial


def _spatial_transition(dt: float) -> Array:
    return _with_height(cv_transition(dt))


def _spatial_noise(dt: float, q: float) -> Array:
    return _with_height(cv_noise(dt, q))


def coordinated_turn(q: float, q_turn: float) -> gsf.Motion:
    """Return the motion of [x, y, vx, vy, ω] along a circle (Li and Jilkov, IEEE Trans. AES 2003).

    Parameters
    ----------
    q : float
        The intensity of white acceleration on each axis, in length² / time³.
    q_turn : float
        That of the changes in the turn rate ω, in rad² / time³.
    """
    _check_noises(q=q, q_turn=q_turn)
    return gsf.Motion(turn_ahead, partial(_turn_noise, q=q, q_turn=q_turn), vectorized=True)


def turn_ahead(state: Array, dt: float) -> Array:
    """Move states (..., 5) along their circles, anticlockwise for ω > 0."""
    x, y, vx, vy, rate = state.T
    half = rate * (dt / 2)
    cos, sin = np.cos(half), np.sin(half)
    # The chord runs along the velocity at half time, and sinc holds at ω = 0.
    chord, ux, uy = dt * np.sinc(half / np.pi), cos * vx - sin * vy, sin * vx + cos * vy
    return np.array(
        [x + chord * ux, y + chord * uy, cos * ux - sin * uy, sin * ux + cos * uy, rate]
    ).T


def _turn_noise(dt: float, q: float, q_turn: float) -> Array:
    noise = np.zeros((5, 5))
    noise[:4, :4], noise[4, 4] = cv_noise(dt, q), q_turn * dt
    return noise


def unicycle(speed_sd: float, turn_rate_sd: float) -> gsf.Motion:
    """Return the motion of a robot [x, y, heading] on odometry.

    Each prediction takes the inputs ``speed`` and ``turn_rate``. Give the prior ``angles=[2]``.

    Parameters
    ----------
    speed_sd, turn_rate_sd : float
        The errors of those two readings. The robot slips sideways by as much as the speed errs.
    """
    _check_noises(speed_sd=speed_sd, turn_rate_sd=turn_rate_sd)
    return gsf.Motion(
        drive, partial(_drive_noise, sds=(speed_sd, speed_sd, turn_rate_sd)), vectorized=True
    )


def drive(state: Array, dt: float, speed: float, turn_rate: float) -> Array:
    """Move robots (..., 3) along an arc."""
    x, y, heading = state.T
    half = turn_rate * dt / 2
    chord, course = speed * dt * np.sinc(half / np.pi), heading + half
    return np.array([x + chord * np.cos(course), y + chord * np.sin(course), course + half]).T


def _drive_noise(dt: float, sds: tuple[float, ...]) -> Array:
    return (dt * np.array(sds)) ** 2


def _check_noises(**levels: float) -> None:
    for name, level in levels.items():
        if not 0 <= level < np.inf:
            raise ValueError(f"{name} must be finite and at least 0, not {level}")


def landmark_from_robot(x: Array, landmark: ArrayLike, offset: float = 0.0) -> Array:
    """Return the range and bearing (..., 2) of `landmark` (2,) from robots `x` (..., 3).

    The sensor sits `offset` ahead of the robot's centre. The bearing is in radians, anticlockwise
    from the heading; give the sensor ``angles=[1]``.
    """
    (goal_x, goal_y), heading = np.asarray(landmark).tolist(), x[..., 2]
    east, north = goal_x - x[..., 0], goal_y - x[..., 1]
    if offset:
        east, north = east - offset * np.cos(heading), north - offset * np.sin(heading)
    result = np.empty((*heading.shape, 2))
    result[..., 0], result[..., 1] = np.hypot(east, north), np.arctan2(north, east) - heading
    return result


def position_of(x: Array) -> Array:
    """Return the positions (..., 2) of states `x` (..., d)."""
    return x[..., :2]


def range_from(x: Array, position: ArrayLike = (0.0, 0.0)) -> Array:
    """Return the distances (..., 1) of states `x` (..., d) from a sensor at `position` (2,)."""
    east, north = _offsets(x, position)
    return np.hypot(east, north)


def bearing_from(x: Array, position: ArrayLike = (0.0, 0.0), compass: bool = False) -> Array:
    """Return the bearings (..., 1) of states `x` (..., d) from a sensor at `position` (2,).

    Bearings are in radians, anticlockwise from +x, or with `compass` clockwise from +y.
    """
    east, north = _offsets(x, position)
    return np.arctan2(east, north) if compass else np.arctan2(north, east)


def range_bearing_from(x: Array, position: ArrayLike = (0.0, 0.0), compass: bool = False) -> Array:
    """Return `range_from` and `bearing_from` side by side, (..., 2)."""
    return np.concatenate([range_from(x, position), bearing_from(x, position, compass)], axis=-1)


def _offsets(x: Array, position: ArrayLike) -> tuple[Array, Array]:
    # Column by column: NumPy is slow to broadcast over rows of two.
    east, north = np.asarray(position).tolist()
    return (x[..., 0] - east)[..., None], (x[..., 1] - north)[..., None]
