"""A prediction: linearise, push each component through its linear model, and reduce."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from gsf import kernels
from gsf.base.arrays import Mask, Stack
from gsf.kernels.records import Noise
from gsf.mixture import GaussianMixture
from gsf.models import Motion
from gsf.results import StepReport
from gsf.step.calls import Call
from gsf.step.linearise import StepModel, linearise, step_model
from gsf.step.reduce import check_finite, reduce
from gsf.step.settings import Settings
from gsf.step.split import Linearised
from gsf.step.truncate import truncate


class Prediction(NamedTuple):
    """The predicted mixture, and the linear models that led to it."""

    mixture: GaussianMixture
    report: StepReport
    linear: Linearised
    added: Noise


def predict(
    prior: GaussianMixture, motion: Motion, dt: float, inputs: Mapping[str, Any], settings: Settings
) -> Prediction:
    """Move a mixture on by `dt`."""
    model = motion_model(motion, dt, inputs, prior._angles, settings)
    return push(prior._stack, model, settings, eager=settings.may_merge_early)


def motion_model(
    motion: Motion, dt: float, inputs: Mapping[str, Any], angles: Mask, settings: Settings
) -> StepModel:
    """Bind a motion to one step."""
    noise, inputs = motion._noise_and_inputs((dt,), inputs)
    check_process_noise(motion, noise, len(angles))
    call = Call(
        "f",
        motion.f,
        motion.vectorized,
        (dt,),
        inputs,
        angles,
        len(angles),
        angles,
        None,
        settings.bounds,
    )
    return step_model(call, noise, motion.additive)


def check_process_noise(motion: Motion, noise: Noise, dim: int) -> None:
    """Refuse additive noise that is not of the state's size."""
    if motion.additive and len(noise.mean) != dim:
        raise ValueError(f"Q has shape {noise.cov.shape}; the state ({dim},) needs {(dim, dim)}")


def push(stack: Stack, model: StepModel, settings: Settings, eager: bool = False) -> Prediction:
    """Return the mixture of a model's outputs."""
    linear = linearise(stack, model, settings)
    angles = model.call.output_angles
    pushed = kernels.predict(linear.stack.log_weights, linear.fit, model.added, angles)
    check_finite(pushed, "prediction")
    pushed, _ = truncate(pushed, angles, settings)
    # Merging what was just split would undo it, so a prediction reduces only when over the cap.
    # Then it is best to go on: noise makes near copies, and each would take room in the update.
    if len(pushed.means) > settings.max_components:
        pushed = reduce(pushed, angles, settings, eager)
    report = StepReport(
        components_before=len(stack.means),
        components_after=len(pushed.means),
        splits=linear.splits,
        pruned_weight=0.0,
        nonlinearity=linear.nonlinearity,
        budget_exhausted=linear.budget_exhausted,
    )
    return Prediction(GaussianMixture._of(pushed, angles), report, linear, model.added)
