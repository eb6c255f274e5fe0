"""When a split is not worth its components: a looser tolerance, and a least share of the bend."""

import contextlib
import math

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.kernels.stencil import SCREEN
from gsf.kernels.verdicts import MOST_TIGHT, ease_for
from gsf.step.model.binding import StepModel
from gsf.step.model.evaluation import Undefined
from gsf.step.settings import Settings
from gsf.step.split.probe import Linearised, hessians_of, probe

# Where the bend is spread over many directions, the whole budget could remove little of it. The
# more outputs there are, the more directions share it.
_WORTHWHILE = 0.25, 0.75
_NEARLY_ALL = 0.85
_FEW_DIRECTIONS, _FEW_FOR_AN_OUTPUT = 8, 5
_SLIGHT = 0.02  # of the strongest bend
_FAINT = 1e-4  # of the strongest tie between two directions


def eased(settings: Settings, prior: Stack, model: StepModel | None = None) -> Settings:
    """Return the settings for a filter's step, by the coordinates tied together where it bends."""
    dim = len(prior.angles)
    if dim <= MOST_TIGHT or settings.is_final or (model and not model.is_probed):
        return settings
    tied = kernels.most_tied(prior.table, dim, 0)
    # The most may be tied in a part of the state that has nothing to do with the bend.
    if MOST_TIGHT < tied < dim and model and model.inside is None and model.call.edge is None:
        with contextlib.suppress(Undefined):
            heaviest = prior.table[None, prior.log_weights.argmax()]
            probed = probe(model, heaviest, model.rule.first)[0]
            tied = kernels.most_tied(probed, dim, model.width)
    return settings.eased(ease_for(tied))


def worth_in_update(component: Linearised) -> float:
    """Return the share for an update, judged on one component.

    Each output pins one direction down. Where it bends in many more, as a neural network does, the
    posterior is a ridge that no cap can hold, and z would choose among its pieces by chance.
    """
    model, (low, high) = component.model, _WORTHWHILE
    if model.rule.first.stencil != SCREEN:
        return 0.0
    if model.size > (most := _FEW_FOR_AN_OUTPUT * model.width):
        bends = np.abs(np.linalg.eigvalsh(hessians_of(component.terms[0], model.size)))
        if np.count_nonzero(bends > _SLIGHT * bends.max(axis=1, keepdims=True)) > most:
            return _NEARLY_ALL
    return min(max(model.width / 8, low), high)


def worth_in_prediction(component: Linearised, aim: Array, budget: int) -> float:
    """Return the share for a prediction, judged on one component and its aim.

    What counts is how many outputs bend, and how many directions they tie to that of the split.
    So idle and independent coordinates change nothing, until there are so many that the `budget`,
    at three pieces for each, would leave over half of the bend.
    """
    by_room = 0.5 / math.log(max(budget, 3), 3)
    if component.model.width <= _FEW_DIRECTIONS:
        return by_room
    terms = component.terms[0]
    sizes = np.sqrt(np.einsum("at,at->a", terms, terms))
    if np.count_nonzero(sizes) <= _FEW_DIRECTIONS:
        return by_room
    hessians = hessians_of(terms[sizes > 0] / sizes[sizes > 0, None], component.model.size)
    if (tied := _tied(hessians, aim[:-3])).shape[1] <= _FEW_DIRECTIONS:
        return by_room
    share = float(np.sum((hessians @ tied) ** 2) / np.sum(hessians**2))
    return max(by_room, _WORTHWHILE[1] * share)


def _tied(hessians: Array, direction: Array) -> Array:
    """Return a basis (d, n) of the least subspace that holds `direction` and its images."""
    basis, strongest = direction[:, None], 0.0
    fresh = basis
    while fresh.size and basis.shape[1] < len(direction):
        images = (hessians @ fresh).transpose(1, 0, 2).reshape(len(direction), -1)
        strongest = max(strongest, np.sum(images**2) / fresh.shape[1])
        images -= basis @ (basis.T @ images)
        strengths, vectors = np.linalg.eigh(images @ images.T)
        fresh = vectors[:, strengths > _FAINT**2 * strongest]
        basis = np.hstack([basis, fresh])
    return basis
