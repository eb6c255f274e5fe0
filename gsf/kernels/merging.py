"""Dropping components, and replacing groups of them by one Gaussian each."""

import math

import numpy as np

from gsf.base.arrays import Array, Indices, Mask, Stack
from gsf.kernels.factors import absorb, normalise, wrap
from gsf.kernels.jit import kernel


@kernel
def temper(log_weights: Array, power: float) -> tuple[Array, float]:
    """Return the logs of the weights to `power`, normalised, and the log of what they summed to."""
    result = np.empty(len(log_weights))
    for k in range(len(result)):
        result[k] = power * log_weights[k]
    return result, normalise(result)


@kernel
def prune(stack: Stack, threshold: float) -> tuple[Stack, float]:
    """Drop the components whose weight is at most `threshold`; also return the weight dropped."""
    log_weights, means, factors = stack
    count, dim = means.shape
    new_log_weights, new_means = np.empty(count), np.empty((count, dim))
    new_factors = np.empty((count, dim, dim))
    kept, dropped, log_threshold = 0, 0.0, math.log(threshold)
    for k in range(count):
        if log_weights[k] <= log_threshold:
            dropped += math.exp(log_weights[k])
            continue
        new_log_weights[kept] = log_weights[k]
        for i in range(dim):
            new_means[kept, i] = means[k, i]
            for j in range(dim):
                new_factors[kept, i, j] = factors[k, i, j]
        kept += 1
    if dropped > 0:
        normalise(new_log_weights[:kept])
    return Stack(new_log_weights[:kept], new_means[:kept], new_factors[:kept]), dropped


@kernel
def merge_groups(stack: Stack, angles: Mask, labels: Indices) -> Stack:
    """Return one Gaussian with the weight, mean and covariance of each group in `labels`."""
    log_weights, means, factors = stack
    count, dim = means.shape
    groups = 0
    for label in labels:
        groups = max(groups, label + 1)
    heaviest, members = np.full(groups, -1), np.zeros(groups, np.int64)
    for k, group in enumerate(labels):
        members[group] += 1
        if heaviest[group] < 0 or log_weights[k] > log_weights[heaviest[group]] + 1e-9:
            heaviest[group] = k

    # Offsets from the heaviest member keep their digits far from the origin, and can be wrapped.
    weights, offsets = np.empty(count), np.empty((count, dim))
    totals, shifts = np.zeros(groups), np.zeros((groups, dim))
    for k, group in enumerate(labels):
        weights[k] = math.exp(log_weights[k] - log_weights[heaviest[group]])
        totals[group] += weights[k]
        for i in range(dim):
            gap = means[k, i] - means[heaviest[group], i]
            offsets[k, i] = wrap(gap) if angles[i] else gap
            shifts[group, i] += weights[k] * offsets[k, i]

    new_log_weights, new_means = np.empty(groups), np.empty((groups, dim))
    for group, k in enumerate(heaviest):
        new_log_weights[group] = log_weights[k] + math.log(totals[group])
        for i in range(dim):
            shifts[group, i] /= totals[group]
            mean = means[k, i] + shifts[group, i]
            new_means[group, i] = wrap(mean) if angles[i] else mean

    new_factors, columns = np.zeros((groups, dim, dim)), np.empty((dim, dim + 1))
    for k, group in enumerate(labels):
        if members[group] == 1:
            for i in range(dim):
                for j in range(i + 1):
                    new_factors[group, i, j] = factors[k, i, j]
            continue
        scale = math.sqrt(weights[k] / totals[group])
        for i in range(dim):
            for j in range(dim):
                columns[i, j] = scale * factors[k, i, j]
            columns[i, dim] = scale * (offsets[k, i] - shifts[group, i])
        absorb(new_factors[group], columns)
    return Stack(new_log_weights, new_means, new_factors)
