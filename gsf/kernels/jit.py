"""The one way in which a function becomes a kernel."""

import contextlib
import functools
import gc
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from gsf.kernels.cache import KernelCache

# Sums may be reordered, which lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "nogil": True}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, and keep the result on disk where a folder is writable."""
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call; it is inlined, and cached as part of them."""
    # Otherwise the process that compiles would call another copy than those that load the cache,
    # with its sums in another order, and results would differ in their last digits.
    return numba.njit(**_INLINED, **_OPTIONS)(function)


def in_place(function: Callable[..., Any]) -> Any:
    """Compile a helper that neither makes nor returns an array, and so counts no references."""
    return numba.njit(_nrt=False, **_INLINED, **_OPTIONS)(function)


def is_cached_on_disk(compiled: Any) -> bool:
    """Say whether a kernel has a cache that another process could fill."""
    return isinstance(compiled._cache, KernelCache)


def is_ready(compiled: Any) -> bool:
    """Say whether a kernel can run without compiling: it is loaded, or in the cache."""
    cache = compiled._cache
    return bool(compiled.signatures) or (isinstance(cache, KernelCache) and cache.is_filled())


class _Announcer(event.Listener):
    """Hears of every compilation, which Numba reports only when its cache had no copy.

    It also pauses the garbage collector meanwhile, which would take a tenth of the time.
    """

    _paused_by: Any = None

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if dispatcher.py_func.__module__.startswith(f"{__package__}."):
            _announce()
            if gc.isenabled():
                self._paused_by = dispatcher
                gc.disable()

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self._paused_by:
            self._paused_by = None
            gc.enable()


@functools.cache
def _announce() -> None:
    """Tell a person who is watching why the first step is slow."""
    in_notebook = "ipykernel" in sys.modules
    if sys.stderr is not None and (in_notebook or sys.stderr.isatty()):
        print(
            "Compiling the kernels, once: this takes up to a minute.", file=sys.stderr, flush=True
        )


event.register("numba:compile", _Announcer())
