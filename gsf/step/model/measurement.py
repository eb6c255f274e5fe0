"""Reading z, with its sensor and its gaps."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf.base import checks
from gsf.base.arrays import FLOAT, Array, Mask, read_only
from gsf.step.model.binding import StepModel, bound
from gsf.step.model.noise import Noise, observed_noise
from gsf.step.model.spec import Spec
from gsf.step.settings import Settings


class Measurement(NamedTuple):
    """The entries of z that are present, and the model of just those."""

    z: Array
    model: StepModel


class Gap(NamedTuple):
    """A measurement of which all entries are missing."""

    width: int


def read_measurement(
    z: Any, spec: Spec, R: Any, inputs: Mapping[str, Any], settings: Settings
) -> Measurement | Gap:
    """Read z for a plain sensor."""
    z, observed = read_z(z)
    width, noise = len(z), spec.noise
    is_gap, varies = width == 0 or (observed is not None and not observed.any()), R is not None
    if is_gap and (width == 0 or (noise is None and not varies)):
        return Gap(width)
    if varies or noise is None:
        (noise, inputs), varies = spec.noise_and_inputs((), inputs, R), True
    if is_gap:
        return Gap(_width_of(z, spec, noise, is_gap))
    key = spec, noise, width, varies, None if observed is None else observed.tobytes()
    if (model := settings.models.get(key)) is None:
        # Where R varies, z may be shorter than the sensor's longest.
        present = tuple(index for index in spec.angles if index < width or not varies)
        angles = checks.index_mask(present, _width_of(z, spec, noise, is_gap), "angles")
        if observed is not None:
            angles = angles[observed]
            noise = observed_noise(noise, observed) if spec.additive else noise
        model = bound(
            spec, noise, settings, key, width=width, output_angles=angles, observed=observed
        )
    return Measurement(
        z if observed is None else z[observed], model.given((), inputs) if inputs else model
    )


def _width_of(z: Array, spec: Spec, noise: Noise, is_gap: bool) -> int:
    width = noise.width if spec.additive else len(z)
    checks.check_dimension(width, "z")
    if len(z) != width and not (is_gap and len(z) == 1):
        raise ValueError(
            f"z has shape {z.shape}, but R has shape {noise.peak_cov.shape}; they must agree"
        )
    return width


@functools.lru_cache(maxsize=16)
def no_innovation(width: int) -> tuple[Array, Array]:
    """Return the innovation and the covariance of an update that has none: NaN, and read-only."""
    # The covariance takes no memory, since the z of a likelihood may be a whole image.
    return read_only(np.full(width, np.nan)), np.broadcast_to(np.nan, (width, width))


def with_gaps(observed: Mask, vector: Array, matrix: Array) -> tuple[Array, Array]:
    """Return an innovation and its covariance at the full size of z, with NaN where it has gaps."""
    full_vector, full_matrix = np.full(len(observed), np.nan), np.full(2 * observed.shape, np.nan)
    full_vector[observed], full_matrix[np.ix_(observed, observed)] = vector, matrix
    return read_only(full_vector), read_only(full_matrix)


def read_z(z: Any) -> tuple[Array, Mask | None]:
    """Return z as a new array (m,), and which entries are present if any is not."""
    if type(z) is np.ndarray and z.dtype is FLOAT and z.ndim == 1:
        z = z.copy()
    else:
        z = as_readings(z)
        z = checks.as_vector(z, "z") if z.size else z.ravel()
    if math.isfinite(sum(z.tolist())) or np.isfinite(z).all():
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
