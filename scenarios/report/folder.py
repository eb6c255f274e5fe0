"""Write all of a campaign's files."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from scenarios.campaign.plan import Settings
from scenarios.campaign.provenance import Software
from scenarios.files import replacing
from scenarios.report import exports, page
from scenarios.report.estimates import estimates_against_truth
from scenarios.report.plots import accuracy_against_cost, error_against_time
from scenarios.report.posteriors import posterior_snapshots
from scenarios.report.summary import Summary

FIGURES = {
    "error": ("error against time", error_against_time),
    "truth": ("each estimate against the truth", estimates_against_truth),
    "cost": ("accuracy against cost", accuracy_against_cost),
    "posterior": ("posterior snapshots beside the reference", posterior_snapshots),
}


def write_report(
    folder: Path, settings: Settings, summaries: Sequence[Summary], software: Software
) -> Path:
    """Write the numbers, the plots and the page into `folder`, and return the page's path."""
    exports.write_summary_csv(folder / "summary.csv", summaries, software)
    exports.write_runs_csv(folder / "runs.csv", summaries, software)
    exports.write_json(folder / "results.json", settings, summaries, software)

    stems: list[str] = []
    for place, summary in enumerate(summaries, start=1):
        stem = re.sub(r"[^a-z0-9]+", "-", summary.heat.scenario.lower())[:80].strip("-")
        stems.append(stem if stem and stem not in stems else f"{stem}_{place}")
    pictures = [_draw(folder, *each) for each in zip(stems, summaries, strict=True)]

    path = folder / "report.html"
    with replacing(path) as draft:
        draft.write_text(page.render(summaries, pictures, software), encoding="utf-8")
    return path


def _draw(folder: Path, stem: str, summary: Summary) -> dict[str, bytes]:
    pictures = {}
    for suffix, (description, draw) in FIGURES.items():
        if (figure := draw(summary)) is None:
            continue
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            # A name in a script that the font lacks is still right in the tables.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(buffer, format="png", dpi=120)
        pictures[description] = buffer.getvalue()
        with replacing(folder / f"{stem}-{suffix}.png") as draft:
            draft.write_bytes(buffer.getvalue())
    return pictures
