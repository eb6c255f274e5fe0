"""Stone Soup's predictor and updater interfaces, over the filter."""

import datetime
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from stonesoup.base import Base, Property
from stonesoup.predictor import Predictor
from stonesoup.types.angle import Angle
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.prediction import GaussianStatePrediction, MeasurementPrediction, Prediction
from stonesoup.types.state import GaussianState, State, StateMutableSequence
from stonesoup.types.update import GaussianStateUpdate, Update
from stonesoup.updater import Updater

from gsf.adapters.moments import joint_moments
from gsf.base.arrays import Array, wrap_where
from gsf.filter import GaussianSumFilter
from gsf.mixture import GaussianMixture
from gsf.models import Motion, Sensor
from gsf.step.linearise import linearise
from gsf.step.measurement import Context, read_measurement
from gsf.step.settings import DEFAULT_SPLITTER, DEFAULT_TOLERANCE


class GaussianSumState(GaussianState):
    """A Gaussian state that carries the mixture whose mean and covariance it shows."""

    mixture: GaussianMixture = Property(default=None, doc="The whole density.")


class GaussianSumPrediction(Prediction, GaussianSumState):
    """What `GaussianSumPredictor` returns: a Gaussian prediction with a `mixture`."""


class GaussianSumUpdate(Update, GaussianSumState):
    """What `GaussianSumUpdater` returns: a Gaussian update with a `mixture`."""


class _Options(Base):
    splitter: object = Property(default=DEFAULT_SPLITTER, doc="As for `GaussianSumFilter`.")
    max_components: int = Property(default=32, doc="The most components in a state.")
    tolerance: float = Property(default=DEFAULT_TOLERANCE, doc="As for `GaussianSumFilter`.")

    def _filter(self, state: Any, motion: Motion | None = None) -> GaussianSumFilter:
        mixture = _mixture_of(state)
        dim = len(mixture._angles)
        motion = motion or Motion.linear(np.eye(dim), np.zeros(dim))
        options = {"max_components": self.max_components, "tolerance": self.tolerance}
        return GaussianSumFilter(mixture, motion, splitter=self.splitter, **options)  # type: ignore[arg-type]


class GaussianSumPredictor(_Options, Predictor):
    """Predicts a mixture, and splits it where the transition model bends.

    Parameters
    ----------
    transition_model : TransitionModel
        With additive Gaussian noise. Its function is called on many states at once.
    control_model : ControlModel, optional
    splitter, max_components, tolerance
        As for `GaussianSumFilter`.
    """

    def predict(
        self, prior: Any, timestamp: Any = None, control_input: Any = None, **kwargs: Any
    ) -> Any:
        """Return the prediction of a state, or of a track's last one, at `timestamp`."""
        arguments = (self, _current(prior), timestamp, control_input)
        return _once(GaussianSumPredictor._predict, arguments, kwargs)

    def _predict(self, prior: Any, timestamp: Any, control_input: Any, **kwargs: Any) -> Any:
        model, control = self.transition_model, self.control_model
        interval = (
            None if timestamp is None or prior.timestamp is None else timestamp - prior.timestamp
        )
        kwargs["time_interval"] = interval or datetime.timedelta(0)
        Q = np.asarray(model.covar(**kwargs), dtype=float)
        if control is not None:
            matrix = control.matrix if hasattr(control, "matrix") else control.jacobian
            gain = np.asarray(
                matrix(control_input=control_input, prior=prior, **kwargs), dtype=float
            )
            Q = Q + gain @ control.covar(**kwargs) @ gain.T

        def move(points: Array, dt: float) -> Array:
            states = _as_states(points, prior)
            moved = model.function(states, noise=False, **kwargs)
            if control is not None:
                moved = moved + control.function(control_input, prior=states, **kwargs)
            return np.asarray(moved, dtype=float).T

        flt = self._filter(prior, Motion(move, Q, vectorized=True))
        flt.predict()
        return _state(
            Prediction,
            GaussianSumPrediction,
            prior,
            flt.mixture,
            timestamp=timestamp,
            transition_model=model,
            prior=prior,
        )


