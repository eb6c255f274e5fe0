"""Filtering one sample after another."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf.base.arrays import Array
from gsf.base.chart import charted
from gsf.base.stack import Stack
from gsf.models import Motion, Sensor, sensor_spec, spec_of
from gsf.results import UpdateReport
from gsf.runs.samples import Sample, Timetable
from gsf.step.alternatives.evidence import read_evidence, with_answers
from gsf.step.backward import Crossing
from gsf.step.chart.motion import Move, predict_in_chart
from gsf.step.chart.sensor import read_in_charts
from gsf.step.crossing import crossing_of
from gsf.step.doubt import Doubt
from gsf.step.model.binding import motion_model
from gsf.step.model.calls import call_where_defined
from gsf.step.model.compound import MotionSpec, inputs_for, plain_motions
from gsf.step.model.spec import LinearMap, Spec
from gsf.step.predict import Prediction, predict
from gsf.step.settings import Settings
from gsf.step.update import update


class Belief(NamedTuple):
    """All that a filter carries from one step to the next."""

    time: float
    stack: Stack
    doubt: Doubt


class Series(NamedTuple):
    """One sequence, read and ready to run."""

    start: Belief
    timetable: Timetable
    zs: Any
    rows: Array | None  # the same as (n, m), if they are that regular
    number: int | None = None  # among many

    @property
    def label(self) -> str:
        """What an error or a warning starts with."""
        return "" if self.number is None else f"series {self.number}, "

    @property
    def width(self) -> int:
        """The size of z, or 0 if the measurements are not regular."""
        return 0 if self.rows is None else self.rows.shape[1]

    def place(self, sample: int) -> str:
        """Name a sample."""
        return f"{self.label}sample {sample} at time {self.timetable.times[sample]}"


class Step(NamedTuple):
    """What came of one sample."""

    belief: Belief
    prediction: Prediction | None
    report: UpdateReport


class Stepper:
    """What all steps of one filter share."""

    __slots__ = ("ignores_dt", "motion", "settings", "spec")

    def __init__(self, motion: Motion, settings: Settings) -> None:
        self.motion, self.settings = motion, settings
        self.spec: MotionSpec = spec_of(motion)
        self.ignores_dt = any(_is_fixed_step(each.function) for each in plain_motions(self.spec))

    def advance(self, belief: Belief, sample: Sample, label: str = "") -> Step:
        """Predict, unless no time has passed, and update. A warning gets the `label`."""
        (_, stack, doubt), (time, dt, z, sensor, inputs, sensor_inputs, R) = belief, sample
        prediction = None
        if dt is None:
            doubt = self.without_prediction(stack, inputs, doubt, time, label)
        else:
            prediction = self.predict(stack, time - dt, dt, inputs)
            stack = prediction.stack
            doubt = doubt.after_step(dt, label) if self.ignores_dt else doubt
        R, sensor_inputs = noise_among(sensor_inputs, sensor, R)
        stack, report, doubt = self.update(stack, doubt, z, sensor, R, sensor_inputs)
        return Step(Belief(time, stack, doubt.voiced(time, label)), prediction, report)

    def predict(
        self,
        stack: Stack,
        start: float,
        dt: float,
        inputs: Mapping[str, Any],
        answers: list[Any] | None = None,
    ) -> Prediction:
        """Take a whole prediction from the time `start`. For `answers`, see `Call`."""
        if stack.chart is not None:
            return predict_in_chart(stack, self.spec, dt, inputs, self.settings, start)
        return predict(stack, self.spec, dt, inputs, self.settings, answers, start)

    def update(
        self,
        stack: Stack,
        doubt: Doubt,
        z: Any,
        sensor: Any,
        R: Any,
        inputs: Mapping[str, Any],
        answers: list[Any] | None = None,
    ) -> tuple[Stack, UpdateReport, Doubt]:
        """Take a whole update."""
        spec, settings, chart = sensor_spec(sensor), self.settings, stack.chart
        if chart is None and (spec is None or not sensor.quaternions):
            evidence = with_answers(read_evidence(z, spec, R, inputs, settings), answers)
            return update(stack, evidence, settings, doubt)
        named = () if spec is None else sensor.quaternions
        stack, evidence, settings = read_in_charts(stack, z, spec, named, R, inputs, settings)
        stack, report, doubt = update(stack, evidence, settings, doubt)
        return charted(stack, chart), report, doubt

    def without_prediction(
        self, stack: Stack, inputs: Mapping[str, Any], doubt: Doubt, time: float, label: str
    ) -> Doubt:
        """Warn if a sample that has no prediction loses an input by that."""
        if not inputs or "inputs" in doubt.told or not self.would_move(stack, inputs):
            return doubt
        return doubt.warned(
            "inputs",
            f"{label}the motion_inputs {', '.join(inputs)} of a sample at time {time:.12g} are "
            "dropped: no time has passed, so there is no prediction. Give each step of the "
            "motion a later time, or give None where a sample only measures",
        )

    def would_move(self, stack: Stack, inputs: Mapping[str, Any]) -> bool:
        """Say whether f acts on inputs even over no time, as it does on an odometer's increment."""
        motions, state = plain_motions(self.spec), stack.means[:1]
        edge, atol = None, 1e-9 * stack.factors[0].max()
        if stack.chart is not None:
            edge, atol = Move(self.settings, stack, stack.chart), atol + 1e-14
            state = stack.chart.points(stack.chart.states(state))
        for motion, own in zip(motions, inputs_for(motions, inputs), strict=True):
            if not isinstance(motion, Spec):  # A differential equation's inputs are rates.
                continue
            try:
                call, inside = motion_model(motion, 0.0, own, self.settings, edge)[:2]
                point = np.hstack([state, np.zeros((1, inside.width if inside else 0))])
                moved = call_where_defined(call, point).outputs if own else state
            except Exception:  # The user never asked for a step of no time, so it must not fail.
                return True
            if not np.allclose(moved, state, rtol=1e-14, atol=atol):
                return True
        return False

    def crossing(
        self, before: Stack, prediction: Prediction, dt: float, inputs: Mapping[str, Any]
    ) -> Crossing:
        """Return what the smoother needs of a prediction."""
        return crossing_of(before, prediction, self.spec, dt, inputs, self.settings)


def _is_fixed_step(f: Any) -> bool:
    """Say whether f is a matrix that stands for one length of step."""
    if not isinstance(f, LinearMap) or callable(f.matrix):
        return False
    return not np.array_equal(f.matrix, np.eye(len(f.matrix)))


def noise_among(inputs: Mapping[str, Any], sensor: Any, R: Any) -> tuple[Any, Mapping[str, Any]]:
    """Return R and the sensor's inputs. An input "R" is the noise, unless h takes it."""
    if "R" in inputs and isinstance(sensor, Sensor) and not spec_of(sensor).takes.take("R"):
        return inputs["R"], {name: value for name, value in inputs.items() if name != "R"}
    return R, inputs


@contextlib.contextmanager
def naming(place: Any) -> Iterator[None]:
    """Let an error say where it came from; `place()` is asked only then."""
    try:
        yield
    except Exception as error:
        if type(error) is ValueError:
            notes = "".join(f"; {note}" for note in getattr(error, "__notes__", ()))
            raise ValueError(f"{place()}: {error}{notes}") from error
        error.add_note(f"in {place()}")
        raise
