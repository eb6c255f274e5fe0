"""Smoothing a whole sequence: filter it, and go back through its predictions."""

from collections import deque
from typing import NamedTuple

from gsf.mixture import GaussianMixture
from gsf.models import Motion
from gsf.runs.forward import Belief, Step, shown
from gsf.runs.recorder import Recorder
from gsf.step.backward import Crossing, crossing_of, step_back
from gsf.step.settings import Settings


class _Waiting(NamedTuple):
    """A sample that has been filtered, and not yet smoothed."""

    number: int
    time: float
    crossing: Crossing | None  # the prediction that led to it, if any


class Smoother:
    """Takes a filter's steps in order, and records each estimate once its `lag` has passed."""

    def __init__(self, motion: Motion, settings: Settings, lag: float, recorder: Recorder) -> None:
        self._motion, self._settings, self._lag, self._recorder = motion, settings, lag, recorder
        self._window: deque[_Waiting] = deque()

    def add(self, number: int, before: Belief, step: Step) -> None:
        """Take the step from `before`, having settled the samples for which it comes too late."""
        time, lag = step.belief.time, self._lag
        # Times such as 0.1 k miss a lag of 0.3 by rounding.
        reach = lag * (1 + 1e-9) + 4e-16 * abs(time) if lag else 0.0
        in_reach = (i for i, each in enumerate(self._window) if time - each.time <= reach)
        self._settle(next(in_reach, len(self._window)), before.mixture, progress=False)
        crossing = step.prediction and crossing_of(before.mixture, step.prediction)
        self._window.append(_Waiting(number, time, crossing))

    def finish(self, last: Belief, progress: bool) -> None:
        """Settle all samples that are left."""
        self._settle(len(self._window), last.mixture, progress)

    def _settle(self, count: int, mixture: GaussianMixture, progress: bool) -> None:
        """Go back from the filter's latest `mixture`, and record the oldest `count` samples."""
        if not count:
            return
        first = self._window[0].number
        for number, _, crossing in shown(list(reversed(self._window)), "Smoothing", progress):
            if number < first + count:
                self._recorder.note_estimate(number, mixture)
            if crossing is not None and number > first:
                mixture = step_back(mixture, crossing, self._motion, self._settings)
        for _ in range(count):
            self._window.popleft()
