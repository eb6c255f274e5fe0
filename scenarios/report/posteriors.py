"""Snapshots of the filters' densities beside the reference."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.campaign.baselines import EXACT, FILTERPY, PARTICLES
from scenarios.measures.snapshots import POINTS, Snapshot
from scenarios.navigation.errors import from_truth, without_ws
from scenarios.problems import Propagation
from scenarios.problems.kinds import Conjunctions
from scenarios.report.plots import WIDTH, label
from scenarios.report.summary import Summary

COLUMNS = 5
REFERENCE, OTHER, TRUTH = "#333333", "#1f77b4", "#d62728"


class Panel(NamedTuple):
    """One density, and where and in which colour to draw it."""

    ax: Axes
    snapshot: Snapshot
    colour: str


def posterior_snapshots(summary: Summary) -> Figure | None:
    """Draw run 0 at a few steps, a row for each. The first column is the reference, if any."""
    columns, has_reference = _columns(summary)
    heat = summary.heat
    if not columns or heat.problem is None or isinstance(heat.problem, Conjunctions):
        return None
    problem, steps = heat.problem, [each["step"] for each in columns[0][1]]
    entries = list(problem.position[:2])
    truth, columns_of_truth = None, entries
    if not isinstance(problem, Propagation):
        states, named = problem.trial(heat.seed, 0).truth, problem.model.prior.quaternions
        truth, columns_of_truth = from_truth(states, states, named), without_ws(entries, named)

    figure = Figure(figsize=(WIDTH, 0.9 + 2.1 * len(steps)), layout="constrained")
    drawn_as = "densities" if len(entries) == 1 else f"{POINTS} samples of each density"
    detail = drawn_as if truth is None else f"{drawn_as} in run 0, with the truth in red"
    figure.suptitle(label(f"{heat.scenario}: {detail}", 100))
    grid = figure.subplots(len(steps), len(columns), squeeze=False, sharex="row", sharey="row")
    colours = [REFERENCE if has_reference else OTHER] + [OTHER] * (len(columns) - 1)
    for place, (step, axes) in enumerate(zip(steps, grid, strict=True)):
        panels = list(map(Panel, axes, (pictures[place] for _, pictures in columns), colours))
        true = None if truth is None else truth[step, columns_of_truth]
        draw = _draw_curves if len(entries) == 1 else _draw_samples
        across, up = draw(panels, true, [f"x[{entry}]" for entry in entries])
        axes[0].set_ylabel(up if truth is None else f"step {step + 1}\n{up}", fontsize=9)
        for ax in axes:
            ax.set_xlabel(across, fontsize=8)
            ax.tick_params(labelsize=7)
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_locator(MaxNLocator(3))
                axis.get_offset_text().set_fontsize(7)
    for ax, (name, _) in zip(grid[0], columns, strict=True):
        ax.set_title(label(name, 24), fontsize=9)
    return figure


def _columns(summary: Summary) -> tuple[list[tuple[str, list[Snapshot]]], bool]:
    """Choose the reference, our first filters, and a baseline or two."""
    pictures = {r.entry.name: r.scores[0].snapshots for r in summary.shown if r.scores[0].snapshots}
    heat, references = summary.heat, []
    if isinstance(heat.problem, Propagation):
        samples = heat.problem.held_out(heat.seed, 0)[0][:POINTS, list(heat.problem.position[:2])]
        references.append(("held-out samples", [{"step": 0, "points": samples.tolist()}]))
    references += [(name, pictures[name]) for name in (EXACT, PARTICLES) if name in pictures]
    first = [(f"reference: {name}", each) for name, each in references[:1]]
    last = references[1:] + [(name, pictures[name]) for name in [FILTERPY] if name in pictures]
    ours = [row.entry.name for row in summary.shown if not row.entry.baseline]
    middle = [(name, pictures[name]) for name in ours if name in pictures]
    return first + middle[: COLUMNS - len(first) - len(last)] + last, bool(first)


def _mixture(snapshot: Snapshot) -> GaussianMixture:
    return GaussianMixture(*(snapshot[part] for part in ("weights", "means", "covs", "angles")))


def _points(snapshot: Snapshot) -> Array:
    if "points" in snapshot:
        return np.array(snapshot["points"])
    return _mixture(snapshot).sample(POINTS, np.random.default_rng(0))


def _window(values: Array, true: float | None) -> tuple[float, float]:
    ends = [*np.quantile(values, [0.002, 0.998]), *([] if true is None else [true])]
    margin = 0.25 * (max(ends) - min(ends)) + 1e-9 * max(np.abs(ends)) or 1.0
    return min(ends) - margin, max(ends) + margin


def _draw_curves(
    panels: Sequence[Panel], true: Array | None, names: Sequence[str]
) -> tuple[str, str]:
    window = _window(_points(panels[0].snapshot), None if true is None else true[0])
    edges = np.linspace(*window, 61)
    for ax, snapshot, colour in panels:
        if "points" in snapshot:
            points = _points(snapshot)
            x, y = edges, np.histogram(points, edges)[0] / (len(points) * (edges[1] - edges[0]))
            ax.stairs(y, x, fill=True, color=colour, alpha=0.6)
        else:
            x = np.linspace(*window, 500)
            y = _mixture(snapshot).pdf(x[:, None])
            ax.fill_between(x, y, color=colour, alpha=0.6, linewidth=0.5)
        if ax is panels[0].ax:
            ax.set(xlim=window, ylim=(0, 1.4 * y.max() or 1))
        if true is not None:
            ax.axvline(true[0], color=TRUTH, linewidth=1)
    return names[0], "density"


def _draw_samples(
    panels: Sequence[Panel], true: Array | None, names: Sequence[str]
) -> tuple[str, str]:
    clouds = [_points(panel.snapshot) for panel in panels]
    cov = np.cov(clouds[0].T)
    if cov[0, 1] ** 2 > 0.95 * cov[0, 0] * cov[1, 1]:
        # A thin slanted density would be a mere line: look along it, and stretch its width.
        centre, turn = clouds[0].mean(axis=0), np.linalg.eigh(cov)[1][:, ::-1]
        clouds = [(cloud - centre) @ turn for cloud in clouds]
        true = None if true is None else (true - centre) @ turn
        names = ["along the long axis", "across it"]
    windows = [_window(clouds[0][:, n], None if true is None else true[n]) for n in (0, 1)]
    lows, highs = np.transpose(windows)
    for (ax, _, colour), cloud in zip(panels, clouds, strict=True):
        ax.plot(*cloud.T, ".", color=colour, markersize=2, alpha=0.5, markeredgewidth=0)
        ax.set(xlim=windows[0], ylim=windows[1])
        if true is not None:
            ax.plot(*true, "+", color=TRUTH, markersize=9)
        if (outside := np.mean(((cloud < lows) | (cloud > highs)).any(axis=1))) > 0.1:
            ax.text(0.03, 0.03, f"{outside:.0%} out of view", transform=ax.transAxes, fontsize=8)
    return names[0], names[1]
