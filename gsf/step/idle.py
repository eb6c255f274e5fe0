"""The shortcut for a step in which one Gaussian stays one Gaussian.

It is tried once an update has left one Gaussian unsplit. It runs the same kernels as the general
path, in one call, and builds little else. Whatever is unusual, mistakes included, it leaves to the
general path, along with the model's answer if it has one by then. It is written for speed, since
most steps of most filters are of this kind.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Mask
from gsf.kernels.records import Layout, Noise
from gsf.kernels.stencil import SCREEN
from gsf.mixture import GaussianMixture
from gsf.models import LinearMap, Motion, Sensor
from gsf.results import StepReport, UpdateReport, report_of
from gsf.step.audit import routine_limits
from gsf.step.calls import as_outputs, ask
from gsf.step.doubt import CALM, Doubt
from gsf.step.evaluation import WIDE_SWING
from gsf.step.gate import rejects
from gsf.step.measurement import angle_mask
from gsf.step.probe import SCREEN_MARGIN
from gsf.step.settings import Settings

_NO_Z, _NO_POINTS = np.empty(0), np.zeros(4)
_FLOAT, _PLAIN = np.dtype(float), (float, list, tuple)
_UNSPLIT: dict[str, Any] = {
    "components_before": 1,
    "components_after": 1,
    "splits": 0,
    "pruned_weight": 0.0,
    "budget_exhausted": False,
    "doubtful": False,
}
_ACCEPTED = _UNSPLIT | {"rejected": False, "origins": None}


def _plan(layout: Layout) -> Array:
    sizes = layout.stencil, layout.start, layout.points.shape[1], layout.weights.shape[1]
    return np.r_[sizes, layout.points.ravel(), layout.weights.ravel()]


def _plain_vector(z: Any) -> Array | None:
    """Return z as a new array (m,), if it is plainly that many finite numbers."""
    if type(z) is np.ndarray and z.dtype is _FLOAT and z.ndim == 1:
        vector = z.copy()
    elif type(z) is np.ndarray or isinstance(z, _PLAIN):
        try:
            vector = np.array(z, ndmin=1)
        except ValueError:
            return None
        if vector.dtype.kind not in "fi" or vector.ndim != 1:
            return None
        vector = vector.astype(float, copy=False)
    else:
        return None
    entries = vector.tolist()
    return vector if entries and math.isfinite(sum(entries)) else None


class Shortcut:
    """What the idle steps of one filter have in common."""

    def __init__(self, settings: Settings, angles: Mask) -> None:
        rule = settings.rule_for(settings.dim)
        self._layout = rule.plain if settings.splitter is None else rule.first
        self._usable = settings.bounds is None and not (
            settings.splitter is None and rule.may_be_indefinite
        )
        self._settings, self._angles, self._has_angles = settings, angles, bool(angles.any())
        self._plan, (self._dim, self._size) = _plan(self._layout), self._layout.points.shape
        self._tolerance = settings.tolerance * (
            SCREEN_MARGIN if self._layout.stencil == SCREEN else 1
        )
        self._limits: dict[int, tuple[float, ...]] = {}

    def predict(
        self,
        prior: GaussianMixture,
        motion: Motion,
        dt: float,
        inputs: Mapping[str, Any],
        doubt: Doubt,
        answers: list[Any],
    ) -> tuple[GaussianMixture, StepReport] | None:
        """Predict, or return None. The model's answer, if it was called, is added to `answers`."""
        if prior._packed is None or not (self._usable and motion._may_idle):
            return None
        noise = motion._noise
        if noise is None:
            noise, inputs = motion._noise_and_inputs((dt,), inputs)
        stepped = self._step(
            prior, motion.f, motion.vectorized, (dt,), inputs, noise, self._angles, _NO_Z, answers
        )
        if stepped is None or not stepped[1] <= self._tolerance:
            return None
        fields = _UNSPLIT.copy()
        fields["nonlinearity"] = stepped[1]
        if doubt is not CALM:
            fields["doubtful"] = doubt.doubtful
        return GaussianMixture._of_packed(stepped[0], self._angles), report_of(StepReport, fields)

    def update(
        self,
        prior: GaussianMixture,
        z: Any,
        sensor: Any,
        R: Any,
        inputs: Mapping[str, Any],
        doubt: Doubt,
        answers: list[Any],
    ) -> tuple[GaussianMixture, UpdateReport, Doubt] | None:
        """Update, or return None. The model's answer, if it was called, is added to `answers`."""
        if prior._packed is None or not (
            self._usable and type(sensor) is Sensor and sensor._may_idle
        ):
            return None
        z = _plain_vector(z)
        if z is None:
            return None
        noise, width = sensor._noise, len(z)
        if noise is None or R is not None:
            noise, inputs = sensor._noise_and_inputs((), inputs, R)
        if noise.singular:
            return None
        angles = angle_mask(sensor.angles, width, True)
        stepped = self._step(
            prior, sensor.h, sensor.vectorized, (), inputs, noise, angles, z, answers
        )
        if stepped is None:
            return None
        packed, nonlinearity, log_likelihood, distance, sharpness = stepped
        if width not in self._limits:
            self._limits[width] = routine_limits(width, self._settings)
        farthest, sharpest, most_strain, most_left = self._limits[width]
        is_routine = (
            distance < farthest
            and sharpness <= sharpest
            and nonlinearity * distance**2 <= most_strain
            and nonlinearity < most_left
        )
        if not (is_routine or not self._layout.stencil or type(sensor.h) is LinearMap):
            return None  # It calls for an audit.
        if not nonlinearity <= self._tolerance or rejects(self._settings.gate, distance, width):
            return None
        fields = _ACCEPTED.copy()
        if doubt is not CALM or not distance < farthest:
            doubt = doubt.after(distance, width, False, True, 0.0)
            fields["doubtful"] = doubt.doubtful
        innovation = packed[-width - width * width :]
        innovation.setflags(write=False)
        fields["nonlinearity"], fields["log_likelihood"] = nonlinearity, log_likelihood
        fields["innovation"] = innovation[:width]
        fields["innovation_cov"] = innovation[width:].reshape(width, width)
        report = report_of(UpdateReport, fields)
        return GaussianMixture._of_packed(packed, self._angles), report, doubt

    def _step(
        self,
        prior: GaussianMixture,
        function: Any,
        vectorized: bool,
        args: tuple[float, ...],
        inputs: Mapping[str, Any],
        noise: Noise,
        angles: Mask,
        z: Array,
        answers: list[Any],
    ) -> tuple[Array, float, float, float, float] | None:
        packed, width, plan = prior._packed, len(angles), self._plan
        if not noise.is_plain or len(noise.mean) != width:
            return None
        values: Array | None
        if type(function) is LinearMap:
            values, plan = function.at(*args, **inputs), _NO_POINTS
            if values.shape != (width, self._dim):
                return None
        elif (
            self._has_angles
            and np.abs(prior._stack.factors[0, self._angles] @ self._layout.points).max()
            >= WIDE_SWING
        ):
            return None
        else:
            points = kernels.idle_points(packed, plan, self._dim)
            answers.append(answer := ask(function, vectorized, (points,), args, inputs))
            if (values := as_outputs(answer, self._size, width)) is None:
                return None
        floor = self._settings.floors[z is not _NO_Z]
        return kernels.idle_step(
            values, packed, plan, floor, noise.covs, noise.factors, angles, self._angles, z
        )
