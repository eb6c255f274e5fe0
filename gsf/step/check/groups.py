"""An update whose outputs fall into groups that have nothing to do with each other.

Taken together, they would share one split and one search, and each would be the worse for the
others. So where an update is hard, it is made for each group alone.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gsf.base import merging
from gsf.base.arrays import Array, Mask, squares, triangular
from gsf.base.stack import Stack
from gsf.step.check.result import Conditioned
from gsf.step.model.binding import step_model
from gsf.step.model.evaluation import of_outputs
from gsf.step.model.measurement import Measurement
from gsf.step.model.noise import Noise, observed_noise
from gsf.step.reduce import prune_and_reduce
from gsf.step.search.sensor import what_is_read
from gsf.step.settings import HEDGE, Settings
from gsf.step.split.probe import Linearised

_UNCORRELATED = 1e-9

Condition = Callable[[Stack, Measurement, Settings], Conditioned]


def by_groups(
    prior: Stack, z: Array, linear: Linearised, settings: Settings, condition: Condition
) -> Conditioned | None:
    """Apply `condition` to each group, or return None if there is only one.

    The result's innovation is not that of the whole.
    """
    model = linear.model
    # Another criterion is promised the probe of all outputs.
    if len(z) == 1 or model.inside is not None or settings.criterion != "curvature":
        return None
    if (ties := _ties(squares(prior.factors))).all():
        return None
    reads = what_is_read(prior, model.call) @ ties
    groups = np.unique(_closure(reads @ reads.T | _noise_ties(model.added)), axis=0)
    bends = _bends(linear)
    curved = groups[groups @ bends] if bends.any() else groups  # Some may bend further out.
    if len(prior) > 1 and len(curved):  # Each component would need a product of its own.
        curved = np.atleast_2d(curved.any(axis=0))
    straight = ~np.asarray(curved.any(axis=0))
    parts = [straight, *curved] if len(curved) and straight.any() else list(curved)
    if len(parts) < 2:
        return None

    results: list[Conditioned] = []
    whole, is_merged = prior, False
    # The groups share the step's room, since their product must fit the cap.
    settings = replace(settings, headroom=max(settings.headroom // len(curved), 2))
    for outputs in parts:
        # A lone Gaussian is the product of its groups. Otherwise each update reweighs the rest.
        start = prior if len(prior) == 1 else whole
        results.append(last := condition(start, _part_of(z, linear, outputs, settings), settings))
        if not (last.is_finite and np.isfinite(last.log_likelihood)):
            return None
        if start is whole:
            whole = last.posterior
            continue
        one, other = (_reduced(each, settings) for each in (whole, last.posterior))
        is_merged |= len(one) * len(other) > settings.max_components
        whole = _product(one, other, np.asarray(reads[outputs].any(axis=0)), settings)
    return _summed(results, whole, is_merged)


def are_blurred(prior: Stack, linear: Linearised, settings: Settings) -> bool:
    """Say whether a full mixture is still crude for more groups than the cap could halve.

    Each of its components then spans the modes of many groups. The merges that made it have lost
    the light ones, and no search can bring them back.
    """
    most = math.log2(2 * settings.max_components)
    if len(prior) < max(settings.max_components, 2) or (bends := _bends(linear)).sum() <= most:
        return False
    reads = what_is_read(linear.stack, linear.model.call)[bends]
    return len(np.unique(_closure(reads @ reads.T), axis=0)) > most


def _bends(linear: Linearised) -> Mask:
    """Say which outputs are curved in any component."""
    return np.asarray(linear.residual_covs.diagonal(axis1=1, axis2=2).any(axis=0))


def _closure(links: Mask) -> Mask:
    """Say which of n things are joined by a chain of `links` (n, n)."""
    joined = links | np.eye(len(links), dtype=bool)
    while ((further := joined @ joined) != joined).any():
        joined = further
    return np.asarray(joined)


def _ties(covs: Array) -> Mask:
    """Say which coordinates depend on each other in any of the `covs` (k, d, d)."""
    sds = np.sqrt(covs.diagonal(axis1=1, axis2=2))
    links = np.abs(covs) > _UNCORRELATED * sds[:, None] * sds[..., None]
    return _closure(np.asarray(links.any(axis=0)))


def _varies(noise: Noise) -> Mask:
    """Say for which outputs the terms of a noise differ."""
    means, covs = noise.terms.means, noise.covs
    return np.asarray((means != means[0]).any(axis=0) | (covs != covs[0]).any(axis=(0, 1)))


def _noise_ties(noise: Noise) -> Mask:
    return np.asarray(_ties(noise.covs) | np.outer(_varies(noise), _varies(noise)))


def _part_of(z: Array, linear: Linearised, outputs: Mask, settings: Settings) -> Measurement:
    """Return the measurement of some `outputs` alone."""
    call, noise = linear.model.call, linear.model.added
    if not _varies(noise)[outputs].any():
        noise = replace(noise, terms=noise.terms.take(slice(1)).normalised()[0])
    call, noise = of_outputs(call, outputs), observed_noise(noise, outputs)
    return Measurement(z[outputs], step_model(call, None, noise, settings, settings.floors[1]))


def _reduced(stack: Stack, settings: Settings) -> Stack:
    return prune_and_reduce(stack, settings, settings.max_components, fitted=True)[0]


def _product(one: Stack, other: Stack, theirs: Mask, settings: Settings) -> Stack:
    """Pair the components; the coordinates that are `theirs` come from the `other`."""
    other = merging.merge(other, max(settings.budget // len(one), 1), hedge=HEDGE)
    first, second = np.divmod(np.arange(len(one) * len(other)), len(other))
    one, other, rows = one.take(first), other.take(second), theirs[:, None]
    return Stack.of(
        one.log_weights + other.log_weights,
        np.where(theirs, other.means, one.means),
        triangular(np.concatenate([one.factors * ~rows, other.factors * rows], axis=2)),
        one.angles,
    )


def _summed(results: list[Conditioned], posterior: Stack, is_merged: bool) -> Conditioned:
    adding = "log_likelihood", "nearest", "nis", "surprise", "splits", "nonlinearity", "unseen"
    sums: dict[str, Any] = {name: sum(getattr(each, name) for each in results) for name in adding}
    return results[0]._replace(
        **sums,
        posterior=posterior,
        selects=any(each.selects and each.nonlinearity > 1 for each in results),
        searched=any(each.searched for each in results),
        reached=all(each.reached for each in results),
        is_overfull=is_merged,
        is_cut_short=any(each.is_cut_short for each in results),
    )
