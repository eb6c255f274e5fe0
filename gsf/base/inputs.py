"""Sharing a step's keyword inputs between a model's function and the function for its noise."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple


class Keywords(NamedTuple):
    """The inputs that a function takes."""

    names: frozenset[str] = frozenset()
    any_name: bool = False

    def take(self, name: str) -> bool:
        """Say whether the function can be given this input."""
        return self.any_name or name in self.names


def either(keywords: Sequence[Keywords]) -> Keywords:
    """Return the inputs that any of several functions takes."""
    return Keywords(
        frozenset().union(*(k.names for k in keywords)), any(k.any_name for k in keywords)
    )


def share_among(inputs: Mapping[str, Any], takers: Sequence[Keywords]) -> list[Mapping[str, Any]]:
    """Give each model the inputs that it takes. What none takes goes to all, to fail."""
    if not inputs:
        return [inputs] * len(takers)
    taken = either(takers)
    return [share(inputs, each, taken)[0] for each in takers]


def keywords_of(function: Callable[..., Any], leading: int) -> Keywords:
    """Read what `function` takes after its `leading` arguments."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Some compiled functions do not say.
        return Keywords()
    kinds = [p.kind for p in parameters]
    named = [
        p.name for p in parameters[leading:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    ]
    return Keywords(frozenset(named), inspect.Parameter.VAR_KEYWORD in kinds)


def noise_keywords(function: Callable[..., Any], leading: int) -> Keywords:
    """Read what a noise's function asks for; it is not offered what it merely would not refuse."""
    names, any_name = keywords_of(function, leading)
    if isinstance(function, functools.partial):
        names -= set(function.keywords)
    if any_name:
        # A wrapper with (*args, **kwargs) says nothing of the function within.
        kinds = [p.kind for p in inspect.signature(function).parameters.values()]
        any_name = inspect.Parameter.VAR_POSITIONAL not in kinds or not leading
    return Keywords(names, any_name)


def share(
    inputs: Mapping[str, Any], of_model: Keywords, of_noise: Keywords
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the model's inputs and the noise's. What neither takes goes to the model, to fail."""
    for_noise = {name: value for name, value in inputs.items() if of_noise.take(name)}
    for_model = {
        name: value
        for name, value in inputs.items()
        if of_model.take(name) or name not in for_noise
    }
    return for_model, for_noise
