"""Running a kernel as plain Python, and counting the work that it does there.

The unit of work is one turn of a loop over floats, which takes about half a microsecond.
"""

import builtins
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gsf.kernels.compiler.lanes import VALUES_MADE

Jitted = Any  # a kernel or a helper

_LOOP_START, _LANES_VALUE = 2, 2  # the work of starting a loop, and of one operation on lanes
_BYTES_PER_TURN = 1024  # of the arguments, which are copied and compared


class TooMuchWork(Exception):
    """The interpreter has given up a call, and left its arguments as they were."""


def parts_of(kernel: Jitted) -> set[Jitted]:
    """Return a kernel and all the helpers that it calls."""
    found, waiting = set(), [kernel]
    while waiting:
        if (each := waiting.pop()) not in found:
            found.add(each)
            waiting += _helpers_of(each).values()
    return found


def lines_in(parts: Iterable[Jitted]) -> int:
    """Return how many lines of code they have, which the time to compile them follows."""
    return sum(len({line for *_, line in each.py_func.__code__.co_lines()}) for each in parts)


def _helpers_of(part: Jitted) -> dict[str, Jitted]:
    named = {name: part.py_func.__globals__.get(name) for name in part.py_func.__code__.co_names}
    return {name: each for name, each in named.items() if hasattr(each, "py_func")}


class Interpreter:
    """A copy of a kernel and its helpers, in which `range` counts the `work` of every loop."""

    def __init__(self, kernel: Jitted) -> None:
        self.work, self._limit, self._values_seen = 0, 0.0, 0
        copies = {each: self._copy(each.py_func) for each in parts_of(kernel)}
        for original, copy in copies.items():
            copy.__globals__.update({n: copies[f] for n, f in _helpers_of(original).items()})
        self._function = copies[kernel]

    def run(self, args: tuple[Any, ...], limit: float) -> Any:
        """Return the kernel's result, unless that would take `work` to the limit."""
        arrays = list(_arrays_in(args))
        self._limit, self._values_seen = limit, VALUES_MADE[0]
        self._range(sum(each.nbytes for each in arrays) // _BYTES_PER_TURN)
        before = [each.tobytes() for each in arrays]
        try:
            with np.errstate(all="ignore"):
                return _as_compiled(self._function(*args))
        except BaseException:
            # Compiled code is never stopped half way, so not even Ctrl-C may leave half a result.
            for array, content in zip(arrays, before, strict=True):
                if array.tobytes() != content:
                    array[...] = np.frombuffer(content, array.dtype).reshape(array.shape)
            raise

    def _copy(self, function: Any) -> Any:
        names = function.__globals__ | {"range": self._range}
        return types.FunctionType(
            function.__code__, names, None, function.__defaults__, function.__closure__
        )

    def _range(self, *bounds: int) -> builtins.range:
        turns, values = range(*bounds), VALUES_MADE[0]
        self.work += _LOOP_START + len(turns) + _LANES_VALUE * (values - self._values_seen)
        self._values_seen = values
        if self.work >= self._limit:
            raise TooMuchWork
        return turns


def _arrays_in(values: tuple[Any, ...]) -> Iterator[Any]:
    for each in values:
        if isinstance(each, tuple):
            yield from _arrays_in(each)
        elif isinstance(each, np.ndarray):
            yield each


def _as_compiled(result: Any) -> Any:
    """Return Python's numbers in place of NumPy's, as Numba does."""
    if type(result) is tuple:
        return tuple(map(_as_compiled, result))
    return result.item() if isinstance(result, np.generic) else result
