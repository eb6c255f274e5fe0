"""The user's own files that a module of theirs imports, however indirectly."""

import ast
import functools
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from scenarios.plugins import OUR_PACKAGES

_INSTALLED = {"site-packages", "dist-packages"}


# Cached like the import itself: it stands for the code that this process runs.
@functools.cache
def imported_by(module: ModuleType) -> dict[str, Path]:
    """Return those files by module name. The source is read, so an import in a function counts."""
    found: dict[str, Path] = {}
    waiting, seen = [module.__name__.partition(".")[0]], set()
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            files = _own_files(name)
            found |= files
            waiting += [each for file in files.values() for each in _names_in(file)]
    return found


def _own_files(name: str) -> dict[str, Path]:
    """Return a module's file or all of a package's, unless it is a library."""
    if name in OUR_PACKAGES or name in sys.stdlib_module_names:
        return {}
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return {}
    if spec is None:
        return {}
    if spec.submodule_search_locations is None:
        file = Path(spec.origin or "")
        return {name: file} if file.is_file() and not _INSTALLED & set(file.parts) else {}
    return {
        ".".join([name, *file.relative_to(folder).with_suffix("").parts]): file
        for folder in map(Path, spec.submodule_search_locations)
        if not _INSTALLED & set(folder.parts)
        for file in sorted(folder.rglob("*.py"))
    }


def _names_in(file: Path) -> Iterator[str]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
