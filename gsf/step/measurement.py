"""Reading z, with its sensor and its gaps."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array, Mask, read_only
from gsf.models import Sensor
from gsf.step.bounds import Bounds
from gsf.step.calls import Call
from gsf.step.linearise import StepModel, step_model
from gsf.step.noise import no_noise, observed_noise


class Measurement(NamedTuple):
    """The entries of z that are present, and the model of just those."""

    z: Array
    model: StepModel
    # A filter that has been contradicted for a while would search at every step, and in vain.
    expect_surprise: bool = False


class Context(NamedTuple):
    """What reading a measurement needs to know of the filter and its step."""

    angles: Mask  # of the state
    bounds: Bounds | None
    expect_surprise: bool
    answers: list[Any]  # see `Call`


def read_measurement(
    z: Any, sensor: Sensor, R: Any, inputs: Mapping[str, Any], context: Context
) -> Measurement:
    """Read z for a plain sensor. A gap gives an empty z."""
    angles, bounds, expect_surprise, answers = context
    z, observed = read_z(z)
    is_gap = len(z) == 0 or (observed is not None and not observed.any())
    if is_gap and (len(z) == 0 or (R is None and sensor._noise is None)):
        return gap(len(z), angles)
    noise, inputs = sensor._noise_and_inputs((), inputs, R)
    width = len(noise.mean) if sensor.additive else len(z)
    checks.check_dimension(width, "z")
    if len(z) != width and not (is_gap and len(z) == 1):
        raise ValueError(
            f"z has shape {z.shape}, but R has shape {noise.cov.shape}; they must agree"
        )
    if is_gap:
        return gap(width, angles)
    may_be_short = R is not None or sensor._noise is None
    z_angles = angle_mask(tuple(sensor.angles), width, may_be_short)
    if observed is not None:
        z, z_angles = z[observed], z_angles[observed]
        noise = observed_noise(noise, observed) if sensor.additive else noise
    call = Call(
        name="h",
        function=sensor.h,
        vectorized=sensor.vectorized,
        args=(),
        inputs=inputs,
        state_angles=angles,
        width=width,
        output_angles=z_angles,
        answers=answers,
        observed=observed,
        bounds=bounds,
    )
    return Measurement(z, step_model(call, noise, sensor.additive), expect_surprise)


def gap(width: int, angles: Mask) -> Measurement:
    """Return a measurement of which all `width` entries are missing."""
    nothing = np.zeros(width, dtype=bool)
    call = Call(
        name="h",
        function=np.asarray,
        vectorized=True,
        args=(),
        inputs={},
        state_angles=angles,
        width=width,
        output_angles=nothing[:0],
        answers=[],
        observed=nothing,
    )
    return Measurement(np.empty(0), StepModel(call, None, no_noise(0)))


def with_gaps(measurement: Measurement, vector: Array, matrix: Array) -> tuple[Array, Array]:
    """Return an innovation and its covariance at the full size of z, with NaN where it has gaps."""
    observed = measurement.model.call.observed
    if observed is not None:
        full_vector = np.full(len(observed), np.nan)
        full_matrix = np.full(2 * observed.shape, np.nan)
        full_vector[observed], full_matrix[np.ix_(observed, observed)] = vector, matrix
        vector, matrix = full_vector, full_matrix
    return read_only(vector), read_only(matrix)


def read_z(z: Any) -> tuple[Array, Mask | None]:
    """Return z as (m,), and which entries are present if any is not."""
    z = as_readings(z)
    z = checks.as_vector(z, "z") if z.size else z.ravel()
    if all(map(math.isfinite, z.tolist())):
        return z, None
    if np.isinf(z).any():
        raise ValueError(f"z must be finite, or NaN where it is missing, not {z.tolist()}")
    return z, ~np.isnan(z)


def as_readings(z: Any) -> Array:
    """Return floats, with NaN for what is None, masked, or pandas' NA."""
    if hasattr(z, "filled"):  # A masked array.
        z = z.astype(float).filled(np.nan)
    try:
        return checks.as_floats(z, "z")
    except ValueError:
        cells = np.array(z, dtype=object)
        missing = [type(cell).__name__ == "NAType" for cell in cells.flat]
        if not any(missing):
            raise
        return checks.as_floats(np.where(np.reshape(missing, cells.shape), np.nan, cells), "z")


@functools.lru_cache(maxsize=64)
def angle_mask(angles: tuple[int, ...], width: int, may_be_short: bool) -> Mask:
    """Flag the angles of a z of `width` entries, which may be shorter than the sensor's longest."""
    present = tuple(index for index in angles if index < width or not may_be_short)
    return checks.index_mask(present, width, "angles")
