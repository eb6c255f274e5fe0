"""How the state moves, and how it is measured."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array, read_only
from gsf.base.checkpoints import Stored
from gsf.base.inputs import Keywords, either, keywords_of, noise_keywords, share
from gsf.kernels.records import Noise
from gsf.mixture import GaussianMixture
from gsf.step.noise import as_noise


@dataclass(frozen=True, eq=False)
class LinearMap:
    """The function x ↦ M x, for a matrix M or a function of the step's arguments that gives one."""

    matrix: Any
    name: str

    def at(self, *args: Any, **inputs: Any) -> Array:
        """Return the matrix for one step."""
        if callable(self.matrix):
            return _as_matrix(self.matrix(*args, **inputs), self.name)
        if inputs:
            raise TypeError(
                f"{self.name} is a fixed matrix and takes no inputs, but got {', '.join(inputs)}; "
                "write the model as a function to use them"
            )
        return self.matrix

    def __call__(self, x: Array, /, *args: Any, **inputs: Any) -> Array:
        """Apply the map to one state (d,) or to many (points, d)."""
        return x @ self.at(*args, **inputs).T


def _as_matrix(value: Any, name: str) -> Array:
    matrix = np.atleast_2d(checks.as_floats(value, name))
    if matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}; give a matrix")
    return matrix


def _linear_map(value: Any, name: str) -> LinearMap:
    return LinearMap(
        value if callable(value) else _as_matrix(checks.as_finite(value, name), name), name
    )


class _Model(Stored):
    """What a motion and a sensor share: a checked function, and noise that may vary by step."""

    _NAMES: ClassVar[tuple[str, str]]  # of the function and of the noise
    _STEP_ARGUMENTS: ClassVar[int]  # how many come before the inputs: dt, or none
    _noise: Noise | None
    additive: bool

    def _prepare(self) -> None:
        function, noise = self._NAMES
        if not callable(getattr(self, function)):
            kind = type(self).__name__
            raise TypeError(f"{function} must be a function; for a matrix use {kind}.linear")
        value = getattr(self, noise)
        fixed = None if callable(value) else as_noise(value, noise)
        object.__setattr__(self, "_noise", fixed)
        if fixed is not None and not isinstance(value, GaussianMixture):
            object.__setattr__(self, noise, read_only(fixed.cov))

    @cached_property
    def _keywords(self) -> tuple[Keywords, Keywords]:
        """The inputs that the function takes, and those that the noise takes."""
        function, noise = (getattr(self, name) for name in self._NAMES)
        leading = self._STEP_ARGUMENTS
        of_noise = noise_keywords(noise, leading) if callable(noise) else Keywords()
        if not isinstance(function, LinearMap):
            return keywords_of(function, leading + (1 if self.additive else 2)), of_noise
        matrix = function.matrix
        return keywords_of(matrix, leading) if callable(matrix) else Keywords(), of_noise

    @cached_property
    def _may_idle(self) -> bool:
        """Whether a step of one Gaussian can take the shortcut."""
        return self.additive

    @cached_property
    def _takes(self) -> Keywords:
        return either(self._keywords)

    def _noise_and_inputs(
        self, args: tuple[float, ...], inputs: Mapping[str, Any], given: Any = None
    ) -> tuple[Noise, Mapping[str, Any]]:
        """Return one step's noise, unless it is `given`, and the inputs for the function."""
        if self._noise is not None and given is None:
            return self._noise, inputs
        inputs, for_noise = share(inputs, *self._keywords) if inputs else (inputs, {})
        name = self._NAMES[1]
        if given is not None:
            return as_noise(given, name), inputs
        value = getattr(self, name)(*args, **for_noise)
        return as_noise(value, "Q(dt)" if args else f"what {name} returns"), inputs


