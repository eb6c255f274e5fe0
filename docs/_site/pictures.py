"""Draw the pictures of the README and the tutorial again: ``make pictures``.

They are committed, so that those pages show them in the repository too.
"""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from gallery import ROOT, run_example
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

import gsf
from splitting import L2Splitter, exact

FOLDER = ROOT / "docs" / "pictures"
FROM_EXAMPLES = "bearings", "collision", "inertial"


def tutorial() -> dict[str, Any]:
    """Run the tutorial's code, and return its variables."""
    text, names = (ROOT / "docs" / "tutorial.md").read_text("utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
        exec(block, names)
    return names


def _shade(ax: Axes, x: Any, y: Any, heights: Any) -> None:
    """Shade a density on a grid as `gsf.plot.density` does a mixture."""
    descending = np.sort(heights, axis=None)[::-1]
    ranks = np.searchsorted(np.cumsum(descending) / heights.sum(), [0.99, 0.95, 0.8, 0.5, 0])
    shades = [to_rgba("C2", alpha) for alpha in (0.12, 0.25, 0.45, 0.7)]
    ax.contourf(x, y, heights, descending[ranks], colors=shades)


def ranges(names: dict[str, Any]) -> Figure:
    """Draw the boat's exact posterior and both filters' after each range."""
    figure = Figure(figsize=(8, 7.6), layout="constrained")
    axes = figure.subplots(3, 3, sharex=True, sharey=True)
    x, y = np.meshgrid(*[np.arange(-14, 22, 0.05)] * 2)
    points = np.dstack([x, y])
    heights = names["prior"].pdf(points)
    for i, (beacon, z) in enumerate(zip(names["beacons"], names["ranges"], strict=True)):
        heights = gaussian_filter(heights, 0.1 / 0.05)
        heights *= norm.pdf(z, np.linalg.norm(points - beacon, axis=-1), 0.5)
        _shade(axes[0, i], x, y, heights)
        gsf.plot.density(axes[1, i], names["ukf_track"].mixtures[i], components=False, color="C1")
        gsf.plot.density(axes[2, i], names["track"].mixtures[i], components=False)
        axes[0, i].set_title(f"after {('one range', 'two', 'three')[i]}")
        for ax in axes[:, i]:
            ax.plot(*names["beacons"][: i + 1].T, "k^", label="beacon")
            ax.plot(*names["boat"], "r+", markersize=9, label="boat")
            ax.set(xlim=(-4, 16), ylim=(-7, 13), aspect="equal", xticks=[0, 10], yticks=[0, 10])
    for ax, name in zip(axes[:, 0], ("exact", "UKF", "Gaussian sum"), strict=True):
        ax.set_ylabel(name, fontsize="x-large")
    axes[0, 2].legend(loc="upper left")
    return figure


def lines() -> Figure:
    """Draw a curve's straight lines across one wide Gaussian, and across its split."""
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[5, 2])
    x, split = np.linspace(-3.2, 3.2, 400), L2Splitter().split(sigma=0.5)
    cases = (
        ("one Gaussian", "C1", [1], [0], 1),
        ("seven", "C0", split.weights, split.means, split.sigma),
    )
    for (top, bottom), (title, color, weights, means, sd) in zip(axes.T, cases, strict=True):
        top.plot(x, (x + 1) ** 2, "k", linewidth=1, label="h(x)")
        for weight, mean in zip(weights, means, strict=True):
            ends = mean + sd * np.array([-2, 2])
            top.plot(ends, (mean + 1) ** 2 + sd**2 + 2 * (mean + 1) * (ends - mean), color)
            bottom.fill_between(x, weight * norm.pdf(x, mean, sd), color=color, alpha=0.3)
        top.plot([], color, label="what the filter takes it for")
        top.set(title=title, yticks=[], ylim=(-3, 17))
        top.legend(loc="upper left")
        bottom.set(xlabel="x", yticks=[])
    axes[0, 0].set_ylabel("z"), axes[1, 0].set_ylabel("belief")
    return figure


def spacing() -> Figure:
    """Draw the best weights at the best step, and at one on either side of it."""
    figure, x, sd = Figure(figsize=(8, 2.7), layout="constrained"), np.linspace(-4, 4, 400), 0.35
    best = exact.optimum(7, sd).step
    steps = {"too close": 0.62 * best, "the L² split": best, "too far apart": 1.45 * best}
    for ax, (title, step) in zip(figure.subplots(1, 3, sharey=True), steps.items(), strict=True):
        solved = exact.solve(7, sd, step)
        parts = solved.weights * norm.pdf(x[:, None], step * np.arange(-3, 4), sd)
        for part in parts.T:
            ax.fill_between(x, part, color="C0", alpha=0.2)
        ax.plot(x, parts.sum(axis=1), "C0", label="the sum")
        ax.plot(x, norm.pdf(x), "k--", linewidth=1, label="N(0, 1)")
        ax.set(title=f"{title}\nL² = {solved.l2:.5f}", yticks=[], xlabel="x")
    figure.axes[0].legend(loc="upper left", fontsize="small", handlelength=1.2)
    return figure


def pendulum(names: dict[str, Any]) -> Figure:
    """Draw the density of the pendulum's angle at each time."""
    figure = Figure(figsize=(8, 3), layout="constrained")
    ax, angles, count = figure.subplots(), np.linspace(-np.pi, np.pi, 400), 30
    heights = np.array([m.marginal([0]).pdf(angles[:, None]) for m in names["mixtures"][:count]])
    times = 0.05 * np.arange(1, count + 1)
    ax.pcolormesh(times, angles, (heights.T / heights.max(axis=1)) ** 0.5, cmap="Blues")
    ax.plot(times, np.array(names["truths"])[:count, 0], "r+", label="the truth")
    ax.set(xlabel="time, s", ylabel="angle, rad")
    ax.legend()
    return figure


def _keep(picture: Path) -> None:
    """Store it with a palette, in a third of the bytes."""
    Image.open(picture).convert("RGB").quantize(dither=Image.Dither.NONE).save(
        FOLDER / picture.name, optimize=True
    )


def main() -> None:
    """Draw them all."""
    gsf.warm_up()
    names = tutorial()
    figures = {
        "ranges": ranges(names),
        "lines": lines(),
        "spacing": spacing(),
        "pendulum": pendulum(names),
    }
    with tempfile.TemporaryDirectory() as scratch:
        for name, figure in figures.items():
            figure.savefig(picture := Path(scratch, f"{name}.png"), dpi=140)
            _keep(picture)
        for name in FROM_EXAMPLES:
            run_example(ROOT / "examples" / f"{name}.py", Path(scratch, name))
            _keep(Path(scratch, name, f"{name}.png"))


if __name__ == "__main__":
    main()
