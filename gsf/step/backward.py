"""A step of the smoother: from the next state given all measurements, back to this one."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, Mask, Stack, joined, normalised, rows_of
from gsf.base.lattice import normal_points
from gsf.compound import Switching
from gsf.kernels.records import Links
from gsf.mixture import GaussianMixture
from gsf.models import Motion
from gsf.step.branches import Branch, branches_of, mixture_of
from gsf.step.predict import Prediction
from gsf.step.reduce import check_finite, prune_and_reduce, reduce_branches
from gsf.step.settings import Settings
from gsf.step.truncate import truncate

# Few pairs can afford many points each, which share a component out among children more exactly.
_POINTS_IN_ALL, _MOST_POINTS = 4096, 64


class Crossing(NamedTuple):
    """What the smoother keeps of one prediction."""

    before: GaussianMixture  # the filter's estimate
    links: dict[int, Links]  # by motion


def crossing_of(before: GaussianMixture, prediction: Prediction) -> Crossing:
    """Turn a prediction's linear models around."""
    links = {
        number: kernels.link(linear.stack, linear.fit, added)
        for number, (linear, added) in prediction.passages.items()
    }
    return Crossing(before, links)


def step_back(
    after: GaussianMixture, crossing: Crossing, motion: Motion, settings: Settings
) -> GaussianMixture:
    """Return the smoothed state before a prediction, given the smoothed state `after` it."""
    angles = after._angles
    if isinstance(motion, Switching):
        return _switch_back(after, crossing, motion, settings)
    stack, _ = _through(crossing.links[0], after._stack, angles)
    stack, _ = truncate(stack, angles, settings)
    return GaussianMixture._of(
        prune_and_reduce(stack, angles, settings, settings.max_components)[0], angles
    )


def _through(
    links: Links, smoothed: Stack, angles: Mask, kinds: Indices | None = None
) -> tuple[Stack, Indices]:
    count, dim = links.means.shape
    affordable = (
        min(_POINTS_IN_ALL // (count * len(smoothed.means)), _MOST_POINTS) if count > 1 else 0
    )
    points, blur = _points(max(dim, affordable // 8 * 4), dim)
    kinds = np.zeros(count, np.int64) if kinds is None else kinds
    pairs, clusters, cluster_kinds = kernels.step_back(links, kinds, smoothed, points, blur, angles)
    if not len(clusters):
        raise ValueError("the smoother's step is not finite: the estimate overflows")
    stack = kernels.merge_groups(pairs, angles, clusters)
    check_finite(stack, "smoother's step")
    return stack if count == 1 else normalised(stack)[0], cluster_kinds


@functools.lru_cache(maxsize=64)
def _points(pairs: int, dim: int) -> tuple[Array, float]:
    """Return opposite points (d, 2 pairs), and the width that makes their variance up to 1."""
    half = np.linalg.svd(normal_points(pairs, dim), full_matrices=False)
    blur = math.sqrt(0.3 / (2 * pairs) ** (1 / dim))
    points = math.sqrt(pairs * (1 - blur**2)) * half.U @ half.Vh
    return np.ascontiguousarray(np.vstack([points, -points]).T), blur


def _switch_back(
    after: GaussianMixture, crossing: Crossing, switching: Switching, settings: Settings
) -> GaussianMixture:
    """Go back through each motion, and then through the switch that led to it."""
    angles, count = after._angles, len(switching.motions)
    before = crossing.before
    sources = (
        branches_of(before)
        if before._motions
        else [
            Branch(i, math.log(chance), before._stack)
            for i, chance in enumerate(switching.start)
            if chance
        ]
    )
    parts: dict[int, list[Stack]] = {source.motion: [] for source in sources}
    for j, log_probability, smoothed in branches_of(after):
        stack, _ = _through(crossing.links[j], smoothed, angles)
        stack, kinds = _through(*_switch_links(sources, switching.transition[:, j], stack, angles))
        for i in np.unique(kinds).tolist():
            part = rows_of(stack, kinds == i)
            parts[i].append(part._replace(log_weights=part.log_weights + log_probability))
    branches = []
    for i, stacks in parts.items():
        if stacks:
            stack, log_probability = normalised(joined(stacks))
            branches.append(Branch(i, log_probability, truncate(stack, angles, settings)[0]))
    return mixture_of(reduce_branches(branches, angles, settings)[0], count, angles)


def _switch_links(
    sources: list[Branch], chances: Array, smoothed: Stack, angles: Mask
) -> tuple[Links, Stack, Mask, Indices]:
    """Return the arguments of `_through` for a switch, which leaves the state as it is."""
    sources = [source for source in sources if chances[source.motion]]
    log_weights, means, factors = joined(
        [
            stack._replace(log_weights=stack.log_weights + log_probability + math.log(chances[i]))
            for i, log_probability, stack in sources
        ]
    )
    kinds = np.concatenate([np.full(len(source.stack.means), source.motion) for source in sources])
    return (
        Links(log_weights, means, factors, means, factors, np.zeros_like(factors)),
        smoothed,
        angles,
        kinds,
    )
