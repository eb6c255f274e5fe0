"""The moments of a whole mixture."""

import math

import numpy as np

from gsf.base.arrays import Array, Mask, Stack
from gsf.kernels.factors import whiten, wrap
from gsf.kernels.jit import kernel


@kernel
def mean_and_cov(stack: Stack, angles: Mask) -> tuple[Array, Array]:
    """Return the mean (d,) and covariance (d, d)."""
    log_weights, means, factors = stack
    count, dim = means.shape
    weights, heaviest = np.empty(count), 0
    for k in range(count):
        weights[k] = math.exp(log_weights[k])
        heaviest = k if log_weights[k] > log_weights[heaviest] else heaviest
    mean, offsets = np.empty(dim), np.empty((count, dim))
    for i in range(dim):
        reference, shift = means[heaviest, i], 0.0
        if angles[i]:
            # Unwrap about the circular mean, so that the cut falls where there is least weight.
            sin = cos = 0.0
            for k in range(count):
                sin += weights[k] * math.sin(means[k, i] - reference)
                cos += weights[k] * math.cos(means[k, i] - reference)
            reference += math.atan2(sin, cos)
        for k in range(count):
            gap = means[k, i] - reference
            offsets[k, i] = wrap(gap) if angles[i] else gap
            shift += weights[k] * offsets[k, i]
        for k in range(count):
            offsets[k, i] -= shift
        mean[i] = wrap(reference + shift) if angles[i] else reference + shift
    cov = np.zeros((dim, dim))
    for k in range(count):
        for i in range(dim):
            for j in range(i + 1):
                total = offsets[k, i] * offsets[k, j]
                for c in range(j + 1):
                    total += factors[k, i, c] * factors[k, j, c]
                cov[i, j] = cov[j, i] = cov[i, j] + weights[k] * total
    return mean, cov


@kernel
def first_axis_bound(stack: Stack) -> float:
    """Return `collapse_bound` of the first coordinate alone, which is never the larger."""
    log_weights, means, factors = stack
    shift = spread = own = 0.0
    for k in range(len(means)):
        weight, gap = math.exp(log_weights[k]), means[k, 0] - means[0, 0]
        shift += weight * gap
        spread += weight * (gap**2 + factors[k, 0, 0] ** 2)
        own += weight * math.log(factors[k, 0, 0])
    return 0.5 * math.log(spread - shift**2) - own


@kernel
def collapse_bound(stack: Stack, factor: Array) -> float:
    """Return Runnalls' cost of merging all components into the Gaussian with `factor`."""
    log_weights, _, factors = stack
    bound = 0.0
    for k in range(len(factors)):
        volume = 1.0
        for i in range(len(factor)):
            volume *= factors[k, i, i] / factor[i, i] if factor[i, i] > 0 else 1.0
        bound -= math.exp(log_weights[k]) * math.log(volume)
    return bound


@kernel
def non_gaussianity(stack: Stack, angles: Mask, mean: Array, factor: Array) -> float:
    """Return a mixture's KL divergence from the Gaussian (`mean`, `factor`) that has its moments.

    It is the Edgeworth expansion, from the third cumulants and the trace of the fourth.
    """
    log_weights, means, factors = stack
    count, dim = means.shape
    third, fourth = np.zeros((dim, dim, dim)), np.zeros((dim, dim))
    white, excess, pull = np.empty((dim, dim + 1)), np.empty((dim, dim)), np.empty(dim)
    for k in range(count):
        weight = math.exp(log_weights[k])
        for i in range(dim):
            for j in range(dim):
                white[i, j] = factors[k, i, j]
            gap = means[k, i] - mean[i]
            white[i, dim] = wrap(gap) if angles[i] else gap
        whiten(factor, white)
        # The cumulants are moments of a "Gaussian" with the component's mean and covariance P − I.
        energy = 0.0
        for i in range(dim):
            for j in range(i + 1):
                total = 0.0
                for c in range(j + 1):
                    total += white[i, c] * white[j, c]
                excess[i, j] = excess[j, i] = total
            if factor[i, i] > 0:
                excess[i, i] -= 1.0
            energy += excess[i, i] + white[i, dim] ** 2
        for i in range(dim):
            pull[i] = 0.0
            for j in range(dim):
                pull[i] += excess[i, j] * white[j, dim]
        for i in range(dim):
            for j in range(i + 1):
                u, v = white[i, dim], white[j, dim]
                second = excess[i, j] + u * v
                total = second * energy + 2 * (pull[i] * v + pull[j] * u)
                for c in range(dim):
                    total += 2 * excess[i, c] * excess[j, c]
                    skew = second * white[c, dim] + u * excess[j, c] + v * excess[i, c]
                    third[i, j, c] += weight * skew
                fourth[i, j] += weight * total
    divergence = 0.0
    for i in range(dim):
        for j in range(i + 1):
            copies = 1 if i == j else 2
            divergence += copies * fourth[i, j] ** 2 / 48
            for c in range(dim):
                divergence += copies * third[i, j, c] ** 2 / 12
    return divergence
