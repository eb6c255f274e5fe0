"""A filter of one Gaussian as a lane of the kernel that takes whole runs, one stage at a time.

That kernel probes, steps and judges with the blocks and rules of every other step, and places the
next points, all in one call. Nothing is decided here: a stage that needs more changes nothing, and
goes to `gsf.step` with the model's answer. Most steps of most filters pass through these lines, so
they are written for speed.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base.arrays import FLOAT, Array, read_only
from gsf.base.stack import Stack
from gsf.kernels.records import (
    ANSWERED,
    MATRIX,
    REPORT_HEAD,
    REPORT_LOG_LIKELIHOOD,
    REPORT_NONLINEARITY,
)
from gsf.kernels.stencil import SCREEN, Layout
from gsf.models import Sensor, spec_of
from gsf.results import StepReport, UpdateReport, report_of
from gsf.runs.forward import Stepper
from gsf.runs.lanes.points import PointBuffer
from gsf.step.check.gate import radius
from gsf.step.check.thresholds import limits_of
from gsf.step.doubt import CONTRADICTING, Doubt
from gsf.step.model.binding import StepModel, motion_model
from gsf.step.model.calls import call_at_once
from gsf.step.model.measurement import Measurement, read_measurement
from gsf.step.model.spec import LinearMap, Spec
from gsf.step.settings import Settings
from gsf.step.split.probe import SCREEN_MARGIN

_ONE_STEP, _NO_ROWS, _NO_MATRICES = np.ones(1), np.empty((0, 0)), np.empty((0, 0, 0))
_FLOATS_AHEAD = 512  # Small arrays are slow to make, so the reports of several updates share one.
_Rooms = list[tuple[Array, Array, Array]]
NEVER, _NOT_PLACED = object(), (None, None)
_UNSPLIT: dict[str, Any] = {
    "components_before": 1,
    "components_after": 1,
    "splits": 0,
    "pruned_weight": 0.0,
    "budget_exhausted": False,
    "doubtful": False,
}
_ACCEPTED = _UNSPLIT | {"rejected": False, "origins": None}


def lane_layout(stepper: Stepper) -> Layout | None:
    """Return the points of a lane's stages, or None if no step is routine."""
    settings = stepper.settings
    rule = settings.rule_for(settings.dim)
    if not isinstance(stepper.spec, Spec) or settings.bounds is not None:
        return None
    if settings.splitter is None:
        return None if rule.may_be_indefinite else rule.plain
    return rule.first


def lane_limits(settings: Settings, width: int, is_probed: bool) -> Array:
    """Return the limits of `advance_tracks`, for a sensor with `width` outputs."""
    if (limits := settings.limits.get(key := (width, is_probed))) is None:
        is_screened = settings.rule_for(settings.dim).first.stencil == SCREEN
        most = settings.tolerance * (SCREEN_MARGIN if is_screened else 1)
        gate = math.inf if settings.gate is None else radius(settings.gate, width)
        audit = limits_of(settings, width) if is_probed else 4 * [math.inf]
        limits = settings.limits[key] = np.array([most, gate, radius(CONTRADICTING, width), *audit])
    return limits


def lane_kernel() -> Any:
    """Return `advance_tracks`, for a caller that is sure of its arguments' types."""
    from gsf.kernels.compiler.jit import unchecked

    return unchecked(kernels.advance_tracks)


def _room_for_reports(width: int) -> _Rooms:
    """Return reports for the next updates, with read-only views of the innovation and cov."""
    start = REPORT_HEAD + width
    updates = _FLOATS_AHEAD // (start + width * width) + 1
    reports = np.empty((updates, 1, start + width * width))
    rows = read_only(reports[:, 0])
    covs = rows[:, start:].reshape(updates, width, width)
    return list(zip(reports, rows[:, REPORT_HEAD:start], covs, strict=True))


class Stage:
    """A model that is ready for the kernel. Its `key` is a dt or a sensor for which it holds."""

    __slots__ = ("call", "is_plain", "key", "limits", "matrix", "model", "number", "plan", "zs")

    def __init__(self, model: StepModel, key: Any, limits: Array, zs: Array) -> None:
        self.model, self.key, self.limits, self.zs = model, key, limits, zs
        self.call, self.plan, self.is_plain = model.call, model.plan, model.is_plain
        self.number, function = len(zs), model.call.function  # Only an update has a row of z.
        is_fixed = type(function) is LinearMap and not callable(function.matrix)
        self.matrix = model.matrix() if is_fixed and self.is_plain else None


