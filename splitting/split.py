"""What a split is, and what a splitter must offer."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from splitting import _measures
from splitting._checks import check_between, check_count, check_sigma

Array = NDArray[np.float64]

# Published tables print as few as four decimals.
_SUM_TOLERANCE = 1e-3


def read_only(values: ArrayLike) -> Array:
    """Copy `values` to an array that cannot be written to."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def vector(values: ArrayLike, name: str) -> Array:
    """Read finite numbers of shape (n,), or say what is wrong with them."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a list of numbers, got {values!r}") from None
    if array.ndim != 1 or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers of shape (n,), got {values!r}")
    return array


@dataclass(frozen=True, init=False, eq=False)
class Split:
    """A mixture of equally wide Gaussians that stands in for N(0, 1).

    Every measure describes the stored float64 numbers, and takes extra digits where it needs
    them. Rounding those numbers leaves an L² of about 1e-33 however good the design is.

    Parameters
    ----------
    weights : array_like, shape (n,)
        Non-negative, with a sum of 1. Rounding in the sum of up to 1e-3 is normalised away.
    means : array_like, shape (n,)
        In any order; they are stored ascending.
    sigma : float
        The standard deviation of each mixand, in (0, 1).
    """

    weights: Array
    means: Array
    sigma: float

    def __init__(self, weights: ArrayLike, means: ArrayLike, sigma: float) -> None:
        weights, means = vector(weights, "weights"), vector(means, "means")
        if weights.shape != means.shape or len(means) < 2:
            raise ValueError(
                "weights and means must share one shape (n,) with n of at least 2, "
                f"got {weights.shape} and {means.shape}"
            )
        if weights.min() < 0:
            raise ValueError(f"weights must not be negative, got {weights.min():g}")
        total = weights.sum()
        if abs(total - 1) > _SUM_TOLERANCE:
            raise ValueError(f"weights must sum to 1, got a sum of {total:g}")
        if abs(total - 1) > 1e-15:  # Closer than this, dividing would only add rounding.
            weights = weights / total
        order = np.argsort(means, kind="stable")
        object.__setattr__(self, "weights", read_only(np.take(weights, order)))
        object.__setattr__(self, "means", read_only(means[order]))
        object.__setattr__(self, "sigma", check_sigma(sigma))

    @classmethod
    def _trusted(cls, weights: Array, means: Array, sigma: float) -> "Split":
        """Wrap read-only arrays from a split that was checked before it was stored."""
        split = cls.__new__(cls)
        vars(split).update(weights=weights, means=means, sigma=sigma)
        return split

    def __reduce__(self) -> tuple[Any, ...]:
        return Split, (self.weights, self.means, self.sigma)  # Keeps a copy's arrays read-only.

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Split)
            and self.sigma == other.sigma
            and np.array_equal(self.weights, other.weights)
            and np.array_equal(self.means, other.means)
        )

    def __hash__(self) -> int:
        return hash((self.sigma, *self.weights, *self.means))

    @property
    def n(self) -> int:
        """The number of mixands."""
        return len(self.weights)

    @property
    def variances(self) -> Array:
        """The variance of each mixand, shape (n,)."""
        return np.full(self.n, self.sigma**2)

    @property
    def step(self) -> float | None:
        """The distance between neighbouring means, or None if they are not equally spaced."""
        step = float(self.means[-1] - self.means[0]) / (self.n - 1)
        return step if np.allclose(np.diff(self.means), step, rtol=1e-9, atol=0) else None

    @cached_property
    def l2(self) -> float:
        """The squared L² norm of the difference from N(0, 1)."""
        return _measures.l2(self.weights, self.means, self.sigma)

    @cached_property
    def kl(self) -> float:
        """The Kullback-Leibler divergence KL(N(0, 1) ‖ mixture), in nats."""
        return _measures.kl(self.weights, self.means, self.sigma)

    def pdf(self, x: ArrayLike) -> Array:
        """Return the mixture's density, in the shape of `x`."""
        return _measures.pdf(self.weights, self.means, self.sigma, x)

    def error(self, x: ArrayLike) -> Array:
        """Return the mixture's density minus that of N(0, 1), in the shape of `x`."""
        return _measures.pointwise_error(self.weights, self.means, self.sigma, x)

    def moment(self, order: int) -> float:
        """Return E[X^order], for an integer order from 0 to 200."""
        order = check_count(order, "order", 0, 200)
        return float(_measures.moment(self.weights, self.means, self.sigma, order))

    def absolute_moment(self, order: float) -> float:
        """Return ``E[|X|^order]``, for any real order above -1."""
        order = check_between(order, "order", -1, 200)
        return _measures.absolute_moment(self.weights, self.means, self.sigma, order)

    def moment_error(self, order: int) -> float:
        """Return the error of a moment: relative for an even order, absolute for an odd one.

        It stays accurate where ``moment(order)`` rounds to the moment of N(0, 1).
        """
        order = check_count(order, "order", 0, 200)
        return _measures.moment_error(self.weights, self.means, self.sigma, order)


@runtime_checkable
class Splitter(Protocol):
    """Anything that supplies a `Split`."""

    def split(self, sigma: float | None = None, max_n: int | None = None) -> Split:
        """Return a split of N(0, 1).

        Parameters
        ----------
        sigma : float, optional
            The width that the caller would like.
        max_n : int, optional
            The most mixands that the caller has room for. A fixed splitter ignores both.
        """
        ...


class FixedSplitter:
    """A splitter with one split, which it makes on first use."""

    def _make(self) -> Split:
        raise NotImplementedError

    @cached_property
    def _split(self) -> Split:
        return self._make()

    def split(self, sigma: float | None = None, max_n: int | None = None) -> Split:
        """Return this splitter's one split, whatever `sigma` and `max_n` ask."""
        return self._split


def even_means(n: int, step: float) -> Array:
    """Return `n` means, `step` apart and centred on zero."""
    return (np.arange(n, dtype=np.float64) - (n - 1) / 2) * step


def mirror(half: NDArray[Any], n: int, sign: int = 1) -> NDArray[Any]:
    """Extend values that run from the centre outwards to all `n` mixands."""
    return np.concatenate([sign * half[n % 2 :][::-1], half])
