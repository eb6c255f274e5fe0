"""Switching off NumPy's warnings about floats, within a step.

NumPy keeps that setting in a context variable. Here it is set in a copy of the context, which takes
a fifth of the time of `np.errstate`, and which no interrupt can leave behind.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _quiet_context() -> list[tuple[contextvars.ContextVar[Any], Any]]:
    with np.errstate(all="ignore"):
        return list(contextvars.copy_context().items())


_CHANGED = contextvars.Context().run(_quiet_context)


def quietly(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Return a function as it is under ``np.errstate(all="ignore")``."""

    def in_a_copy(*args: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        if variable.get(None) is quiet:
            return function(*args, **named)
        context = contextvars.copy_context()
        context.run(variable.set, quiet)
        return context.run(function, *args, **named)

    def of_two(one: Any, other: Any) -> Any:  # Stars would add a twentieth to a lane's step.
        context = contextvars.copy_context()
        context.run(variable.set, quiet)
        return context.run(function, one, other)  # type: ignore[arg-type, call-arg]

    def under_errstate(*args: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        with np.errstate(all="ignore"):
            return function(*args, **named)

    if len(_CHANGED) != 1:  # As before NumPy 2.
        return functools.wraps(function)(under_errstate)
    ((variable, quiet),) = _CHANGED
    return functools.wraps(function)(of_two if function.__code__.co_argcount == 2 else in_a_copy)
