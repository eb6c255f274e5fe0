"""Array types, and the stacked form in which components pass from stage to stage."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from gsf import kernels

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

# A larger number counts as an overflow, since sums of its square would be one.
LARGEST = 1e151

_AnyArray = TypeVar("_AnyArray", bound=NDArray[Any])
_Record = TypeVar("_Record", bound=Any)


class Stack(NamedTuple):
    """Components: log weights (k,), means (k, d) and lower-triangular factors (k, d, d).

    No stage writes to a stack that it was given, which is why a failed step changes nothing.
    """

    log_weights: Array
    means: Array
    factors: Array


def rows_of(record: _Record, rows: Indices | Mask) -> _Record:
    """Return some rows of every array in a named tuple."""
    indices = rows.nonzero()[0] if rows.dtype.kind == "b" else rows
    return type(record)(*[array.take(indices, 0) for array in record])


def joined(records: Sequence[_Record]) -> _Record:
    """Return named tuples of arrays end to end."""
    return type(records[0])(*[np.concatenate(arrays) for arrays in zip(*records, strict=True)])


def normalised(stack: Stack) -> tuple[Stack, float]:
    """Return the components with weights that sum to 1, and the log of what they summed to."""
    log_weights, log_total = kernels.temper(stack.log_weights, 1.0)
    return Stack(log_weights, stack.means, stack.factors), log_total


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
