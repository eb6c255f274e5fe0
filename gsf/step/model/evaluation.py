"""A model's values on each component's points, continued past its bounds and its domain."""

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Mask, wrap
from gsf.base.stack import Stack
from gsf.kernels.records import ROUNDING, WIDE_SWING
from gsf.kernels.stencil import Layout
from gsf.step.model.calls import Call, call_at_once, call_where_defined, has_value

# Shares of the way to a missing point, tried in turn for one at which the model is defined.
_RETREATS = np.array([0.7, 0.5, 0.3, 0.15, 0.05, 1e-2, 1e-3, 1e-5, 1e-8])
_APART = 1.0  # radians; a model that wraps its own output brings far points nearer by chance
_NOISE_SHARES = np.r_[0.0, 2.0 ** np.arange(-24, 1)]


class Undefined(Exception):
    """The model has no value at a point. The step then looks at how much of the mass that hits."""

    def __init__(self, point: Array, output: Array, error: Exception | None) -> None:
        self.point, self.output, self.error = point, output, error


def plain_values(call: Call, points: Array) -> Array | Exception | None:
    """Call the model once at all `points`, unless some are known to be out of its reach."""
    if call.anchors is None and (call.bounds is None or call.bounds.hold_all(points)):
        return call_at_once(call, points)
    return None


def of_outputs(call: Call, kept: Mask) -> Call:
    """Return a call that gives only those of its outputs that are `kept`."""
    observed = np.ones(len(kept), dtype=bool) if call.observed is None else call.observed.copy()
    observed[observed.copy()] = kept
    return call._replace(observed=observed, output_angles=call.output_angles[kept], answers=None)


def values_with_care(call: Call, stack: Stack, layout: Layout, failure: object) -> Array:
    """Return values (k p, m) at each component's points, after `plain_values` gave `failure`."""
    points = kernels.place_points(stack.table, stack.dim, layout.packed)
    size = layout.points.shape[1]
    outputs, errors = call_where_defined(call, points)
    missing = ~has_value(outputs)
    if isinstance(failure, Exception) and not errors:
        raise failure  # No single point fails, so the fault is not one of the domain.
    undefined = missing if call.bounds is None else missing & call.bounds.hold(points)
    if call.anchors is None and undefined.any():
        row = int(np.flatnonzero(undefined)[0])
        raise Undefined(points[row], outputs[row], errors.get(row))
    if missing.any():
        anchors = _anchors(call, stack, astray := missing[::size])
        if astray.any():
            outputs[::size][astray] = _values_at_anchors(call, anchors[astray])
        parents = np.flatnonzero(missing) // size
        starts = outputs[::size][parents]
        outputs[missing] = _continued(call, anchors[parents], starts, points[missing])
    return outputs


def _anchors(call: Call, stack: Stack, astray: Mask) -> Array:
    """Return for each component a point where the model is defined: its centre, or one nearby."""
    anchors = stack.means.copy()
    if not astray.any():
        return anchors
    sds = stack.sds[astray]
    if call.anchors is None:
        assert call.bounds is not None
        (low, high), dim = call.bounds, len(call.state_angles)
        inset = np.minimum(sds[:, :dim], (high - low) / 2)
        anchors[astray, :dim] = np.clip(anchors[astray, :dim], low + inset, high - inset)
    else:
        gaps = (call.anchors - anchors[astray, None]) / np.where(sds > 0, sds, np.inf)[:, None]
        anchors[astray] = call.anchors[np.argmin(np.sum(gaps**2, axis=2), axis=1)]
    return anchors


def _values_at_anchors(call: Call, anchors: Array) -> Array:
    outputs, errors = call_where_defined(call, anchors)
    for row in np.flatnonzero(~has_value(outputs))[:1].tolist():
        raise Undefined(anchors[row], outputs[row], errors.get(row))
    return outputs


