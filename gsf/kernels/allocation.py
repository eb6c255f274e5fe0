"""Which components to split, how finely, and the children that result."""

import heapq
import math

import numpy as np

from gsf.base.arrays import Array, Indices, Mask, Stack
from gsf.kernels.factors import absorb, cholesky, whiten, wrap
from gsf.kernels.jit import in_place, kernel
from gsf.kernels.merging import temper
from gsf.kernels.records import Fit, Menu, Noise

# A plan counts on up to three later splits like the one nearest this width. Each narrows the
# larger of two remainders: along the first split's direction, or across it.
_LATER_SPLITS = 3
_LATER_SIGMA = 0.6


@kernel
def importance(
    log_weights: Array, fit: Fit, noise: Noise, zs: Array, angles: Mask, freedom: float
) -> Array:
    """Guess the log weight (k, n) of each component with each candidate z of (n, m).

    It is right up to a constant, by a Student-t law with `freedom` for each term of the noise.
    """
    outputs, slopes, residual_covs = fit
    count, width, dim = slopes.shape
    shares = np.empty((count, len(zs)))
    spread, misses = np.empty((width, width)), np.empty((width, len(zs)))
    for k in range(count):
        for term in range(len(noise.means)):
            for a in range(width):
                for n in range(len(zs)):
                    miss = zs[n, a] - noise.means[term, a] - outputs[k, a]
                    misses[a, n] = wrap(miss) if angles[a] else miss
                for b in range(a + 1):
                    total = noise.covs[term, a, b]
                    total += residual_covs[k, a, b] if len(residual_covs) else 0.0
                    for i in range(dim):
                        total += slopes[k, a, i] * slopes[k, b, i]
                    spread[a, b] = total
            cholesky(spread)
            whiten(spread, misses)
            height = log_weights[k] + noise.log_weights[term]
            for a in range(width):
                height -= math.log(spread[a, a]) if spread[a, a] > 0 else 0.0
            for n in range(len(zs)):
                distance = 0.0
                for a in range(width):
                    distance += misses[a, n] ** 2
                if freedom < np.inf:
                    distance = (freedom + width) * math.log1p(distance / freedom)
                share = height - 0.5 * distance
                if term:
                    other = shares[k, n]
                    share = max(share, other) + math.log1p(math.exp(-abs(share - other)))
                shares[k, n] = share
    return shares


@kernel
def weigh_errors(
    log_shares: Array, hedge: float, nonlinearity: Array, target: float
) -> tuple[Array, float, Indices]:
    """Return the hedged shares (k,), the total error, and the components that a split should try.

    A component's error is share × log(1 + nonlinearity). It is tried if that exceeds an equal
    part of `target`.
    """
    count = len(log_shares)
    shares, due = temper(log_shares, hedge)[0], np.empty(count, np.int64)
    total, found = 0.0, 0
    for k in range(count):
        shares[k] = math.exp(shares[k])
        error = shares[k] * math.log1p(nonlinearity[k])
        total += error
        if error * count > target:
            due[found] = k
            found += 1
    return shares, total, due[:found]


@in_place
def _best_upgrade(
    errors: Array, sizes: Indices, known: int, size: int, error: float, room: int
) -> tuple[float, int]:
    """Find the plan that fits and removes the most error for each component that it adds."""
    best_rate, best = 0.0, -1
    for plan in range(known):
        added = sizes[plan] - size
        if 0 < added <= room and error - errors[plan] > best_rate * added:
            best_rate, best = (error - errors[plan]) / added, plan
    return best_rate, best


