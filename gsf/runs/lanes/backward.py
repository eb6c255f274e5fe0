"""What a run keeps of its predictions, and the smoother's way back through them."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices
from gsf.base.stack import Stack
from gsf.kernels.records import MATRIX, link_columns
from gsf.runs.forward import Series, naming
from gsf.runs.lanes.feeds import Feed, Feeds
from gsf.runs.progress import Meter, most_stages
from gsf.runs.recorder import Recorder
from gsf.step.backward import Crossing, Links, step_back
from gsf.step.settings import Settings

_NO_FEED = Feed(MATRIX, np.empty((0, 0)), np.empty(0))


class BackwardPass:
    """The crossings of a cohort's series, of which the first is the longest.

    A crossing of one link is a row of `links`, which kernels write and read. If the motion is one
    matrix, there are no such rows: the link is made on the way back, from the filter's Gaussian in
    `filtered`, which halves a smoother's memory. The rest, and all crossings where there are no
    lanes and so no `feeds`, are kept as they come.
    """

    def __init__(
        self, series: Sequence[Series], settings: Settings, feeds: Feeds | None, out: Recorder
    ) -> None:
        self._series, self._settings, self._dts = series, settings, series[0].timetable.dts
        self._out, self._has_lanes = out, feeds is not None
        self._matrix = None if feeds is None else feeds.motion_matrix
        rows, dim = len(out.means) if self._has_lanes else 0, settings.dim
        self.links = np.empty((0 if self._matrix else rows, link_columns(dim).end))
        # The smoothed Gaussians can take the places of the filter's, one by one.
        self._tables = out.tables
        if self._matrix and not len(out.tables):
            self._tables = np.empty((rows, out.tables.shape[1]))
        self.filtered = self._tables if self._matrix else out.tables[:0]
        self._others: dict[int, dict[int, Crossing]] = {}  # by member, and then by sample

    @property
    def has_mixtures(self) -> bool:
        """Whether any prediction may have had more than one link."""
        return bool(self._others)

    def note_crossing(self, member: int, sample: int, crossing: Crossing) -> None:
        """Keep the prediction that led to a sample."""
        if not (self._has_lanes and isinstance(crossing, Links) and len(crossing.table) == 1):
            self._others.setdefault(member, {})[sample] = crossing
        elif not self._matrix:
            self.links[self._out.row(member, sample)] = crossing.table

    def note_filtered(self, member: int, sample: int, stack: Stack) -> None:
        """Keep the result of an update, if a link will be made from it."""
        if self._matrix and len(stack) == 1:
            self.filtered[self._out.row(member, sample)] = stack.table

    def crossing(self, member: int, sample: int) -> Crossing | None:
        """Return the prediction that led to a sample after the first, if there was one."""
        if math.isnan(self._dts[sample]):
            return None
        if sample in self._others.get(member, ()):
            return self._others[member][sample]
        row = self._out.row(member, sample)
        if not self._matrix:
            return Links(self.links[row : row + 1], np.zeros(1, np.int64))
        _, matrix, plan = self._matrix
        linear = kernels.apply_matrix(self.filtered[row - 1 : row], matrix, plan)
        return Links(kernels.link(linear, plan), np.zeros(1, np.int64))

    def smooth(self, states: Array, outside: dict[int, Stack], meter: Meter) -> None:
        """Record all the estimates. Each series ends `outside`, or as its row of `states`."""
        mixed = {*outside, *self._others}
        plain = np.array([n for n in range(len(self._series)) if n not in mixed], np.int64)
        lasts = np.array([len(self._series[n].zs) - 1 for n in plain.tolist()], np.int64)
        # Going back, each series joins the lanes at its last sample.
        for sample, first in itertools.pairwise([*np.unique(lasts)[::-1].tolist(), 0]):
            self._smooth_lanes(plain[lasts >= sample], sample, first, states, meter)
        meter.add(len(plain) / 2)
        for member in sorted(mixed):
            last = outside.get(member) or Stack(states[[member]], self._settings.angles)
            self._smooth_mixture(member, last, states, meter)

    def _smooth_mixture(self, member: int, stack: Stack, states: Array, meter: Meter) -> None:
        """Go back through one series, in a lane wherever it is one Gaussian with single links."""
        series, stops = self._series[member], sorted({0, *self._others.get(member, ())})
        sample, out = len(series.zs) - 1, self._out
        out.note_estimate(out.row(member, sample), stack)
        with naming(lambda: series.place(sample)):
            while sample > 0:
                if stops[-1] > sample:
                    stops.pop()
                if len(stack) == 1 and self._has_lanes and (earlier := stops[-1]) < sample:
                    states[member] = stack.table
                    self._smooth_lanes(np.array([member], np.int64), sample, earlier, states, meter)
                    stack = Stack(states[[member]], stack.angles)
                else:
                    if (crossing := self.crossing(member, sample)) is not None:
                        stack = step_back(stack, crossing, self._settings)
                    out.note_estimate(out.row(member, earlier := sample - 1), stack)
                meter.add((sample - earlier) / len(series.zs) / 2)
                sample = earlier

    def _smooth_lanes(
        self, members: Indices, sample: int, first: int, states: Array, meter: Meter
    ) -> None:
        (_, matrix, plan), out = self._matrix or _NO_FEED, self._out
        most = most_stages(len(members), self._settings.dim)
        for later in range(sample, first, -most) or [sample]:
            meter.check()
            kernels.smooth_tracks(
                members, later, max(later - most, first), self._dts, self._settings.angles, matrix,
                plan, states, out.means, out.covs, self._tables, self.links,
            )  # fmt: skip
