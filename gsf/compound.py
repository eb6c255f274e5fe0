"""Models that are not a function plus noise: what `switching`, `one_of` and the like return."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array, read_only
from gsf.base.checkpoints import FORMAT
from gsf.base.inputs import Keywords, either, keywords_of, noise_keywords, share, share_among
from gsf.models import Motion, Sensor, spec_of
from gsf.step.model.stateless import Stateless

MOST_ALTERNATIVES = 1000
_STOCHASTIC_SLACK = 2e-3  # thirds that were typed to three digits


class _Compound:
    """An immutable model that is shown and stored as the arguments of its constructor."""

    _ARGUMENTS: ClassVar[tuple[str, ...]]

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a model cannot be changed; make another to change {name}")

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, **{name: getattr(self, name) for name in self._ARGUMENTS}}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._ARGUMENTS)
        return f"{type(self).__name__}({arguments})"


class Switching(_Compound, Motion):  # type: ignore[misc]
    """See `Motion.switching`."""

    _ARGUMENTS = ("motions", "transition", "start")
    motions: tuple[Motion, ...]
    transition: Array | Callable[[float], Any]
    start: Array

    def __init__(self, motions: Sequence[Motion], transition: Any, start: Any = None) -> None:
        motions = _members(motions, Motion, "motions")
        if any(isinstance(motion, Switching) for motion in motions):
            raise ValueError("a switching motion cannot hold another; list all motions in one")
        count = len(motions)
        start = np.full(count, 1 / count) if start is None else start
        self._set(
            motions=motions,
            transition=transition
            if callable(transition)
            else _stochastic(transition, (count, count), "transition"),
            start=_stochastic(start, (count,), "start"),
        )

    def chances(self, dt: float) -> Array:
        """Return the transition's matrix for one step."""
        if not callable(self.transition):
            return self.transition
        return _stochastic(self._at((dt,), {}), 2 * self.start.shape, f"transition({dt:g})")

    @cached_property
    def _at(self) -> Stateless:
        assert callable(self.transition)
        return Stateless(self.transition, "transition", "Switching cannot depend on the state")


class Likelihood(_Compound, Sensor):  # type: ignore[misc]
    """See `Sensor.likelihood`."""

    _ARGUMENTS = ("log_p", "vectorized")
    log_p: Callable[..., Any]

    def __init__(self, log_p: Callable[..., Any], vectorized: bool = False) -> None:
        if not callable(log_p):
            raise TypeError(f"log_p must be a function (z, x), not {log_p!r}")
        self._set(log_p=log_p, vectorized=vectorized)

    @cached_property
    def takes(self) -> Keywords:
        """The inputs of log_p."""
        return keywords_of(self.log_p, 2)


class OneOf(_Compound, Sensor):  # type: ignore[misc]
    """See `Sensor.one_of`."""

    _ARGUMENTS = ("sensors", "weights")
    sensors: tuple[Sensor, ...]
    weights: Array
    log_priors: Array

    def __init__(self, sensors: Sequence[Sensor], weights: Any = None) -> None:
        sensors = _members(sensors, Sensor, "sensors")
        if len({_reads_scans(sensor) for sensor in sensors}) > 1:
            raise ValueError(
                "sensors must all read scans or all read one measurement; for landmarks in "
                "clutter, write Sensor.one_of(sensors).in_clutter(density)"
            )
        specs = [spec_of(each) for each in sensors if not isinstance(each, _Compound)]
        widths = {spec.noise.width for spec in specs if spec.noise and spec.additive}
        if len(widths) > 1:
            raise ValueError(
                f"sensors must measure z of one size, but their R have {sorted(widths)} rows"
            )
        weights = np.ones(len(sensors)) if weights is None else checks.as_finite(weights, "weights")
        if weights.shape != (len(sensors),):
            raise ValueError(
                f"weights has shape {weights.shape}; {len(sensors)} sensors need ({len(sensors)},)"
            )
        if weights.min() < 0 or weights.max() == 0:
            raise ValueError("weights must be non-negative, and not all zero")
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights / weights.sum())
        vectorized = all(sensor.vectorized for sensor in sensors)
        self._set(
            sensors=sensors,
            weights=read_only(weights),
            log_priors=log_weights,
            vectorized=vectorized,
        )

    @cached_property
    def takes(self) -> Keywords:
        """The inputs of all the sensors."""
        return either([inputs_of(sensor) for sensor in self.sensors])


