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
from gsf.kernels.records import ANSWERED, FIT_LOG_LIKELIHOOD, FIT_NONLINEARITY, FITS_HEAD, MATRIX
from gsf.kernels.stencil import SCREEN, Layout
from gsf.models import Motion, Sensor, spec_of
from gsf.results import StepReport, UpdateReport, report_of
from gsf.runs.forward import Stepper
from gsf.runs.points import PointBuffer
from gsf.step.check.audit import limits_of
from gsf.step.check.gate import radius
from gsf.step.doubt import CONTRADICTING, Doubt
from gsf.step.model.binding import StepModel, motion_model
from gsf.step.model.calls import call_at_once
from gsf.step.model.measurement import Measurement, read_measurement
from gsf.step.model.spec import LinearMap
from gsf.step.settings import Settings
from gsf.step.split.probe import SCREEN_MARGIN

_ONE_STEP, _NO_ROWS, _NO_MATRICES = np.ones(1), np.empty((0, 0)), np.empty((0, 0, 0))
_FLOATS_AHEAD = 512  # Small arrays are slow to make, so the fits of several updates share one.
_BRIEF = 3  # But many lanes last no more updates than this.
_NO_SENSOR = object()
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
    """Return the points of a filter's lanes, or None if its steps are never routine."""
    settings = stepper.settings
    rule = settings.rule_for(settings.dim)
    if type(stepper.motion) is not Motion or settings.bounds is not None:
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
    from gsf.kernels.jit import unchecked

    return unchecked(kernels.advance_tracks)


def _room_for_fits(width: int, is_lasting: bool) -> list[tuple[Array, Array, Array]]:
    """Return fits for each of the next updates, with read-only views of the innovation and cov."""
    start = FITS_HEAD + width
    updates = _FLOATS_AHEAD // (start + width * width) + 1 if is_lasting else 1
    fits = np.empty((updates, 1, start + width * width))
    rows = read_only(fits[:, 0])
    covs = rows[:, start:].reshape(updates, width, width)
    return list(zip(fits, rows[:, FITS_HEAD:start], covs, strict=True))


class Lane:
    """One filter's Gaussian and its scores of doubt, changed in place.

    After a stage that was not routine, `answers` holds the model's answer if it gave one.
    """

    def __init__(self, stepper: Stepper, layout: Layout, stack: Stack, doubt: Doubt) -> None:
        self._settings, self._motion = stepper.settings, spec_of(stepper.motion)
        self._layout, self._doubt = layout.packed, doubt
        self._state, self._scores = stack.table.copy(), np.array([doubt[:2]])
        self._tracks, self._stuck = np.zeros(1, np.int64), np.empty((1, 2), np.int64)
        self._buffer, self._batches = PointBuffer(*layout.points.shape[::-1]), 0
        self._advance: Any = None
        self._prediction: StepReport | None = None
        self._points: Array | None = None
        self._motion_fits = np.empty((1, FITS_HEAD))
        self._last_motion: StepModel | None = None
        self._limits = np.array([lane_limits(self._settings, 1, False).item(0)])
        # What the last update was read to, and its sensor if the next may be read to the same.
        self._sensing: tuple[StepModel, Array, Array, list[tuple[Array, Array, Array]]]
        self._sensor, self._z_shape = _NO_SENSOR, (0,)
        self.stack: Stack | None = stack  # while it is up to date
        self.answers: list[Any] | None = None

    def current_stack(self) -> Stack:
        """Return the Gaussian."""
        if self.stack is None:
            self.stack = Stack(self._state.copy(), self._settings.angles)
        return self.stack

    def current_doubt(self) -> Doubt:
        """Return the doubt."""
        return self._doubt.with_scores(self._scores[0].tolist())

    def predict(self, dt: float, inputs: Mapping[str, Any]) -> StepReport | None:
        """Predict, if that is routine."""
        model = self._last_motion
        if model is None or inputs or dt != model.call.args[0]:
            model = motion_model(self._motion, dt, inputs, self._settings)
            self._last_motion = None if inputs or self._motion.noise is None else model
        if not self._stage(model, 0, self._limits, _NO_ROWS, fits := self._motion_fits):
            return None
        report, nonlinearity = self._prediction, fits.item(FIT_NONLINEARITY)
        if report is None or report.nonlinearity != nonlinearity:  # A report is immutable.
            fields = _UNSPLIT | {"nonlinearity": nonlinearity}
            report = self._prediction = report_of(StepReport, fields)
        return report

    def update(self, z: Any, sensor: Any, R: Any, inputs: Mapping[str, Any]) -> UpdateReport | None:
        """Update, if that is routine."""
        self.answers = None
        is_as_before = (
            sensor is self._sensor
            and R is None
            and not inputs
            and type(z) is np.ndarray
            and z.shape == self._z_shape
            and z.dtype is FLOAT
            and math.isfinite(z.item(0))
        )
        if not is_as_before and (z := self._read(z, sensor, R, inputs)) is None:
            return None
        model, limits, zs, rooms = self._sensing
        zs[...] = z
        if not rooms:
            rooms += _room_for_fits(zs.size, self._batches > _BRIEF)
            self._batches += 1
        fits, innovation, cov = rooms.pop()
        if not self._stage(model, 1, limits, zs, fits):
            return None
        fields = _ACCEPTED.copy()
        fields["nonlinearity"] = fits.item(FIT_NONLINEARITY)
        fields["log_likelihood"] = fits.item(FIT_LOG_LIKELIHOOD)
        fields["innovation"], fields["innovation_cov"] = innovation, cov
        return report_of(UpdateReport, fields)

    def _read(self, z: Any, sensor: Any, R: Any, inputs: Mapping[str, Any]) -> Array | None:
        """Get ready for an update; return its z, unless the kernel cannot take it."""
        if type(sensor) is not Sensor:
            return None
        measurement = read_measurement(z, spec := spec_of(sensor), R, inputs, self._settings)
        if type(measurement) is not Measurement or measurement.model.call.observed is not None:
            return None
        z, model = measurement
        buffers = self._sensing[2:] if z.shape == self._z_shape else (np.empty((1, len(z))), [])
        self._sensing = model, lane_limits(self._settings, len(z), model.is_probed), *buffers
        is_steady = R is None and not inputs and spec.noise is not None
        self._sensor, self._z_shape = sensor if is_steady else _NO_SENSOR, z.shape
        return z

    def _stage(self, model: StepModel, stage: int, limits: Array, zs: Array, fits: Array) -> bool:
        """Take a stage and fill `fits`, or say that it is not routine."""
        call, plan, self.answers = model.call, model.plan, None
        if not model.is_plain:
            return False
        given: Any
        points, self._points = self._points, None  # They are the model's to keep or change.
        if type(call.function) is LinearMap:
            source, given = MATRIX, model.matrix()
        else:
            if points is None:
                points = kernels.place_points(self._state, self._settings.dim, self._layout)
            source, given = ANSWERED, call_at_once(call, points)
            if type(given) is not np.ndarray:
                self.answers = [given]
                return False
        del points  # so that their memory can serve again
        points = self._buffer.vacant()
        _, stuck = (self._advance or kernels.advance_tracks)(
            self._tracks, stage, stage + 1, source, given, plan, source, given, plan, self._layout,
            limits, _ONE_STEP, zs, self._state, self._scores, self._buffer.array, _NO_ROWS,
            _NO_MATRICES, fits, _NO_ROWS, _NO_ROWS, self._stuck,
        )  # fmt: skip
        if stuck:
            self.answers = None if source == MATRIX else [given]
            return False
        self.stack, self._points, self._advance = None, points, self._advance or lane_kernel()
        return True
