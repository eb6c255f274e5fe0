"""Each estimated probability against the true one."""

import math

import numpy as np
from matplotlib.figure import Figure

from scenarios.measures.scoring import MOST_LOG_ERROR
from scenarios.report.plots import WIDTH, label
from scenarios.report.summary import Summary

COLUMNS = 5


def estimates_against_truth(summary: Summary) -> Figure | None:
    """Draw a panel for each row, with a point for each case."""
    if "log_error" not in summary.measures:
        return None
    rows, count = summary.shown, min(COLUMNS, len(summary.shown))
    lines = math.ceil(len(rows) / count)
    figure = Figure(figsize=(WIDTH, 1 + lines * min(WIDTH / count, 4)), layout="constrained")
    title = "estimates against the truth. Red is over a tenth off, and ▼ under the lower edge"
    figure.suptitle(label(f"{summary.heat.scenario}: {title}", 100))
    figure.supxlabel("true probability")
    figure.supylabel("estimate")
    truths = [score.truth for row in rows for score in row.scores if score.truth]
    low, high = min(truths) / math.exp(MOST_LOG_ERROR / 2), min(3 * max(truths), 1.5)
    axes = figure.subplots(lines, count, squeeze=False).ravel()
    for place, (ax, row) in enumerate(zip(axes, rows, strict=False)):
        points = [(s.truth, s.probability, s.tenth_off) for s in row.scores if s.truth]
        truth, estimate, is_off = np.array(points, dtype=float).reshape(-1, 3).T
        ax.plot([low, high], [low, high], color="#999999", linewidth=0.8)
        for chosen, colour in (is_off == 0, "#1f77b4"), (is_off == 1, "#d62728"):
            seen, under = chosen & (estimate > low), chosen & (estimate <= low)
            ax.plot(truth[seen], np.minimum(estimate[seen], high), ".", color=colour)
            ax.plot(truth[under], np.full(under.sum(), 1.4 * low), "v", color=colour, markersize=4)
        ax.set(xscale="log", yscale="log", xlim=(min(truths) / 3, high), ylim=(low, high))
        ax.set_title(label(f"{row.entry.name}: {int(is_off.sum())} off", 26), fontsize=9)
        ax.minorticks_off()
        is_lowest = place + count >= len(rows)
        ax.tick_params(labelsize=8, labelleft=place % count == 0, labelbottom=is_lowest)
    for ax in axes[len(rows) :]:
        ax.remove()
    return figure
