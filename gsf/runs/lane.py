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
from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.kernels.lanes import LANES
from gsf.kernels.records import ANSWERED, FIT_NONLINEARITY, FITS_HEAD, MATRIX
from gsf.kernels.stencil import SCREEN, Layout
from gsf.models import Motion, Sensor, spec_of
from gsf.results import StepReport, UpdateReport, report_of
from gsf.runs.forward import Stepper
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
_FLOAT = np.dtype(float)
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
        audit = limits_of(settings, width, settings.leniency) if is_probed else 4 * [math.inf]
        limits = settings.limits[key] = np.array([most, gate, radius(CONTRADICTING, width), *audit])
    return limits


class Lane:
    """One filter's Gaussian and its scores of doubt, changed in place.

    After a stage that was not routine, `answers` holds the model's answer if it gave one.
    """

    def __init__(self, stepper: Stepper, layout: Layout, stack: Stack, doubt: Doubt) -> None:
        self._settings, self._motion = stepper.settings, spec_of(stepper.motion)
        self._layout, self._doubt = layout.packed, doubt
        self._dim, self._size = layout.points.shape
        self._shape = self._size + LANES, self._dim
        self._state, self._scores = stack.table.copy(), np.array([doubt[:2]])
        self._tracks = np.zeros(1, np.int64)
        self._points: Array | None = None
        self._motion_fits = np.empty((1, FITS_HEAD))
        self._last_motion: StepModel | None = None
        self._sensor: tuple[Any, ...] = (None,)
        self._limits = np.array([lane_limits(self._settings, 1, False).item(0)])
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
        fields = _UNSPLIT.copy()
        fields["nonlinearity"] = fits.item(FIT_NONLINEARITY)
        return report_of(StepReport, fields)

    def update(self, z: Any, sensor: Any, R: Any, inputs: Mapping[str, Any]) -> UpdateReport | None:
        """Update, if that is routine."""
        self.answers = None
        if type(sensor) is not Sensor:
            return None
        known = self._sensor
        if (
            sensor is known[0]
            and R is None
            and not inputs
            and type(z) is np.ndarray
            and z.shape == known[3]
            and z.dtype is _FLOAT
        ):
            model, limits, zs = known[1], known[2], z[None].copy()
            if not math.isfinite(zs.item(0)):
                return None
        else:
            measurement = read_measurement(z, spec := spec_of(sensor), R, inputs, self._settings)
            if type(measurement) is not Measurement or measurement.model.call.observed is not None:
                return None
            z, model = measurement
            limits, zs = lane_limits(self._settings, len(z), model.is_probed), z[None]
            if R is None and not inputs and spec.noise is not None:
                self._sensor = sensor, model, limits, z.shape
        width = zs.size
        fits = np.empty((1, FITS_HEAD + width + width * width))
        if not self._stage(model, 1, limits, zs, fits):
            return None
        fits.setflags(write=False)
        fields = _ACCEPTED.copy()
        fields["nonlinearity"], fields["log_likelihood"] = fits.item(0), fits.item(1)
        fields["innovation"] = fits[0, FITS_HEAD : FITS_HEAD + width]
        fields["innovation_cov"] = fits[0, FITS_HEAD + width :].reshape(width, width)
        return report_of(UpdateReport, fields)

    def _stage(self, model: StepModel, stage: int, limits: Array, zs: Array, fits: Array) -> bool:
        """Take a stage and fill `fits`, or say that it is not routine."""
        call, _, _, plan, _, _, is_plain = model
        self.answers = None
        if not is_plain:
            return False
        given: Any
        if type(call.function) is LinearMap:
            source, given = MATRIX, model.matrix()
        else:
            points, self._points = self._points, None  # They are the model's to keep or change.
            if points is None:
                points = kernels.place_points(self._state, self._dim, self._layout)
            source, given = ANSWERED, call_at_once(call, points[: self._size])
            if type(given) is not np.ndarray:
                self.answers = [given]
                return False
        points = np.empty(self._shape)
        _, stuck = kernels.advance_tracks(
            self._tracks, stage, stage + 1, source, given, plan, source, given, plan, self._layout,
            limits, _ONE_STEP, zs, self._state, self._scores, points, _NO_ROWS, _NO_MATRICES, fits,
            _NO_ROWS, _NO_ROWS, self._tracks,
        )  # fmt: skip
        if stuck:
            self.answers = None if source == MATRIX else [given]
            return False
        self.stack, self._points = None, points
        return True
