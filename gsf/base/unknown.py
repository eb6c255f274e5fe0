"""Attitudes that are unknown, in the form that a model can be probed on.

Far out, a chart stands for small rotations again. So beyond some width, a wider Gaussian is less
even, and not more.
"""

import math

import numpy as np

from gsf.base.arrays import Array, Indices, triangular
from gsf.base.chart import Chart, central_chart, in_own_charts, recharted
from gsf.base.stack import Stack, joined
from gsf.kernels.records import UNKNOWN_SD

# From these sds about its first, second or third axis, a step takes a rotation to be unknown.
NEARLY_UNKNOWN = 2.5
_NEARLY, _WHOLLY = (NEARLY_UNKNOWN, NEARLY_UNKNOWN, 1.7), 3 * (UNKNOWN_SD,)
# Any attitude is the most even Gaussian. Several narrower ones would be more even, but each would
# need a search of its own. Any turn about one axis is a ring, which keeps the tilt as it is.
_EVEN_SD = 1.6
_ARCS, _ARC_SD = 8, 0.5


def unknown_axes(factor: Array, triple: Indices, least: tuple[float, ...] = _WHOLLY) -> Array:
    """Return the axes (3, n) about which a rotation is unknown: none, one, or all three."""
    own, rest = factor[triple], np.delete(factor, triple, axis=0)
    if np.linalg.norm(own) < least[0]:
        return np.empty((3, 0))
    if (lengths := np.linalg.norm(rest, axis=1)).any():
        rest = rest[lengths > 0] / lengths[lengths > 0, None]
        own = own - own @ np.linalg.pinv(rest, 1e-12) @ rest
    axes, sds, _ = np.linalg.svd(own)
    return np.eye(3) if (sds >= least)[1:].any() else axes[:, : int(sds[0] >= least[0])]


def evened(stack: Stack, may_split: bool) -> Stack:
    """Replace the components that have an unknown rotation. The chart stays the same."""
    if central_chart(stack)[1] < NEARLY_UNKNOWN:
        return stack
    own = start = in_own_charts(stack)
    for triple in stack.chart.quaternions.triples:
        own = _evened(own, triple, may_split and len(own) <= len(stack) * _ARCS)
    return stack if own is start else recharted(own, stack.chart)


def _evened(own: Stack, triple: Indices, may_split: bool) -> Stack:
    """Do so for one quaternion, and components that are each in a chart about its own mean."""
    unknown = [unknown_axes(factor, triple, _NEARLY) for factor in own.factors]
    if not any(axes.size for axes in unknown):
        return own
    parts = [
        _even(own.take(np.array([k])), triple, axes, may_split) for k, axes in enumerate(unknown)
    ]
    whole, counts, motions = joined(parts), [len(part) for part in parts], own.motions
    quaternions, references = own.chart
    states = Chart(quaternions, references.repeat(counts, axis=0)).states(whole.means)
    whole.means[:, triple] = 0.0
    if motions is not None:
        motions = tuple(int(each.sum()) for each in np.split(counts, np.cumsum(motions)[:-1]))
    return Stack(
        whole.table, own.angles, motions, Chart(quaternions, quaternions.of_states(states))
    )


def _even(one: Stack, triple: Indices, axes: Array, may_split: bool) -> Stack:
    if not axes.size:
        return one
    count = _ARCS if may_split and axes.shape[1] == 1 else 1
    roots = np.hstack([one.factors[0], np.zeros((one.dim, axes.shape[1]))])
    roots[triple] -= axes @ axes.T @ roots[triple]
    roots[triple, one.dim :] = (_ARC_SD if count > 1 else _EVEN_SD) * axes
    parts = one.changed(factors=triangular(roots[None])).take(np.zeros(count, np.int64))
    parts.means[:, triple] = np.outer(
        math.tau * ((np.arange(count) + 0.5) / count - 0.5), axes[:, 0]
    )
    return parts.scaled(-math.log(count))