class InClutter(_Compound, Sensor):  # type: ignore[misc]
    """See `Sensor.in_clutter`."""

    _ARGUMENTS = ("sensor", "density", "detection")
    sensor: Sensor
    density: float
    detection: float | Callable[..., Any]

    def __init__(
        self, sensor: Sensor, density: float, detection: float | Callable[..., Any]
    ) -> None:
        if _reads_scans(sensor):
            raise ValueError("this sensor is in clutter already")
        if _has_likelihood(sensor):
            raise ValueError(
                "in_clutter cannot apply to Sensor.likelihood, whose z need not be a point; "
                "give log_p the whole scan as z, and count the false points there"
            )
        if (density := checks.as_number(density, "density")) < 0:
            raise ValueError(
                f"density must be 0 or more false points in a unit volume of z, not {density}"
            )
        if (
            not callable(detection)
            and not 0 <= (detection := checks.as_number(detection, "detection")) <= 1
        ):
            raise ValueError(
                f"detection must be a probability from 0 to 1, or a function, not {detection}"
            )
        self._set(sensor=sensor, density=density, detection=detection, vectorized=sensor.vectorized)

    @cached_property
    def _of_detection(self) -> Keywords:
        return noise_keywords(self.detection, 1) if callable(self.detection) else Keywords()

    @cached_property
    def takes(self) -> Keywords:
        """The inputs of the sensor and of the detection."""
        return either([inputs_of(self.sensor), self._of_detection])

    def share(self, inputs: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the sensor's inputs, and those of the detection."""
        return share(inputs, inputs_of(self.sensor), self._of_detection)


def inputs_of(model: Motion | Sensor) -> Keywords:
    """Return the inputs that a sensor or a plain motion takes."""
    return (model if isinstance(model, OneOf | InClutter | Likelihood) else spec_of(model)).takes


def inputs_for(
    models: Sequence[Motion | Sensor], inputs: Mapping[str, Any]
) -> list[Mapping[str, Any]]:
    """Share a step's inputs among the members of a compound model."""
    if not inputs:
        return [inputs] * len(models)
    return share_among(inputs, [inputs_of(model) for model in models])


def plain_motions(motion: Motion) -> tuple[Motion, ...]:
    """Return the motions that a motion switches among, or else itself."""
    return motion.motions if isinstance(motion, Switching) else (motion,)


def width_of_z(sensor: Sensor, R: Any, inputs: Mapping[str, Any]) -> int | None:
    """Return the size of z, if the noise tells it."""
    if isinstance(sensor, OneOf):
        pairs = zip(sensor.sensors, inputs_for(sensor.sensors, inputs), strict=True)
        return next(filter(None, (width_of_z(each, R, own) for each, own in pairs)), None)
    spec = spec_of(sensor)
    return spec.noise_and_inputs((), inputs, R)[0].width if spec.additive else None


def _has_likelihood(sensor: Sensor) -> bool:
    if isinstance(sensor, OneOf):
        return any(map(_has_likelihood, sensor.sensors))
    return isinstance(sensor, Likelihood)


def _reads_scans(sensor: Sensor) -> bool:
    return (
        _reads_scans(sensor.sensors[0])
        if isinstance(sensor, OneOf)
        else isinstance(sensor, InClutter)
    )


def _members(given: Any, kind: type, name: str) -> tuple[Any, ...]:
    if not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list of {kind.__name__}s, not {type(given).__name__}")
    members = tuple(given)
    if not 1 <= len(members) <= MOST_ALTERNATIVES:
        raise ValueError(
            f"{name} has {len(members)} entries; from 1 to {MOST_ALTERNATIVES} are allowed"
        )
    for i, member in enumerate(members):
        checks.check_kind(member, kind, f"{name}[{i}]")
    return members


def _stochastic(value: Any, shape: tuple[int, ...], name: str) -> Array:
    array = checks.as_finite(value, name)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}; {shape[0]} motions need {shape}")
    sums = array.sum(axis=-1, keepdims=True)
    if array.min() < 0 or np.abs(sums - 1).max() > _STOCHASTIC_SLACK:
        rule = "be probabilities that sum to 1"
        if array.ndim == 2:
            rule = "be stochastic: each row i, of the probabilities from motion i, sums to 1"
        found = (
            "it has a negative entry"
            if array.min() < 0
            else f"found sums of {sums.ravel().round(6).tolist()}"
        )
        raise ValueError(f"{name} must {rule}; {found}")
    # Left as it is if it is right to rounding, so that a checkpoint restores the same digits.
    return read_only(array if np.abs(sums - 1).max() < 1e-12 else array / sums)
