"""Run a campaign from the terminal, with its notices, progress bar and report."""

import shlex
import tempfile
import warnings
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from scenarios.campaign.plan import Settings, plan
from scenarios.campaign.runner import Campaign
from scenarios.compiling import compile_first
from scenarios.report.folder import write_report
from scenarios.report.summary import summarise
from scenarios.report.terminal import print_summary

DEFAULT_FOLDER = Path("results", "compare")


def compare(
    settings: Settings,
    *,
    out: Path | None,
    data: Path | None,
    jobs: int | None,
    scheduler: str | None,
    fresh: bool,
) -> None:
    """Do all that ``gsf compare`` does. Tables go to standard output, and the rest to error."""
    status = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    heats = plan(settings, data)
    if not data and "all" in settings.scenarios:
        status.print("Leaving out the recorded scenarios: give their folder as --data or GSF_DATA.")
    folder = _writable(out) if out else _default_folder(status)
    campaign = Campaign(heats, folder / "runs", fresh)

    saved = campaign.size - len(campaign.remaining())
    if saved:
        status.print(f"Resuming: {saved} of {campaign.size} runs are saved (--fresh repeats them).")
    compile_first()
    columns = ("Comparing", BarColumn(), MofNCompleteColumn(), "runs", TimeRemainingColumn())
    try:
        with Progress(*columns, console=status) as progress, warnings.catch_warnings():
            # joblib scolds when an interruption cancels its tasks.
            warnings.filterwarnings("ignore", r"\d+ tasks", UserWarning, "joblib")
            bar = progress.add_task("", total=campaign.size, completed=saved)
            for _ in campaign.run(jobs, scheduler):
                progress.advance(bar)
    except KeyboardInterrupt:
        again = "Without --fresh, the" if fresh else "The"
        status.print(f"Interrupted. {again} same command resumes from the runs in {folder}.")
        raise SystemExit(130) from None

    summaries = [summarise(heat, campaign.scores(heat)) for heat in heats]
    page = write_report(folder, settings, summaries)
    console = Console(highlight=False)
    for summary in summaries:
        print_summary(console, summary)
    status.print(f"\nWrote {page}, with the plots, CSV and JSON beside it.")


def _writable(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise ValueError(f"cannot write results into the folder {folder}: {cause}") from error
    return folder


def _default_folder(status: Console) -> Path:
    try:
        return _writable(DEFAULT_FOLDER)
    except ValueError as error:
        folder = tempfile.mkdtemp(prefix="gsf-compare-")
        status.print(f"Using --out {shlex.quote(folder)}, since we {error}.")
        return Path(folder)
