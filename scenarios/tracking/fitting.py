"""Fitting the noise that `gsf track` was not told, on stretches spread over the log.

A first pass with generous noise finds the track. Each stretch then starts from that pass, so that
the many runs of the fit need no splitting and no cold start. Every start value comes from the log
itself, so the unit of length does not matter.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import gsf
from scenarios.arrays import Array, wrap
from scenarios.logs import Log
from scenarios.logs.units import RADIANS
from scenarios.tracking.noise import Noise
from scenarios.tracking.prior import sensor_places, typical_distance, typical_speed
from scenarios.tracking.stretches import FEWEST, Part, choose_part, filter_for

_SIGNIFICANT = 3.0  # standard errors

Pass = Callable[[Noise], gsf.Track]


def fit_noise(
    log: Log, given: Noise, first_pass: Pass, gate: float | None, progress: bool
) -> tuple[Noise, list[str]]:
    """Return the noise with what was missing filled in, and notices on how well that went."""
    if (count := int(np.isfinite(log.zs).any(axis=1).sum())) < FEWEST or not log.times[-1]:
        raise ValueError(
            f"--fit needs at least {FEWEST} measurements at several times, and the log has {count}"
        )
    start = _guess(log, given)
    free = [
        name
        for name in ("range_sd", "bearing_sd", "accel_noise")
        if getattr(given, name) is None and getattr(start, name)
    ]
    generous = replace(start, **{name: 3 * getattr(start, name) for name in free})
    part = choose_part(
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


def _fit(
    log: Log, part: Part, start: Noise, free: list[str], gate: float | None, progress: bool
) -> tuple[Noise, dict[str, float], bool]:
    typical = float(np.nanmean(log.ranges)) if log.ranges is not None else 1.0
    # About the mean range, the bias and the scale are nearly independent.
    pivot = typical if "range_bias" in free else 0.0
    unit = start.range_sd or 1.0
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
            lambda **values: filter_for(log, part, noise_of(values), pivot, gate),
            {name: 0.0 if name in units else getattr(start, name) for name in free},
            signed=[name for name in free if name in units],
            **part._asdict(),
            progress=progress,
        )
    noise = noise_of(found.values)
    sds = {name: units.get(name, 1) * sd for name, sd in found.sds.items()}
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
