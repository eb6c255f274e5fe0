"""The routine samples of a series with quaternions, of which most have no measurement."""

import numpy as np

from gsf.base.arrays import Array
from gsf.base.chart import Chart
from gsf.base.stack import Stack
from gsf.models import Sensor
from gsf.runs.forward import Series, Stepper, noise_among
from gsf.runs.lanes.charted import lane_for
from gsf.runs.lanes.lane import Lane
from gsf.runs.progress import Meter
from gsf.runs.recorder import Recorder
from gsf.step.doubt import Doubt

_AT_ONCE = 128  # estimates that are recorded together


class Coast:
    """Takes a lone series through its samples, for as long as its stages need no whole step.

    A mixture's predictions are whole steps, but it too is spared the updates that are gaps.
    """

    def __init__(self, stepper: Stepper, series: Series, recorder: Recorder) -> None:
        self._stepper, self._series, self._recorder = stepper, series, recorder
        self._gaps = _gaps_of(series)
        self._lane: Lane | None = None
        self.stage = 0  # the first one that has not been taken

    def advance(
        self, stack: Stack, doubt: Doubt, sample: int, end: int, meter: Meter
    ) -> tuple[Stack, Doubt]:
        """Go on from the start of `sample`, at most to that of `end`."""
        goes_on = self.stage == 2 * sample  # If not, whole steps have had the estimate meanwhile.
        self.stage, end = 2 * sample, min(end, sample + _AT_ONCE)
        meter.check()
        if len(stack) > 1 or not doubt.is_routine:
            self._lane = None
        elif self._lane is None or not goes_on:
            self._lane = lane_for(self._stepper, stack, self._lane)
        if self._lane is None:
            return self._through_gaps(stack, doubt, sample, end, meter), doubt
        return self._in_lane(self._lane, stack, doubt, sample, end)

    def _in_lane(
        self, lane: Lane, stack: Stack, doubt: Doubt, first: int, end: int
    ) -> tuple[Stack, Doubt]:
        (_, timetable, zs, *_), recorder = self._series, self._recorder
        state, states, reports = lane.state_of(stack, doubt), [], {}
        for i in range(first, end):
            _, dt, z, sensor, inputs, sensing, _ = timetable.sample(i, zs)
            if dt is None or not (predicted := lane.predict(state, dt, inputs)):
                break
            state, self.stage = predicted[0], 2 * i + 1
            if not self._gaps[i]:
                R, sensing = noise_among(sensing, sensor, None)
                if not (updated := lane.update(state, z, sensor, R, sensing)):
                    break
                state, reports[i] = updated
            states.append(state)
            self.stage += 1
        if states:
            rows, references = map(np.concatenate, zip(*states, strict=True))
            chart = Chart(stack.chart.quaternions, references)
            recorder.note_gaussians(first, Stack(rows[:, :-2].copy(), stack.angles, None, chart))
            recorder.note_gaps(slice(first, first + len(states)), False)
            for i, report in reports.items():
                recorder.note_update(i, report)
        return lane.stack_at(state), lane.doubt_at(state, doubt)

    def _through_gaps(
        self, stack: Stack, doubt: Doubt, first: int, end: int, meter: Meter
    ) -> Stack:
        for i in range(first, end):
            time, dt, _, _, inputs, _, _ = self._series.timetable.sample(i, None)
            if dt is None or not self._gaps[i]:
                break
            meter.check()
            prediction = self._stepper.predict(stack, time - dt, dt, inputs)
            stack, self._recorder.exhausted[i] = prediction.stack, prediction.budget_exhausted
            self._recorder.note_estimate(i, stack)
            self.stage += 2
        self._recorder.note_gaps(slice(first, self.stage // 2), doubt.doubtful)
        return stack


def _gaps_of(series: Series) -> Array:
    """Say which samples surely have no measurement. In clutter, NaN is an empty scan."""
    timetable, rows = series.timetable, series.rows
    is_plain = [type(each) is Sensor for each in timetable.sensors or [timetable.sensor]]
    if rows is None or not all(is_plain):
        return np.array([z is None for z in series.zs])
    return np.asarray(np.isnan(rows).all(axis=1))
