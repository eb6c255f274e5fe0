"""The noise of a log's measurements and of its target's motion."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.logs import Log

Place = tuple[float, ...]  # of a fixed sensor, as `Log.places` has it


@dataclass(frozen=True)
class Noise:
    """The flags of `gsf track` that describe errors; None where one was not given."""

    range_sd: float | None = None
    bearing_sd: float | None = None
    accel_noise: float | None = None
    range_bias: float | None = None
    range_scale: float | None = None
    outlier_share: float | None = None
    outlier_sd: float | None = None
    outlier_bias: float | None = None
    sensor_bias: Mapping[Place, float] = field(default_factory=dict)

    @property
    def q(self) -> float:
        """The acceleration's intensity."""
        return 1.0 if self.accel_noise is None else self.accel_noise

    def numbers(self) -> dict[str, float | None]:
        """Return the flags that are one number each."""
        return {name: value for name, value in vars(self).items() if name != "sensor_bias"}

    def filled(self, **values: Any) -> "Noise":
        """Return the noise with these values for the flags that it lacks."""
        return replace(self, **{k: v for k, v in values.items() if getattr(self, k) is None})

    def offsets(self, log: Log) -> Array:
        """Return what the biases add to each range or difference (n,)."""
        offsets = np.full(len(log), (self.range_bias or 0.0) * (log.differences is None))
        for places, sign in zip(log.places().values(), (1, -1), strict=False):
            for place, bias in self.sensor_bias.items():
                offsets[(places == place).all(axis=1)] += sign * bias
        return offsets

    def corrected(self, log: Log) -> Log:
        """Return the log without its biases and scale."""
        if log.lengths is None:
            return log
        lengths = (log.lengths - self.offsets(log)) / (self.range_scale or 1.0)
        if log.differences is not None:
            return replace(log, differences=lengths)
        return replace(log, ranges=lengths)

    def of_measurements(self, log: Log) -> Array | GaussianMixture:
        """Return the covariance or the mixture of the log's measurements."""
        sds = log.sds(self.range_sd, self.bearing_sd)
        if self.outlier_share and self.outlier_sd:
            return with_outliers(sds, self.outlier_share, self.outlier_sd, self.outlier_bias or 0)
        return np.diag(sds**2)


def with_outliers(sds: ArrayLike, share: float, sd: float, bias: float = 0.0) -> GaussianMixture:
    """Return noise whose first entry is now and then an outlier, for `Log.sensor_with`.

    Parameters
    ----------
    sds : array_like, shape (m,)
        The sds of the usual noise, as `Log.sds` gives them.
    share : float
        The probability of an outlier, in (0, 1).
    sd, bias : float
        The sd and the mean of an outlier's error. A reflected signal has a positive bias.
    """
    if not 0 < share < 1:
        raise ValueError(f"the share of outliers must be in (0, 1), not {share}")
    if not 0 < sd < np.inf:
        raise ValueError(f"the sd of outliers must be finite and above 0, not {sd}")
    usual = np.atleast_1d(np.asarray(sds, dtype=float))
    means = np.zeros((2, len(usual)))
    means[1, 0] = bias
    covs = [np.diag(usual**2), np.diag(np.r_[sd, usual[1:]] ** 2)]
    return GaussianMixture([1 - share, share], means, covs)


def log_normal(misses: Array, variances: Array | float) -> Array:
    """Return the log density of each miss under a normal with mean zero."""
    return -(misses**2 / variances + np.log(2 * np.pi * variances)) / 2


def flag(name: str) -> str:
    """Return the option that sets a field or an argument."""
    return f"--{name.replace('_', '-')}"
