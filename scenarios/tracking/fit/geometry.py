"""Whether the sensors' places can show a scale at all.

Sensors on one circle cannot, for a target in 3-D: longer ranges meet just as well, further from
their plane. Shorter ones need not, so near that plane a linear model takes the scale to be known.
"""

import numpy as np
from scipy.optimize import least_squares

from scenarios.arrays import Array
from scenarios.tracking.fit.biases import SCALE_SD
from scenarios.tracking.prior import sensor_places
from scenarios.tracking.readings import Readings

_FIXES, _MOST_PLACES = 8, 64
_CLEAR = 0.1  # of a scale's effect on the ranges


def shows_scale(readings: Readings, positions: Array, sd: float) -> bool:
    """Whether ranges to `positions` (m, d) that are too long by a usual scale fit no other place.

    They must miss it by a clear share of their excess, or by more than their noise `sd`.
    """
    places, dim = sensor_places(readings.log), positions.shape[1]
    places = places[:: 1 + len(places) // _MOST_PLACES]
    drops = 0.0 if readings.log.tag_height is None else places[:, 2] - readings.log.tag_height

    def ranges(move: Array, offsets: Array) -> Array:
        return np.hypot(np.linalg.norm(offsets + move * readings.distance, axis=1), drops)

    def misses(move: Array, offsets: Array) -> Array:
        return (ranges(move, offsets) - (1 + SCALE_SD) * ranges(0 * move, offsets)) / sd

    left, whole = [], []
    for position in positions[np.linspace(0, len(positions) - 1, _FIXES).astype(int)]:
        offsets = position - places[:, :dim]
        # In the sensors' plane no slope would lead out of it, so the start is beside the track.
        left.append(2 * least_squares(misses, 0.01 * np.arange(1, dim + 1), args=(offsets,)).cost)
        whole.append(np.square(misses(np.zeros(dim), offsets)).sum())
    return bool(np.mean(left) > min(1, _CLEAR**2 * np.mean(whole)))
