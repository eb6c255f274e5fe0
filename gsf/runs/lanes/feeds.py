"""Which model each stage of a run has, and how the kernel of the lanes gets its values."""

import math
from typing import Any, NamedTuple

import numpy as np

from gsf.base.arrays import Array
from gsf.kernels.records import MATRIX
from gsf.models import Motion, Sensor, spec_of
from gsf.runs.forward import Stepper, noise_among
from gsf.runs.samples import Readings, Timetable
from gsf.step.alternatives.evidence import read_evidence
from gsf.step.model.binding import StepModel, motion_model
from gsf.step.model.compiled import entry_point, is_jitted
from gsf.step.model.continuous import ExactSpec
from gsf.step.model.measurement import Measurement
from gsf.step.model.spec import LinearMap

_NO_MATRIX = np.empty((0, 0))


class Feed(NamedTuple):
    """What `advance_tracks` is told of a model that it can apply without Python."""

    source: int
    matrix: Array
    plan: Array


# A model that suits the lanes, and its feed unless Python has to call it.
Supply = tuple[StepModel, Feed | None]


class Feeds:
    """The models of a timetable's stages.

    `steady` holds the motion's supply and the sensor's, each if it serves the whole run. A steady
    motion that Python calls is still bound to one dt.
    """

    def __init__(self, stepper: Stepper, timetable: Timetable, readings: Readings) -> None:
        self._stepper, self.timetable, self.readings = stepper, timetable, readings
        self._blank = np.zeros(readings.width)
        self._for_gaps: Supply | None = None
        self._compiled: dict[Any, Any] = {}  # An address does not keep its code alive.
        has_one_sensor = timetable.sensors is None and timetable.sensor_inputs is None
        self.steady = (
            self._steady_motion() if timetable.motion_inputs is None else None,
            self._steady(timetable.sensor if has_one_sensor else None, 2 * readings.first + 1),
        )

    @property
    def motion_matrix(self) -> Feed | None:
        """The motion's feed, if it is the same matrix and noise at every step."""
        feed = self.steady[0] and self.steady[0][1]
        return feed if feed and feed.source == MATRIX else None

    def at(self, stage: int) -> Supply | None:
        """Return a stage's supply, or None if the lanes cannot take that stage."""
        settings, sample = self._stepper.settings, stage // 2
        _, dt, _, sensor, motion_inputs, inputs, _ = self.timetable.sample(sample, None)
        if stage % 2 == 0:
            if dt is None:
                return None
            motion = spec_of(self._stepper.motion)
            return self._supply_of(motion_model(motion, dt, motion_inputs, settings))
        if type(sensor) is not Sensor or sensor.quaternions:
            return None
        R, inputs = noise_among(inputs, sensor, None)
        if not self.readings.is_gap[sample]:
            return self._sensing(sensor, R, inputs)
        read_evidence(
            self._blank + np.nan, spec_of(sensor), R, inputs, settings
        )  # Its size must fit too.
        return self._gap()

    def is_idle(self, stage: int) -> bool:
        """Say whether a stage is a prediction over no time, with no inputs to warn of."""
        timetable = self.timetable
        if stage % 2 or not math.isnan(timetable.dts[stage // 2]):
            return False
        return timetable.motion_inputs is None or not timetable.motion_inputs[stage // 2]

    def _sensing(self, sensor: Sensor, R: Any, inputs: Any) -> Supply | None:
        measurement = read_evidence(self._blank, spec_of(sensor), R, inputs, self._stepper.settings)
        assert isinstance(measurement, Measurement)
        return self._supply_of(measurement.model)

    def _gap(self) -> Supply | None:
        """Return the supply for a gap, which the kernel must record without a call of h."""
        if self._for_gaps is None:
            width, dim = self.readings.width, self._stepper.settings.dim
            blind = Sensor.linear(np.zeros((width, dim)), np.ones(width))
            self._for_gaps = self._sensing(blind, None, {})
        return self._for_gaps

    def _steady_motion(self) -> Supply | None:
        stepper, (times, dts, *_) = self._stepper, self.timetable
        if not isinstance(stepper.spec, ExactSpec):
            return self._steady(stepper.motion, 2 * int(np.isnan(dts).argmin()))
        # Steps are even if they differ only by the rounding of their times.
        dts, rounding = dts[dts == dts], 4 * math.ulp(max(abs(times[0]), abs(times[-1])))
        if not len(dts) or dts.max() - (dt := dts.min()) > rounding:
            return None
        try:
            dt = float(dt + (dts - dt).sum() / len(dts))
            return self._supply_of(motion_model(stepper.spec, dt, {}, stepper.settings))
        except ValueError:  # Its stage will say so, with its place.
            return None

    def _steady(self, model: Motion | Sensor | None, first_stage: int) -> Supply | None:
        if model is None or type(model) not in (Motion, Sensor):
            return None
        spec = spec_of(model)
        if spec.noise is None or callable(getattr(spec.function, "matrix", None)):
            return None
        try:
            return self.at(first_stage)
        except ValueError:  # The model does not fit, which its stage will say with its place.
            return None

    def _supply_of(self, model: StepModel) -> Supply | None:
        call = model.call
        if not model.is_plain:
            return None
        if type(call.function) is LinearMap:
            return model, Feed(MATRIX, model.matrix(), model.plan)
        if call.inputs or not is_jitted(call.function):
            return model, None
        dim, width = len(call.state_angles), len(call.output_angles)
        key = call.function, call.vectorized, dim, width, bool(call.args)
        if key not in self._compiled:
            self._compiled[key] = entry_point(*key)
        compiled = self._compiled[key]
        return model, compiled and Feed(compiled.address, _NO_MATRIX, model.plan)
