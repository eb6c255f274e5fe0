"""Timing rivals in turn, checking that they agree, and the rows in which results are told."""

import importlib.metadata
import importlib.util
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from rich import box
from rich.table import Table

from scenarios.measures.scoring import clock


@dataclass(frozen=True)
class Row:
    """One result. `met` is None where there is no target, or it could not be measured."""

    work: str
    result: str
    target: str = ""
    met: bool | None = None


def table(title: str, rows: list[Row]) -> Table:
    """Lay out one part's rows."""
    result = Table(title, "measured", "target", box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        verdict = "" if row.met is None else ": met" if row.met else ": MISSED"
        result.add_row(row.work, row.result, row.target + verdict)
    return result


def versions() -> str:
    """Name the libraries that the figures depend on."""
    peers = "pyest", "turbo-ckf", "dynamax", "statsmodels", "simdkalman"
    names = ["numpy", "numba", "filterpy", *filter(has, peers)]
    return ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)


def has(peer: str) -> bool:
    """Say whether an optional peer is installed."""
    return importlib.util.find_spec(peer.replace("-", "_")) is not None


def without(peer: str, work: str) -> Row:
    """Return the row of a comparison that was left out."""
    return Row(work, f"not run: install the extra [bench] for {peer}")


def median_seconds(
    *rivals: Callable[[], object], rounds: int, clock: Callable[[], float] = clock
) -> list[float]:
    """Time each rival, warm. They take turns, so that a slow spell of the machine hits all."""
    seconds = np.empty((rounds + 1, len(rivals)))
    for turn, column in np.ndindex(seconds.shape):
        start = clock()
        rivals[column]()
        seconds[turn, column] = clock() - start
    return np.median(seconds[1:], axis=0).tolist()


def peak_bytes(work: Callable[[], object]) -> int:
    """Return the most memory that `work` holds at once."""
    tracemalloc.start()  # Numba allocates through Python, so this sees the kernels too.
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def duration(seconds: float) -> str:
    """Write a time with three digits and a unit."""
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-6:.3g} µs"


def speed_row(work: str, ours: float, theirs: float, least: float | None) -> Row:
    """Tell how many times faster than a peer we are."""
    result = f"{float(f'{theirs / ours:.3g}'):g}× ({duration(ours)} against {duration(theirs)})"
    if least is None:
        return Row(work, result)
    return Row(work, result, f"≥ {least:g}×", theirs / ours >= least)


def require_same(work: str, ours: ArrayLike, theirs: ArrayLike, within: float) -> None:
    """Stop unless both sides computed the same thing: a ratio would mean nothing."""
    gap = float(np.max(np.abs(np.subtract(ours, theirs))))
    if not gap <= within:
        raise ValueError(f"{work}: the two sides differ by {gap:.3g}, where {within:g} is allowed")
