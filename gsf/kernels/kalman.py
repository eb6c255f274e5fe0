"""The Kalman prediction and update in square-root form, for every pair of component and noise term.

Both take the linear model y = output + slope ξ + residual + noise, where ξ is the whitened state.
An exact model passes no residual covariances, as an array of length 0.
"""

import math

import numpy as np

from gsf.base.arrays import Array, Mask, Stack
from gsf.kernels.factors import absorb, cholesky, normalise, wrap
from gsf.kernels.jit import helper, in_place, kernel
from gsf.kernels.records import Correction, Fit, Noise, Reading

_LOG_ROOT_TAU = 0.5 * math.log(math.tau)
# How many times its resolution an output that is known exactly may miss z and still agree with it.
_AGREEMENT = 1e6


@in_place
def noise_factor_of(residual_covs: Array, k: int, noise: Noise, term: int, out: Array) -> None:
    """Fill `out` with the factor of one noise term plus component k's residual."""
    exact = len(residual_covs) == 0
    for a in range(len(out)):
        for b in range(len(out)):
            if exact:
                out[a, b] = noise.factors[term, a, b]
            else:
                out[a, b] = noise.covs[term, a, b] + residual_covs[k, a, b]
    if not exact:
        cholesky(out)


@kernel
def predict(log_weights: Array, fit: Fit, noise: Noise, angles: Mask) -> Stack:
    """Return the components of y."""
    outputs, slopes, residual_covs = fit
    count, width, dim = slopes.shape
    terms = len(noise.log_weights)
    new_log_weights, means = np.empty(count * terms), np.empty((count * terms, width))
    factors = np.empty((count * terms, width, width))
    columns = np.empty((width, dim))
    for new in range(count * terms):
        k, term = new // terms, new % terms
        new_log_weights[new] = log_weights[k] + noise.log_weights[term]
        for a in range(width):
            mean = outputs[k, a] + noise.means[term, a]
            means[new, a] = wrap(mean) if angles[a] else mean
            for i in range(dim):
                columns[a, i] = slopes[k, a, i]
        factor = factors[new]
        noise_factor_of(residual_covs, k, noise, term, factor)
        absorb(factor, columns)
    return Stack(new_log_weights, means, factors)


@in_place
def condition(joint: Array, width: int, resolution: Array) -> None:
    """Rotate [[noise factor, slope], [0, L]] into [[innovation factor, 0], [gain, new L]].

    Givens rotations from the last column back keep L triangular, and shrink it by products alone,
    so a very precise sensor costs no digits. An output that is known to within its resolution
    carries no information and gets a zero pivot.
    """
    rows, columns = joint.shape
    for a in range(width):
        variance = 0.0
        for c in range(columns):
            if c >= a or joint[c, c] == 0.0:
                variance += joint[a, c] * joint[a, c]
        if variance <= resolution[a] ** 2:
            joint[a, a] = 0.0
            continue
        # The columns that earlier, exactly known outputs left unused come first.
        for turn in range(a + columns - width):
            c = turn if turn < a else columns - 1 - (turn - a)
            if joint[a, c] == 0.0 or (c < a and joint[c, c] != 0.0):
                continue
            norm = math.sqrt(joint[a, a] ** 2 + joint[a, c] ** 2)
            cos, sin = joint[a, a] / norm, joint[a, c] / norm
            for row in range(a, rows):
                p, q = joint[row, a], joint[row, c]
                joint[row, a], joint[row, c] = cos * p + sin * q, cos * q - sin * p
            joint[a, c] = 0.0


@helper
def _mix_innovations(log_weights: Array, innovations: Array, angles: Mask, cov: Array) -> Array:
    """Return the weighted mean of the innovations, and add their spread to `cov`."""
    count, width = innovations.shape
    heaviest = 0
    for k in range(count):
        heaviest = k if log_weights[k] > log_weights[heaviest] else heaviest
    mean, shift, offset = np.empty(width), np.zeros(width), np.empty(width)
    for k in range(count):
        weight = math.exp(log_weights[k])
        for a in range(width):
            gap = innovations[k, a] - innovations[heaviest, a]
            offset[a] = wrap(gap) if angles[a] else gap
            shift[a] += weight * offset[a]
            for b in range(a + 1):
                cov[a, b] += weight * offset[a] * offset[b]
    for a in range(width):
        centre = innovations[heaviest, a] + shift[a]
        mean[a] = wrap(centre) if angles[a] else centre
        for b in range(a + 1):
            cov[a, b] = cov[b, a] = cov[a, b] - shift[a] * shift[b]
    return mean


