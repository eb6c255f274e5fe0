"""Calling a model that the user gave to `numba.njit`, without Python between its points."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from gsf.base.arrays import Array


class _Loop:
    """One function's loop. It is given up if Numba cannot compile it, as for a mixed tuple."""

    def __init__(self, function: Any, parts: int) -> None:
        import numba

        self.signature, self.usable = inspect.signature(function.py_func), True

        @numba.njit
        def as_row(value: Any) -> Any:
            return np.asarray(value).ravel()

        def one_part(x: Array, _: Array, i: int, rest: tuple[Any, ...]) -> Any:
            return function(x[i], *rest)

        def two_parts(x: Array, noise: Array, i: int, rest: tuple[Any, ...]) -> Any:
            return function(x[i], noise[i], *rest)

        at = numba.njit(one_part if parts == 1 else two_parts)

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


_loop_of = functools.lru_cache(maxsize=64)(_Loop)


def compiled_loop(
    function: Any, parts: tuple[Array, ...], args: tuple[Any, ...], inputs: Mapping[str, Any]
) -> Array | None:
    """Return the outputs (n, m), or None if the model has to be called from Python after all."""
    loop = _loop_of(function, len(parts))
    if not loop.usable:
        return None
    if inputs or len(parts) + len(args) < len(loop.signature.parameters):
        bound = loop.signature.bind(*parts, *args, **inputs)
        bound.apply_defaults()
        args = bound.args[len(parts) :]
    try:
        return loop.run(np.ascontiguousarray(parts[0]), np.ascontiguousarray(parts[-1]), args)
    except Exception as error:
        if not type(error).__module__.startswith("numba"):
            raise
        loop.usable = False
        return None


@functools.lru_cache(maxsize=64)
def entry_point(function: Any, vectorized: bool, dim: int, width: int, takes_dt: bool) -> Any:
    """Return the model as a C function for `gsf.kernels.lanes.call_model`, or None if it is none.

    Kernels call it by its address, so a new model does not compile them again. Whatever goes
    wrong in it is left for Python to find, with a proper message.
    """
    import numba
    from numba import types

    if numba.config.DISABLE_JIT or not numba.extending.is_jitted(function):
        return None
    at = numba.njit((lambda x, dt: function(x, dt)) if takes_dt else (lambda x, dt: function(x)))

    def at_once(points: Array, dt: float, values: Array) -> bool:
        result = at(points, dt)
        if len(result) != len(values) or result.size != values.size:
            return False
        for i, value in enumerate(result.flat):
            values[i // width, i % width] = value
        return True

    def each(points: Array, dt: float, values: Array) -> bool:
        for i in range(len(points)):
            result = np.asarray(at(points[i], dt))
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
    except numba.core.errors.NumbaError:
        return None
