"""Reading z, with its sensor and its gaps."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array, Mask, read_only
from gsf.kernels.records import Noise
from gsf.models import Sensor
from gsf.step.evaluation import Call
from gsf.step.linearise import StepModel, step_model
from gsf.step.noise import as_noise, observed_noise


class Measurement(NamedTuple):
    """The entries of z that are present, and the model of just those."""

    z: Array
    model: StepModel


def read_measurement(
    z: Any, sensor: Sensor | None, R: Any, inputs: dict[str, Any], state_angles: Mask
) -> Measurement:
    """Check the arguments of an update. A gap gives an empty z."""
    if sensor is None:
        raise ValueError("there is no sensor: give one to the filter, or to this update")
    if not isinstance(sensor, Sensor):
        raise TypeError(f"sensor must be a Sensor, not {sensor!r}; to give a covariance, write R=")
    noise = sensor._noise if R is None else as_noise(R, "R")
    z, observed = _read_z(z, noise if sensor.additive else None)
    call = Call("h", sensor.h, sensor.vectorized, (), inputs, state_angles, len(z), observed)
    if observed is not None and not observed.any():
        return Measurement(z[observed], StepModel(call, observed[:0], None, noise))
    angles = _angle_mask(tuple(sensor.angles), len(z))
    if observed is not None:
        z, angles = z[observed], angles[observed]
        noise = observed_noise(noise, observed) if sensor.additive else noise
    return Measurement(z, step_model(call, angles, noise, sensor.additive))


def with_gaps(measurement: Measurement, vector: Array, matrix: Array) -> tuple[Array, Array]:
    """Return an innovation and its covariance at the full size of z, with NaN where it has gaps."""
    observed = measurement.model.call.observed
    if observed is not None:
        full_vector = np.full(len(observed), np.nan)
        full_matrix = np.full(2 * observed.shape, np.nan)
        full_vector[observed], full_matrix[np.ix_(observed, observed)] = vector, matrix
        vector, matrix = full_vector, full_matrix
    return read_only(vector), read_only(matrix)


def _read_z(z: Any, noise: Noise | None) -> tuple[Array, Mask | None]:
    """Return z as (m,), and which entries are present if any is not."""
    if hasattr(z, "filled"):  # A masked array.
        z = z.astype(float).filled(np.nan)
    z = checks.as_vector(checks.as_floats(z, "z"), "z")
    observed = None
    if not all(map(math.isfinite, z.tolist())):
        if np.isinf(z).any():
            raise ValueError(f"z must be finite, or NaN where it is missing, not {z.tolist()}")
        observed = ~np.isnan(z)
    if noise is None:
        checks.check_dimension(len(z), "z")
    elif len(z) != len(noise.mean):
        if len(z) == 1 and observed is not None:
            return np.full(len(noise.mean), np.nan), np.zeros(len(noise.mean), dtype=bool)
        raise ValueError(
            f"z has shape {z.shape}, but R has shape {noise.cov.shape}; they must agree"
        )
    return z, observed


@functools.lru_cache(maxsize=64)
def _angle_mask(angles: tuple[int, ...], width: int) -> Mask:
    return checks.index_mask(angles, width, "angles")
