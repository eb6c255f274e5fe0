"""Smoothing with a fixed lag: each estimate is settled once its window of samples has passed."""

from collections import deque
from typing import NamedTuple

from gsf.base.stack import Stack
from gsf.runs.forward import Belief, Step, Stepper
from gsf.runs.progress import Meter
from gsf.runs.recorder import Recorder
from gsf.runs.samples import Sample
from gsf.step.backward import Crossing, step_back


class _Waiting(NamedTuple):
    """A sample that has been filtered, and not yet smoothed."""

    number: int
    time: float
    crossing: Crossing | None  # the prediction that led to it, if any


class Smoother:
    """Takes a filter's steps in order, and records each estimate once its `lag` has passed."""

    def __init__(self, stepper: Stepper, lag: float, recorder: Recorder, meter: Meter) -> None:
        self._stepper, self._lag, self._recorder, self._meter = stepper, lag, recorder, meter
        self._window: deque[_Waiting] = deque()

    def add(self, number: int, before: Belief, sample: Sample, step: Step) -> None:
        """Take the step from `before`, having settled the samples for which it comes too late."""
        time, lag, crossing = step.belief.time, self._lag, None
        # Times such as 0.1 k miss a lag of 0.3 by rounding.
        reach = lag * (1 + 1e-9) + 4e-16 * abs(time) if lag else 0.0
        in_reach = (i for i, each in enumerate(self._window) if time - each.time <= reach)
        self._settle(next(in_reach, len(self._window)), before.stack)
        if step.prediction is not None and sample.dt is not None:
            inputs = sample.motion_inputs
            crossing = self._stepper.crossing(before.stack, step.prediction, sample.dt, inputs)
        self._window.append(_Waiting(number, time, crossing))

    def finish(self, last: Belief) -> None:
        """Settle all samples that are left."""
        self._settle(len(self._window), last.stack)

    def _settle(self, count: int, stack: Stack) -> None:
        """Go back from the filter's latest `stack`, and record the oldest `count` samples."""
        if not count:
            return
        first = self._window[0].number
        for number, _, crossing in reversed(self._window):
            self._meter.check()
            if number < first + count:
                self._recorder.note_estimate(number, stack)
            if crossing is not None and number > first:
                stack = step_back(stack, crossing, self._stepper.settings)
        for _ in range(count):
            self._window.popleft()
