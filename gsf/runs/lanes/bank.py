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
from gsf.kernels.records import ANSWERED, LIMIT_SURPRISE, MATRIX, REPORT_NIS, SURPRISED
from gsf.kernels.stencil import Layout
from gsf.runs.lanes.feeds import Feed, Feeds, Supply
from gsf.runs.lanes.lane import lane_kernel, lane_limits
from gsf.runs.lanes.points import PointBuffer
from gsf.runs.progress import Meter, Pace, most_stages
from gsf.step.check.further import look_further
from gsf.step.doubt import Doubt
from gsf.step.model.binding import StepModel
from gsf.step.model.calls import Call, call_aloud, call_where_defined
from gsf.step.settings import Settings

_NO_POINTS = np.empty((0, 0))

# The members that must take a stage in full, each with the model's answer for it if there is one.
Deferred = dict[int, list[Any] | None]


class Results(NamedTuple):
    """Where the kernel writes: a row for each sample of each series, or no rows to keep none."""

    means: Array
    covs: Array
    reports: Array
    tables: Array
    links: Array


class Bank:
    """A lane for each series of a cohort."""

    def __init__(self, settings: Settings, layout: Layout, feeds: Feeds, results: Results) -> None:
        self._settings, self._feeds, self._results = settings, feeds, results
        self._layout, self._size = layout.packed, layout.points.shape[1]
        self._dts, self._readings = feeds.timetable.dts, feeds.readings
        count, dim = len(results.reports) // len(self._dts), settings.dim
        self._lanes = np.zeros((count, 1 + dim + dim * dim + 2))
        self.states, self._scores = self._lanes[:, :-2], self._lanes[:, -2:]
        self._deferred = np.empty((count, 2), np.int64)
        # For a model that is not probed, and for one that is.
        self._limits = [lane_limits(settings, self._readings.width, p) for p in (False, True)]
        self._pace = Pace()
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
        motion, sensor = self._feeds.steady
        if not (motion and motion[1] and sensor and sensor[1]):
            return self._stage_by_stage(members, stage, end, meter)
        advance, deferred, pace = lane_kernel(), Deferred(), self._pace
        most = most_stages(len(members), max(self._settings.dim, self._readings.width))
        is_linear = motion[1].source == sensor[1].source == MATRIX
        while (first := stage) < end and not deferred:
            meter.check()
            stop = min(first + (most if is_linear else min(most, pace.stages)), end)
            pace.start()
            stage, found = advance(
                members, first, stop, *motion[1], *sensor[1], self._layout,
                self._limits[sensor[0].is_probed], self._dts, self._readings.rows, self._lanes,
                _NO_POINTS, *self._results, self._deferred,
            )  # fmt: skip
            pace.stop(stage - first)
            self.stage = stage - 1
            deferred = self._with_answers(members, found, None)
            self._finish_surprises(deferred, sensor)
        return deferred

    def _stage_by_stage(self, members: Indices, first: int, end: int, meter: Meter) -> Deferred:
        advance, feeds, steady = lane_kernel(), self._feeds, self._feeds.steady
        limits, dts, (zs, is_gap) = self._limits, self._dts, self._readings
        lanes, deferred, layout = self._lanes, self._deferred, self._layout
        means, covs, reports, tables, links = self._results
        points, buffer = _NO_POINTS, PointBuffer(len(members) * self._size, self._settings.dim)
        # The kernel places the points of the next stage, unless that needs none.
        leaves_points = [not (each and each[1]) for each in reversed(steady)]
        given: Any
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
            model, feed = supply
            is_answer = feed is None  # which a deferred member need not ask for again
            if feed is None:
                if points is _NO_POINTS:
                    points = self._points_of(members)
                source, given, plan = ANSWERED, call_aloud(model.call, points), model.plan
                if type(given) is not np.ndarray:
                    if len(members) == 1:
                        return {members.item(): [given]}
                    given, is_answer = self._values_where_defined(members, model.call), False
            else:
                source, given, plan = feed
            points = room = _NO_POINTS  # Let go of the last, so that their memory can serve again.
            if leaves_points[updates]:
                points, room = buffer.vacant(), buffer.array
            _, found = advance(
                members, stage, stage + 1, source, given, plan, source, given, plan, layout,
                limits[model.is_probed], dts, zs, lanes, room, means, covs, reports, tables, links,
                deferred,
            )  # fmt: skip
            if found:
                left = self._with_answers(members, found, given if is_answer else None)
                if finished := self._finish_surprises(left, supply):
                    self._place_again(finished, members, points)
                if left:
                    return left
        return {}

    def _with_answers(self, members: Indices, found: int, values: Array | None) -> Deferred:
        """Return the members that the kernel has `found`, with their part of a model's `values`."""
        deferred = self._deferred[:found, 0]
        if values is None:
            return dict.fromkeys(deferred.tolist())
        # Copied, since the model may fill the same buffer again.
        own = values.reshape(len(members), -1, values.shape[1])[members.searchsorted(deferred)]
        return {member: [answer] for member, answer in zip(deferred.tolist(), own, strict=True)}

    def _finish_surprises(self, deferred: Deferred, supply: Supply) -> list[int]:
        """Finish and return the members whose z is only a surprise; they leave `deferred`."""
        (model, feed), verdicts = supply, self._deferred[: len(deferred)].tolist()
        surprised = [member for member, verdict in verdicts if verdict == SURPRISED]
        if not surprised or (feed is None and deferred[surprised[0]] is None):
            return []
        if not (cleared := self._straight_further_out(surprised, model)):
            return []
        answers = [(deferred.pop(member) or [_NO_POINTS])[0] for member in cleared]
        feed = feed or Feed(ANSWERED, np.concatenate(answers), model.plan)
        limits, lanes = self._limits[True].copy(), np.array(cleared, np.int64)
        limits[LIMIT_SURPRISE] = np.inf
        _, found = kernels.advance_tracks(
            lanes, self.stage, self.stage + 1, *feed, *feed, self._layout, limits, self._dts,
            self._readings.rows, self._lanes, _NO_POINTS, *self._results, self._deferred,
        )  # fmt: skip
        deferred |= self._with_answers(lanes, found, None)
        return cleared

    def _place_again(self, moved: list[int], members: Indices, points: Array) -> None:
        """Mend the `points` of all members, if there are any, for those that have `moved`."""
        if len(points):
            placed = self._points_of(np.array(moved)).reshape(len(moved), -1)
            points.reshape(len(members), -1)[members.searchsorted(moved)] = placed

    def _straight_further_out(self, members: list[int], model: StepModel) -> list[int]:
        """Return the surprised members for which the audit would find no cause to go on."""
        reports, samples = self._results.reports, len(self._dts)
        surprises = [
            reports.item(member * samples + self.stage // 2, REPORT_NIS) for member in members
        ]
        stack = Stack(self.states[members], self._settings.angles)
        try:
            folded, curved = look_further(stack, surprises, model, self._settings)
        except Exception:  # It will come again in the member's own update, and be named there.
            return []
        return [
            member
            for member, *faults in zip(members, folded, curved, strict=True)
            if not any(faults)
        ]

    def _points_of(self, members: Indices) -> Array:
        return kernels.place_points(self.states[members], self._settings.dim, self._layout)

    def _values_where_defined(self, members: Indices, call: Call) -> Array:
        """Call a model that has raised for some members, so that only those will be deferred."""
        return call_where_defined(call, self._points_of(members)).outputs
