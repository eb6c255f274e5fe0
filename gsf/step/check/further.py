"""A look at h beyond the probe's reach, as far out as another mode could matter."""

import math
from collections.abc import Sequence

import numpy as np

from gsf import kernels
from gsf.base.stack import Stack
from gsf.kernels.stencil import OUTER
from gsf.step.check.gate import radius
from gsf.step.model.binding import StepModel
from gsf.step.model.evaluation import Undefined, plain_values, values_with_care
from gsf.step.settings import Settings

_TWIN = 36.0  # how much further out than z a second mode may still matter, in squared sds
_MOST_WIDENING = 12.0
_STRAIGHT = 0.01  # of the tolerance


def look_further(
    stack: Stack, surprises: Sequence[float], model: StepModel, settings: Settings
) -> tuple[list[bool], list[bool]]:
    """Say for each component whether h may come back to z, and whether it bends on the way to z.

    `surprises` are the NIS of each one's z. The components hold any noise inside the model.
    """
    most = math.inf if settings.gate is None else 1.5 * radius(settings.gate, model.width)
    reaches = [min(max(surprise, 0), most) + _TWIN for surprise in surprises]
    layout, widened = model.rule.axes, stack.table.copy()
    widened[:, 1 + stack.dim :] *= [[min(math.sqrt(r) / OUTER, _MOST_WIDENING)] for r in reaches]
    values = plain_values(model.call, kernels.place_points(widened, stack.dim, layout.packed))
    if not isinstance(values, np.ndarray):
        try:
            values = values_with_care(model.call, Stack(widened, stack.angles), layout, values)
        except Undefined:
            return [True] * len(stack), [True] * len(stack)
    turns, bends = kernels.look_for_folds(values, layout.packed, model.plan).T.tolist()
    # A bend grows as the squared distance, and z is nearer than the outermost points.
    at_z = [bend * (1 - _TWIN / reach) ** 2 for bend, reach in zip(bends, reaches, strict=True)]
    return [not turn < 1 for turn in turns], [b > _STRAIGHT * settings.tolerance for b in at_z]
