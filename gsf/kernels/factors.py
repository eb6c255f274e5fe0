"""Lower-triangular square roots of covariances, singular ones included."""

import math

import numpy as np

from gsf.base.arrays import LARGEST, Array
from gsf.kernels.jit import in_place, kernel

# A pivot this small against its own diagonal entry is rounding error.
_ZERO_PIVOT = 4e-15


@in_place
def wrap(angle: float) -> float:
    """Return the same direction in [-π, π)."""
    return angle - math.tau * np.floor(angle / math.tau + 0.5)


@in_place
def cholesky(matrix: Array) -> float:
    """Overwrite a covariance by its factor, and return the smallest relative pivot.

    A direction without variance gets a zero column. Every test is relative to the row's own
    variance, so that units do not matter.
    """
    size = matrix.shape[0]
    smallest = 1.0
    for j in range(size):
        variance = pivot = matrix[j, j]
        for c in range(j):
            pivot -= matrix[j, c] * matrix[j, c]
        if variance > 0:
            smallest = min(smallest, pivot / variance)
        else:
            smallest = min(smallest, -1.0 if variance < 0 else 0.0)
        root = math.sqrt(pivot) if pivot > _ZERO_PIVOT * abs(variance) else 0.0
        inverse = 1.0 / root if root > 0 else 0.0
        matrix[j, j] = root
        for i in range(j + 1, size):
            entry = matrix[i, j]
            for c in range(j):
                entry -= matrix[i, c] * matrix[j, c]
            matrix[i, j] = entry * inverse
            matrix[j, i] = 0.0
    return smallest


@in_place
def absorb(factor: Array, columns: Array) -> None:
    """Make `factor` L the factor of L Lᵀ + C Cᵀ by Householder reflections; C is destroyed."""
    size, width = columns.shape
    for i in range(size):
        extra = 0.0
        for c in range(width):
            extra += columns[i, c] * columns[i, c]
        if extra == 0.0:
            continue
        norm = math.sqrt(factor[i, i] * factor[i, i] + extra)
        head = factor[i, i] + norm
        scale = 1.0 / (norm * head)
        factor[i, i] = norm
        for row in range(i + 1, size):
            overlap = factor[row, i] * head
            for c in range(width):
                overlap += columns[row, c] * columns[i, c]
            overlap *= scale
            factor[row, i] = overlap * head - factor[row, i]
            for c in range(width):
                columns[row, c] -= overlap * columns[i, c]


@in_place
def whiten(factor: Array, columns: Array) -> None:
    """Overwrite C by L⁻¹ C, with zero rows for directions in which L has no variance."""
    size, width = columns.shape
    for i in range(size):
        for j in range(i):
            entry = factor[i, j]
            for c in range(width):
                columns[i, c] -= entry * columns[j, c]
        inverse = 1.0 / factor[i, i] if factor[i, i] > 0 else 0.0
        for c in range(width):
            columns[i, c] *= inverse


@in_place
def normalise(log_weights: Array) -> float:
    """Shift log weights in place so that the weights sum to 1, and return the log of their sum."""
    largest = -np.inf
    for value in log_weights:
        largest = max(largest, value)
    total = 0.0
    for i in range(len(log_weights)):
        log_weights[i] -= largest
        total += math.exp(log_weights[i])
    log_total = math.log(total)
    for i in range(len(log_weights)):
        log_weights[i] -= log_total
    return largest + log_total


@kernel
def cholesky_stack(covs: Array) -> tuple[Array, bool]:
    """Factor covariances (k, d, d), and say whether all are plainly symmetric and definite."""
    factors = covs.copy()
    plain = True
    for k in range(len(covs)):
        for i in range(covs.shape[1]):
            for j in range(i + 1):
                skew = abs(covs[k, i, j] - covs[k, j, i])
                plain &= skew <= 1e-12 * math.sqrt(abs(covs[k, i, i] * covs[k, j, j]))
        plain &= cholesky(factors[k]) > 1e-9
    return factors, plain


@kernel
def any_indefinite(covs: Array) -> bool:
    """Say whether any symmetric matrix of (k, d, d) has a negative direction beyond rounding."""
    work = covs.copy()
    smallest = 0.0
    for k in range(len(work)):
        smallest = min(smallest, cholesky(work[k]))
    return smallest < -1e-9


@kernel
def all_finite(values: Array) -> bool:
    """Say whether a 3-D array is free of NaN, and of numbers whose squares would overflow."""
    flat, faults = values.reshape(values.size), 0
    for i in range(len(flat)):
        faults += not abs(flat[i]) < LARGEST
    return faults == 0


@kernel
def finite_components(means: Array, factors: Array) -> bool:
    """Say the same of means (k, d) and factors (k, d, d), in one call."""
    return all_finite(means.reshape((1, *means.shape))) and all_finite(factors)
