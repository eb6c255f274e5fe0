"""The points, in whitened coordinates, at which a model is probed for curvature.

Sigma points on the axes at one radius miss products of two coordinates, odd curvature and radial
bowls. The stencil has the five-point Gauss-Hermite rule on every axis, and a point on a diagonal
of every pair of axes; in the plane, its opposite too. That is about d²/2 points, so in many
dimensions a screen comes first: three points on each axis, and a few directions that mix them all.
A child of a split has just the three points, and takes the rest from its parent.
"""

import math
from typing import NamedTuple

import numpy as np

from gsf.kernels.records import Array

# What follows the points on the axes.
NO_STENCIL, BOTH_DIAGONALS, DIAGONALS, SCREEN, INHERITED = range(5)

INNER, OUTER = math.sqrt(5 - math.sqrt(10)), math.sqrt(5 + math.sqrt(10))
CHILD_RADIUS = math.sqrt(3)
_RADII = np.array([INNER, OUTER])
_WEIGHTS = np.array([7 + 2 * math.sqrt(10), 7 - 2 * math.sqrt(10)]) / 60
AXIS_WEIGHTS = np.repeat(_WEIGHTS, 2)
# Quadrature weight × orthonormal Hermite polynomial, for degrees 2 to 4 (rows) at each radius.
HERMITE = _WEIGHTS * np.array(
    [
        (_RADII**2 - 1) / math.sqrt(2),
        (_RADII**3 - 3 * _RADII) / math.sqrt(6),
        (_RADII**4 - 6 * _RADII**2 + 3) / math.sqrt(24),
    ]
)

SCREEN_SIZE = 8

# A packed layout starts with these numbers. Then come each point's weight for the mean, its weight
# for the covariance, and the entries. A point is mostly zeros, so only its other coordinates are
# listed, each with the index of the point and the axis. A point that is all zeros lists one.
STENCIL, START, POINTS, ENTRIES, WEIGHTED_ENTRIES, TERMS, REACH, LAYOUT_HEAD = range(8)
POINT, AXIS, VALUE = range(3)


class Layout(NamedTuple):
    """The points at which a model is called: those of a rule, centre first, and of a stencil."""

    points: Array  # (d, p)
    weights: Array  # (2, q), for the mean and the covariance, of the first q points
    stencil: int  # its kind
    packed: Array


def layout_of(points: Array, weights: Array, stencil: int = NO_STENCIL, start: int = 0) -> Layout:
    """Pack `points` (p, d) for the kernels. The stencil's are those from `start` on."""
    size, dim = points.shape
    # Each point gives a term, but for one on each axis, which gives the slope.
    own = {NO_STENCIL: size, INHERITED: 3 * dim + dim * (dim - 1) // 2}
    terms = own.get(stencil, size - start - dim)
    listed = points != 0
    listed[:, 0] |= ~listed.any(axis=1)
    entries, weighted = np.column_stack([*listed.nonzero(), points[listed]]), weights.shape[1]
    reach = np.linalg.norm(points, axis=1).max()
    head = stencil, start, size, len(entries), listed[:weighted].sum(), terms, reach
    padded = np.pad(weights, [(0, 0), (0, size - weighted)])
    packed = np.concatenate([head, padded.ravel(), entries.ravel()])
    return Layout(np.ascontiguousarray(points.T), weights, stencil, packed)


def axis_points(dim: int) -> Array:
    """Return the points (4 d, d) on the axes."""
    return np.kron(np.eye(dim), [[INNER], [-INNER], [OUTER], [-OUTER]]).astype(float)


def diagonal_points(dim: int) -> Array:
    """Return a point on a diagonal of each pair of axes."""
    later, earlier = np.tril_indices(dim, -1)
    return INNER * (np.eye(dim)[later] + np.eye(dim)[earlier])


def screen_directions(dim: int) -> Array:
    """Return the screen's directions (s, d)."""
    # Fixed, but irregular in size and sign, so that no pattern of cross terms cancels in all.
    rng = np.random.default_rng(0)
    shape = (SCREEN_SIZE, dim)
    directions = rng.uniform(0.6, 1.4, shape) * rng.choice([-1.0, 1.0], shape)
    return 2.8 * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def with_opposites(points: Array) -> Array:
    """Return each point, followed by its opposite."""
    return np.kron(points, [[1.0], [-1.0]]).astype(float)
