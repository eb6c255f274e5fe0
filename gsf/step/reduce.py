"""The reduction that ends a step: prune, collapse and merge."""

import math
from collections.abc import Sequence

from gsf import kernels
from gsf.base import merging
from gsf.base.stack import Stack
from gsf.mixture import GaussianMixture, mixture_of, stack_of
from gsf.step.alternatives.branches import Branch, share_cap
from gsf.step.settings import Reducer, Settings


def overflow(step: str) -> ValueError:
    """Return the error for a step whose result is not finite."""
    return ValueError(f"the {step} is not finite: the model or its arguments hold NaN, or overflow")


def prune_and_reduce(
    stack: Stack, settings: Settings, cap: int, fitted: bool = False
) -> tuple[Stack, float]:
    """Reduce a posterior; also return the weight that was dropped as negligible.

    A `fitted` mixture has few spare components, and many small losses would add up.
    """
    if len(stack.table) == 1:
        return stack, 0.0
    table, pruned, _ = kernels.prune(stack.table, settings.log_negligible)
    loss = settings.negligible_loss * (0.1 if fitted else 1.0)
    return reduce(Stack(table, stack.angles), settings, cap, loss), pruned


def reduce_branches(
    branches: Sequence[Branch], settings: Settings, fitted: bool = False
) -> tuple[list[Branch], float]:
    """Reduce each motion's posterior on its own; also return the weight that was dropped."""
    caps = share_cap(branches, settings.max_components)
    results = [
        prune_and_reduce(b.stack, settings, cap, fitted)
        for b, cap in zip(branches, caps, strict=True)
    ]
    reduced = [Branch(*b[:2], stack) for b, (stack, _) in zip(branches, results, strict=True)]
    largest = max([branch.log_probability for branch in branches])
    shares = [math.exp(branch.log_probability - largest) for branch in branches]
    dropped = sum([share * pruned for share, (_, pruned) in zip(shares, results, strict=True)])
    return reduced, dropped / sum(shares)


def reduce(stack: Stack, settings: Settings, cap: int, loss: float) -> Stack:
    """Merge down to `cap` and, where settings allow, on while a merge costs under `loss` nats."""
    if settings.reducer is not None:
        return _ask(settings.reducer, mixture_of(stack), cap)
    if not settings.may_merge_early:
        return merging.merge(stack, cap, hedge=settings.merge_hedge) if len(stack) > cap else stack
    if len(stack.table) > 1:
        stack = merging.collapse(stack, settings.negligible_loss)
    return merging.merge(stack, cap, loss, settings.merge_hedge) if len(stack.table) > 1 else stack


def _ask(reducer: Reducer, mixture: GaussianMixture, cap: int) -> Stack:
    result, angles = reducer(mixture, cap), stack_of(mixture).angles
    if not (
        isinstance(result, GaussianMixture)
        and len(result) <= cap
        and stack_of(result).dim == len(angles)
    ):
        raise ValueError(
            f"reducer must return a {len(angles)}-D GaussianMixture of at most {cap} "
            f"components, not {result!r}"
        )
    return Stack(stack_of(result).weighted().table, angles)
