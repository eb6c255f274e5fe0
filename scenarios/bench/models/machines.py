"""Vehicles, power grids, structures and robot arms, with 6 to 15 states."""

import numpy as np

from scenarios.arrays import Array
from scenarios.bench.models.textbook import Textbook, columns, linear, runge_kutta

_GRAVITY = 9.81


def inertial() -> Textbook:
    """A strapdown navigator in a turn, with fixes of its position (Groves, 2013, chapter 14).

    Its 15 states are position, velocity, Euler angles, and the biases of both inertial sensors.
    """
    force, turning = np.array([0.0, 1.5, _GRAVITY]), np.array([0.0, 0.0, 0.15])

    def f(x: Array, dt: float) -> Array:
        (sr, sp, sy), (cr, cp, cy) = np.sin(x[..., 6:9]).T, np.cos(x[..., 6:9]).T
        (u, v, w), (p, q, r) = (force - x[..., 9:12]).T, (turning - x[..., 12:]).T
        left, up, swing = cr * v - sr * w, sr * v + cr * w, sr * q + cr * r
        ahead = cp * u + sp * up
        push = cy * ahead - sy * left, sy * ahead + cy * left, cp * up - sp * u - _GRAVITY
        rates = columns(*push, p + sp / cp * swing, cr * q - sr * r, swing / cp)
        return x + dt * np.concatenate([x[..., 3:6], rates, 0 * x[..., 9:]], axis=-1)

    return Textbook(
        mean=[0, 0, 0, 10] + [0] * 11,
        sd=[2] * 3 + [0.5] * 3 + [0.03, 0.03, 0.2] + [0.05] * 3 + [0.002] * 3,
        f=f,
        dt=0.2,
        Q=np.repeat([1e-6, 1e-4, 1e-7, 1e-8, 1e-10], 3),
        h=lambda x: x[..., :3],
        noise=[1, 1, 2],
        state_angles=[8],
    )


def pseudoranges() -> Textbook:
    """A receiver and its clock among five pseudolites (after Brown and Hwang, 2012): 8 states."""
    around = 2 * np.pi * np.arange(5) / 5
    masts = np.array([600 * np.cos(around), 600 * np.sin(around), [20, 250, 60, 400, 120]])

    def h(x: Array) -> Array:
        return np.sqrt(np.sum((x[..., :3, None] - masts) ** 2, axis=-2)) + x[..., 3:4]

    return Textbook(
        mean=np.zeros(8),
        sd=[40, 40, 10, 100, 2, 2, 0.3, 1],
        f=linear(np.eye(8) + np.eye(8, k=4)),
        Q=np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.diag([0.1, 0.1, 0.01, 0.04])),
        h=h,
        noise=[3] * 5,
    )


def generators() -> Textbook:
    """Three generators that swing after a fault, seen by their power (Anderson and Fouad, 2003)."""
    admittances = np.array(
        [
            [0.846 - 2.988j, 0.287 + 1.513j, 0.210 + 1.226j],
            [0.287 + 1.513j, 0.420 - 2.724j, 0.213 + 1.088j],
            [0.210 + 1.226j, 0.213 + 1.088j, 0.277 - 2.368j],
        ]
    )
    emf, inertia = np.array([1.057, 1.050, 1.017]), np.array([23.64, 6.4, 3.01]) / (60 * np.pi)

    def power(x: Array) -> Array:
        voltages = emf * np.exp(1j * x[..., :3])
        return np.real(voltages * np.conj(voltages @ admittances))

    driving = power(np.radians([2.27, 19.73, 13.18]))

    def rate(x: Array) -> Array:
        slip = x[..., 3:]
        return np.concatenate([slip, (driving - power(x)) / inertia - 0.5 * slip], axis=-1)

    return Textbook(
        mean=[0.04, 0.9, 0.6, 0, 2, 1],
        sd=[0.05, 0.15, 0.15, 0.2, 0.5, 0.5],
        f=runge_kutta(rate),
        dt=1 / 30,
        Q=[1e-6] * 3 + [1e-3] * 3,
        h=power,
        noise=[0.05] * 3,
    )


def power_flow() -> Textbook:
    """Five buses' drifting voltages, from the power that each draws (Debs and Larson, 1970).

    The lines are those of Stagg and El-Abiad (1968). The states are four angles and five sizes.
    """
    ends = np.eye(5)[[0, 0, 1, 1, 1, 2, 3]] - np.eye(5)[[1, 2, 2, 3, 4, 3, 4]]
    admittances = ends.T / ((1 + 3j) * np.array([2, 8, 6, 6, 4, 1, 8]) / 100) @ ends
    usual = np.array([-0.05, -0.09, -0.09, -0.11, 1.06, 1.05, 1.02, 1.02, 1.02])
    from_slack = np.eye(4, 5, 1)

    def h(x: Array) -> Array:
        voltages = x[..., 4:] * np.exp(1j * x[..., :4] @ from_slack)
        drawn = voltages * np.conj(voltages @ admittances)
        return np.concatenate([drawn.real, drawn.imag, x[..., 4:5]], axis=-1)

    return Textbook(
        mean=usual,
        sd=[0.02] * 9,
        f=lambda x, dt: usual + 0.95 * (x - usual),
        Q=[0.003**2] * 9,
        h=h,
        noise=[0.02] * 10 + [0.004],
    )


