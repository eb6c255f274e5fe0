"""Process and measurement noise, held as a mixture whether it has one term or several."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.angles import flattened
from gsf.base.arrays import Array, Mask, squares, triangular, wrap_where
from gsf.base.quaternions import NO_ROW_FOR_W
from gsf.base.stack import Stack
from gsf.mixture import GaussianMixture, stack_of


@dataclass(frozen=True, eq=False, slots=True)
class Noise:
    """A noise's terms (j of them, in m dimensions), with the summaries that a step needs."""

    terms: Stack
    covs: Array  # (j, m, m)
    peak_cov: Array  # (m, m), of the term with the highest peak: the finest detail that matters
    singular: bool

    @property
    def width(self) -> int:
        """The size m."""
        return len(self.peak_cov)

    def packed(self) -> Array:
        """Return the noise as it stands at the end of a plan."""
        table, start = self.terms.table, 1 + self.width
        rows = [table[:, :start], self.covs.reshape(len(table), -1), table[:, start:]]
        return np.concatenate([self.peak_cov.ravel(), np.concatenate(rows, axis=1).ravel()])


def as_noise(value: Any, name: str) -> Noise:
    """Read a covariance matrix, variances or a `GaussianMixture`."""
    if isinstance(value, GaussianMixture):
        if value.quaternions:
            raise ValueError(f"{name} cannot have quaternions: in a noise, {NO_ROW_FOR_W}")
        return _of_mixture(value)
    cov = checks.as_covariance(value, name)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(
            f"{name} has shape {cov.shape}; give a square covariance (m, m), variances (m,), "
            "or a GaussianMixture"
        )
    checks.check_dimension(len(cov), name)
    return _of_bytes(cov.tobytes(), len(cov), name)


@functools.lru_cache(maxsize=32)
def _of_bytes(entries: bytes, size: int, name: str) -> Noise:
    """Factorise a covariance; one that is made anew at each step is often the same."""
    covs = np.frombuffer(entries).reshape(1, size, size).copy()
    factors, singular = checks.factorise(covs, name)
    if singular and (np.abs((nearest := squares(factors)) - covs) > 1e-9 * np.abs(covs)).any():
        covs = nearest
    return _centred(covs, factors, singular)


def no_noise(size: int) -> Noise:
    """Return noise that is zero in `size` outputs."""
    zeros = np.zeros((1, size, size))
    return _centred(zeros, zeros, singular=True)


def _centred(covs: Array, factors: Array, singular: bool) -> Noise:
    """Return one term of zero mean, from its covariance and factor (1, m, m)."""
    size = covs.shape[1]
    terms = Stack.of(np.zeros(1), np.zeros((1, size)), factors, np.zeros(size, dtype=bool))
    return Noise(terms, covs, covs[0], singular)


def _of_mixture(mixture: GaussianMixture) -> Noise:
    terms = stack_of(mixture)
    return _of_terms(Stack(terms.table[terms.log_weights > -np.inf], np.zeros_like(terms.angles)))


def _of_terms(terms: Stack) -> Noise:
    covs, pivots = squares(terms.factors), np.diagonal(terms.factors, axis1=1, axis2=2)
    peaks = terms.log_weights - np.log(np.maximum(pivots, 1e-300)).sum(axis=1)
    singular = bool(np.any(pivots**2 <= 1e-9 * np.diagonal(covs, axis1=1, axis2=2)))
    return Noise(terms, covs, covs[peaks.argmax()], singular)


def on_circles(noise: Noise, angles: Mask) -> Noise:
    """Return noise that is added to outputs with those `angles`; see `gsf.base.angles`."""
    terms = flattened(noise.terms, angles)
    return noise if terms is noise.terms else _of_terms(terms)


def observed_noise(noise: Noise, observed: Mask) -> Noise:
    """Return the noise of the observed outputs alone."""
    return _of_terms(noise.terms.marginal(observed))


def augment(stack: Stack, noise: Noise) -> Stack:
    """Return the joint mixture of the state and, after it, independent noise."""
    (count, dim), (terms, width) = stack.means.shape, noise.terms.means.shape
    size = dim + width
    means, factors = np.empty((count, terms, size)), np.zeros((count, terms, size, size))
    means[..., :dim], means[..., dim:] = stack.means[:, None], noise.terms.means
    factors[..., :dim, :dim], factors[..., dim:, dim:] = stack.factors[:, None], noise.terms.factors
    log_weights = np.add.outer(stack.log_weights, noise.terms.log_weights).ravel()
    angles = np.concatenate([stack.angles, noise.terms.angles])
    return Stack.of(log_weights, means.reshape(-1, size), factors, angles)


def states_alone(joint: Stack, angles: Mask) -> Stack:
    """Undo `augment`: return the marginal of the state, which has those `angles`."""
    means = wrap_where(np.ascontiguousarray(joint.means[:, : len(angles)]), angles)
    return Stack.of(joint.log_weights, means, triangular(joint.factors[:, : len(angles)]), angles)
