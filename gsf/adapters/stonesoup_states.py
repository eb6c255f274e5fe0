"""Stone Soup states that carry a mixture, and the conversions between its types and ours."""

import contextlib
import copy
from typing import Any

import numpy as np
from stonesoup.base import Property
from stonesoup.types.angle import Angle
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.prediction import GaussianStatePrediction, Prediction
from stonesoup.types.state import GaussianState, State, StateMutableSequence
from stonesoup.types.update import GaussianStateUpdate, Update

from gsf.base.arrays import Array, wrap
from gsf.mixture import GaussianMixture

# In sds. A stored mixture's moments may be summed in another order when it is read.
_ROUNDING = 1e-10


class GaussianSumState(GaussianState):
    """A Gaussian state that carries the mixture whose mean and covariance it shows."""

    mixture: GaussianMixture = Property(
        default=None,
        doc="The whole density; one Gaussian, once other code changes the mean or the covariance.",
    )
    doubtful: bool = Property(default=False, doc="As in the filter's reports.")
    doubt: dict = Property(default=None, doc="The evidence behind `doubtful`, for the next step.")

    # For pickles from before there were these properties.
    _property_doubtful, _property_doubt = False, None

    @mixture.getter  # type: ignore[no-redef, attr-defined]
    def mixture(self) -> GaussianMixture | None:  # noqa: D102 - the property has the text
        # Stone Soup reads every property to print or copy a state, even a broken one.
        with contextlib.suppress(ValueError):
            return mixture_of(self)
        return None


class GaussianSumPrediction(Prediction, GaussianSumState):
    """What `GaussianSumPredictor` returns: a Gaussian prediction with a `mixture`."""


class GaussianSumUpdate(Update, GaussianSumState):
    """What `GaussianSumUpdater` returns: a Gaussian update with a `mixture`."""


def current(state: Any) -> Any:
    """Return a track's last state, or the state itself."""
    is_track = isinstance(state, StateMutableSequence) and not isinstance(state, State)
    return state.state if is_track else state


def angle_types(*vectors: Any) -> dict[int, type]:
    """Return the class of each entry that is an angle in any of `vectors`; the last one decides."""
    entries = [entry for vector in vectors for entry in enumerate(np.ravel(vector))]
    return {i: type(value) for i, value in entries if isinstance(value, Angle)}


def typed(values: Array, angles: dict[int, type]) -> Any:
    """Return a state vector whose angles have Stone Soup's classes."""
    return StateVector([angles.get(i, float)(value) for i, value in enumerate(values.tolist())])


def as_states(points: Array, like: Any) -> Any:
    """Return points (n, d) as a model takes them, with the other attributes of the state `like`."""
    if not isinstance(like, GaussianState):
        return State(StateVectors(points.T), timestamp=like.timestamp)
    states = copy.copy(like)
    states.state_vector = StateVectors(points.T)
    return states


def check_gaussian(state: Any) -> None:
    """Refuse a state with no covariance."""
    if not hasattr(state, "covar"):
        raise TypeError(
            f"the state must have a covariance, as a GaussianState has; not {type(state).__name__}"
        )


def mixture_of(state: Any) -> GaussianMixture:
    """Return a state's mixture, unless other code has since given it another mean or covariance."""
    mean, cov = np.asarray(state.mean, dtype=float).ravel(), np.asarray(state.covar, dtype=float)
    carried = getattr(state, "_property_mixture", None)
    if isinstance(carried, GaussianMixture) and _has_moments(carried, mean, cov):
        return carried
    return GaussianMixture.gaussian(mean, cov, list(angle_types(state.mean)))


def _has_moments(mixture: GaussianMixture, mean: Array, cov: Array) -> bool:
    own_mean, own_cov, angles = mixture.mean(), mixture.cov(), list(mixture.angles)
    if own_mean.shape != mean.shape or own_cov.shape != cov.shape:
        return False
    shift, sds = mean - own_mean, np.sqrt(own_cov.diagonal())
    slack = _ROUNDING * sds + 4 * np.spacing(np.abs(mean))
    if angles:
        shift[angles], slack[angles] = wrap(shift[angles]), slack[angles] + 1e-14
    is_still = (np.abs(shift) <= slack).all()
    return bool(is_still and (np.abs(cov - own_cov) <= _ROUNDING * sds * sds[:, None]).all())


def following(
    kind: Any,
    before: Any,
    mixture: GaussianMixture,
    angles: dict[int, type],
    doubts: dict[str, Any],
    **properties: Any,
) -> Any:
    """Return a `Prediction` or an `Update`. A special state keeps its kind, as one Gaussian."""
    mean, cov = typed(mixture.mean(), angles), mixture.cov()
    is_plain = type(before) in (GaussianState, GaussianStatePrediction, GaussianStateUpdate)
    if is_plain or isinstance(before, GaussianSumState) or not isinstance(before, GaussianState):
        ours = GaussianSumPrediction if kind is Prediction else GaussianSumUpdate
        return ours(mean, cov, mixture=mixture, **doubts, **properties)
    state = kind.from_state(before, mean, cov, **properties)
    vars(state).update(doubts)
    return state
