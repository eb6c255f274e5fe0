"""Cameras, maps, radio and orbits."""

import numpy as np

from scenarios.arrays import Array
from scenarios.bench.models.textbook import Textbook, columns, linear, runge_kutta
from scenarios.models import cv_noise, cv_transition, drive


def terrain() -> Textbook:
    """An aircraft that matches its altimeter to a map (after Bergman, 1999).

    The map is a sum of random waves, with an sd of 30 m and a correlation length of 100 m.
    """
    rng = np.random.default_rng(0)
    waves, phases = rng.normal(0, 1 / 100, (2, 40)), rng.uniform(0, 2 * np.pi, 40)
    heights, velocity = np.full((40, 1), 30 * np.sqrt(2 / 40)), np.array([40.0, 20.0])
    return Textbook(
        mean=[0, 0],
        sd=[400, 400],
        f=lambda x, dt: x + dt * velocity,
        Q=[4, 4],
        h=lambda x: np.cos(x @ waves + phases) @ heights,
        noise=[3],
    )


def stereo_camera() -> Textbook:
    """A point that wanders 20 m before two cameras (Barfoot, State Estimation for Robotics)."""

    def h(point: Array) -> Array:
        x, y, depth = point.T
        return 400 * columns((x + 0.05) / depth, (x - 0.05) / depth, y / depth)

    return Textbook(
        mean=[1, 1, 20],
        sd=[1, 1, 3],
        f=lambda x, dt: x,
        Q=[0.01] * 3,
        h=h,
        noise=[0.3] * 3,
        steps=40,
        bounds=([-np.inf, -np.inf, 1], np.inf),
    )


def thrown_ball() -> Textbook:
    """A ball in one pinhole camera (Hartley and Zisserman, 2004); gravity gives the scale."""
    coast, fall = np.eye(6) + np.eye(6, k=3) / 30, np.array([0, 1 / 60, 0, 0, 1, 0]) * -9.81 / 30
    return Textbook(
        mean=[-3, 0, 15, 4, 6, 0],
        sd=[1, 0.5, 1.5, 1, 1, 0.7],
        f=lambda x, dt: x @ coast.T + fall,
        dt=1 / 30,
        Q=[1e-6] * 3 + [1e-3] * 3,
        h=lambda x: 800 * x[..., :2] / x[..., 2:3],
        noise=[2, 2],
        steps=40,
    )


def landmark_bearings() -> Textbook:
    """A robot that takes the bearings of two landmarks (Thrun, Burgard and Fox, 2005)."""
    east, north = np.array([4.0, -3.0]), np.array([8.0, 2.0])
    return Textbook(
        mean=[0, 0, 0],
        sd=[1, 1, 0.4],
        f=lambda x, dt: drive(x, dt, 1.0, 0.2),
        dt=0.5,
        Q=[0.05**2, 0.05**2, 0.02**2],
        h=lambda x: np.arctan2(north - x[..., 1:2], east - x[..., :1]) - x[..., 2:],
        noise=[0.05, 0.05],
        state_angles=[2],
        angles=[0, 1],
    )


def signal_strength() -> Textbook:
    """A walker heard at three masts, by the log-distance law (Rappaport, 2002), in decibels."""
    east, north = np.array([-30.0, 30.0, 0.0]), np.array([-20.0, -20.0, 30.0])

    def h(x: Array) -> Array:
        return -40 - 15 * np.log10((x[..., :1] - east) ** 2 + (x[..., 1:2] - north) ** 2 + 3**2)

    return Textbook(
        mean=[0, 0, 0, 0],
        sd=[15, 15, 0.5, 0.5],
        f=linear(cv_transition(1.0)),
        Q=cv_noise(1.0, 0.01),
        h=h,
        noise=[4, 4, 4],
    )


def falling_body() -> Textbook:
    """A body of unknown drag, ranged in feet as it falls (Athans, Wishner and Bertolini, 1968)."""

    def rate(x: Array) -> Array:
        height, speed, drag = x.T
        return columns(-speed, -np.exp(-5e-5 * height) * speed**2 * drag, 0 * drag)

    return Textbook(
        mean=[3e5, 2e4, 1e-3],
        sd=[1e3, 2e3, 3e-4],
        f=runge_kutta(rate, steps=4),
        Q=[0, 0, 0],
        h=lambda x: np.hypot(1e5, x[..., :1] - 1e5),
        noise=[100],
        steps=30,
        bounds=([-np.inf, -np.inf, 0], np.inf),
    )


def angles_only_orbit() -> Textbook:
    """A geostationary orbit in km, from one telescope's two angles (after Vallado, 2013)."""

    def rate(x: Array) -> Array:
        cube = np.sum(x[..., :3] ** 2, axis=-1, keepdims=True) ** 1.5
        return np.concatenate([x[..., 3:], -398600.4418 * x[..., :3] / cube], axis=-1)

    def h(state: Array, t: float) -> Array:
        turned = 7.2921159e-5 * t
        x, y, z = (state[..., :3] - [5224 * np.cos(turned), 5224 * np.sin(turned), 3658]).T
        return columns(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)))

    return Textbook(
        mean=[42164, 0, 0, 0, 3.0747, 0],
        sd=[500, 100, 100, 0.02, 0.02, 0.02],
        f=runge_kutta(rate),
        dt=1200.0,
        Q=[1e-6] * 3 + [1e-12] * 3,
        h=h,
        noise=[2e-5, 2e-5],
        steps=40,
        angles=[0],
    )


def beacon_survey() -> Textbook:
    """A robot that ranges six roughly known beacons (after Kantor and Singh, 2002): 15-D."""
    around = np.arange(6) * np.pi / 3
    return Textbook(
        mean=[0, -8, 0, *20 * np.cos(around), *20 * np.sin(around)],
        sd=[0.3, 0.3, 0.05] + [2] * 12,
        f=lambda x, dt: np.concatenate([drive(x[..., :3], dt, 1.0, 0.125), x[..., 3:]], axis=-1),
        Q=[0.05**2, 0.05**2, 0.01**2] + [0] * 12,
        h=lambda x: np.hypot(x[..., 3:9] - x[..., :1], x[..., 9:] - x[..., 1:2]),
        noise=[0.1] * 6,
        steps=40,
        state_angles=[2],
    )


MODELS = (
    terrain,
    stereo_camera,
    thrown_ball,
    landmark_bearings,
    signal_strength,
    falling_body,
    angles_only_orbit,
    beacon_survey,
)
