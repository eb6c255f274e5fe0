"""Collecting the estimates of a run into a `Track` for each series."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Mask, read_only
from gsf.base.chart import Chart, charted, keep_signs, moments
from gsf.base.quaternions import Quaternions
from gsf.base.stack import Stack
from gsf.kernels.records import REPORT_HEAD, REPORT_LOG_LIKELIHOOD, REPORT_NIS
from gsf.mixture import GaussianMixture, mixture_of
from gsf.models import Sensor
from gsf.results import Track, UpdateReport, report_of
from gsf.runs.forward import Series, Stepper
from gsf.step.alternatives.branches import motion_probabilities
from gsf.step.model.compound import SwitchingSpec


class Recorder:
    """The results of some series, to be filled in any order.

    So that kernels can write to them, the arrays have as many rows for each series as the first
    has samples. None has more. The large ones start unfilled, so that it is the workers of
    `run_many` who page them in, side by side.
    """

    def __init__(
        self,
        series: Sequence[Series],
        stepper: Stepper,
        keep_mixtures: bool,
        goes_back: bool = True,
    ) -> None:
        times = [each.timetable.times for each in series]
        motion, self._angles, self._times = stepper.spec, stepper.settings.angles, times
        count, self._samples = len(times), len(times[0])
        rows, dim = count * self._samples, len(self._angles)
        self._quaternions = stepper.settings.quaternions
        extra = len(self._quaternions or ())
        self.means, self.covs = np.empty((rows, dim + extra)), np.empty((rows, dim, dim))
        # Of each sample's chart.
        self.references = np.empty((rows, extra if keep_mixtures or goes_back else 0, 4))
        self.reports = np.empty((rows, REPORT_HEAD + _width_of_z(series[0])))
        # A single Gaussian is kept as a row of this table, and a mixture in `_stacks`.
        self.tables = np.empty((rows if keep_mixtures else 0, 1 + dim + dim * dim))
        self._stacks: list[dict[int, Stack]] | None = None
        if keep_mixtures:
            self._stacks = [{} for _ in range(count)]
        self._components = np.ones(rows, np.int64)
        self.rejected, self.exhausted, self.doubtful = np.zeros((3, rows), dtype=bool)
        self._start = motion.start if isinstance(motion, SwitchingSpec) else None
        self._motions = None if self._start is None else np.empty((rows, len(self._start)))

    def row(self, series: int, sample: int) -> int:
        """Return where a sample of a series stands in the arrays."""
        return series * self._samples + sample

    def note_update(self, row: int, report: UpdateReport, chart: Chart | None = None) -> None:
        """Keep what the filter reported, and the chart that its estimate is in."""
        if chart is not None and self.references.size:
            self.references[row] = chart.references
        innovation, nis = report.innovation, _nis(report)
        self.reports[row, REPORT_LOG_LIKELIHOOD] = report.log_likelihood
        self.reports[row, REPORT_NIS] = nis
        self.reports[row, REPORT_HEAD:] = np.nan
        if not math.isnan(nis):
            if (lack := REPORT_HEAD + len(innovation) - self.reports.shape[1]) > 0:
                self.reports = np.hstack([self.reports, np.full((len(self.reports), lack), np.nan)])
            self.reports[row, REPORT_HEAD : REPORT_HEAD + len(innovation)] = innovation
        self.rejected[row], self.doubtful[row] = report.rejected, report.doubtful
        if report.budget_exhausted:
            self.exhausted[row] = True

    def note_estimate(self, row: int, stack: Stack) -> None:
        """Keep an estimate. A smoothed one is in the filter's chart."""
        if self._quaternions is not None and stack.chart is None:
            stack = charted(stack, Chart(self._quaternions, self.references[row : row + 1].copy()))
        if self._motions is not None and self._start is not None:
            self._motions[row] = motion_probabilities(stack, self._start)
        self.means[row], self.covs[row] = moments(stack)
        self._components[row] = len(stack.table)
        if self._stacks is not None:
            series, sample = divmod(row, self._samples)
            self._stacks[series][sample] = stack

    def note_gaps(self, rows: slice, doubtful: bool) -> None:
        """Keep the reports of samples that have no measurement."""
        self.reports[rows], self.doubtful[rows] = np.nan, doubtful
        self.reports[rows, REPORT_LOG_LIKELIHOOD] = 0.0

    def note_gaussians(self, first: int, each: Stack) -> None:
        """Keep a lone series' estimates from a row on: one Gaussian `each`, in its own chart."""
        rows, chart = slice(first, first + len(each)), each.chart
        roots = chart.slopes(each.means) @ each.factors
        self.means[rows] = chart.states(each.means)
        np.matmul(roots, roots.transpose(0, 2, 1), out=self.covs[rows])
        if self._stacks is not None:
            self.tables[rows], self.references[rows] = each.table, chart.references

    def tracks(self) -> list[Track]:
        """Return the finished tracks, whose arrays are views of the recorder's."""
        if self._quaternions is not None:
            for means in self._by_series(self.means):
                keep_signs(means, self._quaternions)
        arrays = {  # Columns are copied, so that users get contiguous arrays.
            "means": self.means,
            "covs": self.covs,
            "components": self._components,
            "log_likelihoods": self.reports[:, REPORT_LOG_LIKELIHOOD].copy(),
            "nis": self.reports[:, REPORT_NIS].copy(),
            "innovations": self.reports[:, REPORT_HEAD:].copy(),
            "rejected": self.rejected,
            "budget_exhausted": self.exhausted,
            "doubtful": self.doubtful,
        }
        if self._motions is not None:
            arrays["motion_probabilities"] = self._motions
        columns = {name: self._by_series(read_only(array)) for name, array in arrays.items()}
        columns["times"] = self._times
        if self._quaternions is not None:
            columns["quaternions"] = [self._quaternions.named] * len(self._times)
        if self._stacks is None:
            columns["mixtures"] = [None] * len(self._times)
        else:
            tables, references = map(self._by_series, (self.tables, self.references))
            columns["_mixtures"] = [
                partial(_mixtures, *each, self._angles, self._quaternions)
                for each in zip(tables, references, self._stacks, strict=True)
            ]
        rows = zip(*columns.values(), strict=True)
        return [report_of(Track, dict(zip(columns, row, strict=False))) for row in rows]

    def _by_series(self, array: Any) -> list[Any]:
        """Return a view of each series' rows."""
        whole = array.reshape(len(self._times), self._samples, *array.shape[1:])
        if len(self._times[-1]) < self._samples:
            return [own[: len(times)] for own, times in zip(whole, self._times, strict=True)]
        # Flags and counts are mostly the same for all.
        if len(whole) == 1 or (array.dtype.kind != "f" and (whole == whole[0]).all()):
            return [whole[0]] * len(whole)
        return list(whole)


def _width_of_z(series: Series) -> int:
    """Return the size of every innovation, where a kernel may write some; otherwise 0."""
    sensors = series.timetable.sensors or [series.timetable.sensor]
    ws = [len(sensor.quaternions) for sensor in sensors if type(sensor) is Sensor]
    return max(series.width - min(ws), 0) if ws else 0


def _nis(report: UpdateReport) -> float:
    """Return the squared length of an innovation in its sds, over the entries that have any."""
    nis: float | None = vars(report).get("_nis")
    if nis is None:
        nis = float(kernels.squared_length(report.innovation.copy(), report.innovation_cov.copy()))
    # Without a likelihood, z contradicts what is known exactly.
    return math.inf if report.log_likelihood == -math.inf and nis == nis else nis


def _mixtures(
    table: Array,
    references: Array,
    stacks: dict[int, Stack],
    angles: Mask,
    quaternions: Quaternions | None,
) -> tuple[GaussianMixture, ...]:
    def single(i: int) -> Stack:
        chart = quaternions and Chart(quaternions, references[i : i + 1])
        return Stack(table[i : i + 1], angles, None, chart)

    return tuple(mixture_of(stacks[i] if i in stacks else single(i)) for i in range(len(table)))
