"""Calling a user's model on many points at once, and checking what comes back."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf.base import checks
from gsf.base.arrays import LARGEST, Array, Mask
from gsf.step.bounds import Bounds
from gsf.step.compiled_models import compiled_loop

# These speak of the code or the machine, and not of the point at which a model was called.
_BUGS = (
    AttributeError,
    ImportError,
    KeyError,
    MemoryError,
    NameError,
    NotImplementedError,
    OSError,
    RecursionError,
    StopIteration,
    SyntaxError,
    TypeError,
)


class Call(NamedTuple):
    """A model, with its arguments for one step."""

    name: str  # "f", "h" or "g", for messages
    function: Callable[..., Any]
    vectorized: bool
    args: tuple[Any, ...]
    inputs: Mapping[str, Any]
    state_angles: Mask  # (d,); a point's further coordinates are noise
    width: int | None  # how many outputs are due, if that is known
    output_angles: Mask  # (m,), of the observed outputs
    answers: list[Any]  # to the step's first points, if it was called there already
    observed: Mask | None = None  # the outputs to keep, if not all
    bounds: Bounds | None = None
    anchors: Array | None = None  # points where it is defined, once it was found not to be at some


class Values(NamedTuple):
    """A model's outputs (n, m): NaN where it is undefined or out of bounds, inf for overflow."""

    outputs: Array
    errors: dict[int, Exception]  # what it raised, by row


def _ask(
    function: Any,
    vectorized: bool,
    parts: tuple[Array, ...],
    args: tuple[Any, ...],
    inputs: Mapping[str, Any],
) -> Any:
    try:
        if vectorized:
            return function(*parts, *args, **inputs)
        looped = (
            compiled_loop(function, parts, args, inputs) if hasattr(function, "py_func") else None
        )
        if looped is not None:
            return looped
        # Each result is copied at once, in case the model reuses one buffer.
        array = np.array
        if len(parts) == 1 and not inputs:
            return (
                [array(function(x, *args)) for x in parts[0]]
                if args
                else [array(function(x)) for x in parts[0]]
            )
        return [array(function(*x, *args, **inputs)) for x in zip(*parts, strict=True)]
    except _BUGS:
        raise
    except Exception as error:
        return error


def _ask_quietly(*arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return _ask(*arguments)


# Returns a model's answer as it is, or an error that could mean "not defined here". As a decorator
# errstate is twice as fast, but it can be entered twice at a time only from NumPy 2 on.
ask = _ask_quietly if np.__version__.startswith("1.") else np.errstate(all="ignore")(_ask)


def as_outputs(answer: Any, count: int, width: int | None) -> Array | None:
    """Return a model's answer as a new array (count, width), if it is plainly that."""
    try:
        values = np.array(answer, order="C")
    except (TypeError, ValueError):
        return None
    if values.dtype.char != "d":
        return None
    if values.shape == (count, width):
        return values
    return values[:, None].copy() if width == 1 and values.shape == (count,) else None


def call_at_once(call: Call, points: Array) -> Array | Exception:
    """Return the observed outputs (n, m) at `points` (n, d), which the model may overwrite.

    An error that could mean "not defined here" is returned, and any other is raised.
    """
    dim = len(call.state_angles)
    parts = (points,) if points.shape[1] == dim else (points[:, :dim], points[:, dim:])
    answer = (
        call.answers.pop()
        if call.answers
        else ask(call.function, call.vectorized, parts, call.args, call.inputs)
    )
    if isinstance(answer, Exception):
        return answer
    values = as_outputs(answer, len(points), call.width)
    values = _checked(call, answer, len(points)) if values is None else values
    return values if call.observed is None else np.ascontiguousarray(values[:, call.observed])


def call_where_defined(call: Call, points: Array) -> Values:
    """Call the model at those of `points` (n, d) that are in bounds, and go on where it fails."""
    rows = np.arange(len(points))
    pending = [rows if call.bounds is None else rows[call.bounds.hold(points)]]
    found, errors = [], {}
    while pending:
        part = pending.pop()
        result = call_at_once(call, points[part]) if len(part) else None
        if isinstance(result, np.ndarray):
            found.append((part, result))
        elif result is not None and len(part) == 1:
            errors[int(part[0])] = result
        elif result is not None:
            pieces = 2 if call.vectorized and len(part) > 8 else min(len(part), 8)
            pending += np.array_split(part, pieces)[::-1]
    due = (call.width or 1) if call.observed is None else int(call.observed.sum())
    outputs = np.full((len(points), found[0][1].shape[1] if found else due), np.nan)
    for part, result in found:
        outputs[part] = result
    outputs[[row for row, error in errors.items() if isinstance(error, OverflowError)]] = np.inf
    outputs[np.abs(outputs) >= LARGEST] *= np.inf
    return Values(outputs, errors)


def has_value(outputs: Array) -> Mask:
    """Say which rows of (n, m) are finite."""
    return np.asarray(np.isfinite(outputs).all(axis=1))


def _checked(call: Call, result: Any, count: int) -> Array:
    name = f"what {call.name} returns"
    try:
        values = checks.as_floats(result, name)
    except ValueError:
        values = _with_holes(result, call.vectorized, name)
    shape, dim = values.shape, len(call.state_angles)
    if values.ndim == 1 or (values.ndim == 3 and shape[2] == 1):
        values = values.reshape(len(values), -1)
    if values.ndim != 2 or len(values) != count or call.width not in (None, values.shape[1]):
        if not call.vectorized and call.width and np.isnan(values).all():
            values = np.full((count, call.width), np.nan)
        else:
            width = "m" if call.width is None else call.width
            got, given, due = shape[1:], (dim,), f"({width},)"
            if call.vectorized:
                got, given, due = shape, (count, dim), f"({count}, {width})"  # type: ignore[assignment]
            raise ValueError(
                f"{call.name} returned shape {got} for x of shape {given}; expected {due}"
            )
    return values


def _with_holes(result: Any, vectorized: bool, name: str) -> Array:
    """Read two more ways to say "undefined": a complex root, and one NaN in place of a vector."""
    if not vectorized:
        shape = max((row.shape for row in result), key=lambda s: (np.prod(s), len(s)))
        holes = [row.size == 1 and row.dtype.kind == "f" and np.isnan(row).all() for row in result]
        blank = np.full(shape, np.nan)
        result = [blank if hole else row for row, hole in zip(result, holes, strict=True)]
    try:
        array = np.asarray(result)
    except ValueError:
        return checks.as_floats(result, name)
    if array.dtype.kind == "c":
        array = np.where(array.imag == 0, array.real, np.nan)
    return checks.as_floats(array, name)
