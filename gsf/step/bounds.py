"""The box in which a state must lie."""

from typing import Any, NamedTuple

import numpy as np

from gsf import kernels
from gsf.base import checks
from gsf.base.arrays import Array, Mask
from gsf.base.quaternions import Quaternions


class Bounds(NamedTuple):
    """The least and the greatest value (d,) of each coordinate."""

    low: Array
    high: Array

    def hold(self, points: Array) -> Mask:
        """Say which of `points` (n, ≥ d) are inside; further coordinates are noise."""
        return np.asarray(kernels.held(np.array(points, float, order="C"), *self))

    def nearest(self, states: Array) -> Array:
        """Return the nearest points inside to `states` (n, d), faster than `np.clip`."""
        return np.minimum(np.maximum(states, self.low), self.high)

    def hold_all(self, points: Array) -> bool:
        """Say whether all of them are."""
        states = points[:, : len(self.low)]
        return not (np.count_nonzero(states < self.low) or np.count_nonzero(states > self.high))


def read_bounds(value: Any, angles: Mask, quaternions: Quaternions | None = None) -> Bounds | None:
    """Check the argument `bounds`, and return it in the chart; None if it bounds nothing."""
    if value is None:
        return None
    try:
        low, high = value
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be a pair (low, high), not {value!r}") from None
    size = len(angles) if quaternions is None else quaternions.size
    low, high = _side(low, "low", size), _side(high, "high", size)
    if not (low < high).all():
        raise ValueError(
            f"bounds must be (low, high), with low below high in every coordinate, not "
            f"{low.tolist()} and {high.tolist()}; for no bound write -np.inf or np.inf"
        )
    if quaternions is not None:
        if (low[quaternions.places] > -1).any() or (high[quaternions.places] < 1).any():
            raise ValueError(
                f"bounds cannot apply to a quaternion, here {list(quaternions.named)}; write "
                "-np.inf and np.inf for its entries"
            )
        low[quaternions.places], high[quaternions.places] = -np.inf, np.inf
        low, high = low[quaternions.kept], high[quaternions.kept]
    bounded = np.isfinite(low) | np.isfinite(high)
    if (angles & bounded & ((low < -np.pi) | (high > np.pi) | (high - low >= 2 * np.pi))).any():
        raise ValueError(
            "bounds on an angle must both lie in [-π, π] and span less than a turn; "
            "for an angle that may go all the way round, write -np.inf and np.inf"
        )
    return Bounds(low, high) if bounded.any() else None


def _side(value: Any, side: str, dim: int) -> Array:
    array = checks.as_floats(value, f"the {side} side of bounds")
    if array.shape not in ((), (dim,)):
        raise ValueError(
            f"the {side} side of bounds has shape {array.shape}; give a scalar or ({dim},)"
        )
    return np.full(dim, array)
