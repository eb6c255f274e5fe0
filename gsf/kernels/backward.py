"""One step back of the Gaussian sum smoother, in square-root form.

Each child of a prediction is paired with each smoothed component of the next state, for a step of
Rauch, Tung and Striebel (AIAA J. 3(8), 1965). A pair's weight is the child's share of the
predicted density. That is Barber's expectation correction (JMLR 7, 2006), but averaged over points
of the component, which also give the pair's moments.
"""

import math

import numpy as np

from gsf.base.arrays import Array, Indices, Mask, Stack
from gsf.kernels.factors import absorb, whiten, wrap
from gsf.kernels.jit import helper, in_place, kernel
from gsf.kernels.kalman import condition, noise_factor_of
from gsf.kernels.records import Fit, Links, Noise

_ROUNDING = 1e-14
_LEAST_SHARE = 1e-4  # of a smoothed component, for a pair to be kept
# The filter's merges can leave a smoothed component wider than any child, and the step back would
# magnify that. Beyond this variance, in the child's units, the excess is taken for noise.
_WIDEST = 4.0
# For the same reason, a thin direction must not decide which child a point belongs to.
_THINNEST = 0.1
_ALIKE = 0.5  # the squared distance within which two pairs of one component become one Gaussian


@kernel
def link(children: Stack, fit: Fit, noise: Noise) -> Links:
    """Condition each child on the next state. Its dimensions beyond the state's are noise."""
    count, dim, size = fit.slopes.shape
    terms = len(noise.log_weights)
    total = count * terms
    log_weights, predicted_means, means = (
        np.empty(total),
        np.empty((total, dim)),
        np.empty((total, dim)),
    )
    predicted_factors, gains = np.zeros((total, dim, dim)), np.zeros((total, dim, dim))
    factors = np.empty((total, dim, dim))
    joint, noise_factor, resolution = (
        np.empty((2 * dim, dim + size)),
        np.empty((dim, dim)),
        np.empty(dim),
    )
    for new in range(total):
        k, term = new // terms, new % terms
        log_weights[new] = children.log_weights[k] + noise.log_weights[term]
        noise_factor_of(fit.residual_covs, k, noise, term, noise_factor)
        for a in range(dim):
            means[new, a] = children.means[k, a]
            predicted_means[new, a] = fit.outputs[k, a] + noise.means[term, a]
            resolution[a] = _ROUNDING * abs(predicted_means[new, a])
            for b in range(dim):
                joint[a, b], joint[dim + a, b] = noise_factor[a, b], 0.0
            for j in range(size):
                joint[a, dim + j], joint[dim + a, dim + j] = (
                    fit.slopes[k, a, j],
                    children.factors[k, a, j],
                )
                resolution[a] += 10 * _ROUNDING * abs(fit.slopes[k, a, j])
        condition(joint, dim, resolution)
        for a in range(dim):
            for b in range(dim):
                factors[new, a, b] = joint[dim + a, dim + b]
                if joint[b, b] > 0:
                    gains[new, a, b] = joint[dim + a, b]
                    predicted_factors[new, a, b] = joint[a, b] if b <= a else 0.0
        if size > dim:
            absorb(factors[new], joint[dim:, 2 * dim :].copy())
    return Links(log_weights, predicted_means, predicted_factors, means, gains, factors)


@in_place
def _place(links: Links, c: int, mean: Array, offsets: Array, angles: Mask, white: Array) -> None:
    """Fill `white` (d, p) with a component's points, less child c's predicted mean."""
    for a in range(len(mean)):
        gap = mean[a] - links.predicted_means[c, a]
        gap = wrap(gap) if angles[a] else gap
        for p in range(offsets.shape[1]):
            white[a, p] = gap + offsets[a, p]


