"""What a linear model leaves out of a function, read from the stencil of `gsf.kernels.stencil`.

The remainder is expanded in orthonormal Hermite polynomials of the whitened state, so the squares
of its coefficients add up to its variance. They stand in this order: degrees 2, 3 and 4 of each
axis, then the cross terms.
"""

import math

import numpy as np

from gsf.base.arrays import Array, Indices, Mask
from gsf.kernels.factors import cholesky, whiten
from gsf.kernels.jit import in_place, kernel
from gsf.kernels.records import Curvature, Fit, Layout
from gsf.kernels.regression import centre_offsets, fill_gram, regress
from gsf.kernels.stencil import BOTH_DIAGONALS, CHILD_RADIUS, HERMITE, INHERITED, INNER, SCREEN

_ROOT_2 = math.sqrt(2)
_ROUNDING = 4e-15
_HEIRS_DOUBT = 0.5


@in_place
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


@in_place
def _diagonal_terms(offsets: Array, start: int, dim: int, both: bool, terms: Array) -> None:
    """Read xᵢxⱼ from what a diagonal point adds to its two axis points; with `both`, a cubic."""
    for a in range(len(terms)):
        p, t = start + 4 * dim, 3 * dim
        for i in range(dim):
            for j in range(i):
                ahead = behind = (
                    offsets[a, p] - offsets[a, start + 4 * i] - offsets[a, start + 4 * j]
                )
                if both:
                    behind = (
                        offsets[a, p + 1]
                        - offsets[a, start + 4 * i + 1]
                        - offsets[a, start + 4 * j + 1]
                    )
                    terms[a, t + 1] = (ahead - behind) * (0.5 * _ROOT_2 / INNER**3)
                terms[a, t] = (ahead + behind) * (0.5 / INNER**2)
                p, t = p + 1 + both, t + 1 + both


@in_place
def _screen_terms(offsets: Array, start: int, points: Array, terms: Array) -> None:
    """Estimate the size of all cross terms at once from a few directions that mix every axis."""
    dim, count = len(points), terms.shape[1] - 3 * len(points)
    for s in range(count):
        p, length_squared = start + 4 * dim + 2 * s, 0.0
        for i in range(dim):
            length_squared += points[i, p] ** 2
        scale = dim / (length_squared * math.sqrt(count))
        for a in range(len(terms)):
            unexplained = 0.5 * (offsets[a, p] + offsets[a, p + 1])
            for i in range(dim):
                unexplained -= terms[a, 3 * i] * points[i, p] ** 2 / _ROOT_2
            terms[a, 3 * dim + s] = unexplained * scale


@in_place
def _inherited_terms(offsets: Array, hessians: Array, k: int, terms: Array) -> None:
    """Measure the bend of each axis; how far it is from the parent's stands for degree 3."""
    dim = hessians.shape[2]
    for a in range(len(terms)):
        t = 3 * dim
        for i in range(dim):
            bend = (offsets[a, 1 + 2 * i] + offsets[a, 2 + 2 * i]) / (CHILD_RADIUS**2 * _ROOT_2)
            terms[a, 3 * i], terms[a, 3 * i + 2] = bend, 0.0
            terms[a, 3 * i + 1] = _HEIRS_DOUBT * (bend - hessians[k, a, i, i] / _ROOT_2)
            for j in range(i):
                terms[a, t] = hessians[k, a, i, j]
                t += 1


@in_place
def _unpack(terms: Array, k: int, stencil: int, hessians: Array, higher_order: Array) -> None:
    dim, both = higher_order.shape[1], stencil == BOTH_DIAGONALS
    for a in range(len(terms)):
        t = 3 * dim
        for i in range(dim):
            hessians[k, a, i, i] = _ROOT_2 * terms[a, 3 * i]
            higher_order[k, i] += terms[a, 3 * i + 1] ** 2 + terms[a, 3 * i + 2] ** 2
            for j in range(0 if stencil == SCREEN else i):
                hessians[k, a, i, j] = hessians[k, a, j, i] = terms[a, t]
                if both:
                    higher_order[k, i] += 0.5 * terms[a, t + 1] ** 2
                    higher_order[k, j] += 0.5 * terms[a, t + 1] ** 2
                t += 1 + both


