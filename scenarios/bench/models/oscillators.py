"""Oscillators and chaos, integrated with coarse steps."""

import numpy as np

from scenarios.arrays import Array
from scenarios.bench.models.textbook import Textbook, columns, first, runge_kutta


def _van_der_pol(x: Array, mu: float) -> Array:
    position, velocity = x.T
    return columns(velocity, mu * (1 - position**2) * velocity - position)


def van_der_pol() -> Textbook:
    """Van der Pol's (1926) oscillator with μ = 1, seen by its position."""
    f = runge_kutta(lambda x: _van_der_pol(x, 1.0))
    return Textbook(mean=[0, 0], sd=[1, 1], f=f, dt=0.1, Q=[1e-3, 1e-3], h=first, noise=[0.5])


def van_der_pol_stiff() -> Textbook:
    """The same with μ = 2, from a wider start and seen less often."""
    f = runge_kutta(lambda x: _van_der_pol(x, 2.0), steps=10)
    return Textbook(
        mean=[0, 0], sd=[2, 2], f=f, dt=0.3, Q=[0.01, 0.01], h=first, noise=[0.5**0.5], steps=30
    )


def pendulum() -> Textbook:
    """A pendulum seen by its offset (Särkkä, Bayesian Filtering and Smoothing, 2013)."""
    dt = 0.05
    return Textbook(
        mean=[1.5, 0],
        sd=[0.1**0.5] * 2,
        f=runge_kutta(lambda x: columns(x.T[1], -9.81 * np.sin(x.T[0]))),
        dt=dt,
        Q=0.01 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]),
        h=lambda x: np.sin(x[..., :1]),
        noise=[0.1**0.5],
        steps=60,
        state_angles=[0],
    )


def duffing() -> Textbook:
    """Duffing's two wells, forced into chaos (Guckenheimer and Holmes, 1983)."""

    def rate(x: Array, force: float) -> Array:
        position, velocity = x.T
        return columns(velocity, position - position**3 - 0.25 * velocity + force)

    step = runge_kutta(rate)
    return Textbook(
        mean=[0, 0],
        sd=[0.5, 0.5],
        f=lambda x, dt, t: step(x, dt, 0.3 * np.cos(t - dt / 2)),
        dt=0.4,
        Q=[1e-4, 1e-3],
        h=first,
        noise=[0.3],
    )


def neuron() -> Textbook:
    """FitzHugh's (1961) and Nagumo's neuron, with an unknown current, seen by its voltage."""

    def rate(x: Array) -> Array:
        v, w, current = x.T
        return columns(v - v**3 / 3 - w + current, 0.08 * (v + 0.7 - 0.8 * w), 0 * current)

    return Textbook(
        mean=[0, 0, 0.5],
        sd=[1, 0.5, 0.2],
        f=runge_kutta(rate, steps=2),
        dt=0.8,
        Q=[1e-3, 1e-4, 0],
        h=first,
        noise=[0.2],
    )


def lorenz_x_only() -> Textbook:
    """Lorenz's (1963) convection at (10, 28, 8/3), of which only x is seen."""

    def rate(state: Array) -> Array:
        x, y, z = state.T
        return columns(10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z)

    f = runge_kutta(rate, steps=2)
    return Textbook(mean=[0, 0, 25], sd=[5, 5, 5], f=f, dt=0.1, Q=[0.1] * 3, h=first, noise=[1])


def ikeda() -> Textbook:
    """Ikeda's (1979) map of light in a ring cavity, with u = 0.9."""

    def f(state: Array, dt: float) -> Array:
        x, y = state.T
        turn = 0.4 - 6 / (1 + x**2 + y**2)
        cos, sin = 0.9 * np.cos(turn), 0.9 * np.sin(turn)
        return columns(1 + x * cos - y * sin, x * sin + y * cos)

    return Textbook(mean=[0.5, -0.5], sd=[0.3, 0.3], f=f, Q=[1e-3] * 2, h=first, noise=[0.2])


def lorenz_96() -> Textbook:
    """Lorenz's (1996) ring of ten variables with a forcing of 8; every second one is seen."""
    ahead, behind, two_behind = (np.roll(np.arange(10), shift) for shift in (-1, 1, 2))
    return Textbook(
        mean=np.full(10, 2.3),
        sd=np.full(10, 2.0),
        f=runge_kutta(lambda x: (x[..., ahead] - x[..., two_behind]) * x[..., behind] - x + 8),
        dt=0.1,
        Q=np.full(10, 0.01),
        h=lambda x: x[..., ::2],
        noise=np.ones(5),
        steps=40,
    )


def kuramoto() -> Textbook:
    """Six of Kuramoto's (1975) coupled phases with unknown frequencies: 12 dimensions."""

    def f(x: Array, dt: float) -> Array:
        phases, frequencies = x[..., :6], x[..., 6:]
        pull = np.sin(phases[..., None, :] - phases[..., None]).mean(axis=-1)
        return np.concatenate([phases + dt * (frequencies + 0.5 * pull), frequencies], axis=-1)

    return Textbook(
        mean=[-2.5, -1.5, -0.5, 0.5, 1.5, 2.5, *np.linspace(1, 2, 6)],
        sd=[0.3] * 6 + [0.2] * 6,
        f=f,
        dt=0.25,
        Q=[1e-3] * 6 + [0] * 6,
        h=lambda x: np.sin(x[..., :6]),
        noise=[0.2] * 6,
        steps=40,
        state_angles=range(6),
    )


def spring_chain() -> Textbook:
    """Fermi, Pasta, Ulam and Tsingou's (1955) chain of seven masses on cubic springs: 14-D."""
    stretch = np.eye(7, 8) - np.eye(7, 8, 1)

    def rate(x: Array) -> Array:
        lengths = x[..., :7] @ stretch
        return np.concatenate([x[..., 7:], -(lengths + lengths**3) @ stretch.T], axis=-1)

    return Textbook(
        mean=[*np.sin(np.pi * np.arange(1, 8) / 8), *np.zeros(7)],
        sd=[0.2] * 14,
        f=runge_kutta(rate),
        dt=0.25,
        Q=[1e-6] * 7 + [1e-4] * 7,
        h=lambda x: x[..., :7:3],
        noise=[0.1] * 3,
        steps=40,
    )


MODELS = (
    van_der_pol,
    van_der_pol_stiff,
    pendulum,
    duffing,
    neuron,
    lorenz_x_only,
    ikeda,
    lorenz_96,
    kuramoto,
    spring_chain,
)