@helper
def _thickened(factors: Array) -> Array:
    """Return factors that are nowhere thinner than `_THINNEST` of their coordinates' own sds."""
    thick, dim = factors.copy(), factors.shape[1]
    extra = np.empty((dim, dim))
    for c in range(len(factors)):
        for a in range(dim):
            variance = 0.0
            for b in range(dim):
                variance, extra[a, b] = variance + factors[c, a, b] ** 2, 0.0
            extra[a, a] = math.sqrt(max(_THINNEST**2 * variance - factors[c, a, a] ** 2, 0.0))
        absorb(thick[c], extra)
    return thick


@in_place
def _share_points(
    links: Links,
    thick: Array,
    mean: Array,
    factor: Array,
    offsets: Array,
    angles: Mask,
    white: Array,
    shares: Array,
) -> None:
    """Fill `shares` (c, p), which sum to 1, with each child's part of each point."""
    (count, size), dim = shares.shape, len(mean)
    for c in range(count):
        _place(links, c, mean, offsets, angles, white)
        height = links.log_weights[c]
        for p in range(size):
            shares[c, p] = 0.0
        for a in range(dim):
            for b in range(a):
                for p in range(size):
                    white[a, p] -= thick[c, a, b] * white[b, p]
            # Where a child is exact, a point must agree with it as closely as it can.
            width = thick[c, a, a] or 0.3 * factor[a, a] + 1e-9 * abs(mean[a]) + 1e-30
            height, inverse = height - math.log(width), 1 / width
            for p in range(size):
                white[a, p] *= inverse
                shares[c, p] -= 0.5 * white[a, p] ** 2
        for p in range(size):
            shares[c, p] += height
    for p in range(size):
        largest, total = -np.inf, 0.0
        for c in range(count):
            largest = max(largest, shares[c, p])
        for c in range(count):
            shares[c, p] = math.exp(shares[c, p] - largest) if shares[c, p] >= largest - 12 else 0.0
            total += shares[c, p]
        for c in range(count):
            shares[c, p] /= total * size


@in_place
def _step_pair(
    links: Links,
    c: int,
    white: Array,
    shares: Array,
    spread: Array,
    blur: float,
    columns: Array,
    mean: Array,
) -> None:
    """Fill a pair's `mean` (d,), and `columns` (d, 2 d + p) whose square adds to its covariance.

    The points `white` (d, p) have weights `shares`, and the width `blur` times `spread` (d, d).
    """
    dim, size = white.shape
    mass = 0.0
    for p in range(size):
        mass += shares[p]
    for i in range(dim):
        mean[i] = links.means[c, i]
        for j in range(2 * dim + size):
            columns[i, j] = 0.0
    for p in range(size):
        shares[p] = math.sqrt(shares[p] / mass)
    for a in range(dim):
        centre = variance = 0.0
        for p in range(size):
            centre += shares[p] ** 2 * white[a, p]
        for p in range(size):
            white[a, p] = shares[p] * (white[a, p] - centre)
            variance += white[a, p] ** 2
        for j in range(dim):
            variance += (blur * spread[a, j]) ** 2
        heed = min(1.0, _WIDEST / variance)
        for i in range(dim):
            gain = heed * links.gains[c, i, a]
            mean[i] += gain * centre
            columns[i, a] = math.sqrt(1 - heed) * links.gains[c, i, a]
            for j in range(dim):
                columns[i, dim + j] += gain * blur * spread[a, j]
            for p in range(size):
                columns[i, 2 * dim + p] += gain * white[a, p]


@in_place
def _label(
    place: Array,
    leaders: Array,
    first: int,
    known: int,
    angles: Mask,
    gap: Array,
    roots: Array,
    kinds: Indices,
    kind: int,
) -> int:
    """Return the cluster from `first` on whose leader is like `place` (mean and variances)."""
    dim = len(gap)
    for cluster in range(first, known):
        alike = kinds[cluster] == kind
        for i in range(dim):
            miss = place[0, i] - leaders[cluster, 0, i]
            gap[i, 0] = wrap(miss) if angles[i] else miss
            one, other = place[1, i], leaders[cluster, 1, i]
            alike &= max(one, other) <= 2 * min(one, other) and gap[i, 0] ** 2 <= _ALIKE * other
        if alike:
            whiten(roots[cluster - first], gap)
            distance = 0.0
            for i in range(dim):
                distance += gap[i, 0] ** 2
            if distance <= _ALIKE:
                return cluster
    return known


