"""Switching off NumPy's warnings about floats, for a fifth of the time of `np.errstate`."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

_Result = TypeVar("_Result")


def _quiet_context() -> list[tuple[contextvars.ContextVar[Any], Any]]:
    with np.errstate(all="ignore"):
        return list(contextvars.copy_context().items())


def quietly(function: Callable[[Any, Any], _Result]) -> Callable[[Any, Any], _Result]:
    """Return a function of two arguments as it is under ``np.errstate(all="ignore")``."""
    # NumPy 2 keeps that setting in one context variable, and makes its value anew each time.
    changed = contextvars.Context().run(_quiet_context)
    if len(changed) != 1 or not _has_default(changed[0][0]):
        return functools.partial(_under_errstate, function)
    ((variable, quiet),) = changed

    def run(one: Any, other: Any) -> _Result:
        before = variable.get()
        try:  # Set inside, or an interrupt just after it would silence the caller for good.
            variable.set(quiet)
            return function(one, other)
        finally:
            variable.set(before)

    return run


def _has_default(variable: contextvars.ContextVar[Any]) -> bool:
    try:
        contextvars.Context().run(variable.get)
    except LookupError:
        return False
    return True


def _under_errstate(function: Callable[[Any, Any], _Result], one: Any, other: Any) -> _Result:
    with np.errstate(all="ignore"):
        return function(one, other)
