"""Predicting far ahead, with no measurements."""

from dataclasses import replace

from gsf.results import Track
from gsf.runs.forward import Belief, Series, Stepper, naming
from gsf.runs.recorder import Recorder
from gsf.runs.samples import Timetable

# A forecast is split as if it had at least, and at most, this many steps.
_FEWEST_STEPS, _MOST_STEPS = 10, 1000


def forecast(stepper: Stepper, belief: Belief, timetable: Timetable) -> Track:
    """Return the predictions to the times of a timetable that has no sensor.

    A filter may leave a little of f's bend at each step, since updates correct it. Here it adds
    up over n steps, to n² times the variance. So the tolerance is that much tighter.
    """
    count, tolerance = len(timetable.times), stepper.settings.tolerance
    steps = min(max(count, _FEWEST_STEPS), _MOST_STEPS)
    settings = replace(stepper.settings, tolerance=tolerance / steps**2, is_final=True)
    stepper, series = Stepper(stepper.motion, settings), Series(belief, timetable, None, None)
    recorder, i = Recorder([series], stepper, keep_mixtures=True), 0
    with naming(lambda: series.place(i)):
        for i in range(count):
            belief, prediction, report = stepper.advance(belief, timetable.sample(i, None))
            recorder.exhausted[i] = prediction is not None and prediction.nonlinearity > tolerance
            recorder.note_update(i, report)
            recorder.note_estimate(i, belief.stack)
    return recorder.tracks()[0]
