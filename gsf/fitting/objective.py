"""The log-likelihood that a fit climbs: runs of a filter, given up once they cannot win."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array, Mask
from gsf.filter import GaussianSumFilter
from gsf.results import Track
from gsf.runs.inputs import is_by_name, read_columns
from gsf.runs.samples import Arguments
from gsf.runs.series import read_items
from gsf.step.model.measurement import as_readings

_OUTLIER_SHARE = 1e-3
# A likelihood ratio against the true model is a martingale. So a run that is this many nats behind
# the best comes back to within ten of it with a chance of about e⁻¹⁰ (Ville's inequality).
_HOPELESS = 20.0
# Real data can favour one value early and another late. So runs within this distance of the best,
# on which the maximum and its curvature rest, always go to the end.
_NEAR = 0.5
_FIRST_SAMPLES, _GROWTH = 8, 1.5


class Measurements:
    """One log, with the other arguments of `run`."""

    def __init__(self, zs: Any, given: Arguments) -> None:
        checks.check_kind(zs, Iterable, "zs")
        self._zs, self._given = _repeatable(zs), Arguments(*map(_repeatable, given))

    def whole(self, flt: GaussianSumFilter) -> list[Track]:
        """Run the filter through all of them."""
        return [flt.run(self._zs, **self._given._asdict(), keep_mixtures=False)]

    def in_parts(self, flt: GaussianSumFilter) -> Iterator[list[Track]]:
        """Do the same in ever longer stretches."""
        for rows in _ever_longer(_FIRST_SAMPLES, len(self._columns[0])):
            given = Arguments(*(_rows_of(each, rows) for each in self._columns[1:]))
            yield [flt.run(self._columns[0][rows], **given._asdict(), keep_mixtures=False)]

    @cached_property
    def _columns(self) -> list[Any]:
        zs, (times, sensors, *inputs) = self._zs, self._given
        plain = [None if each is None else _samples(each) for each in (zs, times, sensors)]
        return [*plain, *map(_inputs, inputs)]

    def _every_z(self) -> Iterable[Any]:
        return _samples(self._zs)

    def scores(self, tracks: Sequence[Track], first: int = 0) -> Array:
        """Return the log-likelihood of each sample of some tracks, which start at sample `first`.

        A rejected one counts as one of a few outliers. Left out, it would reward a model for
        rejecting; at its own likelihood, it would rule the fit.
        """
        values = np.concatenate([track.log_likelihoods for track in tracks])
        if (rejected := rejections(tracks)).any():
            floors = self._outlier_densities[first : first + len(values)][rejected]
            own = np.maximum(values[rejected], -1e300)
            # This term is faint, but leads the way out from where everything is rejected.
            lead = 0.1 * np.log1p(np.maximum(floors - own, 0))
            values[rejected] = np.maximum(own, floors) - lead
        return values

    @cached_property
    def _outlier_densities(self) -> Array:
        """Of each sample. They depend on the data alone: an outlier is uniform over their range."""
        points = [
            z.reshape(-1, z.shape[1] if z.ndim == 2 and z.shape[1] > 1 else max(z.size, 1))
            for z in map(as_readings, self._every_z())
        ]
        log_ranges = {}
        for width in {z.shape[1] for z in points}:
            alike = np.vstack([z for z in points if z.shape[1] == width] + [np.full(width, np.nan)])
            ranges = np.fmax.reduce(alike) - np.fmin.reduce(alike)
            log_ranges[width] = np.log(np.where(ranges > 0, ranges, 1.0))
        sizes = [np.sum(np.isfinite(z) * log_ranges[z.shape[1]]) for z in points]
        return math.log(_OUTLIER_SHARE) - np.array(sizes)


class ManyMeasurements(Measurements):
    """Independent series, with the other arguments of `run_many`. Their samples count on."""

    def __init__(self, series: Any, given: Arguments) -> None:
        items = [
            {key: _repeatable(value) for key, value in item.items()}
            if isinstance(item, Mapping)
            else _repeatable(item)
            for item in read_items(series)
        ]
        if not items:
            raise ValueError("series is empty; a fit needs at least one")
        super().__init__(items, given)

    def whole(self, flt: GaussianSumFilter) -> list[Track]:
        """Run the filter through all of them."""
        return self._run(flt, self._zs)

    def in_parts(self, flt: GaussianSumFilter) -> Iterator[list[Track]]:
        """Do the same in ever larger groups."""
        return (self._run(flt, self._zs[rows]) for rows in _ever_longer(1, len(self._zs)))

    def _run(self, flt: GaussianSumFilter, items: list[Any]) -> list[Track]:
        return flt.run_many(items, **self._given._asdict(), keep_mixtures=False)

    def _every_z(self) -> Iterable[Any]:
        logs = (item["zs"] if isinstance(item, Mapping) else item for item in self._zs)
        return (z for zs in logs for z in _samples(zs))


class Objective:
    """The log-likelihood at a point. It is −inf where the model fails.

    If it `gives_up` a run, it is an estimate that lies far below the best so far.
    """

    def __init__(
        self,
        build: Callable[[Array], GaussianSumFilter],
        measurements: Measurements,
        tick: Callable[[float], None],
        gives_up: bool,
    ) -> None:
        self._build, self._measurements, self._tick = build, measurements, tick
        self._near = _NEAR if gives_up else np.inf
        self._known: dict[bytes, float] = {}
        self._best, self._best_point, self._best_scores = -np.inf, np.empty(0), np.empty(0)

    @property
    def runs(self) -> int:
        """How many times a filter has been started."""
        return len(self._known)

    def __call__(self, point: Array) -> float:
        """Run the filter, unless that has been done."""
        if (key := point.tobytes()) not in self._known:
            try:
                value = self._run(point)
            except Exception:
                value = -np.inf
            self._known[key] = value if math.isfinite(value) else -np.inf
            self._tick(self._best)
        return self._known[key]

    def _run(self, point: Array) -> float:
        flt, data, best = self._build(point), self._measurements, self._best_scores
        is_far = len(best) and np.abs(point - self._best_point).max() > self._near
        scores = np.empty(0)
        for tracks in data.in_parts(flt) if is_far else [data.whole(flt)]:
            scores = np.concatenate([scores, data.scores(tracks, len(scores))])
            if len(scores) < len(best):
                behind = best[: len(scores)].sum() - scores.sum()
                if not behind < _HOPELESS:
                    return self._best - behind * len(best) / len(scores)
        total = float(scores.sum())
        if self._best < total < np.inf:
            self._best, self._best_point, self._best_scores = total, point.copy(), scores
        return total


def rejections(tracks: Sequence[Track]) -> Mask:
    """Say which samples of some tracks the gate rejected."""
    return np.concatenate([track.rejected for track in tracks])


def _repeatable(values: Any) -> Any:
    """Return what can be read once for each run, which an iterator would not survive."""
    return list(values) if isinstance(values, Iterator) else values


def _samples(values: Any) -> Any:
    # Iterating over a data frame would give its column names.
    return np.atleast_1d(np.asanyarray(values)) if hasattr(values, "__array__") else list(values)


def _inputs(values: Any) -> Any:
    if is_by_name(values):
        return read_columns(values, "inputs")
    return None if values is None else list(values)


def _rows_of(values: Any, rows: slice) -> Any:
    if isinstance(values, dict):
        return {name: column[rows] for name, column in values.items()}
    return None if values is None else values[rows]


def _ever_longer(first: int, count: int) -> Iterator[slice]:
    start, end = 0, first
    while start < count:
        yield slice(start, end)
        start, end = end, math.ceil(_GROWTH * end)
