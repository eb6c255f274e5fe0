"""Stone Soup's predictor and updater interfaces, over the filter."""

import datetime
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from stonesoup.base import Base, Property
from stonesoup.predictor import Predictor
from stonesoup.types.angle import Bearing
from stonesoup.types.prediction import MeasurementPrediction, Prediction
from stonesoup.types.update import Update
from stonesoup.updater import Updater

from gsf.adapters.moments import measurement_moments
from gsf.adapters.stonesoup_states import (
    GaussianSumPrediction,
    GaussianSumState,
    GaussianSumUpdate,
    angle_types,
    as_states,
    check_gaussian,
    current,
    following,
    mixture_of,
    typed,
)
from gsf.base.arrays import Array
from gsf.filter import GaussianSumFilter
from gsf.mixture import GaussianMixture
from gsf.models import Motion, Sensor
from gsf.results import StepReport
from gsf.step.doubt import warn
from gsf.step.model.calls import unmasked
from gsf.step.settings import DEFAULT_SPLITTER, DEFAULT_TOLERANCE

# Stored pickles look for the states in this module.
__all__ = [
    "GaussianSumPrediction",
    "GaussianSumPredictor",
    "GaussianSumState",
    "GaussianSumUpdate",
    "GaussianSumUpdater",
]


class _Options(Base):
    splitter: object = Property(default=DEFAULT_SPLITTER, doc="As for `GaussianSumFilter`.")
    max_components: int = Property(default=32, doc="The most components in a state.")
    tolerance: float = Property(default=DEFAULT_TOLERANCE, doc="As for `GaussianSumFilter`.")

    def _filter(
        self, state: Any, angles: dict[int, type], motion: Motion | None = None
    ) -> GaussianSumFilter:
        """Return a filter that stands where the last one left `state`, doubt included."""
        prior = mixture_of(state)
        if not set(angles) <= set(prior.angles):
            prior = GaussianMixture(prior.weights, prior.means, prior.covs, sorted(angles))
        flt = GaussianSumFilter(
            prior,
            motion or _standstill(len(state.mean)),
            splitter=self.splitter,  # type: ignore[arg-type]
            max_components=self.max_components,
            tolerance=self.tolerance,
            time=state.timestamp if isinstance(state.timestamp, datetime.datetime) else 0.0,
        )
        if doubt := getattr(state, "doubt", None):
            flt.__setstate__(flt.__getstate__() | {"doubt": doubt})
        return flt


@functools.cache
def _standstill(dim: int) -> Motion:
    return Motion.linear(np.eye(dim), np.zeros(dim))


def _doubts(flt: GaussianSumFilter, report: StepReport) -> dict[str, Any]:
    """Return the properties of a state that hold the filter's doubt, which is None while calm."""
    doubt = flt.__getstate__()["doubt"]
    return {"doubtful": report.doubtful, "doubt": None if doubt == _no_doubt() else doubt}


