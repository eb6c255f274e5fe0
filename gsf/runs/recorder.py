"""Collecting the estimates of a run into a `Track` for each series."""

from functools import partial

import numpy as np

from gsf.base.arrays import Array, Mask
from gsf.base.stack import Stack
from gsf.compound import Switching
from gsf.kernels.records import FIT_LOG_LIKELIHOOD, FITS_HEAD
from gsf.mixture import GaussianMixture, mixture_of
from gsf.results import Track, UpdateReport, report_of
from gsf.runs.forward import Stepper
from gsf.step.alternatives.branches import motion_probabilities


class Recorder:
    """The results of `count` series with the same `times`, to be filled in any order.

    The arrays have a row for each sample of each series, so that kernels can write to them.
    """

    def __init__(self, count: int, times: Array, stepper: Stepper, keep_mixtures: bool) -> None:
        motion, self._angles, self._times = stepper.motion, stepper.settings.angles, times
        rows, dim = count * len(times), len(self._angles)
        self.means, self.covs = np.empty((rows, dim)), np.empty((rows, dim, dim))
        self.fits = np.full((rows, FITS_HEAD), np.nan)
        # A single Gaussian is kept as a row of this table, and a mixture in `_stacks`.
        self.tables = np.zeros((rows if keep_mixtures else 0, 1 + dim + dim * dim))
        self._stacks: list[dict[int, Stack]] | None = None
        if keep_mixtures:
            self._stacks = [{} for _ in range(count)]
        self._components = np.ones(rows, np.int64)
        self.rejected, self.exhausted, self.doubtful = np.zeros((3, rows), dtype=bool)
        self._start = motion.start if isinstance(motion, Switching) else None
        self._motions = None if self._start is None else np.empty((rows, len(self._start)))

    def make_room(self, width: int) -> None:
        """Let the rows of `fits` hold an innovation of `width` entries."""
        if (lack := FITS_HEAD + width - self.fits.shape[1]) > 0:
            self.fits = np.hstack([self.fits, np.full((len(self.fits), lack), np.nan)])

    def row(self, series: int, sample: int) -> int:
        """Return where a sample of a series stands in the arrays."""
        return series * len(self._times) + sample

    def note_update(self, row: int, report: UpdateReport) -> None:
        """Keep what the filter reported."""
        self.fits[row, FIT_LOG_LIKELIHOOD] = report.log_likelihood
        self.rejected[row], self.doubtful[row] = report.rejected, report.doubtful
        if report.budget_exhausted:
            self.exhausted[row] = True

    def note_estimate(self, row: int, stack: Stack) -> None:
        """Keep an estimate."""
        if self._motions is not None and self._start is not None:
            self._motions[row] = motion_probabilities(stack, self._start)
        self.means[row], self.covs[row] = stack.moments()
        self._components[row] = len(stack.table)
        if self._stacks is not None:
            series, sample = divmod(row, len(self._times))
            self._stacks[series][sample] = stack

    def forget_estimates(self, series: int) -> None:
        """Make way for the smoothed estimates of all samples but the last."""
        last = len(self._times) - 1
        self._components[self.row(series, 0) : self.row(series, last)] = 1
        if self._stacks is not None:
            kept = self._stacks[series]
            self._stacks[series] = {last: kept[last]} if last in kept else {}

    def tracks(self, count: int) -> list[Track]:
        """Return the finished tracks."""
        arrays = {
            "means": self.means,
            "covs": self.covs,
            "components": self._components,
            "log_likelihoods": self.fits[:, FIT_LOG_LIKELIHOOD].copy(),
            "rejected": self.rejected,
            "budget_exhausted": self.exhausted,
            "doubtful": self.doubtful,
            "motion_probabilities": self._motions,
        }
        given = {name: array for name, array in arrays.items() if array is not None}
        for array in (self._times, *given.values()):
            array.setflags(write=False)
        tracks = []
        for series in range(count):
            rows = slice(self.row(series, 0), self.row(series + 1, 0))
            fields: dict[str, object] = {name: array[rows] for name, array in given.items()}
            fields["times"] = self._times
            if self._stacks is None:
                fields["mixtures"] = None
            else:
                parts = self.tables[rows], self._stacks[series], self._angles
                fields["_mixtures"] = partial(_mixtures, *parts)
            tracks.append(report_of(Track, fields))
        return tracks


def _mixtures(table: Array, stacks: dict[int, Stack], angles: Mask) -> tuple[GaussianMixture, ...]:
    return tuple(
        mixture_of(stacks[i] if i in stacks else Stack(table[i : i + 1], angles))
        for i in range(len(table))
    )
