"""The gate, which rejects a measurement that no component explains."""

import functools


def rejects(gate: float | None, nis: float, width: int) -> bool:
    """Judge a measurement of `width` entries by its normalised innovation squared."""
    return gate is not None and nis > radius(gate, width)


@functools.lru_cache(maxsize=64)
def radius(probability: float, width: int) -> float:
    """Return the squared Mahalanobis distance that holds `probability` of a Gaussian."""
    from scipy.special import chdtri

    return float(chdtri(width, 1 - probability))
