"""What defines a model of the bench, and the few helpers that keep a definition short."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsf import GaussianMixture, GaussianSumFilter
from scenarios.arrays import Array
from scenarios.problems import Model

# A state this many times the prior's size is a coarse integrator that has blown up.
_BLOWN_UP = 1e4


@dataclass(frozen=True, kw_only=True, eq=False)
class Textbook:
    """A model with additive Gaussian noise, for `compare`.

    Both functions must take one state (d,) as well as many (points, d), so that no filter pays
    for a wrapper. One that names ``t`` is given the time at the end of the step.

    Attributes
    ----------
    mean, sd : (d,) array_like
        The prior at time 0, with independent coordinates.
    f : callable
        ``f(x, dt)`` moves states on by one step.
    Q : (d,) or (d, d) array_like
        The variances of one step's process noise, or their covariance.
    h : callable
        ``h(x)`` returns the measurement, (m,) or (points, m).
    noise : (m,) array_like
        The sensor's usual standard deviations.
    dt : float, default 1
    steps : int, default 50
    state_angles, angles : sequence of int, optional
        The entries of the state and of the measurement that are angles in radians.
    bounds : (low, high), optional
        A box that holds the state. f and h must work outside it too, since a UKF goes there.
    """

    mean: ArrayLike
    sd: ArrayLike
    f: Callable[..., Array]
    Q: ArrayLike
    h: Callable[..., Array]
    noise: ArrayLike
    dt: float = 1.0
    steps: int = 50
    state_angles: Sequence[int] = ()
    angles: Sequence[int] = ()
    bounds: tuple[ArrayLike, ArrayLike] | None = None

    def __post_init__(self) -> None:
        # Otherwise a slip in the definition would be counted as the filters' failure.
        if self.steps < 1 or not self.dt > 0:
            raise ValueError(f"steps and dt must be positive, not {self.steps} and {self.dt}")
        x, model = self.model.prior.mean(), self.model
        many = model.move(np.array([x, x]), self.dt, **self.motion_inputs[0])
        seen = model.measure(np.array([x, x]), **self.sensor_inputs[0])
        for name, one, rows in (
            ("f", lambda: self.f(x.copy(), self.dt, **self.motion_inputs[0]), many),
            ("h", lambda: self.h(x.copy(), **self.sensor_inputs[0]), seen),
        ):
            rule = f"{name} must also take one state {x.shape} and return {rows[0].shape}"
            try:
                value = one()
            except (IndexError, ValueError) as error:
                raise ValueError(f"{rule}; write x[..., 0] for x[:, 0]") from error
            if np.shape(value) != rows[0].shape or not np.allclose(value, rows[0]):
                raise ValueError(f"{rule}, as it does for a row of many")

    @cached_property
    def model(self) -> Model:
        """The model as the baselines take it, which is without its bounds."""
        Q = np.atleast_1d(np.asarray(self.Q, dtype=float))
        return Model(
            prior=GaussianMixture.gaussian(self.mean, np.square(self.sd), self.state_angles),
            f=self.f,
            Q=np.diag(Q) if Q.ndim == 1 else Q,
            h=self.h,
            R=np.diag(np.atleast_1d(np.square(self.noise))),
            angles=self.angles,
        )

    @property
    def times(self) -> Array:
        """The times (steps,) of the measurements."""
        return self.dt * np.arange(1.0, self.steps + 1)

    @cached_property
    def motion_inputs(self) -> list[dict[str, Any]]:
        """The keyword arguments of f, for each step."""
        return self._inputs(self.f)

    @cached_property
    def sensor_inputs(self) -> list[dict[str, Any]]:
        """The keyword arguments of h, for each step."""
        return self._inputs(self.h)

    def _inputs(self, function: Callable[..., Array]) -> list[dict[str, Any]]:
        timed = not isinstance(function, np.ufunc) and "t" in inspect.signature(function).parameters
        return [{"t": t} if timed else {} for t in self.times.tolist()]

    def holds(self, x: Array) -> Any:
        """Say of states (..., d) whether they are within the bounds, and have not blown up."""
        low, high = self.bounds or (-np.inf, np.inf)
        limit = _BLOWN_UP * np.max(np.abs(self.mean) + np.asarray(self.sd))
        return np.all((x >= np.maximum(low, -limit)) & (x <= np.minimum(high, limit)), axis=-1)

    def filter(self, **options: Any) -> GaussianSumFilter:
        """Return our filter at the prior, with its defaults but for any `options`."""
        prior, motion, sensor = self.model.prior, self.model.motion(), self.model.sensor()
        return GaussianSumFilter(prior, motion, sensor, bounds=self.bounds, **options)


def columns(*entries: Any) -> Array:
    """Join coordinates into one state or many: the reverse of ``a, b = x.T``."""
    return np.array(entries).T


def runge_kutta(rate: Callable[..., Array], steps: int = 1) -> Callable[..., Array]:
    """Return the f that follows x′ = rate(x, *held) in so many classical fourth-order steps."""

    def f(x: Array, dt: float, *held: float) -> Array:
        step = dt / steps
        for _ in range(steps):
            a = rate(x, *held)
            b = rate(x + step / 2 * a, *held)
            c = rate(x + step / 2 * b, *held)
            x = x + step / 6 * (a + 2 * (b + c) + rate(x + step * c, *held))
        return x

    return f


def linear(F: ArrayLike) -> Callable[..., Array]:
    """Return x ↦ F x as a plain function, so that no filter is told that it is linear."""
    transposed = np.array(F, dtype=float).T
    return lambda x, dt: x @ transposed


def first(x: Array) -> Array:
    """Measure the first coordinate."""
    return x[..., :1]
