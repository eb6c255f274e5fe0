"""Our states, components and splitters in Stone Soup's YAML, which calls `register` itself."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from typing import Any

from ruamel.yaml.constructor import ConstructorError

import splitting
from gsf.adapters.stonesoup import GaussianSumPredictor, GaussianSumUpdater
from gsf.adapters.stonesoup_states import GaussianSumPrediction, GaussianSumState, GaussianSumUpdate
from gsf.mixture import GaussianMixture

_COMPONENTS = (GaussianSumPredictor, GaussianSumUpdater)
_STATES = (GaussianSumState, GaussianSumPrediction, GaussianSumUpdate)
_SPLITTERS = [
    kind
    for name, kind in vars(splitting).items()
    if name.endswith("Splitter") and dataclasses.is_dataclass(kind)
]


def register(yaml: Any) -> None:
    """Teach a YAML reader and writer our types: the entry point ``stonesoup.serialise.yaml``."""
    # Stone Soup writes its own subclasses, tagged with their module and name.
    yaml.constructor.add_multi_constructor("!gsf.", partial(_read, (*_COMPONENTS, *_STATES)))
    yaml.constructor.add_multi_constructor("!splitting.", partial(_read, _SPLITTERS))
    yaml.constructor.add_constructor("!gsf.GaussianMixture", _read_mixture)
    yaml.representer.add_representer(GaussianMixture, _write_mixture)
    for kind in _SPLITTERS:
        yaml.representer.add_representer(kind, _write_splitter)


def _write_mixture(representer: Any, mixture: GaussianMixture) -> Any:
    """Write what a pickle holds, which is exact and names its format."""
    return representer.represent_omap("!gsf.GaussianMixture", OrderedDict(mixture.__getstate__()))


def _read_mixture(constructor: Any, node: Any) -> GaussianMixture:
    mixture = GaussianMixture.__new__(GaussianMixture)
    mixture.__setstate__(_plain(_entries(constructor, node)))
    return mixture


def _write_splitter(representer: Any, splitter: Any) -> Any:
    given = [(f.name, getattr(splitter, f.name)) for f in dataclasses.fields(splitter) if f.init]
    return representer.represent_omap(f"!splitting.{type(splitter).__name__}", OrderedDict(given))


def _read(kinds: Any, constructor: Any, suffix: str, node: Any) -> Any:
    """Build one of `kinds` by its name alone, so that a file outlives a move to another module."""
    name, arguments = suffix.rpartition(".")[2], _entries(constructor, node)
    if "doubt" in arguments:
        arguments["doubt"] = _plain(arguments["doubt"])
    try:
        for kind in kinds:
            if kind.__name__ == name:
                return kind(**arguments)
        raise ValueError(f"it is not one of {', '.join(kind.__name__ for kind in kinds)}")
    except (TypeError, ValueError) as error:
        raise ConstructorError(f"while constructing {name}", node.start_mark, str(error)) from error


def _entries(constructor: Any, node: Any) -> dict[str, Any]:
    """Read an ordered map, as Stone Soup writes one."""
    was_deep, constructor.deep_construct = constructor.deep_construct, True
    try:
        # The generator yields the map first, and fills it afterwards.
        (entries,) = constructor.construct_yaml_omap(node)
    finally:
        constructor.deep_construct = was_deep
    return dict(entries)


def _plain(value: Any) -> Any:
    """Undo what YAML makes of a stored dictionary: its own classes, and lists for tuples."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return tuple(map(_plain, value))
    return float(value) if isinstance(value, float) else value
