"""A whole run of series that share their times and inputs; often of just one.

While a series is one Gaussian and nothing is unusual, it is a lane of `gsf.kernels.tracks`, which
writes straight into the results. Any stage that needs more is taken by `gsf.step`, with the
model's answer if there is one, and the series rejoins the lanes as soon as it can.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.kernels.lanes import LANES
from gsf.kernels.records import ANSWERED, MATRIX, link_columns
from gsf.models import Motion, Sensor, spec_of
from gsf.runs.forward import Belief, Stepper, naming, noise_among, shown
from gsf.runs.lane import lane_layout, lane_limits
from gsf.runs.recorder import Recorder
from gsf.runs.samples import Timetable, regular_readings
from gsf.step.alternatives.evidence import read_evidence, with_answers
from gsf.step.backward import Crossing, Links, step_back
from gsf.step.doubt import Doubt
from gsf.step.model.binding import StepModel, motion_model
from gsf.step.model.calls import call_aloud
from gsf.step.model.compiled import entry_point
from gsf.step.model.measurement import Measurement
from gsf.step.model.spec import LinearMap
from gsf.step.predict import predict
from gsf.step.update import update

_CHUNKS = 200  # of a run, for its progress bar

# What the kernel is told of a model: its source, its matrix or values, and its plan.
_Feed = tuple[int, Array, Array]
_NOTHING = np.empty((0, 0))


class Cohort:
    """Series on their way through a `Timetable`, each from a belief of its own.

    With `numbers`, errors and warnings name each series by its number.
    """

    def __init__(
        self,
        stepper: Stepper,
        beliefs: Sequence[Belief],
        timetable: Timetable,
        series: Sequence[Any],
        recorder: Recorder,
        *,
        smooths: bool = False,
        numbers: Sequence[int] | None = None,
    ) -> None:
        self._stepper, self._timetable, self._series = stepper, timetable, series
        self._recorder, self._numbers, self._smooths = recorder, numbers, smooths
        settings, count, samples = stepper.settings, len(beliefs), len(timetable.times)
        dim, self._layout = settings.dim, lane_layout(stepper)
        self._zs = regular_readings(series, samples) if self._layout else None
        recorder.make_room(len(self._zs.blank) if self._zs else 0)

        self._states, self._scores = np.zeros((count, 1 + dim + dim * dim)), np.zeros((count, 2))
        self._doubts = [belief.doubt for belief in beliefs]
        self._apart: dict[int, Stack] = {}  # the series that are not in a lane
        self._lanes: Any = None  # the others, once they have been listed
        self._stuck = np.empty(count, np.int64)
        self._links = np.empty((count * samples if smooths else 0, link_columns(dim).end))
        self._crossings: list[dict[int, Crossing]] = [{} for _ in beliefs]  # all but single links
        self._compiled: dict[Any, Any] = {}
        self._stage, self._current = 0, 0 if count == 1 else None
        for number, (_, stack, doubt) in enumerate(beliefs):
            self._hold(number, stack, doubt)

    def filter(self, progress: bool) -> list[Belief]:
        """Take every series through every sample, and return where each ends."""
        times, dts = self._timetable.times, self._timetable.dts
        if self._stepper.ignores_dt and (steps := dts[~np.isnan(dts)]).size:
            for dt in steps[0], steps.min(), steps.max():
                self._doubts = [doubt.after_step(float(dt)) for doubt in self._doubts]
        ends = range(len(times), 0, -max(len(times) // _CHUNKS if progress else len(times), 1))
        with naming(self._place):
            steady = self._steady_models()
            for end in shown(ends[::-1], "Filtering", progress):
                while self._stage < 2 * end:
                    self._advance(steady, 2 * end)
        return [Belief(float(times[-1]), *self._belief_of(n)) for n in range(len(self._series))]

    def smooth(self, progress: bool) -> None:
        """Go back through every series, after `filter`."""
        last, count = len(self._timetable.times) - 1, len(self._series)
        plain = [n for n in range(count) if not self._crossings[n] and n not in self._apart]
        for number in range(count):
            self._recorder.forget_estimates(number)
        self._smooth_lanes(plain, last, 0)
        for number in sorted(set(range(count)) - set(plain)):
            stack, crossings = self._belief_of(number)[0], self._crossings[number]
            self._current, stops, sample = number, sorted({0, *crossings}), last
            with naming(self._place):
                for due in shown(range(last, 0, -1), "Smoothing", progress and count == 1):
                    if due != sample:
                        continue
                    self._stage, stops = 2 * sample, stops if stops[-1] <= sample else stops[:-1]
                    if len(stack) == 1 and stops[-1] < sample:
                        self._states[number] = stack.table
                        self._smooth_lanes([number], sample, stops[-1])
                        stack, sample = self._lane_of(number), stops[-1]
                        continue
                    row = self._recorder.row(number, sample)
                    if not math.isnan(self._timetable.dts[sample]):
                        single = Links(self._links[row : row + 1], np.zeros(1, np.int64))
                        crossing = crossings.pop(sample, single)
                        stack = step_back(stack, crossing, self._stepper.settings)
                    self._recorder.note_estimate(row - 1, stack)
                    sample -= 1

    def _smooth_lanes(self, numbers: list[int], sample: int, first: int) -> None:
        if numbers:
            out, angles = self._recorder, self._stepper.settings.angles
            arrays = self._states, out.means, out.covs, out.tables, self._links
            dts = self._timetable.dts
            kernels.smooth_tracks(np.array(numbers, np.int64), sample, first, dts, angles, *arrays)

    def _place(self) -> str:
        sample = self._stage // 2
        return f"{self._label()}sample {sample} at time {self._timetable.times[sample]}"

    def _label(self) -> str:
        if self._numbers is None:
            return ""
        return f"series {self._numbers[self._current or 0]}, "

    def _lane_of(self, number: int) -> Stack:
        return Stack(self._states[number : number + 1].copy(), self._stepper.settings.angles)

    def _belief_of(self, number: int) -> tuple[Stack, Doubt]:
        if number in self._apart:
            return self._apart[number], self._doubts[number]
        doubt = self._doubts[number].with_scores(self._scores[number].tolist())
        return self._lane_of(number), doubt

    def _hold(self, number: int, stack: Stack, doubt: Doubt) -> None:
        """Put a series into a lane if it can be, and otherwise apart."""
        self._doubts[number], was_apart = doubt, number in self._apart
        if len(stack.table) == 1 and self._zs is not None and doubt.is_routine:
            self._states[number, 1:], self._scores[number] = stack.table[0, 1:], doubt[:2]
            self._apart.pop(number, None)
        else:
            self._apart[number] = stack
        if was_apart != (number in self._apart):
            self._lanes = None

    def _advance(self, steady: Sequence[StepModel | None], end: int) -> None:
        """Take at least the next stage. `steady` has those models that hold for the whole run."""
        count, apart, values = len(self._series), self._apart, None
        due: Any = range(count)
        if len(apart) < count:
            if self._lanes is None:
                self._lanes = np.array([n for n in range(count) if n not in apart], np.int64)
            with np.errstate(all="ignore"):
                stuck, values = self._advance_lanes(steady, self._stage + 1 if apart else end)
            if stuck is not None:
                due = sorted([*apart, *stuck])
            elif count > 1:
                values = None
        lanes = self._lanes
        for number in due:
            answers: list[Any] | None = None
            if isinstance(values, np.ndarray) and number not in apart:
                slot, size = int(np.searchsorted(lanes, number)), len(values) // len(lanes)
                answers = [values[slot * size : (slot + 1) * size]]
            elif isinstance(values, Exception):
                answers = [values]
            self._current = number
            (self._update if self._stage % 2 else self._predict)(number, answers)
        self._stage += 1

    def _advance_lanes(
        self, steady: Sequence[StepModel | None], end: int
    ) -> tuple[list[int] | None, Array | Exception | None]:
        """Go on until `end` or trouble, and leave the stage at the last one that was tried.

        Returns the series that are stuck there, or None for all; and the model's answer, if any.
        """
        assert self._zs is not None
        assert self._layout is not None
        out, lanes, states, layout = self._recorder, self._lanes, self._states, self._layout.packed
        dts, (zs, is_gap, blank), settings = self._timetable.dts, self._zs, self._stepper.settings
        means, covs, fits, tables = out.means, out.covs, out.fits, out.tables
        scores, links, stuck = self._scores, self._links, self._stuck
        advance, dim, size = (
            kernels.advance_tracks,
            settings.dim,
            len(lanes) * self._layout.points.shape[1],
        )
        standing = [model and self._standing_feed(model) for model in steady]
        limits = [lane_limits(settings, len(blank), is_probed) for is_probed in (False, True)]
        stage, values, found, points, shape = self._stage, None, 0, _NOTHING, (size + LANES, dim)
        if standing[0] and standing[1] and steady[1]:
            stage, found = advance(
                lanes, stage, end, *standing[0], *standing[1], layout, limits[steady[1].is_probed],
                dts, zs, states, scores, points, means, covs, fits, tables, links, stuck,
            )  # fmt: skip
        while stage < end and not found:
            self._stage, updates = stage, stage & 1
            model, feed = steady[updates], standing[updates]
            if model is None or (
                is_gap[stage >> 1] if updates else dts.item(stage >> 1) != model.call.args[0]
            ):
                if (model := self._routine_model(stage)) is None:
                    return None, None
                feed = self._standing_feed(model)
            if feed is None:
                if points is _NOTHING:
                    points = kernels.place_points(states[lanes], dim, layout)
                given = values = call_aloud(model.call, points[:size])
                if type(values) is not np.ndarray:
                    return None, values
                source, plan = ANSWERED, model.plan
            else:
                (source, given, plan), values = feed, None
            points = _NOTHING if standing[1 - updates] else np.empty(shape)
            stage, found = advance(
                lanes, stage, stage + 1, source, given, plan, source, given, plan, layout,
                limits[model.is_probed], dts, zs, states, scores, points, means, covs, fits, tables,
                links, stuck,
            )  # fmt: skip
        self._stage = stage - 1
        # The model may fill the same buffer at its next call.
        return self._stuck[:found].tolist(), np.array(
            values
        ) if found and values is not None else None

    def _predict(self, number: int, answers: list[Any] | None) -> None:
        stepper, sample = self._stepper, self._stage // 2
        time, dt, _, _, inputs, _, _ = self._timetable.sample(sample, None)
        if dt is None and not inputs:
            return
        before, doubt = self._belief_of(number)
        if dt is None:
            self._hold(number, before, stepper.without_prediction(before, inputs, doubt, time))
            return
        prediction = predict(before, stepper.motion, dt, inputs, stepper.settings, answers)
        row = self._recorder.row(number, sample)
        self._recorder.exhausted[row] = prediction.budget_exhausted
        if self._smooths:
            crossing = stepper.crossing(before, prediction, dt, inputs)
            if isinstance(crossing, Links) and len(crossing.table) == 1 and self._zs is not None:
                self._links[row] = crossing.table
            else:
                self._crossings[number][sample] = crossing
        self._hold(number, prediction.stack, doubt)

    def _update(self, number: int, answers: list[Any] | None) -> None:
        settings, sample = self._stepper.settings, self._stage // 2
        time, _, z, sensor, _, inputs, _ = self._timetable.sample(sample, self._series[number])
        evidence = read_evidence(z, sensor, *noise_among(inputs, sensor, None), settings)
        stack, doubt = self._belief_of(number)
        stack, report, doubt = update(stack, with_answers(evidence, answers), settings, doubt)
        row = self._recorder.row(number, sample)
        self._recorder.note_update(row, report)
        if not self._smooths or sample == len(self._timetable.times) - 1:
            self._recorder.note_estimate(row, stack)
        self._hold(number, stack, doubt.voiced(time, self._label()) if report.doubtful else doubt)

    def _routine_model(self, stage: int) -> StepModel | None:
        """Return a stage's model, if lanes can take it."""
        assert self._zs is not None
        settings, sample = self._stepper.settings, stage // 2
        _, dt, _, sensor, motion_inputs, inputs, _ = self._timetable.sample(sample, None)
        if stage % 2 == 0:
            if dt is None:
                return None
            model = motion_model(spec_of(self._stepper.motion), dt, motion_inputs, settings)
        elif type(sensor) is not Sensor or self._zs.is_gap[sample]:
            return None
        else:
            R, inputs = noise_among(inputs, sensor, None)
            measurement = read_evidence(self._zs.blank, sensor, R, inputs, settings)
            assert isinstance(measurement, Measurement)
            model = measurement.model
        return model if model.suits_lanes else None

    def _standing_feed(self, model: StepModel) -> _Feed | None:
        """Return the feed of a model that the kernel can apply without Python."""
        call = model.call
        if type(call.function) is LinearMap:
            return MATRIX, model.matrix(), model.plan
        if call.inputs or not hasattr(call.function, "py_func"):
            return None
        key = call.function, call.vectorized, len(call.state_angles), call.width, bool(call.args)
        if key not in self._compiled:
            self._compiled[key] = entry_point(*key)
        compiled = self._compiled[key]
        return compiled and (compiled.address, _NOTHING, model.plan)

    def _steady_models(self) -> list[StepModel | None]:
        """Return the motion and the sensor, each if it need not be bound anew for every sample."""
        timetable, models = self._timetable, []
        if self._zs is None:
            return [None, None]
        own = timetable.sensors is None and timetable.sensor_inputs is None
        for updates, model, skips in (
            (
                0,
                self._stepper.motion if timetable.motion_inputs is None else None,
                np.isnan(timetable.dts),
            ),
            (1, timetable.sensor if own else None, np.array(self._zs.is_gap)),
        ):
            spec = spec_of(model) if model and type(model) in (Motion, Sensor) else None
            is_fixed = spec and spec.noise and not callable(getattr(spec.function, "matrix", None))
            self._stage = 2 * int(skips.argmin()) + updates  # In case the model does not fit.
            models.append(self._routine_model(self._stage) if is_fixed else None)
        self._stage = 0
        return models
