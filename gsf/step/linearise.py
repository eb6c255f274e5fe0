"""Components with a linear model each: exact for a matrix, and otherwise probed and split."""

import functools
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Mask, Stack
from gsf.kernels.records import Noise
from gsf.models import LinearMap
from gsf.step.evaluation import Call
from gsf.step.noise import augment, no_noise
from gsf.step.probe import Transform, fit_by_rule
from gsf.step.settings import Settings
from gsf.step.split import Linearised, refine

# Curvature is judged against the noise, which may be zero. So this share of the output's own
# spread counts as noise too: in an update, only enough to keep the measure finite.
_PREDICTION_FLOOR = 0.05
_UPDATE_FLOOR = 1e-9


class StepModel(NamedTuple):
    """One step's y = function(x, inside) + added."""

    call: Call
    angles: Mask  # (m,), the outputs that are angles
    inside: Noise | None
    added: Noise


def step_model(call: Call, angles: Mask, noise: Noise, additive: bool) -> StepModel:
    """Put the noise where it enters."""
    if additive:
        return StepModel(call, angles, None, noise)
    return StepModel(call, angles, noise, no_noise(len(angles)))


def linearise(
    stack: Stack, model: StepModel, settings: Settings, z: Array | None = None
) -> Linearised:
    """Split as needed: all over for a prediction, and where the posterior will be given `z`."""
    call = model.call
    if isinstance(call.function, LinearMap):
        return Linearised(stack, kernels.apply_matrix(_matrix(call, call.function), stack))

    stack = stack if model.inside is None else augment(stack, model.inside)
    size = stack.means.shape[1]
    transform = Transform(
        call,
        settings.rule_for(size),
        model.angles,
        model.added,
        _noise_shares(settings.dim, size, _PREDICTION_FLOOR if z is None else _UPDATE_FLOOR),
        angle_to_angle=any(model.angles.tolist()) and any(call.state_angles.tolist()),
    )
    if settings.splitter is None:
        return Linearised(stack, fit_by_rule(transform, stack))
    return refine(transform, stack, settings, z)


def _matrix(call: Call, linear: LinearMap) -> Array:
    matrix, due = linear.at(*call.args, **call.inputs), (call.width, len(call.state_angles))
    if matrix.shape != due:
        raise ValueError(f"{linear.name} has shape {matrix.shape}; expected {due}")
    return matrix if call.observed is None else matrix[call.observed]


@functools.lru_cache(maxsize=64)
def _noise_shares(dim: int, size: int, floor: float) -> Array:
    return np.where(np.arange(size) < dim, floor, 1.0)
