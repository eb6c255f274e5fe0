"""The picture of a tracked log."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import gsf.plot
from gsf import Track
from scenarios.logs import Log
from scenarios.tracking.misses import Misses
from scenarios.tracking.prior import sensor_places
from scenarios.tracking.results import position_errors

_MOST_FIXED_SENSORS = 20


def save(path: Path, log: Log, track: Track, misses: Misses, title: str, smoothed: bool) -> None:
    """Draw the map, the error with the uncertainty, the outliers and the number of components."""
    figure = Figure(figsize=(12, 7), dpi=130, layout="constrained")
    panels = ["error", *["height"] * log.is_spatial, "misses", "count"]
    axes = figure.subplot_mosaic(
        [["map", panel] for panel in panels],
        width_ratios=[1.15, 1],
        height_ratios=[2] * (len(panels) - 1) + [1],
    )
    figure.suptitle(title, parse_math=False)
    spreads = np.sqrt(track.covs[:, 0, 0] + track.covs[:, 1, 1])
    _map(axes["map"], log, track, spreads, "smoothed track, 2 sd" if smoothed else "track, 2 sd")
    if log.is_spatial:
        _height(axes["height"], log, track)

    error, count = axes["error"], axes["count"]
    if log.truth is not None:
        error.plot(
            log.times, position_errors(log, track), "C1", lw=0.6, label="distance from truth"
        )
    error.plot(log.times, spreads, "C0", lw=0.8, label="the track's own RMS error")
    error.set(yscale="log" if spreads.any() else "linear", ylabel="position error")
    error.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    _misses(axes["misses"], misses)
    for panel in panels[1:]:
        axes[panel].sharex(error)
    count.step(log.times, track.components, "C0", where="post", lw=0.8)
    count.set(xlabel="seconds since the first row", ylabel="components", ylim=(0, None))
    count.yaxis.set_major_locator(MaxNLocator(integer=True))
    with warnings.catch_warnings():
        # A file name in a script that the font lacks is no reason to alarm anyone.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path)


def _misses(ax: Axes, misses: Misses) -> None:
    name, times, sizes, is_outlier = misses
    # As pixels, or a long log would make a vector picture huge.
    ax.plot(times[~is_outlier], sizes[~is_outlier], ".", color="0.45", ms=2, rasterized=True)
    if count := is_outlier.sum():
        label = f"outliers: {count} of {len(times)}"
        ax.plot(times[is_outlier], sizes[is_outlier], "C3x", ms=3.5, label=label, rasterized=True)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, borderaxespad=0)
    ax.set(ylabel=f"{name} less the track's")


def _height(ax: Axes, log: Log, track: Track) -> None:
    gsf.plot.track(ax, track, dims=[4])
    if log.true_heights is not None:
        ax.plot(log.times, log.true_heights, color="0.2", lw=0.7)
    # A cold start's band would set the scale.
    low, high = np.quantile(track.means[:, 4], [0.02, 0.98])
    margin = 0.3 * (high - low) + 4 * np.median(np.sqrt(track.covs[:, 4, 4]))
    ax.set(ylabel="z", ylim=(low - margin, high + margin) if margin else None)


def _map(ax: Axes, log: Log, track: Track, spreads: np.ndarray, label: str) -> None:
    # The first few ellipses of a cold start would set the scale and hide the track.
    start = int(np.argmax(spreads <= 3 * np.median(spreads[len(spreads) // 2 :])))
    if start:
        ax.plot(*track.means[: start + 1, :2].T, "C0:", lw=0.8, label="settling")
    if log.truth is not None:
        ax.plot(*log.truth.T, color="0.2", lw=0.7, label="truth", zorder=3)
    settled = replace(
        track, times=track.times[start:], means=track.means[start:], covs=track.covs[start:]
    )
    gsf.plot.track(ax, settled, label=label)
    sensors = sensor_places(log)[:, :2]
    size = 8 if len(sensors) <= _MOST_FIXED_SENSORS else 2
    ax.plot(*sensors.T, "C2^", ms=size, label="sensor", zorder=4)
    ax.set(xlabel="x", ylabel="y")
    ax.set_aspect("equal", adjustable="datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=6)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