class GaussianSumUpdater(_Options, Updater):
    """Updates a mixture, and splits it where the measurement model bends.

    Parameters
    ----------
    measurement_model : MeasurementModel, optional
        With additive Gaussian noise. A detection's own model takes precedence.
    splitter, max_components, tolerance
        As for `GaussianSumFilter`.
    """

    measurement_model: object = Property(default=None, doc="For detections that carry no model.")

    def predict_measurement(
        self,
        predicted_state: Any,
        measurement_model: Any = None,
        measurement_noise: bool = True,
        **kwargs: Any,
    ) -> Any:
        """Return the mean and covariance of the measurement, over the whole mixture."""
        model = self._check_measurement_model(measurement_model)
        arguments = (self, _current(predicted_state), model, measurement_noise)
        return _once(GaussianSumUpdater._predict_measurement, arguments, kwargs)

    def _predict_measurement(self, state: Any, model: Any, with_noise: bool, **kwargs: Any) -> Any:
        flt, (sensor, example) = self._filter(state), _sensor(model, state, kwargs)
        prior, settings = flt.mixture, flt._stepper.settings
        context = Context(prior._angles, None, False, [])
        step = read_measurement(np.zeros(len(example)), sensor, None, {}, context).model
        joint = joint_moments(
            linearise(prior._stack, step, settings),
            step.added,
            prior._angles,
            step.call.output_angles,
        )
        cov = joint.cov if with_noise else joint.cov - step.added.cov
        return MeasurementPrediction.from_state(
            state, _typed(joint.mean, example), cov, cross_covar=joint.cross
        )

    def update(self, hypothesis: Any, **kwargs: Any) -> Any:
        """Return the posterior of a hypothesis's prediction, given its detection."""
        prediction, detection = _current(hypothesis.prediction), hypothesis.measurement
        model = self._check_measurement_model(detection.measurement_model)
        if hypothesis.measurement_prediction is None:
            hypothesis.measurement_prediction = self.predict_measurement(
                prediction, model, **kwargs
            )
        flt = self._filter(prediction)
        flt.update(
            np.asarray(detection.state_vector, dtype=float), _sensor(model, prediction, kwargs)[0]
        )
        return _state(
            Update,
            GaussianSumUpdate,
            prediction,
            flt.mixture,
            timestamp=detection.timestamp,
            hypothesis=hypothesis,
        )


@functools.lru_cache(maxsize=128)
def _remembered(method: Callable[..., Any], *arguments: Any, **kwargs: Any) -> Any:
    return method(*arguments, **kwargs)


def _once(method: Callable[..., Any], arguments: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Call `method`, or recall its result: a hypothesiser asks the same for every detection."""
    try:
        hash((*arguments, *kwargs.values()))
    except TypeError:
        return method(*arguments, **kwargs)
    return _remembered(method, *arguments, **kwargs)


def _current(state: Any) -> Any:
    is_track = isinstance(state, StateMutableSequence) and not isinstance(state, State)
    return state.state if is_track else state


def _angles(vector: Any) -> list[int]:
    return [i for i, entry in enumerate(np.ravel(vector)) if isinstance(entry, Angle)]


def _typed(values: Array, example: Any) -> Any:
    """Return a state vector whose angles have the classes that they have in `example`."""
    pairs = zip(values.tolist(), np.ravel(example), strict=True)
    return StateVector(
        [type(entry)(value) if isinstance(entry, Angle) else value for value, entry in pairs]
    )


def _as_states(points: Array, like: Any) -> Any:
    return State(StateVectors(points.T), timestamp=like.timestamp)


def _mixture_of(state: Any) -> GaussianMixture:
    """Return a state's mixture, unless other code has since given it another mean or covariance."""
    if not hasattr(state, "covar"):
        raise TypeError(
            f"the state must have a covariance, as a GaussianState has; not {type(state).__name__}"
        )
    mean, cov = np.asarray(state.mean, dtype=float).ravel(), np.asarray(state.covar, dtype=float)
    mixture = getattr(state, "mixture", None)
    if isinstance(mixture, GaussianMixture):
        moved = np.abs(wrap_where(mean - mixture.mean(), mixture._angles)).max() > 1e-12
        if not moved and np.array_equal(cov, mixture.cov()):
            return mixture
    return GaussianMixture.gaussian(mean, cov, _angles(state.mean))


def _sensor(model: Any, state: Any, kwargs: dict[str, Any]) -> tuple[Sensor, Any]:
    """Return the sensor, and one of its measurements, which shows the angles among them."""
    example = np.ravel(
        model.function(State(state.mean, timestamp=state.timestamp), noise=False, **kwargs)
    )

    def measure(points: Array) -> Array:
        return np.asarray(
            model.function(_as_states(points, state), noise=False, **kwargs), dtype=float
        ).T

    R = np.asarray(model.covar(**kwargs), dtype=float)
    return Sensor(measure, R, _angles(example), vectorized=True), example


def _state(kind: Any, ours: Any, before: Any, mixture: GaussianMixture, **properties: Any) -> Any:
    """Return a prediction or an update. A special kind of state keeps its kind, as one Gaussian."""
    mean, cov = _typed(mixture.mean(), before.mean), mixture.cov()
    plain = (GaussianState, GaussianStatePrediction, GaussianStateUpdate)
    if (
        isinstance(before, GaussianSumState)
        or type(before) in plain
        or not isinstance(before, GaussianState)
    ):
        return ours(mean, cov, mixture=mixture, **properties)
    return kind.from_state(before, mean, cov, **properties)
