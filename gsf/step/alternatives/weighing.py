"""Weighted alternatives, each of which gives a mixture: sensors, points of a scan, or motions.

Those that share one model, as the terms of added noise and the points of a scan do, share its
splits too. Any others are split on their own, with the room that their likelihood earns.
"""

import math
from collections.abc import Sequence

import numpy as np

from gsf.base.arrays import Array, read_only
from gsf.base.stack import Stack, joined
from gsf.step.check.ladder import verified
from gsf.step.check.result import Conditioned, as_it_stands
from gsf.step.model.binding import StepModel
from gsf.step.model.measurement import Measurement
from gsf.step.settings import Settings
from gsf.step.split.correct import correct
from gsf.step.split.linearise import linearise
from gsf.step.split.probe import Linearised
from gsf.step.split.refine import guess_weights
from gsf.step.truncate import mass_inside

_FULL_EFFORT = 1 / 50  # the share from which an alternative has a whole budget
_UNSPLIT, _UNAUDITED = 1e-4, 0.01


def shares_of(log_weights: Array) -> Array:
    """Return weights that sum to 1; equal ones if all are zero."""
    largest = max(log_weights.tolist())
    shares = np.exp(log_weights - largest) if largest > -np.inf else np.ones(len(log_weights))
    return np.asarray(shares / sum(shares.tolist()))


def linearise_each(
    prior: Stack,
    models: Sequence[StepModel],
    zs: Sequence[Array],
    log_priors: Array,
    settings: Settings,
) -> list[Linearised]:
    """Probe each model, and split it by its share of the likelihood of its `zs`."""
    if len(models) == 1:
        return [linearise(prior, models[0], settings, zs[0])]
    linears = [
        linearise(prior, model, settings, z, 0.0) for model, z in zip(models, zs, strict=True)
    ]
    if all(linear.nonlinearity <= settings.tolerance for linear in linears):
        return linears
    guesses = [guess_weights(linear, z).ravel() for linear, z in zip(linears, zs, strict=True)]
    shares = shares_of(log_priors + np.nan_to_num([np.logaddexp.reduce(each) for each in guesses]))
    for i in np.flatnonzero(shares > _UNSPLIT).tolist():
        effort = min(1.0, shares[i] / _FULL_EFFORT)
        if not effort * linears[i].nonlinearity <= settings.tolerance:
            linears[i] = linearise(prior, models[i], settings, zs[i], effort)
    return linears


def condition_each(
    prior: Stack, measurements: Sequence[Measurement], log_priors: Array, settings: Settings
) -> list[Conditioned]:
    """Condition on each measurement, and audit those that may matter, the likeliest first."""
    models, zs = [each.model for each in measurements], [each.z for each in measurements]
    linears = linearise_each(prior, models, zs, log_priors, settings)
    results = [
        as_it_stands(linear, correct(linear, measurement.z))
        for measurement, linear in zip(measurements, linears, strict=True)
    ]
    weights = log_priors + np.nan_to_num([result.log_likelihood for result in results])
    crudeness = np.log1p(np.nan_to_num([linear.nonlinearity for linear in linears], nan=np.inf))
    # A crude likelihood may be far too low; and if an audit raises one by much, so may all be.
    optimism = np.maximum(crudeness - 3, 0.0)
    for i in np.argsort(-weights).tolist():
        hope = weights[i] + optimism[i] - np.logaddexp.reduce(weights)
        if models[i].is_probed and hope > math.log(_UNAUDITED):
            results[i] = verified(prior, measurements[i], linears[i], settings)
            before, weights[i] = weights[i], log_priors[i] + results[i].log_likelihood
            optimism += np.inf if weights[i] - before > 3 else 0.0
    return results


def weigh(
    results: Sequence[Conditioned], log_priors: Array, settings: Settings
) -> tuple[Conditioned, Array]:
    """Join the alternatives' posteriors; also return the probability of each.

    `log_priors` need not sum to 1; the likelihood is that of their sum.
    """
    log_weights = log_priors + np.array([result.log_likelihood for result in results])
    log_weights[np.isnan(log_weights)] = -np.inf
    log_likelihood, shares = float(np.logaddexp.reduce(log_weights)), shares_of(log_weights)
    held = np.flatnonzero(shares > 1e-3 * settings.negligible_weight).tolist()
    stacks = [results[i].posterior.scaled(math.log(shares[i])) for i in held]
    probabilities = shares
    if settings.bounds is not None:
        inside = [r.posterior.weights @ mass_inside(r.posterior, settings.bounds) for r in results]
        probabilities = shares_of(log_weights + np.log(np.maximum(inside, 1e-300)))
    best = results[int(shares.argmax())]
    innovation, innovation_cov = _mixed_innovation(results, shares_of(log_priors))
    whole = Conditioned(
        posterior=joined(stacks),
        log_likelihood=log_likelihood,
        innovation=innovation,
        innovation_cov=innovation_cov,
        nearest=min(
            r.nearest for r, weight in zip(results, log_priors, strict=True) if weight > -np.inf
        ),
        nis=sum(shares[i] * results[i].nis for i in held),
        splits=sum(result.splits for result in results),
        nonlinearity=math.expm1(sum(shares[i] * math.log1p(results[i].nonlinearity) for i in held)),
        is_finite=all(results[i].is_finite for i in held),
        searched=best.searched,
        reached=best.reached,
        unseen=sum(shares[i] * results[i].unseen for i in held),
        absence=best.absence,
        is_fine=best.is_fine,
        met_flat=any(result.met_flat for result in results),
    )
    return whole, probabilities


def _mixed_innovation(results: Sequence[Conditioned], weights: Array) -> tuple[Array, Array]:
    innovations = np.array([result.innovation for result in results])
    covs = np.array([result.innovation_cov for result in results])
    mean = weights @ innovations
    offsets = innovations - mean
    cov = np.einsum("a,aij->ij", weights, covs + offsets[:, :, None] * offsets[:, None])
    return read_only(mean), read_only(cov)
