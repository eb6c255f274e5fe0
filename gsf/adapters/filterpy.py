"""A filter that takes filterpy's calls and attributes (versions 1.4.5 and 2.0)."""

import copy
import math
import numbers
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gsf.adapters.filterpy_angles import find_angles
from gsf.base import checks
from gsf.base.arrays import Array, wrap_where
from gsf.filter import GaussianSumFilter
from gsf.mixture import GaussianMixture
from gsf.models import Motion, Sensor
from gsf.results import StepReport, Track, UpdateReport

# What a loop may read or assign besides x and P. Any other assignment fails, and is not ignored.
_ATTRIBUTES = ("Q", "R", "fx", "hx", "z", "y", "S", "log_likelihood")
_SNAPSHOTS = ("x_prior", "P_prior", "x_post", "P_post")
_PRIVATE = ("_dt", "_cubature", "_x", "_P")


def adapt(
    source: Any,
    angles: Iterable[int] | None,
    state_angles: Iterable[int] | None,
    options: dict[str, Any],
) -> "FilterpyFilter":
    """Build the filter that takes over from a filterpy UKF or CKF."""
    if not all(hasattr(source, name) for name in ("fx", "hx", "_dt", "sigmas_h", "residual_z")):
        raise TypeError(
            "from_filterpy takes filterpy's UnscentedKalmanFilter or CubatureKalmanFilter, "
            f"not {type(source).__name__}"
        )
    points = getattr(source, "points_fn", None)
    (count, dim), width = source.sigmas_f.shape, len(source.S)
    of_state = {
        "residual_x": source.residual_x,
        "x_mean_fn": source.x_mean,
        "state_add": getattr(source, "state_add", None),
        "subtract": getattr(points, "subtract", None),
    }
    of_z = {"residual_z": source.residual_z, "z_mean_fn": source.z_mean}
    angles = find_angles(of_z, width, count, angles, "angles")
    state_angles = find_angles(of_state, dim, count, state_angles, "state_angles")
    if points is not None and hasattr(points, "subtract"):
        # Points are drawn once, about zero, where wrapping them would be wrong.
        points = copy.copy(points)
        points.subtract = np.subtract

    adapted = FilterpyFilter(
        GaussianMixture.gaussian(source.x, _matrix(source.P, dim), state_angles),
        Motion(source.fx, _matrix(source.Q, dim)),
        Sensor(source.hx, _matrix(source.R, width), angles),
        **{"rule": "ckf" if points is None else points, **options},
    )
    adapted._dt, adapted._cubature = source._dt, points is None
    adapted.fx, adapted.hx = source.fx, source.hx
    adapted.Q, adapted.R = (
        np.array(adapted._stepper.motion.Q),
        np.array(_matrix(source.R, width), float),
    )
    adapted.z, adapted.y, adapted.S = None, np.zeros(width), np.zeros((width, width))
    adapted.log_likelihood = math.log(sys.float_info.min)
    adapted.x_prior, adapted.P_prior = adapted._publish()
    adapted.x_post, adapted.P_post = adapted._publish()
    return adapted


def _matrix(value: Any, size: int) -> Any:
    """Read a scalar as filterpy documents it: that many times the identity."""
    return float(value) * np.eye(size) if isinstance(value, numbers.Real) else value


@dataclass(frozen=True)
class _WithArguments:
    """A function with the trailing arguments that filterpy's CKF passes by position."""

    function: Callable[..., Any]
    arguments: Any

    def __call__(self, *leading: Any, **inputs: Any) -> Any:
        trailing = self.arguments if isinstance(self.arguments, tuple) else (self.arguments,)
        return self.function(*leading, *trailing, **inputs)


