"""Whether to believe an update that was made by splitting the prior.

Each test is dearer than the one before, and runs only if that one leaves a doubt.
"""

import numpy as np

from gsf import kernels
from gsf.base.arrays import Stack, log_sum, rows_of
from gsf.base.lattice import cached_normal_points
from gsf.kernels.records import Correction
from gsf.step.calls import call_where_defined
from gsf.step.evaluation import Undefined, resolution
from gsf.step.gate import radius, rejects
from gsf.step.linearise import transform_of
from gsf.step.measurement import Measurement
from gsf.step.noise import augment
from gsf.step.probe import fit_and_probe
from gsf.step.settings import Settings
from gsf.step.split import Linearised

_STRAIN, _OUT_OF_REACH = 0.05, 100.0
# The tails of a prior with more components are made by earlier splits and merges, and are not
# worth as close a look. So these thresholds come in pairs: for few components, and for many.
_FEW = 4
_SURPRISING = (0.98, 0.997)  # the probability within which z is no surprise
_UNRESOLVED = (0.08, 0.15)  # nonlinearity left after splitting
_STARTLING = 1 - 1e-5
_CRUDE = 10.0  # the nonlinearity of a component whose likelihood is a mere guess
_SHARP = 200.0  # the variance of the innovation, over that of the noise
# What a linear model leaves, against what it explains: in all, and of degree 3 and 4.
_FOLDED, _KINKED = 0.05, 0.002
_AUDIT_POINTS = 96
_PHANTOM = 20.0  # nats by which the posterior exceeds the exact one at a point
_ALLOWED = (0.025, 0.075)  # nats, at the default settings


def care_needed(
    linear: Linearised, correction: Correction, settings: Settings, slack: float
) -> float:
    """Return how many times tighter the tolerance must be for a z this far out, or 1.

    The probe measures an error across the prior. At n sds from the mean, it is about n⁴ / 4 times
    as large. Further out than a split reaches, no care helps.
    """
    growth = correction.misfit**2 / 4
    too_large = linear.nonlinearity * growth > slack * max(settings.tolerance, _STRAIN)
    helps = not linear.budget_exhausted and 1 < growth < _OUT_OF_REACH
    return growth if too_large and helps else 1.0


def routine_limits(width: int, settings: Settings) -> tuple[float, float, float, float]:
    """Return the limits within which one unsplit Gaussian gives no cause for any test here.

    They are on the squared distance D of z, on the innovation's variance over the noise's, on the
    nonlinearity times D², and on the nonlinearity.
    """
    slack = settings.slack
    return (
        radius(_SURPRISING[1], width),
        slack * _SHARP,
        4 * slack * _STRAIN,
        slack * _UNRESOLVED[0],
    )


def is_sound(
    prior: Stack,
    measurement: Measurement,
    linear: Linearised,
    correction: Correction,
    settings: Settings,
    slack: float,
) -> bool:
    """Say whether the correction can stand; if not, the posterior has to be searched for.

    It may keep `slack` times the usual error.
    """
    z, model = measurement.z, measurement.model
    many = len(prior.means) > _FEW
    # Even a mild surprise may fall between the outermost children of a split.
    surprised = not correction.surprise < radius(_SURPRISING[many or not linear.splits], len(z))
    surprised = surprised and not measurement.expect_surprise
    unresolved = _is_unresolved(linear, correction, slack, _UNRESOLVED[many])
    sharp = not many and _is_sharp(correction, measurement, slack)
    if not (surprised or unresolved or sharp or linear.met_edge):
        return True
    if model.added.singular and _is_known_exactly(linear, measurement, correction):
        return True
    if not np.isfinite(correction.log_likelihood + linear.nonlinearity):
        return False
    curved = many
    # Many components have sampled h all over, and a mild surprise among them is no sign of a fold.
    if sharp or (surprised and not (many and correction.surprise < radius(_STARTLING, len(z)))):
        folded, curved = _shape_further_out(prior, measurement, correction.surprise, settings)
        if folded:
            return False
    if not unresolved and rejects(settings.gate, correction.nearest, len(z)):
        return True
    if not (unresolved or linear.met_edge or (surprised and (curved or linear.splits))):
        return True
    if model.added.singular:
        # There is no likelihood to check point by point.
        return not surprised and _bend_left(linear, correction) < slack * _FOLDED / 5
    divergence, miss = _audit(prior, measurement, correction)
    return max(divergence, abs(miss) / 3) < slack * _ALLOWED[many]


def _is_unresolved(linear: Linearised, correction: Correction, slack: float, most: float) -> bool:
    """Say whether splitting left much nonlinearity, or a crude component within reach of z."""
    if not linear.nonlinearity < slack * most:
        return True
    if linear.left is None or max(linear.left.tolist()) < slack * _CRUDE:
        return False
    crude = np.exp(linear.stack.log_weights) * (linear.left > slack * _CRUDE)
    if sum(crude.tolist()) <= 0.01:
        return False
    return bool(crude @ (correction.distances.reshape(len(crude), -1).min(axis=1) < 9) > 0.01)