@kernel
def step_back(
    links: Links, kinds: Indices, smoothed: Stack, unit_points: Array, blur: float, angles: Mask
) -> tuple[Stack, Indices, Indices]:
    """Return the pairs, a cluster for each, and each cluster's kind.

    Children of different `kinds` (c,) never share a cluster. A smoothed component is taken as the
    sum of copies `blur` times as wide, at its `unit_points` (d, p), whose variance is 1 − blur².
    """
    (count, dim), size = links.means.shape, unit_points.shape[1]
    most = count * len(smoothed.means)
    log_weights, means, factors = np.empty(most), np.empty((most, dim)), np.empty((most, dim, dim))
    labels, cluster_kinds, leaders = (
        np.empty(most, np.int64),
        np.empty(most, np.int64),
        np.empty((most, 2, dim)),
    )
    offsets, white, shares = (
        np.empty((dim, size)),
        np.empty((dim, size)),
        np.empty((count, size)),
    )
    spread, columns = np.empty((dim, dim)), np.empty((dim, 2 * dim + size))
    place, gap, roots, whole = (
        np.empty((2, dim)),
        np.empty((dim, 1)),
        np.empty((count, dim, dim)),
        np.empty((dim, dim)),
    )
    thick, pairs, clusters = _thickened(links.predicted_factors), 0, 0
    for j in range(len(smoothed.means)):
        factor, first = smoothed.factors[j], clusters
        for a in range(dim):
            for p in range(size):
                offsets[a, p] = 0.0
                for b in range(a + 1):
                    offsets[a, p] += factor[a, b] * unit_points[b, p]
        _share_points(links, thick, smoothed.means[j], factor, offsets, angles, white, shares)
        for c in range(count):
            mass = 0.0
            for p in range(size):
                mass += shares[c, p]
            if not mass > _LEAST_SHARE:
                continue
            _place(links, c, smoothed.means[j], offsets, angles, white)
            whiten(links.predicted_factors[c], white)
            # Pairs are compared by their plain RTS steps, which do not depend on the points.
            for a in range(dim):
                place[0, a], gap[a, 0] = links.means[c, a], 0.0
                for b in range(dim):
                    spread[a, b] = factor[a, b]
                for p in range(size):
                    gap[a, 0] += white[a, p] / size
            whiten(links.predicted_factors[c], spread)
            for i in range(dim):
                place[1, i] = 0.0
                for b in range(dim):
                    place[0, i] += links.gains[c, i, b] * gap[b, 0]
                    whole[i, b] = 0.0
                    for a in range(dim):
                        whole[i, b] += links.gains[c, i, a] * spread[a, b]
                    place[1, i] += whole[i, b] ** 2 + links.factors[c, i, b] ** 2
                    factors[pairs, i, b] = roots[clusters - first, i, b] = links.factors[c, i, b]
            labels[pairs] = _label(
                place, leaders, first, clusters, angles, gap, roots, cluster_kinds, kinds[c]
            )
            if labels[pairs] == clusters:
                absorb(roots[clusters - first], whole)
                for i in range(dim):
                    leaders[clusters, 0, i], leaders[clusters, 1, i] = place[0, i], place[1, i]
                cluster_kinds[clusters] = kinds[c]
                clusters += 1

            _step_pair(links, c, white, shares[c], spread, blur, columns, means[pairs])
            absorb(factors[pairs], columns)
            log_weights[pairs] = smoothed.log_weights[j] + math.log(mass)
            pairs += 1
    return (
        Stack(log_weights[:pairs], means[:pairs], factors[:pairs]),
        labels[:pairs],
        cluster_kinds[:clusters],
    )
