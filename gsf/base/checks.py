"""Reading arguments: each function returns a clean value, or an error that names the argument."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Mask, triangular

MAX_DIMENSION = 100
MAX_COMPONENTS = 10_000

# A singular covariance that was typed to three digits misses being one by this, in correlation.
_SLACK = 5e-3


def as_floats(value: Any, name: str) -> Array:
    """Return a new C-ordered float array."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cUSMm":
            raise TypeError(f"found {array.dtype.name}")
        return np.array(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers in a regular array: {error}") from None


def as_finite(value: Any, name: str) -> Array:
    """Return a new float array that holds no NaN or infinity."""
    array = as_floats(value, name)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def as_vector(array: Array, name: str) -> Array:
    """Read a scalar, (m,) or a column (m, 1) as (m,)."""
    if array.ndim > 2 or array.shape[1:] not in ((), (1,)) or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}; give a scalar, (m,) or (m, 1), m ≥ 1")
    return array.reshape(-1)


def as_number(value: Any, name: str) -> float:
    """Return a finite float."""
    try:
        if isinstance(value, str):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number


def check_kind(value: Any, kind: type, name: str) -> None:
    """Refuse an object of the wrong class."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be of type {kind.__name__}, not {type(value).__name__}")


def component_cap(value: Any) -> int:
    """Return `max_components` as an integer within the limit."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"max_components must be an integer, not {value!r}")
    if not 1 <= int(value) <= MAX_COMPONENTS:
        raise ValueError(f"max_components must be from 1 to {MAX_COMPONENTS}, not {value}")
    return int(value)


def check_dimension(dim: int, name: str) -> None:
    """Refuse more dimensions than the library is meant for."""
    if not 1 <= dim <= MAX_DIMENSION:
        raise ValueError(f"{name} has {dim} dimensions; from 1 to {MAX_DIMENSION} are allowed")


def as_indices(value: Iterable[int] | int, name: str) -> tuple[int, ...]:
    """Read one index, or several, as a tuple."""
    indices = tuple(value) if isinstance(value, Iterable) else (value,)
    if any(isinstance(i, bool) or not isinstance(i, numbers.Integral) or i < 0 for i in indices):
        raise ValueError(f"{name} must be indices from 0, such as [1], not {value!r}")
    if len(set(indices)) < len(indices):
        raise ValueError(f"{name} must name each index once, not {value!r}")
    return tuple(int(i) for i in indices)


def index_mask(indices: tuple[int, ...], size: int, name: str) -> Mask:
    """Return (size,) flags that are true at `indices`."""
    mask = np.zeros(size, dtype=bool)
    for index in indices:
        if index >= size:
            raise ValueError(f"{name} has index {index}; from 0 to {size - 1} are allowed")
        mask[index] = True
    return mask


def factorise(covs: Array, name: str) -> tuple[Array, bool]:
    """Check covariances (k, d, d); return their factors, and whether any is close to singular.

    One that is indefinite only by rounding gets the factor of the nearest covariance.
    """
    factors, least_pivot, symmetric = kernels.cholesky_stack(covs)
    if symmetric and least_pivot > 1e-9:
        return factors, False
    variances = covs.diagonal(axis1=1, axis2=2)
    is_diagonal = np.count_nonzero(covs) == np.count_nonzero(variances)
    if is_diagonal and variances.min() >= 0 and variances.max() < np.inf:
        return np.sqrt(covs), True
    as_finite(covs, name)
    scales = np.sqrt(np.abs(variances))
    bounds = scales[:, :, None] * scales[:, None, :]

    def refuse(faults: Mask, problem: str) -> None:
        if faults.any():
            which = f"{name}[{np.argwhere(faults)[0, 0]}]" if len(covs) > 1 else name
            raise ValueError(f"{which} must be symmetric and positive semi-definite, but {problem}")

    refuse(variances < 0, "has a negative variance")
    refuse(np.abs(covs - covs.transpose(0, 2, 1)) > _SLACK * bounds, "is not symmetric")
    refuse(np.abs(covs) > (1 + _SLACK) * bounds, "is indefinite: a correlation exceeds 1")
    values, vectors = np.linalg.eigh(covs / np.where(bounds > 0, bounds, 1.0))
    refuse(values < -_SLACK, "is indefinite: it has a negative eigenvalue")
    values[values < 1e-15 * covs.shape[1]] = 0.0
    roots = vectors * np.sqrt(values)[:, None, :]
    # Dropping a negative eigenvalue raises the variances, which were meant as they stand.
    roots /= np.maximum(np.linalg.norm(roots, axis=2, keepdims=True), 1.0)
    return triangular(scales[:, :, None] * roots), True


def as_covariance(value: Any, name: str) -> Array:
    """Read a variance as (1, 1), and variances (m,) as a diagonal; leave other shapes be."""
    cov = as_floats(value, name)
    return np.diag(cov.ravel()) if cov.size == 1 or cov.ndim == 1 else cov
