"""The one way in which a function becomes a kernel.

Nothing here listens to Numba or changes its settings: the user's own functions share both. Kernels
run as Python while they are `cold`, so whatever they call needs a Python body.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from gsf.kernels.compiler.versions import cannot_compile, is_known_numba

try:
    from gsf.kernels.compiler import returning

    if not numba.config.DISABLE_JIT:
        from gsf.kernels.compiler import lowering  # noqa: F401 - teaches Numba the operations on lanes
except Exception as error:
    raise cannot_compile("its kernels") from error

# A product and a sum may be fused. NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, and keep the result on disk where a folder is writable."""
    compiled = _njit(function, no_cfunc_wrapper=True)
    if not is_jitted(compiled):
        return _without_float_errors(function)
    try:
        from gsf.kernels.compiler.cache import attach

        attach(compiled, before_compiling=announce)
    except Exception:
        # This Numba lacks a private part that the cache needs, so each process compiles. Numba's
        # public cache is no way out: it would run stale helpers after an upgrade.
        pass
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function of views and numbers that kernels call; it is cached as part of them."""
    # Inlined, or else the process that compiles would call another copy than those that load the
    # cache, and results could differ in their last digits.
    return _njit(function, _nrt=False, **_INLINED)


class Guarded:
    """A kernel whose failures say what they are. It calls `when_safe` once it can have none."""

    def __init__(self, compiled: Any, when_safe: Callable[[], None]) -> None:
        self.compiled, self._when_safe = compiled, when_safe

    def __getattr__(self, name: str) -> Any:
        return getattr(self.compiled, name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the kernel."""
        try:
            result = self.compiled(*args, **kwargs)
        except Exception as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__ is not None:
                cause = cause.__cause__  # what a signal's handler raised; see `returning`
            if cause is not error:
                raise cause from None
            if is_jitted(self.compiled) and not self.compiled.signatures:
                raise cannot_compile(f"the kernel {self.compiled.__name__}") from error
            raise
        if returning.IS_QUICK:
            self._when_safe()
        return result


def unchecked(compiled: Any) -> Any:
    """Return a kernel without Numba's look at the type of each argument, once it has been called.

    That look is a quarter of a small call. The caller must give the very same types.
    """
    if not is_known_numba():
        return compiled
    # Read as a plain dict, since an ordered one would hash all those types.
    copies = list(dict.values(getattr(compiled, "overloads", {})))
    return getattr(copies[0], "entry_point", compiled) if len(copies) == 1 else compiled


def is_cached_on_disk(compiled: Any) -> bool:
    """Say whether a kernel has a cache that another process could fill."""
    cache = getattr(compiled, "disk_cache", None)
    return cache is not None and cache.cache_path is not None


def is_cold(compiled: Any) -> bool:
    """Say, without reading the cache's files, whether a kernel has never been compiled."""
    if not is_jitted(compiled) or compiled.signatures:
        return False
    return not (hasattr(compiled, "disk_cache") and compiled.disk_cache.has_index())


def is_ready(compiled: Any) -> bool:
    """Say whether a kernel can run without compiling: it is loaded, cached or plain Python."""
    if numba.config.DISABLE_JIT or compiled.signatures:
        return True
    return hasattr(compiled, "disk_cache") and compiled.disk_cache.is_filled()


def _njit(function: Callable[..., Any], **hints: bool) -> Any:
    """Compile with those `hints` that this Numba knows; they are undocumented, and only faster."""
    try:
        from numba.core.cpu import CPUTargetOptions as known
    except ImportError:
        known = None
    hints = {name: value for name, value in hints.items() if hasattr(known, name)}
    return numba.njit(**hints, **_OPTIONS)(function)


def _without_float_errors(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let Python overflow and divide by zero in silence, as compiled code does."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return run


@functools.cache
def announce() -> None:
    """Tell a person who is watching why a step is slow."""
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)
    if sys.stderr is not None and ("ipykernel" in sys.modules or is_terminal()):
        print("Compiling the kernels that this job needs, once.", file=sys.stderr, flush=True)
