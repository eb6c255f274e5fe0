"""A mixture with quaternions as a density on the rotations.

An sd of π or more about one axis, given all other coordinates, means any turn about that axis.
About two axes it means any attitude, since such turns combine to all.
"""

import itertools
import math

import numpy as np

from gsf.base import density
from gsf.base.arrays import Array, wrap_where
from gsf.base.chart import Chart, central_chart, charted, in_own_charts, recharted
from gsf.base.quaternions import quaternions_in
from gsf.base.stack import Stack
from gsf.base.unknown import unknown_axes

_ONE_TURN = 0.35  # the sd under which the way round the other side adds nothing
_SAME_MODE = 0.1  # sds


def log_density(stack: Stack, states: Array) -> Array:
    """Return the log density (n,) at `states`, in a measure by which all rotations have 8 π²."""
    own, result = in_own_charts(stack), np.full(len(states), -np.inf)
    quaternions, references = own.chart
    for k in np.flatnonzero(own.log_weights > -np.inf).tolist():
        points = Chart(quaternions, references[k : k + 1]).points(states)
        part, ways = own.take(np.array([k])), []
        for triple in quaternions.triples:
            axes = unknown_axes(own.factors[k], triple)
            is_wide = math.hypot(*part.sds[0, triple]) > _ONE_TURN
            ways.append(_ways_to(points[:, triple], axes, is_wide))
            part.factors[0, triple] -= axes @ axes.T @ part.factors[0, triple]
        for way in itertools.product(*ways):
            errors, log_stretches = zip(*way, strict=True)
            points[:, quaternions.triples] = np.stack(errors, axis=1)
            result = np.logaddexp(result, density.log_density(part, points) + sum(log_stretches))
    return result


def _ways_to(errors: Array, axes: Array, is_wide: bool) -> list[tuple[Array, Array]]:
    """Return the vectors (n, 3) that give the rotations `errors`, each with its log density's gain.

    A turn about the unknown `axes` is taken out first.
    """
    from scipy.spatial.transform import Rotation  # It would double the time to import gsf.

    if axes.shape[1] > 1:
        return [(0 * errors, np.full(len(errors), -math.log(8 * math.pi**2)))]
    if axes.size:
        turned = Rotation.from_rotvec(errors).apply(axes[:, 0])
        across = np.cross(axes[:, 0], turned)
        sines = np.maximum(np.linalg.norm(across, axis=1), 1e-100)
        tilts = np.maximum(np.arctan2(sines, turned @ axes[:, 0]), 1e-100)
        errors = across * (tilts / sines)[:, None]
        return [(errors - errors @ axes @ axes.T, np.log(tilts / sines / math.tau))]
    # A longer vector stands for the same rotation, on a shell that the chart has stretched.
    angles, ways = np.maximum(np.linalg.norm(errors, axis=1), 1e-100), []
    for turns in (0, -1, 1) if is_wide else (0,):
        lengths, chords = angles + math.tau * turns, 2 * np.sin(angles / 2)
        stretch = np.abs(lengths) / np.maximum(chords, 0.01 * abs(turns))
        ways.append((errors * (lengths / angles)[:, None], 2 * np.log(stretch)))
    return ways


def draw(stack: Stack, size: int, rng: np.random.Generator) -> Array:
    """Return `size` states. Each has the sign that is nearer to the mean's."""
    from scipy.spatial.transform import Rotation  # It would double the time to import gsf.

    own = in_own_charts(stack)
    quaternions, references = own.chart
    points, labels = density.draw(own, size, rng)
    if not size:
        return np.empty((0, quaternions.size))
    references = references[labels]
    for number, triple in enumerate(quaternions.triples):
        for k in np.unique(labels).tolist():
            axes, rows = unknown_axes(own.factors[k], triple), np.flatnonzero(labels == k)
            if not axes.size:
                continue
            points[rows[:, None], triple] -= points[rows[:, None], triple] @ axes @ axes.T
            if axes.shape[1] > 1:
                turns = Rotation.from_quat(rng.standard_normal((len(rows), 4)))
            else:
                turns = Rotation.from_rotvec(np.outer(rng.uniform(-np.pi, np.pi, len(rows)), axes))
            turned = turns * Rotation.from_quat(references[rows, number])
            references[rows, number] = turned.as_quat()
    errors = Rotation.from_rotvec(points[:, quaternions.triples].reshape(-1, 3))
    points[:, quaternions.triples] = errors.as_rotvec().reshape(size, -1, 3)  # within half a turn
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