class Lane:
    """The routine stages of one filter: each takes a state, and returns the next with a report.

    A lane holds no estimate, only work that it need not do again. Each piece of that is kept by one
    assignment, together with what it is valid for, so an interrupt cannot leave half of one. After
    a stage that was not routine, `answers` holds the model's answer if it gave one.
    """

    def __init__(self, stepper: Stepper, layout: Layout) -> None:
        self._settings, self._motion = stepper.settings, spec_of(stepper.motion)
        self.stepper, self._layout = stepper, layout.packed
        self._tracks = np.zeros(1, np.int64)
        self._buffer = PointBuffer(*layout.points.shape[::-1])
        self._advance: Any = None
        self._prediction: StepReport | None = None
        self._placed: tuple[Any, Any] = _NOT_PLACED  # a state, and its points
        self._shown: tuple[Any, Any] = None, None  # a state, and its Gaussian
        self._leaves_points = False  # Matrices need none.
        self._motion_reports = np.empty((1, REPORT_HEAD))
        self._limits = np.array([lane_limits(self._settings, 1, False).item(0)])
        self._moving: Stage | None = None
        # The last update's stage, the shape of its z, and rooms for reports of that shape.
        self._sensing: tuple[Any, tuple[int, ...], _Rooms] = None, (0,), []
        self.answers: list[Any] | None = None

    def state_of(self, stack: Stack, doubt: Doubt) -> Any:
        """Return what a lane steps from: a table of one row, which ends in the scores of doubt."""
        return np.concatenate((stack.table, [doubt.misfits]), axis=1)

    def doubt_at(self, state: Any, doubt: Doubt) -> Doubt:
        """Return `doubt` with the scores of a state."""
        return doubt.with_scores(state[0, -2:].tolist())

    def stack_at(self, state: Any) -> Stack:
        """Return a state's Gaussian; the same object, for as long as the state is the same."""
        shown, stack = self._shown
        if shown is not state:
            self._shown = state, (stack := Stack(state[:, :-2], self._settings.angles))
        return stack

    def predict(
        self, state: Any, dt: float, inputs: Mapping[str, Any]
    ) -> tuple[Any, StepReport] | None:
        """Predict, if that is routine."""
        stage, reports = self._moving, self._motion_reports
        if stage is None or inputs or dt != stage.key:
            stage = self._moving = self._motion_stage(dt, inputs)
        if (after := self._take(stage, state, reports)) is None:
            return None
        report, nonlinearity = self._prediction, reports.item(REPORT_NONLINEARITY)
        if report is None or report.nonlinearity != nonlinearity:  # A report is immutable.
            fields = _UNSPLIT | {"nonlinearity": nonlinearity}
            report = self._prediction = report_of(StepReport, fields)
        return after, report

    def update(
        self, state: Any, z: Any, sensor: Any, R: Any, inputs: Mapping[str, Any]
    ) -> tuple[Any, UpdateReport] | None:
        """Update, if that is routine."""
        stage, shape, rooms = self._sensing
        is_as_before = (
            type(z) is np.ndarray
            and z.shape == shape
            and stage is not None
            and sensor is stage.key
            and R is None
            and not inputs
            and z.dtype is FLOAT
            and math.isfinite(z.item(0))
        )
        if not is_as_before:
            self.answers = None
            if (z := self._read(z, sensor, R, inputs)) is None:
                return None
            stage, _, rooms = self._sensing
        stage.zs[0] = z
        if not rooms:
            rooms += _room_for_reports(len(z))
        reports, innovation, cov = rooms.pop()
        if (after := self._take(stage, state, reports)) is None:
            return None
        fields = _ACCEPTED.copy()
        fields["nonlinearity"] = reports.item(REPORT_NONLINEARITY)
        fields["log_likelihood"] = reports.item(REPORT_LOG_LIKELIHOOD)
        fields["innovation"], fields["innovation_cov"] = innovation, cov
        return after, report_of(UpdateReport, fields)

    def _motion_stage(self, dt: float, inputs: Mapping[str, Any]) -> Stage:
        model = motion_model(self._motion, dt, inputs, self._settings)
        key = dt if self._motion.is_repeatable and not inputs else NEVER
        return Stage(model, key, self._limits, _NO_ROWS)

    def _sensor_stage(self, model: StepModel, key: Any, zs: Array) -> Stage:
        return Stage(model, key, lane_limits(self._settings, zs.size, model.is_probed), zs)

    def _read(self, z: Any, sensor: Any, R: Any, inputs: Mapping[str, Any]) -> Array | None:
        """Get ready for an update; return its z, unless the kernel cannot take it."""
        if type(sensor) is not Sensor or sensor.quaternions:
            return None
        measurement = read_measurement(z, spec := spec_of(sensor), R, inputs, self._settings)
        if type(measurement) is not Measurement or measurement.model.call.observed is not None:
            return None
        z, model = measurement
        last, shape, rooms = self._sensing
        zs, rooms = (last.zs, rooms) if z.shape == shape else (np.empty((1, len(z))), [])
        key = sensor if R is None and not inputs and spec.noise is not None else NEVER
        self._sensing = self._sensor_stage(model, key, zs), z.shape, rooms
        return z

    def _take(self, stage: Stage, state: Array, reports: Array) -> Array | None:
        """Return the state after a stage and fill `reports`, if the stage is routine."""
        call, plan, number, layout = stage.call, stage.plan, stage.number, self._layout
        if not stage.is_plain:
            self.answers = None
            return None
        given: Any
        # The points are the model's to keep or change.
        (placed, points), self._placed = self._placed, _NOT_PLACED
        if stage.matrix is not None:
            source, given = MATRIX, stage.matrix
        elif type(call.function) is LinearMap:
            source, given = MATRIX, stage.model.matrix()
        else:
            if placed is not state:
                points = kernels.place_points(state, self._settings.dim, layout)
                self._leaves_points = True
            source, given = ANSWERED, call_at_once(call, points)
            if type(given) is not np.ndarray:
                self.answers = [given]
                return None
        points = room = _NO_ROWS  # Let go of the last, so that their memory can serve again.
        if self._leaves_points:
            points, room = self._buffer.vacant(), self._buffer.array
        _, deferred = (self._advance or kernels.advance_tracks)(
            self._tracks, number, number + 1, source, given, plan, source, given, plan,
            layout, stage.limits, _ONE_STEP, stage.zs, state := state.copy(), room,
            _NO_ROWS, _NO_MATRICES, reports, _NO_ROWS,
        )  # fmt: skip
        if deferred:
            self.answers = None if source == MATRIX else [given]
            return None
        if room is not _NO_ROWS:
            self._placed = state, points
        if self._advance is None and not kernels.is_interpreted("advance_tracks"):
            self._advance = lane_kernel()
        return state
