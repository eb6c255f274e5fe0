"""A log as a list of single numbers, and how each depends on the target's position."""

from typing import Any, NamedTuple

import numpy as np

from scenarios.arrays import Array, wrap
from scenarios.logs import Log
from scenarios.tracking.prior import typical_distance


class Readings(NamedTuple):
    """The lengths and bearings that a log has, m in all, in time order."""

    log: Log
    rows: Any  # (m,), in the log
    is_length: Any  # (m,)
    values: Array  # (m,)
    times: Array  # (m,)
    places: tuple[Array, ...]  # (m, 2) or (m, 3): the sensors, and any references
    sensors: Any  # (m,), equal for readings of one kind from one place
    distance: float  # a typical one, from a sensor to the target

    @classmethod
    def of(cls, log: Log) -> "Readings":
        """Leave out the gaps."""
        rows, columns = np.nonzero(np.isfinite(log.zs))
        is_length = (columns == 0) & (log.lengths is not None)
        places = tuple(each[rows] for each in log.places().values())
        sensors = labels(np.column_stack([*places, is_length]))
        distance = typical_distance(log, np.isfinite(log.zs[:, 0])) or 1.0
        values = log.zs[rows, columns]
        return cls(log, rows, is_length, values, log.times[rows], places, sensors, distance)

    @property
    def sensors_move(self) -> bool:
        """Whether few readings are from any one place."""
        return bool(self.sensors.max() >= len(self.sensors) / 4)

    def expected(self, positions: Array) -> tuple[Array, Array]:
        """Return the values (m,) for a target at `positions` (m, d), and their gradients (m, d)."""
        dim = positions.shape[1]
        values, gradients = np.zeros(len(positions)), np.zeros(positions.shape)
        for places, sign in zip(self.places, (1, -1), strict=False):
            offsets = positions - places[:, :dim]
            squares = np.einsum("ij,ij->i", offsets, offsets)
            if self.log.tag_height is not None:
                squares += (self.log.tag_height - places[:, 2]) ** 2
            distances = np.maximum(np.sqrt(squares), 1e-9 * self.distance)
            values += sign * distances
            gradients += offsets * (sign / distances)[:, None]
        if self.log.bearings is not None:
            angles = ~self.is_length
            east, north = (positions[angles, :2] - self.places[0][angles, :2]).T
            # On the same turn as the reading, so that their difference is small.
            values[angles] = self.values[angles] - wrap(
                self.values[angles] - np.arctan2(north, east)
            )
            squares = np.maximum(east**2 + north**2, (1e-3 * self.distance) ** 2)
            gradients[angles] = (
                np.column_stack([-north, east, 0 * east])[:, :dim] / squares[:, None]
            )
        return values, gradients


def labels(rows: Array) -> Any:
    """Number the distinct rows of an array (n, k) from 0."""
    numbers = np.zeros(len(rows), int)
    for column in rows.T:  # Many times as fast as sorting whole rows.
        numbers = numbers * len(rows) + np.unique(column, return_inverse=True)[1]
        numbers = np.unique(numbers, return_inverse=True)[1]
    return numbers