@kernel
def probe(
    values: Array, angles: Mask, layout: Layout, noise_cov: Array, shares: Array, inherited: Array
) -> tuple[Fit, Curvature]:
    """Fit `values` (k, p, m) by the layout's rule, and measure the residual on its stencil, if any.

    The residual is judged against noise_cov + slopes diag(shares) slopesᵀ. For children,
    `inherited` (k, m, d, d) holds their parents' Hessians in their own coordinates.
    """
    fit, stencil, start = regress(values, angles, layout), layout.stencil, layout.start
    slopes, residual_covs = fit.slopes, fit.residual_covs
    (count, width, dim), size = slopes.shape, values.shape[1]
    count, off_axis = count if stencil else 0, size - start - 4 * dim
    if stencil == SCREEN:
        off_axis //= 2
    elif stencil == INHERITED:
        off_axis = dim * (dim - 1) // 2
    nonlinearity, white_slopes = np.empty(count), slopes.copy()
    hessians, higher_order = np.zeros((count, width, dim, dim)), np.zeros((count, dim))
    offsets, terms = np.empty((width, size)), np.empty((width, max(3 * dim + off_axis, 0)))
    units, ones = np.empty((count, width, width)), np.empty(terms.shape[1])
    for t in range(len(ones)):
        ones[t] = 1.0
    for k in range(count):
        centre_offsets(values, k, angles, offsets)
        if stencil == INHERITED:
            _inherited_terms(offsets, inherited, k, terms)
        else:
            _axis_terms(offsets, start, dim, terms)
            if stencil == SCREEN:
                _screen_terms(offsets, start, layout.points, terms)
            else:
                _diagonal_terms(offsets, start, dim, stencil == BOTH_DIAGONALS, terms)
        for a in range(width):
            magnitude = abs(values[k, 0, a])
            for i in range(dim):
                magnitude += 3.0 * abs(slopes[k, a, i])
            rounding = _ROUNDING * magnitude * (dim if stencil == SCREEN else 1)
            for t in range(terms.shape[1]):
                terms[a, t] = terms[a, t] if abs(terms[a, t]) > rounding else 0.0
        fill_gram(terms, ones, residual_covs, k)

        unit = units[k]
        for a in range(width):
            for b in range(a + 1):
                # The residual's own trace gives a scale to an output with no noise and no slope.
                total = noise_cov[a, b] + 1e-9 * residual_covs[k, a, b]
                for i in range(dim):
                    total += shares[i] * slopes[k, a, i] * slopes[k, b, i]
                unit[a, b] = total
        cholesky(unit)
        whiten(unit, terms)
        whiten(unit, white_slopes[k])
        total = 0.0
        for a in range(width):
            for t in range(terms.shape[1]):
                total += terms[a, t] * terms[a, t]
        nonlinearity[k] = total
        _unpack(terms, k, stencil, hessians, higher_order)
    return fit, Curvature(nonlinearity, white_slopes, hessians, higher_order, units)


@kernel
def inherit(probed: Curvature, factors: Array, parents: Indices, child_factors: Array) -> Array:
    """Return the Hessians (c, m, d, d) of `parents`, in the outputs' units and their children's."""
    _, width, dim, _ = probed.hessians.shape
    result = np.zeros((len(parents), width, dim, dim))
    turn, half = np.empty((dim, dim)), np.empty((dim, dim))
    for c, k in enumerate(parents):
        is_sibling = c > 0 and parents[c - 1] == k
        if not is_sibling:
            for i in range(dim):
                for j in range(dim):
                    turn[i, j] = child_factors[c, i, j]
            whiten(factors[k], turn)
        for a in range(width - 1, -1, -1):
            if is_sibling:
                for i in range(dim):
                    for j in range(i + 1):
                        result[c, a, i, j] = result[c - 1, a, i, j]
                continue
            for i in range(dim):
                for j in range(dim):
                    half[i, j] = 0.0
                    for n in range(j, dim):
                        half[i, j] += probed.hessians[k, a, i, n] * turn[n, j]
            for i in range(dim):
                for j in range(i + 1):
                    entry = 0.0
                    for n in range(i, dim):
                        entry += turn[n, i] * half[n, j]
                    for b in range(a, width):
                        result[c, b, i, j] += probed.units[k, b, a] * entry
    return result
