"""A sensor's search, for each term of its noise. One that is too sharp is softened first."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gsf.base.angles import log_turns
from gsf.base.arrays import Array, Mask
from gsf.base.stack import Stack, joined
from gsf.step.model.binding import step_model
from gsf.step.model.calls import Call, call_where_defined
from gsf.step.model.measurement import Measurement
from gsf.step.model.noise import as_noise, augment, no_noise, states_alone
from gsf.step.search.cover import Peaks, cover
from gsf.step.search.descent import SensorTarget
from gsf.step.search.directions import coordinates_read, directions_read
from gsf.step.search.modes import find_modes, misfit_at_best
from gsf.step.search.posterior import are_sound, fit_parents, more_modes, share_unseen
from gsf.step.search.target import Modes, Work, seen_and_unseen
from gsf.step.settings import Settings
from gsf.step.split.linearise import sharpened

# A ridge too thin to follow, or more peaks than there is room for: the likelihood is then taken
# this many times wider, again and again, and the rest of it is left to an ordinary update.
_SOFTENING = 4.0
_MOST_SOFTENINGS = 20
_THICKEST_RIDGE = 2  # the dimensions in which a posterior is free, and a fit can follow it
_IGNORED = 15.0  # nats
_FARTHEST = 10.0  # sds, out to which h is asked what it reads


class Found(NamedTuple):
    """What a search found. The weights sum to the likelihood."""

    posterior: Stack
    distance: float  # of the best mode: squared sds from its prior mean, and of z from h there
    reached: bool  # whether the fit could be checked, and held
    is_cut_short: bool = False  # whether it spent its budget
    unseen: float = 0.0  # the share of the posterior in modes that it missed, as estimated


def search(
    prior: Stack, measurement: Measurement, settings: Settings, is_needed: bool
) -> Found | None:
    """Return the posterior, or None if a split of the prior gives the better answer.

    That is so if h is constant, or has no value wherever it was tried; if countless peaks span the
    prior; and, unless the search `is_needed`, if the posterior is a ridge of many dimensions.
    """
    z, model = measurement.z, measurement.model
    noise = model.added
    log_weights = noise.terms.log_weights + log_turns(noise.terms, model.call.output_angles)
    prior = prior if model.inside is None else augment(prior, model.inside)
    results, work = [], Work.allowed_by(settings)
    directions = directions_of(prior, model.call)
    seen, unseen = seen_and_unseen(prior, directions)
    if seen.shape[2] - len(z) > _THICKEST_RIDGE and not is_needed:
        return None
    for term in range(len(noise.terms) if seen.shape[2] else 0):
        target = SensorTarget(
            prior=prior.scaled(log_weights[term]),
            seen=seen,
            unseen=unseen,
            work=work,
            call=model.call,
            directions=directions,
            z=z - noise.terms.means[term],
            whitener=np.eye(len(z)),
        )
        if found := _search_term(target, noise.covs[term], noise.singular, settings):
            results.append(found)
    if not results:
        return None
    heaviest = max(results, key=lambda found: found.posterior.log_mass())
    posterior = joined([found.posterior for found in results])
    distance = min(found.distance for found in results)
    return heaviest._replace(posterior=posterior, distance=distance, is_cut_short=work.is_spent)


def what_is_read(prior: Stack, call: Call) -> Mask:
    """Say what each output of h reads (m, d). One that seems constant may read anything."""
    reads = coordinates_read(
        prior, lambda states: call_where_defined(call, states).outputs, _FARTHEST
    )
    return np.asarray(reads | ~reads.any(axis=1, keepdims=True))


def directions_of(prior: Stack, call: Call) -> Array:
    """Return the directions (n, d) that h reads, and the axes that have bounds."""
    bounded = np.zeros(prior.dim, dtype=bool)
    if call.bounds is not None:
        bounded[: len(call.state_angles)] = np.isfinite(call.bounds).any(axis=0)
    read = np.asarray(what_is_read(prior, call).any(axis=0))
    found = directions_read(prior, lambda states: call_where_defined(call, states).outputs, read)
    return np.vstack([found, np.eye(prior.dim)[bounded & (~read | (len(found) < read.sum()))]])


def _search_term(
    target: SensorTarget, cov: Array, singular: bool, settings: Settings
) -> Found | None:
    soft_cov = cov + np.diag(_floor(target, cov) ** 2) if singular else cov
    target = replace(target, whitener=np.tril(np.linalg.inv(np.linalg.cholesky(soft_cov))))
    modes = find_modes(target)
    if not len(modes.parents):
        return None
    distance = 2 * float(modes.costs.min())
    blind, unseen = _is_blind(target, modes), 0.0

    for softenings in range(_MOST_SOFTENINGS + 1):
        last, peaks = softenings == _MOST_SOFTENINGS or target.work.is_spent, cover(target, modes)
        crowded, has_many = _too_many(target, modes, peaks), np.bincount(peaks.parents).max() > 2
        if has_many and not (crowded or softenings):
            modes = more_modes(target, modes)
            peaks = cover(target, modes)
            crowded = _too_many(target, modes, peaks)
        may_give_up = crowded and not (softenings or singular or settings.is_vague)
        if may_give_up and _span_the_prior(peaks):
            return None
        if last or not crowded:
            parts = fit_parents(target, peaks, settings)
            sound, ridges = are_sound(target, parts), parts if target.rank > len(cov) else []
            # A softened peak stands for all those in its row, or along its ridge.
            if not softenings and (sound or last or not ridges) and has_many:
                unseen = share_unseen(target, modes, peaks, ridges)
            if sound or last:
                break
        soft_cov = _SOFTENING**2 * soft_cov
        target = replace(target, whitener=target.whitener / _SOFTENING)
        lengths = 1 / np.linalg.norm(modes.roots, axis=(1, 2)) + 1e-9
        modes = target.descend(modes.parents, modes.points, lengths)

    log_peak = np.linalg.slogdet(target.whitener)[1] - 0.5 * len(cov) * np.log(2 * np.pi)
    posterior = joined([target.in_state_space(*part[:2]) for part in parts]).scaled(log_peak)
    if softenings or singular:
        posterior = _finish(posterior, target, cov, soft_cov, settings)
    posterior = states_alone(posterior, target.call.state_angles)
    return Found(posterior, distance, sound and not blind, unseen=unseen)


def _floor(target: SensorTarget, cov: Array) -> Array:
    """Return sds (m,) that give a noise-free output a likelihood that can be climbed."""
    parent, rank = np.argmax(target.prior.log_weights, keepdims=True), target.rank
    residuals = target.residuals(parent, np.vstack([np.eye(rank), -np.eye(rank)])[None])[0]
    spreads = np.nan_to_num(np.fmax.reduce(np.abs(residuals), axis=0))
    sizes = np.where(target.z != 0, np.minimum(spreads, np.abs(target.z)), spreads)
    return np.maximum(1e-4 * np.where(sizes > 0, sizes, 1.0), 1e-4 * np.sqrt(np.diag(cov)))


def _is_blind(target: SensorTarget, modes: Modes) -> bool:
    """Say whether z is unexplained, and h so flat that the update will ignore it."""
    best = target.best_of(modes)
    level = np.ptp(modes.misfits) < 0.1 and modes.roots[best].diagonal().prod() ** 2 < 1.1
    return bool(level) and misfit_at_best(target, modes) > _IGNORED


def _too_many(target: SensorTarget, modes: Modes, peaks: Peaks) -> bool:
    """Say whether so many descents found a peak of their own that more would find more."""
    log_masses = peaks.log_weights + target.prior.log_weights[peaks.parents]
    counts = np.bincount(peaks.parents[log_masses > log_masses.max() - 6])
    starts = np.bincount(modes.parents)[: len(counts)]
    return bool((counts > np.clip(starts / 3, 4, 40)).any())


def _span_the_prior(peaks: Peaks) -> bool:
    """Say whether the peaks lie so far apart that a split of the prior resolves them as well."""
    weights = np.exp(peaks.log_weights - peaks.log_weights.max())
    offsets = peaks.means - weights @ peaks.means / weights.sum()
    return bool(weights @ np.sum(offsets**2, axis=1) > 0.25 * weights.sum())


def _finish(
    soft: Stack, target: SensorTarget, cov: Array, soft_cov: Array, settings: Settings
) -> Stack:
    """Apply what is left of the likelihood: N(R) = N(S) N(R′) / N(0; S + R′), by an update."""
    rest = cov + cov @ np.linalg.solve(soft_cov - cov, cov)
    noise = as_noise((rest + rest.T) / 2, "R")
    inside = no_noise(soft.dim - settings.dim) if soft.dim > settings.dim else None
    model = step_model(target.call, inside, noise, settings, settings.floors[1])
    log_overlap = 0.5 * np.linalg.slogdet(2 * np.pi * (soft_cov + rest))[1]
    return sharpened(soft, model, settings, target.z).scaled(log_overlap)
