"""A filter that takes filterpy's calls and attributes (versions 1.4.5 and 2.0)."""

import copy
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from gsf.adapters import filterpy_functions as functions
from gsf.adapters.filterpy_batch import Batch, Variations, batch_filter, rts_smoother
from gsf.adapters.filterpy_source import (
    FIXED,
    MISSING,
    STATE_HOOKS,
    Column,
    WithArguments,
    additions,
    as_matrix,
    check_transform,
    no_function,
)
from gsf.adapters.moments import inverse, joint_moments
from gsf.base import checks
from gsf.base.arrays import Array, Mask, wrap, wrap_where
from gsf.base.stack import Stack
from gsf.filter import GaussianSumFilter
from gsf.mixture import GaussianMixture, stack_of
from gsf.models import Motion, Sensor, spec_of
from gsf.results import StepReport, Track, UpdateReport
from gsf.runs.forward import Stepper
from gsf.runs.history import History
from gsf.runs.samples import Sample
from gsf.runs.series import read_items
from gsf.step.doubt import Doubt
from gsf.step.model.calls import unmasked
from gsf.step.model.measurement import Measurement, read_measurement
from gsf.step.split.linearise import linearise
from gsf.step.truncate import within_bounds


class _LastUpdate(NamedTuple):
    """What the gain is worked out from, if anyone asks for it."""

    prior: Stack
    sample: Sample


_Method = TypeVar("_Method", bound=Callable[..., Any])
_set = object.__setattr__


def _whole(method: _Method) -> _Method:
    """Put the filter back as it was if `method` raises or is interrupted.

    filterpy's attributes change one by one, but their values are replaced and never written to.
    """

    @wraps(method)
    def run(flt: Any, /, *args: Any, **options: Any) -> Any:
        before = (
            flt.__dict__.copy(), flt._now, flt._stepper, flt._sensor,
            flt._shown, flt._last, flt._variations, flt._batch,
        )  # fmt: skip
        try:
            return method(flt, *args, **options)
        except BaseException:
            for name, value in zip(_CHANGING, before, strict=True):
                _set(flt, name, value)
            raise

    return cast("_Method", run)


_CHANGING = "__dict__", "_now", "_stepper", "_sensor", "_shown", "_last", "_variations", "_batch"


