"""A mixture under a switching motion, taken apart into one branch for each motion."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, Mask, Stack, joined, normalised
from gsf.mixture import GaussianMixture

# A motion's room follows its probability only this weakly, since it may soon be the right one.
_ROOM_POWER = 0.25
_LEAST_LOG = -600.0  # so that a probability never rounds to zero


class Branch(NamedTuple):
    """The estimate, given that one motion holds."""

    motion: int
    log_probability: float
    stack: Stack


def branches_of(mixture: GaussianMixture) -> list[Branch]:
    """Return the branch of each motion that is possible."""
    assert mixture._motions is not None
    branches, start = [], 0
    for motion, count in enumerate(mixture._motions):
        if count:
            stack, log_probability = normalised(
                Stack(*[a[start : start + count] for a in mixture._stack])
            )
            branches.append(Branch(motion, log_probability, stack))
            start += count
    return branches


def mixture_of(branches: Sequence[Branch], motions: int, angles: Mask) -> GaussianMixture:
    """Join branches, whose probabilities need not sum to 1."""
    largest = max(branch.log_probability for branch in branches)
    stacks, counts = [], [0] * motions
    for motion, log_probability, stack in branches:
        stacks.append(
            stack._replace(
                log_weights=stack.log_weights + max(log_probability - largest, _LEAST_LOG)
            )
        )
        counts[motion] = len(stack.means)
    mixture = GaussianMixture._of(normalised(joined(stacks))[0], angles)
    mixture._motions = tuple(counts)
    return mixture


def motion_probabilities(mixture: GaussianMixture, start: Array) -> Array:
    """Return the probability of each motion; before the first prediction, that is `start`."""
    if mixture._motions is None:
        return start
    labels = np.repeat(np.arange(len(start)), mixture._motions)
    return np.bincount(labels, np.exp(mixture._stack.log_weights), len(start)).astype(float)


def share_cap(branches: Sequence[Branch], cap: int) -> list[int]:
    """Divide `cap` among the branches: one each, and what one does not need goes to the others."""
    counts = [len(branch.stack.means) for branch in branches]
    largest = max(branch.log_probability for branch in branches)
    claims = [np.exp(_ROOM_POWER * max(b.log_probability - largest, -8.0)) for b in branches]
    caps, spare, claimed = [1] * len(branches), cap - len(branches), sum(claims)
    for i in sorted(range(len(branches)), key=lambda i: (counts[i] - 1) / claims[i]):
        extra = min(counts[i] - 1, round(spare * claims[i] / claimed), spare)
        caps[i], spare, claimed = 1 + extra, spare - extra, claimed - claims[i]
    return caps
