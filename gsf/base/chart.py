"""The chart in which a mixture with quaternions is an ordinary one.

Each quaternion is replaced by the rotation vector, about the world's axes, from a reference
attitude. A filter keeps all components in one chart, which moves with the body. Users see each
component in a chart about its own mean. A component changes charts by the slope at its mean.
"""

from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.quaternions import Quaternions
from gsf.base.stack import Stack


class Chart(NamedTuple):
    """Quaternions, and the attitudes from which they are measured."""

    quaternions: Quaternions
    references: Array  # (1, r, 4), or (k, r, 4) for a chart about each component or point

    def states(self, points: Array) -> Array:
        """Return the states (n, d + r) at `points` (n, d)."""
        (quaternions, references), points = self, np.ascontiguousarray(points)
        return kernels.off_chart(points, quaternions.places, quaternions.rows, references)

    def points(self, states: Array) -> Array:
        """Return the points (n, d) of `states` (n, d + r), each within half a turn."""
        (quaternions, references), states = self, np.ascontiguousarray(states)
        return kernels.on_chart(states, quaternions.places, quaternions.rows, references)[0]

    def slopes(self, points: Array, inverted: bool = False) -> Array:
        """Return the matrices (n, d, d) from this chart to those about `points`, or back."""
        points = np.ascontiguousarray(points)
        return kernels.chart_slopes(points, self.quaternions.triples, inverted)


def charted(stack: Stack, chart: Chart | None) -> Stack:
    """Say that a stack, such as a step's result, lies in `chart`."""
    return Stack(stack.table, stack.angles, stack.motions, chart)


def central_chart(stack: Stack) -> tuple[Chart, float]:
    """Return the chart about the mean attitudes, and a bound on any component's sd of rotation."""
    quaternions, references = stack.chart
    means, widest = kernels.mean_attitudes(stack.table, stack.dim, quaternions.triples, references)
    return Chart(quaternions, means), widest


def recharted(stack: Stack, chart: Chart) -> Stack:
    """Return the same components in another chart."""
    quaternions, old = stack.chart
    table = kernels.rechart(stack.table, stack.dim, quaternions.triples, old, chart.references)
    return Stack(table, stack.angles, stack.motions, chart)


def in_one_chart(stack: Stack) -> Stack:
    """Return a stack, with or without quaternions, as a step can take it."""
    if stack.chart is None or len(stack.chart.references) == 1:
        return stack
    return recharted(stack, central_chart(stack)[0])


def in_own_charts(stack: Stack) -> Stack:
    """Return each component in the chart about its own mean."""
    chart = stack.chart
    if len(chart.references) == len(stack) and not stack.means[:, chart.quaternions.triples].any():
        return stack
    own = Chart(chart.quaternions, chart.quaternions.of_states(chart.states(stack.means)))
    moved = recharted(stack, own)
    moved.means[:, chart.quaternions.triples] = 0.0  # as they are, but for rounding
    return moved


def moments(stack: Stack) -> tuple[Array, Array]:
    """Return the mean state, and the covariance (d, d) about it, with or without quaternions."""
    if stack.chart is None:
        return stack.moments()
    central = central_chart(stack)[0]
    mean, cov = recharted(stack, central).moments()
    if len(stack.table) > 1:  # Their vectors need not average to zero about the mean attitude.
        rows, offset = central.quaternions.triples.ravel(), np.zeros(stack.dim)
        offset[rows] = mean[rows]
        mean, cov = mean - offset, cov + offset[:, None] * offset
    return central.states(mean[None])[0], cov


def series_off_charts(points: Array, quaternions: Quaternions, references: Array) -> Array:
    """Return series of states (k, n, d + r), from `points` (k, n, d) in the n charts of a run."""
    charts = [Chart(quaternions, each[None]) for each in references]
    states = np.stack([chart.states(points[:, i]) for i, chart in enumerate(charts)], axis=1)
    keep_signs(states, quaternions)
    return states


def keep_signs(states: Array, quaternions: Quaternions) -> None:
    """Give each quaternion in a series of `states` (..., n, d + r) the sign of the one before."""
    for places in quaternions.places:
        flips = np.less(sum(states[..., 1:, a] * states[..., :-1, a] for a in places), 0)
        if flips.any():
            states[..., 1:, places] *= np.where(flips.cumsum(axis=-1) % 2, -1.0, 1.0)[..., None]
