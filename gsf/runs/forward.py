"""Filtering one sample after another."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gsf.base.inputs import share_among
from gsf.compound import Switching
from gsf.mixture import GaussianMixture
from gsf.models import Motion, Sensor
from gsf.results import UpdateReport
from gsf.runs.samples import Sample
from gsf.step.calls import call_where_defined
from gsf.step.doubt import Doubt
from gsf.step.evidence import read_evidence
from gsf.step.idle import Shortcut
from gsf.step.measurement import Context
from gsf.step.predict import Prediction, motion_model, predict
from gsf.step.settings import Settings
from gsf.step.update import update

_Item = TypeVar("_Item")


class Belief(NamedTuple):
    """All that a filter carries from one step to the next."""

    time: float
    mixture: GaussianMixture
    doubt: Doubt


class Step(NamedTuple):
    """What came of one sample."""

    belief: Belief
    prediction: Prediction | None  # None too after a shortcut
    report: UpdateReport


class Stepper(NamedTuple):
    """What all steps of one filter share."""

    motion: Motion
    settings: Settings
    shortcut: Shortcut
    keep_passages: bool = False  # whether predictions must show their linear models

    def advance(self, belief: Belief, sample: Sample) -> Step:
        """Predict, unless no time has passed, and update."""
        (_, mixture, doubt), (time, dt, z, sensor, inputs, sensor_inputs, R) = belief, sample
        prediction = None
        if dt is not None:
            answers: list[Any] = []
            if not self.keep_passages and (
                idle := self.shortcut.predict(mixture, self.motion, dt, inputs, doubt, answers)
            ):
                mixture = idle[0]
            else:
                prediction = predict(mixture, self.motion, dt, inputs, self.settings, answers)
                mixture = prediction.mixture
        elif (
            inputs
            and "inputs" not in doubt.told
            and _would_move(mixture, sample, self.motion, self.settings)
        ):
            doubt = doubt.warned(
                "inputs",
                f"the motion_inputs {', '.join(inputs)} of a sample at time {time:.12g} are "
                "dropped: no time has passed, so there is no prediction. Give each step of the "
                "motion a later time, or give None where a sample only measures",
            )
        mixture, report, doubt = self.update(mixture, z, sensor, R, sensor_inputs, doubt)
        return Step(
            Belief(time, mixture, doubt.voiced(time) if report.doubtful else doubt),
            prediction,
            report,
        )

    def update(
        self,
        prior: GaussianMixture,
        z: Any,
        sensor: Sensor | None,
        R: Any,
        inputs: Mapping[str, Any],
        doubt: Doubt,
    ) -> tuple[GaussianMixture, UpdateReport, Doubt]:
        """Take in a measurement, by the shortcut if that will do."""
        if "R" in inputs and isinstance(sensor, Sensor) and not sensor._takes.take("R"):
            R, inputs = inputs["R"], {name: value for name, value in inputs.items() if name != "R"}
        answers: list[Any] = []
        if idle := self.shortcut.update(prior, z, sensor, R, inputs, doubt, answers):
            return idle
        context = Context(prior._angles, self.settings.bounds, doubt.expects_surprise, answers)
        return update(prior, read_evidence(z, sensor, R, inputs, context), self.settings, doubt)

    def steps(self, belief: Belief, samples: Iterable[Sample]) -> Iterator[Step]:
        """Yield each sample's step. An error says which sample it came from."""
        for i, sample in enumerate(samples):
            try:
                step = self.advance(belief, sample)
            except Exception as error:
                if type(error) is ValueError:
                    notes = "".join(f"; {note}" for note in getattr(error, "__notes__", ()))
                    raise ValueError(f"sample {i} at time {sample.time}: {error}{notes}") from error
                error.add_note(f"in sample {i} at time {sample.time}")
                raise
            belief = step.belief
            yield step


def _would_move(
    mixture: GaussianMixture, sample: Sample, motion: Motion, settings: Settings
) -> bool:
    """Say whether f acts on its inputs even over no time, as it does on an odometer's increment."""
    if isinstance(motion, Switching):
        pairs = zip(motion.motions, share_among(sample.motion_inputs, motion.motions), strict=True)
        return any(
            _would_move(mixture, sample._replace(motion_inputs=own), each, settings)
            for each, own in pairs
            if own
        )
    try:
        call, inside, _ = motion_model(motion, 0.0, sample.motion_inputs, mixture._angles, settings)
        state = mixture._stack.means[:1]
        point = state if inside is None else np.hstack([state, 0 * inside.means[:1]])
        moved = call_where_defined(call, point).outputs
    except Exception:  # The user never asked for a step of no time, so it must not fail the run.
        return True
    return not np.allclose(moved, state, rtol=1e-14, atol=1e-9 * mixture._stack.factors[0].max())


def shown(items: Sequence[_Item], title: str, progress: bool) -> Iterable[_Item]:
    """Return the items, behind a progress bar if one is wanted."""
    if not progress:
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, title, console=Console(stderr=True))
