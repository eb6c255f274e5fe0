"""Made-up ranging logs, each with the settings that made it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter, lsim

from scenarios.arrays import Array
from scenarios.logs import Log
from scenarios.tracking.noise import Noise

RATES = (1, 2, 5, 10, 20, 50, 100, 200, 500)  # epochs a second
_LAYOUTS = ("around", "scattered", "corridor", "one side")
_PATHS = ("circle", "wander", "stop and go", "figure of eight", "wander")
_BLOCKINGS = ("clear", "short runs", "clear", "long runs", "short runs", "two at once", "spikes")
_BIASES = ("none", "one anchor", "none", "common", "each anchor", "one anchor", "scale", "none")
# The errors of the later logs drift, and most of them have a geometry that says little of a scale.
STEADY, DRIFTING = 63, 36
_SITES = ("plane", "level anchors", "landmarks")
_SLOW_RATES = (5, 10, 2, 20)
_RARE_BLOCKINGS = ("clear", "clear", "spikes", "clear", "short runs")


class MadeUp(NamedTuple):
    """A log, and its true noise but for q. The range sd includes any drift."""

    description: str
    log: Log
    noise: Noise
    anchors: Array | None  # if every epoch has a range from each
    blocked: Any  # (n,), true for each range that is too long


def made_up(number: int, seed: int = 0) -> MadeUp:
    """Return a log. The kinds go round with the number, and the rest is drawn."""
    rng, drifts = np.random.default_rng([seed, number]), number >= STEADY

    def in_turn(kinds: Sequence[Any]) -> Any:
        return kinds[number % len(kinds)]

    rate, path, bias = in_turn(RATES), in_turn(_PATHS), in_turn(_BIASES)
    site, blocking = "plane", in_turn(_BLOCKINGS)
    layout, count = str(rng.choice(_LAYOUTS)), int(rng.integers(3 + (blocking != "clear"), 9))
    if drifts:
        site, blocking = in_turn(_SITES), str(rng.choice(_RARE_BLOCKINGS))
        rate = int(rng.choice(_SLOW_RATES))
        layout, count = {
            "plane": (layout, max(count, 4)),
            "level anchors": ("at nearly one height", int(rng.choice([4, 4, 6]))),
            "landmarks": ("seen one or two at a time", 15),
        }[site]
    size = float(np.exp(rng.uniform(np.log(6), np.log(20 if rate > 50 else 100))))
    sd = size * float(np.exp(rng.uniform(np.log(0.002), np.log(0.012))))
    heard = 2 if site == "landmarks" else count
    epochs = int(np.clip(60 * rate, 200, (9000 if rate > 50 else 3000) // heard))
    lap = epochs / rate / rng.uniform(0.5, 1.5 if rate > 50 else 4)  # seconds

    # Anchors answer at once, or in turn.
    turns = np.arange(count) / count * (rng.random() < 0.4)
    times = (np.arange(epochs)[:, None] + turns).ravel() / rate
    anchors, area = _anchors(layout, count, rng)
    truth = area * _path(path, times / lap, rng)
    if site == "level anchors":
        anchors, truth = _with_heights(anchors, truth, times / lap, rng)
    anchors, truth = size * anchors, size * truth
    places = np.tile(anchors, (epochs, 1))
    distances = np.linalg.norm(truth - places, axis=1)

    excess = size * _excess(blocking, epochs, count, rng).ravel()
    common = rng.uniform(2, 6) * sd if bias in ("common", "scale") else None
    scale = 1 + rng.uniform(0.02, 0.08) if bias == "scale" else None
    own = {
        "one anchor": {tuple(anchors[0]): rng.choice([-1, 1, 1]) * rng.uniform(3, 15) * sd},
        "each anchor": {tuple(anchor): rng.normal(0, 3 * sd) for anchor in anchors},
    }.get(bias, {})
    errors = rng.normal(0, sd, len(times))
    if drifts:
        drift_sd = sd * rng.uniform(0.5, 2)
        errors += drift_sd * drift(epochs, count, rate * rng.uniform(1, 8), rng).ravel()
        sd = float(np.hypot(sd, drift_sd))

    seen = _seen(distances.reshape(epochs, count), rate, rng) if heard < count else slice(None)
    log = _log(times[seen], places[seen], (distances + errors + excess)[seen], truth[seen])
    excess = excess[seen]
    blocked = excess > 0
    noise = Noise(
        range_sd=sd,
        range_bias=common,
        range_scale=scale,
        outlier_share=blocked.mean() if blocked.any() else None,
        outlier_sd=np.hypot(excess[blocked].std(), sd) if blocked.any() else None,
        outlier_bias=excess[blocked].mean() if blocked.any() else None,
        sensor_bias=own,
    )
    log = replace(log, ranges=(scale or 1) * np.asarray(log.ranges) + noise.offsets(log))
    description = f"{rate} Hz, {count} anchors {layout}, {path}, {blocking}, bias: {bias}"
    return MadeUp(
        description + ", drift" * drifts, log, noise, anchors if heard == count else None, blocked
    )


def drift(epochs: int, count: int, memory: float, rng: np.random.Generator) -> Array:
    """Return Gauss–Markov errors (epochs, count) of sd 1, which last for `memory` epochs."""
    kept, kicks = np.exp(-1 / memory), rng.normal(size=(epochs, count))
    kicks[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], kicks, axis=0)


def _log(times: Array, places: Array, ranges: Array, truth: Array) -> Log:
    times = times - times[0]
    log = Log(times, tuple(map(str, times)), places[:, :2], ranges, None, None, truth[:, :2], ())
    if places.shape[1] == 2:
        return log
    return replace(log, sensor_heights=places[:, 2], true_heights=truth[:, 2]).in_space()


def _with_heights(
    anchors: Array, path: Array, laps: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Add heights. The tag rises and falls below the anchors, or through their plane."""
    level = 0.3 + rng.choice([0, 0.01]) * rng.uniform(-1, 1, len(anchors))
    middle, phase = rng.uniform(0.1, 0.25), 2 * np.pi * (rng.uniform(1, 3) * laps + rng.random())
    return np.column_stack([anchors, level]), np.column_stack([path, middle + 0.1 * np.sin(phase)])


