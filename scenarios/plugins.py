"""Load a user's own object from a ``module:name`` reference."""

import functools
import importlib
import os
import sys
from pathlib import Path
from typing import Any

OUR_PACKAGES = ("gsf", "scenarios", "splitting")


def load_object(reference: str) -> Any:
    """Import `module` and return its attribute `name`. Modules in the current folder count.

    Raises
    ------
    ValueError
        If the reference is malformed, the module fails to import or it lacks the name.
    """
    try:
        return _load(reference)
    except ValueError as error:
        if hidden := _hidden_files():
            raise ValueError(
                f"{error}. The name of your {' and '.join(hidden)} clashes with one of this "
                "library's packages, which is imported in its place; rename yours"
            ) from error
        raise


def module_of(reference: str) -> str:
    """Return the name of the module in ``module:name`` or ``module.py:name``."""
    return reference.partition(":")[0].strip().removesuffix(".py")


def _hidden_files() -> list[str]:
    """Name the modules in the current folder that one of our packages hides."""
    ours = Path(__file__).resolve().parents[1]
    if Path.cwd().resolve() == ours:
        return []
    names = [name for package in OUR_PACKAGES for name in (f"{package}.py", package)]
    return [name for name in names if Path(name).is_file() or any(Path(name).glob("*.py"))]


def _load(reference: str) -> Any:
    module_name, name = module_of(reference), reference.partition(":")[2].strip()
    if not all(part.isidentifier() for part in [*module_name.split("."), *name.split(".")]):
        raise ValueError(
            f"{reference!r} is not of the form module:name, "
            "such as my_file:MyClass for my_file.py in the current folder"
        )
    # The folder stays on the path, since the module may import its neighbours later. It goes
    # last, so that a stray file there cannot shadow a library.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if missing and f"{module_name}.".startswith(f"{missing}."):
            raise ValueError(
                f"there is no module {module_name!r} in the current folder or installed"
            ) from None
        raise ValueError(
            f"importing {module_name!r} failed with {type(error).__name__}: {error}"
        ) from error
    try:
        return functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        public = ", ".join(key for key in vars(module) if not key.startswith("_")) or "nothing"
        where = getattr(module, "__file__", None) or module_name
        raise ValueError(f"{where} has no {name!r}; it defines {public}") from None
