"""Array helpers that the problems, the baselines and the measures share.

Many points of few entries are quickest column by column in memory, and these keep them so.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def wrap(angles: Array) -> Array:
    """Return the same directions in [-π, π]."""
    return angles - 2 * np.pi * np.rint(angles / (2 * np.pi))


def wrapped(values: Array, angles: Sequence[int]) -> Array:
    """Return `values` with the entries `angles` of the last axis brought into [-π, π]."""
    if not angles:
        return values
    result = np.array(values, dtype=float)
    for index in angles:
        result[..., index] = wrap(result[..., index])
    return result


def unwrapped(points: Array, weights: Array, angles: Sequence[int]) -> Array:
    """Return `points` (n, d) with each angle within π of its weighted circular mean."""
    if not angles:
        return points
    centre = np.zeros(points.shape[1])
    centre[list(angles)] = np.angle(weights @ np.exp(1j * points[:, list(angles)]))
    return centre + wrapped(points - centre, angles)


def square_root(cov: Array) -> Array:
    """Return L with L Lᵀ = `cov`, which may be singular and may mix units."""
    try:
        return np.asarray(np.linalg.cholesky(cov), dtype=float)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.maximum(np.diag(cov), 0))
        divisor = np.where(scale > 0, scale, 1)
        values, vectors = np.linalg.eigh(cov / np.outer(divisor, divisor))
        return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def gaussian_noise(cov: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw `count` rows from N(0, `cov`)."""
    return (square_root(cov) @ rng.standard_normal((len(cov), count))).T


def weighted_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean (d,) and covariance (d, d) of `points` (n, d) under normalised weights."""
    mean = weights @ points
    offsets = points - mean
    return mean, (offsets.T * weights) @ offsets
