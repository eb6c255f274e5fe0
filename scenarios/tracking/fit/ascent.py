"""The most likely noise of a whole log, near a track that is roughly known.

Each round smooths the track. It then judges each reading by the track that the others give, and
moves the noise levels toward the likelihood's maximum: a variance becomes the sum of its squares
over their degrees of freedom, as in restricted maximum likelihood.
"""

from dataclasses import replace

import numpy as np

from scenarios.arrays import Array
from scenarios.logs.units import RADIANS
from scenarios.tracking.fit.linearised import smoothed
from scenarios.tracking.fit.model import FINEST, Errors, Estimate, Problem
from scenarios.tracking.noise import log_normal

_MOST_ROUNDS = 40
_MOST_OUTLIERS = 0.5


def settled(problem: Problem, estimate: Estimate) -> Estimate:
    """Improve an estimate until its likelihood stands still."""
    enough, calm = 0.05 + 2e-5 * len(estimate.chances), 0
    for _ in range(_MOST_ROUNDS):
        before, estimate = estimate, _improved(problem, estimate)
        calm = calm + 1 if abs(estimate.log_likelihood - before.log_likelihood) < enough else 0
        if calm == 2:
            break
    return estimate


def _improved(problem: Problem, estimate: Estimate) -> Estimate:
    """Take one round. The likelihood is that of the noise before it."""
    noise, errors, fit = estimate.noise, problem.errors(estimate), smoothed(problem, estimate)
    weights, shifts = errors.as_gaussians(estimate.chances)
    # Take each reading out of the track again, and put its own density in place of a Gaussian.
    spreads = fit.variances / np.maximum(1 - weights * fit.variances, 1e-9)
    misses = fit.residuals + spreads * weights * (fit.residuals - shifts)
    densities, judged = errors.judge(misses, spreads)
    correction = densities - log_normal(misses - shifts, spreads + 1 / weights)

    scale = problem.scale(estimate._replace(terms=fit.terms))
    levels = _levels(problem, errors, misses, spreads, judged, scale)
    # The first position and velocity take their share of the freedom, whatever q is.
    freedom = fit.freedom - 2 * fit.positions.shape[1]
    change = np.clip(fit.roughness / max(freedom, 1e-3), 0.1, 10)
    levels["accel_noise"] = noise.q * (change if freedom > 0.1 else max(change, 1))
    free: dict = {
        name: float(level)
        for name, level in levels.items()
        if getattr(noise, name) is not None and getattr(problem.given, name) is None
    }
    # Two readings that contradict each other would otherwise swap their roles in each round.
    chances = np.maximum(judged, (judged + estimate.chances) / 2)
    log_likelihood = fit.log_likelihood + float(correction.sum())
    return Estimate(
        replace(noise, **free), fit.terms, fit.positions, chances, log_likelihood, fit.drift
    )


def _levels(
    problem: Problem, errors: Errors, misses: Array, spreads: Array, chances: Array, scale: float
) -> dict[str, float]:
    """Return the readings' noise, given how each misses the track that the others give."""
    readings, is_length = problem.readings, problem.readings.is_length

    def mean_and_sd(
        members: Array, centres: Array | float, variances: Array
    ) -> tuple[float, float]:
        own = variances / (variances + spreads)  # the noise's share of a miss
        freedoms = members * own / max(float(members @ own), 1e-300)
        squares = own * (misses - centres) ** 2
        return float(freedoms @ misses), float(np.sqrt(freedoms @ squares))

    range_sd = mean_and_sd((1 - chances) * is_length, 0, errors.variances)[1]
    bearing_sd = mean_and_sd((1 - chances) * ~is_length, 0, errors.variances)[1]
    levels = {
        "range_sd": max(range_sd, FINEST * readings.distance) / scale,
        "bearing_sd": max(bearing_sd, FINEST) / RADIANS[readings.log.bearing_unit or "rad"],
    }
    if (count := float(chances @ is_length)) > 1e-6:
        mean, sd = mean_and_sd(chances * is_length, errors.outlier_means, errors.outlier_variances)
        levels["outlier_share"] = min(count / is_length.sum(), _MOST_OUTLIERS)
        # A blocked signal comes late. To allow early ones would let good and bad ranges swap roles.
        levels["outlier_bias"] = (mean if readings.log.ranges is None else max(mean, 0)) / scale
        # A few outliers that are alike must not pass for precise measurements.
        least = max(abs(mean) / max(count, 1) / scale, problem.given.range_sd or levels["range_sd"])
        levels["outlier_sd"] = max(sd / scale, least)
    return levels
