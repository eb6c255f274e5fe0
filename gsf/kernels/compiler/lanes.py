"""What kernels are written in: numbers that hold one value for each of several components.

A *lanes* value is a few floats side by side in a vector register, and its arithmetic is that of
one float. So a kernel reads as if it worked on one Gaussian, and works on a *block* of four. A
*view* is a pointer with a row length, indexed as ``v[i]`` or ``v[i, j]``; a *tile* is a view of
lanes. Views are free to make and pass, but check no bounds and do not keep their array alive.

The functions here say in NumPy what each operation means, and run when Numba is switched off.
`lowering` turns them into LLVM's vector instructions, which exist for every processor.
"""

import math
from typing import Any

import numpy as np

LANES = 4
WIDE = 16  # for long rows of independent work, which then hides the latency of a division

Lanes = Any  # or one float: most helpers serve both
View = Any
Rows = tuple[int, int, int, int]  # the rows of a table that a block holds
Shapes = tuple[tuple[int, int], ...]


class _Value(np.ndarray):
    """Lanes, which like a float are never changed in place."""

    __iadd__: Any = np.ndarray.__add__
    __isub__: Any = np.ndarray.__sub__
    __imul__: Any = np.ndarray.__mul__
    __iand__: Any = np.ndarray.__and__
    __ior__: Any = np.ndarray.__or__


class _View:
    def __init__(self, flat: Any, stride: int, width: int = 1) -> None:
        self.flat, self.stride, self.width = flat, stride, width

    def _start(self, index: Any) -> int:
        return self.width * (index[0] * self.stride + index[1] if type(index) is tuple else index)

    def __getitem__(self, index: Any) -> Any:
        start = self._start(index)
        if self.width == 1:
            return self.flat[start]
        return self.flat[start : start + self.width].copy().view(_Value)

    def __setitem__(self, index: Any, value: Any) -> None:
        start = self._start(index)
        self.flat[start : start + self.width] = value


def view(array: Any) -> View:
    """Return a view of a C-ordered array, whose rows are those of its first axis."""
    return _View(array.reshape(-1), math.prod(array.shape[1:]))


def part(whole: View, start: int, stride: int) -> View:
    """Return the view from entry `start` on, with rows of `stride` entries."""
    return _View(whole.flat[start * whole.width :], stride, whole.width)


def row(whole: View, index: int) -> View:
    """Return the view from one row on."""
    return part(whole, index * whole.stride, whole.stride)


def as_lanes(floats: View) -> View:
    """Return a view of the same floats, `LANES` at a time."""
    return _View(floats.flat, floats.stride // LANES, LANES)


def as_wide(floats: View) -> View:
    """Return a view of the same floats, `WIDE` at a time."""
    return _View(floats.flat, floats.stride // WIDE, WIDE)


def room(shapes: Shapes) -> int:
    """Return how many floats tiles of these shapes need."""
    return LANES * sum(rows * columns for rows, columns in shapes)


def tiles(memory: Any, shapes: Shapes) -> Any:
    """Divide an array of `room(shapes)` floats into tiles."""
    return tuple(
        _View(memory[room(shapes[:i]) :], shape[1], LANES) for i, shape in enumerate(shapes)
    )


def keep(arrays: Any) -> None:
    """Mark the last use of arrays that were reached through views; Numba frees them after it."""


def gather(table: View, rows: Rows, column: int) -> Lanes:
    """Return one column of a block's rows."""
    return np.array([table[each, column] for each in rows]).view(_Value)


def scatter(table: View, rows: Rows, column: int, value: Lanes) -> None:
    """Write one column of a block's rows."""
    for each, entry in zip(rows, np.broadcast_to(value, LANES), strict=True):
        table[each, column] = entry


def lane(value: Lanes, index: int) -> Any:
    """Return one lane."""
    return value[index]


def zero_like(like: Lanes) -> Lanes:
    """Return 0 in as many lanes."""
    return np.zeros_like(like)


def positions(like: Lanes) -> Lanes:
    """Return 0, 1, 2, … in as many lanes."""
    return np.arange(len(like), dtype=float).view(_Value)


def where(mask: Lanes, ifso: Lanes, ifnot: Lanes) -> Lanes:
    """Choose in each lane."""
    chosen: Any = np.where(mask, ifso, ifnot)
    return chosen.view(_Value) if chosen.ndim else chosen[()]


def any_of(mask: Lanes) -> bool:
    """Say whether any lane is true."""
    return bool(np.any(mask))


def sum_of(value: Lanes) -> float:
    """Add the lanes up."""
    return np.asarray(value).sum()


def least_of(value: Lanes) -> float:
    """Return the smallest of lanes that hold no NaN."""
    return np.asarray(value).min()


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
    return False
