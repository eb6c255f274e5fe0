"""Markets and learning, where most of the 6 to 20 states are unknown constants."""

import numpy as np
from scipy.special import ndtr

from scenarios.arrays import Array
from scenarios.bench.models.textbook import Textbook


def yield_curve() -> Textbook:
    """Nelson and Siegel's (1987) yields, in per cent, softly floored at 0 (after Black, 1995).

    The three factors revert to unknown means (Diebold and Li, 2006), and the decay is unknown.
    """
    years = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10])

    def f(x: Array, dt: float) -> Array:
        return np.concatenate([0.95 * x[..., :3] + 0.05 * x[..., 3:6], x[..., 3:]], axis=-1)

    def h(x: Array) -> Array:
        decayed = np.exp(x[..., 6:]) * years
        slope = -np.expm1(-decayed) / decayed
        shadow = x[..., :1] + x[..., 1:2] * slope + x[..., 2:3] * (slope - np.exp(-decayed))
        return 0.25 * np.logaddexp(0, shadow / 0.25)

    return Textbook(
        mean=[3, -2, 0, 3, -2, 0, np.log(0.6)],
        sd=[1, 1, 1, 0.5, 0.5, 0.5, 0.3],
        f=f,
        Q=[0.04, 0.06, 0.1, 0, 0, 0, 0],
        h=h,
        noise=[0.25] * 8,
    )


def credit() -> Textbook:
    """Three firms' log assets and log volatilities, from their shares (Merton, 1974; Duan, 1994).

    A share is a call on the assets, struck at the debt of 1, which is due in a year.
    """

    def h(x: Array) -> Array:
        assets, volatility = x[..., :3], np.exp(x[..., 3:])
        ahead = assets / volatility + volatility / 2
        return np.asarray(np.exp(assets) * ndtr(ahead) - ndtr(ahead - volatility))

    together = np.eye(3) + np.ones((3, 3))
    return Textbook(
        mean=[0.1, 0.3, 0.5, -1.4, -1.4, -1.4],
        sd=[0.1] * 3 + [0.2] * 3,
        f=lambda x, dt: x,
        Q=np.kron(np.diag([4e-4, 0]), together) + np.diag([0] * 3 + [4e-4] * 3),
        h=h,
        noise=[0.02] * 3,
    )


def tanh_network() -> Textbook:
    """The 13 weights of a 2-3-1 network, taught one example a step (Singhal and Wu, 1989)."""

    def h(x: Array, t: float) -> Array:
        sums = 1.5 * (x[..., :3] * np.sin(2.4 * t) + x[..., 3:6] * np.cos(1.3 * t)) + x[..., 6:9]
        return np.sum(x[..., 9:12] * np.tanh(sums), axis=-1, keepdims=True) + x[..., 12:]

    return Textbook(
        mean=np.random.default_rng(0).normal(0, 0.7, 13),
        sd=[0.4] * 13,
        f=lambda x, dt: x,
        Q=[1e-5] * 13,
        h=h,
        noise=[0.05],
    )


def ratings() -> Textbook:
    """Five users' and five items' drifting tastes, in two factors (Gultekin and Paisley, 2014).

    That is 20 states. At each step every user rates one item, by the product of their factors.
    """

    def h(x: Array, t: float) -> Array:
        items = 10 + (np.arange(10) + 2 * round(t)) % 10
        products = x[..., :10] * x[..., items]
        return products[..., ::2] + products[..., 1::2]

    return Textbook(
        mean=np.random.default_rng(0).normal(0, 1, 20),
        sd=[0.3] * 20,
        f=lambda x, dt: x,
        Q=[1e-4] * 20,
        h=h,
        noise=[0.3] * 5,
    )


MODELS = (yield_curve, credit, tanh_network, ratings)
