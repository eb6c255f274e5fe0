"""Give every contender's estimate a density that can be evaluated at a point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array, weighted_moments
from scenarios.contenders.interface import Cloud, Estimate, GridDensity
from scenarios.contenders.particles import systematic_counts


class Fit(NamedTuple):
    """The effort that goes into fitting a mixture to a cloud of points."""

    points: int
    components: int
    iterations: int
    both_starts: bool


# A filter's particles are fitted at every step, so that fit is the smaller and the quicker.
STEP_FIT = Fit(points=1000, components=8, iterations=10, both_starts=False)
SAMPLE_FIT = Fit(points=20_000, components=24, iterations=80, both_starts=True)
RIDGE = 1e-6


def density_of(
    estimate: Estimate, entries: Sequence[int], angles: Sequence[int], fit: Fit
) -> GaussianMixture | GridDensity:
    """Return the estimate's marginal density on `entries`, of which some may be `angles`."""
    density, entries = estimate.density, list(entries)
    if isinstance(density, GridDensity):
        return density
    if isinstance(density, GaussianMixture):
        return density.marginal(entries)
    angles = [place for place, entry in enumerate(entries) if entry in angles]
    if isinstance(density, Cloud):
        return fit_mixture(Cloud(density.points[:, entries], density.weights), fit, angles)
    cov = estimate.cov[np.ix_(entries, entries)]
    return GaussianMixture.gaussian(estimate.mean[entries], cov, angles=angles)


def thinned(cloud: Cloud, count: int) -> Array:
    """Return at most `count` equally weighted points, at even quantiles of the first entry."""
    order = np.argsort(cloud.points[:, 0])
    counts = systematic_counts(cloud.weights[order], min(count, len(order)), 0.5)
    return cloud.points[np.repeat(order, counts)]


def fit_mixture(cloud: Cloud, fit: Fit, angles: Sequence[int] = ()) -> GaussianMixture:
    """Fit a Gaussian mixture to weighted points by expectation maximisation.

    A kernel estimate would blur narrow modes and thin arcs, and so understate a particle filter.
    """
    points, weights = _condensed(cloud, fit.points)
    count, size = points.shape
    mean, cov = weighted_moments(points, weights)
    # A collapsed cloud keeps a tiny width, so that its score is bad and still a number.
    cov += np.diag(1e-12 * np.diag(cov) + (1e-12 * mean) ** 2 + 1e-100)
    root = np.linalg.cholesky(cov)
    white = (points - mean) @ np.linalg.inv(root).T

    # A Gaussian's log density is linear in these features, and its moments are their averages.
    products = (white[:, :, None] * white[:, None, :]).reshape(count, -1)
    features = np.vstack([np.ones(count), white.T, products.T])
    weighted = features * weights
    components = min(fit.components, max(count // (10 * size), 1))

    def climb(start: Array) -> tuple[float, Array]:
        shares = _cells(start, components)
        for _ in range(fit.iterations):
            logs = _log_density_coefficients(*_moments(shares, weighted, size)) @ features
            peaks = logs.max(axis=0)
            shares = np.exp(np.maximum(logs - peaks, -50))
            totals = shares.sum(axis=0)
            shares /= totals
        return float(weights @ (peaks + np.log(totals))), shares

    # The points' own units suit a position; whitened ones suit a mix, such as range and angle.
    starts = [points, white] if fit.both_starts else [points]
    _, shares = max(map(climb, starts), key=lambda result: result[0])
    masses, means, covs = _moments(shares, weighted, size)

    # A thousandth of the cloud's own Gaussian covers the tails that no point reached.
    return GaussianMixture(
        np.append(masses, 1e-3),
        np.vstack([mean + means @ root.T, mean]),
        np.concatenate([root @ covs @ root.T, cov[None]]),
        angles=angles,
    )


def _condensed(cloud: Cloud, count: int) -> tuple[Array, Array]:
    """Stand in for the cloud with at most `count` weighted points."""
    if cloud.points.shape[1] > 1:
        points = thinned(cloud, count)
        return points, np.full(len(points), 1 / len(points))
    # In one dimension fine bins will do, and they keep modes too light to survive thinning.
    held = cloud.weights > 1e-12
    values, weights = cloud.points[held, 0], cloud.weights[held]
    bins = ((values - values.min()) * ((count - 1) / (np.ptp(values) or 1))).astype(np.intp)
    masses, sums = np.bincount(bins, weights), np.bincount(bins, weights * values)
    filled = masses > 0
    return (sums[filled] / masses[filled])[:, None], masses[filled] / masses.sum()


def _cells(points: Array, count: int) -> Array:
    """Halve the most scattered cell across its long axis until there are `count`; (count, n)."""

    def measured(members: np.ndarray) -> tuple[float, np.ndarray, Array]:
        offsets = points[members] - points[members].mean(axis=0)
        return float(np.vdot(offsets, offsets)), members, offsets

    cells = [measured(np.arange(len(points)))]
    while len(cells) < count:
        cells.sort(key=lambda cell: cell[0])
        _, members, offsets = cells[-1]
        beyond = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1] > 0
        if beyond.all() or not beyond.any():
            break
        cells[-1:] = [measured(members[beyond]), measured(members[~beyond])]
    shares = np.zeros((len(cells), len(points)))
    for row, (_, members, _) in zip(shares, cells, strict=True):
        row[members] = 1
    return shares


def _moments(shares: Array, features: Array, size: int) -> tuple[Array, Array, Array]:
    sums = shares @ features.T
    weights = sums[:, 0]
    means = sums[:, 1 : size + 1] / weights[:, None]
    second = sums[:, size + 1 :].reshape(-1, size, size) / weights[:, None, None]
    covs = second - means[:, :, None] * means[:, None, :]
    # The floor keeps a component from shrinking onto copies of one point.
    return weights, means, covs + RIDGE * np.eye(size)


def _log_density_coefficients(weights: Array, means: Array, covs: Array) -> Array:
    precisions = np.linalg.inv(covs)
    linear = np.einsum("kij,kj->ki", precisions, means)
    constant = np.log(weights) - (np.linalg.slogdet(covs)[1] + np.sum(linear * means, axis=1)) / 2
    return np.column_stack([constant, linear, -precisions.reshape(len(weights), -1) / 2])
