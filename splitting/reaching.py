"""Splits that hold the tails: the large-n weights, on a lattice that goes on to a given reach."""

import math
from dataclasses import dataclass

import numpy as np

from splitting._checks import MAX_N
from splitting.split import Split, even_means

# A probability beyond the reach lies a little further out, and the mixands that make up the
# density there stand within a few of their own widths.
_BEYOND, _EDGE = 0.55, 1.3


@dataclass(frozen=True)
class ReachingSplitter:
    """Equally spaced mixands whose density is within a tenth of N(0, 1)'s out to `reach` sds.

    The L² error does not see the tails, so the best split into 27 has a quarter of the mass beyond
    four sds, and that into nine a hundredth. This one keeps the Gaussian weights to which L² splits
    tend as n grows (Mikhin and Xiourouppa), and takes the widest step that leaves little ripple.
    From 13 mixands on, its splits are about as narrow as those, or narrower.
    """

    reach: float = 4.0

    def split(self, sigma: float | None = None, max_n: int | None = None) -> Split:
        """Return the fewest mixands, up to `max_n`, that are no wider than `sigma`."""
        counts = np.arange(2, min(max_n or MAX_N, MAX_N) + 1)
        # Under seven, an odd count reaches further than the even one above it.
        counts = counts[(counts % 2 == 1) | (counts > 7) | (len(counts) == 1)]
        # A step of c σ √(1 − σ²) leaves a ripple of 2 exp(−2π² / c²) in the density.
        steps = math.pi * np.sqrt(2 / np.log(2 / np.minimum(0.02, 0.3 / counts)))
        spans = np.maximum(counts * steps / 2 - _EDGE, 0.1) / (self.reach + _BEYOND)
        widths = 1 / np.hypot(1, spans)
        best = min(int(np.sum(widths > (sigma or 0.5))), len(counts) - 1)
        scores = even_means(int(counts[best]), steps[best] * widths[best])
        weights = np.exp(-0.5 * scores**2)
        weights /= weights.sum()
        scale = math.sqrt((1 - widths[best] ** 2) / (weights @ scores**2))
        return Split(weights, scale * scores, float(widths[best]))