def _is_sharp(correction: Correction, measurement: Measurement, slack: float) -> bool:
    """Say whether the posterior is one peak, so narrow that a faint twin far out would matter."""
    noise = measurement.model.added
    spreads = zip(
        correction.innovation_cov.diagonal().tolist(),
        noise.peak_cov.diagonal().tolist(),
        strict=True,
    )
    if noise.singular or not any(total > slack * _SHARP * own for total, own in spreads):
        return False
    posterior = correction.posterior
    heaviest = np.argmax(posterior.log_weights, keepdims=True)
    angles = measurement.model.call.state_angles
    heights = kernels.log_densities(rows_of(posterior, heaviest), angles, posterior.means, 1.0)
    return bool(np.exp(posterior.log_weights) @ (heights < heights[heaviest] - 50) < 1e-3)


def _shape_further_out(
    prior: Stack, measurement: Measurement, surprise: float, settings: Settings
) -> tuple[bool, bool]:
    """Probe as far out as z points. Say if h folds or is flat there, and if it bends at all."""
    z, model = measurement.z, measurement.model
    if settings.gate is not None:
        surprise = min(surprise, 1.5 * radius(settings.gate, len(z)))
    stack = rows_of(prior, prior.log_weights > prior.log_weights.max() - 5)
    stack = stack if model.inside is None else augment(stack, model.inside)
    stack = stack._replace(factors=stack.factors * np.clip(np.sqrt(max(surprise, 0)) / 2, 2.2, 12))
    transform = transform_of(model, stack.means.shape[1], settings, floor=1.0)
    try:
        fit, curvature = fit_and_probe(transform, stack, np.inf)
    except Undefined:
        return True, True
    left = np.diagonal(fit.residual_covs, axis1=1, axis2=2)
    explained = np.einsum("kai,kai->ka", fit.slopes, fit.slopes)
    smooth = curvature.nonlinearity.max() < _FOLDED and curvature.higher_order.max() < _KINKED
    folded = not (smooth and (left < _FOLDED * explained).all())
    return folded, bool((left > 0.01 * settings.tolerance * np.diag(model.added.peak_cov)).any())


def _is_known_exactly(linear: Linearised, measurement: Measurement, correction: Correction) -> bool:
    """Say whether a noise-free output has no spread but rounding, which a search would chase."""
    rounding = 100 * resolution(measurement.model.call, linear.stack)
    return correction.log_likelihood == -np.inf or bool(
        (np.diag(correction.innovation_cov) <= rounding**2).any()
    )


def _bend_left(linear: Linearised, correction: Correction) -> float:
    """Return the share of the outputs' variance that the linear models miss, in the posterior."""
    left = np.diagonal(linear.fit.residual_covs, axis1=1, axis2=2)
    spread = left + np.sum(linear.fit.slopes**2, axis=2)
    weights = np.exp(correction.posterior.log_weights).reshape(len(left), -1).sum(axis=1)
    return float(weights @ np.max(left / np.where(spread > 0, spread, 1.0), axis=1))


def _audit(prior: Stack, measurement: Measurement, correction: Correction) -> tuple[float, float]:
    """Estimate the posterior's KL divergence from the exact one, and its likelihood's error.

    Prior × likelihood / posterior is the same at every point if the update was exact.
    """
    z, (call, _, noise) = measurement.z, measurement.model
    posterior, angles = correction.posterior, call.state_angles
    posterior = rows_of(posterior, posterior.log_weights > -12)
    # Wider than the posterior, so as to meet mass that it lacks.
    scale = 1 + 0.7 / np.sqrt(len(angles))
    levels = (np.arange(_AUDIT_POINTS) + 0.5) / _AUDIT_POINTS
    sources = np.searchsorted(np.cumsum(np.exp(posterior.log_weights))[:-1], levels)
    unit = scale * cached_normal_points(_AUDIT_POINTS, len(angles))
    points = posterior.means[sources] + np.einsum("nij,nj->ni", posterior.factors[sources], unit)
    terms = Stack(noise.log_weights, noise.means, noise.factors)
    misses = z - call_where_defined(call, points).outputs
    log_fitted = kernels.log_densities(posterior, angles, points, 1.0)
    log_exact = kernels.log_densities(terms, call.output_angles, misses, 1.0)
    log_exact += kernels.log_densities(prior, angles, points, 1.0) - correction.log_likelihood
    log_drawn = kernels.log_densities(posterior, angles, points, scale)
    possible = log_exact > -np.inf
    if not possible.any():
        return np.inf, np.inf
    # Against the same points' estimate of the posterior's own mass, so that their errors cancel.
    log_total = float(log_sum((log_exact - log_drawn)[possible]))
    miss = log_total - float(log_sum(log_fitted - log_drawn))
    weights = np.exp((log_exact - log_drawn)[possible] - log_total)
    # Mass where there is none costs little divergence, but it can spoil the covariance.
    phantom = possible & (log_exact < log_fitted - _PHANTOM)
    spare = np.exp(log_fitted - log_drawn) @ phantom / _AUDIT_POINTS
    return float(weights @ (log_exact - log_fitted)[possible] - miss + 3 * spare), miss
