"""The dear kernels that a job will soon need, by those that it has called.

A job meets its kernels one after another, so a spare core would mostly wait for the next.
"""

from collections.abc import Collection, Iterator

import numba
import numpy as np

from gsf.kernels.compiler.workshop import Order, kernel_named

_TABLE, _ROW, _FLAGS = np.empty((2, 2)), np.empty(2), np.empty(2, bool)
# Each kernel's `Order.name`, arguments of its types, and the kernels that it follows.
FOLLOWERS = (
    ("runnalls-merge_order", (_TABLE, _FLAGS, 1, 1.0, 1.0, 1), ("allocate", "multiply", "descend")),
    ("kalman-correct", (_TABLE, _ROW, _ROW, _ROW), ("importance",)),
    ("sampling-refit", (_TABLE, _FLAGS, _TABLE, _ROW, 1, True), ("descend",)),
    ("sampling-draw", (_TABLE, _FLAGS, _TABLE, 1), ("descend",)),
)


def foreseen(called: Collection[str]) -> Iterator[Order]:
    """Yield orders for the kernels that follow those `called`, and have not been called yet."""
    for name, args, leaders in FOLLOWERS:
        kernel = kernel_named(f"gsf.kernels.{name}")
        if kernel.__name__ not in called and any(leader in called for leader in leaders):
            yield Order(kernel, tuple(map(numba.typeof, args)))
