"""Choosing the peaks of a density that no higher one covers."""

import numpy as np

from gsf.kernels.compiler.jit import kernel
from gsf.kernels.compiler.lanes import keep, row, view
from gsf.kernels.compiler.returning import returned
from gsf.kernels.records import RISE, Array, Indices, Mask


@kernel
def choose_peaks(
    parents: Indices, points: Array, shapes: Array, candidates: Mask, most: int
) -> tuple[Indices, Mask]:
    """Go through points (n, r) in order, and choose up to `most` candidates that are not covered.

    A row of `shapes` holds a peak's mean (r,) and the map (r, r) into its sds. It covers those
    points of the same parent that lie within two sds of that mean or of its own point. Also returns
    which points are neither chosen nor covered.
    """
    count, rank = points.shape
    chosen, left, found = np.empty(count, np.int64), np.ones(count, np.bool_), 0
    for n in range(count):
        if not (left[n] and candidates[n] and found < most):
            continue
        chosen[found], left[n], found = n, False, found + 1
        mean = row(view(shapes), n)
        for other in range(count):
            if not (left[other] and parents[other] == parents[n]):
                continue
            from_mean = from_point = 0.0
            for i in range(rank):
                one = two = 0.0
                for j in range(rank):
                    one += mean[(1 + i) * rank + j] * (points[other, j] - mean[j])
                    two += mean[(1 + i) * rank + j] * (points[other, j] - points[n, j])
                from_mean, from_point = from_mean + one * one, from_point + two * two
            left[other] = min(from_mean, from_point) > 2.1 * RISE
    keep(shapes)
    return returned((chosen[:found], left))
