"""Calling a model that the user gave to `numba.njit`, without Python between its points.

What is compiled here holds a copy of the model's code. It is kept for later filters, since a fit
builds hundreds, but only until the user has the model compiled again.
"""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from gsf.base.arrays import Array


def is_jitted(function: Any) -> bool:
    """Say whether Numba compiles `function`, and lets us tell when it has done so again."""
    return hasattr(function, "py_func") and isinstance(getattr(function, "overloads", 0), dict)


def _version(function: Any) -> Any:
    """Return what `recompile` replaces, or None if nothing is compiled yet."""
    # Read as a plain dict, since an ordered one would hash the types of all arguments.
    for first in dict.values(function.overloads):
        return first
    return None


@functools.lru_cache(maxsize=128)
def _kept(function: Any, *purpose: Any) -> list[tuple[Any, Any]]:
    """Return the place of a function's version, and of what was made from that for a `purpose`."""
    return [(object(), None)]


class _Input(str):
    """The name of an input, which stands for its value."""


class _Loop:
    """One function's loop over points. It takes `leading` arguments before them."""

    def __init__(self, function: Any, parts: int, leading: int) -> None:
        import numba

        self.signature = inspect.signature(function.py_func)
        self.arguments = len(self.signature.parameters)
        self.refused: set[tuple[type, ...]] = set()  # arguments that it cannot be compiled for
        self._orders: dict[tuple[Any, ...], tuple[Any, ...]] = {}

        @numba.njit
        def as_row(value: Any) -> Any:
            return np.asarray(value).ravel()

        def one_part(x: Array, _: Array, i: int, rest: tuple[Any, ...]) -> Any:
            return function(x[i], *rest)

        def two_parts(x: Array, noise: Array, i: int, rest: tuple[Any, ...]) -> Any:
            return function(x[i], noise[i], *rest)

        def after_z(x: Array, _: Array, i: int, rest: tuple[Any, ...]) -> Any:
            return function(rest[0], x[i], *rest[1:])

        at = numba.njit(after_z if leading else one_part if parts == 1 else two_parts)

        @numba.njit
        def loop(x: Array, noise: Array, rest: tuple[Any, ...]) -> Array:
            outputs = np.empty((0, 0))
            for i in range(len(x)):
                row = as_row(at(x, noise, i, rest))
                if i == 0:
                    outputs = np.empty((len(x), len(row)))
                if len(row) != outputs.shape[1]:
                    raise ValueError("the model's output changes its length from point to point")
                for j in range(len(row)):
                    outputs[i, j] = row[j]
            return outputs

        self.run = loop

    def in_order(self, given: int, inputs: Mapping[str, Any]) -> tuple[Any, ...]:
        """Return the arguments that follow so many `given` ones: the inputs, and any defaults."""
        if (order := self._orders.get(key := (given, *inputs))) is None:  # Binding is slow.
            bound = self.signature.bind(*range(given), **{name: _Input(name) for name in inputs})
            bound.apply_defaults()
            order = self._orders[key] = bound.args[given:]
        return tuple([inputs[each] if type(each) is _Input else each for each in order])


def compiled_loop(
    function: Any, parts: tuple[Array, ...], args: tuple[Any, ...], inputs: Mapping[str, Any]
) -> Array | None:
    """Return the outputs (n, m), or None if the model has to be called from Python after all."""
    leading: tuple[Any, ...] = ()
    if type(function) is functools.partial and len(function.args) == 1 and not function.keywords:
        function, leading = function.func, function.args  # as for log_p and its z
    if not is_jitted(function) or len(leading) + len(parts) > 2:
        return None
    if (version := _version(function)) is None:
        function(*leading, *(part[0].copy() for part in parts), *args, **inputs)
        version = _version(function)
    kept = _kept(function, len(parts), len(leading))
    if kept[0][0] is not version:
        kept[0] = version, _Loop(function, len(parts), len(leading))
    loop, given = kept[0][1], len(leading) + len(parts)
    if inputs or given + len(args) < loop.arguments:
        args += loop.in_order(given + len(args), inputs)
    rest = leading + args
    if loop.refused and tuple(map(type, rest)) in loop.refused:
        return None
    try:
        x = np.ascontiguousarray(parts[0])
        return loop.run(x, np.ascontiguousarray(parts[1]) if len(parts) > 1 else x, rest)
    except Exception as error:
        if not type(error).__module__.startswith("numba"):
            raise
        loop.refused.add(tuple(map(type, rest)))
        return None


def entry_point(function: Any, vectorized: bool, dim: int, width: int, takes_dt: bool) -> Any:
    """Return the model as a C function for the kernels' `call_model`, or None if it is none.

    Kernels call it by its address, so a new model does not compile them again. Whatever goes
    wrong in it is left for Python to find, with a proper message.
    """
    if not is_jitted(function):
        return None
    kept = _kept(function, vectorized, dim, width, takes_dt)
    if kept[0][0] is not _version(function):
        compiled = _c_function(function, vectorized, dim, width, takes_dt)
        kept[0] = _version(function), compiled
    return kept[0][1]


def _c_function(function: Any, vectorized: bool, dim: int, width: int, takes_dt: bool) -> Any:
    import numba
    from numba import types

    # The model is an argument, so that it is compiled itself and has a version, even if its author
    # asked for it to be inlined.
    at = numba.njit((lambda f, x, dt: f(x, dt)) if takes_dt else (lambda f, x, dt: f(x)))

    def at_once(points: Array, dt: float, values: Array) -> bool:
        result = at(function, points, dt)
        if len(result) != len(values) or result.size != values.size:
            return False
        for i, value in enumerate(result.flat):
            values[i // width, i % width] = value
        return True

    def each(points: Array, dt: float, values: Array) -> bool:
        for i in range(len(points)):
            result = np.asarray(at(function, points[i], dt))
            if result.size != width:
                return False
            for j, value in enumerate(result.flat):
                values[i, j] = value
        return True

    fill = numba.njit(at_once if vectorized else each)

    def answer(points: Any, count: int, dt: float, values: Any) -> int:
        try:
            return fill(
                numba.carray(points, (count, dim)), dt, numba.carray(values, (count, width))
            )
        except Exception:
            return False

    pointer = types.CPointer(types.float64)
    try:
        return numba.cfunc(types.int32(pointer, types.intp, types.float64, pointer))(answer)
    except Exception:
        return None
