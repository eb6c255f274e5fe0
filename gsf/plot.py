"""Drawing mixtures and tracks on a matplotlib Axes that the caller owns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from scipy.special import chdtri, ndtr

from gsf.base import checks
from gsf.base.arrays import Array, wrap
from gsf.base.quaternions import coordinates_of
from gsf.mixture import GaussianMixture
from gsf.results import Track

__all__ = ["density", "nis", "track"]

_MASSES = (0.99, 0.95, 0.8, 0.5)
_MOST_ELLIPSES = 40


def density(
    ax: Axes,
    mixture: GaussianMixture,
    dims: Iterable[int] | None = None,
    *,
    components: bool = True,
    color: Any = "C0",
    label: str | None = None,
) -> Axes:
    """Draw a mixture's density in one coordinate as a curve, or in two as shaded regions.

    The regions hold 50, 80, 95 and 99 % of the probability.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
    mixture : GaussianMixture
    dims : one or two ints, optional
        The coordinates to draw; by default the first two that are not part of a quaternion.
    components : bool, default True
        Also draw each component: its weighted curve, or its ellipse of one standard deviation.
    color : matplotlib colour
    label : str, optional
        For the legend.

    Returns
    -------
    matplotlib.axes.Axes
        The same `ax`.
    """
    shown = mixture.marginal(_coordinates(dims, mixture))
    draw = _curve if shown.means.shape[1] == 1 else _regions
    draw(ax, shown, components, color, label)
    return ax


def track(
    ax: Axes,
    track: Track,
    dims: Iterable[int] | None = None,
    *,
    sigmas: float = 2.0,
    color: Any = "C0",
    label: str | None = None,
) -> Axes:
    """Draw a track with its uncertainty: a path with ellipses, or one coordinate against time.

    Where the track has its mixtures, the band lies between their quantiles, and so is right for
    a skewed density. It holds the probability that a Gaussian has within `sigmas`.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
    track : Track
    dims : one or two ints, optional
        The coordinates to draw; by default the first two that are not part of a quaternion.
    sigmas : float, default 2
        The size of the band, or of the ellipses (at most 40), in standard deviations.
    color : matplotlib colour
    label : str, optional
        For the legend.

    Returns
    -------
    matplotlib.axes.Axes
        The same `ax`.
    """
    kept = _coordinates(dims, track)
    own = list(coordinates_of(kept, track.quaternions, "dims"))
    means, covs = track.means[:, kept], track.covs[:, own][:, :, own]
    if len(kept) == 1:
        ax.fill_between(
            track.times, *_band(track, kept[0], covs[:, 0, 0], sigmas), color=color, alpha=0.2, lw=0
        )
        ax.plot(track.times, means[:, 0], color=color, label=label)
    else:
        rows = np.linspace(0, len(track) - 1, min(len(track), _MOST_ELLIPSES)).astype(int)
        outlines = _ellipses(means[rows], sigmas**2 * covs[rows])
        fill, edge = to_rgba(color, 0.1), to_rgba(color, 0.4)
        ax.add_collection(PolyCollection(outlines, facecolors=fill, edgecolors=edge, lw=0.6))
        ax.plot(means[:, 0], means[:, 1], color=color, lw=1, label=label)
    return ax


def nis(
    ax: Axes,
    track: Track,
    *,
    window: int = 1,
    probability: float = 0.95,
    color: Any = "C0",
    label: str | None = None,
) -> Axes:
    """Draw a track's NIS against time, on the band in which a well-tuned filter keeps it.

    Values above the band say that Q or R is too small, and values below it that one is too large.
    The bounds are the χ² test of Bar-Shalom, Li and Kirubarajan (Estimation with Applications to
    Tracking and Navigation, 2001), which takes the innovations to be Gaussian.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
    track : Track
    window : int, default 1
        Draw the mean over up to this many of the latest measurements. Its band is narrower, so
        that a mild misfit shows.
    probability : float, default 0.95
        That of the band.
    color : matplotlib colour
    label : str, optional
        For the legend.

    Returns
    -------
    matplotlib.axes.Axes
        The same `ax`.
    """
    if track.nis is None:
        raise ValueError("this track was stored without its NIS; run the filter again")
    if not isinstance(window, int | np.integer) or window < 1:
        raise ValueError(f"window must be a whole number from 1, not {window!r}")
    if not 0 < probability < 1:
        raise ValueError(f"probability must be between 0 and 1, such as 0.95, not {probability}")
    if not (seen := ~np.isnan(track.nis)).any():
        raise ValueError("this track has no measurements, and so no NIS")
    times, entries = track.times[seen], np.isfinite(track.innovations[seen]).sum(axis=1)
    total, freedom, count = (
        np.convolve(values, np.ones(min(window, len(times))))[: len(times)]
        for values in (track.nis[seen], entries, np.ones(len(times)))
    )
    low, high = (chdtri(freedom, (1 + side * probability) / 2) / count for side in (1, -1))
    ax.fill_between(times, low, high, step="mid", color="gray", alpha=0.2, lw=0)
    ax.plot(times, total / count, "." if window == 1 else "-", color=color, label=label)
    return ax


def _band(track: Track, axis: int, variances: Array, sigmas: float) -> Array:
    """Return the lower and the upper edge (2, n) of one coordinate."""
    sides = np.outer([-1, 1], np.broadcast_to(sigmas, len(track)))  # It may be one for each sample.
    edges = track.means[:, axis] + sides * np.sqrt(variances)
    for i in np.flatnonzero(track.components > 1):
        if track.mixtures is not None:
            edges[:, i] = track.mixtures[i].marginal([axis]).quantile(ndtr(sides[:, i]))[:, 0]
    return edges


def _coordinates(dims: Iterable[int] | None, shown: GaussianMixture | Track) -> list[int]:
    dim, turning = shown.means.shape[1], set[int]().union(*shown.quaternions)
    plain = tuple(a for a in range(dim) if a not in turning)
    kept = (plain[:2] or (0, 1)) if dims is None else checks.as_indices(dims, "dims")
    if turning & set(kept):
        raise ValueError(
            f"dims has {list(kept)}, and the entries of a quaternion have no density to draw; "
            "choose others, or propagate a mixture to an angle such as the heading"
        )
    if len(kept) not in (1, 2):
        raise ValueError(f"dims must name one or two coordinates, not {list(kept)}")
    checks.index_mask(kept, dim, "dims")
    return list(kept)


def _grid(mixture: GaussianMixture, axis: int, size: int) -> Array:
    """Cover one coordinate, with more points where there are components."""
    weights, centres = mixture.weights, mixture.means[:, axis]
    widths = np.sqrt(mixture.covs[:, axis, axis])
    visible = weights > 1e-4 * weights.max()
    if not widths[visible].all():
        raise ValueError(
            "a coordinate that is known exactly has no density to draw; choose other dims"
        )
    near = (centres[visible] + np.outer(np.linspace(-3.5, 3.5, 41), widths[visible])).ravel()
    if axis in mixture.angles and np.abs(near).max() > np.pi:
        near = np.r_[wrap(near), -np.pi, np.pi]
    even = np.linspace(near.min(), near.max(), size // 2)
    return np.unique(np.r_[even, np.quantile(near, np.linspace(0, 1, size // 2))])


def _curve(
    ax: Axes, mixture: GaussianMixture, components: bool, color: Any, label: str | None
) -> None:
    x = _grid(mixture, 0, 800)
    if components and len(mixture) > 1:
        for weight, mean, cov in zip(mixture.weights, mixture.means, mixture.covs, strict=True):
            part = GaussianMixture.gaussian(mean, cov, mixture.angles)
            ax.plot(x, weight * part.pdf(x), color=color, lw=0.6, alpha=0.5)
    ax.plot(x, mixture.pdf(x), color=color, label=label)


def _regions(
    ax: Axes, mixture: GaussianMixture, components: bool, color: Any, label: str | None
) -> None:
    x, y = np.meshgrid(_grid(mixture, 0, 300), _grid(mixture, 1, 300))
    heights = mixture.pdf(np.stack([x, y], axis=-1))
    draws = mixture.pdf(mixture.sample(4000, rng=0))
    levels = [*np.quantile(draws, 1 - np.array(_MASSES)), 2 * max(heights.max(), draws.max())]
    ax.contourf(x, y, heights, levels, colors=[to_rgba(color, a) for a in (0.12, 0.25, 0.45, 0.7)])
    if components:
        strengths = 0.15 + 0.6 * np.sqrt(mixture.weights / mixture.weights.max())
        edges = [to_rgba("black", strength) for strength in strengths]
        outlines = _ellipses(mixture.means, mixture.covs)
        ax.add_collection(
            PolyCollection(outlines, facecolors="none", edgecolors=edges, lw=0.5), autolim=False
        )
    if label is not None:
        ax.fill([], [], color=color, alpha=0.5, label=label)


def _ellipses(means: Array, covs: Array) -> list[Array]:
    phases = np.linspace(0, 2 * np.pi, 64)
    circle = np.column_stack([np.cos(phases), np.sin(phases)])
    variances, axes = np.linalg.eigh(covs)
    roots = axes * np.sqrt(np.maximum(variances, 0))[:, None, :]
    return list(means[:, None] + circle @ roots.transpose(0, 2, 1))
