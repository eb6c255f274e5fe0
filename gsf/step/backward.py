"""A step of the smoother: from the next state given all measurements, back to this one."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf import kernels
from gsf.base import merging
from gsf.base.arrays import Array, Indices
from gsf.base.lattice import normal_points
from gsf.base.stack import Stack, joined
from gsf.step.alternatives.branches import Branch, branches_of, join_branches
from gsf.step.model.binding import motion_model
from gsf.step.model.compound import SwitchingSpec, inputs_for
from gsf.step.reduce import overflow, prune_and_reduce, reduce_branches
from gsf.step.settings import Settings
from gsf.step.split.linearise import linearise
from gsf.step.split.probe import Linearised
from gsf.step.truncate import truncate

# Few pairs can afford many points each, which share a component out among children more exactly.
_POINTS_IN_ALL, _MOST_POINTS = 4096, 64


class Links(NamedTuple):
    """The joint Gaussians of a state and the next one, from the children of a prediction."""

    table: Array  # see `gsf.kernels.records.LinkColumns`
    sources: Indices  # the motion that each child had before
    # If the prediction had several legs, `table` ends with the first, and these are the others.
    later: tuple["Links", ...] = ()


# What the smoother keeps of one prediction: its links or, under switching, those of each motion.
Crossing = Links | dict[int, Links]


def links_of(linear: Linearised, source: int = 0) -> Links:
    """Turn a prediction's linear models around."""
    table = kernels.link(linear.table, linear.model.plan)
    return Links(table, np.full(len(table), source))


def switching_links(
    before: Stack,
    switching: SwitchingSpec,
    dt: float,
    inputs: Mapping[str, Any],
    settings: Settings,
    edge: Any = None,
) -> dict[int, Links]:
    """Link every motion's components to every motion.

    The filter merges components that came from different motions, and no density could tell them
    apart again where a motion leaves a coordinate exact. So they are linearised anew, unmerged.
    """
    starts = [Branch(i, math.log(p), before) for i, p in enumerate(switching.start.tolist()) if p]
    sources, crossing = branches_of(before) if before.motions else starts, {}
    shared = inputs_for(switching.motions, inputs)
    for j, chances in enumerate(switching.chances(dt).T.tolist()):
        model, parts = motion_model(switching.motions[j], dt, shared[j], settings, edge), []
        for i, log_probability, stack in (each for each in sources if chances[each.motion]):
            log_share = log_probability + math.log(chances[i])
            effort = max(math.exp(log_share), 0.5 / len(chances) ** 2)
            parts.append(links_of(linearise(stack, model, settings, None, effort), i))
            parts[-1].table[:, 0] += log_share
        if parts:
            tables, origins, _ = zip(*parts, strict=True)
            crossing[j] = Links(np.concatenate(tables), np.concatenate(origins))
    return crossing


def step_back(after: Stack, crossing: Crossing, settings: Settings) -> Stack:
    """Return the smoothed state before a prediction, given the smoothed state `after` it."""
    if isinstance(crossing, Links):
        stack = truncate(_through(crossing, after, settings)[0], settings)[0]
        return prune_and_reduce(stack, settings, settings.max_components)[0]
    parts: dict[int, list[Stack]] = {}
    for j, log_probability, smoothed in branches_of(after):
        stack, sources = _through(crossing[j], smoothed, settings)
        for i in np.unique(sources).tolist():
            parts.setdefault(i, []).append(stack.take(sources == i).scaled(log_probability))
    branches = []
    for i in sorted(parts):
        stack, log_probability = joined(parts[i]).normalised()
        branches.append(Branch(i, log_probability, truncate(stack, settings)[0]))
    return join_branches(reduce_branches(branches, settings)[0], len(after.motions or ()))


def _through(links: Links, smoothed: Stack, settings: Settings) -> tuple[Stack, Indices]:
    for leg in reversed(links.later):
        smoothed = step_back(smoothed, leg, settings)
    count, angles = len(links.table), smoothed.angles
    affordable = min(_POINTS_IN_ALL // (count * len(smoothed)), _MOST_POINTS) if count > 1 else 0
    points, blur = _points(max(len(angles), affordable // 8 * 4), len(angles))
    pairs, clusters, sources = kernels.step_back(*links[:2], smoothed.table, points, blur, angles)
    if not (len(clusters) and np.isfinite(pairs).all()):
        raise overflow("smoother's step")
    return merging.merge_groups(Stack(pairs, angles), clusters).normalised()[0], sources


@functools.lru_cache(maxsize=64)
def _points(pairs: int, dim: int) -> tuple[Array, float]:
    """Return opposite points (d, 2 pairs), and the width that makes their variance up to 1."""
    half = np.linalg.svd(normal_points(pairs, dim), full_matrices=False)
    blur = math.sqrt(0.3 / (2 * pairs) ** (1 / dim))
    points = math.sqrt(pairs * (1 - blur**2)) * half.U @ half.Vh
    return np.ascontiguousarray(np.vstack([points, -points]).T), blur
