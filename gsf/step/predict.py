"""A prediction: linearise, push each component through its linear model, and reduce."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Mask, Stack, joined, normalised
from gsf.base.inputs import share_among
from gsf.compound import Switching
from gsf.kernels.records import Noise
from gsf.mixture import GaussianMixture
from gsf.models import Motion
from gsf.results import StepReport, report_of
from gsf.step.branches import Branch, branches_of, mixture_of, share_cap
from gsf.step.calls import Call
from gsf.step.linearise import StepModel, linearise, step_model
from gsf.step.reduce import check_finite, reduce
from gsf.step.settings import Settings
from gsf.step.split import Linearised
from gsf.step.truncate import truncate

# Switching doubles the components at every step, and most are near copies; so it merges sooner.
_HASTE = 4.0


class Passage(NamedTuple):
    """The linear models that carried the components through one motion."""

    linear: Linearised
    added: Noise


class Prediction(NamedTuple):
    """The predicted mixture, and how it came about."""

    mixture: GaussianMixture
    report: StepReport
    passages: dict[int, Passage]  # by motion; a plain one is number 0


def predict(
    prior: GaussianMixture,
    motion: Motion,
    dt: float,
    inputs: Mapping[str, Any],
    settings: Settings,
    answers: list[Any],
) -> Prediction:
    """Move a mixture on by `dt`. For `answers`, see `Call`."""
    if isinstance(motion, Switching):
        return _switch(prior, motion, dt, inputs, settings)
    model = motion_model(motion, dt, inputs, prior._angles, settings)
    model.call.answers.extend(answers)
    return push(prior._stack, model, settings, eager=settings.may_merge_early)


def motion_model(
    motion: Motion, dt: float, inputs: Mapping[str, Any], angles: Mask, settings: Settings
) -> StepModel:
    """Bind a plain motion to one step."""
    noise, inputs = motion._noise_and_inputs((dt,), inputs)
    _check_process_noise(motion, noise, dim := len(angles))
    call = Call(
        name="f",
        function=motion.f,
        vectorized=motion.vectorized,
        args=(dt,),
        inputs=inputs,
        state_angles=angles,
        width=dim,
        output_angles=angles,
        answers=[],
        bounds=settings.bounds,
    )
    return step_model(call, noise, motion.additive)


def check_motion(motion: Motion, settings: Settings) -> None:
    """Refuse a motion that does not fit the filter, as far as that shows before a step."""
    motions = motion.motions if isinstance(motion, Switching) else (motion,)
    if len(motions) > settings.max_components:
        raise ValueError(
            f"max_components={settings.max_components} is too few for {len(motions)} motions: "
            "each needs a component of its own"
        )
    for each in motions:
        if each._noise is not None:
            _check_process_noise(each, each._noise, settings.dim)


def _check_process_noise(motion: Motion, noise: Noise, dim: int) -> None:
    if motion.additive and len(noise.mean) != dim:
        raise ValueError(f"Q has shape {noise.cov.shape}; the state ({dim},) needs {(dim, dim)}")


def push(stack: Stack, model: StepModel, settings: Settings, eager: bool = False) -> Prediction:
    """Return the mixture of a model's outputs."""
    angles, cap = model.call.output_angles, settings.max_components
    pushed, _, linear = _through(stack, model, settings, 1.0)
    # Merging what was just split would undo it, so a prediction reduces only when over the cap.
    # Then it is best to go on: noise makes near copies, and each would take room in the update.
    if len(pushed.means) > cap:
        pushed = reduce(pushed, angles, settings, cap, eager)
    fields = {
        "components_before": len(stack.means),
        "components_after": len(pushed.means),
        "splits": linear.splits,
        "pruned_weight": 0.0,
        "nonlinearity": linear.nonlinearity,
        "budget_exhausted": linear.budget_exhausted,
        "doubtful": False,
    }
    report = report_of(StepReport, fields)
    return Prediction(
        GaussianMixture._of(pushed, angles), report, {0: Passage(linear, model.added)}
    )


def _through(
    stack: Stack, model: StepModel, settings: Settings, care: float
) -> tuple[Stack, float, Linearised]:
    """Return the outputs unreduced, the log of their mass within the bounds, and the models."""
    linear, angles = linearise(stack, model, settings, None, care), model.call.output_angles
    pushed = kernels.predict(linear.stack.log_weights, linear.fit, model.added, angles)
    check_finite(pushed, "prediction")
    return *truncate(pushed, angles, settings), linear


def _switch(
    prior: GaussianMixture,
    switching: Switching,
    dt: float,
    inputs: Mapping[str, Any],
    settings: Settings,
) -> Prediction:
    """Let every component switch to every motion, and move it by that one."""
    angles, shared = prior._angles, share_among(inputs, switching.motions)
    entering = _within_cap(arrivals(prior, switching), angles, settings)
    branches, passages, splits, left = [], {}, 0, 0.0
    for number, log_probability, stack in entering:
        model = motion_model(switching.motions[number], dt, shared[number], angles, settings)
        care = max(math.exp(log_probability), 0.5 / len(entering))
        pushed, log_inside, linear = _through(stack, model, settings, care)
        branches.append(Branch(number, log_probability + log_inside, pushed))
        passages[number] = Passage(linear, model.added)
        splits += linear.splits
        left += math.exp(log_probability) * linear.nonlinearity
    mixture = mixture_of(_within_cap(branches, angles, settings), len(switching.motions), angles)
    exhausted = left > len(entering) * settings.tolerance
    return Prediction(
        mixture, StepReport(len(prior), len(mixture), splits, 0.0, left, exhausted), passages
    )


def arrivals(prior: GaussianMixture, switching: Switching) -> list[Branch]:
    """Return for each motion the components that switch to it, or stay with it."""
    if prior._motions is None:
        chances = switching.start @ switching.transition
        return [
            Branch(j, math.log(chance), prior._stack) for j, chance in enumerate(chances) if chance
        ]
    sources, branches = branches_of(prior), []
    for j, chances in enumerate(switching.transition.T):
        parts = [
            stack._replace(log_weights=stack.log_weights + log_probability + np.log(chances[i]))
            for i, log_probability, stack in sources
            if chances[i]
        ]
        if parts:
            stack, log_probability = normalised(joined(parts))
            branches.append(Branch(j, log_probability, stack))
    return branches


def _within_cap(branches: list[Branch], angles: Mask, settings: Settings) -> list[Branch]:
    eager, caps = settings.may_merge_early, share_cap(branches, settings.max_components)
    return [
        branch._replace(stack=reduce(branch.stack, angles, settings, cap, eager, _HASTE))
        if len(branch.stack.means) > cap
        else branch
        for branch, cap in zip(branches, caps, strict=True)
    ]
