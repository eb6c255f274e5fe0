"""How the state moves, and how it is measured."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array, read_only
from gsf.base.checkpoints import FORMAT, check_format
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


class _Model:
    """What a motion and a sensor share: a checked function, noise read once, and a checkpoint."""

    _noise: Noise | None

    def _prepare(self, function: str, noise: str, may_vary: bool) -> None:
        if not callable(getattr(self, function)):
            kind = type(self).__name__
            raise TypeError(f"{function} must be a function; for a matrix use {kind}.linear")
        value = getattr(self, noise)
        fixed = None if may_vary and callable(value) else as_noise(value, noise)
        object.__setattr__(self, "_noise", fixed)
        if fixed is not None and not isinstance(value, GaussianMixture):
            object.__setattr__(self, noise, read_only(fixed.cov))

    def __getstate__(self: Any) -> dict[str, Any]:
        return {"format": FORMAT, **{f.name: getattr(self, f.name) for f in fields(self) if f.init}}

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        check_format(state)
        self.__init__(**{name: value for name, value in state.items() if name != "format"})


@dataclass(frozen=True, eq=False)
class Motion(_Model):
    """A motion model x′ = f(x, dt) + w.

    Parameters
    ----------
    f : callable
        ``f(x, dt, **inputs)`` returns the next state. It may write to `x`.
    Q : (d, d) array_like, GaussianMixture or callable
        The covariance of w, its mixture, or a function of dt that returns either.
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

    def __post_init__(self) -> None:
        self._prepare("f", "Q", may_vary=True)

    @classmethod
    def linear(cls, F: Any, Q: Any) -> "Motion":
        """Return the model x′ = F x + w, which is applied exactly and never probed.

        `F` is a matrix (d, d) or a function of dt, and `Q` is as for `Motion`.
        """
        return cls(_linear_map(F, "F"), Q, vectorized=True)


@dataclass(frozen=True, eq=False)
class Sensor(_Model):
    """A measurement model z = h(x) + v.

    Parameters
    ----------
    h : callable
        ``h(x, **inputs)`` returns the measurement (m,) of a state. It may write to `x`.
    R : (m, m) array_like or GaussianMixture
        The covariance of v, or its mixture. For m = 1, a variance will do.
    angles : sequence of int, optional
        The entries of z that are angles in radians.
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
    _noise: Noise = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._prepare("h", "R", may_vary=False)
        angles = checks.as_indices(self.angles, "angles")
        object.__setattr__(self, "angles", angles)
        if self.additive:
            checks.index_mask(angles, len(self._noise.mean), "angles")

    @classmethod
    def linear(cls, H: Any, R: Any, angles: Sequence[int] = ()) -> "Sensor":
        """Return the model z = H x + v, which is applied exactly and never probed.

        `H` is a matrix (m, d) or a function of the update's inputs; the rest is as for `Sensor`.
        """
        return cls(_linear_map(H, "H"), R, angles, vectorized=True)
