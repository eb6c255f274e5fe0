"""Fixed points that fill a space more evenly than random draws, and leave a step repeatable."""

import functools

import numpy as np

from gsf.base.arrays import Array, read_only


@functools.lru_cache(maxsize=128)
def _strides(dim: int) -> Array:
    """Return Richtmyer's irrational steps: roots of primes, after the golden ratio."""
    primes = [n for n in range(2, 10 * dim + 2) if all(n % p for p in range(2, int(n**0.5) + 1))]
    roots = np.sqrt([p for p in primes if p != 5])
    return np.r_[(1 + np.sqrt(5)) / 2, roots][:dim] % 1


def uniform_points(count: int, dim: int, start: int = 0) -> Array:
    """Return (count, dim) in the open unit cube. Any run of consecutive rows is spread evenly."""
    return (0.5 + np.arange(start + 1, start + count + 1)[:, None] * _strides(dim)) % 1


def normal_points(count: int, dim: int, start: int = 0) -> Array:
    """Return the same points, mapped to the standard normal."""
    from scipy.special import ndtri

    return np.asarray(ndtri(uniform_points(count, dim, start)))


@functools.lru_cache(maxsize=64)
def cached_normal_points(count: int, dim: int) -> Array:
    """Return `normal_points`, read-only, for a caller that needs the same few at every step."""
    return read_only(normal_points(count, dim))


def some_normal_points(count: int, dim: int, start: int) -> Array:
    """Return `count` of `normal_points` from about `start` on. They must not be written to."""
    table = _table(max(1 << count.bit_length() + 1, 1024), dim)
    start %= len(table) - count
    return table[start : start + count]


_table = functools.lru_cache(maxsize=32)(normal_points)
