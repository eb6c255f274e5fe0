"""The search as a whole: summits, peaks and a fit, for each term of the noise."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, triangular, wrap_where
from gsf.base.stack import Stack, joined
from gsf.step.check.gate import radius
from gsf.step.model.binding import step_model
from gsf.step.model.measurement import Measurement
from gsf.step.model.noise import as_noise, augment
from gsf.step.search.cover import Peaks, cover
from gsf.step.search.descent import Summits, descend
from gsf.step.search.fit import fit
from gsf.step.search.summits import find_summits, misfit_at_best, more_summits
from gsf.step.search.target import Target, coordinates_read, in_state_space, seen_and_unseen
from gsf.step.settings import Settings
from gsf.step.split.correct import correct
from gsf.step.split.linearise import linearise_joint

# A ridge too thin to follow, or more peaks than there is room for: the likelihood is then taken
# this many times wider, again and again, and the rest of it is left to an ordinary update.
_SOFTENING = 4.0
_MOST_SOFTENINGS = 20
_MANY_OWNERS = 4
_FAR_OUT = 1 - 1e-6
_FEWEST_POINTS = 25.0  # the effective sample size under which a fit cannot be trusted
_WORST_FIT, _IGNORED = 2.0, 15.0  # nats


class Found(NamedTuple):
    """What a search found. The weights sum to the likelihood."""

    posterior: Stack
    distance: float  # of the best summit: squared sds from its prior mean, and of z from h there
    reached: bool  # whether the fit could be checked, and held


def search(prior: Stack, measurement: Measurement, settings: Settings) -> Found | None:
    """Return the posterior, or None if h is constant or has no value wherever it was tried."""
    z, model = measurement.z, measurement.model
    noise = model.added
    prior = prior if model.inside is None else augment(prior, model.inside)
    results = []
    with np.errstate(all="ignore"):
        read = coordinates_read(prior, model.call)
        seen, unseen = seen_and_unseen(prior, read)
        for term in range(len(noise.terms) if seen.shape[2] else 0):
            weighted = prior.scaled(noise.terms.log_weights[term])
            target = Target(
                call=model.call,
                prior=weighted,
                seen=seen,
                unseen=unseen,
                read=read,
                z=z - noise.terms.means[term],
                whitener=np.eye(len(z)),
            )
            if found := _search_term(target, noise.covs[term], noise.singular, settings):
                results.append(found)
    if not results:
        return None
    heaviest = max(results, key=lambda found: np.logaddexp.reduce(found.posterior.log_weights))
    posterior = joined([found.posterior for found in results])
    return Found(posterior, min(found.distance for found in results), heaviest.reached)


def _search_term(target: Target, cov: Array, singular: bool, settings: Settings) -> Found | None:
    soft_cov = cov + np.diag(_floor(target, cov) ** 2) if singular else cov
    target = target._replace(whitener=np.linalg.inv(np.linalg.cholesky(soft_cov)))
    summits = find_summits(target)
    if not len(summits.owners):
        return None
    distance = 2 * float(summits.costs.min())
    blind = _is_blind(target, summits)

    for softenings in range(_MOST_SOFTENINGS + 1):
        last, peaks = softenings == _MOST_SOFTENINGS, cover(target, summits)
        crowded = _too_many(target, summits, peaks)
        if not (crowded or softenings) and np.bincount(peaks.owners).max() > 4:
            summits = more_summits(target, summits)
            peaks = cover(target, summits)
            crowded = _too_many(target, summits, peaks)
        if last or not crowded:
            posterior, sound = _fit_all(target, peaks, settings)
            if sound or last:
                break
        soft_cov = _SOFTENING**2 * soft_cov
        target = target._replace(whitener=target.whitener / _SOFTENING)
        lengths = np.linalg.norm(summits.axes, axis=1).min(axis=1) + 1e-9
        summits = descend(target, summits.owners, summits.points, lengths)

    log_peak = np.linalg.slogdet(target.whitener)[1] - 0.5 * len(cov) * np.log(2 * np.pi)
    posterior = posterior.scaled(log_peak)
    if softenings or singular:
        posterior, held = _finish(posterior, target, cov, soft_cov, settings)
        sound = sound and held
    return Found(_states_alone(posterior, target), distance, sound and not blind)


def _floor(target: Target, cov: Array) -> Array:
    """Return sds (m,) that give a noise-free output a likelihood that can be climbed."""
    owner, rank = np.argmax(target.prior.log_weights, keepdims=True), target.seen.shape[2]
    residuals = target.residuals(owner, np.vstack([np.eye(rank), -np.eye(rank)])[None])[0]
    spreads = np.nan_to_num(np.fmax.reduce(np.abs(residuals), axis=0))
    sizes = np.where(target.z != 0, np.minimum(spreads, np.abs(target.z)), spreads)
    return np.maximum(1e-4 * np.where(sizes > 0, sizes, 1.0), 1e-4 * np.sqrt(np.diag(cov)))


def _is_blind(target: Target, summits: Summits) -> bool:
    """Say whether z is unexplained, and h so flat that the update will ignore it."""
    best = np.argmin(summits.costs - target.prior.log_weights[summits.owners])
    level = np.ptp(summits.misfits) < 0.1 and np.linalg.det(summits.axes[best]) ** 2 > 0.9
    return bool(level) and misfit_at_best(target, summits) > _IGNORED


def _too_many(target: Target, summits: Summits, peaks: Peaks) -> bool:
    """Say whether so many descents found a peak of their own that more would find more."""
    log_masses = peaks.log_weights + target.prior.log_weights[peaks.owners]
    counts = np.bincount(peaks.owners[log_masses > log_masses.max() - 6])
    starts = np.bincount(summits.owners)[: len(counts)]
    return bool((counts > np.clip(starts / 3, 4, 40)).any())


def _fit_all(target: Target, peaks: Peaks, settings: Settings) -> tuple[Stack, bool]:
    """Fit each owner with the care that its mass earns; also say whether the fits hold."""
    owners = np.unique(peaks.owners).tolist()
    if len(owners) > _MANY_OWNERS:  # Their pieces will be merged anyway.
        settings = replace(
            settings,
            tolerance=4 * settings.tolerance,
            max_components=1 + settings.max_components // 3,
        )
    guesses = np.array([np.logaddexp.reduce(peaks.of(k).log_weights) for k in owners])
    guesses += target.prior.log_weights[owners]
    fits = [
        fit(
            partial(target.costs_of, owner),
            peaks.of(owner),
            np.logaddexp.reduce(np.delete(guesses, i), initial=-np.inf)
            - target.prior.log_weights[owner],
            settings,
        )
        for i, owner in enumerate(owners)
    ]
    stacks = [
        in_state_space(target.prior, target.seen, target.unseen, k, f.stack)
        for k, f in zip(owners, fits, strict=True)
    ]
    masses = np.array([np.logaddexp.reduce(stack.log_weights) for stack in stacks])
    unsound = [f.sample_size < _FEWEST_POINTS or not f.divergence < _WORST_FIT for f in fits]
    return joined(stacks), bool(np.exp(masses - np.logaddexp.reduce(masses)) @ unsound < 0.05)


def _finish(
    soft: Stack, target: Target, cov: Array, soft_cov: Array, settings: Settings
) -> tuple[Stack, bool]:
    """Apply what is left of the likelihood: N(R) = N(S) N(R′) / N(0; S + R′), by an update.

    Also say whether that held. It does not if z is still far out, where h bends.
    """
    rest = cov + cov @ np.linalg.solve(soft_cov - cov, cov)
    noise = as_noise((rest + rest.T) / 2, "R")
    call = target.call
    model = step_model(call, None, noise, settings, 1e-9) if soft.dim == settings.dim else None
    if model is None:
        from gsf.step.model.noise import no_noise

        model = step_model(call, no_noise(soft.dim - settings.dim), noise, settings, 1e-9)
    soft, log_mass = soft.normalised()
    soft = soft.take(soft.log_weights > np.log(settings.negligible_weight))
    linear = linearise_joint(soft, model, settings, target.z)
    correction = correct(linear, target.z)
    log_mass += (
        correction.log_likelihood + 0.5 * np.linalg.slogdet(2 * np.pi * (soft_cov + rest))[1]
    )
    posterior = correction.posterior
    held = linear.nonlinearity <= settings.tolerance or correction.nearest < radius(
        _FAR_OUT, len(cov)
    )
    return posterior.scaled(log_mass), held


def _states_alone(stack: Stack, target: Target) -> Stack:
    angles = target.call.state_angles
    means = wrap_where(np.ascontiguousarray(stack.means[:, : len(angles)]), angles)
    return Stack.of(stack.log_weights, means, triangular(stack.factors[:, : len(angles)]), angles)
