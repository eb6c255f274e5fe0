"""Fitting the noise that `gsf track` was not told, on stretches spread over the log.

A first pass with generous noise finds the track. Each stretch then starts from that pass, so that
the many runs of the fit need no splitting and no cold start. Every start value comes from the log
itself, so the unit of length does not matter.
"""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import gsf
from scenarios.arrays import Array, wrap
from scenarios.logs import Log
from scenarios.logs.geometry import distances
from scenarios.logs.units import RADIANS
from scenarios.models import constant_velocity
from scenarios.tracking.noise import Noise
from scenarios.tracking.prior import sensor_places, typical_distance, typical_speed

_STRETCHES, _MOST_STEPS, _MOST_MEASUREMENTS = 6, 600, 2400
_MEMORY = 5.0  # steps that the filter may average over, so that a stretch shows the acceleration
_MOST_AT_ONCE = 16  # measurements of one time that are taken in one update
_FEWEST = 20  # measurements
_SIGNIFICANT = 3.0  # standard errors

Pass = Callable[[Noise], gsf.Track]


class _Part(NamedTuple):
    """The arguments of a run over the stretches."""

    zs: list[Array]
    times: Array
    motion_inputs: list[dict[str, Any] | None]
    sensor_inputs: list[dict[str, Array]]


def fit_noise(
    log: Log, given: Noise, first_pass: Pass, gate: float | None, progress: bool
) -> tuple[Noise, list[str]]:
    """Return the noise with what was missing filled in, and notices on how well that went."""
    if (count := int(np.isfinite(log.zs).any(axis=1).sum())) < _FEWEST or not log.times[-1]:
        raise ValueError(
            f"--fit needs at least {_FEWEST} measurements at several times, and the log has {count}"
        )
    start = _guess(log, given)
    free = [
        name
        for name in ("range_sd", "bearing_sd", "accel_noise")
        if getattr(given, name) is None and getattr(start, name)
    ]
    generous = replace(start, **{name: 3 * getattr(start, name) for name in free})
    part = _choose_part(
        log,
        first_pass(generous),
        log.sds(generous.range_sd, generous.bearing_sd),
        at_once=not (gate or given.outlier_share or log.bearings is not None),
    )
    # With fewer sensors, a bias or a scale would pass for another track.
    if log.ranges is not None and len(sensor_places(log)) >= 3 + log.is_spatial:
        free += [name for name in ("range_bias", "range_scale") if getattr(given, name) is None]
    while free:
        fitted, sds, converged = _fit(log, part, start, free, gate, progress)
        weak = _too_weak(log, fitted, sds)
        if not weak:
            return fitted, _notices(free, sds, converged)
        free.remove(weak)
    return given, []


def _guess(log: Log, given: Noise) -> Noise:
    """Fill in the noise levels from how each sensor's readings scatter and change."""
    rows = np.flatnonzero(np.isfinite(log.zs[:, 0]))
    distance, guesses = typical_distance(log, rows), {}
    if log.lengths is not None:
        # Errors that last, such as a bias, do not show as scatter.
        guesses["range_sd"] = max(_scatter(log, log.lengths, False), 0.01 * distance, 1e-12)
    if log.bearings is not None:
        guesses["bearing_sd"] = (
            max(_scatter(log, log.bearings, True), 1e-3) / RADIANS[log.bearing_unit or "rad"]
        )
    noise = replace(
        given, **{name: value for name, value in guesses.items() if getattr(given, name) is None}
    )
    speed = typical_speed(log, distance, log.sds(noise.range_sd, noise.bearing_sd)) / 2
    # The speed may change by as much again in the time that it takes to pass the sensors.
    return (
        noise
        if given.accel_noise is not None
        else replace(noise, accel_noise=speed**3 / max(distance, 1e-12))
    )


def _scatter(log: Log, values: Array, is_angle: bool) -> float:
    seen = np.isfinite(values)
    _, sensors = np.unique(
        np.hstack(list(log.places().values()))[seen], axis=0, return_inverse=True
    )
    is_moving = sensors.max() >= seen.sum() / 4
    sensors = np.zeros(seen.sum(), int) if is_moving else sensors.ravel()
    order = np.argsort(sensors, kind="stable")
    steps = np.diff(values[seen][order])
    bends = np.diff(wrap(steps) if is_angle else steps)[sensors[order][2:] == sensors[order][:-2]]
    return float(np.median(np.abs(bends)) / (0.6745 * np.sqrt(6))) if len(bends) else 0.0


