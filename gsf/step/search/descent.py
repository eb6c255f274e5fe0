"""Levenberg–Marquardt descents from many starts at once, with one call of h a round for all."""

from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices
from gsf.kernels.records import COST, DESCENT_HEAD, FINEST, LENGTH, MISFIT, PARENT
from gsf.step.search.target import Target, half_square

_MOST_ROUNDS = 80


class Modes(NamedTuple):
    """Where n descents of the cost ended."""

    parents: Indices  # (n,)
    points: Array  # (n, r)
    costs: Array  # (n,)
    misfits: Array  # (n,), the likelihood's part of the cost
    roots: Array  # (n, r, r), the factors of the Gauss–Newton precisions


def descend(
    target: Target, parents: Indices, starts: Array, lengths: Array | float, heed_prior: bool = True
) -> Modes:
    """Descend from `starts` (n, r), with first steps of about `lengths` (n,).

    Without `heed_prior` the descent follows the likelihood alone, however faint its slope.
    """
    (count, rank), width = starts.shape, len(target.z)
    middle, pull = DESCENT_HEAD + rank, 1.0 if heed_prior else 1e-40
    table = np.zeros((count, middle + rank * (rank + width + 5) + width))
    table[:, [COST, MISFIT]], table[:, LENGTH], table[:, PARENT] = np.inf, lengths, parents
    table[:, FINEST], table[:, DESCENT_HEAD:middle] = target.resolutions[parents], starts
    table[:, middle : middle + rank * rank : rank + 1] = 1.0
    values = np.empty((0, width))
    for _ in range(_MOST_ROUNDS):
        states = kernels.descend(table, values, target.frames, target.reading, rank, pull)
        if not len(states) or (len(values) and target.work.is_spent):
            break
        values = target.values(states)
    points, misfits = table[:, DESCENT_HEAD:middle], table[:, MISFIT]
    roots = table[:, middle : middle + rank * rank].reshape(count, rank, rank)
    return Modes(parents, points, half_square(points) + misfits, misfits, roots)
