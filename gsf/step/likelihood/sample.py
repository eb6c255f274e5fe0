"""A factor's values at the points of a rule, in the directions that it reads."""

from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.step.likelihood.factor import Factor
from gsf.step.likelihood.rules import Rule, rule_for
from gsf.step.search.directions import coordinates_read, directions_read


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


def first_sample(stack: Stack, factor: Factor) -> Sample | None:
    """Find what the factor reads, and call it on the usual rule; None if it seems constant."""
    if stack.dim == 1:
        return sampled(stack, factor, np.eye(1))

    def column(states: Array) -> Array:
        return factor(states)[:, None]

    read = coordinates_read(stack, column)[0]
    return sampled(stack, factor, directions_read(stack, column, read)) if read.any() else None
