"""Solving linear stochastic differential equations over a step."""

import functools
import math

import numpy as np

from gsf.base.arrays import Array

_SHORT = 0.25  # the norm of A h at which the series are summed


@functools.lru_cache(maxsize=4)
def _series(nodes: int) -> tuple[Array, Array]:
    """Return the Taylor coefficients of exp at Gauss's nodes and then at 1, and Gauss's weights."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    powers = np.arange(1, 2 * nodes + 1)
    return np.r_[(places + 1) / 2, 1][:, None] ** powers / np.cumprod(powers), weights / 2


def discretised(A: Array, D: Array, h: float, nodes: int, halvings: int = 0) -> tuple[Array, Array]:
    """Return F = exp(A h) and Q = ∫ exp(A s) D exp(A s)ᵀ ds, for matrices (..., d, d).

    These are Van Loan's integrals (IEEE Trans. AC 23(3), 1978). His block matrix holds exp(−A h),
    which overflows if A is stiff. So a short step, of at least so many `halvings`, is solved to the
    order 2 `nodes` and then doubled. Q is a sum of squares, and so never indefinite.
    """
    coefficients, weights = _series(nodes)
    size = np.abs(A).sum(axis=-1).max() * h / _SHORT
    halvings = max(halvings, math.frexp(size)[1])
    h, eye = math.ldexp(h, -halvings), np.eye(A.shape[-1])
    powers = np.empty((2 * nodes, *A.shape))
    powers[0] = A * h
    for n in range(1, 2 * nodes):
        np.matmul(powers[n - 1], powers[0], out=powers[n])
    changes = (coefficients @ powers.reshape(2 * nodes, -1)).reshape(-1, *A.shape)
    F = eye + changes[:-1]
    Q = ((h * weights) @ (F @ D @ F.swapaxes(-1, -2)).reshape(nodes, -1)).reshape(A.shape)
    change = changes[-1]  # F − I, which keeps the digits of slow modes beside fast ones.
    for _ in range(halvings):
        F = eye + change
        Q, change = Q + F @ Q @ F.swapaxes(-1, -2), change + F @ change
    return eye + change, Q
