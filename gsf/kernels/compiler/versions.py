"""The versions of Numba that are known to work, and what to say when a kernel does not compile."""

import functools
import re
import sys

# A shortcut through a private part of Numba is taken only with these. Raise the newest once the
# tests pass with it.
OLDEST, NEWEST = (0, 60), (0, 68)


@functools.cache
def is_known_numba() -> bool:
    """Say whether the installed Numba is among those."""
    import numba

    return OLDEST <= tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) <= NEWEST


def cannot_compile(what: str) -> RuntimeError:
    """Return the error for a failure to compile."""
    numba, llvmlite = (
        getattr(sys.modules.get(name), "__version__", "?") for name in ("numba", "llvmlite")
    )
    oldest, newest = ("{}.{}".format(*each) for each in (OLDEST, NEWEST))
    return RuntimeError(
        f"gsf cannot compile {what} with Numba {numba} and llvmlite {llvmlite}. Numba {oldest} to "
        f'{newest} are known to work: pip install "numba>={oldest},<={newest}.99", or upgrade '
        "gaussian-sum-filter. With NUMBA_DISABLE_JIT=1 it runs as plain Python, slowly"
    )
