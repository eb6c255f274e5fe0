"""One Gauss–Newton step for the whole track and the biases, given the noise and the outliers."""

from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Array
from scenarios.tracking.fit import biases
from scenarios.tracking.fit.model import FINEST, Estimate, Problem
from scenarios.tracking.fit.spline import Spline
from scenarios.tracking.noise import Noise, log_normal

_DAMPING = 0.03


class Smoothed(NamedTuple):
    """The next track, and what the noise levels are judged by."""

    positions: Array  # (m, d)
    terms: Array  # (p,)
    residuals: Array  # (m,)
    variances: Array  # (m,), of what the track expects of each reading
    misfit: float  # the sum of the squared residuals, in sds
    roughness: float
    freedom: float  # how many numbers of the track the readings determine
    log_likelihood: float


class _System(NamedTuple):
    """Readings (m,) that are linear in the spline's unknowns."""

    spline: Spline
    expected: Array
    gradients: Array
    weights: Array
    variances: Array

    def along(self, unknowns: Array) -> Array:
        """Return what the spline's unknowns add to each reading."""
        return np.einsum("ij,ij->i", self.gradients, self.spline.basis @ unknowns)


def smoothed(problem: Problem, estimate: Estimate) -> Smoothed:
    """Linearise the readings at the estimate's track, and solve."""
    readings, errors = problem.readings, problem.errors(estimate)
    weights, shifts = errors.as_gaussians(estimate.chances)
    expected, gradients = readings.expected(estimate.positions)
    gradients *= np.where(readings.is_length, problem.scale(estimate), 1)[:, None]
    # A weak pull toward the last track holds what no reading shows, such as a mirrored height.
    # It grows with a reading's curvature: 1 / distance for a range, and its square for a bearing.
    bends = np.where(readings.is_length, 1 / readings.distance, np.square(gradients).sum(axis=1))
    damping = _DAMPING * bends / np.sqrt(errors.variances)
    pulling = weights[:, None] * gradients
    information = np.einsum("ni,nj->nij", pulling, gradients)
    np.einsum("nii->ni", information)[:] += damping[:, None]
    least_q = (FINEST * readings.distance) ** 2 / np.ptp(readings.times) ** 3
    spline = Spline(readings.times, information, max(estimate.noise.q, least_q))
    covs = spline.covariances()
    variances = np.einsum("ni,nij,nj->n", gradients, covs, gradients)
    system = _System(spline, expected, gradients, weights, variances)

    centre = estimate.positions.mean(axis=0)  # Map coordinates would cost digits.
    before = estimate.positions - centre
    targets = problem.residuals(estimate, expected) - shifts
    targets += np.einsum("ij,ij->i", gradients, before)
    pulls = pulling * targets[:, None] + damping[:, None] * before
    unknowns, terms = spline.solve(spline.basis.T @ pulls), estimate.terms
    if problem.terms.free:
        step, move, explained = _step(problem, estimate, system, targets - system.along(unknowns))
        unknowns, terms, targets = unknowns - move, terms + step, targets - explained
    left, roughness = targets - system.along(unknowns), spline.roughness(unknowns)
    fit = float(log_normal(left, 1 / weights).sum())
    return Smoothed(
        positions=centre + spline.basis @ unknowns,
        terms=terms,
        residuals=left + shifts,
        variances=variances,
        misfit=float(weights @ left**2),
        roughness=roughness,
        freedom=float(np.einsum("nij,nij->", information, covs)),
        log_likelihood=fit - (roughness + spline.log_determinant) / 2,
    )


def smoothed_with(problem: Problem, estimate: Estimate, noise: Noise) -> Smoothed:
    """Try other noise levels, with the estimate's biases and outliers."""
    return smoothed(problem.unbiased(), estimate._replace(noise=noise))


def _step(
    problem: Problem, estimate: Estimate, system: _System, left: Array
) -> tuple[Array, Array, Array]:
    """Return the change in the terms, and what it takes from the track and from the readings."""
    readings, spline, weights = problem.readings, system.spline, system.weights
    design = problem.terms.design(readings, system.expected)
    pulls = np.stack(
        [(spline.basis.T @ _scaled(design, weights * g)).toarray() for g in system.gradients.T], 1
    )
    moves = spline.solve(pulls)  # how the track would mimic a unit of each term
    information = (design.T @ _scaled(design, weights)).toarray()
    information -= np.tensordot(pulls, moves, ([0, 1], [0, 1]))
    score = design.T @ (weights * left) + information @ estimate.terms
    # A shrunken track is smoother, but no likelier for that: there are fewer like it.
    score[1] -= (weights * system.variances) @ readings.is_length / problem.scale(estimate)

    widest = problem.terms.widest(readings.distance)
    freest = biases.posterior(information, score, widest[None])[0][0] - estimate.terms
    unexplained = (left - design @ freest + system.along(moves @ freest)) * np.sqrt(weights)
    lasting = biases.persistence((1 - estimate.chances) * unexplained, readings.sensors)
    terms = problem.terms.averaged(information / lasting, score / lasting, readings.distance)
    step = terms - estimate.terms
    return step, moves @ step, design @ step


def _scaled(columns: Any, factors: Array) -> Any:
    """Multiply each row of a sparse CSC array by its factor."""
    scaled = columns.copy()
    scaled.data *= factors[scaled.indices]
    return scaled
