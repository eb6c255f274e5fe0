"""A campaign's numbers as CSV and JSON."""

import csv
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from scenarios.campaign.plan import Settings
from scenarios.campaign.provenance import Software, described
from scenarios.files import replacing
from scenarios.measures import Score
from scenarios.report.intervals import Difference
from scenarios.report.summary import MEASURES, Row, Summary

FORMAT = 1
RUN_FIELDS = [field.name for field in fields(Score) if field.name not in ("curves", "snapshots")]


def write_json(
    path: Path, settings: Settings, summaries: Sequence[Summary], software: Software
) -> None:
    """Write the settings, the versions, and every row with its runs."""
    document = {
        "format": FORMAT,
        "versions": software.versions,
        "platform": software.platform,
        "settings": asdict(settings),
        "scenarios": [
            {
                "name": summary.heat.scenario,
                "description": summary.heat.description,
                "unit": summary.unit,
                "seed": summary.heat.seed,
                "runs": summary.heat.runs,
                "anees_bounds": summary.anees_bounds,
                "compared_with": summary.rows[0].entry.name,
                "filters": [_filter(row) for row in summary.rows],
            }
            for summary in summaries
        ],
    }
    with replacing(path) as draft:
        draft.write_text(json.dumps(_strict(document), indent=1) + "\n", encoding="utf-8")


def write_summary_csv(path: Path, summaries: Sequence[Summary], software: Software) -> None:
    """Write a line for each scenario and filter, a baseline's beaten settings included."""
    lines = []
    for summary in summaries:
        for row in summary.rows:
            line = _key(summary, row) | {"runs": summary.heat.runs, "failures": row.failures}
            line |= {name: row.measures.get(name) for name in MEASURES}
            line["anees_low"], line["anees_high"] = summary.anees_bounds
            line["compared_with"] = summary.rows[0].entry.name
            for name in (name for name, measure in MEASURES.items() if measure.compared):
                difference = row.differences.get(name, Difference(None, None, None, ""))
                line |= {f"{name}_diff_{part}": v for part, v in asdict(difference).items()}
            lines.append(line)
    _write_csv(path, lines, software)


def write_runs_csv(path: Path, summaries: Sequence[Summary], software: Software) -> None:
    """Write a line for each scenario, filter and run."""
    lines = [_key(s, row) | run for s in summaries for row in s.rows for run in _runs(row)]
    _write_csv(path, lines, software)


def _filter(row: Row) -> dict[str, Any]:
    return {
        "name": row.entry.name,
        "setting": row.entry.setting,
        "shown": row.shown,
        "baseline": row.entry.baseline,
        "contender": described(row.entry.contender),
        "failures": row.failures,
        "measures": row.measures,
        "differences": {name: asdict(each) for name, each in row.differences.items()},
        "runs": list(_runs(row)),
    }


def _runs(row: Row) -> Iterator[dict[str, Any]]:
    for run, score in enumerate(row.scores):
        yield {"run": run} | {name: getattr(score, name) for name in RUN_FIELDS}


def _key(summary: Summary, row: Row) -> dict[str, Any]:
    options = described(row.entry.contender)
    return {
        "scenario": summary.heat.scenario,
        "filter": row.entry.name,
        "setting": row.entry.setting,
        "shown": row.shown,
        **{
            name: options.get(name)
            for name in ("splitter", "criterion", "rule", "max_components", "tolerance")
        },
        "seed": summary.heat.seed,
    }


def _write_csv(path: Path, lines: Sequence[dict[str, Any]], software: Software) -> None:
    stamp = {
        "format": FORMAT,
        "versions": " ".join(f"{k}={v}" for k, v in software.versions.items()),
    }
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(lines[0] | stamp)
        writer.writerows(map(inert, (line | stamp).values()) for line in lines)


def inert(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value


def _strict(value: Any) -> Any:
    """Write infinity and NaN, which JSON lacks, as text that ``float`` reads back."""
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
