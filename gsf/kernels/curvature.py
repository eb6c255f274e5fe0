"""What a linear model leaves out of a function, read from the stencil of `gsf.kernels.stencil`.

The remainder is expanded in orthonormal Hermite polynomials of the whitened state, so the squares
of its coefficients add up to its variance. They stand in this order: degrees 2, 3 and 4 of each
axis, then two for each pair of opposite off-axis points.
"""

import math

import numpy as np

from gsf.base.arrays import Array, Mask
from gsf.kernels.factors import cholesky, whiten
from gsf.kernels.jit import helper, kernel
from gsf.kernels.records import Curvature
from gsf.kernels.regression import centre_offsets, fill_gram
from gsf.kernels.stencil import HERMITE, INNER

_ROOT_2 = math.sqrt(2)
_ROUNDING = 4e-15


@helper
def _axis_terms(offsets: Array, start: int, dim: int, terms: Array) -> None:
    for a in range(len(terms)):
        for i in range(dim):
            p = start + 4 * i
            inner_even = offsets[a, p] + offsets[a, p + 1]
            inner_odd = offsets[a, p] - offsets[a, p + 1]
            outer_even = offsets[a, p + 2] + offsets[a, p + 3]
            outer_odd = offsets[a, p + 2] - offsets[a, p + 3]
            terms[a, 3 * i] = HERMITE[0, 0] * inner_even + HERMITE[0, 1] * outer_even
            terms[a, 3 * i + 1] = HERMITE[1, 0] * inner_odd + HERMITE[1, 1] * outer_odd
            terms[a, 3 * i + 2] = HERMITE[2, 0] * inner_even + HERMITE[2, 1] * outer_even


@helper
def _diagonal_terms(offsets: Array, start: int, dim: int, terms: Array) -> None:
    """Read xᵢxⱼ and the mixed cubic from what a diagonal point adds to its two axis points."""
    for a in range(len(terms)):
        p, t = start + 4 * dim, 3 * dim
        for i in range(dim):
            for j in range(i):
                ahead = offsets[a, p] - offsets[a, start + 4 * i] - offsets[a, start + 4 * j]
                behind = offsets[a, p + 1] - offsets[a, start + 4 * i + 1]
                behind -= offsets[a, start + 4 * j + 1]
                terms[a, t] = (ahead + behind) * (0.5 / INNER**2)
                terms[a, t + 1] = (ahead - behind) * (0.5 * _ROOT_2 / INNER**3)
                p, t = p + 2, t + 2


@helper
def _screen_terms(offsets: Array, start: int, screen: Array, terms: Array) -> None:
    """Estimate the size of all cross terms at once from a few directions that mix every axis."""
    count, dim = screen.shape
    for s in range(count):
        length_squared = 0.0
        for i in range(dim):
            length_squared += screen[s, i] ** 2
        scale = dim / (length_squared * math.sqrt(count))
        p = start + 4 * dim + 2 * s
        for a in range(len(terms)):
            unexplained = 0.5 * (offsets[a, p] + offsets[a, p + 1])
            for i in range(dim):
                unexplained -= terms[a, 3 * i] * screen[s, i] ** 2 / _ROOT_2
            terms[a, 3 * dim + 2 * s] = unexplained * scale
            terms[a, 3 * dim + 2 * s + 1] = 0.0


@helper
def _unpack(terms: Array, k: int, full: bool, hessians: Array, higher_order: Array) -> None:
    dim = higher_order.shape[1]
    for a in range(len(terms)):
        t = 3 * dim
        for i in range(dim):
            hessians[k, a, i, i] = _ROOT_2 * terms[a, 3 * i]
            higher_order[k, i] += terms[a, 3 * i + 1] ** 2 + terms[a, 3 * i + 2] ** 2
            for j in range(i if full else 0):
                hessians[k, a, i, j] = hessians[k, a, j, i] = terms[a, t]
                higher_order[k, i] += 0.5 * terms[a, t + 1] ** 2
                higher_order[k, j] += 0.5 * terms[a, t + 1] ** 2
                t += 2


@kernel
def probe(
    values: Array,
    angles: Mask,
    start: int,
    screen: Array,
    slopes: Array,
    noise_cov: Array,
    shares: Array,
) -> tuple[Array, Curvature]:
    """Measure the nonlinearity of `values` (k, p, m), whose stencil begins at point `start`.

    It is judged against noise_cov + slopes diag(shares) slopesᵀ. `screen` holds the screen's
    directions, or none for the full stencil. Also returns the residual's covariances (k, m, m).
    """
    count, size, width = values.shape
    dim = slopes.shape[2]
    residual_covs = np.empty((count, width, width))
    nonlinearity = np.empty(count)
    white_slopes = slopes.copy()
    hessians = np.zeros((count, width, dim, dim))
    higher_order = np.zeros((count, dim))
    offsets = np.empty((width, size))
    terms = np.empty((width, size - start - dim))
    ones = np.ones(terms.shape[1])
    yardstick = np.empty((width, width))
    for k in range(count):
        centre_offsets(values, k, angles, offsets)
        _axis_terms(offsets, start, dim, terms)
        if len(screen):
            _screen_terms(offsets, start, screen, terms)
        else:
            _diagonal_terms(offsets, start, dim, terms)
        for a in range(width):
            magnitude = abs(values[k, 0, a])
            for i in range(dim):
                magnitude += 3.0 * abs(slopes[k, a, i])
            rounding = _ROUNDING * magnitude * (dim if len(screen) else 1)
            for t in range(terms.shape[1]):
                terms[a, t] = terms[a, t] if abs(terms[a, t]) > rounding else 0.0
        fill_gram(terms, ones, residual_covs, k)

        for a in range(width):
            for b in range(a + 1):
                # The residual's own trace gives a scale to an output with no noise and no slope.
                total = noise_cov[a, b] + 1e-9 * residual_covs[k, a, b]
                for i in range(dim):
                    total += shares[i] * slopes[k, a, i] * slopes[k, b, i]
                yardstick[a, b] = total
        cholesky(yardstick)
        whiten(yardstick, terms)
        whiten(yardstick, white_slopes[k])
        total = 0.0
        for a in range(width):
            for t in range(terms.shape[1]):
                total += terms[a, t] * terms[a, t]
        nonlinearity[k] = total
        _unpack(terms, k, len(screen) == 0, hessians, higher_order)
    return residual_covs, Curvature(nonlinearity, white_slopes, hessians, higher_order)
