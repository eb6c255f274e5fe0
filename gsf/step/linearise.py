"""Components with a linear model each: exact for a matrix, and otherwise probed and split."""

import functools
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Stack
from gsf.kernels.records import Noise
from gsf.models import LinearMap
from gsf.step.calls import Call
from gsf.step.domain import confine, refusal, survey
from gsf.step.evaluation import Undefined
from gsf.step.noise import augment, no_noise
from gsf.step.probe import Transform, fit_by_rule
from gsf.step.settings import Settings
from gsf.step.split import Linearised, refine


class StepModel(NamedTuple):
    """One step's y = function(x, inside) + added."""

    call: Call
    inside: Noise | None
    added: Noise


def step_model(call: Call, noise: Noise, additive: bool) -> StepModel:
    """Put the noise where it enters."""
    if additive:
        return StepModel(call, None, noise)
    return StepModel(call, noise, no_noise(len(call.output_angles)))


def linearise(
    stack: Stack, model: StepModel, settings: Settings, zs: Array | None = None, care: float = 1.0
) -> Linearised:
    """Split as needed: all over for a prediction, and given `zs` (n, m) where one may come from."""
    call = model.call
    if isinstance(call.function, LinearMap):
        return Linearised(stack, kernels.apply_matrix(matrix_of(call, call.function), stack))
    stack = stack if model.inside is None else augment(stack, model.inside)
    try:
        return _fit(stack, model, settings, zs, care)
    except Undefined as undefined:
        found = undefined
    anchors, outside = survey(stack, call, found)
    if zs is None:
        # An update leaves the edge to its audit, since the posterior may be nowhere near it.
        stack = confine(stack, call, outside, settings)
    anchored = model._replace(call=call._replace(anchors=anchors))
    try:
        return _fit(stack, anchored, settings, zs, care)._replace(met_edge=True)
    except Undefined as undefined:  # Where it had a value before.
        raise refusal(call, undefined, 1.0) from None


def transform_of(model: StepModel, size: int, settings: Settings, floor: float) -> Transform:
    """Prepare to probe in `size` dimensions; `floor` of the state's spread counts as noise."""
    call = model.call
    return Transform(
        call,
        settings.rule_for(size),
        model.added,
        noise_shares(settings.dim, size, floor),
        settings.budget
        if model.inside is None
        else settings.budget_for(len(model.inside.means), size),
        angle_to_angle=any(call.output_angles.tolist()) and any(call.state_angles.tolist()),
    )


def _fit(
    stack: Stack, model: StepModel, settings: Settings, zs: Array | None, care: float
) -> Linearised:
    floor = settings.floors[zs is not None]
    transform = transform_of(model, stack.means.shape[1], settings, floor)
    if settings.splitter is None:
        return Linearised(stack, fit_by_rule(transform, stack))
    return refine(transform, stack, settings, zs, care)


def matrix_of(call: Call, linear: LinearMap) -> Array:
    """Return a linear model's matrix for the observed outputs."""
    matrix, due = linear.at(*call.args, **call.inputs), (call.width, len(call.state_angles))
    if matrix.shape != due:
        raise ValueError(f"{linear.name} has shape {matrix.shape}; expected {due}")
    return matrix if call.observed is None else matrix[call.observed]


@functools.lru_cache(maxsize=64)
def noise_shares(dim: int, size: int, floor: float) -> Array:
    """Return how much of the spread from each of `size` inputs counts as noise."""
    return np.where(np.arange(size) < dim, floor, 1.0)
