"""How far each measurement lies from a finished track, and which are outliers."""

from typing import Any, NamedTuple

import numpy as np

from gsf import Track
from scenarios.arrays import Array
from scenarios.logs import Log
from scenarios.logs.geometry import X_Y_Z
from scenarios.logs.units import RADIANS
from scenarios.tracking.noise import Noise, log_normal
from scenarios.tracking.readings import Readings

_FAR = 5.0  # sds


class Misses(NamedTuple):
    """Of the log's lengths, or failing those its bearings, in the file's unit."""

    name: str
    times: Array
    sizes: Array  # the measurement, less its biases and what the track expects
    is_outlier: Any


def misses_of(log: Log, noise: Noise, track: Track) -> Misses:
    """Find the outliers: rejected, likelier under the outliers' noise, or else five sds off."""
    readings, axes = Readings.of(noise.corrected(log)), X_Y_Z[: 2 + log.is_spatial]
    expected, gradients = readings.expected(track.means[readings.rows][:, axes])
    covs = track.covs[np.ix_(readings.rows, axes, axes)]
    chosen = readings.is_length == (log.lengths is not None)
    sizes = (readings.values - expected)[chosen]
    spreads = np.einsum("ni,nij,nj->n", gradients, covs, gradients)[chosen]
    variances = log.sds(noise.range_sd, noise.bearing_sd)[0] ** 2 + spreads
    is_outlier = sizes**2 > _FAR**2 * variances
    if (share := noise.outlier_share) and noise.outlier_sd:
        odd = log_normal(sizes - (noise.outlier_bias or 0), noise.outlier_sd**2 + spreads)
        is_outlier |= odd + np.log(share) > log_normal(sizes, variances) + np.log1p(-share)
    is_outlier |= track.rejected[readings.rows[chosen]]
    name = "range" if log.differences is None else "difference"
    if log.lengths is None:
        name, sizes = "bearing", sizes / RADIANS[log.bearing_unit or "rad"]
    return Misses(name, readings.times[chosen], sizes, is_outlier)
