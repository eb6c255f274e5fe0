"""The insides of models that are not a function plus noise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array, read_only
from gsf.base.inputs import Keywords, either, keywords_of, noise_keywords, share, share_among
from gsf.step.model.continuous import Equation
from gsf.step.model.spec import Spec
from gsf.step.model.stateless import Stateless

_STOCHASTIC_SLACK = 2e-3  # thirds that were typed to three digits


@dataclass(frozen=True, eq=False)
class SwitchingSpec:
    """See `Motion.switching`."""

    motions: tuple[Any, ...]  # each a `Spec` or an `Equation`
    transition: Array | Callable[[float], Any]
    start: Array

    def chances(self, dt: float) -> Array:
        """Return the transition's matrix for one step."""
        if not callable(self.transition):
            return self.transition
        return stochastic(self._at((dt,), {}), 2 * self.start.shape, f"transition({dt:g})")

    @cached_property
    def _at(self) -> Stateless:
        assert callable(self.transition)
        return Stateless(self.transition, "transition", "Switching cannot depend on the state")


@dataclass(frozen=True, eq=False)
class LikelihoodSpec:
    """See `Sensor.likelihood`."""

    log_p: Callable[..., Any]
    vectorized: bool

    @cached_property
    def takes(self) -> Keywords:
        """The inputs of log_p."""
        return keywords_of(self.log_p, 2)


@dataclass(frozen=True, eq=False)
class OneOfSpec:
    """See `Sensor.one_of`."""

    sensors: tuple["SensorSpec", ...]
    log_priors: Array

    @cached_property
    def takes(self) -> Keywords:
        """The inputs of all the sensors."""
        return either([sensor.takes for sensor in self.sensors])


@dataclass(frozen=True, eq=False)
class ClutterSpec:
    """See `Sensor.in_clutter`."""

    sensor: "SensorSpec"
    density: float
    detection: float | Callable[..., Any]
    vectorized: bool

    @cached_property
    def _of_detection(self) -> Keywords:
        return noise_keywords(self.detection, 1) if callable(self.detection) else Keywords()

    @cached_property
    def takes(self) -> Keywords:
        """The inputs of the sensor and of the detection."""
        return either([self.sensor.takes, self._of_detection])

    def share(self, inputs: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the sensor's inputs, and those of the detection."""
        return share(inputs, self.sensor.takes, self._of_detection)


MotionSpec = Spec | Equation | SwitchingSpec
SensorSpec = Spec | LikelihoodSpec | OneOfSpec | ClutterSpec


def inputs_for(
    models: Sequence[SensorSpec | Equation], inputs: Mapping[str, Any]
) -> list[Mapping[str, Any]]:
    """Share a step's inputs among the members of a compound model."""
    return (
        share_among(inputs, [each.takes for each in models]) if inputs else [inputs] * len(models)
    )


def plain_motions(motion: MotionSpec) -> tuple[Spec | Equation, ...]:
    """Return the motions that a motion switches among, or else itself."""
    return motion.motions if isinstance(motion, SwitchingSpec) else (motion,)


def width_of_z(sensor: SensorSpec, R: Any, inputs: Mapping[str, Any]) -> int | None:
    """Return the size of z, if the noise tells it."""
    if isinstance(sensor, OneOfSpec):
        pairs = zip(sensor.sensors, inputs_for(sensor.sensors, inputs), strict=True)
        return next(filter(None, (width_of_z(each, R, own) for each, own in pairs)), None)
    assert isinstance(sensor, Spec)
    return sensor.noise_and_inputs((), inputs, R)[0].width if sensor.additive else None


def stochastic(value: Any, shape: tuple[int, ...], name: str) -> Array:
    """Read probabilities that sum to 1 along the last axis."""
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
