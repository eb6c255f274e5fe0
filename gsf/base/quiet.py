"""Ignoring a warning in one thread, while the program's other threads still get theirs."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def ignored_here(category: type[Warning]) -> Iterator[None]:
    """Ignore a category in this thread alone.

    `warnings.catch_warnings` would silence all threads, undo the filters that they set meanwhile,
    and make Python show again every warning that it has shown once.
    """
    threads = {threading.get_ident()}

    class InThisThread(type):
        def __subclasscheck__(cls, other: type) -> bool:
            return threading.get_ident() in threads and issubclass(other, category)

    entry = ("ignore", None, InThisThread("IgnoredHere", (Warning,), {}), None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        threads.clear()  # Another thread may have copied the list.
        present: Any = warnings.filters
        for each in (filters, present):
            with contextlib.suppress(ValueError):
                each.remove(entry)
