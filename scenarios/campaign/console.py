"""Run a campaign from the terminal, with its notices, progress bar and report."""

import shlex
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from scenarios.campaign.plan import Settings, plan
from scenarios.campaign.provenance import Software, this_software
from scenarios.campaign.runner import Campaign
from scenarios.campaign.saved import holds_other_versions, read_campaigns
from scenarios.compiling import compile_first
from scenarios.report.folder import write_report
from scenarios.report.summary import Summary, summarise
from scenarios.report.terminal import print_summary
from scenarios.terminal import printable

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
    status = _status()
    heats = plan(settings, data)
    if not data and "all" in settings.scenarios:
        status.print("Leaving out the recorded scenarios: give their folder as --data or GSF_DATA.")
    folder = _writable(out) if out else _default_folder(status)
    campaign = Campaign(heats, folder / "runs", fresh)

    saved = campaign.size - len(campaign.remaining())
    if saved:
        status.print(f"Resuming: {saved} of {campaign.size} runs are saved (--fresh repeats them).")
    if holds_other_versions(folder / "runs"):
        command = shlex.join(["gsf", "report", str(folder)])
        status.print(f"The runs that other versions saved are left aside; `{command}` shows them.")
    compile_first()
    columns = ("Comparing", BarColumn(), MofNCompleteColumn(), "runs", TimeRemainingColumn())
    try:
        with (
            _ending_on_signals(),
            Progress(*columns, console=status) as progress,
            warnings.catch_warnings(),
            closing(campaign.run(jobs, scheduler)) as finished,
        ):
            # joblib scolds when an interruption cancels its tasks.
            warnings.filterwarnings("ignore", r"\d+ tasks", UserWarning, "joblib")
            bar = progress.add_task("", total=campaign.size, completed=saved)
            for _ in finished:
                progress.advance(bar)
    except KeyboardInterrupt as interrupt:
        again = "Without --fresh, the" if fresh else "The"
        status.print(f"Interrupted. {again} same command resumes from the runs in {folder}.")
        raise SystemExit(128 + (interrupt.args or [signal.SIGINT])[0]) from None

    summaries = [summarise(heat, campaign.scores(heat)) for heat in heats]
    _publish(folder, settings, summaries, this_software())


def report(folder: Path, out: Path | None, data: Path | None) -> None:
    """Do all that ``gsf report`` does: a report for each version that saved runs in `folder`."""
    for saved in read_campaigns(folder, data):
        for notice in saved.notices:
            _status().print(printable(notice))
        summaries = [summarise(heat, scores) for heat, scores in saved.heats]
        target = _writable((out or folder / "reports") / saved.name)
        _publish(target, saved.settings, summaries, saved.software)


def _publish(
    folder: Path, settings: Settings, summaries: Sequence[Summary], software: Software
) -> None:
    page = write_report(folder, settings, summaries, software)
    console = Console(highlight=False)
    for summary in summaries:
        print_summary(console, summary)
    _status().print(f"\nWrote {page}, with the plots, CSV and JSON beside it.")


def _status() -> Console:
    return Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


@contextmanager
def _ending_on_signals() -> Iterator[None]:
    """Treat a request to end like Ctrl-C, so that the workers are stopped too."""

    def interrupt(number: int, frame: object) -> None:
        raise KeyboardInterrupt(number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # One that is ignored, as under nohup, stays so.
    taken = [n for n in numbers if is_main and signal.getsignal(n) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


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
