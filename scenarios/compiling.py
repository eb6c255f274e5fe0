"""Compiling ahead of a command's work, so that no worker compiles and no timing includes it."""

import sys

import gsf


def compile_first() -> None:
    """Fill the cache if it is empty, and say so even in a redirected log."""
    if not gsf.is_compiled():
        if not sys.stderr.isatty():  # In a terminal the library says it.
            print("Compiling the kernels, once.", file=sys.stderr, flush=True)
        gsf.warm_up()
