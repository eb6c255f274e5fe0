"""Whether to believe an update that was made by splitting the prior.

Each test is dearer than the one before, and runs only if that one leaves a doubt.
"""

import numpy as np

from gsf import kernels
from gsf.base import merging
from gsf.base.angles import log_turns
from gsf.base.arrays import log_sum
from gsf.base.lattice import cached_normal_points
from gsf.step.check.attempt import Attempt
from gsf.step.check.further import look_further
from gsf.step.check.gate import radius, rejects
from gsf.step.check.thresholds import (
    ALLOWED,
    AT_STAKE,
    BENT,
    FAR_MODE,
    FEW,
    STARTLING,
    WIDELY_SPLIT,
)
from gsf.step.model.calls import call_where_defined
from gsf.step.model.evaluation import resolution
from gsf.step.model.noise import augment
from gsf.step.settings import HEDGE
from gsf.step.split.correct import Correction
from gsf.step.split.probe import Linearised
from gsf.step.split.refine import guess_weights

_AUDIT_POINTS = 96
_PHANTOM = 20.0  # nats by which the posterior exceeds the exact one at a point


def is_sound(attempt: Attempt) -> bool:
    """Say whether the correction can stand; if not, the posterior has to be searched for."""
    linear, correction, settings = attempt.linear, attempt.correction, attempt.settings
    causes, is_exact = attempt.causes, linear.model.added.singular
    surprised = causes.surprised and not settings.expects_surprise
    sharp, is_rough = causes.sharp and not is_exact, causes.unresolved or linear.met_edge
    # For a precise sensor, the look further out finds such a mode.
    if attempt.rung == "folded" or (not sharp and _has_a_rough_far_mode(attempt)):
        return False
    if not (surprised or sharp or is_rough) or (is_exact and _is_known_exactly(linear, correction)):
        return True
    if not np.isfinite(correction.log_likelihood + linear.nonlinearity):
        return False
    has_twin, is_curved = _further_out(attempt, surprised, sharp)
    if has_twin:
        return False
    if not causes.unresolved and rejects(settings.gate, correction.nearest, linear.model.width):
        return True
    if not (is_rough or (surprised and (is_curved or linear.splits))):
        return True
    if is_exact:
        return not surprised and _bend_left(linear, correction) < settings.leniency * BENT
    divergence, miss = _audit(attempt)
    return max(divergence, abs(miss) / 3) < settings.leniency * ALLOWED[len(attempt.prior) > FEW]


def _has_a_rough_far_mode(attempt: Attempt) -> bool:
    """Say whether the variance may rest on a light mode far from the rest, and poorly held.

    Such a mirror image lies in the prior's tail, where a split thins out and leaves its children
    crude. It is too light to show in any divergence.
    """
    prior, linear, posterior = attempt.prior, attempt.linear, attempt.correction.posterior
    if not (len(prior) <= FEW and len(linear.table) > WIDELY_SPLIT and linear.model.is_plain):
        return False
    means, angles = posterior.means.copy(), posterior.angles
    whole = merging.merge_groups(posterior, np.zeros(len(posterior), np.int64))
    logs = kernels.log_densities(whole.table, angles, np.vstack([means, whole.means]), 1.0)
    distances = 2 * (logs[-1] - logs[:-1])
    if not (far := (distances > FAR_MODE) & (distances < np.inf)).any():
        return False
    guesses = HEDGE * guess_weights(linear, attempt.measurement.z)[:, 0]
    stakes = np.exp(guesses - log_sum(guesses))[far] * distances[far]
    exact, held = (
        kernels.log_densities(each.table, angles, means[far], 1.0) for each in (prior, linear.stack)
    )
    errors = np.log1p(linear.nonlinearities[far]) + np.fmin(np.abs(exact - held), _PHANTOM)
    return bool(stakes @ errors > attempt.settings.leniency * AT_STAKE)


def _further_out(attempt: Attempt, surprised: bool, sharp: bool) -> tuple[bool, bool]:
    """Say whether z may have another explanation beyond the probe, and if h bends on the way."""
    prior, model, settings = attempt.prior, attempt.linear.model, attempt.settings
    surprise, few = attempt.correction.surprise, len(prior) <= FEW
    startled = surprised and not surprise < radius(STARTLING, model.width)
    # Many components have sampled h all over, and a mild surprise among them is no sign of a fold.
    if not (sharp or startled or (surprised and few)):
        return False, not few
    stack = prior.take(prior.log_weights > prior.log_weights.max() - 5) if len(prior) > 1 else prior
    stack = stack if model.inside is None else augment(stack, model.inside)
    folded, curved = map(any, look_further(stack, [surprise] * len(stack), model, settings))
    return folded or (curved and startled and few and settings.gate is None), curved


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
    prior, z, correction = attempt.prior, attempt.measurement.z, attempt.correction
    call, noise = attempt.linear.model.call, attempt.linear.model.added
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
