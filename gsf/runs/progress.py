"""Showing how far a run has got, and stopping one that is no longer wanted."""

import contextlib
from collections.abc import Callable, Iterator


class Meter:
    """Counts finished work, in series, from any thread."""

    def __init__(self, show: Callable[[float], None] | None = None) -> None:
        self._show, self.is_shown, self.is_cancelled = show, show is not None, False

    def add(self, work: float) -> None:
        """Count more work. This is where a thread learns that the run has ended without it."""
        if self.is_cancelled:
            raise InterruptedError("the run has been cancelled")
        if self._show is not None:
            self._show(work)


@contextlib.contextmanager
def metered(title: str, total: float, progress: bool) -> Iterator[Meter]:
    """Give a meter, with a progress bar if one is wanted."""
    if not progress:
        yield Meter()
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)
        yield Meter(lambda work: bar.advance(task, work))
        bar.update(task, completed=total)