def _seen(distances: Array, rate: float, rng: np.random.Generator) -> Any:
    """Return which ranges a camera gets that looks at one or two near landmarks for a second."""
    seen, start = np.zeros(distances.shape, bool), 0
    while start < len(seen):
        stop = start + int(np.ceil(rate * rng.uniform(0.3, 1.5)))
        near = np.argsort(distances[start])[:6]
        seen[start:stop, rng.choice(near, rng.integers(1, 3), replace=False)] = True
        start = stop
    return seen.ravel()


def _anchors(layout: str, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return anchors (count, 2) about a unit square, and the half widths of the target's area."""
    steps, area = np.arange(count), np.array([0.35, 0.35])
    if layout == "corridor":
        return np.column_stack([steps / (count - 1) - 0.5, 0.12 * (-1) ** steps]), area * [1, 0.25]
    if layout == "seen one or two at a time":
        return rng.uniform(-0.5, 0.5, (count, 2)), area
    angles = 2 * np.pi * (steps + rng.uniform(-0.2, 0.2, count)) / count
    if layout == "one side":
        angles = angles / 2
    radii = rng.uniform(0.25, 0.7, count) if layout == "scattered" else np.full(count, 0.6)
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]), area


def _path(kind: str, laps: Array, rng: np.random.Generator) -> Array:
    """Return positions (n, 2), mostly within ±1."""
    phase = 2 * np.pi * (laps + rng.random())
    if kind == "circle":
        return np.column_stack([np.cos(phase), np.sin(phase)])
    if kind == "figure of eight":
        return np.column_stack([np.cos(phase), np.sin(2 * phase)])
    if kind == "stop and go":
        legs, part = np.divmod(3 * laps, 1)
        stops = rng.uniform(-1, 1, (int(legs[-1]) + 2, 2))
        share = (1 - np.cos(np.pi * np.minimum(part / 0.6, 1)))[:, None] / 2
        return (1 - share) * stops[legs.astype(int)] + share * stops[legs.astype(int) + 1]
    # White acceleration, with a spring that keeps the target among the anchors.
    grid = np.linspace(phase[0], phase[-1], 2000)
    kicks = rng.normal(0, np.sqrt(0.4 / (grid[1] - grid[0])), (2, len(grid)))
    axes = [lsim(([1], [1, 1, 1]), each, grid - grid[0], interp=False)[1] for each in kicks]
    return CubicSpline(grid, np.transpose(axes))(phase)


def _excess(kind: str, epochs: int, count: int, rng: np.random.Generator) -> Array:
    """Return by how much each range (epochs, count) is too long, in units of the site's size."""
    excess = np.zeros((epochs, count))
    if kind == "two at once":
        start = rng.integers(epochs - epochs // 5)
        excess[start : start + epochs // 5, rng.permutation(count)[:2]] = rng.uniform(0.1, 0.3)
    elif kind != "clear":
        length = {"spikes": 1, "short runs": 5, "long runs": epochs // 20}[kind]
        share = rng.uniform(0.005, 0.03) if kind == "spikes" else rng.uniform(0.05, 0.2)
        longest = rng.uniform(0.1, 0.5)
        for _ in range(int(share * epochs * count / length)):
            start, anchor = rng.integers(epochs), rng.integers(count)
            excess[start : start + length, anchor] = longest * rng.uniform(0.2, 1)
    return excess