def _choose_part(log: Log, rough: gsf.Track, sds: Array, at_once: bool) -> _Part:
    """Take evenly spread stretches of the steps at which the first pass had found the target."""
    mixtures = rough.mixtures or ()
    variances = rough.covs[:, 0, 0] + rough.covs[:, 1, 1]
    measured = np.flatnonzero(np.isfinite(log.zs).any(axis=1))
    is_lost = np.maximum(variances, np.r_[np.inf, variances[:-1]]) > 9 * np.median(variances)
    if (~is_lost[measured]).sum() < _FEWEST / 2:
        is_lost[:] = False
    steps = _as_steps(log, measured[~is_lost[measured]], at_once)
    per_step = np.mean([len(step) for step in steps])
    budget = int(min(_MOST_STEPS, _MOST_MEASUREMENTS / per_step))

    # A fast sensor is thinned, at random since sensors take turns. Memory goes as the rate^(3/4).
    length_sd = sds[0] * (1 if log.lengths is not None else typical_distance(log, measured))
    memory = 4 * length_sd**2 / np.median(variances) / per_step
    kept = max(budget, int(len(steps) * min(1, _MEMORY / memory) ** (4 / 3)))
    steps = [steps[i] for i in np.sort(np.random.default_rng(0).permutation(len(steps))[:kept])]

    stretches = [steps]
    if len(steps) > budget:
        each = budget // _STRETCHES
        starts = np.linspace(0, len(steps) - each, _STRETCHES).astype(int)
        stretches = [steps[start : start + each] for start in starts]
    times, restarts, losses = [], [], np.cumsum(is_lost)
    for stretch in stretches:
        for before, step in zip([-1, *(step[0] for step in stretch)], stretch, strict=False):
            follows = before >= 0 and losses[step[0]] == losses[before]
            times.append(log.times[step[0]] - log.times[before] if follows else 1.0)
            restarts.append(None if follows else {"restart": _restart(mixtures[step[0]])})
    steps, zs, places = [step for stretch in stretches for step in stretch], log.zs, log.places()
    inputs = [{name: each[step] for name, each in places.items()} for step in steps]
    return _Part([zs[step].ravel() for step in steps], np.cumsum(times), restarts, inputs)


