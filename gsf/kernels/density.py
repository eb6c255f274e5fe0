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
    offsets = np.empty((dim, count))
    for k in range(len(means)):
        height = log_weights[k]
        for i in range(dim):
            height -= (
                math.log(math.sqrt(math.tau) * scale * factors[k, i, i])
                if factors[k, i, i] > 0
                else 0.0
            )
            for n in range(count):
                gap = points[n, i] - means[k, i]
                offsets[i, n] = (wrap(gap) if angles[i] else gap) / scale
        whiten(factors[k], offsets)
        for n in range(count):
            term = height
            for i in range(dim):
                term -= 0.5 * offsets[i, n] ** 2
            if term > largest[n]:
                largest[n], sums[n] = term, sums[n] * math.exp(largest[n] - term) + 1.0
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
    heights, inverses = log_weights.copy(), np.zeros((count, dim))
    for k in range(count):
        for i in range(dim):
            heights[k] -= math.log(factors[k, i, i])
            inverses[k, i] = 1 / factors[k, i, i]
    white, terms = np.zeros((count, dim)), np.zeros(count)
    for n in range(len(points)):
        largest, total = -np.inf, 0.0
        for k in range(count):
            terms[k] = heights[k]
            for i in range(dim):
                gap = points[n, i] - means[k, i]
                for j in range(i):
                    gap -= factors[k, i, j] * white[k, j]
                white[k, i] = gap * inverses[k, i]
                terms[k] -= 0.5 * white[k, i] ** 2
            largest = max(largest, terms[k])
        for k in range(count):
            terms[k] = math.exp(terms[k] - largest) if terms[k] > largest - 12 else 0.0
            total += terms[k]
        for k in range(count):
            if terms[k] > 0:
                part, radius = weights[n] * terms[k] / total, 0.0
                masses[k] += part
                squared_masses[k] += part * part
                for i in range(dim):
                    radius += white[k, i] ** 2
                    first[k, i] += part * white[k, i]
                for i in range(dim):
                    for j in range(dim):
                        product = part * white[k, i] * white[k, j]
                        second[k, i, j] += product
                        # A stray point would swamp the higher moments.
                        if higher and radius < 36 * dim:
                            fourth[k, i, j] += product * radius
                            for c in range(dim):
                                third[k, i, j, c] += product * white[k, c]
    return Moments(masses, squared_masses, first, second, third, fourth)
