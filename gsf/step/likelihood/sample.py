"""A factor's values at the points of a rule, in the directions that it reads."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.step.likelihood.factor import Factor
from gsf.step.likelihood.rules import Rule, rule_for
from gsf.step.search.directions import FEW_DIRECTIONS, coordinates_read, directions_read
from gsf.step.settings import Settings

_READ_ALL = "the functions that have lately read every coordinate"


class Sample(NamedTuple):
    """See `gsf.kernels.product`."""

    directions: Array  # (r, d)
    rule: Rule
    frames: Array
    states: Array
    logs: Array


def sampled(stack: Stack, factor: Factor, directions: Array, is_fine: bool = False) -> Sample:
    """Call the factor on a rule in each component."""
    rule = rule_for(len(directions), len(stack.table), is_fine)
    frames, states = kernels.frame_points(stack.table, directions, rule.packed)
    return Sample(directions, rule, frames, states, factor(states))


def first_sample(stack: Stack, factor: Factor, settings: Settings) -> Sample | None:
    """Find what the factor reads, and call it on the usual rule; None if it seems constant.

    A function that read all of a few coordinates is likely to again, and one call shows that too.
    """
    dim, function = stack.dim, factor.call.function
    if dim == 1:
        return sampled(stack, factor, np.eye(1))
    if (known := settings.models.get(_READ_ALL)) is None:
        known = settings.models[_READ_ALL] = deque(maxlen=8)
    guess, name = None, id(getattr(function, "func", function))
    if name in known:
        guess = sampled(stack, factor, np.eye(dim))
        base, *moved = guess.logs[-dim - 1 :].tolist()
        if base not in moved and math.isfinite(sum(moved, base)):
            return guess
        guess = guess._replace(logs=guess.logs.copy())
        known.remove(name)

    def column(states: Array) -> Array:
        return factor(states)[:, None]

    if not (read := coordinates_read(stack, column)[0]).any():
        return None
    if read.all() and dim <= FEW_DIRECTIONS:
        known.append(name)
        return guess or sampled(stack, factor, np.eye(dim))
    return sampled(stack, factor, directions_read(stack, column, read))
