"""Five of the bench's models as the differential equations that they are, and their simulation."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.integrate import odeint, solve_ivp

from gsf import GaussianSumFilter, Motion
from scenarios.arrays import Array
from scenarios.bench.models import life, navigation, oscillators
from scenarios.bench.models.cases import Data
from scenarios.bench.models.textbook import Textbook, columns

_KICKS = 20  # of the noise, between two samples of a simulation


@dataclass(frozen=True, kw_only=True, eq=False)
class Differential(Textbook):
    """A model whose `drift` takes one state or many. Its f is not used."""

    drift: Callable[[float, Array], Array]
    method: str = "RK45"  # of `solve_ivp`

    @property
    def density(self) -> Array:
        """The spectral densities (d,) that add Q over a step, if nothing moves."""
        return np.asarray(self.Q) / self.dt

    def filter(self, **options: Any) -> GaussianSumFilter:
        """Return our filter at the prior."""
        motion, model = Motion.continuous(self.drift, self.density, True), self.model
        return GaussianSumFilter(model.prior, motion, model.sensor(), bounds=self.bounds, **options)

    def by_solve_ivp(self, rtol: float) -> "Differential":
        """Return the model with an f that calls `solve_ivp` for each point."""
        atol = 1e-3 * rtol * np.asarray(self.sd)

        def f(x: Array, dt: float) -> Array:
            if x.ndim > 1:
                return np.array([f(each, dt) for each in x])
            return solve_ivp(self.drift, (0, dt), x, self.method, rtol=rtol, atol=atol).y[:, -1]

        return replace(self, f=f)

    def simulate(self, rng: np.random.Generator) -> Data:
        """Return true states and their measurements. The noise comes in many small kicks."""
        h, states = self.dt / _KICKS, []
        while not self.holds(x := self.model.prior.sample(1, rng)[0]):
            pass

        def coast(x: Array) -> Array:
            return odeint(self.drift, x, [0, h / 2], tfirst=True, rtol=1e-11, mxstep=10**5)[1]

        for kick in rng.normal(size=(self.steps * _KICKS, len(x))) * np.sqrt(h * self.density):
            x = coast(np.clip(coast(x) + kick, *self.bounds or (-np.inf, np.inf)))
            states.append(x)
        truth = np.array(states[_KICKS - 1 :: _KICKS])
        zs = np.array([self.h(x, **own) for x, own in zip(truth, self.sensor_inputs, strict=True)])
        return Data(truth, zs + np.asarray(self.noise) * rng.normal(size=zs.shape))


def _epidemic(t: float, x: Array) -> Array:
    susceptible, infected, contact = x.T
    cases = contact * susceptible * infected
    return columns(-cases, cases - 0.1 * infected, 0 * contact)


def _predator_and_prey(t: float, x: Array) -> Array:
    prey, predators, birth, death = np.exp(x.T)
    return columns(birth - 0.028 * predators, 0.024 * prey - death, 0 * birth, 0 * death)


def _lorenz(t: float, state: Array) -> Array:
    x, y, z = state.T
    return columns(10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z)


def _orbit(t: float, x: Array) -> Array:
    cube = np.sum(x[..., :3] ** 2, axis=-1, keepdims=True) ** 1.5
    return np.concatenate([x[..., 3:], -398600.4418 * x[..., :3] / cube], axis=-1)


def _reactor(t: float, x: Array) -> Array:
    """The bench's A ⇌ B + C and 2B ⇌ C, with the second reaction 10,000 times as fast."""
    a, b, c = x.T
    splitting, pairing = 0.5 * a - 0.05 * b * c, 1e4 * (0.2 * b * np.abs(b) - 0.01 * c)
    return columns(-splitting, splitting - 2 * pairing, splitting + pairing)


def _of(book: Textbook, drift: Callable[[float, Array], Array], **changes: Any) -> Differential:
    arguments = {each.name: getattr(book, each.name) for each in fields(book)}
    return Differential(**arguments | changes, drift=drift)


def equations() -> dict[str, Differential]:
    """Return the models by name."""
    return {
        "epidemic": _of(life.epidemic(), _epidemic),
        "predator and prey": _of(life.predator_and_prey(), _predator_and_prey),
        "Lorenz": _of(oscillators.lorenz_x_only(), _lorenz),
        "orbit": _of(navigation.angles_only_orbit(), _orbit),
        "stiff reactor": _of(life.reversible_reactor(), _reactor, method="LSODA"),
    }
