"""Filtering or smoothing one whole sequence."""

import contextlib
import math
from typing import NamedTuple

from gsf.results import Track
from gsf.runs.forward import Belief, Series, Stepper, naming
from gsf.runs.history import History
from gsf.runs.lanes.cohort import Cohort
from gsf.runs.progress import Meter, metered
from gsf.runs.recorder import Recorder
from gsf.runs.smoothing import Smoother


class Job(NamedTuple):
    """What is asked of a run."""

    lag: float | None  # None to filter, and inf to smooth with all measurements
    keep_mixtures: bool
    progress: bool

    @property
    def suits_a_cohort(self) -> bool:
        """Whether there is no window, which would have to hold on to whole steps."""
        return self.lag in (None, math.inf)

    def metered(self, count: int) -> contextlib.AbstractContextManager[Meter]:
        """Give the meter for `count` series."""
        return metered("Filtering" if self.lag is None else "Smoothing", count, self.progress)


def run_whole(
    stepper: Stepper, series: Series, history: History, job: Job
) -> tuple[Track, Belief, History]:
    """Return the track, and where the filter ends."""
    with job.metered(1) as meter:
        if history.span or not (len(series.zs) and job.suits_a_cohort):
            return run_step_by_step(stepper, series, history, job, meter)
        cohort = Cohort(stepper, [series], job.keep_mixtures, goes_back=job.lag is not None)
        cohort.filter(meter)
        return cohort.tracks(meter)[0], cohort.end_of(0), history


def run_step_by_step(
    stepper: Stepper, series: Series, history: History, job: Job, meter: Meter
) -> tuple[Track, Belief, History]:
    """Do as `run_whole`, with whole steps for a history or a window to keep."""
    belief, timetable, zs, *_ = series
    recorder, i = Recorder([series], stepper, job.keep_mixtures), 0
    smoother = None if job.lag is None else Smoother(stepper, job.lag, recorder, meter)
    with naming(lambda: series.place(i)):
        for i in range(len(zs)):
            step = stepper.advance(belief, sample := timetable.sample(i, zs), series.label)
            recorder.exhausted[i] = step.prediction is not None and step.prediction.budget_exhausted
            recorder.note_update(i, step.report, step.belief.stack.chart)
            if smoother is None:
                recorder.note_estimate(i, step.belief.stack)
            else:
                smoother.add(i, belief, sample, step)
            history, belief = history.after(belief, sample), step.belief
            meter.add(1 / len(zs))
        if smoother is not None:
            smoother.finish(belief)
    return recorder.tracks()[0], belief, history
