"""How the state moves."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from gsf.base import checks, clock
from gsf.base.arrays import Array, read_only
from gsf.base.checkpoints import Stored
from gsf.mixture import GaussianMixture
from gsf.models.inside import Compound, linear_map, members, prepare, spec_of
from gsf.step.model.compound import MotionSpec, SwitchingSpec, stochastic
from gsf.step.model.continuous import Equation, exact_spec, linear_drift
from gsf.step.model.noise import as_noise
from gsf.step.model.spec import as_matrix


@dataclass(frozen=True, eq=False)
class Motion(Stored):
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
    _spec: MotionSpec = field(init=False, repr=False)

    def __post_init__(self) -> None:
        prepare(self, "f", "Q")

    @classmethod
    def linear(cls, F: Any, Q: Any) -> "Motion":
        """Return the model x′ = F x + w, which is applied exactly and never probed.

        `F` is a matrix (d, d) or a function of dt, and `Q` is as for `Motion`.
        """
        return cls(linear_map(F, "F"), Q, vectorized=True)

    @staticmethod
    def continuous(
        drift: Any,
        Qc: Any,
        vectorized: bool = False,
        *,
        diffusion: Any = None,
        max_step: Any = None,
    ) -> "Motion":
        """Return the motion dx = drift dt + diffusion dW, in Itô's sense, over any dt.

        With matrices it is exact, by Van Loan's integrals (IEEE Trans. AC 23(3), 1978). A function
        is integrated to a small part of the estimate's sds, whether it is stiff or not. Each
        component gathers the noise along its own path, and an interval is cut into legs where that
        noise feels a bend.

        Parameters
        ----------
        drift : (d, d) array_like or callable
            A matrix A, for dx = A x dt; or ``drift(t, x, **inputs)``, which returns dx/dt. The time
            is the filter's, and the inputs hold over a whole prediction.
        Qc : (w, w) or (w,) array_like
            The spectral density of W, or its diagonal: the covariance that W gains in unit time.
        vectorized : bool, default False
            If true, the functions take x as (points, d), and return a result for each point.
        diffusion : (d, w) array_like or callable, optional
            By default the identity. ``diffusion(t, x, **inputs)`` returns a matrix (d, w), and is
            given those inputs that it names.
        max_step : float or timedelta, optional
            The integrator's longest step. Give it only if a function has pulses in t, so brief
            that they might be stepped over.
        """
        return Continuous(drift, Qc, vectorized, diffusion, max_step)

    @staticmethod
    def switching(motions: Sequence["Motion"], transition: Any, start: Any = None) -> "Motion":
        """Return a motion that switches among several, as a Markov chain.

        This is the model of the IMM filter (Blom and Bar-Shalom, IEEE Trans. AC 33(8), 1988), but
        each motion keeps a mixture of its own. See `GaussianSumFilter.motion_probabilities`.

        Parameters
        ----------
        motions : sequence of Motion
            n of them, on one state. Each is given those of a step's inputs that it takes.
        transition : (n, n) array_like or callable
            ``transition[i, j]`` is the probability of going from i to j at a prediction; or a
            function of dt that returns that matrix.
        start : (n,) array_like, optional
            The probabilities before the first prediction; by default equal.
        """
        return Switching(motions, transition, start)


class Continuous(Compound, Motion):  # type: ignore[misc]
    """See `Motion.continuous`."""

    _ARGUMENTS = ("drift", "Qc", "vectorized", "diffusion", "max_step")

    def __init__(
        self, drift: Any, Qc: Any, vectorized: bool, diffusion: Any, max_step: Any
    ) -> None:
        if callable(Qc) or isinstance(Qc, GaussianMixture):
            raise TypeError(
                "Qc must be a matrix or its diagonal. For noise that varies, give a function as "
                "diffusion=; for bursts of it, use Motion.switching"
            )
        noise = as_noise(Qc, "Qc")
        Qc, root = read_only(noise.peak_cov), noise.terms.factors[0]
        longest = math.inf if max_step is None else clock.as_span(max_step, "max_step")
        if not longest > 0:
            raise ValueError(f"max_step must be above 0, not {max_step}")
        varying = diffusion if callable(diffusion) else None
        if diffusion is not None and varying is None:
            diffusion = read_only(_diffusion_matrix(diffusion, len(Qc)))
            root = diffusion @ root
        _check_order(drift, "drift")
        _check_order(diffusion, "diffusion")
        spec: MotionSpec
        if callable(drift):
            spec = Equation(drift, varying, root, bool(vectorized), longest, None)
        elif len(drift := read_only(_drift_matrix(drift))) == len(root) and not varying:
            spec = exact_spec(drift, root)
        else:  # With quaternions, the matrix has more rows than the noise.
            function = linear_drift(drift)
            spec = Equation(function, varying, root, bool(vectorized), longest, len(drift))
        self._set(drift=drift, Qc=Qc, vectorized=vectorized, diffusion=diffusion, _spec=spec)
        self._set(max_step=max_step)


def _check_order(function: Any, name: str) -> None:
    """Refuse a function in the order of `Motion`'s f or of `odeint`, which might run unnoticed."""
    try:
        first, *rest = inspect.signature(function).parameters
    except (TypeError, ValueError):  # A matrix, or a compiled function that does not say.
        return
    if first in ("x", "y", "state") and rest[:1] in ([], ["t"], ["dt"]):
        raise TypeError(
            f"{name} takes ({', '.join([first, *rest])}), but is called as {name}(t, x), with the "
            "time first as for solve_ivp"
        )


def _diffusion_matrix(value: Any, width: int) -> Array:
    matrix = checks.as_finite(value, "diffusion")
    shape = matrix.shape
    matrix = matrix.reshape(-1, 1) if matrix.ndim < 2 and width == 1 else np.atleast_2d(matrix)
    if matrix.shape[1:] != (width,):
        raise ValueError(f"diffusion has shape {shape}; a Qc of size {width} needs (d, {width})")
    return matrix


def _drift_matrix(value: Any) -> Array:
    matrix = as_matrix(checks.as_finite(value, "drift"), "drift")
    if matrix.shape != 2 * (len(matrix),):
        raise ValueError(f"drift has shape {matrix.shape}; give a square matrix or a function")
    return matrix


class Switching(Compound, Motion):  # type: ignore[misc]
    """See `Motion.switching`."""

    _ARGUMENTS = ("motions", "transition", "start")

    def __init__(self, motions: Sequence[Motion], transition: Any, start: Any = None) -> None:
        motions = members(motions, Motion, "motions")
        if any(isinstance(motion, Switching) for motion in motions):
            raise ValueError("a switching motion cannot hold another; list all motions in one")
        count = len(motions)
        start = np.full(count, 1 / count) if start is None else start
        if not callable(transition):
            transition = stochastic(transition, (count, count), "transition")
        start = stochastic(start, (count,), "start")
        spec = SwitchingSpec(tuple(map(spec_of, motions)), transition, start)
        self._set(motions=motions, transition=transition, start=start, _spec=spec)
