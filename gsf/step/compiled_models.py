"""A compiled loop over the points, for a per-point model that the user gave to `numba.njit`."""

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
