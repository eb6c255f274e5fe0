"""A factor's values at the points of a rule, in the coordinates that it reads."""

import functools
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices
from gsf.base.stack import Stack
from gsf.step.likelihood.coordinates import coordinates_read
from gsf.step.likelihood.factor import Factor
from gsf.step.likelihood.rules import Rule, rule_for
from gsf.step.settings import Settings

_READ_ALL = "the functions that have lately read every coordinate"


class Sample(NamedTuple):
    """See `gsf.kernels.product`."""

    read: tuple[bool, ...]
    rule: Rule
    frames: Array
    states: Array
    logs: Array


def sampled(stack: Stack, factor: Factor, read: tuple[bool, ...], is_fine: bool = False) -> Sample:
    """Call the factor on a rule in each component."""
    rule = rule_for(sum(read), len(stack.table), is_fine)
    frames, states = kernels.frame_points(stack.table, stack.angles, _read_first(read), rule.packed)
    return Sample(read, rule, frames, states, factor(states))


def first_sample(stack: Stack, factor: Factor, settings: Settings) -> Sample | None:
    """Find what the factor reads, and call it on the usual rule; None if it seems constant.

    A function that read every coordinate is likely to again, and one call then shows that too.
    """
    everything, function = len(stack.angles) * (True,), factor.call.function
    if len(everything) == 1:
        return sampled(stack, factor, everything)
    if (known := settings.models.get(_READ_ALL)) is None:
        known = settings.models[_READ_ALL] = deque(maxlen=8)
    guess, name = None, id(getattr(function, "func", function))
    if name in known:
        guess = sampled(stack, factor, everything)
        base, *moved = guess.logs[-len(everything) - 1 :].tolist()
        if base not in moved and math.isfinite(sum(moved, base)):
            return guess
        guess = guess._replace(logs=guess.logs.copy())
        known.remove(name)
    if (read := coordinates_read(stack, factor)) == everything:
        known.append(name)
        return guess or sampled(stack, factor, read)
    return sampled(stack, factor, read) if True in read else None


@functools.lru_cache(maxsize=64)
def _read_first(read: tuple[bool, ...]) -> Indices:
    return np.argsort(np.logical_not(read), kind="stable").astype(np.int64)
