"""Calling a user's model on many points at once, and checking what comes back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gsf import kernels
from gsf.base import checks
from gsf.base.arrays import Array, Mask, Stack, wrap


class Call(NamedTuple):
    """A model, with its arguments for one step."""

    name: str  # "f", "h" or "g", for messages
    function: Callable[..., Any]
    vectorized: bool
    args: tuple[Any, ...]
    inputs: dict[str, Any]
    state_angles: Mask  # (d,); a point's further coordinates are noise
    width: int | None  # how many outputs are due, if that is known
    observed: Mask | None = None  # the outputs to keep, if not all


def evaluate(call: Call, stack: Stack, unit_points: Array) -> Array:
    """Return the model's values (k, p, m) at each component's copy of `unit_points` (d, p)."""
    points = kernels.place_points(stack.means, stack.factors, unit_points)
    values = call_model(call, points).reshape(len(stack.means), unit_points.shape[1], -1)
    if not kernels.all_finite(values):
        # Placed again, since the model may have written to them.
        points = kernels.place_points(stack.means, stack.factors, unit_points)
        rows = values.reshape(len(points), -1)
        bad = np.flatnonzero(~np.isfinite(rows).all(axis=1))[0]
        raise ValueError(
            f"{call.name} returned {rows[bad].tolist()} at the point {points[bad].tolist()}; "
            "it must be finite for several standard deviations around the estimate"
        )
    return values


def call_model(call: Call, points: Array) -> Array:
    """Return the observed outputs (n, m) at `points` (n, d), which the model may overwrite."""
    function, args, inputs = call.function, call.args, call.inputs
    count, dim = len(points), len(call.state_angles)
    parts = (points,) if points.shape[1] == dim else (points[:, :dim], points[:, dim:])
    if call.vectorized:
        result = function(*parts, *args, **inputs)
    else:
        # Each result is copied at once, in case the model reuses one buffer.
        result = [np.array(function(*x, *args, **inputs)) for x in zip(*parts, strict=True)]
    values = checks.as_floats(result, f"what {call.name} returns")
    shape = values.shape
    if values.ndim == 1 or (values.ndim == 3 and shape[2] == 1):
        values = values.reshape(len(values), -1)
    if values.ndim != 2 or len(values) != count or call.width not in (None, values.shape[1]):
        width = "m" if call.width is None else call.width
        got, due = (shape, f"({count}, {width})") if call.vectorized else (shape[1:], f"({width},)")
        given = parts[0].shape if call.vectorized else (dim,)
        raise ValueError(f"{call.name} returned shape {got} for x of shape {given}; expected {due}")
    return values if call.observed is None else np.ascontiguousarray(values[:, call.observed])


def unwrap_wide(
    call: Call, stack: Stack, unit_points: Array, values: Array, angles: Mask
) -> tuple[Array, Mask]:
    """Return the values, and the outputs whose offsets from the centre are still to be wrapped.

    A wrapped offset is right while it is under half a turn. Where a state angle is wider than
    that, an output that follows it is unwrapped along with it.
    """
    swings = stack.factors[:, : len(call.state_angles)][:, call.state_angles] @ unit_points
    if np.abs(swings).max() < 0.75 * np.pi:
        return values, angles
    guides = np.concatenate([np.zeros_like(swings[:, :1]), swings, -swings], axis=1)
    values, components = values.copy(), np.arange(len(values))
    for a in np.flatnonzero(angles):
        centres = values[:, :1, a]
        misses = wrap((values[:, :, a] - centres)[:, None] - guides)
        best = np.argmin(np.sum(misses**2, axis=2), axis=1)
        values[:, :, a] = centres + guides[components, best] + misses[components, best]
    return values, np.zeros_like(angles)


def resolution(call: Call, stack: Stack) -> Array:
    """Estimate the rounding error (m,) of each output, from the size of what goes into it."""
    heaviest = np.argmax(stack.log_weights)
    mean = stack.means[heaviest]
    nudge = 1e-7
    sizes = np.abs(mean) + np.linalg.norm(stack.factors[heaviest], axis=1)
    with np.errstate(all="ignore"):
        values = call_model(
            call, np.vstack([mean, mean - np.diag(np.copysign(nudge * sizes, mean))])
        )
        terms = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0.0) / nudge
    return 16 * np.finfo(float).eps * (np.abs(values[0]) + terms.sum(axis=0))
