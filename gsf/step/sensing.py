"""The density of what a sensor will measure."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gsf.base import checks, merging
from gsf.base.angles import narrowed
from gsf.base.chart import charted
from gsf.base.quaternions import NO_ROW_FOR_W, Named
from gsf.base.stack import Stack, joined
from gsf.step.chart.edge import Edge
from gsf.step.chart.outputs import last_edge
from gsf.step.model.binding import step_model
from gsf.step.model.calls import Call, call_where_defined
from gsf.step.model.compound import ClutterSpec, LikelihoodSpec, OneOfSpec, SensorSpec, inputs_for
from gsf.step.model.measurement import Measurement, read_measurement
from gsf.step.model.noise import Noise, augment
from gsf.step.model.spec import Spec
from gsf.step.predict import outputs_of
from gsf.step.settings import DEFAULT_SPLITTER, DEFAULT_TOLERANCE, Settings, Tails, most_components
from gsf.step.shortfall import or_else, warn_of
from gsf.step.split.linearise import linearise
from gsf.step.split.probe import Linearised

# No later step pays for these components, and a band's edge needs more of them than a mean does.
_TOLERANCE, _LEAST_ROOM, _ROOM_EACH = 0.005, 1024, 32
_MOST_CURVATURES = 2**22  # numbers in the components' Hessians, which set the time and the memory
_TAILS, _NAME = Tails.of(DEFAULT_TOLERANCE), "the density of z"


def predict_z(stack: Stack, sensor: SensorSpec, inputs: Mapping[str, Any], named: Named) -> Stack:
    """Return the mixture of z, noise included; z has the quaternions that are `named`."""
    if stack.chart is None and not named:
        return _of_any(narrowed(stack.weighted()), sensor, inputs, None)
    stack, edge = last_edge(stack, _settings_for(stack, _LEAST_ROOM // 32, None), named)
    return charted(_of_any(stack, sensor, inputs, edge), edge.after)


def _of_any(stack: Stack, sensor: SensorSpec, inputs: Mapping[str, Any], edge: Any) -> Stack:
    if isinstance(sensor, LikelihoodSpec):
        raise ValueError(
            "predict cannot apply to Sensor.likelihood, which only scores a given z; "
            "draw states with mixture.sample, and a reading for each"
        )
    if isinstance(sensor, ClutterSpec):
        return _of_any(stack, sensor.sensor, sensor.share(inputs)[0], edge)
    if isinstance(sensor, OneOfSpec):
        each = zip(
            sensor.sensors, inputs_for(sensor.sensors, inputs), sensor.log_priors, strict=True
        )
        parts = [
            _of_any(stack, one, own, edge).scaled(log) for one, own, log in each if log > -math.inf
        ]
        if len({tuple(part.angles) for part in parts}) > 1:
            raise ValueError("the sensors must agree on the size of z and on its angles")
        whole = joined(parts)
    else:
        whole = _through(stack, sensor, dict(inputs), edge)
    is_too_many = len(whole) > checks.MAX_COMPONENTS
    return merging.merge(whole, checks.MAX_COMPONENTS) if is_too_many else whole


def _through(stack: Stack, spec: Spec, inputs: dict[str, Any], edge: Any) -> Stack:
    R = None if spec.takes.take("R") else inputs.pop("R", None)
    noise, own = spec.noise_and_inputs((), inputs, R)
    is_known = spec.additive and not (edge and edge.named)
    width = noise.width if is_known else _width_of(spec, stack, noise, own, edge)
    if spec.additive and width != noise.width:
        raise ValueError(
            f"R has shape {noise.peak_cov.shape}; z needs {width} rows: {NO_ROW_FOR_W}"
        )
    size = stack.dim + (0 if spec.additive else noise.width)
    largest = min(max(_MOST_CURVATURES // (width * size**2), 64), most_components(size))
    cap = min(max(_ROOM_EACH * len(stack), _LEAST_ROOM), largest)

    def split(settings: Settings) -> Linearised:
        measurement = read_measurement(np.zeros(width), spec, R, inputs, settings)
        assert isinstance(measurement, Measurement)
        # As in a prediction, curvature is judged against the spread of z, and not the noise alone.
        call, inside, added, *_ = measurement.model
        model = step_model(call, inside, added, settings, settings.floors[0])
        return linearise(stack, model if edge is None else edge.aimed(model, stack), settings)

    def for_bulk() -> Linearised:
        return split(_settings_for(stack, cap, None))

    def for_tails() -> Linearised:
        linear = split(_settings_for(stack, cap, _TAILS))
        # The user gives no cap here, so the one that would do is taken, and not named.
        if linear.shortfall.is_far and (enough := linear.shortfall.enough(cap, largest)):
            linear = split(_settings_for(stack, enough, _TAILS))
        warn_of(linear.shortfall, _NAME, _TAILS.reach, largest, largest)
        return for_bulk() if linear.shortfall.is_lost else linear

    return outputs_of(or_else(for_tails, for_bulk, _NAME), _settings_for(stack, cap, None))[0]


def _settings_for(stack: Stack, cap: int, tails: Tails | None) -> Settings:
    return Settings(
        angles=stack.angles,
        splitter=DEFAULT_SPLITTER,
        rule="ckf",
        max_components=cap,
        tolerance=_TOLERANCE,
        criterion="curvature",
        headroom=1,
        is_final=True,
        tails=tails,
    )


def _width_of(spec: Spec, stack: Stack, noise: Noise, inputs: Mapping[str, Any], edge: Any) -> int:
    """Ask a model how many outputs it has, not counting a quaternion's w."""
    bare = edge and Edge(edge.settings, edge.before)
    call = Call.of("h", spec.function, spec.vectorized, stack.angles, inputs=inputs, edge=bare)
    joint = stack if spec.additive else augment(stack, noise)
    points = np.vstack([joint.means + shift * joint.sds for shift in (0, -1, 1)])
    return call_where_defined(call, points).outputs.shape[1] - (len(edge.named) if edge else 0)
