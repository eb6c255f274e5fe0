"""The insides of motions in continuous time; see `Motion.continuous`."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, squares
from gsf.base.inputs import Keywords, either, keywords_of, noise_keywords
from gsf.base.quaternions import NO_ROW_FOR_W, Quaternions
from gsf.step.model.noise import as_noise, no_noise
from gsf.step.model.spec import LinearMap, Spec

_KEPT = 64  # lengths of step


@dataclass(frozen=True, eq=False)
class ExactSpec(Spec):
    """A linear equation: for each length of step, a motion of fixed matrices."""

    over: Callable[[float], Spec] = None  # type: ignore[assignment]
    size: int = 0  # of the state

    @cached_property
    def is_repeatable(self) -> bool:
        """See `Spec`."""
        return True


def exact_spec(A: Array, root: Array) -> ExactSpec:
    """Return the motion dx = A x dt + `root` dW, for a standard W."""
    from scipy.linalg import matrix_balance

    # Powers of two, which take the state's units out of the matrix.
    balanced, (units, _) = matrix_balance(A, permute=False, separate=True)
    balanced, density = balanced.copy(), squares((root / units[:, None])[None])[0].copy()

    @functools.lru_cache(maxsize=_KEPT)
    def over(dt: float) -> Spec:
        with np.errstate(all="ignore"):
            F, Q = kernels.discretised(math.copysign(1, dt) * balanced, density, abs(dt))
            F, Q = F * units[:, None] / units, (Q + Q.T) / 2 * units[:, None] * units
        if not (np.isfinite(F).all() and np.isfinite(Q).all()):
            raise ValueError(f"the drift is unstable, and overflows over dt={dt:g}")
        return Spec("f", LinearMap(F, "drift"), True, True, as_noise(Q, "Q"), None)

    transition = LinearMap(lambda dt: over(dt).function.matrix, "drift")  # type: ignore[attr-defined]
    return ExactSpec("f", transition, True, True, None, None, over=over, size=len(A))


@dataclass(frozen=True, eq=False)
class Equation:
    """dx = function(t, x) dt + diffusion(t, x) root dW, for a standard W."""

    function: Callable[..., Any]
    diffusion: Callable[..., Any] | None  # None if it is fixed, and then it is part of `root`
    root: Array
    vectorized: bool
    max_step: float
    size: int | None  # of the state, if the drift is a matrix

    @cached_property
    def keywords(self) -> tuple[Keywords, Keywords]:
        """The inputs that the drift takes, and those that the diffusion takes."""
        of_diffusion = Keywords() if self.diffusion is None else noise_keywords(self.diffusion, 2)
        return keywords_of(self.function, 2), of_diffusion

    @cached_property
    def takes(self) -> Keywords:
        """The inputs of both together."""
        return either(self.keywords)

    @cached_property
    def density(self) -> Array:
        """The covariance (d, d) that a fixed diffusion adds in a unit of time."""
        return self.root @ self.root.T

    @cached_property
    def is_noiseless(self) -> bool:
        """Whether Qc is zero."""
        return not self.root.any()


def linear_drift(A: Array) -> Callable[..., Any]:
    """Return a matrix as a drift, for one state or many."""
    return lambda t, x: x @ A.T


def check_sizes(spec: ExactSpec | Equation, dim: int, quaternions: Quaternions | None) -> None:
    """Refuse an equation that does not fit a state whose covariance has `dim` rows."""
    size, why = (dim, "") if quaternions is None else (quaternions.size, f"; {NO_ROW_FOR_W}")
    if spec.size not in (None, size):
        raise ValueError(f"drift has shape {(spec.size,) * 2}; the state needs {(size, size)}")
    rows = spec.size if isinstance(spec, ExactSpec) else dim if spec.diffusion else len(spec.root)
    if rows != dim:
        raise ValueError(
            f"the noise has {rows} rows, but the state ({size},) needs {dim}: in Qc, or else in "
            f"diffusion{why}"
        )


@functools.lru_cache(maxsize=8)
def _identity(size: int, dim: int) -> Spec:
    return Spec("f", LinearMap(lambda dt, **_: np.eye(size), "F"), True, True, no_noise(dim), None)


def standstill(dim: int, quaternions: Quaternions | None) -> Spec:
    """Return the motion that does nothing, whatever its inputs."""
    return _identity(dim + len(quaternions or ()), dim)
