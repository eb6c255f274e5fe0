"""How the state moves."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from gsf.base.checkpoints import Stored
from gsf.models.inside import Compound, linear_map, members, prepare, spec_of
from gsf.step.model.compound import MotionSpec, SwitchingSpec, stochastic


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
