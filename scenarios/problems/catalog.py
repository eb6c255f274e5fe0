"""Find a scenario by its name."""

import ast
import importlib
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from scenarios.plugins import load_object
from scenarios.problems.kinds import Problem

# Each is the module of that name here, with a function `scenario`.
SCENARIOS = (
    "growth",
    "bearings",
    "long-range-radar",
    "turn",
    "reentry",
    "growth-smooth",
    "lorenz63",
    "clutter",
    "manoeuvre",
    "source",
    "attitude",
    "inertial",
    "polar",
    "orbit",
    "halo",
    "conjunction",
    "plaza2-cold-start",
    "plaza1",
    "plaza2",
    "labyrinth",
    "woods",
)


def load_scenario(spec: str, data: str | Path | None = None) -> Problem:
    """Build the problem that `spec` names.

    Parameters
    ----------
    spec : str
        One of `SCENARIOS`, or ``module:name`` for your own problem or a function that returns
        one. Arguments may follow in brackets: ``long-range-radar(bearing=180)``.
    data : path, optional
        The folder of recorded logs. It is passed to a function that has a parameter ``data``.
    """
    name, arguments = _parse(spec)
    found = find(name)
    if isinstance(found, Problem) and not arguments:
        return found
    if not callable(found):
        raise ValueError(
            f"{name!r} is a {type(found).__name__}; a scenario is a Filtering or a Propagation, "
            "or a function that returns one, and only a function takes arguments"
        )
    return build(f"the scenario {name!r}", found, arguments, data)


def find(name: str) -> Any:
    """Return what a name without arguments stands for: for ours, a function."""
    if ":" in name:
        return load_object(name)
    if name not in SCENARIOS:
        raise ValueError(
            f"unknown scenario {name!r}; choose from {', '.join(SCENARIOS)}, "
            "or give your own as module:name"
        )
    return importlib.import_module(f"{__package__}.{name.replace('-', '_')}").scenario


def describe(spec: str) -> str:
    """Return the first line of our scenario's module docstring, or of a user's function's."""
    name, _ = _parse(spec)
    found = find(name)
    if not inspect.isfunction(found):
        return ""
    text = inspect.getdoc(found if ":" in name else inspect.getmodule(found))
    return (text or "").partition("\n")[0]


def needs_data(scenario: Callable[..., Problem]) -> bool:
    """Say whether a scenario's function cannot do without the folder of recorded logs."""
    parameter = inspect.signature(scenario).parameters.get("data")
    return parameter is not None and parameter.default is parameter.empty


def build(
    title: str, scenario: Callable[..., Problem], arguments: dict[str, Any], data: str | Path | None
) -> Problem:
    """Call a scenario's function, and turn whatever goes wrong into an error about `title`."""
    parameters = inspect.signature(scenario).parameters
    if "data" in parameters and data:
        arguments = {**arguments, "data": Path(data)}
    elif needs_data(scenario):
        raise ValueError(f"{title} needs recorded logs: give their folder as --data or GSF_DATA")
    try:
        inspect.signature(scenario).bind(**arguments)
    except TypeError as error:
        allowed = ", ".join(name for name in parameters if name != "data") or "no arguments"
        raise ValueError(f"{title} takes {allowed}: {error}") from None
    try:
        problem = scenario(**arguments)
    except Exception as error:
        cause = error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        raise ValueError(f"cannot build {title}: {cause}") from error
    if not isinstance(problem, Problem):
        raise ValueError(
            f"{title} returned a {type(problem).__name__}, not a Filtering or a Propagation"
        )
    return problem


def _parse(spec: str) -> tuple[str, dict[str, Any]]:
    name, bracket, listed = spec.partition("(")
    if not bracket:
        return name.strip(), {}
    try:
        as_dict = re.sub(r"(^|,)\s*(\w+)\s*=", r"\1'\2':", listed.rstrip()[:-1])
        arguments = ast.literal_eval(f"{{{as_dict}}}")
        if listed.rstrip().endswith(")") and isinstance(arguments, dict):
            return name.strip(), arguments
    except (SyntaxError, TypeError, ValueError):
        pass
    raise ValueError(
        f"cannot read the arguments in {spec!r}; write name=value, "
        "as in long-range-radar(bearing=180)"
    )
