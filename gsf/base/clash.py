"""A check, made on import, that no module of the user's hides the package `splitting`."""

import importlib.util
import sys


def _check() -> None:
    found = importlib.util.find_spec("splitting")
    if not (found and found.origin):
        return
    # Ask the importers and not the disk: a frozen or zipped program has no source files.
    folders = list(found.submodule_search_locations or ())
    finders = [finder for finder in sys.meta_path if hasattr(finder, "find_spec")]
    if not (folders and any(finder.find_spec("splitting.l2", folders) for finder in finders)):
        raise ImportError(
            f"the name of {found.origin} clashes with this library's package 'splitting', and "
            "hides it; rename your module"
        )


_check()
