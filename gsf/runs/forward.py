"""Filtering one sample after another."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from gsf.base.inputs import share_among
from gsf.compound import Switching
from gsf.mixture import GaussianMixture
from gsf.models import Motion
from gsf.results import UpdateReport
from gsf.runs.samples import Sample
from gsf.step.calls import call_where_defined
from gsf.step.doubt import Doubt
from gsf.step.evidence import Context, read_evidence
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
    prediction: Prediction | None
    report: UpdateReport


def advance(belief: Belief, sample: Sample, motion: Motion, settings: Settings) -> Step:
    """Predict, unless no time has passed, and update."""
    mixture, doubt, prediction = belief.mixture, belief.doubt, None
    if sample.dt is not None:
        prediction = predict(mixture, motion, sample.dt, sample.motion_inputs, settings)
        mixture = prediction.mixture
    elif (
        sample.motion_inputs
        and "inputs" not in doubt.told
        and _would_move(mixture, sample, motion, settings)
    ):
        doubt = doubt.warned(
            "inputs",
            f"the motion_inputs {', '.join(sample.motion_inputs)} of a sample at time "
            f"{sample.time:.12g} are dropped: no time has passed, so there is no prediction. Give "
            "each step of the motion a later time, or give None where a sample only measures",
        )
    context = Context(mixture._angles, settings, doubt.expects_surprise)
    evidence = read_evidence(sample.z, sample.sensor, sample.R, sample.sensor_inputs, context)
    mixture, report, doubt = update(mixture, evidence, settings, doubt)
    return Step(Belief(sample.time, mixture, doubt.voiced(sample.time)), prediction, report)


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


def steps(
    belief: Belief, samples: Iterable[Sample], motion: Motion, settings: Settings
) -> Iterator[Step]:
    """Yield each sample's step. An error says which sample it came from."""
    for i, sample in enumerate(samples):
        try:
            step = advance(belief, sample, motion, settings)
        except Exception as error:
            if type(error) is ValueError:
                notes = "".join(f"; {note}" for note in getattr(error, "__notes__", ()))
                raise ValueError(f"sample {i} at time {sample.time}: {error}{notes}") from error
            error.add_note(f"in sample {i} at time {sample.time}")
            raise
        belief = step.belief
        yield step


def shown(items: Sequence[_Item], title: str, progress: bool) -> Iterable[_Item]:
    """Return the items, behind a progress bar if one is wanted."""
    if not progress:
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, title, console=Console(stderr=True))
