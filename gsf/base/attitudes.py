"""A mixture with quaternions as a density on the rotations.

An sd of π or more about one axis, given all other coordinates, means any turn about that axis.
About two axes it means any attitude, since such turns combine to all. No one Gaussian in a chart is
like that, so such a component is spread over several before anything reads it.
"""

import functools
import itertools
import math

import numpy as np
from scipy.spatial.transform import Rotation

from gsf.base import density
from gsf.base.arrays import Array, Indices, triangular, wrap_where
from gsf.base.chart import Chart, central_chart, charted, in_own_charts, recharted
from gsf.base.quaternions import quaternions_in
from gsf.base.stack import Stack, joined
from gsf.kernels.records import UNKNOWN_SD

_ARCS, _ARC_SD = 8, 0.5  # Such a ring is even to 0.1 %.
_CUBE_SD = 0.75  # About each of the cube's 24 rotations, that is even to 3 %.
# The sds of an even density about one axis, and about each of three.
_EVEN_SDS = math.pi / math.sqrt(3), math.sqrt(math.pi**2 / 9 + 2 / 3)
_ONE_TURN = 0.35  # the sd under which the way round the other side adds nothing
_SAME_MODE = 0.1  # sds


def spread_out(stack: Stack, number: int, as_one: bool = False) -> Stack:
    """Spread the components in which a quaternion is unknown; the result has a chart for each.

    If they must stay `as_one`, they get the sds of the even density.
    """
    own = in_own_charts(stack)
    quaternions, parts, parents = own.chart.quaternions, [], []
    triple = quaternions.triples[number]
    for k, factor in enumerate(own.factors):
        part, axes = own.take(slice(k, k + 1)), _unknown_axes(factor, triple)
        if count := axes.shape[1]:
            turns, sd = _cover(axes, as_one)
            roots = np.hstack([factor, np.zeros((own.dim, count))])
            roots[triple] -= axes @ axes.T @ roots[triple]
            roots[triple, own.dim :] = sd * axes
            part = part.changed(factors=triangular(roots[None])).scaled(-math.log(len(turns)))
            part = part.take(np.zeros(len(turns), np.int64))
            part.means[:, triple] = turns
        parts.append(part)
        parents += [k] * len(part)
    whole = joined(parts)
    turned = Chart(quaternions, own.chart.references[parents]).states(whole.means)
    means = whole.means.copy()
    means[:, triple] = 0.0
    if stack.motions is not None:
        motions = np.repeat(np.arange(len(stack.motions)), stack.motions)[parents]
        counts = tuple(np.bincount(motions, minlength=len(stack.motions)).tolist())
    return Stack(
        whole.changed(means=means).table,
        stack.angles,
        None if stack.motions is None else counts,
        Chart(quaternions, quaternions.of_states(turned)),
    )


def _unknown_axes(factor: Array, triple: Indices) -> Array:
    """Return the axes (3, n) about which a rotation is unknown: none, one, or all three."""
    own, rest = factor[triple], np.delete(factor, triple, axis=0)
    if np.linalg.norm(own) < UNKNOWN_SD:
        return np.empty((3, 0))
    if (lengths := np.linalg.norm(rest, axis=1)).any():
        rest = rest[lengths > 0] / lengths[lengths > 0, None]
        own = own - own @ np.linalg.pinv(rest, 1e-12) @ rest
    axes, sds, _ = np.linalg.svd(own)
    return np.eye(3) if sds[1] >= UNKNOWN_SD else axes[:, : int(sds[0] >= UNKNOWN_SD)]


def _cover(axes: Array, as_one: bool) -> tuple[Array, float]:
    """Return rotation vectors (n, 3) that are spread evenly about `axes`, and the sd of each."""
    if as_one:
        return np.zeros((1, 3)), _EVEN_SDS[axes.shape[1] > 1]
    if axes.shape[1] > 1:
        return Rotation.create_group("O").as_rotvec(), _CUBE_SD
    return np.outer(math.tau * ((np.arange(_ARCS) + 0.5) / _ARCS - 0.5), axes), _ARC_SD


def _all_spread_out(stack: Stack) -> Stack:
    return functools.reduce(spread_out, range(len(stack.chart.quaternions)), stack)


