"""What every filter is told about a problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsf import GaussianMixture, Motion, Sensor
from scenarios.arrays import Array

MatrixOfTime = ArrayLike | Callable[[float], ArrayLike]


@dataclass(frozen=True, kw_only=True, eq=False)
class Clutter:
    """False points, which make each measurement a scan.

    Attributes
    ----------
    density : float
        Their mean number in a unit volume of z.
    detection : float
        The probability that the target is in a scan.
    reach : float
        A simulation scatters them this far from the target, on each axis of z.
    """

    density: float
    detection: float = 1.0
    reach: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Likelihood:
    """Measurements that are not h(x) plus Gaussian noise, such as counts.

    The model's `h` and `R` are then the approximation for the baselines that need one.

    Attributes
    ----------
    log_p : callable
        ``log_p(z, x, **inputs)`` takes a measurement (m,) and states (points, d) to (points,).
    draw : callable
        ``draw(x, rng, **inputs)`` returns a measurement (m,) of one state (d,).
    """

    log_p: Callable[..., Array]
    draw: Callable[..., ArrayLike]


@dataclass(frozen=True, kw_only=True, eq=False)
class Switches:
    """Further motions, between which and a model's own the target switches.

    Attributes
    ----------
    motions : sequence of dict
        For each, its ``f`` or ``F`` and its ``Q``, as for `Model`.
    transition, start
        As for `gsf.Motion.switching`, with the model's own motion first.
    """

    motions: Sequence[Mapping[str, Any]]
    transition: ArrayLike
    start: ArrayLike


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A state-space model with additive Gaussian noise, as plain functions and matrices.

    Attributes
    ----------
    prior : GaussianMixture
        The state's density at the start. Its angles and quaternions are the state's.
    f : callable, optional
        ``f(x, dt, **inputs)`` takes states (points, d) to (points, d).
    F : (d, d) array or callable, optional
        The transition matrix, or ``F(dt)``, of a linear motion. Give `f` or `F`.
    Q : (d, d) array or callable
        The process noise covariance, or ``Q(dt)``.
    h : callable
        ``h(x, **inputs)`` takes states (points, d) to measurements (points, m).
    R : (m, m) array
        The measurement noise covariance.
    angles : sequence of int
        The entries of a measurement that are angles in radians.
    clutter : Clutter, optional
    switches : Switches, optional
    likelihood : Likelihood, optional
    origins : sequence of dict, optional
        Further inputs of `h` for each landmark that a measurement may come from, unknown which.
    """

    prior: GaussianMixture
    f: Callable[..., Array] | None = None
    F: MatrixOfTime | None = None
    Q: MatrixOfTime
    h: Callable[..., Array]
    R: ArrayLike
    angles: Sequence[int] = ()
    clutter: Clutter | None = None
    switches: Switches | None = None
    likelihood: Likelihood | None = None
    origins: Sequence[Mapping[str, Any]] = ()

    def __post_init__(self) -> None:
        require_mixture("prior", self.prior)
        if (self.f is None) == (self.F is None):
            raise ValueError("a model needs either a function f or a matrix F, and not both")
        if isinstance(self.Q, GaussianMixture) or isinstance(self.R, GaussianMixture):
            raise TypeError(
                "Q and R must be covariance matrices: the baselines need Gaussian noise"
            )
        if self.likelihood and (self.clutter or self.origins):
            raise ValueError("a model with a likelihood cannot have clutter or origins")
        Sensor(self.h, self.R, angles=self.angles)
        self.motion(), self.sensor()  # These check the functions and the covariances.

    @property
    def dimension(self) -> int:
        """The size of the state."""
        return self.prior.means.shape[1]

    @property
    def is_plain(self) -> bool:
        """Whether there is one motion, and every measurement has a known origin."""
        return not (self.clutter or self.switches or self.origins)

    def under_each_motion(self) -> list["Model"]:
        """Return a model without switches for each motion."""
        if self.switches is None:
            return [self]
        blank: dict[str, Any] = {"f": None, "F": None, "switches": None}
        others = [replace(self, **(blank | dict(motion))) for motion in self.switches.motions]
        return [replace(self, switches=None), *others]

    def motion(self) -> Motion:
        """Return the motion as the Gaussian sum filter takes it."""
        if self.switches is not None:
            motions = [model.motion() for model in self.under_each_motion()]
            return Motion.switching(motions, self.switches.transition, self.switches.start)
        if self.f is not None:
            return Motion(self.f, self.Q, vectorized=True)
        assert self.F is not None
        return Motion.linear(self.F, self.Q)

    def sensor(self) -> Sensor:
        """Return the sensor as the Gaussian sum filter takes it."""
        if self.likelihood:
            return Sensor.likelihood(self.likelihood.log_p, vectorized=True)
        sensor = Sensor(self.h, self.R, angles=self.angles, vectorized=True)
        if self.origins:
            sensor = Sensor.one_of(
                [replace(sensor, h=partial(self.h, **own)) for own in self.origins]
            )
        if self.clutter:
            sensor = sensor.in_clutter(self.clutter.density, self.clutter.detection)
        return sensor

    def updates(self, z: Array) -> list[Array]:
        """Return what one step's entry of the measurements gives to each of its updates."""
        if z.ndim == 1:
            return [z]
        rows = z[~np.isnan(z[:, 0])]
        return [rows] if self.clutter else list(rows)

    def legs(self, dt: float, inputs: Mapping[str, Any]) -> list[tuple[float, Mapping[str, Any]]]:
        """Return the length and the inputs of each prediction that one step consists of."""
        return [(dt, inputs)]

    def transition(self, dt: float) -> Array:
        """Return a linear motion's matrix (d, d) over `dt`."""
        assert self.F is not None
        return matrix_at("F", self.F, dt, self.dimension)

    def process_noise(self, dt: float) -> Array:
        """Return the process noise covariance (d, d) over `dt`."""
        return matrix_at("Q", self.Q, dt, self.dimension - len(self.prior.quaternions))

    def measurement_noise(self) -> Array:
        """Return the measurement noise covariance (m, m)."""
        return np.atleast_2d(np.asarray(self.R, dtype=float))

    def move(self, x: Array, dt: float, **inputs: Any) -> Array:
        """Move states (points, d) on by `dt`, without noise."""
        if self.f is None:
            return (self.transition(dt) @ x.T).T
        return _rows("f", self.f(x.copy("K"), dt, **inputs), x.shape)

    def measure(self, x: Array, **inputs: Any) -> Array:
        """Return the noise-free measurements (points, m) of states (points, d)."""
        return _rows("h", self.h(x.copy("K"), **inputs), (len(x), len(self.measurement_noise())))


def require_mixture(name: str, value: object) -> None:
    """Refuse anything but a `GaussianMixture`."""
    if not isinstance(value, GaussianMixture):
        raise TypeError(
            f"{name} must be a GaussianMixture, such as GaussianMixture.gaussian(mean, cov); "
            f"got {type(value).__name__}"
        )


def matrix_at(name: str, matrix: MatrixOfTime, dt: float, size: int) -> Array:
    """Return `matrix`, or its value at `dt`, as a (size, size) array."""
    value = np.atleast_2d(np.asarray(matrix(dt) if callable(matrix) else matrix, dtype=float))
    if value.shape != (size, size):
        raise ValueError(f"{name} has shape {value.shape}; the state needs {(size, size)}")
    return value


def _rows(name: str, result: ArrayLike, shape: tuple[int, ...]) -> Array:
    values = np.asarray(result, dtype=float)
    if values.shape != shape and not (shape[1] == 1 and values.shape == shape[:1]):
        raise ValueError(f"{name} returned shape {values.shape}; expected {shape}, a row per point")
    return values.reshape(shape)
