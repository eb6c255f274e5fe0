"""From modes to a posterior: what every search does, whichever way it finds its modes."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, end_to_end, rows_of
from gsf.base.lattice import some_normal_points
from gsf.base.stack import Stack
from gsf.step.search.cover import Peaks
from gsf.step.search.fit import FEWEST_POINTS, fit, polished
from gsf.step.search.target import Modes, Target, half_square
from gsf.step.settings import Settings

_MORE_STARTS, _ALONG = 128, np.linspace(-4.5, 4.5, 48)  # the second in sds of the prior
_SAME_MODE = 4.0  # nats
_MANY_PARENTS, _MOST_SHAPED = 4, 4
_WORST_FIT = 2.0  # the divergence up to which a fit is trusted


class Part(NamedTuple):
    """One parent's posterior."""

    parent: int
    mixture: Stack  # in ξ; its weights sum to the mean of the likelihood on the parent
    divergence: float
    is_sound: bool


def more_modes(target: Target, found: Modes) -> Modes:
    """Add descents from all over the prior, for a posterior that has many peaks.

    Where several things are ambiguous, the heaviest rivals of the best mode differ from it in just
    one, which few random starts do. So others start from the dips along its principal axes.
    """
    count, best = len(target.prior), target.best_of(found)
    axes, point = np.linalg.svd(found.roots[best])[0].T, found.points[best]
    lines = point + (_ALONG - axes @ point[:, None])[..., None] * axes[:, None]
    costs = target.costs(found.parents[best].repeat(target.rank), lines)
    inner, costs, before, after = lines[:, 1:-1], costs[:, 1:-1], costs[:, :-2], costs[:, 2:]
    is_dip = (costs < before) & (costs < after) & (half_square(inner - point) > 0.04)
    dips = inner[is_dip][np.argsort(costs[is_dip])[: _MORE_STARTS // 2]]
    draws = 2 * some_normal_points(_MORE_STARTS // count, target.rank, 3000)
    parents = np.r_[found.parents[best].repeat(len(dips)), np.tile(np.arange(count), len(draws))]
    starts = np.vstack([dips, draws.repeat(count, axis=0)])
    found = end_to_end(
        [found, target.descend(parents, starts, np.full(len(parents), target.first_step))]
    )
    return rows_of(found, np.isfinite(found.costs))


def share_unseen(target: Target, modes: Modes, peaks: Peaks, ridges: list[Part]) -> float:
    """Estimate the share of the posterior in modes that no descent has found.

    It is about the share of those that just one has found (Good, Biometrika 40, 1953). The
    heaviest of these does not count, since a needle is found once and has no fellows. Along
    `ridges`, a fit has filled the gaps between the peaks.
    """
    gaps = (modes.points - modes.points[:, None]) @ modes.roots
    is_near = half_square(gaps) < _SAME_MODE + target.rank / 2
    finds = np.sum(is_near & (modes.parents == modes.parents[:, None]), axis=1)
    log_masses = target.prior.log_weights[modes.parents] - modes.costs
    log_masses -= np.log(np.abs(modes.roots.diagonal(axis1=1, axis2=2))).sum(axis=1)
    masses = np.exp(log_masses - log_masses.max()) / np.maximum(finds, 1)
    once = masses[finds == 1]
    seen = 1 - (once.sum() - once.max(initial=0)) / masses.sum()
    if len(finds) < _MORE_STARTS and 4 * len(once) > len(finds) and len(once) > 2:
        seen = 1 - len(once) / len(finds)  # So few cannot tell that the other modes are light.
    log_filled = np.logaddexp.reduce(_log_masses(target, ridges), initial=-np.inf)
    log_filled -= np.logaddexp.reduce(peaks.log_weights + target.prior.log_weights[peaks.parents])
    return float(max(1 - seen * np.exp(np.clip(log_filled, 0.0, 100.0)), 0.0))


def fit_parents(
    target: Target, peaks: Peaks, settings: Settings, log_rest: float = -math.inf
) -> list[Part]:
    """Fit each parent that has peaks, with the care that it earns beside the mass `log_rest`."""
    parents, log_weights, parts = np.unique(peaks.parents).tolist(), target.prior.log_weights, []
    cap = settings.max_components
    if len(parents) > _MANY_PARENTS and not target.may_have_edges:  # They will be merged anyway.
        settings = replace(settings, tolerance=4 * settings.tolerance, max_components=1 + cap // 3)
    guesses: Array = log_weights[parents] + [peaks.of(k).log_mass() for k in parents]
    claims = np.exp((guesses - guesses.max(initial=-np.inf)) / 2) + 1e-3
    for i, parent in enumerate(parents):
        target.work.reserved = target.work.points * claims[i + 1 :].sum() / claims[i:].sum()
        costs = partial(target.costs_of, parent)
        others = np.logaddexp.reduce(np.delete(guesses, i), initial=log_rest)
        fitted = fit(costs, peaks.of(parent), others - log_weights[parent], settings, target.work)
        if target.may_have_edges and target.rank <= _MOST_SHAPED and len(fitted.stack) > cap / 2:
            fitted = polished(costs, fitted, target.work)
        is_sound = fitted.sample_size >= FEWEST_POINTS and fitted.divergence < _WORST_FIT
        parts.append(Part(parent, fitted.stack, fitted.divergence, is_sound))
    return parts


def _log_masses(target: Target, parts: list[Part]) -> Array:
    return np.array([target.prior.log_weights[p.parent] + p.mixture.log_mass() for p in parts])


def are_sound(target: Target, parts: list[Part], log_rest: float = -math.inf) -> bool:
    """Say whether the fits that cannot be trusted hold next to none of the mass."""
    log_masses = _log_masses(target, parts)
    shares = np.exp(log_masses - np.logaddexp.reduce(log_masses, initial=log_rest))
    return bool(shares @ [not each.is_sound for each in parts] < 0.05)
