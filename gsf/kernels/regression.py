"""Sigma points, and the linear model that they fit to a function."""

import numpy as np

from gsf.base.arrays import Array, Mask, Stack
from gsf.kernels.factors import wrap
from gsf.kernels.jit import in_place, kernel
from gsf.kernels.records import Fit, Layout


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


@in_place
def centre_offsets(values: Array, k: int, angles: Mask, offsets: Array) -> None:
    """Fill `offsets` (m, p) with component k's values, less the value at its centre."""
    for a in range(offsets.shape[0]):
        centre = values[k, 0, a]
        for p in range(offsets.shape[1]):
            offsets[a, p] = values[k, p, a] - centre
        if angles[a]:
            for p in range(offsets.shape[1]):
                offsets[a, p] = wrap(offsets[a, p])


@in_place
def fill_gram(columns: Array, weights: Array, covs: Array, k: int) -> None:
    """Set covs[k] to C diag(weights) Cᵀ."""
    for a in range(columns.shape[0]):
        for b in range(a + 1):
            total = 0.0
            for p in range(columns.shape[1]):
                total += weights[p] * columns[a, p] * columns[b, p]
            covs[k, a, b] = covs[k, b, a] = total


@kernel
def regress(values: Array, angles: Mask, layout: Layout) -> Fit:
    """Fit y ≈ output + slope ξ to `values` (k, p, m), at the points of a layout's rule."""
    count, _, width = values.shape
    unit_points, mean_weights, cov_weights = layout.points, layout.weights[0], layout.weights[1]
    dim, size = len(unit_points), len(mean_weights)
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
            for j in range(0 if layout.stencil else dim):
                for p in range(size):
                    offsets[a, p] -= slopes[k, a, j] * unit_points[j, p]
        if not layout.stencil:  # A stencil measures the residual itself.
            fill_gram(offsets, cov_weights, residual_covs, k)
    return Fit(outputs, slopes, residual_covs)
