"""Calling a user's model on many points at once, and checking what comes back."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf.base import checks
from gsf.base.arrays import FLOAT, LARGEST, Array, Mask
from gsf.base.quiet import quietly
from gsf.step.bounds import Bounds
from gsf.step.model.compiled import compiled_loop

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
    SystemError,
    TypeError,
)
_NO_ANGLE = np.zeros(1, dtype=bool)
_NUMBERS = frozenset({float, int, np.float64})


class Call(NamedTuple):
    """A model, with its arguments for one step."""

    args: tuple[Any, ...]
    inputs: Mapping[str, Any]
    name: str  # "f", "h" or "g", for messages
    function: Callable[..., Any]
    vectorized: bool
    state_angles: Mask  # (d,); a point's further coordinates are noise
    width: int | None  # how many outputs are due, if that is known
    output_angles: Mask  # (m,), of the observed outputs
    observed: Mask | None = None  # the outputs to keep, if not all
    bounds: Bounds | None = None
    anchors: Array | None = None  # points where it is defined, once it was found not to be at some
    answers: list[Any] | None = None  # to the step's first points, if it was called there already
    edge: Any = None  # what stands between it and the step, if anything: see `gsf.step.chart`

    @classmethod
    def of(cls, name: str, function: Any, vectorized: bool, angles: Mask, **more: Any) -> "Call":
        """Return the call of a function of a state with those `angles`, whose output has none."""
        own: Any = {"args": (), "inputs": {}, "width": None, "output_angles": _NO_ANGLE} | more
        return cls(**own, name=name, function=function, vectorized=vectorized, state_angles=angles)


def as_given(call: Call, point: Array) -> list[float]:
    """Return a point as the model gets it, for a message."""
    chart = call.edge and call.edge.before
    return list((chart.states(point[None])[0] if chart else point).tolist())


class Values(NamedTuple):
    """A model's outputs (n, m): NaN where it is undefined or out of bounds, inf for overflow."""

    outputs: Array
    errors: dict[int, Exception]  # what it raised, by row


def _each_point(call: Call, parts: tuple[Array, ...]) -> Any:
    args, inputs, function = call.args, call.inputs, call.function
    if (looped := compiled_loop(function, parts, args, inputs)) is not None:
        return looped
    # Each result is copied at once, in case the model reuses one buffer.
    plain, own = np.ndarray, _own
    if len(parts) > 1 or inputs:
        return [own(function(*x, *args, **inputs)) for x in zip(*parts, strict=True)]
    if args:
        (dt,) = args
        return [y.copy() if type(y := function(x, dt)) is plain else own(y) for x in parts[0]]
    return [y.copy() if type(y := function(x)) is plain else own(y) for x in parts[0]]


def _own(answer: Any) -> Any:
    """Return a copy of one point's answer; numbers can wait to become an array with the rest."""
    kind = type(answer)
    if kind in _NUMBERS:
        return answer
    if (kind is list or kind is tuple) and _NUMBERS.issuperset(map(type, answer)):
        return answer[:]
    return np.array(unmasked(answer))


def unmasked(answer: Any) -> Any:
    """Return a function's answer with NaN for what is masked; `np.array` would drop the mask."""
    if type(answer) is np.ndarray:
        return answer
    if isinstance(answer, list | tuple):
        return [unmasked(each) for each in answer]
    if isinstance(answer, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(answer), np.nan, answer.data)
    return answer


def call_aloud(call: Call, points: Array) -> Array | Exception:
    """Return the observed outputs (n, m) at `points` (n, d), which the model may overwrite.

    An error that could mean "not defined here" is returned, and any other is raised. The outputs
    may be the model's own buffer: they must not be changed, nor used after its next call.
    """
    if call.edge is not None and not call.answers:
        return call.edge.values(call, points)
    count, size = points.shape
    dim, args = len(call.state_angles), call.args
    try:
        if call.answers:
            values = call.answers.pop()
        elif size != dim or call.inputs or not call.vectorized:
            parts = (points,) if size == dim else (points[:, :dim], points[:, dim:])
            if call.vectorized:
                values = call.function(*parts, *call.args, **call.inputs)
            else:
                values = _each_point(call, parts)
        elif args:  # Only f has any, and a call with a star is slow.
            values = call.function(points, args[0])
        else:
            values = call.function(points)
    except _BUGS:
        raise
    except Exception as error:
        return error
    if type(values) is not np.ndarray or (values.dtype is not FLOAT and values.dtype != FLOAT):
        if isinstance(values, Exception):
            return values
        values = _checked(call, values, count)
    elif values.shape != (count, call.width):
        is_flat = call.width == 1 and values.shape == (count,)
        values = values.reshape(count, 1).copy() if is_flat else _checked(call, values, count)
    elif not values.flags.carray:
        values = values.copy()
    return values if call.observed is None else np.ascontiguousarray(values[:, call.observed])


call_at_once = quietly(call_aloud)


def call_where_defined(call: Call, points: Array) -> Values:
    """Call the model at those of `points` (n, d) that are in bounds, and go on where it fails."""
    rows = np.arange(len(points))
    pending = [rows if call.bounds is None else rows[call.bounds.hold(points)]]
    found, errors = [], {}
    while pending:
        part = pending.pop()
        result = call_at_once(call, points[part]) if len(part) else None
        if isinstance(result, np.ndarray):
            found.append((part, result.copy() if pending else result))
        elif result is not None and len(part) == 1:
            errors[int(part[0])] = result
        elif result is not None:
            pieces = 2 if call.vectorized and len(part) > 8 else min(len(part), 8)
            pending += np.array_split(part, pieces)[::-1]
    due = (call.width or 1) if call.observed is None else int(call.observed.sum())
    outputs = np.full((len(points), found[0][1].shape[1] if found else due), np.nan)
    for part, result in found:
        outputs[part] = result
    for row, error in errors.items():
        outputs[row] = np.inf if isinstance(error, OverflowError) else np.nan
    outputs[np.abs(outputs) >= LARGEST] *= np.inf
    return Values(outputs, errors)


def has_value(outputs: Array) -> Mask:
    """Say which rows of (n, m) are finite."""
    return np.asarray(np.isfinite(outputs).all(axis=1))


def _checked(call: Call, result: Any, count: int) -> Array:
    name, result = f"what {call.name} returns", unmasked(result) if call.vectorized else result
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
        result = [np.asarray(row) for row in result]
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
