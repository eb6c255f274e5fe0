"""A bank of filters with one Gaussian each, stepped together by `gsf.kernels.tracks`.

A *stage* is the prediction of sample i, numbered 2 i, or its update, 2 i + 1. Most stages of most
runs pass through `Bank.advance`, so its loop is written for speed.
"""

from typing import Any, NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices
from gsf.base.quiet import quietly
from gsf.base.stack import Stack
from gsf.kernels.records import (
    ANSWERED,
    LIMIT_SURPRISE,
    MATRIX,
    REPORT_NIS,
    REPORT_VERDICT,
    SURPRISED,
)
from gsf.kernels.stencil import Layout
from gsf.runs.lanes.feeds import Feed, Feeds, Supply
from gsf.runs.lanes.lane import lane_kernel, lane_limits
from gsf.runs.lanes.points import PointBuffer
from gsf.runs.progress import Meter, Pace, most_stages
from gsf.step.check.further import look_further
from gsf.step.doubt import Doubt
from gsf.step.model.binding import StepModel
from gsf.step.model.calls import call_aloud, call_where_defined
from gsf.step.settings import Settings

_NO_POINTS = np.empty((0, 0))

# The members that must take a stage in full, each with the model's answer for it if there is one.
Deferred = dict[int, list[Any] | None]


class Results(NamedTuple):
    """Where the kernel writes: a row for each sample of each series, or no rows to keep none."""

    means: Array
    covs: Array
    reports: Array
    kept: Array  # its Gaussian as a table, or the link that led to it


