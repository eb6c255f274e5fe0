"""Whether to believe an update that was made by splitting the prior.

Each test is dearer than the one before, and runs only if that one leaves a doubt.
"""

from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.angles import log_turns
from gsf.base.arrays import Array, log_sum
from gsf.base.lattice import cached_normal_points
from gsf.base.stack import Stack
from gsf.kernels.verdicts import Causes, Limits, causes_of
from gsf.step.check.further import look_further
from gsf.step.check.gate import radius, rejects
from gsf.step.model.calls import call_where_defined
from gsf.step.model.evaluation import resolution
from gsf.step.model.noise import augment
from gsf.step.settings import Settings
from gsf.step.split.correct import Correction
from gsf.step.split.probe import Linearised

_STRAIN = 0.05
# The tails of a prior with more components are made by earlier splits and merges, and are not
# worth as close a look. So two thresholds come in pairs: for few components, and for many.
FEW = 4
_SURPRISING = (0.98, 0.997)  # the probability within which z is no surprise
_ALLOWED = (0.025, 0.075)  # nats, at the default settings
UNRESOLVED = 0.15  # nonlinearity left after splitting
_STARTLING = 1 - 1e-5
_SHARP = 200.0  # the variance of the innovation, over that of the noise
_BENT = 0.01  # what the linear models of a noise-free sensor leave, against what they explain
_AUDIT_POINTS = 96
_PHANTOM = 20.0  # nats by which the posterior exceeds the exact one at a point


class Attempt(NamedTuple):
    """One try at an update."""

    prior: Stack
    z: Array
    linear: Linearised
    correction: Correction
    causes: Causes
    is_crude: bool = False  # whether h may still fold within its components
    predicted: Correction | None = None  # across the prior, if `linear` holds only at the posterior


def limits_of(settings: Settings, width: int, components: int = 1, splits: int = 0) -> Limits:
    """Return the limits for a z of `width` entries, and a prior of so many components."""
    many, leniency = components > FEW, settings.leniency
    key = width, many, many or not splits
    if (limits := settings.limits.get(key)) is None:
        limits = settings.limits[key] = Limits(
            # Even a mild surprise may fall between the outermost children of a split.
            surprise=radius(_SURPRISING[many or not splits], width),
            strain=leniency * max(settings.tolerance, _STRAIN),
            nonlinearity=leniency * UNRESOLVED,
            sharpness=np.inf if many else leniency * _SHARP,
        )
    return limits


def causes_for(
    prior: Stack, linear: Linearised, correction: Correction, settings: Settings
) -> Causes:
    """Say what calls for a closer look at a correction."""
    width = linear.model.width
    limits = limits_of(settings, width, len(prior.table), linear.splits)
    _, _, _, _, nis, surprise, sharpness, _ = correction
    return Causes(*causes_of(limits, surprise, nis, linear.nonlinearity, sharpness))


def is_startling(surprise: float, width: int) -> bool:
    """Say whether z is further out than the children of a split reach."""
    return not surprise < radius(_STARTLING, width)


def is_sound(attempt: Attempt, settings: Settings) -> bool:
    """Say whether the correction can stand; if not, the posterior has to be searched for."""
    prior, z, linear, correction, causes, is_crude, _ = attempt
    model, many, leniency = linear.model, len(prior) > FEW, settings.leniency
    if is_crude:
        return False
    surprised = causes.surprised and not settings.expects_surprise
    unresolved, sharp = causes.unresolved, causes.sharp and not model.added.singular
    if not (surprised or unresolved or sharp or linear.met_edge):
        return True
    if model.added.singular and _is_known_exactly(linear, correction):
        return True
    if not np.isfinite(correction.log_likelihood + linear.nonlinearity):
        return False
    curved, startled = many, surprised and is_startling(correction.surprise, len(z))
    # Many components have sampled h all over, and a mild surprise among them is no sign of a fold.
    if sharp or startled or (surprised and not many):
        folded, curved = _further_out(attempt, settings)
        if folded or (curved and startled and not many and settings.gate is None):
            return False
    if not unresolved and rejects(settings.gate, correction.nearest, len(z)):
        return True
    if not (unresolved or linear.met_edge or (surprised and (curved or linear.splits))):
        return True
    if model.added.singular:
        # There is no likelihood to check point by point.
        return not surprised and _bend_left(linear, correction) < leniency * _BENT
    divergence, miss = _audit(attempt)
    return max(divergence, abs(miss) / 3) < leniency * _ALLOWED[many]


def _further_out(attempt: Attempt, settings: Settings) -> tuple[bool, bool]:
    """Probe as far out as a twin could matter. Say if h may come back to z, and if it bends."""
    prior, model = attempt.prior, attempt.linear.model
    stack = prior.take(prior.log_weights > prior.log_weights.max() - 5) if len(prior) > 1 else prior
    stack = stack if model.inside is None else augment(stack, model.inside)
    folded, curved = look_further(
        stack, [attempt.correction.surprise] * len(stack), model, settings
    )
    return any(folded), any(curved)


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


def _audit(attempt: Attempt) -> tuple[float, float]:
    """Estimate the posterior's KL divergence from the exact one, and its likelihood's error.

    Prior × likelihood / posterior is the same at every point if the update was exact.
    """
    prior, z, linear, correction = attempt[:4]
    call, noise = linear.model.call, linear.model.added
    posterior, angles = correction.posterior, call.state_angles
    posterior = posterior.take(posterior.log_weights > -12)
    # Wider than the posterior, so as to meet mass that it lacks.
    scale = 1 + 0.7 / np.sqrt(len(angles))
    levels = (np.arange(_AUDIT_POINTS) + 0.5) / _AUDIT_POINTS
    points = posterior.place(scale * cached_normal_points(_AUDIT_POINTS, len(angles)), levels)
    misses = z - call_where_defined(call, points).outputs
    log_fitted = kernels.log_densities(posterior.table, angles, points, 1.0)
    terms = noise.terms.scaled(log_turns(noise.terms, call.output_angles))
    log_exact = kernels.log_densities(terms.table, call.output_angles, misses, 1.0)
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
