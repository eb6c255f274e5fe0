"""A mixture under a switching motion, taken apart into one branch for each motion."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Mask
from gsf.base.stack import Stack

# A motion's room follows its probability only this weakly, since it may soon be the right one.
_ROOM_POWER = 0.25
_LEAST_LOG = -600.0  # so that a probability never rounds to zero


class Branch(NamedTuple):
    """The estimate, given that one motion holds."""

    motion: int
    log_probability: float
    stack: Stack


def branches_of(whole: Stack) -> list[Branch]:
    """Return the branch of each motion that is possible."""
    assert whole.motions is not None
    branches, start = [], 0
    for motion, count in enumerate(whole.motions):
        if count:
            branches.append(branch_of(motion, whole.table[start : start + count], whole.angles))
            start += count
    return branches


def branch_of(motion: int, table: Array, angles: Mask) -> Branch:
    """Return the branch of rows whose weights sum to its probability."""
    table, _, log_probability = kernels.prune(table, -1e300)
    return Branch(motion, log_probability, Stack(table, angles))


def join_branches(branches: Sequence[Branch], motions: int) -> Stack:
    """Join branches, whose probabilities need not sum to 1."""
    largest = max([branch.log_probability for branch in branches])
    logs = [max(branch.log_probability - largest, _LEAST_LOG) for branch in branches]
    log_total, counts, start = math.log(sum(map(math.exp, logs))), [0] * motions, 0
    table = np.concatenate([branch.stack.table for branch in branches])
    for (motion, _, stack), log_probability in zip(branches, logs, strict=True):
        counts[motion] = len(stack.table)
        table[start : start + counts[motion], 0] += log_probability - log_total
        start += counts[motion]
    return Stack(table, branches[0].stack.angles, tuple(counts))


def motion_probabilities(stack: Stack, start: Array) -> Array:
    """Return the probability of each motion; before the first prediction, that is `start`."""
    if stack.motions is None:
        return start
    weights, ends = stack.weights.tolist(), list(itertools.accumulate(stack.motions))
    return np.array(
        [sum(weights[end - n : end]) for n, end in zip(stack.motions, ends, strict=True)], float
    )


def share_cap(branches: Sequence[Branch], cap: int) -> list[int]:
    """Divide `cap` among the branches: one each, and what one does not need goes to the others."""
    counts = [len(branch.stack.table) for branch in branches]
    if sum(counts) <= cap:
        return counts
    largest = max([branch.log_probability for branch in branches])
    claims = [math.exp(_ROOM_POWER * max(b.log_probability - largest, -8.0)) for b in branches]
    caps, spare, claimed = [1] * len(branches), cap - len(branches), sum(claims)
    for i in sorted(range(len(branches)), key=lambda i: (counts[i] - 1) / claims[i]):
        extra = min(counts[i] - 1, round(spare * claims[i] / claimed), spare)
        caps[i], spare, claimed = 1 + extra, spare - extra, claimed - claims[i]
    return caps
