"""Filtering or smoothing one whole sequence."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from gsf.results import Track
from gsf.runs.cohort import Cohort
from gsf.runs.forward import Belief, Stepper, naming, shown
from gsf.runs.history import History
from gsf.runs.recorder import Recorder
from gsf.runs.samples import Timetable
from gsf.runs.smoothing import Smoother


class Job(NamedTuple):
    """What is asked of a run."""

    lag: float | None  # None to filter, and inf to smooth with all measurements
    keep_mixtures: bool
    progress: bool


def run_whole(
    stepper: Stepper,
    belief: Belief,
    history: History,
    timetable: Timetable,
    zs: Sequence[Any],
    job: Job,
) -> tuple[Track, Belief, History]:
    """Return the track, and where the filter ends."""
    recorder = Recorder(1, timetable.times, stepper, job.keep_mixtures)
    if len(zs) and not history.span and job.lag in (None, math.inf):
        cohort = Cohort(stepper, [belief], timetable, [zs], recorder, smooths=job.lag is not None)
        (belief,) = cohort.filter(job.progress)
        if job.lag is not None:
            cohort.smooth(job.progress)
        return recorder.tracks(1)[0], belief, history

    # A history and a window both hold on to whole steps, so these are taken one by one.
    smoother, i = None if job.lag is None else Smoother(stepper, job.lag, recorder), 0
    with naming(lambda: f"sample {i} at time {timetable.times[i]}"):
        for i in shown(range(len(zs)), "Filtering", job.progress):
            step = stepper.advance(belief, sample := timetable.sample(i, zs))
            recorder.exhausted[i] = step.prediction is not None and step.prediction.budget_exhausted
            recorder.note_update(i, step.report)
            if smoother is None:
                recorder.note_estimate(i, step.belief.stack)
            else:
                smoother.add(i, belief, sample, step)
            history, belief = history.after(belief, sample), step.belief
    if smoother is not None:
        smoother.finish(belief, job.progress)
    return recorder.tracks(1)[0], belief, history
