"""What a log's sensors see of a state [x, y, vx, vy], which may go on with [z, vz]."""

import numpy as np

from scenarios.arrays import Array

X_Y_Z = [0, 1, 4]


def distances(x: Array, places: Array, height: float | None) -> Array:
    """Return the distances (n, s) of states (n, d) from places (s, 2) or (s, 3).

    With three coordinates, the state's own z counts unless a `height` is given.
    """
    flat = np.hypot(x[:, :1] - places[:, 0], x[:, 1:2] - places[:, 1])
    if places.shape[1] == 2:
        return flat
    return np.hypot(flat, (x[:, 4:5] if height is None else height) - places[:, 2])


def measure(
    x: Array,
    position: Array,
    reference: Array | None = None,
    *,
    height: float | None,
    with_bearing: bool,
) -> Array:
    """Return a range or a difference of ranges (n, 1), and perhaps the bearing beside it."""
    length = distances(x, position[None], height)
    if reference is not None:
        length -= distances(x, reference[None], height)
    if not with_bearing:
        return length
    return np.column_stack([length, np.arctan2(x[:, 1] - position[1], x[:, 0] - position[0])])
