"""The stretches of a log on which its noise is fitted, and the model that runs over them."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import gsf
from scenarios.arrays import Array
from scenarios.logs import Log
from scenarios.logs.geometry import distances
from scenarios.models import constant_velocity
from scenarios.tracking.noise import Noise
from scenarios.tracking.prior import typical_distance

_STRETCHES, _MOST_STEPS, _MOST_MEASUREMENTS = 6, 600, 2400
_MEMORY = 5.0  # steps that the filter may average over, so that a stretch shows the acceleration
_MOST_AT_ONCE = 16  # measurements of one time that are taken in one update
FEWEST = 20  # measurements


class Part(NamedTuple):
    """The arguments of a run over the stretches."""

    zs: list[Array]
    times: Array
    motion_inputs: list[dict[str, Any] | None]
    sensor_inputs: list[dict[str, Array]]


def choose_part(log: Log, rough: gsf.Track, sds: Array, at_once: bool) -> Part:
    """Take evenly spread stretches of the steps at which the first pass had found the target."""
    mixtures = rough.mixtures or ()
    variances = rough.covs[:, 0, 0] + rough.covs[:, 1, 1]
    measured = np.flatnonzero(np.isfinite(log.zs).any(axis=1))
    is_lost = np.maximum(variances, np.r_[np.inf, variances[:-1]]) > 9 * np.median(variances)
    if (~is_lost[measured]).sum() < FEWEST / 2:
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
    return Part([zs[step].ravel() for step in steps], np.cumsum(times), restarts, inputs)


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


def filter_for(
    log: Log, part: Part, noise: Noise, pivot: float, gate: float | None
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
