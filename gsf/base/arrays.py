"""Array types, and small operations on arrays."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gsf.kernels.records import LARGEST, Array, Indices, Mask

__all__ = ["LARGEST", "Array", "Indices", "Mask"]

_AnyArray = TypeVar("_AnyArray", bound=NDArray[Any])
_Record = TypeVar("_Record", bound=Any)

FLOAT = np.dtype(float)  # which `is` compares faster than `==` does


def rows_of(record: _Record, rows: Indices | Mask) -> _Record:
    """Return some rows of every array in a named tuple."""
    indices = rows.nonzero()[0] if rows.dtype.kind == "b" else rows
    return type(record)(*[array.take(indices, 0) for array in record])


def end_to_end(records: Sequence[_Record]) -> _Record:
    """Return named tuples of arrays end to end."""
    return type(records[0])(*[np.concatenate(arrays) for arrays in zip(*records, strict=True)])


def read_only(array: _AnyArray) -> _AnyArray:
    """Return a view that cannot be written to."""
    view = array.view()
    view.setflags(write=False)
    return view


def wrap(angles: Array) -> Array:
    """Return the same directions in [-π, π), leaving those already there untouched."""
    return angles - 2 * np.pi * np.floor(angles / (2 * np.pi) + 0.5)


def wrap_where(values: Array, angles: Mask) -> Array:
    """Wrap the entries of the last axis that are angles."""
    return np.where(angles, wrap(values), values) if angles.any() else values


def log_sum(terms: Array) -> Array:
    """Return log Σ exp over the first axis; it is -inf where all terms are."""
    largest = terms.max(axis=0)
    largest = np.where(largest > -np.inf, largest, 0.0)
    with np.errstate(divide="ignore"):
        return np.asarray(largest + np.log(np.exp(terms - largest).sum(axis=0)))


def squares(factors: Array) -> Array:
    """Return L Lᵀ for a stack of factors, exactly symmetric."""
    return np.einsum("kic,kjc->kij", factors, factors)


def triangular(roots: Array) -> Array:
    """Return lower-triangular factors with the same squares as `roots` (k, d, ≥ d)."""
    factors = np.swapaxes(np.linalg.qr(roots.transpose(0, 2, 1), mode="r"), 1, 2)
    signs = np.where(np.diagonal(factors, axis1=1, axis2=2) < 0, -1.0, 1.0)
    return np.ascontiguousarray(factors * signs[:, None, :])
