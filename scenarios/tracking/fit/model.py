"""What a fit is given, what it estimates, and the errors of the readings under an estimate."""

from typing import NamedTuple

import numpy as np

from scenarios.arrays import Array
from scenarios.tracking.fit.biases import Terms
from scenarios.tracking.noise import Noise, log_normal
from scenarios.tracking.readings import Readings

FINEST = 1e-6  # sd, in typical distances or in radians
_GATED_SHARE = 1e-3


class Estimate(NamedTuple):
    """The noise, and the track and the outliers that go with it."""

    noise: Noise  # without the terms
    terms: Array  # (p,)
    positions: Array  # (m, d), at each reading
    chances: Array  # (m,), that each reading is an outlier
    log_likelihood: float = -np.inf
    drift: float = 0.0  # the sd of the ranges' slow errors, in range sds


class Errors(NamedTuple):
    """Each reading's noise (m,), in the file's own scale."""

    variances: Array
    outlier_shares: Array
    outlier_means: Array
    outlier_variances: Array

    def as_gaussians(self, chances: Array) -> tuple[Array, Array]:
        """Return each reading's weight and mean error, between those of its two explanations."""
        as_outlier = chances / self.outlier_variances
        weights = (1 - chances) / self.variances + as_outlier
        return weights, as_outlier * self.outlier_means / weights

    def judge(self, misses: Array, spreads: Array | float) -> tuple[Array, Array]:
        """Return the log density of misses from an uncertain track, and each outlier's chance."""
        usual = np.log1p(-self.outlier_shares) + log_normal(misses, self.variances + spreads)
        if not self.outlier_shares.any():
            return usual, self.outlier_shares
        with np.errstate(divide="ignore"):
            odd = np.log(self.outlier_shares)
        odd += log_normal(misses - self.outlier_means, self.outlier_variances + spreads)
        both = np.logaddexp(usual, odd)
        return both, np.exp(odd - both)


class Problem(NamedTuple):
    """What is to be fitted."""

    readings: Readings
    given: Noise
    terms: Terms
    is_gated: bool

    def unbiased(self) -> "Problem":
        """Return the problem with the terms held where they are."""
        return self._replace(terms=self.terms.without(self.terms.free))

    def start(self, noise: Noise, positions: Array, terms: Array | None = None) -> Estimate:
        """Return an estimate whose outliers are the readings that miss `positions` (m, d)."""
        terms = np.zeros(2 + len(self.terms.places)) if terms is None else terms
        start = Estimate(noise, terms, positions, np.zeros(len(positions)))
        return start._replace(chances=self.errors(start).judge(self.residuals(start), 0.0)[1])

    def scale(self, estimate: Estimate) -> float:
        """Return the factor by which lengths are too long."""
        return (self.given.range_scale or 1.0) + float(estimate.terms[1])

    def residuals(self, estimate: Estimate, expected: Array | None = None) -> Array:
        """Return each reading (m,) less what the track and the biases explain."""
        readings, noise = self.readings, self.terms.added_to(self.given, estimate.terms)
        expected = readings.expected(estimate.positions)[0] if expected is None else expected
        biased = self.scale(estimate) * expected + noise.offsets(readings.log)[readings.rows]
        return readings.values - np.where(readings.is_length, biased, expected)

    def errors(self, estimate: Estimate) -> Errors:
        """Return the noise of the readings as they stand; the flags are that of corrected ones."""
        readings, noise, scale = self.readings, estimate.noise, self.scale(estimate)
        sds = readings.log.sds(noise.range_sd, noise.bearing_sd)
        # What a gate will drop must not count, so it is taken for a rare and wild outlier.
        rare = _GATED_SHARE * self.is_gated
        of_lengths = [(scale * sds[0]) ** 2, rare, 0, max(readings.distance, 10 * sds[0]) ** 2]
        if noise.outlier_share and noise.outlier_sd:
            mean, sd = scale * (noise.outlier_bias or 0), scale * noise.outlier_sd
            of_lengths[1:] = noise.outlier_share, mean, sd**2
        pairs = zip(of_lengths, [sds[-1] ** 2, rare, 0, np.pi**2], strict=True)
        return Errors(*(np.where(readings.is_length, *pair) for pair in pairs))
