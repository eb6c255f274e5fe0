"""A whole prediction or update of one Gaussian, in one call of the kernels that a step is made of.

At this scale every array that goes in or out costs as much as the arithmetic. So the Gaussian is
*packed* into one, as its mean and then its factor; and so is the *plan*, which holds a layout's
stencil, start, number of points and number of weights, and then its points and weights.
"""

import numpy as np

from gsf.base.arrays import Array, Mask, Stack
from gsf.kernels.curvature import probe
from gsf.kernels.factors import all_finite, finite_components
from gsf.kernels.jit import helper, in_place, kernel
from gsf.kernels.kalman import correct, predict
from gsf.kernels.records import Fit, Layout, Noise, Reading
from gsf.kernels.regression import apply_matrix, place_points


@helper
def _layout(plan: Array, dim: int) -> Layout:
    size, weighted = int(plan[2]), int(plan[3])
    points, weights = plan[4 : 4 + dim * size], plan[4 + dim * size :]
    return Layout(
        points.reshape(dim, size), weights.reshape(2, weighted), int(plan[0]), int(plan[1])
    )


@in_place
def _append(packed: Array, start: int, matrix: Array) -> int:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            packed[start + i * matrix.shape[1] + j] = matrix[i, j]
    return start + matrix.size


@kernel
def idle_points(packed: Array, plan: Array, dim: int) -> Array:
    """Return the points (p, d) at which to call the model."""
    means, factors = packed[:dim].reshape(1, dim), packed[dim : dim + dim * dim]
    return place_points(means, factors.reshape(1, dim, dim), _layout(plan, dim).points)


@kernel
def idle_step(
    values: Array,
    packed: Array,
    plan: Array,
    floor: float,
    noise_covs: Array,
    noise_factors: Array,
    output_angles: Mask,
    state_angles: Mask,
    z: Array,
) -> tuple[Array, float, float, float, float]:
    """Update by `z`, or predict if it is empty. The noise has one term, of mean zero.

    `values` are the model's outputs (p, m) or, for a plan with no points, its matrix. Returns the
    packed result, followed after an update by the innovation and its covariance; the nonlinearity,
    which is NaN if anything is not finite; the log-likelihood; the squared distance of z; and the
    largest ratio of an innovation's variance to the noise's.
    """
    dim, width, seen = len(state_angles), len(output_angles), len(z)
    spare, cov, layout = np.zeros(width + dim), noise_covs[0], _layout(plan, dim)
    zeros, shares = spare[:width], spare[width:]
    factors = packed[dim : dim + dim * dim].reshape(1, dim, dim)
    stack = Stack(zeros[:1], packed[:dim].reshape(1, dim), factors)
    noise = Noise(
        zeros[:1], zeros.reshape(1, width), noise_covs, noise_factors, zeros, cov, cov, False, True
    )
    nonlinearity = log_likelihood = distance = sharpness = 0.0
    if layout.points.size == 0:
        fit: Fit = apply_matrix(values, stack)
    else:
        for i in range(dim):
            shares[i] = floor
        outputs, nothing = values.reshape(1, len(values), width), spare[:0].reshape(0, 0, 0, 0)
        fit, curvature = probe(outputs, output_angles, layout, cov, shares, nothing)
        nonlinearity = curvature.nonlinearity[0] if layout.stencil else 0.0
        nonlinearity = nonlinearity if all_finite(outputs) else np.nan

    result = np.empty(dim + dim * dim + seen + seen * seen)
    if seen == 0:
        stack = predict(stack.log_weights, fit, noise, output_angles)
    else:
        correction = correct(stack, fit, noise, Reading(z, output_angles, zeros), state_angles)
        stack, log_likelihood, distance = (
            correction.posterior,
            correction.log_likelihood,
            correction.nearest,
        )
        end = _append(result, dim + dim * dim, correction.innovation.reshape(1, seen))
        _append(result, end, correction.innovation_cov)
        for a in range(width):
            sharpness = max(sharpness, correction.innovation_cov[a, a] / cov[a, a])
    _append(result, _append(result, 0, stack.means), stack.factors[0])
    if not (finite_components(stack.means, stack.factors) and abs(log_likelihood) < np.inf):
        nonlinearity = np.nan
    return result, nonlinearity, log_likelihood, distance, sharpness
