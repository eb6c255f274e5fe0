"""What a run keeps of its predictions, and the smoother's way back through them."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices
from gsf.base.stack import Stack
from gsf.kernels.records import link_columns
from gsf.runs.forward import Series, naming
from gsf.runs.progress import Meter
from gsf.runs.recorder import Recorder
from gsf.step.backward import Crossing, Links, step_back
from gsf.step.settings import Settings


class Trail:
    """The crossings of a cohort's series, of which the first is the longest.

    A crossing of one link is a row of `links`, which kernels write and read. The rest, and all of
    a series that cannot be a lane, are kept as they come.
    """

    def __init__(self, series: Sequence[Series], settings: Settings, has_lanes: bool) -> None:
        self._series, self._settings, self._dts = series, settings, series[0].timetable.dts
        rows = len(series) * len(self._dts) if has_lanes else 0
        self.links = np.empty((rows, link_columns(settings.dim).end))
        self._others: dict[int, dict[int, Crossing]] = {}  # by member, and then by sample

    def note(self, member: int, sample: int, crossing: Crossing) -> None:
        """Keep the prediction that led to a sample."""
        if len(self.links) and isinstance(crossing, Links) and len(crossing.table) == 1:
            self.links[member * len(self._dts) + sample] = crossing.table
        else:
            self._others.setdefault(member, {})[sample] = crossing

    def crossing(self, member: int, sample: int) -> Crossing | None:
        """Return the prediction that led to a sample, if there was one."""
        if math.isnan(self._dts[sample]):
            return None
        if sample in self._others.get(member, ()):
            return self._others[member][sample]
        row = member * len(self._dts) + sample
        return Links(self.links[row : row + 1], np.zeros(1, np.int64))

    def smooth(self, states: Array, apart: dict[int, Stack], out: Recorder, meter: Meter) -> None:
        """Replace the estimates in `out`. Each series ends `apart`, or as its row of `states`."""
        mixed = {*apart, *self._others}
        for member in range(len(self._series)):
            out.forget_estimates(member)
        plain = np.array([n for n in range(len(self._series)) if n not in mixed], np.int64)
        lasts = np.array([len(self._series[n].zs) - 1 for n in plain.tolist()], np.int64)
        # Going back, each series joins the lanes at its last sample.
        joins = np.unique(np.append(lasts, 0)).tolist()[::-1]
        for sample, first in itertools.pairwise(joins):
            self._smooth_lanes(plain[lasts >= sample], sample, first, states, out)
        meter.add(len(plain) / 2)
        for member in sorted(mixed):
            last = apart.get(member) or Stack(states[[member]], self._settings.angles)
            self._smooth_mixture(member, last, states, out, meter)

    def _smooth_mixture(
        self, member: int, stack: Stack, states: Array, out: Recorder, meter: Meter
    ) -> None:
        """Go back through one series, in a lane wherever it is one Gaussian with single links."""
        series, stops = self._series[member], sorted({0, *self._others.get(member, ())})
        sample = len(series.zs) - 1
        with naming(lambda: series.place(sample)):
            while sample > 0:
                if stops[-1] > sample:
                    stops.pop()
                if len(stack) == 1 and len(self.links) and (earlier := stops[-1]) < sample:
                    states[member] = stack.table
                    self._smooth_lanes(np.array([member], np.int64), sample, earlier, states, out)
                    stack = Stack(states[[member]], stack.angles)
                else:
                    if (crossing := self.crossing(member, sample)) is not None:
                        stack = step_back(stack, crossing, self._settings)
                    out.note_estimate(out.row(member, earlier := sample - 1), stack)
                meter.add((sample - earlier) / len(series.zs) / 2)
                sample = earlier

    def _smooth_lanes(
        self, members: Indices, sample: int, first: int, states: Array, out: Recorder
    ) -> None:
        arrays = states, out.means, out.covs, out.tables, self.links
        kernels.smooth_tracks(members, sample, first, self._dts, self._settings.angles, *arrays)
