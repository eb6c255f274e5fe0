"""Motions in continuous time: their densities against exact ones, and their speed."""

from collections.abc import Iterator

from scenarios.bench.continuous.densities import densities
from scenarios.bench.continuous.speed import against_solve_ivp, even_steps
from scenarios.bench.timing import Row


def continuous(quick: bool) -> Iterator[Row]:
    """Yield the rows of speed, and then those of accuracy."""
    yield from even_steps(quick)
    yield from against_solve_ivp(quick)
    yield from densities(quick)