def _as_steps(log: Log, rows: Any, at_once: bool) -> list[Any]:
    """Group the measurements that one update takes."""
    opens = np.r_[True, np.diff(log.times[rows]) > 0] | (not at_once)
    return [
        step
        for group in np.split(rows, np.flatnonzero(opens)[1:])
        for step in np.array_split(group, -(-len(group) // _MOST_AT_ONCE))
    ]


def _restart(mixture: gsf.GaussianMixture) -> tuple[Array, Array]:
    """Return a Gaussian on the heaviest component, wide enough to say little of the noise."""
    heaviest = mixture.weights.argmax()
    return mixture.means[heaviest], 4 * mixture.covs[heaviest]


def _filter(
    log: Log, part: _Part, noise: Noise, pivot: float, gate: float | None
) -> gsf.GaussianSumFilter:
    """Build the model of the part. Its `range_bias` is that at the distance `pivot`."""
    dim = 4 + 2 * log.is_spatial
    prior = gsf.GaussianMixture.gaussian(np.zeros(dim), np.ones(dim))
    at_once = any(len(inputs["position"]) > 1 for inputs in part.sensor_inputs)
    motion, sensor = _motion(noise.q, log.is_spatial), _sensor(log, noise, pivot, at_once)
    return gsf.GaussianSumFilter(prior, motion, sensor, splitter=None, max_components=1, gate=gate)


def _motion(q: float, is_spatial: bool) -> gsf.Motion:
    """Return the constant-velocity motion, with a jump to the start of each stretch."""
    cruise, identity = constant_velocity(q, is_spatial), np.eye(4 + 2 * is_spatial)
    rates, cached_noise = cruise.f(identity, 1.0) - identity, functools.cache(cruise.Q)

    def f(x: Array, dt: float, restart: Any = None) -> Array:
        return x + dt * x.dot(rates) if restart is None else np.tile(restart[0], (len(x), 1))

    def Q(dt: float, restart: Any = None) -> Array:
        # A few rounded intervals spare a factorisation at each step.
        return cached_noise(float(f"{dt:.2g}")) if restart is None else restart[1]

    return gsf.Motion(f, Q, vectorized=True)


def _sensor(log: Log, noise: Noise, pivot: float, at_once: bool) -> gsf.Sensor:
    """Return the model of a step's measurements as they stand, bias and scale included."""
    scale = noise.range_scale or 1.0
    shift = (noise.range_bias or 0.0) - (scale - 1) * pivot
    has_lengths, has_bearings = log.lengths is not None, log.bearings is not None

    def lengths(x: Array, position: Array, reference: Array | None = None) -> Array:
        ranges = scale * distances(x, position, log.tag_height)
        if reference is None:
            return ranges + shift
        return ranges - scale * distances(x, reference, log.tag_height)

    def with_bearing(x: Array, position: Array) -> Array:
        bearing = np.arctan2(x[:, 1:2] - position[:, 1], x[:, :1] - position[:, 0])
        return np.hstack([lengths(x, position), bearing]) if has_lengths else bearing

    # The sds that are flags are those of corrected ranges.
    sizes = {name: getattr(noise, name) for name in ("range_sd", "outlier_sd", "outlier_bias")}
    R = replace(noise, **{k: v and scale * v for k, v in sizes.items()}).of_measurements(log)
    if has_bearings:
        return gsf.Sensor(with_bearing, R, [int(has_lengths)], vectorized=True)
    if isinstance(R, gsf.GaussianMixture) or not at_once:
        return gsf.Sensor(lengths, R, vectorized=True)
    diagonal = functools.cache(lambda count: R[0, 0] * np.eye(count))
    return gsf.Sensor(lengths, lambda position: diagonal(len(position)), vectorized=True)


def _fit(
    log: Log, part: _Part, start: Noise, free: list[str], gate: float | None, progress: bool
) -> tuple[Noise, dict[str, float], bool]:
    # About the mean range, the bias and the scale are nearly independent.
    pivot = (
        float(np.nanmean(log.ranges)) if log.ranges is not None and "range_bias" in free else 0.0
    )
    unit = start.range_sd or 1.0
    typical = float(np.nanmean(log.ranges)) if log.ranges is not None else 1.0
    # Both start at 0, in a unit whose tenth is about their standard error or more.
    units = {"range_bias": 3 * unit, "range_scale": min(3 * unit / max(typical, 1e-12), 0.3)}

    def noise_of(values: dict[str, float]) -> Noise:
        signed = {
            name: units[name] * values[name] + (name == "range_scale")
            for name in units
            if name in values
        }
        return replace(start, **(values | signed))

    with warnings.catch_warnings(action="ignore", category=gsf.FilterWarning):
        found = gsf.fit_parameters(
            lambda **values: _filter(log, part, noise_of(values), pivot, gate),
            {name: 0.0 if name in units else getattr(start, name) for name in free},
            signed=[name for name in free if name in units],
            **part._asdict(),
            progress=progress,
        )
    noise, sds = (
        noise_of(found.values),
        {name: units.get(name, 1) * sd for name, sd in found.sds.items()},
    )
    if (
        "range_scale" in free
        and abs((noise.range_scale or 1) - 1) < _SIGNIFICANT * sds["range_scale"] < np.inf
    ):
        noise = replace(noise, range_scale=None)
    if "range_bias" in free:
        bias = (noise.range_bias or 0) - ((noise.range_scale or 1) - 1) * pivot
        is_shown = noise.range_scale is not None or abs(bias) > _SIGNIFICANT * sds["range_bias"]
        noise = replace(noise, range_bias=bias if is_shown else None)
    # Rounded, so that the printed flags give the very same track.
    digits = {
        name: 6 if name == "range_scale" else 4 for name in free if getattr(noise, name) is not None
    }
    return (
        replace(
            noise, **{name: float(f"{getattr(noise, name):.{n}g}") for name, n in digits.items()}
        ),
        sds,
        found.converged,
    )


def _too_weak(log: Log, noise: Noise, sds: dict[str, float]) -> str | None:
    """Name the scale or the bias, if the geometry leaves it less sure than one range is."""
    if log.ranges is None or noise.range_sd is None:
        return None
    effects = {"range_scale": float(np.nanstd(log.ranges)), "range_bias": 1.0}
    weak = [
        name
        for name, effect in effects.items()
        if name in sds and not sds[name] * effect < noise.range_sd
    ]
    return ("range_scale" if "range_scale" in sds else "range_bias") if weak else None


def _notices(free: list[str], sds: dict[str, float], converged: bool) -> list[str]:
    if not converged:
        return ["the fit did not converge; its values are the best that it tried"]
    return [
        f"the log does not determine --{name.replace('_', '-')}; many other values fit as well"
        for name in free
        if sds[name] == np.inf
    ]