def _quake(t: float) -> float:
    return float(2 * np.sin(5.3 * t) + 1.5 * np.sin(11.9 * t + 1) + np.sin(19.1 * t + 2))


def shear_building() -> Textbook:
    """Three storeys of unknown stiffness and damping in an earthquake (Hoshiya and Saito, 1984).

    Each floor has an accelerometer, and the 12 states hold the six constants as logarithms.
    """
    drift = np.eye(3) - np.eye(3, k=1)

    def felt(x: Array) -> Array:
        shear = np.exp(x[..., 6:9]) * (x[..., :3] @ drift)
        return -(shear + np.exp(x[..., 9:]) * (x[..., 3:6] @ drift)) @ drift.T

    def rate(x: Array, ground: float) -> Array:
        return np.concatenate([x[..., 3:6], felt(x) - ground, 0 * x[..., 6:]], axis=-1)

    step = runge_kutta(rate)
    return Textbook(
        mean=[0] * 6 + [np.log(150)] * 3 + [0] * 3,
        sd=[0.002] * 3 + [0.02] * 3 + [0.2] * 3 + [0.3] * 3,
        f=lambda x, dt, t: step(x, dt, _quake(t)),
        dt=0.04,
        Q=[1e-9] * 3 + [1e-5] * 3 + [0] * 6,
        h=felt,
        noise=[0.2] * 3,
    )


def hysteresis() -> Textbook:
    """A Bouc–Wen spring with four unknown log constants, shaken (Wu and Smyth, 2007): 7 states."""

    def felt(x: Array) -> Array:
        return -np.exp(x[..., 3:4]) * x[..., 1:2] - np.exp(x[..., 4:5]) * x[..., 2:3]

    def rate(x: Array, ground: float) -> Array:
        _, speed, held, *_ = x.T
        beta, gamma = np.exp(x[..., 5:]).T
        slip = (beta * np.abs(speed) * held + gamma * speed * np.abs(held)) * np.abs(held)
        moving = columns(speed, felt(x)[..., 0] - ground, speed - slip)
        return np.concatenate([moving, 0 * x[..., 3:]], axis=-1)

    step = runge_kutta(rate)
    return Textbook(
        mean=[0, 0, 0, *np.log([0.3, 9, 2, 1])],
        sd=[0.01, 0.05, 0.01, 0.3, 0.2, 0.3, 0.3],
        f=lambda x, dt, t: step(x, dt, 2 * _quake(t / 2)),
        dt=0.1,
        Q=[1e-8, 1e-4, 1e-8, 0, 0, 0, 0],
        h=felt,
        noise=[0.2],
    )


def payload() -> Textbook:
    """A driven two-link arm with encoders (Spong, Hutchinson and Vidyasagar, 2006): 7 states.

    The links have unit length, and a mass at each end. The load and both frictions are unknown.
    """

    def rate(x: Array, torque: float) -> Array:
        shoulder, elbow, one, two = x[..., :4].T
        load, drag_one, drag_two = np.exp(x[..., 4:]).T
        near, far, hanging = load * np.cos(elbow), load * np.sin(elbow), np.sin(shoulder + elbow)
        inner, mixed = 1 + 2 * (load + near), load + near
        second = -drag_two * two - far * one**2 - _GRAVITY * load * hanging
        first = torque - drag_one * one + far * two * (2 * one + two)
        first -= _GRAVITY * ((1 + load) * np.sin(shoulder) + load * hanging)
        pushes = columns(load * first - mixed * second, inner * second - mixed * first)
        pushes /= (inner * load - mixed**2)[..., None]
        return np.concatenate([x[..., 2:4], pushes, 0 * x[..., 4:]], axis=-1)

    step = runge_kutta(rate)
    return Textbook(
        mean=[0.8, 0.3, 0, 0, 0, -1, -1],
        sd=[0.1, 0.1, 0.2, 0.2, 0.3, 0.3, 0.3],
        f=lambda x, dt, t: step(x, dt, 4 * np.sin(3 * t)),
        dt=0.05,
        Q=[1e-8, 1e-8, 1e-4, 1e-4, 0, 0, 0],
        h=lambda x: x[..., :2],
        noise=[0.02, 0.02],
    )


def arm_calibration() -> Textbook:
    """A three-link arm of unknown lengths, seen by its tip and one joint (Hollerbach, 1989)."""
    coast, outward = np.eye(9) + 0.1 * np.diag([1, 1, 1, 0, 0, 0], 3), np.triu(np.ones((3, 3)))

    def h(x: Array) -> Array:
        tip = np.sum(x[..., 6:] * np.exp(1j * x[..., :3] @ outward), axis=-1)
        return columns(tip.real, tip.imag, x[..., 0])

    return Textbook(
        mean=[0.3, 0.9, 0.9, 0.3, 0.1, -0.1, 1, 0.8, 0.5],
        sd=[0.1] * 3 + [0.05] * 3 + [0.03] * 3,
        f=linear(coast),
        dt=0.1,
        Q=[1e-6] * 3 + [1e-4] * 3 + [0] * 3,
        h=h,
        noise=[0.02] * 3,
    )


MODELS = (
    inertial,
    pseudoranges,
    generators,
    power_flow,
    shear_building,
    hysteresis,
    payload,
    arm_calibration,
)