def _continued(call: Call, anchors: Array, values: Array, points: Array) -> Array:
    """Carry the `values` at `anchors` to `points` on secants, which is exact for a linear model.

    The mass out there is removed by another stage; these values only keep the linear model fair.
    """
    ways, pending, tries = points - anchors, np.arange(len(points)), np.zeros(len(points), int)
    if call.bounds is not None:  # Each starts with its first retreat within them, so one call does.
        places = (anchors + _RETREATS[:-1, None, None] * ways).reshape(-1, ways.shape[1])
        tries = (~call.bounds.hold(places)).reshape(-1, len(ways)).sum(axis=0)
    while len(pending):
        shares = _RETREATS[tries, None]
        nearer = anchors[pending] + shares * ways[pending]
        rises = call_where_defined(call, nearer).outputs - values[pending]
        rises = np.where(call.output_angles, wrap(rises), rises) / shares
        found = has_value(rises)
        values[pending[found]] += rises[found]
        goes_on = ~found & (tries < len(_RETREATS) - 1)
        pending, tries = pending[goes_on], tries[goes_on] + 1
    return values


def may_go_round(call: Call, values: Array, count: int) -> bool:
    """Say whether an angle's `values` lie far apart on the points of any of `count` components."""
    if True not in call.output_angles.tolist():
        return False
    angles = values[:, call.output_angles].reshape(count, len(values) // count, -1)
    return bool(np.ptp(angles, axis=1).max() > _APART)


def unwrap_wide(call: Call, stack: Stack, unit_points: Array, values: Array) -> Array:
    """Return the values with no turns left to wrap.

    A wrapped offset is right while it is under half a turn. Where a state angle is wider than
    that, an output that follows it is unwrapped along with it. So it is with noise inside.
    """
    swings = stack.factors[:, : len(call.state_angles)][:, call.state_angles] @ unit_points
    swings = swings if np.abs(swings).max(initial=0) >= WIDE_SWING else swings[:, :0]
    guides = np.concatenate([np.zeros((len(stack), 1, unit_points.shape[1])), swings, -swings], 1)
    values = values.reshape(len(stack), -1, values.shape[1]).copy()
    components = np.arange(len(stack))
    rises = _rises_by_noise(call, stack, unit_points)
    for a, rise in zip(np.flatnonzero(call.output_angles), rises, strict=True):
        centres = values[:, :1, a]
        misses = wrap((values[:, :, a] - rise - centres)[:, None] - guides)
        best = np.argmin(np.sum(misses**2, axis=2), axis=1)
        values[:, :, a] = centres + rise + guides[components, best] + misses[components, best]
    return values.reshape(-1, values.shape[2])


def _rises_by_noise(call: Call, stack: Stack, unit_points: Array) -> Array:
    """Return how far (angles, k, p) the noise inside has turned each angle, whole turns included.

    The noise is doubled from nearly nothing, and each rise is taken nearest to twice the last.
    """
    dim, rises = len(call.state_angles), np.zeros((len(stack), unit_points.shape[1], 1))
    if stack.dim == dim:
        return np.zeros((np.count_nonzero(call.output_angles), *rises.shape[:2]))
    offsets = (stack.factors @ unit_points).transpose(0, 2, 1)
    shares = np.where(np.arange(stack.dim) < dim, 1.0, _NOISE_SHARES[:, None])
    points = stack.means[:, None] + shares[:, None, None] * offsets
    outputs = call_where_defined(call, points.reshape(-1, stack.dim)).outputs
    quiet, *louder = outputs[:, call.output_angles].reshape(*points.shape[:3], -1)
    for angles in louder:
        rises = 2 * rises + np.nan_to_num(wrap(angles - quiet - 2 * rises))
    return rises.transpose(2, 0, 1)


def resolution(call: Call, stack: Stack) -> Array:
    """Bound the rounding error (m,) of each output, from the size of what goes into it.

    A mean is rounded afresh at each step, but the errors of a factor add up.
    """
    heaviest, nudge, fresh = np.argmax(stack.log_weights), 1e-7, 16 * np.finfo(float).eps
    mean, sds = stack.means[heaviest], np.linalg.norm(stack.factors[heaviest], axis=1)
    sizes = np.abs(mean) + sds
    points = np.vstack([mean, mean - np.diag(np.copysign(nudge * sizes, mean))])
    values = call_where_defined(call, points).outputs
    terms = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0.0) / nudge
    shares = fresh + ROUNDING * np.nan_to_num(sds / sizes)
    return np.asarray(fresh * np.nan_to_num(np.abs(values[0]), posinf=0.0) + shares @ terms)
