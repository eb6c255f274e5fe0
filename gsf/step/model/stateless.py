"""Calling the parts of a model that are not given the state, though their author may expect it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from gsf.step.doubt import warn

_STATE_NAMES = ("x", "X", "state")
_REWORDED = (AttributeError, IndexError, TypeError, ValueError)


class Stateless:
    """A function of dt or of a step's inputs, such as Q or H, whose errors say what it is given."""

    def __init__(self, function: Callable[..., Any], name: str, remedy: str) -> None:
        self._function, self._name, self._remedy = function, name, remedy
        try:
            self._signature: inspect.Signature | None = inspect.signature(function)
        except (TypeError, ValueError):  # Some compiled functions do not say.
            self._signature = None
        self._first = next(iter(self._signature.parameters), "") if self._signature else ""
        self._is_suspect = self._first in _STATE_NAMES

    def __call__(self, args: tuple[float, ...], inputs: Mapping[str, Any]) -> Any:
        """Return its value for one step; `args` is dt or nothing."""
        try:
            value = self._function(*args, **inputs)
        except Exception as error:
            if not self._may_expect_the_state(args, inputs):
                raise
            if type(error) in _REWORDED:
                raise type(error)(f"{self._hint(args)}. It raised: {error}") from error
            error.add_note(self._hint(args))
            raise
        if args and self._is_suspect:  # In one dimension, the mistake runs without an error.
            self._is_suspect = False
            warn(self._hint(args))
        return value

    def _may_expect_the_state(self, args: tuple[float, ...], inputs: Mapping[str, Any]) -> bool:
        if args and self._first != "dt":
            return True
        try:
            if self._signature is not None:
                self._signature.bind(*args, **inputs)
        except TypeError:
            return True
        return False

    def _hint(self, args: tuple[float, ...]) -> str:
        given = "dt and the step's inputs" if args else "the update's inputs"
        return (
            f"{self._name}{self._signature or ''} is given {given}, and never the state. "
            f"{self._remedy}"
        )
