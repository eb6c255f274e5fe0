"""How many coordinates are tied together where a model bends, which eases its tolerance."""

import numpy as np

from gsf.kernels.blocks import Affine, affine_in, columns_of
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import Lanes, View, keep, part, row, view, where
from gsf.kernels.records import Array
from gsf.kernels.verdicts import MOST_TIGHT

_UNTIED = 1e-6  # the share of a coordinate's variance under which it owes nothing to another
_STRAIGHT = 1e-12  # the share of an output's variance under which its residual is rounding


@helper
def ties_of(factor: View, dim: int, affine: Affine, width: int, bent: View) -> Lanes:
    """Return the most coordinates that one row of a factor ties together.

    A row counts if it shares a column with a curved one of `width` outputs, or if none are given.
    `bent` (d,) is scratch.
    """
    for j in range(dim):
        bent[j] = 0.0 if width else 1.0
    for a in range(width):
        variance = 0.0
        for j in range(dim):
            variance += affine.slope[a, j] * affine.slope[a, j]
        is_curved = affine.residual[a, a] > _STRAIGHT * variance
        for j in range(dim):
            is_read = affine.slope[a, j] * affine.slope[a, j] > _UNTIED * variance
            bent[j] = where(is_curved & is_read, 1.0, bent[j])
    most = 0.0
    for i in range(MOST_TIGHT, dim):
        variance = tied = shared = 0.0
        for j in range(i + 1):
            variance += factor[i, j] * factor[i, j]
        for j in range(i + 1):
            is_tied = where(factor[i, j] * factor[i, j] > _UNTIED * variance, 1.0, 0.0)
            tied, shared = tied + is_tied, shared + is_tied * bent[j]
        most = where((tied > most) & (shared > 0), tied, most)
    return most


@kernel
def most_tied(table: Array, dim: int, width: int) -> float:
    """Return `ties_of` the heaviest row of a mixture or, given its `width`, of a probe."""
    heaviest, bent = row(view(table), int(np.argmax(table[:, 0]))), np.empty(dim)
    affine = affine_in(part(heaviest, columns_of(dim, width).output, 0), dim, width)
    most = ties_of(part(heaviest, 1 + dim, dim), dim, affine, width, view(bent))
    keep((table, bent))
    return most
