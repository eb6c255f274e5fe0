"""Whether to believe an update that was made by splitting the prior.

Each test is dearer than the one before, and runs only if that one leaves a doubt.
"""

import numpy as np

from gsf import kernels
from gsf.base.arrays import log_sum
from gsf.base.lattice import cached_normal_points
from gsf.base.stack import Stack
from gsf.kernels.verdicts import Causes, Limits
from gsf.step.check.gate import radius, rejects
from gsf.step.model.binding import step_model
from gsf.step.model.calls import call_where_defined
from gsf.step.model.evaluation import Undefined, resolution
from gsf.step.model.measurement import Measurement
from gsf.step.model.noise import augment
from gsf.step.settings import Settings
from gsf.step.split.correct import Correction
from gsf.step.split.probe import Linearised, probe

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


def limits_of(
    settings: Settings, width: int, leniency: float, components: int = 1, splits: int = 0
) -> Limits:
    """Return the limits for a z of `width` entries, which may keep `leniency` times the error."""
    many = components > _FEW
    key = width, leniency, many, many or not splits
    if (limits := settings.limits.get(key)) is None:
        limits = Limits(
            # Even a mild surprise may fall between the outermost children of a split.
            surprise=radius(_SURPRISING[many or not splits], width),
            strain=leniency * max(settings.tolerance, _STRAIN),
            nonlinearity=leniency * _UNRESOLVED[many],
            sharpness=np.inf if many else leniency * _SHARP,
        )
        if leniency == settings.leniency:
            settings.limits[key] = limits
    return limits


def effort_needed(linear: Linearised, correction: Correction, settings: Settings) -> float:
    """Return how many times tighter the tolerance must be for a strained update, or 1.

    Further out than a split reaches, no effort helps.
    """
    growth = correction.nis**2 / 4
    return growth if linear.nonlinearity <= settings.tolerance and growth < _OUT_OF_REACH else 1.0


def is_sound(
    prior: Stack,
    measurement: Measurement,
    linear: Linearised,
    correction: Correction,
    causes: Causes,
    settings: Settings,
    leniency: float,
) -> bool:
    """Say whether the correction can stand; if not, the posterior has to be searched for."""
    z, model = measurement
    many, surprised = len(prior) > _FEW, causes.surprised and not settings.expects_surprise
    unresolved = causes.unresolved or _has_crude_component(linear, correction, leniency)
    sharp = causes.sharp and not model.added.singular and _is_one_peak(correction.posterior)
    if not (surprised or unresolved or sharp or linear.met_edge):
        return True
    if model.added.singular and _is_known_exactly(linear, correction):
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
        return not surprised and _bend_left(linear, correction) < leniency * _FOLDED / 5
    divergence, miss = _audit(prior, measurement, correction)
    return max(divergence, abs(miss) / 3) < leniency * _ALLOWED[many]


def _has_crude_component(linear: Linearised, correction: Correction, leniency: float) -> bool:
    """Say whether splitting left a component within reach of z whose likelihood is a mere guess."""
    if not linear.splits or not np.count_nonzero(
        crude := linear.nonlinearities > leniency * _CRUDE
    ):
        return False
    near = correction.each_nis.reshape(len(crude), -1).min(axis=1) < 9
    return bool(np.exp(linear.table[:, 0]) @ (crude & near) > 0.01)


def _is_one_peak(posterior: Stack) -> bool:
    """Say whether the posterior has one peak, beside which a faint twin far out would matter."""
    if len(posterior) == 1:
        return True
    heaviest = np.argmax(posterior.log_weights, keepdims=True)
    means = np.ascontiguousarray(posterior.means)
    heights = kernels.log_densities(posterior.table[heaviest], posterior.angles, means, 1.0)
    return bool(posterior.weights @ (heights < heights[heaviest] - 50) < 1e-3)


def _shape_further_out(
    prior: Stack, measurement: Measurement, surprise: float, settings: Settings
) -> tuple[bool, bool]:
    """Probe as far out as z points. Say if h folds or is flat there, and if it bends at all."""
    z, model = measurement
    if settings.gate is not None:
        surprise = min(surprise, 1.5 * radius(settings.gate, len(z)))
    stack = prior.take(prior.log_weights > prior.log_weights.max() - 5)
    stack = stack if model.inside is None else augment(stack, model.inside)
    stack.table[:, 1 + stack.dim :] *= min(max(max(surprise, 0) ** 0.5 / 2, 2.2), 12)
    model = step_model(model.call, model.inside, model.added, settings, floor=1.0)
    try:
        table, worst = probe(model, stack.table, model.rule.first)
    except Undefined:
        return True, True
    wide = Linearised(table, model)
    left, slopes = np.diagonal(wide.residual_covs, axis1=1, axis2=2), wide.slopes
    smooth = worst < _FOLDED and table[:, wide.columns.higher_order].max() < _KINKED
    folded = not (smooth and (left < _FOLDED * np.einsum("kai,kai->ka", slopes, slopes)).all())
    return folded, bool((left > 0.01 * settings.tolerance * model.added.peak_cov.diagonal()).any())


def _is_known_exactly(linear: Linearised, correction: Correction) -> bool:
    """Say whether a noise-free output has no spread but rounding, which a search would chase."""
    rounding = 100 * resolution(linear.model.call, linear.stack)
    variances = correction.innovation(len(rounding))[1].diagonal()
    return correction.log_likelihood == -np.inf or bool((variances <= rounding**2).any())


def _bend_left(linear: Linearised, correction: Correction) -> float:
    """Return the share of the outputs' variance that the linear models miss, in the posterior."""
    left = np.diagonal(linear.residual_covs, axis1=1, axis2=2)
    spread = left + np.sum(linear.slopes**2, axis=2)
    weights = correction.posterior.weights.reshape(len(left), -1).sum(axis=1)
    return float(weights @ np.max(left / np.where(spread > 0, spread, 1.0), axis=1))


def _audit(prior: Stack, measurement: Measurement, correction: Correction) -> tuple[float, float]:
    """Estimate the posterior's KL divergence from the exact one, and its likelihood's error.

    Prior × likelihood / posterior is the same at every point if the update was exact.
    """
    z, call, noise = measurement.z, measurement.model.call, measurement.model.added
    posterior, angles = correction.posterior, call.state_angles
    posterior = posterior.take(posterior.log_weights > -12)
    # Wider than the posterior, so as to meet mass that it lacks.
    scale = 1 + 0.7 / np.sqrt(len(angles))
    levels = (np.arange(_AUDIT_POINTS) + 0.5) / _AUDIT_POINTS
    sources = np.searchsorted(np.cumsum(posterior.weights)[:-1], levels)
    unit = scale * cached_normal_points(_AUDIT_POINTS, len(angles))
    points = posterior.means[sources] + np.einsum("nij,nj->ni", posterior.factors[sources], unit)
    misses = z - call_where_defined(call, points).outputs
    log_fitted = kernels.log_densities(posterior.table, angles, points, 1.0)
    log_exact = kernels.log_densities(noise.terms.table, call.output_angles, misses, 1.0)
    log_exact += kernels.log_densities(prior.table, angles, points, 1.0) - correction.log_likelihood
    log_drawn = kernels.log_densities(posterior.table, angles, points, scale)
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