@kernel
def correct(
    prior: Stack, fit: Fit, noise: Noise, reading: Reading, state_angles: Mask
) -> Correction:
    """Condition on y = z. Dimensions beyond `state_angles` are noise, and are left out."""
    log_weights, means, factors = prior
    outputs, slopes, residual_covs = fit
    z, z_angles, resolution = reading
    count, width, dim = slopes.shape
    terms, kept = len(noise.log_weights), len(state_angles)
    total = count * terms
    prior_log_weights, new_log_weights = np.empty(total), np.empty(total)
    new_means, new_factors = np.empty((total, kept)), np.empty((total, kept, kept))
    innovations, innovation_cov = np.empty((total, width)), np.zeros((width, width))
    # A component that predicts an output exactly has an infinite density there, or none at all.
    exact_hits = np.zeros(total, np.int64)
    joint, noise_factor = np.empty((width + kept, width + dim)), np.empty((width, width))
    white, distances = np.empty(width), np.empty(total)
    nearest, most_hits = np.inf, -1
    for new in range(total):
        k, term = new // terms, new % terms
        noise_factor_of(residual_covs, k, noise, term, noise_factor)
        log_weight = prior_log_weights[new] = log_weights[k] + noise.log_weights[term]
        weight = math.exp(log_weight)
        for a in range(width):
            for b in range(width):
                joint[a, b] = noise_factor[a, b]
            for j in range(dim):
                joint[a, width + j] = slopes[k, a, j]
            for b in range(a + 1):
                for c in range(width + dim):
                    innovation_cov[a, b] += weight * joint[a, c] * joint[b, c]
        for i in range(kept):
            for b in range(width):
                joint[width + i, b] = 0.0
            for j in range(dim):
                joint[width + i, width + j] = factors[k, i, j]
        condition(joint, width, resolution)

        distance, possible = 0.0, True
        for a in range(width):
            miss = z[a] - outputs[k, a] - noise.means[term, a]
            miss = innovations[new, a] = wrap(miss) if z_angles[a] else miss
            for b in range(a):
                miss -= joint[a, b] * white[b]
            if joint[a, a] > 0:
                white[a] = miss / joint[a, a]
                distance += white[a] ** 2
                log_weight -= math.log(joint[a, a]) + _LOG_ROOT_TAU
            else:
                white[a] = 0.0
                exact_hits[new] += 1
                possible &= abs(miss) <= _AGREEMENT * resolution[a]
        new_log_weights[new], distances[new] = log_weight - 0.5 * distance, distance
        if possible:
            nearest, most_hits = min(nearest, distance), max(most_hits, exact_hits[new])
        else:
            exact_hits[new] = -1
        for i in range(kept):
            mean = means[k, i]
            for a in range(width):
                mean += joint[width + i, a] * white[a]
            new_means[new, i] = wrap(mean) if state_angles[i] else mean
            for j in range(kept):
                new_factors[new, i, j] = joint[width + i, width + j]
        if dim > kept:
            absorb(new_factors[new], joint[width:, width + kept :].copy())

    for new in range(total):
        if exact_hits[new] < most_hits:
            new_log_weights[new] = -np.inf
    log_likelihood = normalise(new_log_weights)
    if most_hits < 0:
        log_likelihood = -np.inf
    heaviest, support, misfit = -np.inf, 0.0, 0.0
    for new in range(total):
        heaviest = max(heaviest, prior_log_weights[new])
        support += math.exp(prior_log_weights[new] - 0.5 * distances[new])
        misfit += math.exp(new_log_weights[new]) * min(distances[new], 1e300)
    surprise = 2 * (heaviest - math.log(support)) if support > 0 else nearest
    mean_miss = _mix_innovations(prior_log_weights, innovations, z_angles, innovation_cov)
    posterior = Stack(new_log_weights, new_means, new_factors)
    return Correction(
        posterior, log_likelihood, mean_miss, innovation_cov, distances, nearest, misfit, surprise
    )
