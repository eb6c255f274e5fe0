"""The memory in which the lanes' kernel leaves the points of the next stage."""

from sys import getrefcount

import numpy as np

from gsf.base.arrays import Array
from gsf.kernels.compiler.lanes import LANES


class PointBuffer:
    """Room for (count, dim) points. A new array for each stage would take a tenth of its time.

    The kernel is given `array`, which has the spare rows that it needs.
    """

    __slots__ = ("_count", "_own_references", "array")

    def __init__(self, count: int, dim: int) -> None:
        self.array, self._count = np.empty((count + LANES, dim)), count
        self._own_references = getrefcount(self.array)

    def vacant(self) -> Array:
        """Return the points to be filled: in new memory, if anyone holds a view of the last."""
        if getrefcount(self.array) > self._own_references:
            self.array = np.empty_like(self.array)
        return self.array[: self._count]
