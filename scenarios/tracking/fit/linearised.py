"""One Gauss–Newton step for the whole track and the biases, given the noise and the outliers."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from scenarios.arrays import Array
from scenarios.tracking.fit.drift import agreed
from scenarios.tracking.fit.model import FINEST, Estimate, Problem
from scenarios.tracking.fit.spline import Spline
from scenarios.tracking.noise import Noise, log_normal
from scenarios.tracking.readings import Readings

_LEAST_MISS = 0.03  # sds
_NEIGHBOURS = 32  # readings


class Smoothed(NamedTuple):
    """The next track, and what the noise levels are judged by."""

    positions: Array  # (m, d)
    terms: Array  # (p,)
    drift: float
    residuals: Array  # (m,)
    variances: Array  # (m,), of what the track expects of each reading
    misfit: float  # the sum of the squared residuals, in sds
    roughness: float
    freedom: float  # how many numbers of the track the readings determine
    log_likelihood: float


class _System(NamedTuple):
    """Readings (m,) that are linear in the spline's unknowns."""

    spline: Spline
    gradients: Array
    weights: Array

    def along(self, unknowns: Array) -> Array:
        """Return what the spline's unknowns add to each reading."""
        return np.einsum("ij,ij->i", self.gradients, self.spline.basis @ unknowns)

    def unexplained(self, errors: Array) -> Array:
        """Return, in sds, the part of each column of errors (m, k) that no track would follow."""
        basis, slopes = self.spline.basis, self.gradients.T[:, :, None]
        pulls = [basis.T @ (self.weights[:, None] * slope * errors) for slope in slopes]
        moves = self.spline.solve(np.stack(pulls, axis=1))
        followed = sum(slope * (basis @ moves[:, i]) for i, slope in enumerate(slopes))
        return np.sqrt(self.weights)[:, None] * (errors - followed)


def smoothed(problem: Problem, estimate: Estimate) -> Smoothed:
    """Linearise the readings at the estimate's track, and solve."""
    readings, errors = problem.readings, problem.errors(estimate)
    weights, shifts = errors.as_gaussians(estimate.chances)
    expected, gradients = readings.expected(estimate.positions)
    gradients *= np.where(readings.is_length, problem.scale(estimate), 1)[:, None]
    targets = problem.residuals(estimate, expected) - shifts
    damping = _damping(readings, gradients, targets * weights, np.sqrt(errors.variances))
    pulling = weights[:, None] * gradients
    information = np.einsum("ni,nj->nij", pulling, gradients)
    np.einsum("nii->ni", information)[:] += damping[:, None]
    least_q = (FINEST * readings.distance) ** 2 / np.ptp(readings.times) ** 3
    spline = Spline(readings.times, information, max(estimate.noise.q, least_q))
    covs = spline.covariances()
    variances = np.einsum("ni,nij,nj->n", gradients, covs, gradients)
    system = _System(spline, gradients, weights)

    centre = estimate.positions.mean(axis=0)  # Map coordinates would cost digits.
    before = estimate.positions - centre
    targets += np.einsum("ij,ij->i", gradients, before)

    def following(targets: Array) -> Array:
        pulls = pulling * targets[:, None] + damping[:, None] * before
        return spline.solve(spline.basis.T @ pulls)

    terms, drift = estimate.terms, estimate.drift
    if problem.terms.free:
        design = problem.terms.design(readings, expected)
        left = targets - system.along(following(targets))
        effects, misses = system.unexplained(design), np.sqrt(weights) * left
        terms, drift = _evident_terms(problem, estimate, effects, misses)
        targets -= design @ (terms - estimate.terms)
    unknowns = following(targets)
    left, roughness = targets - system.along(unknowns), spline.roughness(unknowns)
    fit = float(log_normal(left, 1 / weights).sum())
    return Smoothed(
        positions=centre + spline.basis @ unknowns,
        terms=terms,
        drift=drift,
        residuals=left + shifts,
        variances=variances,
        misfit=float(weights @ left**2),
        roughness=roughness,
        freedom=float(np.einsum("nij,nij->", information, covs)),
        log_likelihood=fit - (roughness + spline.log_determinant) / 2,
    )


def _damping(readings: Readings, gradients: Array, pulls: Array, sds: Array) -> Array:
    """Return the weight (m,) of a pull toward the last track: Newton's term for the curvature.

    Ranges that are too short to meet hold the track in their sensors' plane, where they have no
    slope, and without that term each step would overshoot it. A little is always kept, to hold
    what no reading shows.
    """
    shortfalls = -uniform_filter1d(pulls * readings.is_length, _NEIGHBOURS)
    misses = np.maximum(shortfalls * (readings.log.ranges is not None), _LEAST_MISS / sds)
    # A range bends by 1 / distance, and a bearing by its square.
    of_bearings = _LEAST_MISS / sds * np.square(gradients).sum(axis=1)
    return np.where(readings.is_length, misses / readings.distance, of_bearings)


def smoothed_with(problem: Problem, estimate: Estimate, noise: Noise) -> Smoothed:
    """Try other noise levels, with the estimate's biases and outliers."""
    return smoothed(problem.unbiased(), estimate._replace(noise=noise))


def _evident_terms(
    problem: Problem, estimate: Estimate, effects: Array, misses: Array
) -> tuple[Array, float]:
    """Return the terms and the drift, from those `effects` (m, p) that the track cannot mimic.

    The likelihood would also favour a term for making the track smoother, as shrinking it does.
    Where the geometry is weak, that would be all that it goes by.
    """
    terms, distance, sd = problem.terms, problem.readings.distance, estimate.noise.range_sd or 0.0
    unbiased = misses + effects @ estimate.terms
    evidence, drift = agreed(effects, unbiased, terms.drifting, sd, terms.widest(distance))
    return terms.averaged(evidence, distance), drift