class Bank:
    """A lane for each series of a cohort."""

    def __init__(self, settings: Settings, layout: Layout, feeds: Feeds, results: Results) -> None:
        self._settings, self._feeds, self._results = settings, feeds, results
        self._layout, self._size = layout.packed, layout.points.shape[1]
        self._dts, self._readings = feeds.timetable.dts, feeds.readings
        count, dim = len(results.reports) // len(self._dts), settings.dim
        self._lanes = np.zeros((count, 1 + dim + dim * dim + 2))
        self.states, self._scores = self._lanes[:, :-2], self._lanes[:, -2:]
        # For a model that is not probed, and for one that is.
        self._limits = [lane_limits(settings, self._readings.width, p) for p in (False, True)]
        self._pace, self._kernel = Pace(), lane_kernel()
        self.stage = 0  # the last one that was tried

    def put(self, members: int | list[int], stack: Stack, doubt: Doubt) -> None:
        """Set the Gaussian and the scores of doubt of some lanes."""
        self.states[members, 1:], self._scores[members] = stack.table[0, 1:], doubt.misfits

    def get(self, member: int, doubt: Doubt) -> tuple[Stack, Doubt]:
        """Return a lane's Gaussian, and `doubt` with the lane's scores."""
        stack = Stack(self.states[member : member + 1].copy(), self._settings.angles)
        return stack, doubt.with_scores(self._scores[member].tolist())

    @quietly
    def advance(self, members: Indices, stage: int, end: int, meter: Meter) -> Deferred:
        """Take `members` through the stages before `end`, or until some are deferred in one."""
        (motion, sensor), self._kernel = self._feeds.steady, lane_kernel()
        if not (motion and motion[1] and sensor and sensor[1]):
            return self._stage_by_stage(members, stage, end, meter)
        feeds, limits = motion[1] + sensor[1], self._limits[sensor[0].is_probed]
        most = most_stages(len(members), max(self._settings.dim, self._readings.width))
        is_linear, pace = motion[1].source == sensor[1].source == MATRIX, self._pace
        while (first := stage) < end:
            meter.check()
            stop = min(first + (most if is_linear else min(most, pace.stages)), end)
            pace.start()
            stage, found = self._run(members, first, stop, feeds, limits, _NO_POINTS)
            pace.stop(stage - first)
            self.stage = stage - 1
            if found and (deferred := self._deferred(members, sensor, None)):
                return deferred
        return {}

    def _stage_by_stage(self, members: Indices, first: int, end: int, meter: Meter) -> Deferred:
        feeds, steady, dts, is_gap = self._feeds, self._feeds.steady, self._dts, self._readings[1]
        points, buffer = _NO_POINTS, PointBuffer(len(members) * self._size, self._settings.dim)
        # The kernel places the points of the next stage, unless that needs none.
        leaves_points = [not (each and each[1]) for each in reversed(steady)]
        feed: Any
        for stage in range(first, end):
            if meter.is_cancelled:
                meter.check()
            self.stage, updates = stage, stage & 1
            supply = steady[updates]
            if supply is None or (
                is_gap[stage >> 1] if updates else dts.item(stage >> 1) != supply[0].call.args[0]
            ):
                supply = feeds.at(stage)
                if supply is None and feeds.is_idle(stage):
                    continue
                if supply is None:
                    return dict.fromkeys(members.tolist())
            (model, feed), answer = supply, None
            if feed is None:
                points = self._points_of(members) if points is _NO_POINTS else points
                values = answer = call_aloud(model.call, points)
                if type(values) is not np.ndarray:
                    if len(members) == 1:
                        return {members.item(): [values]}
                    # It has raised for some members, and only those are to be deferred.
                    values = call_where_defined(model.call, self._points_of(members)).outputs
                    answer = None
                feed = ANSWERED, values, model.plan
            points = room = _NO_POINTS  # Let go of the last, so that their memory can serve again.
            if leaves_points[updates]:
                points, room = buffer.vacant(), buffer.array
            limits = self._limits[model.is_probed]
            if self._run(members, stage, stage + 1, feed + feed, limits, room)[1]:
                if deferred := self._deferred(members, supply, answer):
                    return deferred
                points = _NO_POINTS  # Some have moved since.
        return {}

    def _run(
        self, members: Indices, first: int, stop: int, feeds: Any, limits: Array, room: Array
    ) -> Any:
        """Call `advance_tracks`, with the motion's and the sensor's `feeds` end to end."""
        arrays = self._layout, limits, self._dts, self._readings.rows, self._lanes, room
        return self._kernel(members, first, stop, *feeds, *arrays, *self._results)

    def _deferred(self, members: Indices, supply: Supply, answer: Any) -> Deferred:
        """Return those that the kernel has left, each with its part of the model's `answer`.

        Where z is only a surprise, and the audit would find no cause to go on, it is taken in.
        """
        (model, feed), reports = supply, self._results.reports
        rows = members * len(self._dts) + self.stage // 2
        left = reports[rows, REPORT_VERDICT].nonzero()[0]
        if answer is not None:  # Copied, since the model may fill the same buffer again.
            answer = answer.reshape(len(members), -1, model.width)[left]
        members, rows = members[left], rows[left]
        surprised = (reports[rows, REPORT_VERDICT] == SURPRISED).nonzero()[0]
        if len(surprised) and (feed or answer is not None):
            surprises = reports[rows[surprised], REPORT_NIS].tolist()
            if len(cleared := surprised[self._are_straight(members[surprised], surprises, model)]):
                feed = feed or Feed(ANSWERED, answer[cleared].reshape(-1, model.width), model.plan)
                limits = self._limits[True].copy()
                limits[LIMIT_SURPRISE] = np.inf
                stage = self.stage
                self._run(members[cleared], stage, stage + 1, feed + feed, limits, _NO_POINTS)
        left = reports[rows, REPORT_VERDICT].nonzero()[0]
        return {members.item(i): None if answer is None else [answer[i]] for i in left.tolist()}

    def _are_straight(self, members: Indices, surprises: list[float], model: StepModel) -> Any:
        """Say for each member whether h neither folds nor bends, as far out as its surprise."""
        stack = Stack(self.states[members], self._settings.angles)
        try:
            faults = look_further(stack, surprises, model, self._settings)
        except Exception:  # It will come again in the member's own update, and be named there.
            return [False] * len(members)
        return [not any(own) for own in zip(*faults, strict=True)]

    def _points_of(self, members: Indices) -> Array:
        return kernels.place_points(self.states[members], self._settings.dim, self._layout)
