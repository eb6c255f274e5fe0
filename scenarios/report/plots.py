"""Error against time, and accuracy against cost."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from scenarios.campaign.baselines import EXACT
from scenarios.report.summary import MEASURES, Row, Summary
from scenarios.terminal import printable

WIDTH = 10.0
COLOURS = [colormaps["tab10"](n) for n in (0, 1, 2, 3, 4, 5, 6, 8, 9)]
MARKERS = "osD^v<>p"
BASELINE_LOOKS = [
    ("#999999", "--", "1"),
    ("#999999", ":", "2"),
    ("#555555", "-.", "x"),
    ("black", "--", "+"),
    ("black", ":", "*"),
    ("#555555", "-", "3"),
]


def label(text: str, width: int = 40) -> str:
    """Make a user's text safe for matplotlib, which reads $...$ as mathematics."""
    return textwrap.fill(printable(text), width).replace("$", r"\$")


def error_against_time(summary: Summary) -> Figure | None:
    """Draw the RMSE over runs at each step, and beside it the KL or else the ANEES."""
    if "rmse" not in summary.measures:
        return None
    second = "kl" if "kl" in summary.measures else "anees"
    figure, axes = _frame(summary, "error against time", panels=2, lines=True)
    for ax, name in zip(axes, ("rmse", second), strict=True):
        measure = MEASURES[name]
        for row, look in _looks(summary):
            times, values = row.curve("time"), row.curve(measure.field)
            if times is not None and values is not None and not _is_zero(row, name):
                ax.plot(times, measure.finish(values), **_without(look, "marker"))
        ax.set(xlabel="time", ylabel=_axis_name(summary, name))
        if name == "anees":
            ax.axhspan(
                *np.nan_to_num(summary.anees_bounds, nan=1.0),
                color="#2ca02c",
                alpha=0.12,
                linewidth=0,
            )
            ax.set_ylabel("ANEES (shaded: consistent, 95%)")
        _log_scale(ax, "y")
    return figure


def accuracy_against_cost(summary: Summary) -> Figure | None:
    """Draw each headline measure against the time of a run."""
    if not summary.headline:
        return None
    figure, axes = _frame(summary, "accuracy against cost", len(summary.headline), lines=False)
    for ax, name in zip(axes, summary.headline, strict=True):
        drawn = [
            (row, look)
            for row, look in _looks(summary)
            if np.isfinite(row.measures.get(name, np.nan)) and not _is_zero(row, name)
        ]
        values = np.array([row.measures[name] for row, _ in drawn])
        ax.set(xlabel="milliseconds per run", ylabel=_axis_name(summary, name))
        if name == "nll" and len(values):
            values -= values.min()
            ax.set_ylabel("NLL above the lowest")
        for (row, look), value in zip(drawn, values, strict=True):
            ax.plot(row.measures["milliseconds"], value, **_without(look, "linestyle"))
        _log_scale(ax, "x")
        if (values > 0).all():
            _log_scale(ax, "y")
        else:
            # A KL that is estimated from samples can come out just below zero.
            ax.set_yscale("symlog", linthresh=0.01)
            ax.set_ylim(min(2 * values.min(), -0.002), max(2 * values.max(), 0.01))
            _plain_ticks(ax.yaxis)
    return figure


def _is_zero(row: Row, measure: str) -> bool:
    """The exact posterior's KL from itself has no place on a logarithmic axis."""
    return measure == "kl" and row.entry.name == EXACT


def _axis_name(summary: Summary, name: str) -> str:
    if name == "kl":
        return "KL from the exact density"
    unit = f" ({label(summary.unit)})" if name == "rmse" and summary.unit else ""
    return MEASURES[name].heading + unit


def _looks(summary: Summary) -> list[tuple[Row, dict[str, Any]]]:
    """Give our filters colours, with the first on top, and the baselines greys."""
    looks: list[dict[str, Any]] = []
    ours = sum(not row.entry.baseline for row in summary.shown)
    for place in range(ours):
        style = ("-", "--", "-.", ":")[place // len(COLOURS) % 4]
        look = {"color": COLOURS[place % len(COLOURS)], "marker": MARKERS[place % len(MARKERS)]}
        weight = {"linewidth": 1.0, "fillstyle": "none"} if place else {"linewidth": 2, "zorder": 3}
        looks.append(look | weight | {"linestyle": style})
    for colour, style, marker in BASELINE_LOOKS[: len(summary.shown) - ours]:
        look = {"color": colour, "linestyle": style, "marker": marker}
        looks.append(look | {"linewidth": 1.2, "markersize": 9, "zorder": 4})
    return list(zip(summary.shown, looks, strict=True))


def _without(look: dict[str, Any], part: str) -> dict[str, Any]:
    return {**look, part: ""}


def _frame(summary: Summary, title: str, panels: int, lines: bool) -> tuple[Figure, list[Axes]]:
    """Make the panels, with one legend under them."""
    names = [label(row.entry.name + " (failed)" * bool(row.failures)) for row in summary.shown]
    columns = int(np.clip(110 // (8 + min(max(map(len, names)), 40)), 1, 6))
    legend_lines = sum(1 + name.count("\n") for name in names) / columns
    figure = Figure(figsize=(WIDTH, 3.9 + 0.22 * legend_lines), layout="constrained")
    figure.suptitle(label(f"{summary.heat.scenario}: {title}", 100))
    unused = "marker" if lines else "linestyle"
    handles = [Line2D([], [], **_without(look, unused)) for _, look in _looks(summary)]
    # The space keeps a name that starts with an underscore, which matplotlib would hide.
    labels = [f" {name}" for name in names]
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for ax in axes:
        ax.grid(alpha=0.25)
    return figure, axes


def _log_scale(ax: Axes, which: str) -> None:
    high = ax.dataLim.xmax if which == "x" else ax.dataLim.ymax
    least = ax.dataLim.minposx if which == "x" else ax.dataLim.minposy
    if not 0 < 8 * least < high < np.inf:
        return  # A narrow range reads better on a linear scale.
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    if high < 300 * least:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    _plain_ticks(axis)


def _plain_ticks(axis: Axis) -> None:
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
