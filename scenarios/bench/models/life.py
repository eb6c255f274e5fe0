"""Chemistry, medicine and populations."""

import numpy as np

from scenarios.arrays import Array
from scenarios.bench.models.textbook import Textbook, columns, first, runge_kutta


def batch_reactor() -> Textbook:
    """The gas reaction 2A → B, seen by its total pressure (Haseltine and Rawlings, 2005)."""

    def f(x: Array, dt: float) -> Array:
        a, b = x.T
        left = a / (1 + 2 * 0.16 * dt * np.abs(a))
        return columns(left, b + (a - left) / 2)

    return Textbook(
        mean=[0.1, 4.5],
        sd=[6, 6],
        f=f,
        dt=0.1,
        Q=[1e-6, 1e-6],
        h=lambda x: x[..., :1] + x[..., 1:],
        noise=[0.1],
        bounds=(0, np.inf),
    )


def reversible_reactor() -> Textbook:
    """A ⇌ B + C and 2B ⇌ C, seen by the total pressure (Haseltine and Rawlings, 2005)."""

    def rate(x: Array) -> Array:
        a, b, c = x.T
        splitting, pairing = 0.5 * a - 0.05 * b * c, 0.2 * b**2 - 0.01 * c
        return columns(-splitting, splitting - 2 * pairing, splitting + pairing)

    return Textbook(
        mean=[0, 0, 4],
        sd=[0.5] * 3,
        f=runge_kutta(rate),
        dt=0.25,
        Q=[1e-6] * 3,
        h=lambda x: 32.84 * x.sum(axis=-1, keepdims=True),
        noise=[0.25],
        bounds=(0, np.inf),
    )


def fermenter() -> Textbook:
    """Cells that grow on a substrate by Monod's (1949) law, in a chemostat; the cells are seen."""

    def rate(x: Array) -> Array:
        cells, food = x.T
        growth = 0.4 * food / (1 + np.abs(food)) * cells
        return columns(growth - 0.15 * cells, 0.15 * (10 - food) - growth / 0.5)

    return Textbook(
        mean=[1, 5],
        sd=[0.5, 2],
        f=runge_kutta(rate, steps=2),
        dt=0.4,
        Q=[1e-3, 1e-3],
        h=first,
        noise=[0.2],
        bounds=(0, np.inf),
    )


def drug() -> Textbook:
    """Bateman's curve for an oral dose of theophylline, with three unknown log constants.

    The constants are those of Pinheiro and Bates (Mixed-Effects Models in S and S-PLUS, 2000).
    """

    def h(x: Array, t: float) -> Array:
        absorption, elimination, clearance = np.exp(x.T)
        shape = (np.exp(-elimination * t) - np.exp(-absorption * t)) / (absorption - elimination)
        return columns(4.5 * absorption * elimination / clearance * shape)

    return Textbook(
        mean=[0.47, -2.45, -3.23],
        sd=[0.64, 0.2, 0.17],
        f=lambda x, dt: x,
        dt=0.5,
        Q=[0, 0, 0],
        h=h,
        noise=[0.7],
        steps=30,
    )


def epidemic() -> Textbook:
    """Kermack and McKendrick's (1927) SIR model with an unknown contact rate; cases are seen."""

    def rate(x: Array) -> Array:
        susceptible, infected, contact = x.T
        cases = contact * susceptible * infected
        return columns(-cases, cases - 0.1 * infected, 0 * contact)

    return Textbook(
        mean=[0.9, 0.01, 0.3],
        sd=[0.03, 0.005, 0.07],
        f=runge_kutta(rate),
        Q=[1e-7, 1e-7, 0],
        h=lambda x: x.prod(axis=-1, keepdims=True),
        noise=[0.002],
        steps=60,
        bounds=(0, [1, 1, np.inf]),
    )


def predator_and_prey() -> Textbook:
    """Lotka's (1925) and Volterra's (1926) model in logarithms, with two unknown log rates.

    The constants are near those of the Hudson's Bay hares and lynxes. The hares are counted.
    """

    def rate(x: Array) -> Array:
        prey, predators, birth, death = np.exp(x.T)
        return columns(birth - 0.028 * predators, 0.024 * prey - death, 0 * birth, 0 * death)

    return Textbook(
        mean=np.log([30, 10, 0.55, 0.8]),
        sd=[0.5, 0.5, 0.3, 0.3],
        f=runge_kutta(rate),
        dt=0.5,
        Q=[1e-3, 1e-3, 0, 0],
        h=lambda x: np.exp(x[..., :1]),
        noise=[3],
    )


def ricker() -> Textbook:
    """Ricker's (1954) chaotic population in logarithms, with the constants of Wood (2010).

    Twice the root of a Poisson count has a standard deviation near 1.
    """
    return Textbook(
        mean=[1],
        sd=[0.5],
        f=lambda x, dt: x + 3.8 - np.exp(x),
        Q=[0.3**2],
        h=lambda x: 2 * np.sqrt(10 * np.exp(x)),
        noise=[1],
    )


def theta_logistic() -> Textbook:
    """The theta-logistic population in logarithms (Peters, Hosack and Hayes, 2010)."""
    return Textbook(
        mean=[0],
        sd=[1],
        f=lambda x, dt: x + 0.15 - 0.12 * np.exp(0.1 * x),
        Q=[0.47**2],
        h=first,
        noise=[0.39],
    )


MODELS = (
    batch_reactor,
    reversible_reactor,
    fermenter,
    drug,
    epidemic,
    predator_and_prey,
    ricker,
    theta_logistic,
)