def log_density(stack: Stack, states: Array) -> Array:
    """Return the log density (n,) at `states`, in a measure by which all rotations have 8 π²."""
    own, result = _all_spread_out(stack), np.full(len(states), -np.inf)
    quaternions, references = own.chart
    for k in np.flatnonzero(own.log_weights > -np.inf).tolist():
        points = Chart(quaternions, references[k : k + 1]).points(states)
        errors, part = points[:, quaternions.triples], own.take(slice(k, k + 1))
        angles = np.maximum(np.linalg.norm(errors, axis=2), 1e-100)
        is_wide = np.linalg.norm(part.sds[0, quaternions.triples], axis=1) > _ONE_TURN
        # A longer vector may stand for the same rotation, on a shell that the chart has stretched.
        for turns in itertools.product(*[(0, -1, 1) if wide else (0,) for wide in is_wide]):
            lengths = angles + math.tau * np.array(turns)
            points[:, quaternions.triples] = errors * (lengths / angles)[..., None]
            chords = np.maximum(2 * np.sin(angles / 2), np.where(turns, 0.01, 0.0))
            stretch = 2 * np.log(np.abs(lengths) / chords).sum(axis=1)
            result = np.logaddexp(result, density.log_density(part, points) + stretch)
    return result


def draw(stack: Stack, size: int, rng: np.random.Generator) -> Array:
    """Return `size` states. Each has the sign that is nearer to the mean's."""
    own = in_own_charts(stack)
    quaternions, references = own.chart
    points, labels = density.draw(own, size, rng)
    if not size:
        return np.empty((0, quaternions.size))
    references = references[labels]
    # A draw needs no cover: it can turn by an exactly even amount.
    for number, triple in enumerate(quaternions.triples):
        for k in np.unique(labels).tolist():
            axes, rows = _unknown_axes(own.factors[k], triple), np.flatnonzero(labels == k)
            if not axes.size:
                continue
            points[rows[:, None], triple] -= points[rows[:, None], triple] @ axes @ axes.T
            if axes.shape[1] > 1:
                turns = Rotation.from_quat(rng.standard_normal((len(rows), 4)))
            else:
                turns = Rotation.from_rotvec(np.outer(rng.uniform(-np.pi, np.pi, len(rows)), axes))
            turned = turns * Rotation.from_quat(references[rows, number])
            references[rows, number] = turned.as_quat()
    states = Chart(quaternions, references).states(points)
    nearness = np.sum(states[:, quaternions.places] * central_chart(stack)[0].references, axis=2)
    states[:, quaternions.places] *= np.where(nearness < 0, -1.0, 1.0)[..., None]
    return states


def find_modes(stack: Stack) -> tuple[Array, Array]:
    """Return the states (n, d + r) at the density's summits, and the weight (n,) of each.

    A chart's edge may cut a summit in two, so each is climbed again in a chart about itself.
    """
    central = recharted(stack, central_chart(stack)[0])
    quaternions, (points, masses) = central.chart.quaternions, density.find_modes(central)
    sds = np.sqrt(stack.weights @ in_own_charts(stack).sds ** 2)
    summits: list[Array] = []
    weights: list[float] = []
    for state, mass in zip(central.chart.states(points)[:, None], masses, strict=True):
        for _ in range(2):
            chart = Chart(quaternions, quaternions.of_states(state))
            point = density.find_modes(recharted(stack, chart), chart.points(state))[0]
            state = chart.states(point)
        others = chart.points(np.reshape(summits, (-1, quaternions.size)))
        gaps = np.abs(wrap_where(others - point, stack.angles))
        if len(same := np.flatnonzero((gaps <= _SAME_MODE * sds + 1e-12).all(axis=1))):
            weights[same[0]] += mass
        else:
            summits.append(state[0])
            weights.append(mass)
    order = np.argsort(-np.array(weights), kind="stable")
    return np.array(summits)[order], np.array(weights)[order]


def marginal(stack: Stack, entries: list[int]) -> Stack:
    """Return the mixture of some of a state's entries, which must not cut a quaternion."""
    quaternions, references = stack.chart
    whole = [j for j, each in enumerate(quaternions.named) if set(each) & set(entries)]
    for each in (quaternions.named[j] for j in whole):
        if not set(each) <= set(entries):
            raise ValueError(
                f"dims has only part of the quaternion {each}, which has no density of its own; "
                "take all four entries, or propagate the mixture to an angle such as the heading"
            )
    rows = quaternions.rows[entries]
    plain = stack.marginal(rows[rows >= 0].tolist())
    if not whole:
        return plain
    named = tuple(tuple(map(entries.index, quaternions.named[j])) for j in whole)
    kept = quaternions_in(named, len(entries), "dims")
    return charted(plain, Chart(kept, np.ascontiguousarray(references[:, whole])))
