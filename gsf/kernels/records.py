"""The named arrays that kernels take and return, besides a `Stack`."""

from typing import NamedTuple

from gsf.base.arrays import Array, Indices, Mask, Stack


class Layout(NamedTuple):
    """The points at which a model is called: those of a rule, centre first, and of a stencil."""

    points: Array  # (d, p)
    weights: Array  # (2, q), for the mean and the covariance, of the first q points
    stencil: int  # its kind, from `gsf.kernels.stencil`
    start: int  # its first point, which may be among the rule's


class Fit(NamedTuple):
    """The model y ≈ output + slope ξ + residual, where ξ is the component's whitened state."""

    outputs: Array  # (k, m)
    slopes: Array  # (k, m, d)
    residual_covs: Array  # (k, m, m), or of length 0 for an exact model


class Curvature(NamedTuple):
    """The function's shape across each component, from whitened state to noise units."""

    nonlinearity: Array  # (k,), the variance of the residual
    slopes: Array  # (k, m, d)
    hessians: Array  # (k, m, d, d)
    higher_order: Array  # (k, d), the variance of degree 3 and 4 along each axis
    units: Array  # (k, m, m), the factor of the covariance that stands for the noise


class Menu(NamedTuple):
    """Splits in ascending order of size; the rows of weights and means are padded."""

    counts: Indices
    sigmas: Array
    log_weights: Array
    means: Array


class Noise(NamedTuple):
    """A noise's terms (j of them, in m dimensions), with the summaries that a step needs."""

    log_weights: Array  # (j,)
    means: Array  # (j, m)
    covs: Array  # (j, m, m)
    factors: Array  # (j, m, m)
    mean: Array  # (m,), of all terms together
    cov: Array  # (m, m), of all terms together
    peak_cov: Array  # (m, m), of the term with the highest peak: the finest detail that matters
    singular: bool
    is_plain: bool = False  # whether it is one Gaussian of mean zero


class Reading(NamedTuple):
    """The entries of a measurement that are present."""

    z: Array  # (m,)
    angles: Mask  # (m,)
    resolution: Array  # (m,), the width under which a noise-free output is known exactly


class Moments(NamedTuple):
    """Sums over weighted points, shared among k components and whitened by each, as u."""

    masses: Array  # (k,), Σ w
    squared_masses: Array  # (k,), Σ w²
    first: Array  # (k, d), Σ w u
    second: Array  # (k, d, d), Σ w u uᵀ
    third: Array  # (k, d, d, d), Σ w u ⊗ u ⊗ u; zero unless asked for
    fourth: Array  # (k, d, d), Σ w |u|² u uᵀ; likewise


class Links(NamedTuple):
    """The joint Gaussians of a state x and the next one, y, from the c children of a prediction.

    With y = predicted mean + predicted factor u, x is N(mean + gain u, factor factorᵀ).
    """

    log_weights: Array  # (c,)
    predicted_means: Array  # (c, d)
    predicted_factors: Array  # (c, d, d), with a zero pivot where y is known exactly
    means: Array  # (c, d)
    gains: Array  # (c, d, d)
    factors: Array  # (c, d, d)


class Correction(NamedTuple):
    """The Kalman update of every pair of component and noise term."""

    posterior: Stack
    log_likelihood: float
    innovation: Array  # (m,)
    innovation_cov: Array  # (m, m)
    distances: Array  # (k j,), the squared Mahalanobis distances from z to the pairs
    nearest: float  # the smallest
    misfit: float  # their mean under the posterior
    surprise: float  # a soft minimum, in which a light pair counts as far away
