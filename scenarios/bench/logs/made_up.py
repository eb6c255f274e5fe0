"""Made-up ranging logs, each with the settings that made it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lsim

from scenarios.arrays import Array
from scenarios.logs import Log
from scenarios.tracking.noise import Noise

RATES = (1, 2, 5, 10, 20, 50, 100, 200, 500)  # epochs a second
_LAYOUTS = ("around", "scattered", "corridor", "one side")
_PATHS = ("circle", "wander", "stop and go", "figure of eight", "wander")
_BLOCKINGS = ("clear", "short runs", "clear", "long runs", "short runs", "two at once", "spikes")
_BIASES = ("none", "one anchor", "none", "common", "each anchor", "one anchor", "scale", "none")


class MadeUp(NamedTuple):
    """A log whose every epoch has a range from each anchor, and its true noise but for q."""

    description: str
    log: Log
    noise: Noise
    anchors: Array
    blocked: Any  # (n,), true for each range that is too long


def made_up(number: int, seed: int = 0) -> MadeUp:
    """Return a log. The kinds go round with the number, and the rest is drawn."""
    rng = np.random.default_rng([seed, number])
    rate, path = RATES[number % len(RATES)], _PATHS[number % len(_PATHS)]
    blocking, bias = _BLOCKINGS[number % len(_BLOCKINGS)], _BIASES[number % len(_BIASES)]
    layout, count = str(rng.choice(_LAYOUTS)), int(rng.integers(3 + (blocking != "clear"), 9))
    size = float(np.exp(rng.uniform(np.log(6), np.log(20 if rate > 50 else 100))))
    sd = size * float(np.exp(rng.uniform(np.log(0.002), np.log(0.012))))
    epochs = int(np.clip(60 * rate, 200, (9000 if rate > 50 else 3000) // count))
    lap = epochs / rate / rng.uniform(0.5, 1.5 if rate > 50 else 4)  # seconds

    # Anchors answer at once, or in turn.
    turns = np.arange(count) / count * (rng.random() < 0.4)
    times = (np.arange(epochs)[:, None] + turns).ravel() / rate
    anchors, area = _anchors(layout, count, rng)
    anchors, truth = size * anchors, size * area * _path(path, times / lap, rng)
    places = np.tile(anchors, (epochs, 1))

    excess = size * _excess(blocking, epochs, count, rng).ravel()
    blocked = excess > 0
    common = rng.uniform(2, 6) * sd if bias in ("common", "scale") else None
    scale = 1 + rng.uniform(0.02, 0.08) if bias == "scale" else None
    own = {
        "one anchor": {tuple(anchors[0]): rng.choice([-1, 1, 1]) * rng.uniform(3, 15) * sd},
        "each anchor": {tuple(anchor): rng.normal(0, 3 * sd) for anchor in anchors},
    }.get(bias, {})
    noise = Noise(
        range_sd=sd,
        range_bias=common,
        range_scale=scale,
        outlier_share=blocked.mean() if blocked.any() else None,
        outlier_sd=np.hypot(excess[blocked].std(), sd) if blocked.any() else None,
        outlier_bias=excess[blocked].mean() if blocked.any() else None,
        sensor_bias=own,
    )
    ranges = np.linalg.norm(truth - places, axis=1) + rng.normal(0, sd, len(times)) + excess
    log = Log(times, tuple(map(str, times)), places, ranges, None, None, truth, ())
    log = replace(log, ranges=(scale or 1) * ranges + noise.offsets(log))
    description = f"{rate} Hz, {count} anchors {layout}, {path}, {blocking}, bias: {bias}"
    return MadeUp(description, log, noise, anchors, blocked)


def _anchors(layout: str, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return anchors (count, 2) about a unit square, and the half widths of the target's area."""
    steps, area = np.arange(count), np.array([0.35, 0.35])
    if layout == "corridor":
        return np.column_stack([steps / (count - 1) - 0.5, 0.12 * (-1) ** steps]), area * [1, 0.25]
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
