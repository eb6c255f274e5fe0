"""Process and measurement noise, held as a mixture whether it has one term or several."""

import functools
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array, Mask, Stack, squares, triangular
from gsf.kernels.records import Noise
from gsf.mixture import GaussianMixture


def as_noise(value: Any, name: str) -> Noise:
    """Read a covariance matrix, variances or a `GaussianMixture`."""
    if isinstance(value, GaussianMixture):
        return _from_stack(value._weighted())
    cov = checks.as_covariance(value, name)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(
            f"{name} has shape {cov.shape}; give a square covariance (m, m), variances (m,), "
            "or a GaussianMixture"
        )
    checks.check_dimension(len(cov), name)
    return _from_bytes(cov.tobytes(), len(cov), name)


@functools.lru_cache(maxsize=32)
def _from_bytes(entries: bytes, size: int, name: str) -> Noise:
    """Factorise a covariance; one that is made anew at each step is often the same."""
    covs = np.frombuffer(entries).reshape(1, size, size).copy()
    factors, singular = checks.factorise(covs, name)
    if singular and not np.allclose(nearest := squares(factors), covs, rtol=1e-9, atol=0):
        covs = nearest
    return _plain(covs, factors, singular)


def no_noise(size: int) -> Noise:
    """Return noise that is zero in `size` outputs."""
    zeros = np.zeros((1, size, size))
    return _plain(zeros, zeros, singular=True)


def _plain(covs: Array, factors: Array, singular: bool) -> Noise:
    """Return one term of zero mean, from its covariance and factor (1, m, m)."""
    means = np.zeros(covs.shape[:2])
    return Noise(
        log_weights=np.zeros(1),
        means=means,
        covs=covs,
        factors=factors,
        mean=means[0],
        cov=covs[0],
        peak_cov=covs[0],
        singular=singular,
        is_plain=True,
    )


def observed_noise(noise: Noise, observed: Mask) -> Noise:
    """Return the noise of the observed outputs alone."""
    means = np.ascontiguousarray(noise.means[:, observed])
    return _from_stack(Stack(noise.log_weights, means, triangular(noise.factors[:, observed])))


def augment(stack: Stack, noise: Noise) -> Stack:
    """Return the joint mixture of the state and, after it, independent noise."""
    (count, dim), (terms, width) = stack.means.shape, noise.means.shape
    means = np.empty((count, terms, dim + width))
    means[..., :dim], means[..., dim:] = stack.means[:, None], noise.means
    factors = np.zeros((count, terms, dim + width, dim + width))
    factors[..., :dim, :dim], factors[..., dim:, dim:] = stack.factors[:, None], noise.factors
    return Stack(
        np.add.outer(stack.log_weights, noise.log_weights).ravel(),
        means.reshape(-1, dim + width),
        factors.reshape(-1, dim + width, dim + width),
    )


def _from_stack(stack: Stack) -> Noise:
    whole = GaussianMixture._of(stack, np.zeros(stack.means.shape[1], dtype=bool))
    covs = squares(stack.factors)
    pivots = np.diagonal(stack.factors, axis1=1, axis2=2)
    peaks = stack.log_weights - np.log(np.maximum(pivots, 1e-300)).sum(axis=1)
    singular = bool(np.any(pivots**2 <= 1e-9 * np.diagonal(covs, axis1=1, axis2=2)))
    return Noise(
        log_weights=stack.log_weights,
        means=stack.means,
        covs=covs,
        factors=stack.factors,
        mean=whole.mean(),
        cov=whole.cov(),
        peak_cov=covs[peaks.argmax()],
        singular=singular,
        is_plain=len(covs) == 1 and not stack.means.any(),
    )
