"""Finding out whether filterpy's custom residual and mean functions just wrap angles.

A mixture needs more than those functions offer (densities, merges), so they cannot be called in
place of our arithmetic. They are tried on values astride ±π instead, and honoured if they agree
with it.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array, Mask, wrap_where

_NEAR_CUT = np.array([3.13, -3.12, 3.11, -3.135])
_FAR_APART = np.array([179.0, -170.0, 1e4, 0.5])


def _difference(function: Callable[..., Any], rows: Array, angles: Mask) -> Array:
    return np.ravel(function(rows[0].copy(), rows[1].copy())) - wrap_where(
        rows[0] - rows[1], angles
    )


def _shifted(function: Callable[..., Any], rows: Array, angles: Mask) -> Array:
    return wrap_where(_difference(function, rows, angles), angles)


def _sum(function: Callable[..., Any], rows: Array, angles: Mask) -> Array:
    total = np.ravel(function(rows[0].copy(), rows[2].copy()))
    return wrap_where(total - rows[0] - rows[2], angles)


def _mean(function: Callable[..., Any], rows: Array, angles: Mask) -> Array:
    weights = np.arange(1.0, len(rows) + 1)
    weights /= weights.sum()
    ours = rows[0] + weights @ wrap_where(rows - rows[0], angles)
    return wrap_where(np.ravel(function(rows.copy(), weights)) - ours, angles)


_TRIALS = {
    "residual_x": _difference,
    "residual_z": _difference,
    "x_mean_fn": _mean,
    "z_mean_fn": _mean,
    "state_add": _sum,
    "subtract": _shifted,
}


def find_angles(
    functions: dict[str, Any], size: int, points: int, given: Iterable[int] | None, option: str
) -> tuple[int, ...]:
    """Return the angles that `functions` wrap, or check the `given` ones against them."""
    custom = {name: f for name, f in functions.items() if f not in (None, np.subtract, np.add)}

    def refusal(name: str, angles: Mask) -> ValueError:
        return ValueError(
            f"{name} does something other than wrap the entries {np.flatnonzero(angles).tolist()} "
            f"as angles in radians, so it cannot be honoured; pass {option}=[...] with the right "
            f"entries, and build the filterpy filter without {name} if it still differs"
        )

    def disagreement(name: str, samples: Array, angles: Mask) -> Mask:
        rows = np.where(angles, _NEAR_CUT[:, None], samples[:, None])
        try:
            miss = _TRIALS[name](custom[name], np.resize(rows, (max(points, 3), size)), angles)
        except Exception as error:
            raise refusal(name, angles) from error
        return np.asarray(~(np.abs(miss) < 1e-4))

    angles = np.zeros(size, dtype=bool)
    if given is None:
        for name in custom:
            angles |= disagreement(name, _NEAR_CUT, np.zeros(size, dtype=bool))
    else:
        angles = checks.index_mask(checks.as_indices(given, option), size, option)
    for name in custom:
        if any(disagreement(name, samples, angles).any() for samples in (_NEAR_CUT, _FAR_APART)):
            raise refusal(name, angles)
    return tuple(np.flatnonzero(angles).tolist())