@functools.cache
def _no_doubt() -> dict[str, Any]:
    new = GaussianSumFilter(GaussianMixture.gaussian(0, 1), _standstill(1))
    return new.__getstate__()["doubt"]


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
        arguments = (self, current(prior), timestamp, control_input)
        return _once(GaussianSumPredictor._predict, arguments, _for_models(kwargs))

    def _predict(self, prior: Any, timestamp: Any, control_input: Any, **kwargs: Any) -> Any:
        model, control = self.transition_model, self.control_model
        is_timed = timestamp is not None and prior.timestamp is not None
        no_time = datetime.timedelta(0)
        kwargs["time_interval"] = (timestamp - prior.timestamp or no_time) if is_timed else None

        def moved(states: Any) -> Any:
            after = model.function(states, noise=False, **kwargs)
            if control is None:
                return after
            return after + control.function(control_input, prior=states, **kwargs)

        def f(points: Array, dt: float) -> Array:
            return np.asarray(unmasked(moved(as_states(points, prior))), dtype=float).T

        at_mean = _at_mean(prior)
        try:
            example, Q = moved(at_mean), self._noise(prior, control_input, kwargs)
        except Exception:
            if is_timed:
                raise
            kwargs["time_interval"] = no_time
            example, Q = moved(at_mean), self._noise(prior, control_input, kwargs)
            lacking = "the prior has" if prior.timestamp is None else "predict was given"
            warn(
                f"{lacking} no timestamp, and the transition model needs a time interval, so no "
                "time is taken to have passed"
            )
        angles = angle_types(example, prior.mean)
        flt = self._filter(prior, angles, Motion(f, Q, vectorized=True))
        doubts = _doubts(flt, flt.predict())
        properties = {"timestamp": timestamp, "transition_model": model, "prior": prior}
        return following(Prediction, prior, flt.mixture, angles, doubts, **properties)

    def _noise(self, prior: Any, control_input: Any, kwargs: dict[str, Any]) -> Array:
        Q = np.asarray(self.transition_model.covar(**kwargs), dtype=float)
        if (control := self.control_model) is None:
            return Q
        matrix = control.matrix if hasattr(control, "matrix") else control.jacobian
        gain = np.asarray(matrix(control_input=control_input, prior=prior, **kwargs), dtype=float)
        return Q + gain @ control.covar(**kwargs) @ gain.T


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
        arguments = (self, current(predicted_state), model, measurement_noise, None)
        return _once(GaussianSumUpdater._predict_measurement, arguments, _for_models(kwargs))

    def _predict_measurement(
        self, state: Any, model: Any, with_noise: bool, detection: Any, **kwargs: Any
    ) -> Any:
        sensor, angles = _sensor(model, state, detection, kwargs)
        joint = measurement_moments(self._filter(state, angle_types(state.mean)), sensor)
        cov = joint.cov if with_noise else joint.cov - sensor.R
        return MeasurementPrediction.from_state(
            state, typed(joint.mean, angles), cov, cross_covar=joint.cross
        )

    def update(self, hypothesis: Any, **kwargs: Any) -> Any:
        """Return the posterior of a hypothesis's prediction, given its detection."""
        prediction, detection = current(hypothesis.prediction), hypothesis.measurement
        model = self._check_measurement_model(detection.measurement_model)
        kwargs = _for_models(kwargs)
        if hypothesis.measurement_prediction is None:
            hypothesis.measurement_prediction = self._predict_measurement(
                prediction, model, True, detection, **kwargs
            )
        sensor, _ = _sensor(model, prediction, detection, kwargs)
        angles = angle_types(prediction.mean)
        flt = self._filter(prediction, angles)
        doubts = _doubts(flt, flt.update(np.asarray(detection.state_vector, dtype=float), sensor))
        properties = {"timestamp": detection.timestamp, "hypothesis": hypothesis}
        return following(Update, prediction, flt.mixture, angles, doubts, **properties)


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


def _for_models(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Leave out a particle filter's ``noise=True``: here the noise is in the covariance."""
    return {name: value for name, value in kwargs.items() if name != "noise"}


def _at_mean(state: Any) -> Any:
    """Return the state's mean as a model takes it, with the classes of its angles."""
    check_gaussian(state)
    one = as_states(np.asarray(state.mean, dtype=float).T, state)
    one.state_vector = typed(np.ravel(one.state_vector), angle_types(state.mean))
    return one


def _sensor(
    model: Any, state: Any, detection: Any, kwargs: dict[str, Any]
) -> tuple[Sensor, dict[int, type]]:
    """Return the sensor, and the classes of its angles: by the state, the model and a detection."""

    def h(points: Array) -> Array:
        measured = model.function(as_states(points, state), noise=False, **kwargs)
        return np.asarray(unmasked(measured), dtype=float).T

    example = model.function(_at_mean(state), noise=False, **kwargs)
    detected = () if detection is None else detection.state_vector
    if len(detected) not in (0, len(example)) and not np.isnan(np.asarray(detected, float)).all():
        raise ValueError(
            f"the detection has {len(detected)} entries; its model gives {len(example)}"
        )
    angles = _passed_on(h, state) | angle_types(example, detected)
    R = np.asarray(model.covar(**kwargs), dtype=float)
    return Sensor(h, R, sorted(angles), vectorized=True), angles


def _passed_on(h: Callable[[Array], Array], state: Any) -> dict[int, type]:
    """Find the outputs that turn with an angle of the state: a matrix drops an angle's class."""
    if not (angles := list(angle_types(state.mean))):
        return {}
    mean = np.asarray(state.mean, dtype=float).T
    outputs = h(np.vstack([mean, mean + 2 * np.pi * np.eye(mean.size)[angles]]))
    turns = np.isclose(np.abs(outputs[1:] - outputs[0]), 2 * np.pi, rtol=1e-9).any(axis=0)
    return dict.fromkeys(np.flatnonzero(turns).tolist(), Bearing)
