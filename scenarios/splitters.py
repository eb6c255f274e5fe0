"""The splitters that the command line knows by name."""

import ast
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import splitting
from scenarios.plugins import load_object
from splitting import Splitter


@dataclass(frozen=True)
class NamedSplitter:
    """How to build a splitter, and one line that describes it."""

    build: Callable[..., Splitter | None]
    description: str


SPLITTERS: Mapping[str, NamedSplitter] = {
    "l2": NamedSplitter(
        splitting.L2Splitter, "The L² split, with n and sigma on demand or as l2(n=7,sigma=0.4)"
    ),
    "faubel2": NamedSplitter(partial(splitting.FaubelSplitter, 2), "Faubel's two-way split (nu)"),
    "faubel3": NamedSplitter(partial(splitting.FaubelSplitter, 3), "Faubel's three-way split (nu)"),
    "demars3": NamedSplitter(partial(splitting.DeMarsSplitter, 3), "DeMars' published three"),
    "demars5": NamedSplitter(partial(splitting.DeMarsSplitter, 5), "DeMars' published five"),
    "leutnant5": NamedSplitter(
        partial(splitting.LeutnantSplitter, 5), "Leutnant's split into five (eta)"
    ),
    "huber4": NamedSplitter(splitting.HuberSplitter, "Huber's published four"),
    "asymptotic": NamedSplitter(
        splitting.AsymptoticSplitter, "The L² split's closed-form approximation (n, sigma)"
    ),
    "stretched": NamedSplitter(
        splitting.StretchedSplitter, "The L² split with two-parameter spacing (n, sigma)"
    ),
    "faubel": NamedSplitter(splitting.FaubelSplitter, "Faubel's split into two or three (n, nu)"),
    "demars": NamedSplitter(splitting.DeMarsSplitter, "DeMars' split for any n and λ (n, lam)"),
    "leutnant": NamedSplitter(splitting.LeutnantSplitter, "Leutnant's split for odd n (n, eta)"),
    "vittaldev": NamedSplitter(
        splitting.VittaldevRussellSplitter, "Vittaldev and Russell's split (n, rule)"
    ),
    "binomial": NamedSplitter(splitting.BinomialSplitter, "Raitoharju's binomial split (n)"),
    "tuggle": NamedSplitter(splitting.TuggleSplitter, "Tuggle's split of least KL divergence (n)"),
    "zhang": NamedSplitter(
        partial(splitting.FaubelSplitter, 2), "Zhang's two-way split, which in 1-D is faubel2 (nu)"
    ),
    "vishwajeet": NamedSplitter(
        splitting.VishwajeetSplitter, "Vishwajeet and Singla's three of equal weight (nu)"
    ),
    "none": NamedSplitter(lambda: None, "Never split"),
}


def make_splitter(spec: str, **options: Any) -> Splitter | None:
    """Build a splitter from its description on the command line; ``none`` gives None.

    Parameters
    ----------
    spec : str
        A key of `SPLITTERS`, or ``module:name`` for a user's instance, class or factory.
        Arguments may follow in brackets, as in ``l2(n=7,sigma=0.4)``.
    **options
        More keyword arguments for the splitter.
    """
    name, bracket, rest = spec.partition("(")
    name = name.strip()
    args, kwargs = _arguments(bracket + rest, spec) if bracket else ([], {})
    if repeated := sorted(kwargs.keys() & options.keys()):
        raise ValueError(f"splitter {spec!r} is given {', '.join(repeated)} twice")
    kwargs |= options
    if ":" in name:
        return _users_splitter(name, args, kwargs)
    if name.lower() not in SPLITTERS:
        raise ValueError(
            f"unknown splitter {name!r}; choose from {', '.join(SPLITTERS)}, or give module:name"
        )
    return _call(name, SPLITTERS[name.lower()].build, args, kwargs)


def _arguments(text: str, spec: str) -> tuple[list[Any], dict[str, Any]]:
    """Read bracketed literals without running them. A bare word is text."""

    def value(node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return {"true": True, "false": False}.get(node.id, node.id)
        return ast.literal_eval(node)

    try:
        call = ast.parse(f"f{text}".strip(), mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            keywords = {str(keyword.arg): value(keyword.value) for keyword in call.keywords}
            if len(keywords) == len(call.keywords):
                return [value(node) for node in call.args], keywords
    except (SyntaxError, TypeError, ValueError):
        pass
    raise ValueError(
        f"cannot read the arguments in {spec!r}; give each once as a plain value, "
        "as in l2(n=7,sigma=0.4)"
    )


def _call(name: str, build: Callable[..., Any], args: list[Any], kwargs: dict[str, Any]) -> Any:
    try:
        return build(*args, **kwargs)
    except TypeError as error:
        allowed = ", ".join(inspect.signature(build).parameters) or "no arguments"
        raise ValueError(f"splitter {name!r} takes {allowed}: {error}") from error


def _users_splitter(name: str, args: list[Any], kwargs: dict[str, Any]) -> Splitter:
    def is_splitter(candidate: Any) -> bool:
        # A class has its instances' method, and text has a split method of its own.
        return isinstance(candidate, Splitter) and not isinstance(candidate, type | str | bytes)

    found = load_object(name)
    if callable(found) and not is_splitter(found):
        found = _call(name, found, args, kwargs)
    elif args or kwargs:
        raise ValueError(f"{name!r} is not a class or a factory, so it takes no arguments")
    if not is_splitter(found):
        raise ValueError(
            f"{name!r} gives a {type(found).__name__}, but a splitter needs a method "
            "split(sigma=None, max_n=None) that returns a splitting.Split"
        )
    return found
