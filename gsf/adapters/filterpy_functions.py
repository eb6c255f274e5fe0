"""Judging the functions that a filterpy filter holds: which entries they treat as angles.

A mixture needs more than those functions offer (densities, merges), so they cannot be called in
place of our arithmetic. They are tried on values astride ±π instead, and honoured if they agree
with it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array, Mask, wrap, wrap_where
from gsf.step.doubt import warn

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


def is_custom(function: Any) -> bool:
    """Say whether one of filterpy's hooks holds anything but plain arithmetic."""
    return not (function is None or function is np.subtract or function is np.add)


def signature_of(residual: Callable[..., Any], size: int) -> bytes | None:
    """Return what `residual` makes of one pair astride ±π, which changes if its behaviour does."""
    try:
        return np.asarray(residual(np.full(size, 3.13), np.full(size, -3.12))).tobytes()
    except Exception:
        return None


def find_angles(
    functions: dict[str, Any], size: int, points: int, given: Iterable[int] | None, option: str
) -> tuple[int, ...]:
    """Return the angles that `functions` wrap, or check the `given` ones against them."""
    custom = {name: f for name, f in functions.items() if is_custom(f)}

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


def unbroken_outputs(
    h: Callable[[Array], Any], x: Array, P: Array, angles: tuple[int, ...]
) -> dict[int, float]:
    """Find the supposed angles that run smoothly past half a turn, and return their values at `x`.

    Those are lengths that share a residual function with angles. filterpy gets away with wrapping
    them, if its points are close together.
    """
    variances, axes = np.linalg.eigh(P)
    steps = 3 * (axes * np.sqrt(np.maximum(variances, 0))).T
    try:
        centre, *sides = [
            np.ravel(h(point))[list(angles)] for point in (x.copy(), *(x + steps), *(x - steps))
        ]
    except (ArithmeticError, IndexError, ValueError):
        return {}  # The update will say what is wrong, if anything is.
    ahead, behind = np.split(np.array(sides) - centre, 2)
    smooth = np.abs(ahead + behind).max(axis=0) < 0.3 * np.minimum(
        np.abs(ahead).max(axis=0), 6 * np.pi
    )
    is_length = smooth & (np.linalg.norm(ahead, axis=0) > 0.75 * np.pi)
    return {
        angle: value for angle, value, flag in zip(angles, centre, is_length, strict=True) if flag
    }


def followed_angles(h: Callable[[Array], Any], x: Array, state_angles: tuple[int, ...]) -> set[int]:
    """Return the outputs that go round with an angle of the state, and so are angles too."""
    found: set[int] = set()
    for angle in state_angles:
        turned = x + 2 * np.pi * (np.arange(len(x)) == angle)
        try:
            change = np.ravel(h(turned)) - np.ravel(h(x.copy()))
        except Exception:  # It need not be defined there: a run gives it wrapped angles.
            continue
        follows = np.abs(wrap(change)) <= 1e-4
        if not (follows | np.isnan(change)).all():
            warn(
                f"hx changes with a whole turn of x[{angle}], but a run gives it that angle within "
                "±π. To follow whole turns, use predict() and update(), or batch_filter()"
            )
        found.update(np.flatnonzero(follows & (np.abs(change) > np.pi)).tolist())
    return found


@dataclass(frozen=True)
class OnBranch:
    """A model that is called with the state's angles on the same turn as in filterpy's x."""

    function: Callable[..., Any]
    x: Array
    angles: Mask
    shift: Array | None  # the same whole turns for all points, if there is one component

    def __call__(self, state: Array, /, *args: Any, **inputs: Any) -> Any:
        """Call the function."""
        state = near(state, self.x, self.angles) if self.shift is None else state + self.shift
        return self.function(state, *args, **inputs)


def near(values: Array, reference: Array, angles: Mask) -> Array:
    """Move the angles among `values` by whole turns, to within half a turn of `reference`."""
    return values + 2 * np.pi * np.where(angles, np.rint((reference - values) / (2 * np.pi)), 0.0)
