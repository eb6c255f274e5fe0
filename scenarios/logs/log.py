"""A recorded log, in the form that a filter takes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import gsf
from scenarios.arrays import Array
from scenarios.logs.geometry import measure
from scenarios.logs.units import RADIANS
from scenarios.models import bearing_from, range_bearing_from, range_from


@dataclass(frozen=True, eq=False)
class Log:
    """Measurements in time order, one a row, whatever the file's shape. NaN marks a gap.

    Attributes
    ----------
    times : ndarray, shape (n,)
        Seconds since the first row, so that they suit a filter whose clock starts at 0.
    stamps : tuple of str
        Each row's time as the file has it.
    sensor_positions : ndarray, shape (n, 2)
    ranges : ndarray, shape (n,), or None
    bearings : ndarray, shape (n,), or None
        Radians in [−π, π), anticlockwise from +x, whatever the file's unit and convention.
    bearing_unit : str or None
        The file's unit for bearings.
    truth : ndarray, shape (n, 2), or None
        True positions, for scoring. They are no part of `zs` or `sensor_inputs`.
    notices : tuple of str
        What the reader did that a user should know of, such as sorting the rows.
    differences : ndarray, shape (n,), or None
        The range from the sensor less that from the reference; a log has these or the others.
    reference_positions : ndarray, shape (n, 2), or None
    sensor_heights, reference_heights, true_heights : ndarray, shape (n,), or None
        They count only after `at_height` or `in_space`.
    file_rows : ndarray of int, shape (n,), or None
        The file's row of each measurement, from 0. A row with a column for each sensor has several.
    tag_height : float or None
    is_spatial : bool
        What `at_height` and `in_space` set.
    named_sensors : dict, or None
        The position (2,) or (3,) of each sensor that was given by name.
    """

    times: Array
    stamps: tuple[str, ...]
    sensor_positions: Array
    ranges: Array | None
    bearings: Array | None
    bearing_unit: str | None
    truth: Array | None
    notices: tuple[str, ...]
    differences: Array | None = None
    reference_positions: Array | None = None
    sensor_heights: Array | None = None
    reference_heights: Array | None = None
    true_heights: Array | None = None
    file_rows: Any = None
    tag_height: float | None = None
    is_spatial: bool = False
    named_sensors: dict[str, Array] | None = None

    def at_height(self, height: float) -> "Log":
        """Return the log of a target that moves in the plane at `height`."""
        self._require_heights()
        return replace(self, tag_height=float(height), is_spatial=False)

    def in_space(self) -> "Log":
        """Return the log of a target that moves in 3-D, with the state [x, y, vx, vy, z, vz]."""
        self._require_heights()
        return replace(self, tag_height=None, is_spatial=True)

    def _require_heights(self) -> None:
        if self.sensor_heights is None or self.lengths is None:
            raise ValueError(
                "a height needs ranges and the sensors' heights: "
                "a column sensor_z, or z in --sensors"
            )

    @property
    def _uses_heights(self) -> bool:
        return self.is_spatial or self.tag_height is not None

    @property
    def lengths(self) -> Array | None:
        """The ranges or the differences (n,), if the log has either."""
        return self.differences if self.ranges is None else self.ranges

    def __len__(self) -> int:
        return len(self.times)

    @property
    def zs(self) -> Array:
        """The measurements (n, 1) or (n, 2), range before bearing, for `GaussianSumFilter.run`."""
        return np.column_stack([z for z in (self.lengths, self.bearings) if z is not None])

    @property
    def sensor_inputs(self) -> list[dict[str, Array]]:
        """Each row's `position`, and any `reference`, as keywords for `GaussianSumFilter.run`."""
        inputs = self.places()
        return [dict(zip(inputs, row, strict=True)) for row in zip(*inputs.values(), strict=True)]

    def places(self) -> dict[str, Array]:
        """Return the same by keyword, each (n, 2) or, if heights count, (n, 3)."""
        found = {
            "position": (self.sensor_positions, self.sensor_heights),
            "reference": (self.reference_positions, self.reference_heights),
        }
        return {
            name: np.column_stack([flat, heights])
            if self._uses_heights and heights is not None
            else flat
            for name, (flat, heights) in found.items()
            if flat is not None
        }

    def sds(self, range_sd: float | None = None, bearing_sd: float | None = None) -> Array:
        """Return the noise sds (m,) of `zs`, given `bearing_sd` in the file's unit."""
        sds = []
        for name, values, sd, scale in (
            ("range", self.lengths, range_sd, 1.0),
            ("bearing", self.bearings, bearing_sd, RADIANS[self.bearing_unit or "rad"]),
        ):
            if values is None and sd is not None:
                raise ValueError(f"{name}_sd is given, but the log has no {name}s")
            if values is not None:
                if sd is None or not 0 < sd < np.inf:
                    raise ValueError(f"the log's {name}s need a finite {name}_sd above 0, not {sd}")
                sds.append(sd * scale)
        return np.array(sds)

    def sensor(self, range_sd: float | None = None, bearing_sd: float | None = None) -> gsf.Sensor:
        """Return the model of `zs`, for a state that begins with x and y.

        Parameters
        ----------
        range_sd, bearing_sd : float
            The noise of each quantity that the log has, in the file's own units. `range_sd` is
            that of differences too.
        """
        return self.sensor_with(np.diag(self.sds(range_sd, bearing_sd) ** 2))

    def sensor_with(self, noise: Array | gsf.GaussianMixture) -> gsf.Sensor:
        """Return the model of `zs` with any noise: a covariance or a mixture, in radians."""
        if self.differences is not None or self._uses_heights:
            h = partial(measure, height=self.tag_height, with_bearing=self.bearings is not None)
            return gsf.Sensor(h, noise, angles=[1] * (self.bearings is not None), vectorized=True)
        if self.bearings is None:
            return gsf.Sensor(range_from, noise, vectorized=True)
        if self.ranges is None:
            return gsf.Sensor(bearing_from, noise, angles=[0], vectorized=True)
        return gsf.Sensor(range_bearing_from, noise, angles=[1], vectorized=True)
