"""Plain Gaussian steps by statistical linear regression, written apart from the filter's own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Array, square_root, wrapped


class Gaussian(NamedTuple):
    """A mean (d,) and a covariance (d, d)."""

    mean: Array
    cov: Array


class Regression(NamedTuple):
    """The model y = output + slope (x − about) + an error of covariance `error`."""

    about: Array
    output: Array
    slope: Array
    error: Array

    def of(self, state: Gaussian, noise: Array, state_angles: Sequence[int]) -> Gaussian:
        """Return the density of y plus noise."""
        mean = self.output + self.slope @ wrapped(state.mean - self.about, state_angles)
        return Gaussian(mean, self.slope @ state.cov @ self.slope.T + self.error + noise)


def regress(
    function: Callable[[Array], Array], about: Gaussian, angles: Sequence[int], centre_weight: float
) -> Regression:
    """Fit a line on unscented points, whose centre has `centre_weight`."""
    dim, root = len(about.mean), square_root(about.cov)
    unit = np.sqrt(dim / (1 - centre_weight)) * np.vstack(
        [np.zeros(dim), np.eye(dim), -np.eye(dim)]
    )
    weights = np.r_[centre_weight, np.full(2 * dim, (1 - centre_weight) / (2 * dim))]
    images = function(about.mean + unit @ root.T)
    offsets = wrapped(images - images[0], angles)
    centred = offsets - weights @ offsets
    slope = (centred.T * weights) @ unit
    errors = centred - unit @ slope.T
    output, error = images[0] + weights @ offsets, (errors.T * weights) @ errors
    return Regression(about.mean, output, divided(slope @ root.T, about.cov), error)


def divided(cross: Array, cov: Array) -> Array:
    """Return cross cov⁻¹, for a covariance that may be singular and may mix units."""
    sds = np.sqrt(np.maximum(np.diag(cov), 1e-300))
    return np.asarray(cross / sds @ np.linalg.pinv(cov / np.outer(sds, sds), 1e-14, True) / sds)


def gain_and_cov(
    state: Gaussian, line: Regression, predicted: Gaussian, noise: Array
) -> tuple[Array, Array]:
    """Return the Kalman gain, and the covariance after the update in Joseph's form."""
    gain = divided(state.cov @ line.slope.T, predicted.cov)
    kept = np.eye(len(state.mean)) - gain @ line.slope
    return gain, kept @ state.cov @ kept.T + gain @ (line.error + noise) @ gain.T
