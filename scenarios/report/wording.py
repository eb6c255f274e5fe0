"""The cells and the notes that the terminal and the page share, as plain text."""

from collections import Counter

import numpy as np

from scenarios.contenders import GaussianSum
from scenarios.problems import Propagation
from scenarios.problems.kinds import Conjunctions
from scenarios.report.intervals import FEWEST_PAIRS, Difference
from scenarios.report.summary import EQUAL_TIME, Row, Summary
from scenarios.terminal import printable

LONGEST_ERROR = 200


def number(value: float) -> str:
    """Write about three digits in about six characters."""
    size = abs(value)
    if not np.isfinite(value) or size == 0:
        return f"{value:g}"
    if size >= 99_999.5 or size < 1e-3:
        mantissa, exponent = f"{value:.{1 if 1e-9 < size < 9e9 else 0}e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    decimals = 2 - int(np.floor(np.log10(float(f"{size:.3g}"))))
    return f"{value:.{min(max(decimals, 0), 4)}f}"


def cell(row: Row, measure: str) -> str:
    """Write one measure of a row."""
    if measure not in row.measures:
        return "-"
    value = row.measures[measure]
    if measure in ("lost", "tenth_off", "twice_off"):
        return "<1%" if 0 < value < 0.01 else f"{value:.0%}"
    if measure in ("components", "evaluations") and value == round(value) < 1e5:
        return f"{value:.0f}"
    return number(value)


def interval(difference: Difference) -> str:
    """Write a difference, with its interval if it has one."""
    if difference.value is None:
        return "-"
    value = ("+" if difference.value > 0 else "") + number(difference.value)
    if difference.low is None or difference.high is None:
        return value
    return f"{value} [{number(difference.low)}, {number(difference.high)}]"


def conditions(summary: Summary) -> str:
    """Say what the runs were, and which options all of our filters share."""
    heat = summary.heat
    runs = f"{heat.runs} {'recorded ' * heat.recorded}run{'s' * (heat.runs > 1)}"
    if isinstance(heat.problem, Propagation):
        runs += f" of {heat.problem.samples} held-out samples"
    if isinstance(heat.problem, Conjunctions):
        runs = runs if heat.recorded else runs.replace("run", "made-up run")
    parts = [runs, f"seed {heat.seed}"]
    if getattr(heat.entries[0].contender, "smooths", False):
        parts.append("smoothed")
    ours = [e.contender for e in heat.entries if not (e.baseline or e.setting)]
    for option in ("criterion", "rule", "max_components", "tolerance"):
        values = {getattr(each, option) for each in ours if isinstance(each, GaussianSum)}
        if len(values) == 1:
            parts.append(f"{option.replace('max_components', 'cap')} {values.pop()}")
    return ", ".join(parts)


def notes(summary: Summary) -> list[str]:
    """Return what a reader needs beside the table: units, bounds, settings and failures."""
    low, high = map(number, summary.anees_bounds)
    unit = f"RMSE in {summary.unit}. " if summary.unit else ""
    lines = [f"{unit}95% bounds on the ANEES of a consistent Gaussian: {low} to {high}."]
    lines = [] if summary.heat.problem is None else lines
    is_timed = "log_error" in summary.measures
    if is_timed:
        lines = ["Off means beyond the truth's 95% interval, by a tenth or by a factor of two."]
    if is_timed and any(row.entry.setting for row in summary.rows):
        lines.append(
            f"A best setting takes at most {EQUAL_TIME} times the time of "
            f"{summary.rows[0].entry.name}, or else is the fastest."
        )
    settings = Counter(row.entry.name for row in summary.rows)
    for row in summary.shown:
        if row.entry.setting:
            name = row.entry.name
            lines.append(f"{name}: {row.entry.setting} (the best of {settings[name]} settings).")
    for row in summary.shown:
        if row.failures:
            run, error = next((n, s.failure) for n, s in enumerate(row.scores) if s.failure)
            lines.append(
                f"{row.entry.name} FAILED in {row.failures} of {len(row.scores)} runs"
                f"{', and its figures cover the rest' * (row.failures < len(row.scores))}. "
                f"Run {run}: {error[:LONGEST_ERROR]}"
            )
    verdicts = [
        row.differences[name].verdict
        for row in summary.shown
        for name in summary.headline
        if name in row.differences
    ]
    if "undecided" in verdicts:
        lines.append(f"An interval needs at least {FEWEST_PAIRS} runs that both filters finish.")
    return [printable(line) for line in lines]
