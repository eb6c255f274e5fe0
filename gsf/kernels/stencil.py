"""The points, in whitened coordinates, at which a model is probed for curvature.

Sigma points on the axes at one radius miss products of two coordinates, odd curvature and radial
bowls. The stencil has the five-point Gauss-Hermite rule on every axis, and two opposite points on
a diagonal of every pair of axes. That is d² + 3d points, so in many dimensions a screen comes
first: the same axis points, and a few directions that mix all axes in place of the diagonals.
"""

import math

import numpy as np

from gsf.base.arrays import Array

INNER, OUTER = math.sqrt(5 - math.sqrt(10)), math.sqrt(5 + math.sqrt(10))
_RADII = np.array([INNER, OUTER])
_WEIGHTS = np.array([7 + 2 * math.sqrt(10), 7 - 2 * math.sqrt(10)]) / 60
# Quadrature weight × orthonormal Hermite polynomial, for degrees 2 to 4 (rows) at each radius.
HERMITE = _WEIGHTS * np.array(
    [
        (_RADII**2 - 1) / math.sqrt(2),
        (_RADII**3 - 3 * _RADII) / math.sqrt(6),
        (_RADII**4 - 6 * _RADII**2 + 3) / math.sqrt(24),
    ]
)

_LARGEST_UNSCREENED = 8
_SCREEN_SIZE = 8


def screen_directions(dim: int) -> Array:
    """Return the screen's directions (s, d), or none where the full stencil is cheap enough."""
    if dim <= _LARGEST_UNSCREENED:
        return np.empty((0, dim))
    # Fixed, but irregular in size and sign, so that no pattern of cross terms cancels in all.
    rng = np.random.default_rng(0)
    shape = (_SCREEN_SIZE, dim)
    directions = rng.uniform(0.6, 1.4, shape) * rng.choice([-1.0, 1.0], shape)
    return 2 * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def stencil_points(screen: Array) -> Array:
    """Return the points (p, d) of the screen, or of the full stencil if it has no directions."""
    axes = np.eye(screen.shape[1])
    later, earlier = np.tril_indices(len(axes), -1)
    off_axis = screen if len(screen) else INNER * (axes[later] + axes[earlier])
    on_axis = np.kron(axes, [[INNER], [-INNER], [OUTER], [-OUTER]])
    return np.vstack([on_axis, np.kron(off_axis, [[1.0], [-1.0]])])
