"""The reduction that ends a step: prune, collapse and merge."""

import math
from collections.abc import Sequence

import numpy as np

from gsf import kernels
from gsf.base import merging
from gsf.base.arrays import Array, Mask, Stack
from gsf.mixture import GaussianMixture
from gsf.step.branches import Branch, share_cap
from gsf.step.settings import Reducer, Settings


def check_finite(stack: Stack, step: str) -> None:
    """Refuse the result of a step that overflowed."""
    finite = kernels.finite_components(stack.means, stack.factors)
    if not finite or math.isnan(stack.log_weights[0]):
        raise ValueError(
            f"the {step} is not finite: the model or its arguments hold NaN, or overflow"
        )


def prune_and_reduce(
    stack: Stack, angles: Mask, settings: Settings, cap: int, fitted: bool = False
) -> tuple[Stack, float]:
    """Reduce a posterior; also return the weight that was dropped as negligible.

    A `fitted` mixture has few spare components, and many small losses would add up.
    """
    if len(stack.means) == 1:
        return stack, 0.0
    stack, pruned = kernels.prune(stack, settings.negligible_weight)
    return reduce(
        stack, angles, settings, cap, settings.may_merge_early, 0.1 if fitted else 1.0
    ), pruned


def reduce_branches(
    branches: Sequence[Branch], angles: Mask, settings: Settings, fitted: bool = False
) -> tuple[list[Branch], Array]:
    """Reduce each motion's posterior on its own; also return the weight that each dropped."""
    caps = share_cap(branches, settings.max_components)
    results = [
        prune_and_reduce(b.stack, angles, settings, cap, fitted)
        for b, cap in zip(branches, caps, strict=True)
    ]
    reduced = [b._replace(stack=stack) for b, (stack, _) in zip(branches, results, strict=True)]
    return reduced, np.array([pruned for _, pruned in results])


def reduce(
    stack: Stack, angles: Mask, settings: Settings, cap: int, eager: bool, haste: float = 1.0
) -> Stack:
    """Merge down to `cap`; if `eager`, also below it where little is lost."""
    if settings.reducer is not None:
        return _ask(settings.reducer, GaussianMixture._of(stack, angles), cap)
    if eager and len(stack.means) > 1:
        stack = merging.collapse(stack, angles, settings.negligible_loss)
    if len(stack.means) > (1 if eager else cap):
        negligible = haste * settings.negligible_loss if eager else -np.inf
        stack = merging.merge(stack, angles, cap, negligible, settings.merge_hedge)
    return stack


def _ask(reducer: Reducer, mixture: GaussianMixture, cap: int) -> Stack:
    result, dim = reducer(mixture, cap), len(mixture._angles)
    if not isinstance(result, GaussianMixture) or len(result) > cap or len(result._angles) != dim:
        raise ValueError(
            f"reducer must return a {dim}-D GaussianMixture of at most {cap} "
            f"components, not {result!r}"
        )
    return result._weighted()
