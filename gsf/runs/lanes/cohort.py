"""A whole run of series that share their steps and inputs; often of just one.

While a series is one Gaussian and nothing is unusual, it is a lane of a `Bank`, which writes
straight into the results. Any stage that needs more is taken in full by `gsf.step`, with the
model's answer if there is one. The series stays *outside* until it can be a lane again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.results import Track
from gsf.runs.forward import Belief, Series, Stepper, naming, noise_among
from gsf.runs.lanes.backward import BackwardPass
from gsf.runs.lanes.bank import Bank, Deferred, Results
from gsf.runs.lanes.coast import Coast
from gsf.runs.lanes.feeds import Feeds
from gsf.runs.lanes.lane import lane_layout
from gsf.runs.progress import Meter
from gsf.runs.recorder import Recorder
from gsf.runs.samples import Readings
from gsf.step.doubt import Doubt

_TICKS = 200  # of a progress bar, in one run
_NO_ROWS = np.empty((0, 0))


class Cohort:
    """Series on their way through their samples; a *member* is the index of one.

    They come longest first. Each has the first one's steps and inputs as far as it goes, and
    `rows` of the same width, or none.
    """

    def __init__(
        self, stepper: Stepper, series: Sequence[Series], keep_mixtures: bool, goes_back: bool
    ) -> None:
        self._stepper, self._series = stepper, series
        self._recorder = out = Recorder(series, stepper, keep_mixtures, goes_back)
        rows = [each.rows for each in series if each.rows is not None]
        has_charts = stepper.settings.quaternions is not None
        layout = lane_layout(stepper) if rows and not has_charts else None
        self._coast = Coast(stepper, series[0], out) if has_charts and not goes_back else None
        feeds = None if layout is None else Feeds(stepper, series[0].timetable, Readings.of(rows))
        self.backward = backward = (
            BackwardPass(series, stepper.settings, feeds, out) if goes_back else None
        )
        self._bank = None
        if layout is not None and feeds is not None:
            results = Results(out.means, out.covs, out.reports, out.tables)
            if backward is not None:  # The estimates are recorded on the way back.
                kept = backward.links if len(backward.links) else backward.filtered
                results = Results(out.means[:0], out.covs[:0], out.reports, kept)
            self._bank = Bank(stepper.settings, layout, feeds, results)

        self._doubts = [each.start.doubt for each in series]  # A lane's scores are in the bank.
        self._outside: dict[int, Stack] = {}
        self._in_lane = np.zeros(len(series), dtype=bool)
        self._stage, self._member = 0, 0  # where an error would be from
        self._start()

    def filter(self, meter: Meter) -> None:
        """Take every series through every sample."""
        lengths = [len(each.zs) for each in self._series]
        pauses = range(0, lengths[0], lengths[0] // _TICKS + 1) if meter.is_shown else ()
        share = 0.5 if self.backward else 1.0
        with naming(lambda: self._series[self._member].place(self._stage // 2)):
            for end in sorted({*lengths, *pauses}):
                going = [length for length in lengths if length >= end]
                work = share * sum(0.5 / length for length in going)  # of a stage
                while (before := self._stage) < 2 * end:
                    self._advance(len(going), 2 * end, meter)
                    meter.add(work * (self._stage - before))

    def tracks(self, meter: Meter) -> list[Track]:
        """Return the results after `filter`: smoothed, if the cohort goes back."""
        if self.backward is not None:
            states = _NO_ROWS if self._bank is None else self._bank.states.copy()
            self.backward.smooth(states, self._outside, meter)
        return self._recorder.tracks()

    def charts(self, member: int) -> Array:
        """Return the references (n, r, 4) of a series' charts, if the state has quaternions."""
        first = self._recorder.row(member, 0)
        return self._recorder.references[first : first + len(self._series[member].zs)]

    def end_of(self, member: int) -> Belief:
        """Return where `filter` has left a series."""
        return Belief(self._series[member].timetable.times.item(-1), *self._get(member))

    def _start(self) -> None:
        alike: dict[tuple[int, int], list[int]] = {}
        for member, each in enumerate(self._series):
            alike.setdefault((id(each.start), id(each.timetable)), []).append(member)
        for members in alike.values():
            (_, stack, doubt), timetable, *_ = self._series[members[0]]
            if self._stepper.ignores_dt:
                doubt = _after_steps(doubt, timetable.dts, self._series[members[0]].label)
            for member in members:
                self._doubts[member] = doubt
            if self._bank is not None and _suits_a_lane(stack, doubt):
                self._bank.put(members, stack, doubt)
                self._in_lane[members] = True
            else:
                self._outside.update(dict.fromkeys(members, stack))

    def _get(self, member: int) -> tuple[Stack, Doubt]:
        if self._bank is None or member in self._outside:
            return self._outside[member], self._doubts[member]
        return self._bank.get(member, self._doubts[member])

    def _put(self, member: int, stack: Stack, doubt: Doubt) -> None:
        self._doubts[member] = doubt
        if self._bank is not None and _suits_a_lane(stack, doubt):
            self._bank.put(member, stack, doubt)
            self._outside.pop(member, None)
        else:
            self._outside[member] = stack
        self._in_lane[member] = member not in self._outside

    def _advance(self, going: int, end: int, meter: Meter) -> None:
        """Take the first `going` members through one stage or more, of those before `end`."""
        if self._coast is not None and not self._stage % 2 and self._coasts(end, meter):
            return
        due: Deferred = {member: None for member in self._outside if member < going}
        if len(due) < going:
            due |= self._advance_lanes(going, self._stage + 1 if due else end, meter)
        take = self._update if self._stage % 2 else self._predict
        for member in sorted(due):
            meter.check()
            self._member = member
            take(member, due[member])
        self._stage += 1

    def _coasts(self, end: int, meter: Meter) -> bool:
        """Take the routine stages of a lone series with quaternions; say whether there were any."""
        assert self._coast is not None
        first = self._stage
        try:
            self._put(0, *self._coast.advance(*self._get(0), first // 2, end // 2, meter))
        finally:
            self._stage = self._coast.stage
        return self._stage > first

    def _advance_lanes(self, going: int, end: int, meter: Meter) -> Deferred:
        """Go on until `end` or trouble, and leave the stage at the last one that was tried."""
        assert self._bank is not None
        members = self._in_lane[:going].nonzero()[0]
        try:
            return self._bank.advance(members, self._stage, end, meter)
        except Exception:
            if len(members) > 1:  # One by one, it will show whose error it is.
                return dict.fromkeys(members.tolist())
            self._member = members.item()
            raise
        finally:
            self._stage = self._bank.stage

    def _predict(self, member: int, answers: list[Any] | None) -> None:
        stepper, series, sample = self._stepper, self._series[member], self._stage // 2
        time, dt, _, _, inputs, _, _ = series.timetable.sample(sample, None)
        stack, doubt = self._get(member)
        if dt is None:
            doubt = stepper.without_prediction(stack, inputs, doubt, time, series.label)
            self._put(member, stack, doubt)
            return
        prediction = stepper.predict(stack, time - dt, dt, inputs, answers)
        self._recorder.exhausted[self._recorder.row(member, sample)] = prediction.budget_exhausted
        if self.backward is not None:
            crossing = stepper.crossing(stack, prediction, dt, inputs)
            self.backward.note_crossing(member, sample, crossing)
        self._put(member, prediction.stack, doubt)

    def _update(self, member: int, answers: list[Any] | None) -> None:
        stepper, series, sample = self._stepper, self._series[member], self._stage // 2
        time, _, z, sensor, _, inputs, _ = series.timetable.sample(sample, series.zs)
        R, inputs = noise_among(inputs, sensor, None)
        stack, report, doubt = stepper.update(*self._get(member), z, sensor, R, inputs, answers)
        row = self._recorder.row(member, sample)
        self._recorder.note_update(row, report, stack.chart)
        if self.backward is None:
            self._recorder.note_estimate(row, stack)
        else:
            self.backward.note_filtered(member, sample, stack)
        self._put(member, stack, doubt.voiced(time, series.label) if report.doubtful else doubt)


def _suits_a_lane(stack: Stack, doubt: Doubt) -> bool:
    return len(stack.table) == 1 and doubt.is_routine


def _after_steps(doubt: Doubt, dts: Array, label: str) -> Doubt:
    """Show `doubt` those of a run's steps that tell whether all are even."""
    first = dts.item(int(np.isnan(dts).argmin()))
    for dt in (first, np.fmin.reduce(dts), np.fmax.reduce(dts)) if first == first else ():
        doubt = doubt.after_step(float(dt), label)
    return doubt
