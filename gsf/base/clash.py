"""A check, made on import, that no module of the user's hides the package `splitting`."""

import importlib.util
from pathlib import Path

_found = importlib.util.find_spec("splitting")
if _found and _found.origin and not Path(_found.origin).with_name("l2.py").is_file():
    raise ImportError(
        f"the name of {_found.origin} clashes with this library's package 'splitting', and hides "
        "it; rename your module"
    )
