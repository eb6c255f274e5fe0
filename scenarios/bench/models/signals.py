"""Signals, control and finance."""

import numpy as np
from scipy.special import ndtr

from scenarios.arrays import Array
from scenarios.bench.models.textbook import Textbook, columns, first, linear, runge_kutta


def volatility() -> Textbook:
    """Taylor's (1986) log variance, with the constants of Kim, Shephard and Chib (1998).

    The noise must be additive, so each day's realised volatility is seen in place of its return.
    """
    return Textbook(
        mean=[0],
        sd=[0.76],
        f=linear([[0.978]]),
        Q=[0.158**2],
        h=lambda x: 0.65 * np.exp(x / 2),
        noise=[0.15],
    )


def option_prices() -> Textbook:
    """A drifting interest rate and log volatility, from two of Black and Scholes's (1973) calls."""
    strikes = np.array([100.0, 120.0])

    def h(x: Array, t: float) -> Array:
        left = 0.5 - t
        spread, due = np.exp(x[..., 1:]) * left**0.5, strikes * np.exp(-x[..., :1] * left)
        above = np.log(100 / due) / spread + spread / 2
        return 100 * ndtr(above) - due * ndtr(above - spread)

    return Textbook(
        mean=[0.05, np.log(0.2)],
        sd=[0.02, 0.4],
        f=lambda x, dt: x,
        dt=1 / 250,
        Q=[1e-6, 0.05**2],
        h=h,
        noise=[0.1, 0.1],
    )


def demodulation() -> Textbook:
    """A frequency-modulated carrier, in phase and in quadrature (Anderson and Moore, 1979)."""
    return Textbook(
        mean=[0, 0],
        sd=[0.6, 0.3],
        f=linear([[1.0, 1.0], [0.0, 0.9]]),
        Q=[1e-4, 0.02],
        h=lambda x: columns(np.cos(x.T[0]), np.sin(x.T[0])),
        noise=[0.5, 0.5],
        state_angles=[0],
    )


def tone() -> Textbook:
    """One real tone of unknown phase, frequency and amplitude (after Parker and Anderson, 1990)."""
    return Textbook(
        mean=[0, 0.8, 1],
        sd=[0.6, 0.1, 0.2],
        f=linear([[1, 1, 0], [0, 1, 0], [0, 0, 1]]),
        Q=[1e-4, 1e-5, 1e-4],
        h=lambda x: x[..., 2:] * np.sin(x[..., :1]),
        noise=[0.3],
        steps=60,
        state_angles=[0],
    )


def soft_saturation() -> Textbook:
    """Wiener's (1958) cascade: a linear resonance, seen through tanh."""
    return Textbook(
        mean=[0, 0],
        sd=[1, 1],
        f=linear([[1.5, -0.7], [1.0, 0.0]]),
        Q=[0.25, 0],
        h=lambda x: np.tanh(x[..., :1]),
        noise=[0.1],
    )


def hard_saturation() -> Textbook:
    """A damped rotation, seen by a sensor that clips before its noise (after Tobin, 1958)."""
    cos, sin = 0.99 * np.cos(0.3), 0.99 * np.sin(0.3)
    return Textbook(
        mean=[2, 0],
        sd=[1, 1],
        f=linear([[cos, -sin], [sin, cos]]),
        Q=[0.01, 0.01],
        h=lambda x: np.minimum(np.maximum(x[..., :1], -1), 1),
        noise=[0.2],
    )


def unknown_pole() -> Textbook:
    """The system x′ = a x + w, with the constant a in the state (Ljung, 1979)."""
    return Textbook(
        mean=[0, 0.6],
        sd=[1, 0.15],
        f=lambda x, dt: columns(x.T[0] * x.T[1], x.T[1]),
        Q=[1, 0],
        h=first,
        noise=[1],
    )


def motor() -> Textbook:
    """A permanent-magnet motor, seen by its currents (Simon, Optimal State Estimation, 2006)."""
    resistance, inductance, flux, inertia, friction = 1.9, 0.003, 0.1, 0.00018, 0.001

    def rate(x: Array, phase: float) -> Array:
        a, b, speed, angle = x.T
        sin, cos = flux * np.sin(angle), flux * np.cos(angle)
        return columns(
            (np.sin(phase) - resistance * a + speed * sin) / inductance,
            (np.cos(phase) - resistance * b - speed * cos) / inductance,
            (1.5 * (b * cos - a * sin) - friction * speed) / inertia,
            speed,
        )

    step = runge_kutta(rate)
    return Textbook(
        mean=[0, 0, 0, 0],
        sd=[1, 1, 1, 0.6],
        f=lambda x, dt, t: step(x, dt, 2 * np.pi * t),
        dt=0.002,
        Q=[4e-7, 4e-7, 1e-8, 0],
        h=lambda x: x[..., :2],
        noise=[0.1, 0.1],
        state_angles=[3],
    )


MODELS = (
    volatility,
    option_prices,
    demodulation,
    tone,
    soft_saturation,
    hard_saturation,
    unknown_pole,
    motor,
)
