"""A model's values on each component's points, continued past its bounds and its domain."""

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Mask, wrap
from gsf.base.stack import Stack
from gsf.kernels.records import WIDE_SWING
from gsf.kernels.stencil import Layout
from gsf.step.model.calls import Call, call_at_once, call_where_defined, has_value

# Shares of the way to a missing point, tried in turn for one at which the model is defined.
_RETREATS = (0.7, 0.5, 0.3, 0.15, 0.05, 1e-2, 1e-3, 1e-5, 1e-8)


class Undefined(Exception):
    """The model has no value at a point. The step then looks at how much of the mass that hits."""

    def __init__(self, point: Array, output: Array, error: Exception | None) -> None:
        self.point, self.output, self.error = point, output, error


def plain_values(call: Call, points: Array) -> Array | Exception | None:
    """Call the model once at all `points`, unless some are known to be out of its reach."""
    if call.anchors is None and (call.bounds is None or call.bounds.hold_all(points)):
        return call_at_once(call, points)
    return None


def values_with_care(call: Call, stack: Stack, layout: Layout, failure: object) -> Array:
    """Return values (k p, m) at each component's points, after `plain_values` gave `failure`."""
    points, size = (
        kernels.place_points(stack.table, stack.dim, layout.packed),
        layout.points.shape[1],
    )
    outputs, errors = call_where_defined(call, points)
    missing = ~has_value(outputs)
    if isinstance(failure, Exception) and not errors:
        raise failure  # No single point fails, so the fault is not one of the domain.
    undefined = missing if call.bounds is None else missing & call.bounds.hold(points)
    if call.anchors is None and undefined.any():
        row = int(np.flatnonzero(undefined)[0])
        raise Undefined(points[row], outputs[row], errors.get(row))
    if missing.any():
        parents = np.flatnonzero(missing) // size
        anchors = _anchors(call, stack, missing[::size])[parents]
        outputs[missing] = _continued(call, anchors, points[missing])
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


def _continued(call: Call, anchors: Array, points: Array) -> Array:
    """Return values at `points` on secants from their anchors, which is exact for a linear model.

    The mass out there is removed by another stage; these values only keep the linear model fair.
    """
    distinct, copies = np.unique(anchors, axis=0, return_inverse=True)
    outputs, errors = call_where_defined(call, distinct)
    for row in np.flatnonzero(~has_value(outputs))[:1].tolist():
        raise Undefined(distinct[row], outputs[row], errors.get(row))
    values, pending = outputs[copies.ravel()], np.arange(len(points))
    for share in _RETREATS:
        nearer = anchors[pending] + share * (points[pending] - anchors[pending])
        with np.errstate(all="ignore"):
            rises = call_where_defined(call, nearer).outputs - values[pending]
            rises = np.where(call.output_angles, wrap(rises), rises) / share
        found = has_value(rises)
        values[pending[found]] += rises[found]
        if not len(pending := pending[~found]):
            break
    return values


def unwrap_wide(call: Call, stack: Stack, unit_points: Array, values: Array) -> Array | None:
    """Return the values with no turns left to wrap, or None if wrapping them would be right.

    A wrapped offset is right while it is under half a turn. Where a state angle is wider than
    that, an output that follows it is unwrapped along with it.
    """
    swings = stack.factors[:, : len(call.state_angles)][:, call.state_angles] @ unit_points
    if np.abs(swings).max() < WIDE_SWING:
        return None
    guides = np.concatenate([np.zeros_like(swings[:, :1]), swings, -swings], axis=1)
    values, components = (
        values.reshape(len(stack), -1, values.shape[1]).copy(),
        np.arange(len(stack)),
    )
    for a in np.flatnonzero(call.output_angles):
        centres = values[:, :1, a]
        misses = wrap((values[:, :, a] - centres)[:, None] - guides)
        best = np.argmin(np.sum(misses**2, axis=2), axis=1)
        values[:, :, a] = centres + guides[components, best] + misses[components, best]
    return values.reshape(-1, values.shape[2])


def resolution(call: Call, stack: Stack) -> Array:
    """Estimate the rounding error (m,) of each output, from the size of what goes into it."""
    heaviest = np.argmax(stack.log_weights)
    mean = stack.means[heaviest]
    nudge = 1e-7
    sizes = np.abs(mean) + np.linalg.norm(stack.factors[heaviest], axis=1)
    with np.errstate(all="ignore"):
        points = np.vstack([mean, mean - np.diag(np.copysign(nudge * sizes, mean))])
        values = call_where_defined(call, points).outputs
        terms = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0.0) / nudge
    return (
        16
        * np.finfo(float).eps
        * (np.nan_to_num(np.abs(values[0]), posinf=0.0) + terms.sum(axis=0))
    )
