"""The inside of a plain motion or sensor: its function and its noise, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array
from gsf.base.inputs import Keywords, either, keywords_of, noise_keywords, share
from gsf.step.model.noise import Noise, as_noise
from gsf.step.model.stateless import Stateless


@dataclass(frozen=True, eq=False)
class LinearMap:
    """The function x ↦ M x, for a matrix M or a function of the step's arguments that gives one."""

    matrix: Any
    name: str

    def at(self, *args: Any, **inputs: Any) -> Array:
        """Return the matrix for one step."""
        if callable(self.matrix):
            return as_matrix(self._function(args, inputs), self.name)
        if inputs:
            raise TypeError(
                f"{self.name} is a fixed matrix and takes no inputs, but got {', '.join(inputs)}; "
                "write the model as a function to use them"
            )
        return self.matrix

    @cached_property
    def _function(self) -> Stateless:
        kind = "Motion(f, Q)" if self.name == "F" else "Sensor(h, R)"
        return Stateless(self.matrix, self.name, f"If the model is not linear, use {kind}")

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self.matrix, "name": self.name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy, since an unpickled array may be read-only, which is another type to a kernel.
        matrix = state["matrix"] if callable(state["matrix"]) else as_matrix(state["matrix"], "")
        vars(self).update(matrix=matrix, name=state["name"])

    def __call__(self, x: Array, /, *args: Any, **inputs: Any) -> Array:
        """Apply the map to one state (d,) or to many (points, d)."""
        return x @ self.at(*args, **inputs).T


def as_matrix(value: Any, name: str) -> Array:
    """Return a new array of two dimensions."""
    matrix = np.atleast_2d(checks.as_floats(value, name))
    if matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}; give a matrix")
    return matrix


@dataclass(frozen=True, eq=False)
class Spec:
    """A model that is not yet bound to a step."""

    name: str  # "f" or "h"
    function: Callable[..., Any]
    vectorized: bool
    additive: bool
    noise: Noise | None  # unless it is a function's to give
    noise_function: Callable[..., Any] | None
    angles: tuple[int, ...] = ()  # of a sensor's outputs

    @cached_property
    def is_repeatable(self) -> bool:
        """Whether steps of one length, with no inputs, surely have the same noise."""
        return self.noise is not None

    @cached_property
    def _keywords(self) -> tuple[Keywords, Keywords]:
        """The inputs that the function takes, and those that the noise takes."""
        function, noise, leading = self.function, self.noise_function, int(self.name == "f")
        of_noise = Keywords() if noise is None else noise_keywords(noise, leading)
        if not isinstance(function, LinearMap):
            return keywords_of(function, leading + (1 if self.additive else 2)), of_noise
        matrix = function.matrix
        return keywords_of(matrix, leading) if callable(matrix) else Keywords(), of_noise

    @cached_property
    def takes(self) -> Keywords:
        """The inputs of the function and of the noise together."""
        return either(self._keywords)

    @cached_property
    def _noise_at(self) -> Stateless:
        assert self.noise_function is not None
        name, form = ("Q", "f(x, w, dt)") if self.name == "f" else ("R", "h(x, v)")
        remedy = f"For noise that depends on the state, give additive=False and scale it in {form}"
        return Stateless(self.noise_function, name, remedy)

    def noise_and_inputs(
        self, args: tuple[float, ...], inputs: Mapping[str, Any], given: Any = None
    ) -> tuple[Noise, Mapping[str, Any]]:
        """Return one step's noise, unless it is `given`, and the inputs for the function."""
        if self.noise is not None and given is None:
            return self.noise, inputs
        if given is not None:
            return as_noise(given, "R"), share(inputs, *self._keywords)[0] if inputs else inputs
        value, inputs = self.noise_value(args, inputs)
        return as_noise(value, "Q(dt)" if args else "what R returns"), inputs

    def noise_value(
        self, args: tuple[float, ...], inputs: Mapping[str, Any]
    ) -> tuple[Any, Mapping[str, Any]]:
        """Return what the noise's function gives, unchecked, and the inputs for the function."""
        of_function, of_noise = self._keywords
        is_shared = inputs and (of_noise.names or of_noise.any_name)
        inputs, for_noise = share(inputs, of_function, of_noise) if is_shared else (inputs, {})
        return self._noise_at(args, for_noise), inputs