@kernel
def allocate(
    shares: Array, profiles: Array, menu: Menu, excess: float, price: float, room: int
) -> Indices:
    """Choose for each candidate an entry of the menu, or -1.

    Room goes wherever an added component removes the most error, until `excess` is removed or the
    rate falls to `price`. A plan includes the splits that must follow it, so light components
    cannot take the room that a heavy one needs for its next split.
    """
    counts, sigmas = menu.counts, menu.sigmas
    later = 0
    for entry in range(len(sigmas)):
        if abs(sigmas[entry] - _LATER_SIGMA) < abs(sigmas[later] - _LATER_SIGMA):
            later = entry
    depths, later_gain = _LATER_SPLITS + 1, sigmas[later] ** 4
    sizes = np.empty(len(counts) * depths, np.int64)
    for plan in range(len(sizes)):
        sizes[plan] = counts[plan // depths] * counts[later] ** (plan % depths)

    count = len(shares)
    errors = np.empty((count, len(sizes)))
    known, size, error = np.zeros(count, np.int64), np.ones(count, np.int64), np.empty(count)
    queue = [(0.0, 0)]
    for k in range(count):
        error[k] = shares[k] * math.log1p(profiles[k, 0] + profiles[k, 1] + profiles[k, 2])
        largest = 1 + min(room, error[k] / price)
        for entry in range(len(counts)):
            if counts[entry] > largest:
                break
            variance = sigmas[entry] ** 2
            across, along = profiles[k, 0], (profiles[k, 1] + profiles[k, 2] * variance) * variance
            for plan in range(entry * depths, (entry + 1) * depths):
                fits = sizes[plan] <= largest
                errors[k, plan] = shares[k] * math.log1p(across + along) if fits else np.inf
                if across > along:
                    across *= later_gain
                else:
                    along *= later_gain
            known[k] += depths
        heapq.heappush(queue, (-np.inf, k))

    choices = np.full(count, -1)
    while excess > 0:
        # Rates only fall as room is spent, so a rate is checked again when it reaches the top.
        promised, k = heapq.heappop(queue)
        if promised == 0.0:
            break
        rate, plan = _best_upgrade(errors[k], sizes, known[k], size[k], error[k], room)
        if rate <= price:
            continue
        rate *= 1 - 1e-9 * k  # Mirror-image components tie; the earlier one wins.
        if rate >= -promised:
            room -= sizes[plan] - size[k]
            excess -= error[k] - errors[k, plan]
            size[k], error[k], choices[k] = sizes[plan], errors[k, plan], plan // depths
        heapq.heappush(queue, (-rate, k))
    return choices


@kernel
def split_components(
    stack: Stack, parents: Indices, directions: Array, choices: Indices, menu: Menu
) -> tuple[Stack, Indices, Indices]:
    """Return the children of each parent that has a choice, along its whitened direction v.

    Their means are m + μ L v and their factor is L − (1 − σ) L v vᵀ, made triangular again.
    Also returns the parent of each child, and the components that stay whole.
    """
    log_weights, means, factors = stack
    counts, sigmas = menu.counts, menu.sigmas
    dim = means.shape[1]
    total = 0
    for entry in choices:
        total += counts[entry] if entry >= 0 else 0
    child_log_weights, child_means = np.empty(total), np.empty((total, dim))
    child_factors, lineage = np.zeros((total, dim, dim)), np.empty(total, np.int64)
    step, narrowed = np.empty(dim), np.empty((dim, dim))
    first, staying, stay, passed = 0, np.empty(len(means), np.int64), 0, 0
    for slot, k in enumerate(parents):
        entry = choices[slot]
        if entry < 0:
            continue
        for other in range(passed, k):
            staying[stay], stay = other, stay + 1
        passed = k + 1
        for i in range(dim):
            step[i] = 0.0
            for j in range(i + 1):
                step[i] += factors[k, i, j] * directions[slot, j]
            shrink = (1 - sigmas[entry]) * step[i]
            for j in range(dim):
                narrowed[i, j] = factors[k, i, j] - shrink * directions[slot, j]
        absorb(child_factors[first], narrowed)
        for n in range(counts[entry]):
            lineage[first + n] = k
            child_log_weights[first + n] = log_weights[k] + menu.log_weights[entry, n]
            for i in range(dim):
                child_means[first + n, i] = means[k, i] + menu.means[entry, n] * step[i]
                for j in range(i + 1):
                    child_factors[first + n, i, j] = child_factors[first, i, j]
        first += counts[entry]
    for other in range(passed, len(means)):
        staying[stay], stay = other, stay + 1
    return Stack(child_log_weights, child_means, child_factors), lineage, staying[:stay]
