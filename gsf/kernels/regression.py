"""Sigma points, and the linear model that they fit to a function."""

import numpy as np

from gsf.base.arrays import Array, Mask, Stack
from gsf.kernels.factors import wrap
from gsf.kernels.jit import helper, kernel
from gsf.kernels.records import Fit


@kernel
def place_points(means: Array, factors: Array, unit_points: Array) -> Array:
    """Return mean + L ξ for each of k components and each column ξ of (d, p), as (k p, d)."""
    count, dim = means.shape
    size = unit_points.shape[1]
    points = np.empty((count * size, dim))
    offsets = np.empty(size)
    for k in range(count):
        for i in range(dim):
            for p in range(size):
                offsets[p] = 0.0
            for j in range(i + 1):
                entry = factors[k, i, j]
                for p in range(size):
                    offsets[p] += entry * unit_points[j, p]
            for p in range(size):
                points[k * size + p, i] = means[k, i] + offsets[p]
    return points


@kernel
def apply_matrix(matrix: Array, stack: Stack) -> Fit:
    """Return the exact fit of a linear model (m, d)."""
    _, means, factors = stack
    count, dim = means.shape
    outputs = np.zeros((count, len(matrix)))
    slopes = np.zeros((count, len(matrix), dim))
    for a in range(len(matrix)):
        for i in range(dim):
            entry = matrix[a, i]
            if entry != 0.0:
                for k in range(count):
                    outputs[k, a] += entry * means[k, i]
                    for j in range(i + 1):
                        slopes[k, a, j] += entry * factors[k, i, j]
    return Fit(outputs, slopes, np.empty((0, 0, 0)))


@helper
def centre_offsets(values: Array, k: int, angles: Mask, offsets: Array) -> None:
    """Fill `offsets` (m, p) with component k's values, less the value at its centre."""
    for a in range(offsets.shape[0]):
        centre = values[k, 0, a]
        for p in range(offsets.shape[1]):
            offsets[a, p] = values[k, p, a] - centre
        if angles[a]:
            for p in range(offsets.shape[1]):
                offsets[a, p] = wrap(offsets[a, p])


@helper
def fill_gram(columns: Array, weights: Array, covs: Array, k: int) -> None:
    """Set covs[k] to C diag(weights) Cᵀ."""
    for a in range(columns.shape[0]):
        for b in range(a + 1):
            total = 0.0
            for p in range(columns.shape[1]):
                total += weights[p] * columns[a, p] * columns[b, p]
            covs[k, a, b] = covs[k, b, a] = total


@kernel
def regress(
    values: Array, angles: Mask, unit_points: Array, mean_weights: Array, cov_weights: Array
) -> Fit:
    """Fit y ≈ output + slope ξ to `values` (k, ≥ p, m) at a rule's points (d, p), centre first."""
    count, _, width = values.shape
    dim, size = unit_points.shape
    outputs = np.empty((count, width))
    slopes = np.empty((count, width, dim))
    residual_covs = np.empty((count, width, width))
    offsets = np.empty((width, size))
    for k in range(count):
        centre_offsets(values, k, angles, offsets)
        for a in range(width):
            shift = 0.0
            for p in range(size):
                shift += mean_weights[p] * offsets[a, p]
            outputs[k, a] = values[k, 0, a] + shift
            for p in range(size):
                offsets[a, p] -= shift
            for j in range(dim):
                slope = 0.0
                for p in range(size):
                    slope += cov_weights[p] * offsets[a, p] * unit_points[j, p]
                slopes[k, a, j] = slope
            for j in range(dim):
                for p in range(size):
                    offsets[a, p] -= slopes[k, a, j] * unit_points[j, p]
        fill_gram(offsets, cov_weights, residual_covs, k)
    return Fit(outputs, slopes, residual_covs)
