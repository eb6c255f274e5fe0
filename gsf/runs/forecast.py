"""Predicting far ahead, with no measurements."""

from dataclasses import replace

from gsf.results import Track
from gsf.runs.forward import Belief, Series, Stepper, naming
from gsf.runs.recorder import Recorder
from gsf.runs.samples import Timetable
from gsf.step.settings import Tails
from gsf.step.shortfall import Shortfall, or_else, warn_of

# A forecast is split as if it had at least, and at most, this many steps.
_FEWEST_STEPS, _MOST_STEPS = 10, 1000
_NAME = "the forecast"


def forecast(stepper: Stepper, belief: Belief, timetable: Timetable) -> Track:
    """Return the predictions to the times of a timetable that has no sensor.

    A filter may leave a little of f's bend at each step, since updates correct it. Here it adds
    up over n steps, to n² times the variance. So the tolerance is that much tighter.
    """
    count, tolerance = len(timetable.times), stepper.settings.tolerance
    steps = min(max(count, _FEWEST_STEPS), _MOST_STEPS)
    settings = replace(stepper.settings, tolerance=tolerance / steps**2, is_final=True)

    def ahead(tails: Tails | None = None) -> Track:
        own = Stepper(stepper.motion, replace(settings, tails=tails))
        track, shortfall = _track(own, belief, timetable, tolerance)
        if tails is not None:
            warn_of(shortfall, _NAME, tails.reach, settings.max_components, settings.largest_cap)
        return track

    if settings.splitter is None:
        return ahead()
    return or_else(lambda: ahead(Tails.of(tolerance, max(count, 1))), ahead, _NAME)


def _track(
    stepper: Stepper, belief: Belief, timetable: Timetable, tolerance: float
) -> tuple[Track, Shortfall]:
    """Return the predictions, and the shortfall where it is largest."""
    series = Series(belief, timetable, None, None)
    recorder, i = Recorder([series], stepper, keep_mixtures=True), 0
    worst = so_far = Shortfall()
    with naming(lambda: series.place(i)):
        for i in range(len(timetable.times)):
            belief, prediction, report = stepper.advance(belief, timetable.sample(i, None))
            if prediction is not None:
                so_far = so_far.then(prediction.shortfall, prediction.memory)
                worst = so_far if so_far.error > worst.error else worst
                recorder.exhausted[i] = so_far.is_far or prediction.nonlinearity > tolerance
            recorder.note_update(i, report)
            recorder.note_estimate(i, belief.stack)
    return recorder.tracks()[0], worst._replace(needed=so_far.needed)
