"""A mixture's density at some points, and the share of them that each component has."""

import math

import numpy as np

from gsf.base.arrays import Array, Mask, Stack
from gsf.kernels.factors import whiten, wrap
from gsf.kernels.jit import kernel
from gsf.kernels.records import Moments


@kernel
def log_densities(stack: Stack, angles: Mask, points: Array, scale: float) -> Array:
    """Return the log density (n,) at `points` (n, d), with every component `scale` times as wide.

    An angle counts at its nearest turn, and a direction without variance not at all.
    """
    log_weights, means, factors = stack
    count, dim = points.shape
    largest, sums = np.full(count, -1e300), np.zeros(count)
    offsets, terms, columns = np.empty((dim, count)), np.empty(count), np.empty((dim, count))
    for n in range(count):
        for i in range(dim):
            columns[i, n] = points[n, i]
    for k in range(len(means)):
        height = log_weights[k]
        for i in range(dim):
            if factors[k, i, i] > 0:
                height -= math.log(math.sqrt(math.tau) * scale * factors[k, i, i])
            mean = means[k, i]
            for n in range(count):
                offsets[i, n] = columns[i, n] - mean
            for n in range(count if angles[i] else 0):
                offsets[i, n] = wrap(offsets[i, n])
        whiten(factors[k], offsets)
        for n in range(count):
            terms[n] = height
        for i in range(dim):
            for n in range(count):
                terms[n] -= 0.5 / scale**2 * offsets[i, n] ** 2
        for n in range(count):
            term = terms[n]
            if term > largest[n]:
                rest = math.exp(largest[n] - term) if term < largest[n] + 30 else 0.0
                largest[n], sums[n] = term, sums[n] * rest + 1.0
            elif term > largest[n] - 30:
                sums[n] += math.exp(term - largest[n])
    for n in range(count):
        largest[n] += math.log(sums[n]) if sums[n] > 0 else -np.inf
    return largest


@kernel
def shared_moments(stack: Stack, points: Array, weights: Array, higher: bool) -> Moments:
    """Take the E step of EM on `points` (n, d), for components that are not singular."""
    log_weights, means, factors = stack
    count, dim = means.shape
    masses, squared_masses, first = np.zeros(count), np.zeros(count), np.zeros((count, dim))
    second, fourth = np.zeros((count, dim, dim)), np.zeros((count, dim, dim))
    third = np.zeros((count, dim, dim, dim))
    # With the component as the last axis, a point is whitened by all of them side by side.
    heights, centres, rows = log_weights.copy(), np.zeros((dim, count)), np.zeros((dim, dim, count))
    for k in range(count):
        for i in range(dim):
            heights[k] -= math.log(factors[k, i, i])
            centres[i, k], rows[i, i, k] = means[k, i], 1 / factors[k, i, i]
            for j in range(i):
                rows[i, j, k] = factors[k, i, j]
    white, terms, near = np.zeros((dim, count)), np.zeros(count), np.zeros(count, np.int64)
    for n in range(len(points)):
        for k in range(count):
            terms[k] = heights[k]
        for i in range(dim):
            coordinate = points[n, i]
            for k in range(count):
                white[i, k] = coordinate - centres[i, k]
            for j in range(i):
                for k in range(count):
                    white[i, k] -= rows[i, j, k] * white[j, k]
            for k in range(count):
                white[i, k] *= rows[i, i, k]
                terms[k] -= 0.5 * white[i, k] ** 2
        largest, total, found = -np.inf, 0.0, 0
        for k in range(count):
            largest = terms[k] if terms[k] > largest else largest
        for k in range(count):
            near[found] = k
            found += terms[k] > largest - 12
        for slot in range(found):
            k = near[slot]
            terms[k] = math.exp(terms[k] - largest)
            total += terms[k]
        for slot in range(found):
            k = near[slot]
            part, radius = weights[n] * terms[k] / total, 0.0
            masses[k] += part
            squared_masses[k] += part * part
            for i in range(dim):
                radius += white[i, k] ** 2
                first[k, i] += part * white[i, k]
                for j in range(dim):
                    second[k, i, j] += part * white[i, k] * white[j, k]
            # A stray point would swamp the higher moments.
            for i in range(dim if higher and radius < 36 * dim else 0):
                for j in range(dim):
                    product = part * white[i, k] * white[j, k]
                    fourth[k, i, j] += product * radius
                    for c in range(dim):
                        third[k, i, j, c] += product * white[c, k]
    return Moments(masses, squared_masses, first, second, third, fourth)
