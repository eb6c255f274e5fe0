"""Showing how far a run has got, and stopping one that is no longer wanted."""

import contextlib
from collections.abc import Callable, Iterator
from time import perf_counter

from gsf import kernels

# Python hears of Ctrl-C only between the calls of kernels. So one call is given about this many
# multiplications at most, which is some milliseconds, and should last no longer than these seconds.
_MOST_WORK, _PATIENCE = 2**25, 0.02
_SMALLEST = 8  # A state of fewer coordinates is hardly any cheaper.


class Cancelled(BaseException):
    """The run has ended on another thread. Like an interrupt, this is no fault of a model."""


class Meter:
    """Counts finished work, in series, from any thread."""

    def __init__(self, show: Callable[[float], None] | None = None) -> None:
        self._show, self.is_shown, self.is_cancelled = show, show is not None, False

    def check(self) -> None:
        """Stop this thread if the run has ended without it."""
        if self.is_cancelled:
            raise Cancelled

    def add(self, work: float) -> None:
        """Count more work, and `check`."""
        self.check()
        if self._show is not None:
            self._show(work)


def most_stages(tracks: int, size: int) -> int:
    """Return how many stages a kernel may take in one call, for matrices of `size` rows."""
    return max(_MOST_WORK // (4 * max(tracks, 4) * max(size, _SMALLEST) ** 3), 1)


class Pace:
    """How many `stages` to give a kernel that calls the user's code, which may cost anything.

    Where the calls are cut has no effect on the results. But it would decide when an interpreted
    kernel is compiled, and so their last digits; until then, the clock has no say.
    """

    def __init__(self) -> None:
        self.stages, self._started = 2, 0.0

    def start(self) -> None:
        """Note the start of a call."""
        self._started = perf_counter()

    def stop(self, taken: int) -> None:
        """Note that the call has `taken` so many stages."""
        if kernels.is_interpreted("advance_tracks"):
            return
        self.stages = max(int(taken * _PATIENCE / max(perf_counter() - self._started, 1e-6)), 2)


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
