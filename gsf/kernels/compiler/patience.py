"""How long cold kernels are interpreted, in the interpreter's units of work."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple


class Patience(NamedTuple):
    """When to compile. The last two are shares of the work that compiling a kernel would be."""

    small_job: int  # Nothing is compiled until all kernels together have done this much.
    order: float  # From here on, a spare core compiles the kernel.
    wait: float  # Here it stops being interpreted.


# Waiting at a share of 1 would bound the loss at twice the best in hindsight. But a kernel that has
# come this far usually goes on, and what is compiled serves all later programs too. For the
# examples, any shares from 0.01 to 0.05 and from 0.2 to 0.3 do about as well.
USUAL = Patience(2_500_000, 0.03, 0.3)
LITTLE = Patience(0, 0.0, 0.05)
NONE = Patience(0, 0.0, 0.0)

CURRENT = contextvars.ContextVar("patience", default=USUAL)


@contextlib.contextmanager
def patience(value: Patience) -> Iterator[None]:
    """Use another patience in this context."""
    token = CURRENT.set(value)
    try:
        yield
    finally:
        CURRENT.reset(token)
