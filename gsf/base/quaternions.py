"""Where a vector holds quaternions, and the checks of what users say about them."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array, Indices, Mask

# Rounded digits and first-order integrators stay within this of unit length. Wrong indices do not.
UNIT_SLACK = 0.1
NO_ROW_FOR_W = (
    "a quaternion has three rows, for a small rotation about the world's axes, and none for its w"
)

Named = tuple[tuple[int, ...], ...]  # the indices of each quaternion's x, y, z and w


@dataclass(frozen=True, slots=True)
class Quaternions:
    """The r quaternions of a vector with `size` entries. Its chart lacks each w."""

    named: Named
    size: int
    places: Indices = field(compare=False)  # (r, 4), the same as an array
    kept: Indices = field(compare=False)  # (size − r,), the entry of each coordinate
    rows: Indices = field(compare=False)  # (size,), the coordinate of each entry, or -1 for a w
    triples: Indices = field(compare=False)  # (r, 3), the coordinates of each rotation

    def __len__(self) -> int:
        return len(self.named)

    def of_states(self, states: Array) -> Array:
        """Return the quaternions (n, r, 4) of states (n, size), at unit length."""
        quaternions = states[:, self.places]
        return np.ascontiguousarray(
            quaternions / np.linalg.norm(quaternions, axis=2, keepdims=True)
        )

    def state_angles(self, angles: Mask) -> Mask:
        """Return the flags (size,) of a state's angles, from those (size − r,) of its chart."""
        return angles[self.rows] & (self.rows >= 0)

    def check_lengths(self, states: Array, name: str) -> None:
        """Refuse states (n, size) that hold a quaternion which is far from unit length."""
        lengths = np.linalg.norm(states[:, self.places], axis=2)
        for i, j in np.argwhere(np.abs(lengths - 1) > UNIT_SLACK)[:1].tolist():
            raise ValueError(
                f"{name} has {states[i, self.places[j]].tolist()} in the entries {self.named[j]}, "
                f"which is no unit quaternion: its length is {lengths[i, j]:.3g}. Normalise it, or "
                "correct quaternions=, which names the indices of x, y, z and w"
            )


@functools.lru_cache(maxsize=64)
def quaternions_in(named: Named, size: int, name: str) -> Quaternions:
    """Lay out the vector with this `name`."""
    places = np.array(named, np.int64)
    if places.max() >= size:
        raise ValueError(
            f"quaternions has index {places.max()}, but {name} has {size} entries; it must hold "
            "all four numbers of each quaternion"
        )
    kept = np.setdiff1d(np.arange(size, dtype=np.int64), places[:, 3])
    rows = np.full(size, -1, np.int64)
    rows[kept] = np.arange(len(kept))
    return Quaternions(named, size, places, kept, rows, np.ascontiguousarray(rows[places[:, :3]]))


def read_quaternions(value: Any) -> Named:
    """Check the argument `quaternions`."""
    wanted = "quaternions must list the indices of x, y, z and w for each, such as [(0, 1, 2, 3)]"
    if not isinstance(value, Iterable) or isinstance(value, str):
        raise TypeError(f"{wanted}, not {value!r}")
    items = list(value)
    if len(items) == 4 and not any(isinstance(item, Iterable) for item in items):
        items = [items]
    named = tuple(checks.as_indices(item, "each of quaternions") for item in items)
    if any(len(each) != 4 for each in named):
        raise ValueError(f"{wanted}, not {value!r}")
    if len(set().union(*named)) < 4 * len(named):
        raise ValueError(f"quaternions must name each index once, not {value!r}")
    return named


def coordinates_of(indices: Iterable[int], named: Named, name: str) -> tuple[int, ...]:
    """Return the chart's coordinates for entries that must lie outside the quaternions."""
    for index, each in ((index, each) for index in indices for each in named if index in each):
        raise ValueError(f"{name} has index {index}, which is part of the quaternion {each}")
    return tuple(index - sum(each[3] < index for each in named) for index in indices)
