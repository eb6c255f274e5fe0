"""Collecting a run's estimates into a `Track`."""

import numpy as np

from gsf.base.arrays import read_only, squares
from gsf.compound import Switching
from gsf.mixture import GaussianMixture
from gsf.models import Motion
from gsf.results import Track
from gsf.runs.forward import Step
from gsf.step.branches import motion_probabilities


class Recorder:
    """The arrays of a track of `count` samples, to be filled in any order."""

    def __init__(self, count: int, dim: int, motion: Motion, keep_mixtures: bool) -> None:
        self._start = motion.start if isinstance(motion, Switching) else None
        self._motions = None if self._start is None else np.empty((count, len(self._start)))
        self._times, self._log_likelihoods = np.empty(count), np.empty(count)
        self._means, self._covs = np.empty((count, dim)), np.empty((count, dim, dim))
        self._components = np.ones(count, np.int64)
        # What the shortcut returns is unpacked at the end, all at once.
        self._packed, self._is_packed = np.empty((count, dim + dim * dim)), np.zeros(count, bool)
        self._rejected, self._exhausted, self._doubtful = np.zeros((3, count), dtype=bool)
        self._mixtures: dict[int, GaussianMixture] | None = {} if keep_mixtures else None

    def note_step(self, i: int, step: Step) -> None:
        """Keep what the filter reported of sample `i`."""
        report, prediction = step.report, step.prediction
        self._times[i], self._log_likelihoods[i] = step.belief.time, report.log_likelihood
        self._rejected[i], self._doubtful[i] = report.rejected, report.doubtful
        self._exhausted[i] = report.budget_exhausted or (
            prediction is not None and prediction.report.budget_exhausted
        )

    def note_estimate(self, i: int, mixture: GaussianMixture) -> None:
        """Keep the estimate at sample `i`."""
        if self._motions is not None and self._start is not None:
            self._motions[i] = motion_probabilities(mixture, self._start)
        if mixture._packed is None:
            self._means[i], self._covs[i] = mixture._moments
            self._components[i] = len(mixture)
        else:
            self._packed[i], self._is_packed[i] = mixture._packed[: self._packed.shape[1]], True
        if self._mixtures is not None:
            self._mixtures[i] = mixture

    def track(self) -> Track:
        """Return the finished track."""
        kept, rows, dim = self._mixtures, self._is_packed, self._means.shape[1]
        self._means[rows] = self._packed[rows, :dim]
        self._covs[rows] = squares(self._packed[rows, dim:].reshape(-1, dim, dim))
        return Track(
            times=read_only(self._times),
            means=read_only(self._means),
            covs=read_only(self._covs),
            components=read_only(self._components),
            log_likelihoods=read_only(self._log_likelihoods),
            rejected=read_only(self._rejected),
            budget_exhausted=read_only(self._exhausted),
            mixtures=None if kept is None else tuple(kept[i] for i in range(len(kept))),
            doubtful=read_only(self._doubtful),
            motion_probabilities=None if self._motions is None else read_only(self._motions),
        )
