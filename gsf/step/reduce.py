"""The reduction that ends a step: prune, collapse and merge."""

import math

import numpy as np

from gsf import kernels
from gsf.base import merging
from gsf.base.arrays import Mask, Stack
from gsf.mixture import GaussianMixture
from gsf.step.settings import HEDGE, Reducer, Settings


def check_finite(stack: Stack, step: str) -> None:
    """Refuse the result of a step that overflowed."""
    finite = kernels.finite_components(stack.means, stack.factors)
    if not finite or math.isnan(stack.log_weights[0]):
        raise ValueError(
            f"the {step} is not finite: the model or its arguments hold NaN, or overflow"
        )


def prune_and_reduce(
    stack: Stack, angles: Mask, settings: Settings, fitted: bool = False
) -> tuple[Stack, float]:
    """Reduce a posterior; also return the weight that was dropped as negligible.

    A `fitted` mixture has few spare components, and many small losses would add up.
    """
    if len(stack.means) == 1:
        return stack, 0.0
    stack, pruned = kernels.prune(stack, settings.negligible_weight)
    return reduce(stack, angles, settings, settings.may_merge_early, 0.1 if fitted else 1.0), pruned


def reduce(
    stack: Stack, angles: Mask, settings: Settings, eager: bool, haste: float = 1.0
) -> Stack:
    """Merge down to the cap; if `eager`, also below it where little is lost."""
    cap = settings.max_components
    if settings.reducer is not None:
        return _ask(settings.reducer, GaussianMixture._of(stack, angles), cap)
    if eager and len(stack.means) > 1:
        stack = merging.collapse(stack, angles, settings.negligible_loss)
    if len(stack.means) > (1 if eager else cap):
        negligible = haste * settings.negligible_loss if eager else -np.inf
        stack = merging.merge(stack, angles, cap, negligible, HEDGE)
    return stack


def _ask(reducer: Reducer, mixture: GaussianMixture, cap: int) -> Stack:
    result, dim = reducer(mixture, cap), len(mixture._angles)
    if not isinstance(result, GaussianMixture) or len(result) > cap or len(result._angles) != dim:
        raise ValueError(
            f"reducer must return a {dim}-D GaussianMixture of at most {cap} "
            f"components, not {result!r}"
        )
    return result._weighted()