class FilterpyFilter(GaussianSumFilter):
    """What `GaussianSumFilter.from_filterpy` returns.

    As in filterpy, x, P, Q and R may be assigned or changed in place between steps. A new x moves
    the whole mixture, and a new P replaces it by one Gaussian.
    """

    # filterpy's attributes and the user's are in __dict__, where its Saver looks. Ours are not.
    __slots__ = (
        "__dict__",
        "_batch",
        "_built",
        "_cubature",
        "_given",
        "_last",
        "_shown",
        "_source",
        "_variations",
    )
    x: Any = None
    P: Any = None
    _batch: Batch | None
    _built: dict[Any, Any]
    _last: _LastUpdate | Array | None  # or the gain itself, after a checkpoint

    def _begin(
        self, cubature: bool, source: type | None, width: int, angles: tuple[int, ...] | None
    ) -> None:
        self._cubature, self._given = cubature, (width, angles)
        self._source = source if source and additions(source) else None
        self._batch, self._built, self._last = None, {}, None
        self._variations = Variations()

    def __getattr__(self, name: str) -> Any:
        if name in MISSING:
            raise AttributeError(f"{name} is not available: {MISSING[name]}")
        if not name.startswith("__") and name not in FilterpyFilter.__slots__:
            added = additions(self._source) if getattr(self, "_source", None) else {}  # type: ignore[arg-type]
            if name in added:
                value = added[name]
                return value.__get__(self, self._source) if hasattr(value, "__get__") else value
        raise AttributeError(
            f"the wrapped filter has no attribute {name!r}; assign it before reading it"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _WATCHED:
            value = self._vetted(name, value)
        _set(self, name, value)

    def _vetted(self, name: str, value: Any) -> Any:
        if name in FIXED:
            raise AttributeError(f"a new {name} cannot be honoured: {FIXED[name]}")
        if name == "fx":
            if value is not self.fx and self._variations.last_Q is not None:
                self._variations = self._variations.including("fx")
            return value
        if name == "x":
            return checks.as_vector(checks.as_floats(value, "x").squeeze(), "x")
        dim = self._current_stack().dim
        if name == "P":
            return checks.as_floats(as_matrix(value, dim), "P")
        hook = next(hook for hook, attribute in STATE_HOOKS.items() if attribute == name)
        functions.find_angles({hook: value}, dim, 2 * dim + 1, self._state_angles(), "state_angles")
        return value

    @property
    def mixture(self) -> GaussianMixture:
        """The current estimate."""
        self._accept_edits()
        return super().mixture

    @property
    def likelihood(self) -> float:
        """The likelihood of the last measurement."""
        return max(math.exp(min(self.log_likelihood, 700.0)), sys.float_info.min)

    @property
    def mahalanobis(self) -> float:
        """The Mahalanobis length of the last innovation."""
        innovation = np.nan_to_num(self.y)
        return math.sqrt(abs(float(innovation @ self.SI @ innovation)))

    @property
    def SI(self) -> Array:
        """The inverse (m, m) of the last innovation's covariance."""
        return inverse(self.S)

    @property
    def K(self) -> Array:
        """The last update's gain (d, m): the regression of x on z, over the whole mixture."""
        gain, settings = np.zeros((len(self.x), len(self.y))), self._stepper.settings
        if isinstance(self._last, np.ndarray):
            return self._last
        if self._last is not None:
            prior, (_, _, z, sensor, _, inputs, R) = self._last
            if type(sensor) is not Sensor or not sensor.additive:
                raise AttributeError(
                    "K is not available after an update by a compound sensor, or noise inside h"
                )
            measurement = read_measurement(z, spec_of(sensor), R, inputs, settings)
            if isinstance(measurement, Measurement):
                linear = linearise(prior, measurement.model, settings, measurement.z)
                gain[:, ~np.isnan(self.y)] = joint_moments(linear).gain()
        return gain

    @_whole
    def predict(self, dt: Any = None, *args: Any, **inputs: Any) -> StepReport:
        """Predict, with the arguments of filterpy's method."""
        fx, dt = self._function("fx", args, inputs), self._dt if dt is None else dt
        self._accept_edits()
        self._use_motion(self._on_branch(fx), self.Q)
        reference = self._moved(fx, dt, inputs) if self._has_angles() else None
        report = super().predict(dt, **inputs)
        has_own_model = bool(inputs) or fx is not self.fx
        self._variations = self._variations.after(self.Q, has_own_model, dt != self._dt)
        self._publish(reference, "x_prior", "P_prior")
        return report

    @_whole
    def update(self, z: Any, R: Any = None, *args: Any, **inputs: Any) -> UpdateReport:  # type: ignore[override]
        """Update, with the arguments of filterpy's method, or with a `Sensor` as ``sensor=``."""
        hx = self._function("hx", args, inputs)
        self._accept_edits()
        given, prior, before = z, self._current_stack(), self.x
        if isinstance(inputs.get("sensor"), Sensor):
            sensor = inputs.pop("sensor")
        else:
            sensor, z = self._sensor_for(hx, z, self.R if R is None else R, inputs)
            R = None
        sample = Sample(self._now[0], None, z, sensor, {}, inputs, R)
        is_plain = not inputs and not self._history().span
        report = super().update(z, sensor, R) if is_plain else self._take(sample)
        own = vars(self)
        own["z"] = given.copy() if type(given) is np.ndarray else copy.deepcopy(given)
        if given is not None:
            own.update(
                y=report.innovation.copy(),
                S=report.innovation_cov.copy(),
                log_likelihood=report.log_likelihood,
            )
            self._last = _LastUpdate(prior, sample._replace(z=own["z"]) if z is given else sample)
            if functions.is_custom(own.get("state_add")) and not report.rejected:
                before = self._add_by_hook(before)
        self._publish(before, "x_post", "P_post")
        return report

    @_whole
    def batch_filter(
        self, zs: Sequence[Any], Rs: Any = None, dts: Any = None, UT: Any = None, saver: Any = None
    ) -> tuple[Array, Array]:
        """Predict and update for each of `zs`; return means (n, d) and covariances (n, d, d)."""
        check_transform(UT)
        self._batch = batch_filter(self, zs, Rs, dts, saver)
        return self._batch.means.copy(), self._batch.covs.copy()

    def rts_smoother(
        self, Xs: Any, Ps: Any, Qs: Any = None, dts: Any = None, UT: Any = None
    ) -> tuple[Array, Array, Array]:
        """Smooth filtered means and covariances; return those, and the gains (n, d, d).

        If they are what `batch_filter` last returned, its mixtures are smoothed.
        """
        check_transform(UT)
        return rts_smoother(self, Xs, Ps, Qs, dts)

    @_whole
    def run(self, zs: Iterable[Any], times: Any = None, **options: Any) -> Track:
        """Run a whole sequence; without `times`, each step takes filterpy's dt."""
        track = self._as_our_own(super().run, zs, times, **options)
        has_own_dt = not np.allclose(np.diff(track.times), self._dt, atol=0)
        has_inputs = options.get("motion_inputs") is not None
        self._variations = self._variations.after(self.Q, has_inputs, has_own_dt)
        return track

    @_whole
    def smooth(self, zs: Iterable[Any], times: Any = None, **options: Any) -> Track:
        """Smooth a whole sequence; without `times`, each step takes filterpy's dt."""
        return self._as_our_own(super().smooth, zs, times, **options)

    @_whole
    def run_many(self, series: Iterable[Any], times: Any = None, **options: Any) -> list[Track]:
        """Run many series; without `times`, each step takes filterpy's dt."""
        return super().run_many(self._ready_for(series, options), times, **options)

    @_whole
    def smooth_many(self, series: Iterable[Any], times: Any = None, **options: Any) -> list[Track]:
        """Smooth many series; without `times`, each step takes filterpy's dt."""
        return super().smooth_many(self._ready_for(series, options), times, **options)

    @_whole
    def sample_paths(self, zs: Iterable[Any], times: Any = None, **options: Any) -> Array:
        """Draw whole paths; without `times`, each step takes filterpy's dt."""
        self._use_attributes(options)
        return super().sample_paths(zs, times, **options)

    @_whole
    def forecast(self, times: Any, **options: Any) -> Track:
        """Predict to each of `times` in turn, with the present x, P and Q."""
        self._accept_edits()
        self._use_motion(self.fx or no_function, self.Q)
        return super().forecast(times, **options)

    @_whole
    def observe(self, *args: Any, **options: Any) -> UpdateReport:
        """Predict up to a sample's time, and update."""
        before, report = self.time, self._as_our_own(super().observe, *args, **options)
        has_inputs = bool(args[3] if len(args) > 3 else options.get("motion_inputs"))
        has_own_dt = self.time > before and not math.isclose(self.time - before, self._dt)
        self._variations = self._variations.after(self.Q, has_inputs, has_own_dt)
        return report

    def _as_our_own(self, method: Callable[..., Any], *args: Any, **options: Any) -> Any:
        self._use_attributes(options)
        result = method(*args, **options)
        self._publish(self.x, "x_post", "P_post")
        return result

    def _ready_for(self, series: Any, options: Mapping[str, Any]) -> Any:
        items = read_items(series)
        self._use_attributes(options, *(item for item in items if isinstance(item, Mapping)))
        return items

    def _use_attributes(self, *options: Mapping[str, Any]) -> None:
        """Make the estimate and the models from filterpy's attributes, for runs with `options`."""
        self._accept_edits()
        self._use_motion(self.fx or no_function, self.Q)
        R = as_matrix(self.R, self._given[0])
        angles = set(self._angles_of_z(len(np.atleast_2d(R))))
        has_own = any(each.get("sensors") or each.get("sensor_inputs") for each in options)
        if self._has_angles() and not has_own:
            angles |= functions.followed_angles(self.hx, np.array(self.x), self._state_angles())
        self._sensor = Sensor(self.hx or no_function, R, sorted(angles))

    def _default_interval(self) -> float:
        return self._dt

    def _function(self, name: str, args: tuple[Any, ...], inputs: dict[str, Any]) -> Any:
        """Return fx or hx for one step, and take filterpy's own keywords out of `inputs`."""
        if not (args or inputs):
            return getattr(self, name) or no_function
        names = (f"{name}_args",) if self._cubature else ("UT", name)
        if len(args) > len(names):
            raise TypeError(f"too many positional arguments; only {', '.join(names)} may follow")
        given = {key: inputs.pop(key) for key in names if key in inputs}
        given.update(zip(names, args, strict=False))
        check_transform(given.get("UT"))
        function = given.get(name) or getattr(self, name) or no_function
        return WithArguments(function, given[names[0]]) if self._cubature and given else function

    def _model(self, kind: Any, function: Any, noise: Any, *rest: Any) -> Any:
        """Return a Motion or a Sensor, the last one if nothing has changed."""
        key = (
            (noise.tobytes(), noise.shape, noise.dtype.char, rest)
            if type(noise) is np.ndarray
            else None
        )
        last = self._built.get(kind)
        if key is None or last is None or last[0] is not function or last[1] != key:
            last = self._built[kind] = function, key, kind(function, noise, *rest)
        return last[2]

    def _use_motion(self, fx: Any, Q: Any) -> None:
        motion = self._model(Motion, fx, as_matrix(Q, len(self.x)))
        if motion is not self._stepper.motion:
            self._stepper = Stepper(motion, self._stepper.settings)
            self._hold(*self._belief(), self._history(), is_settled=self._now[2] is not None)

    def _sensor_for(
        self, hx: Any, z: Any, R: Any, inputs: dict[str, Any]
    ) -> tuple[Sensor | None, Any]:
        if z is None:
            return None, z
        width = z.size if type(z) is np.ndarray else np.size(z)
        if not width:
            return None, None
        angles = self._angles_of_z(width)
        if angles and hx is not self.hx and not isinstance(hx, WithArguments):
            lengths = functions.unbroken_outputs(
                partial(hx, **inputs), np.array(self.x), self.P, angles
            )
            if lengths:
                z = checks.as_floats(z, "z").ravel()
                angles = tuple(a for a in angles if a not in lengths)
                for index, value in lengths.items():
                    z[index] = value + wrap(z[index] - value)
        return self._model(Sensor, self._on_branch(hx), as_matrix(R, width), angles), z

    def _angles_of_z(self, width: int) -> tuple[int, ...]:
        """Judge the residual and mean functions for a measurement of this length."""
        residual, mean = self.residual_z, self.z_mean
        given = self._given[1] if width == self._given[0] else None
        if not functions.is_custom(residual) and mean is None:
            return given or ()
        key = (residual, mean, functions.signature_of(residual, width))
        if self._built.get(width, [None])[0] != key:
            hooks = {"residual_z": residual, "z_mean_fn": mean}
            self._built[width] = (
                key,
                functions.find_angles(
                    hooks, width, 2 * self._current_stack().dim + 1, given, "angles"
                ),
            )
        return self._built[width][1]

    def _state_angles(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self._current_stack().angles).tolist())

    def _has_angles(self) -> bool:
        return True in self._current_stack().angles.tolist()

    def _on_branch(self, function: Any) -> Any:
        if not self._has_angles():
            return function
        angles, x = self._current_stack().angles, np.array(self.x)
        shift = (
            None
            if len(self._current_stack()) > 1
            else _whole_turns(self._current_stack().means[0], x, angles)
        )
        return (
            function
            if shift is not None and not shift.any()
            else functions.OnBranch(function, x, angles, shift)
        )

    def _moved(self, fx: Any, dt: Any, inputs: dict[str, Any]) -> Array:
        """Return a point on the turn that filterpy's mean would be on after a prediction."""
        try:
            answer = unmasked(fx(np.array(self.x), dt, **inputs))
            moved = np.array(answer, dtype=float).reshape(len(self.x))
        except Exception:  # The prediction will say what is wrong, if anything is.
            return np.array(self.x)
        if self.x_mean is not None and not self._cubature:
            count = 2 * len(moved) + 1
            moved = np.ravel(self.x_mean(np.tile(moved, (count, 1)), np.full(count, 1 / count)))
        return np.where(np.isfinite(moved), moved, self.x)

    def _add_by_hook(self, before: Array) -> Array:
        """Let state_add apply each component's correction, and return what it makes of the mean."""
        current, before = self._current_stack(), np.array(before)
        angles = current.angles

        def added(point: Array) -> Array:
            total = self.state_add(before.copy(), wrap_where(point - before, angles))
            return checks.as_finite(total, "what state_add returns").reshape(len(before))

        means = wrap_where(np.array([added(mean) for mean in current.means]), angles)
        if not np.allclose(means, current.means, rtol=1e-13, atol=1e-13):
            self._hold(
                self.time, current.changed(means=means), self._current_doubt(), self._history()
            )
        return added(current.moments()[0])

    def _publish(self, reference: Array | None, *snapshots: str) -> None:
        """Show the mixture's moments as x and P, with angles on the turn of `reference`."""
        mean, cov = self._current_stack().moments()
        if reference is not None and self._has_angles():
            mean = functions.near(mean, np.asarray(reference), self._current_stack().angles)
        own = vars(self)
        own["x"], own["P"] = mean.copy().view(Column) if self._cubature else mean.copy(), cov.copy()
        if snapshots:
            own[snapshots[0]], own[snapshots[1]] = mean.copy(), cov.copy()
        _set(self, "_shown", (mean.tobytes(), cov.tobytes()))

    def _accept_edits(self) -> None:
        if (self.x.tobytes(), self.P.tobytes()) != self._shown:
            self._take_edits()

    @_whole
    def _take_edits(self) -> None:
        x, P, current = self.x, self.P, self._current_stack()
        if x.shape != current.angles.shape:
            raise ValueError(f"x has shape {x.shape}; the state has {current.angles.shape}")
        doubt = self._current_doubt()
        if P.tobytes() != self._shown[1]:
            edited = stack_of(GaussianMixture.gaussian(x, P, self._state_angles()))
            doubt = Doubt(told=doubt.told)
        else:
            means = current.means + (checks.as_finite(x, "x") - np.frombuffer(self._shown[0]))
            edited = current.changed(means=wrap_where(means, current.angles))
        history = History(self._history().span)  # A replay could not repeat the edit.
        self._hold(self.time, within_bounds(edited, self._stepper.settings), doubt, history)
        self._publish(np.array(x))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        # The models are made anew at each step, from attributes that may have changed.
        dim = self._current_stack().dim
        state["arguments"] |= {"motion": Motion.linear(np.eye(dim), np.zeros(dim)), "sensor": None}
        state["extras"] = {
            name: copy.copy(value) if isinstance(value, np.ndarray) else value
            for name, value in vars(self).items()
        }
        own = {
            "cubature": self._cubature,
            "source": self._source,
            "given": self._given,
            "shown": self._shown,
            "batch": self._batch and self._batch._asdict(),
            "variations": self._variations._asdict(),
        }
        return {**state, "filterpy": own | {"gain": getattr(self, "K", None)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        own = state["filterpy"]
        if state["format"] > 1:
            self._begin(own["cubature"], own["source"], *own["given"])
            self._shown, self._last = own["shown"], own["gain"]
            self._batch = Batch(**own["batch"]) if own.get("batch") else None
            self._variations = Variations(**own.get("variations", {}))
            return
        assert self._sensor is not None
        self._begin(own["_cubature"], None, len(self._sensor.R), tuple(self._sensor.angles))
        plain = {
            "residual_x": np.subtract,
            "residual_z": np.subtract,
            "x_mean": None,
            "z_mean": None,
        }
        vars(self).update(
            plain,
            **{name: value for name, value in own.items() if name not in ("_cubature", "_x", "_P")},
        )
        self._publish(None)
        # Format 1 does not say what was shown, and its moments were rounded in another order.
        sds = np.sqrt(np.diag(self.P))
        rounding = 1e-12 * np.outer(sds, sds + np.abs(self.x))
        if own["_P"].shape != self.P.shape or not np.all(
            np.abs(own["_P"] - self.P) <= rounding + rounding.T
        ):
            self.P = own["_P"]
        self.x = own["_x"]


_WATCHED = frozenset({"x", "P", "fx", *FIXED, *STATE_HOOKS.values()})


def _whole_turns(point: Array, reference: Array, angles: Mask) -> Array:
    return functions.near(point, reference, angles) - point