class FilterpyFilter(GaussianSumFilter):
    """What `GaussianSumFilter.from_filterpy` returns.

    As in filterpy, x, P, Q and R may be assigned or changed in place between steps. A new x moves
    the whole mixture, and a new P replaces it by one Gaussian.
    """

    __slots__ = _ATTRIBUTES + _SNAPSHOTS + _PRIVATE
    _sensor: Sensor
    _dt: float
    _cubature: bool
    _x: Array
    _P: Array
    y: Array
    S: Array
    Q: Any
    R: Any
    fx: Callable[..., Any]
    hx: Callable[..., Any]

    @property
    def x(self) -> Array:
        """The mean (d,)."""
        return self._x

    @x.setter
    def x(self, value: Any) -> None:
        self._x = checks.as_vector(checks.as_floats(value, "x"), "x")

    @property
    def P(self) -> Array:
        """The covariance (d, d)."""
        return self._P

    @P.setter
    def P(self, value: Any) -> None:
        self._P = checks.as_floats(_matrix(value, len(self._x)), "P")

    @property
    def mixture(self) -> GaussianMixture:
        """The current estimate."""
        self._accept_edits()
        return self._mixture

    @property
    def likelihood(self) -> float:
        """The likelihood of the last measurement."""
        return max(math.exp(self.log_likelihood), sys.float_info.min)

    @property
    def mahalanobis(self) -> float:
        """The Mahalanobis length of the last innovation."""
        seen = ~np.isnan(self.y)
        inverse = np.linalg.pinv(self.S[np.ix_(seen, seen)], hermitian=True)
        return math.sqrt(abs(float(self.y[seen] @ inverse @ self.y[seen])))

    def predict(self, dt: float | None = None, *args: Any, **inputs: Any) -> StepReport:
        """Predict, with the arguments of filterpy's method."""
        fx = self._function("fx", args, inputs)
        self._accept_edits()
        self._stepper = self._stepper._replace(motion=Motion(fx, _matrix(self.Q, len(self._x))))
        report = super().predict(self._dt if dt is None else dt, **inputs)
        self.x_prior, self.P_prior = self._publish()
        return report

    def update(  # type: ignore[override]  # filterpy's second argument is R
        self, z: Any, R: Any = None, *args: Any, sensor: Sensor | None = None, **inputs: Any
    ) -> UpdateReport:
        """Update, with the arguments of filterpy's method or with another `sensor`."""
        hx = self._function("hx", args, inputs)
        if sensor is None:
            width = len(self.y) if z is None else np.size(z)
            sensor = Sensor(hx, _matrix(self.R if R is None else R, width), self._sensor.angles)
            R = None
        self._accept_edits()
        report = super().update(z, sensor, R, **inputs)
        self.z = z
        if z is not None:
            self.y, self.S = report.innovation.copy(), report.innovation_cov.copy()
            self.log_likelihood = report.log_likelihood
        self.x_post, self.P_post = self._publish()
        return report

    def run(self, zs: Iterable[Any], times: Any = None, **options: Any) -> Track:
        """Run a whole sequence; without `times`, each step takes filterpy's dt."""
        self._accept_edits()
        self._stepper = self._stepper._replace(
            motion=Motion(self.fx, _matrix(self.Q, len(self._x)))
        )
        self._sensor = Sensor(self.hx, _matrix(self.R, len(self._sensor.R)), self._sensor.angles)
        track = super().run(zs, times, **options)
        self.x_post, self.P_post = self._publish()
        return track

    def _default_interval(self) -> float:
        return self._dt

    def _function(self, name: str, args: tuple[Any, ...], inputs: dict[str, Any]) -> Any:
        """Return fx or hx for one step, and take filterpy's own keywords out of `inputs`."""
        names = (f"{name}_args",) if self._cubature else ("UT", name)
        if len(args) > len(names):
            raise TypeError(f"too many positional arguments; only {', '.join(names)} may follow")
        given = {key: inputs.pop(key) for key in names if key in inputs}
        given.update(zip(names, args, strict=False))
        if given.get("UT") is not None:
            raise ValueError(
                "a custom UT cannot be honoured; pass rule= or angles= to from_filterpy"
            )
        function = given.get(name) or getattr(self, name)
        return _WithArguments(function, given[names[0]]) if self._cubature and given else function

    def _publish(self) -> tuple[Array, Array]:
        self._x, self._P = self._mixture.mean(), self._mixture.cov()
        return self._mixture.mean(), self._mixture.cov()

    def _accept_edits(self) -> None:
        current = self._mixture
        mean, cov = current._moments
        if self._x.shape != mean.shape:
            raise ValueError(f"x has shape {self._x.shape}; the state has {mean.shape}")
        if not np.array_equal(self._P, cov):
            self._mixture = GaussianMixture.gaussian(self._x, self._P, current.angles)
        elif not np.array_equal(self._x, mean):
            means = current.means + (checks.as_finite(self._x, "x") - mean)
            moved = current._stack._replace(means=wrap_where(means, current._angles))
            self._mixture = GaussianMixture._of(moved, current._angles)
        else:
            return
        self._publish()

    def __getstate__(self) -> dict[str, Any]:
        own = {name: copy.copy(getattr(self, name)) for name in FilterpyFilter.__slots__}
        return {**super().__getstate__(), "filterpy": own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, value in state["filterpy"].items():
            setattr(self, name, value)
