"""Many series at once: sorting them into cohorts, and sharing those among threads."""

import contextvars
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gsf.kernels.compiler.lanes import LANES
from gsf.kernels.compiler.patience import NONE, patience
from gsf.results import Track
from gsf.runs.forward import Series, Stepper
from gsf.runs.history import History
from gsf.runs.inputs import Rows
from gsf.runs.lanes.cohort import Cohort
from gsf.runs.lanes.lane import lane_layout
from gsf.runs.progress import Meter
from gsf.runs.series import SeriesReader, read_items
from gsf.runs.whole import Job, run_step_by_step

_READ_AT_ONCE = 1024  # series, so that working memory does not grow with their number
# A cohort shares the cost of each call among its members, but its points should stay in the cache.
_MOST_MEMBERS, _MOST_COORDINATES = 512, 2**17


def run_many(
    stepper: Stepper, series: Any, reader: SeriesReader, job: Job, workers: int
) -> list[Track]:
    """Return the track of each of `series`."""
    items, workers = read_items(series), _read_workers(workers)
    tracks: list[Any] = [None] * len(items)
    size = min(_cohort_size(stepper), math.ceil(len(items) / workers)) if job.suits_a_cohort else 1
    with job.metered(len(items)) as meter:

        def run(members: list[Series], cohort: Cohort | None) -> None:
            results = _tracks(stepper, members, cohort, job, meter)
            for each, track in zip(members, results, strict=True):
                tracks[each.number or 0] = track

        # Cohorts are made on this thread: a new thread's memory has to be paged in afresh.
        tasks = (
            partial(run, members, _cohort_of(stepper, members, job))
            for members in _cohorts(items, reader, size)
        )
        if workers == 1:
            for task in tasks:
                task()
                del task  # with its working memory, before the next is made
        else:
            with patience(NONE):  # Or the threads' timing would decide which calls are interpreted.
                _on_threads(tasks, workers, meter)
    return tracks


def _cohort_of(stepper: Stepper, members: list[Series], job: Job) -> Cohort | None:
    if not (job.suits_a_cohort and len(members[0].zs)):
        return None
    return Cohort(stepper, members, job.keep_mixtures, goes_back=job.lag is not None)


def _tracks(
    stepper: Stepper, members: list[Series], cohort: Cohort | None, job: Job, meter: Meter
) -> list[Track]:
    if cohort is None:
        return [run_step_by_step(stepper, each, History(0.0), job, meter)[0] for each in members]
    cohort.filter(meter)
    return cohort.tracks(meter)


def _cohort_size(stepper: Stepper) -> int:
    if (layout := lane_layout(stepper)) is None or stepper.settings.quaternions:
        return 1
    return min(_MOST_MEMBERS, max(_MOST_COORDINATES // layout.points.size // LANES, 1) * LANES)


def _cohorts(items: Sequence[Any], reader: SeriesReader, size: int) -> Iterator[list[Series]]:
    """Yield groups of at most `size` series that a `Cohort` can take."""
    every = range(len(items))
    for first in every[::_READ_AT_ONCE]:
        for alike in _alike(reader.read(items, every[first : first + _READ_AT_ONCE])):
            most = size if alike[0].width else 1
            for start in range(0, len(alike), most):
                yield alike[start : start + most]


class _Kind(NamedTuple):
    """What series must have in common to share the lanes."""

    width: int  # of z, or 0 if it is not regular
    inputs: tuple[int, ...]  # the ids of the sensors and inputs of all samples, if there are any
    steps: bytes

    @classmethod
    def of(cls, series: Series) -> "_Kind":
        _, dts, _, *per_sample = series.timetable
        lists = [[each] if isinstance(each, Rows) else each or [None] for each in per_sample]
        inputs = tuple(id(item) for each in lists for item in each)
        return cls(series.width, inputs, dts.tobytes())

    def can_lead(self, other: "_Kind") -> bool:
        # The results of a cohort are all as long as the first, so none may be much shorter.
        is_long = 2 * len(other.steps) > len(self.steps)
        return is_long and self[:2] == other[:2] and self.steps.startswith(other.steps)


def _alike(series: list[Series]) -> list[list[Series]]:
    """Group the series that can share the lanes, with the longest of each group first."""
    twins: dict[tuple[int, int], list[Series]] = {}
    for each in series:
        twins.setdefault((id(each.timetable), each.width), []).append(each)
    kinds = [(_Kind.of(members[0]), members) for members in twins.values()]
    groups: list[tuple[_Kind, list[Series]]] = []
    # In this order, a series follows those whose steps start with its own.
    for kind, members in sorted(kinds, key=lambda pair: pair[0], reverse=True):
        if groups and groups[-1][0].can_lead(kind):
            groups[-1][1].extend(members)
        else:
            groups.append((kind, members))
    return sorted((members for _, members in groups), key=lambda members: members[0].number or 0)


def _on_threads(tasks: Iterable[Callable[[], None]], workers: int, meter: Meter) -> None:
    """Do the tasks on `workers` threads, of which this is one.

    If it only handed them out, the last thread would start on a core that is taken, and wait there.
    """
    waiting: deque[Callable[[], None]] = deque()
    calls: deque[Future[None]] = deque()

    def take_one() -> None:
        try:
            task = waiting.popleft()
        except IndexError:  # Another thread was first.
            return
        task()

    with ThreadPoolExecutor(workers - 1) as pool:
        try:
            for task in tasks:
                if len(waiting) < workers:
                    waiting.append(task)
                    # The caller's context says whether to warn.
                    calls.append(pool.submit(contextvars.copy_context().run, take_one))
                else:
                    task()
                while calls and calls[0].done():
                    calls.popleft().result()
            while waiting:
                take_one()
            for call in calls:
                call.result()
        except BaseException:
            meter.is_cancelled = True
            pool.shutdown(cancel_futures=True)
            raise


def _read_workers(workers: Any) -> int:
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer):
        raise TypeError(f"workers must be an integer, not {workers!r}")
    if workers == -1:
        has_affinity = hasattr(os, "sched_getaffinity")
        return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    if workers < 1:
        raise ValueError(f"workers must be 1 or more, or -1 for one on each core, not {workers}")
    return int(workers)
