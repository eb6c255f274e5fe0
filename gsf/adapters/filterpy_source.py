"""Reading a filterpy filter: what carries over, and what has to be refused."""

import copy
import numbers
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gsf.step.doubt import warn

# The functions of a state, by their arguments' names and by their attributes'.
STATE_HOOKS = {"residual_x": "residual_x", "x_mean_fn": "x_mean"}
_POINTS = (
    "a mixture has no single set of sigma points; see .mixture, or choose the points with "
    "from_filterpy(rule=...)"
)
# filterpy's names that mean nothing here, with the reason.
MISSING = dict.fromkeys(
    ("sigmas_f", "sigmas_h", "compute_process_sigmas", "cross_variance"), _POINTS
)
# And those that may be read, but on which nothing here depends.
FIXED = dict.fromkeys(("points_fn", "Wm", "Wc", "_num_sigmas"), _POINTS) | MISSING
FIXED |= dict.fromkeys(("_dim_x", "dim_x"), "the size of the state is fixed; wrap another filter")
_DERIVED = ("K", "SI", "_likelihood", "_log_likelihood", "_mahalanobis")
_METHODS = (
    "predict",
    "update",
    "batch_filter",
    "rts_smoother",
    "compute_process_sigmas",
    "cross_variance",
)
_PROPERTIES = ("x", "P", "Q", "R", "log_likelihood", "likelihood", "mahalanobis")


def check_source(source: Any) -> None:
    """Refuse what is not a UKF or a CKF, and warn of one that has been changed."""
    if not all(hasattr(source, name) for name in ("fx", "hx", "_dt", "sigmas_h", "residual_z")):
        raise TypeError(
            "from_filterpy takes filterpy's UnscentedKalmanFilter or CubatureKalmanFilter, "
            f"not {type(source).__name__}"
        )
    replaced = [name for name in _METHODS if name in vars(source)]
    replaced += [name for name in (*_METHODS, *_PROPERTIES) if name in additions(type(source))]
    if replaced:
        warn(
            f"this {type(source).__name__} overrides {', '.join(replaced)}, which the wrapped "
            "filter leaves out; wrap a plain filterpy filter, and do that work in your loop. "
            "To keep x within limits, pass bounds=(low, high)"
        )


def additions(kind: type) -> dict[str, Any]:
    """Return what a user's subclasses add to filterpy's class."""
    own = [each for each in kind.__mro__[:-1] if not each.__module__.startswith("filterpy.")]
    found = {name: value for each in own[::-1] for name, value in vars(each).items()}
    return {name: value for name, value in found.items() if not name.startswith("__")}


def attributes(source: Any, heir: Any) -> dict[str, Any]:
    """Return the source's attributes for its `heir`, the user's own among them."""

    def passed_on(value: Any) -> Any:
        if isinstance(value, types.MethodType) and value.__self__ is source:
            return types.MethodType(value.__func__, heir)  # It must see what the loop assigns.
        return copy.copy(value) if isinstance(value, np.ndarray) else value

    return {
        name: passed_on(value)
        for name, value in vars(source).items()
        if name not in (*_DERIVED, *MISSING, *_METHODS)
    }


def as_matrix(value: Any, size: int) -> Any:
    """Read a scalar as filterpy documents it: that many times the identity."""
    is_scalar = type(value) is not np.ndarray and isinstance(value, numbers.Real)
    return float(value) * np.eye(size) if is_scalar else value


class Column(np.ndarray):
    """A state (d,) that also answers to ``x[i, 0]``, since filterpy's CKF holds a column."""

    def _flat(self, key: Any) -> Any:
        is_column = self.ndim == 1 and isinstance(key, tuple) and len(key) == 2
        return key[0] if is_column and isinstance(key[1], int) and key[1] == 0 else key

    def __getitem__(self, key: Any) -> Any:
        return self.view(np.ndarray)[self._flat(key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.view(np.ndarray)[self._flat(key)] = value

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else array.view(np.ndarray)

    def __reduce__(self) -> Any:
        return self.view(np.ndarray).__reduce__()


def no_function(*_: Any, **__: Any) -> Any:
    """Stand in for an fx or hx that was left as None."""
    raise TypeError("the filter has no fx or hx for this step; assign it, or pass it to the call")


@dataclass(frozen=True)
class WithArguments:
    """A function with the trailing arguments that filterpy's CKF passes by position."""

    function: Callable[..., Any]
    arguments: Any

    def __call__(self, *leading: Any, **inputs: Any) -> Any:
        """Call the function."""
        trailing = self.arguments if isinstance(self.arguments, tuple) else (self.arguments,)
        return self.function(*leading, *trailing, **inputs)


def check_transform(UT: Any) -> None:
    """Refuse an unscented transform of the user's own."""
    if UT is not None and not getattr(UT, "__module__", "").startswith("filterpy."):
        raise ValueError("a custom UT cannot be honoured; pass rule= or angles= to from_filterpy")
