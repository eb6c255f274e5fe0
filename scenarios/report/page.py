"""The report as one HTML file, with no scripts and nothing to fetch."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from scenarios.campaign.provenance import Software
from scenarios.report.summary import MEASURES, Row, Summary
from scenarios.report.wording import cell, conditions, interval, notes

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h2 { margin: 3rem 0 0; padding-top: 1rem; border-top: 2px solid #1c1c1c; }
nav a { margin-right: 1rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; margin: 1rem 0; font-size: 14px;
        font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; padding-bottom: .3rem; }
th, td { padding: .25rem .5rem; text-align: right; border-bottom: 1px solid #ddd; }
td { white-space: nowrap; }
th:first-child { text-align: left; }
tbody th { font-weight: 400; min-width: 7rem; }
thead th { border-bottom-color: #1c1c1c; }
.baseline { background: #f4f4f4; }
small { display: block; color: #595959; line-height: 1.2; }
.better { color: #11692e; font-weight: 600; }
.worse, .inconsistent, .failed { color: #b3261e; }
.inconsistent { font-style: italic; }
.quiet, .tie, .undecided { color: #595959; }
img { width: 100%; height: auto; margin: 1rem 0; }
summary { cursor: pointer; }
dt { font-weight: 600; float: left; clear: left; width: 8rem; }
dd { margin: 0 0 .3rem 8.5rem; }
"""

GLOSSARY = {
    "RMSE": "Root mean squared error of the position, over all scored steps or at the final one.",
    "NLL": "Mean negative log density of the true position, or of held-out samples.",
    "KL": "Kullback–Leibler divergence from the exact density, where that is known.",
    "log error": "The mean size of the log of an estimated probability over the true one, counted "
    "up to a factor of 1,000.",
    "tenth off": "Cases whose estimate is over a tenth beyond the truth's 95% interval; likewise "
    "twice off.",
    "ANEES": "Squared error in the filter's own covariance, per dimension. Above 1 is "
    "overconfident; red italics are outside the 95% bounds.",
    "lost": "Runs that failed, or whose truth lay outside the filter's 99.9% ellipse or beyond "
    "the scenario's limit for most of the last fifth of the steps.",
    "comp.": "Mean number of components, particles or grid nodes.",
    "model evals": "Points given to the nonlinear model functions in one run.",
    "ms/run": "Time of the filter alone, warm and on one thread.",
    "tie": "The paired 95% interval holds zero. More runs may settle it.",
}


def render(
    summaries: Sequence[Summary], pictures: Sequence[Mapping[str, bytes]], software: Software
) -> str:
    """Return the page. `pictures` holds each scenario's PNG images by their descriptions."""
    links = "\n".join(
        f'<a href="#scenario-{place}">{escape(summary.heat.scenario)}</a>'
        for place, summary in enumerate(summaries)
    )
    sections = "\n".join(map(_section, range(len(summaries)), summaries, pictures))
    terms = "\n".join(f"<dt>{t}</dt><dd>{escape(text)}</dd>" for t, text in GLOSSARY.items())
    versions = ", ".join(f"{name} {version}" for name, version in software.versions.items())
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>Filter comparison</title>
<style>{STYLE}</style>
</head>
<body>
<h1>Filter comparison</h1>
<p>Every filter saw the same data. Baselines are shaded, each at the best of its settings.
Lower is better, except that <a href="#measures">ANEES</a> should be near 1.</p>
<nav>{links}</nav>
{sections}
<h2 id="measures">Measures</h2>
<dl>{terms}</dl>
<p class="quiet">{escape(versions)}; {escape(software.platform)}</p>
</body>
</html>
"""


def _section(place: int, summary: Summary, pictures: Mapping[str, bytes]) -> str:
    heat = summary.heat
    parts = [
        f'<h2 id="scenario-{place}">{escape(heat.scenario)}</h2>',
        f"<p>{escape(heat.description)}<br>",
        f'<span class="quiet">{escape(conditions(summary))}</span></p>',
        _measures(summary, summary.shown, "Measures"),
        "<ul>",
        *(f"<li>{escape(note)}</li>" for note in notes(summary)),
        "</ul>",
    ]
    if len(summary.shown) > 1:
        parts.append(_differences(summary))
    for description, png in pictures.items():
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        parts.append(f'<img alt="{escape(heat.scenario)}: {description}" src="{source}">')
    if tuned := [row for row in summary.rows if row.entry.setting]:
        table = _measures(summary, tuned, "", with_setting=True)
        parts.append(f"<details><summary>Every setting that was tried</summary>{table}</details>")
    return "\n".join(parts)


def _measures(
    summary: Summary, rows: Sequence[Row], caption: str, with_setting: bool = False
) -> str:
    low, high = summary.anees_bounds

    def value(row: Row, name: str) -> str:
        suspect = name.endswith("anees") and (
            (anees := row.measures.get(name, low)) < low or anees > high
        )
        text = escape(cell(row, name))
        return f'<span class="inconsistent">{text}</span>' if suspect else text

    lines = [_line(r, (value(r, name) for name in summary.measures), with_setting) for r in rows]
    return _table(caption, summary.measures, lines)


def _differences(summary: Summary) -> str:
    def value(row: Row, name: str) -> str:
        if name not in row.differences:
            return "-"
        verdict = row.differences[name].verdict
        change, _, bounds = interval(row.differences[name]).partition(" ")
        return f'{change} <span class="{verdict}">{verdict}</span><small>{bounds}</small>'

    names = [n for n in summary.measures if n in (*summary.headline, "final_rmse", "milliseconds")]
    lines = [_line(row, (value(row, name) for name in names)) for row in summary.shown[1:]]
    caption = f"Each filter minus {summary.rows[0].entry.name}, with paired 95% intervals"
    return _table(caption, names, lines)


def _line(row: Row, cells: Iterable[str], with_setting: bool = False) -> str:
    name = escape(f"{row.entry.name}: {row.entry.setting}" if with_setting else row.entry.name)
    if row.failures:
        name += f' <span class="failed">({row.failures} failed)</span>'
    start = '<tr class="baseline">' if row.entry.baseline else "<tr>"
    values = "".join(f"<td>{each}</td>" for each in cells)
    return f'{start}<th scope="row">{name}</th>{values}</tr>'


def _table(caption: str, measures: Sequence[str], lines: Sequence[str]) -> str:
    headings = "".join(f"<th>{MEASURES[name].heading}</th>" for name in measures)
    body = "\n".join(lines)
    return (
        f'<div class="scroll"><table><caption>{escape(caption)}</caption>\n'
        f"<thead><tr><th>filter</th>{headings}</tr></thead>\n<tbody>\n{body}\n</tbody></table></div>"
    )