@dataclass(frozen=True, eq=False)
class Motion(_Model):
    """A motion model x′ = f(x, dt) + w.

    Parameters
    ----------
    f : callable
        ``f(x, dt, **inputs)`` returns the next state. It may write to `x`.
    Q : (d, d) or (d,) array_like, GaussianMixture or callable
        The covariance of w, its variances or its mixture; or a function that returns one of
        those, given dt and whichever of the step's inputs it names.
    vectorized : bool, default False
        If true, `f` takes and returns (points, d), which is much faster than (d,) at a time.
    additive : bool, default True
        If false, the noise enters inside: ``f(x, w, dt, **inputs)``, with w of any size.
        Components are then split along the noise too.
    """

    f: Callable[..., Any]
    Q: Any
    vectorized: bool = False
    _: KW_ONLY
    additive: bool = True
    _noise: Noise | None = field(init=False, repr=False)

    _NAMES = ("f", "Q")
    _STEP_ARGUMENTS = 1

    def __post_init__(self) -> None:
        self._prepare()

    @classmethod
    def linear(cls, F: Any, Q: Any) -> "Motion":
        """Return the model x′ = F x + w, which is applied exactly and never probed.

        `F` is a matrix (d, d) or a function of dt, and `Q` is as for `Motion`.
        """
        return cls(_linear_map(F, "F"), Q, vectorized=True)

    @staticmethod
    def switching(motions: Sequence["Motion"], transition: Any, start: Any = None) -> "Motion":
        """Return a motion that switches among several, as a Markov chain.

        This is the model of the IMM filter (Blom and Bar-Shalom, IEEE Trans. AC 33(8), 1988), but
        each motion keeps a mixture of its own. See `GaussianSumFilter.motion_probabilities`.

        Parameters
        ----------
        motions : sequence of Motion
            n of them, on one state. Each is given those of a step's inputs that it takes.
        transition : (n, n) array_like
            ``transition[i, j]`` is the probability of going from i to j at a prediction.
        start : (n,) array_like, optional
            The probabilities before the first prediction; by default equal.
        """
        from gsf.compound import Switching

        return Switching(motions, transition, start)


@dataclass(frozen=True, eq=False)
class Sensor(_Model):
    """A measurement model z = h(x) + v.

    Parameters
    ----------
    h : callable
        ``h(x, **inputs)`` returns the measurement (m,) of a state. It may write to `x`.
    R : (m, m) or (m,) array_like, GaussianMixture or callable
        The covariance of v, its variances or its mixture; or a function that returns one of
        those, given whichever of the update's inputs it names. Then z may vary in length.
    angles : sequence of int, optional
        The entries of z that are angles in radians; if its length varies, those of the longest.
    vectorized : bool, default False
        If true, `h` takes (points, d) and returns (points, m), which is much faster.
    additive : bool, default True
        If false, the noise enters inside: ``h(x, v, **inputs)``, with v of any size.
        Components are then split along the noise too.
    """

    h: Callable[..., Any]
    R: Any
    angles: Sequence[int] = ()
    vectorized: bool = False
    _: KW_ONLY
    additive: bool = True
    _noise: Noise | None = field(init=False, repr=False)

    _NAMES = ("h", "R")
    _STEP_ARGUMENTS = 0

    def __post_init__(self) -> None:
        self._prepare()
        angles = checks.as_indices(self.angles, "angles")
        object.__setattr__(self, "angles", angles)
        if self.additive and self._noise is not None:
            checks.index_mask(angles, len(self._noise.mean), "angles")

    @classmethod
    def linear(cls, H: Any, R: Any, angles: Sequence[int] = ()) -> "Sensor":
        """Return the model z = H x + v, which is applied exactly and never probed.

        `H` is a matrix (m, d) or a function of the update's inputs; the rest is as for `Sensor`.
        """
        return cls(_linear_map(H, "H"), R, angles, vectorized=True)

    @staticmethod
    def one_of(sensors: Sequence["Sensor"], weights: Any = None) -> "Sensor":
        """Return a sensor whose z came from one of several, unknown which.

        An update's `origins` gives the probability of each.

        Parameters
        ----------
        sensors : sequence of Sensor
            n of them, with z of one shape. Each is given those of the inputs that it takes.
        weights : (n,) array_like, optional
            Their prior probabilities, up to a factor; by default equal.
        """
        from gsf.compound import OneOf

        return OneOf(sensors, weights)

    def in_clutter(self, density: float, detection: float | Callable[..., Any] = 1.0) -> "Sensor":
        """Return this sensor among false points: z is then a scan (n, m), which may be empty.

        At most one point is the target's, as for the PDA filter (Bar-Shalom and Tse, Automatica
        11, 1975). An update's `origins` gives the probability of each row, and last that of none.
        The likelihood lacks the factor exp(−density × volume), since no volume is stated.

        Parameters
        ----------
        density : float
            The mean number of false points in a unit volume of z.
        detection : float or callable, default 1
            The probability that the target is among the points. As a function of the state it is
            a field of view: it is vectorised if h is, and is given the inputs that it names.
        """
        from gsf.compound import InClutter

        return InClutter(self, density, detection)

    def _width(self, R: Any, inputs: Mapping[str, Any]) -> int | None:
        """Return the size of z, if the noise tells it."""
        return len(self._noise_and_inputs((), inputs, R)[0].mean) if self.additive else None
