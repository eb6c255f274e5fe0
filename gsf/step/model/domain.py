"""What a step does when its model is undefined at some points: the state is impossible there."""

from typing import Any

import numpy as np

from gsf.base.arrays import Array, Mask
from gsf.base.lattice import cached_normal_points
from gsf.base.stack import Stack
from gsf.step.doubt import warn
from gsf.step.model.calls import Call, as_given, call_where_defined, has_value
from gsf.step.model.evaluation import Undefined
from gsf.step.settings import Settings
from gsf.step.truncate import cut

# Beyond this share of the mass it is no matter of tails: the user must say what is meant.
_MOST_OUTSIDE = 1 / 3
_SURVEY_POINTS = 96
_REACH = 3.5  # sds within which an edge is sought
_SLIGHT = 2.5  # sds from an edge, at which a component is left whole


def survey(stack: Stack, call: Call, found: Undefined) -> tuple[Array, Array]:
    """Return points (n, d) where the model is defined, and each component's share (k,) outside.

    Raises if too much is outside: the model's own error, if it works nowhere.
    """
    count, dim = stack.means.shape
    unit = np.vstack([np.zeros(dim), cached_normal_points(max(12, _SURVEY_POINTS // count), dim)])
    points = (stack.means[:, None] + unit @ stack.factors.transpose(0, 2, 1)).reshape(-1, dim)
    outputs = call_where_defined(call, points).outputs
    defined = has_value(outputs)
    # A sensor that overflows only says that the state is not out there.
    outside = (
        np.isnan(outputs).any(axis=1) & ~np.isinf(outputs).any(axis=1)
        if call.name == "h"
        else ~defined
    )
    if call.bounds is not None:
        outside &= call.bounds.hold(points)
    shares = outside.reshape(count, -1)[:, 1:].mean(axis=1)
    share = float(stack.weights @ shares)
    if share > _MOST_OUTSIDE or not defined.any():
        raise refusal(call, found, share if defined.any() else 1.0)
    return points[defined], shares


def refusal(call: Call, found: Undefined, share: float) -> Exception:
    """Return the error for a model that is undefined on `share` of the mass."""
    place, error = f"at the point {as_given(call, found.point)}", found.error
    remedy = "if the state cannot be there, give the filter bounds=(low, high)"
    if call.name == "g":
        remedy = "narrow the prior, or define g there"
    elif call.bounds is not None:
        remedy = f"tighten bounds=, or define {call.name} there"
    if error is not None and share == 1:
        error.add_note(f"{call.name} raised this {place}, and all around the estimate; {remedy}")
        return error
    fault = f"returned {found.output.tolist()}" if error is None else f"raised {error!r}"
    refused = ValueError(
        f"{call.name} {fault} {place}, and is undefined for about {share:.0%} of the estimate; "
        f"{remedy}"
    )
    refused.__cause__ = error
    return refused


def without_masks(call: Call, point: Array) -> Call | None:
    """Return the call with its masks ignored, and warn, if that gives it a value at `point`.

    This is the way out where so much is masked that a step would be refused.
    """

    def data(answer: Any) -> Any:
        if isinstance(answer, list | tuple):
            return [data(each) for each in answer]
        return answer.data if isinstance(answer, np.ma.MaskedArray) else answer

    def function(*args: Any, **inputs: Any) -> Any:
        return data(call.function(*args, **inputs))

    bare = call._replace(function=function, answers=None)
    masked, plain = (call_where_defined(each, point[None]).outputs for each in (call, bare))
    if not np.isnan(masked).any() or np.isnan(plain).any():
        return None
    warn(
        f"{call.name} is masked on too much of the estimate for that to be cut off, so the numbers "
        "under its mask were used. If the state cannot be there, give the filter bounds=(low, "
        "high); for a missing entry of a measurement, mask z"
    )
    return bare


def confine(stack: Stack, call: Call, outside: Array, settings: Settings) -> Stack:
    """Remove the mass that lies where the model is undefined, taking each edge to be flat."""
    for turn in range(2):  # A table has two ends.
        astray = ~_defined(call, stack.means)
        lost = astray & (outside > 0.2) if turn == 0 else np.zeros_like(astray)
        if lost.any() and not lost.all():
            stack, astray = stack.take(~lost).normalised()[0], astray[~lost]
        ahead, behind = _distances_to_edge(stack, call)
        normals = np.where(ahead <= behind, 1 / ahead, -1 / behind)
        depths = 1 / np.maximum(np.linalg.norm(normals, axis=1), 1e-9)
        chosen = (depths < _SLIGHT) & ~astray
        # The pieces of a cut leak a little themselves, and that is no reason to cut again.
        if stack.weights @ (chosen * np.exp(-0.5 * depths**2)) < 0.04 + 0.1 * turn:
            break
        no_end = np.full(len(depths), -np.inf)
        stack, _ = cut(stack, chosen, normals * depths[:, None], no_end, depths, settings)
    return stack


def _distances_to_edge(stack: Stack, call: Call) -> Array:
    """Return (2, k, d): how many sds the model is defined for, both ways along each axis."""
    count, dim = stack.means.shape
    axes = stack.factors.transpose(0, 2, 1)
    steps = np.stack([axes, -axes]).reshape(-1, dim)
    origins = np.tile(np.repeat(stack.means, dim, axis=0), (2, 1))
    # An edge that is near along one axis is met far out along an axis that is almost parallel.
    rays = np.flatnonzero(~_defined(call, origins + _REACH * np.sqrt(dim) * steps))
    near, far = np.zeros(len(rays)), np.full(len(rays), _REACH * np.sqrt(dim))
    for _ in range(11):
        middle = (near + far) / 2
        defined = _defined(call, origins[rays] + middle[:, None] * steps[rays])
        near, far = np.where(defined, middle, near), np.where(defined, far, middle)
    distances = np.full(len(steps), np.inf)
    distances[rays] = (near + far) / 2
    return distances.reshape(2, count, dim)


def _defined(call: Call, points: Array) -> Mask:
    """Say where the model has a value. What is out of bounds has been cut off already."""
    defined = has_value(call_where_defined(call, points).outputs)
    return defined if call.bounds is None else defined | ~call.bounds.hold(points)
