"""What kernels are written in: numbers that hold one value for each of several components.

A *lanes* value is a few floats side by side in a vector register, and its arithmetic is that of
one float. So a kernel reads as if it worked on one Gaussian, and works on a *block* of four. A
*view* is a pointer with a row length, indexed as ``v[i]`` or ``v[i, j]``; a *tile* is a view of
lanes. Views are free to make and pass, but check no bounds and do not keep their array alive.

The functions here say in NumPy what each operation means, and run while a kernel is interpreted.
There one float stands for `LANES` equal ones, which makes a block of one Gaussian five times as
fast. `lowering` turns them into LLVM's vector instructions, which exist for every processor.
"""

import ctypes
import math
from typing import Any

import numpy as np

LANES = 4
WIDE = 16  # for long rows of independent work, which then hides the latency of a division

Lanes = Any  # or one float: most helpers serve both
View = Any
Rows = tuple[int, int, int, int]  # the rows of a table that a block holds
Shapes = tuple[tuple[int, int], ...]

VALUES_MADE = [0]  # in Python, where each takes a call of NumPy; the interpreter counts it as work


class _Value(np.ndarray):
    """Lanes, which like a float are never changed in place."""

    __iadd__: Any = np.ndarray.__add__
    __isub__: Any = np.ndarray.__sub__
    __imul__: Any = np.ndarray.__mul__
    __iand__: Any = np.ndarray.__and__
    __ior__: Any = np.ndarray.__or__

    def __array_finalize__(self, source: Any) -> None:
        VALUES_MADE[0] += 1


# NumPy's floats, unlike Python's, divide by zero and compare as compiled code does.
_float = np.float64
_ZERO = _float(0)
_MODEL = ctypes.CFUNCTYPE(
    ctypes.c_int32, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_double, ctypes.c_void_p
)


class _View:
    """The numbers of a flat array from `start` on."""

    __slots__ = ("flat", "start", "stride")

    def __init__(self, flat: Any, start: int, stride: int) -> None:
        self.flat, self.start, self.stride = flat, start, stride

    def __getitem__(self, index: Any) -> Any:
        if type(index) is tuple:
            return self.flat[self.start + index[0] * self.stride + index[1]]
        return self.flat[self.start + index]

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(index) is tuple:
            index = index[0] * self.stride + index[1]
        self.flat[self.start + index] = value


class _Tile(_View):
    """Lanes in a list."""

    __slots__ = ()

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(index) is tuple:
            index = index[0] * self.stride + index[1]
        is_lanes = type(value) is _float or type(value) is _Value
        self.flat[self.start + index] = value if is_lanes else _float(value)


class _Groups:
    """The floats of a flat array, `width` at a time."""

    __slots__ = ("floats", "width")

    def __init__(self, floats: Any, width: int) -> None:
        self.floats, self.width = floats.view(_Value), width

    def __getitem__(self, index: int) -> Lanes:
        return self.floats[index * self.width : (index + 1) * self.width].copy()

    def __setitem__(self, index: int, value: Lanes) -> None:
        self.floats[index * self.width : (index + 1) * self.width] = value


def view(array: Any) -> View:
    """Return a view of a C-ordered array, whose rows are those of its first axis."""
    return _View(array.reshape(-1), 0, math.prod(array.shape[1:]))


def part(whole: View, start: int, stride: int) -> View:
    """Return the view from entry `start` on, with rows of `stride` entries."""
    return type(whole)(whole.flat, whole.start + start, stride)


def row(whole: View, index: int) -> View:
    """Return the view from one row on."""
    return type(whole)(whole.flat, whole.start + index * whole.stride, whole.stride)


def as_lanes(floats: View) -> View:
    """Return a view of the same floats, `LANES` at a time."""
    return _View(_Groups(floats.flat[floats.start :], LANES), 0, floats.stride // LANES)


def as_wide(floats: View) -> View:
    """Return a view of the same floats, `WIDE` at a time."""
    return _View(_Groups(floats.flat[floats.start :], WIDE), 0, floats.stride // WIDE)


def room(shapes: Shapes) -> int:
    """Return how many floats tiles of these shapes need."""
    return LANES * sum(rows * columns for rows, columns in shapes)


def tiles(memory: Any, shapes: Shapes) -> Any:
    """Divide the first `room(shapes)` floats of an empty array into tiles, and use them so only."""
    flat, start, made = [_ZERO] * (room(shapes) // LANES), 0, []
    for rows, columns in shapes:
        made.append(_Tile(flat, start, columns))
        start += rows * columns
    return tuple(made)


def keep(arrays: Any) -> None:
    """Mark the last use of arrays that were reached through views; Numba frees them after it."""


def gather(table: View, rows: Rows, column: int) -> Lanes:
    """Return one column of a block's rows."""
    (a, b, c, d), flat, start, stride = rows, table.flat, table.start + column, table.stride
    if a == b == c == d:
        return flat[start + a * stride]
    places = [start + a * stride, start + b * stride, start + c * stride, start + d * stride]
    return flat.take(places).view(_Value)


def scatter(table: View, rows: Rows, column: int, value: Lanes) -> None:
    """Write one column of a block's rows."""
    (a, b, c, d), flat, start, stride = rows, table.flat, table.start + column, table.stride
    if a == b == c == d and type(value) is not _Value:
        flat[start + a * stride] = value
    else:
        places = [start + a * stride, start + b * stride, start + c * stride, start + d * stride]
        flat.put(places, value)


def lane(value: Lanes, index: int) -> Any:
    """Return one lane."""
    return value[index] if type(value) is _Value else value


def zero_like(like: Lanes) -> Lanes:
    """Return 0 in as many lanes."""
    return np.zeros(len(like)).view(_Value) if type(like) is _Value else _ZERO


def positions(like: Lanes) -> Lanes:
    """Return 0, 1, 2, … in as many lanes."""
    return np.arange(len(like) if type(like) is _Value else LANES, dtype=float).view(_Value)


def where(mask: Lanes, ifso: Lanes, ifnot: Lanes) -> Lanes:
    """Choose in each lane."""
    if type(mask) is _Value or type(ifso) is _Value or type(ifnot) is _Value:
        return np.asarray(np.where(mask, ifso, ifnot), float).view(_Value)
    chosen = ifso if mask else ifnot
    return chosen if type(chosen) is _float else _float(chosen)


def any_of(mask: Lanes) -> bool:
    """Say whether any lane is true."""
    return True in mask.tolist() if type(mask) is _Value else bool(mask)


def sum_of(value: Lanes) -> float:
    """Add the lanes up."""
    return np.add.reduce(np.asarray(value)) if type(value) is _Value else LANES * _float(value)


def least_of(value: Lanes) -> float:
    """Return the smallest of lanes that hold no NaN."""
    return _float(min(value.tolist()) if type(value) is _Value else value)


def sqrt(value: Lanes) -> Lanes:
    """Return the square root."""
    return np.sqrt(value)


def floor(value: Lanes) -> Lanes:
    """Round down."""
    return np.floor(value)


def log(value: Lanes) -> Lanes:
    """Return the natural logarithm."""
    return np.log(value)


def exp(value: Lanes) -> Lanes:
    """Return the exponential."""
    return np.exp(value)


def call_model(address: int, points: View, count: int, dt: float, values: View) -> bool:
    """Call a compiled model, as `gsf.step.model.compiled` makes it; say whether it answered."""
    given, answers = (each.flat[each.start :].ctypes.data for each in (points, values))
    return bool(_MODEL(int(address))(given, count, dt, answers))
