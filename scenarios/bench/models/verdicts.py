"""The bench's table: every row, then the worst rows, then the targets."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import attrgetter

import numpy as np

from scenarios.bench.models import runs as running
from scenarios.bench.models.cases import CONDITIONS, MODELS, generator, simulate, under
from scenarios.bench.models.readings import readings
from scenarios.bench.models.summary import OVERCONFIDENT, SOUND, Summary, summarise
from scenarios.bench.models.textbook import Textbook
from scenarios.bench.timing import Row

_QUICK = ("theta-logistic", "unknown-pole")
_WORST = 3


def models(quick: bool) -> Iterator[Row]:
    """Run the bench on its own models, and then on readings with a probability."""
    books = {name: MODELS[name]() for name in (_QUICK if quick else MODELS)}
    yield from compare(books, runs=2 if quick else 20)
    yield from readings(quick)


def compare(books: Mapping[str, Textbook], runs: int = 20, seed: int = 0) -> Iterator[Row]:
    """Run models under each condition, beside filterpy's UKF and a particle filter.

    Parameters
    ----------
    books : dict of Textbook
        The models, by name.
    runs : int, default 20
        For each model and condition. Under six there are no intervals.
    seed : int, default 0

    Yields
    ------
    Row
        A line of the table, with the texts `work`, `result` and `target`, and whether it is `met`.
    """
    if runs < 1 or not books:
        raise ValueError(f"give at least one model and one run, not {len(books)} and {runs}")
    filters, smoothers, middle = [], [], []
    for name, book in books.items():
        step = np.nan
        for condition in CONDITIONS:
            filtered, smoothed, particles, over_unsplit = _measure(
                f"{name}, {condition}", under(book, condition), runs, seed, step
            )
            step = filtered.ukf_step
            filters.append(filtered)
            smoothers.append(smoothed)
            yield Row(filtered.label, f"{_told(filtered)}; slowest step {filtered.slowest:.3g}")
            yield Row("  smoothed", _told(smoothed))
            if particles:
                yield Row("  particles", _told(particles, warns=False))
            if over_unsplit:
                middle.append((filtered, over_unsplit))
                result = f"error {over_unsplit.error}; time {over_unsplit.time:.3g}"
                yield Row("  over splitter=None", result)
    yield from worst_rows(filters, smoothers)
    yield from targets(filters, smoothers)
    if middle:
        yield from middle_targets(*zip(*middle, strict=True))


def _measure(
    label: str, book: Textbook, runs: int, seed: int, usual_step: float
) -> tuple[Summary, Summary, Summary | None, Summary | None]:
    """Return the rows of our filter, of our smoother and, where they can cope, of particles.

    In the middle sizes, a fourth holds our filter against itself with no splitter.
    """
    filtered, smoothed, ukf, rts, particles, unsplit, datasets = [], [], [], [], [], [], []
    # The rivals take turns, so that a slow spell of the machine hits all.
    for run in range(runs):
        rng = generator(label, seed, run)
        datasets.append(data := simulate(book, rng))
        filtered.append(running.run_filter(book, data))
        smoothed.append(running.run_smoother(book, data))
        forward, backward = running.run_ukf(book, data)
        ukf.append(forward)
        rts.append(backward)
        if book.model.dimension <= running.MOST_PARTICLE_DIMENSIONS:
            particles.append(running.run_particles(book, data, rng))
        if book.model.dimension in running.MIDDLE_SIZES:
            unsplit.append(running.run_filter(book, data, splitter=None))
    running.retime_slowest(filtered, lambda run: running.run_filter(book, datasets[run]))
    return (
        summarise(label, filtered, ukf, usual_step),
        summarise(f"{label}, smoothed", smoothed, rts),
        summarise(label, particles, ukf) if particles else None,
        summarise(label, filtered, unsplit) if unsplit else None,
    )


def _told(row: Summary, warns: bool = True) -> str:
    warned = f"warned {row.warned}, overconfident in silence {row.silent}; " if warns else ""
    return (
        f"error {row.error}; ANEES {row.anees:.3g} (UKF {row.ukf_anees:.3g}); "
        f"failed {row.failed} (UKF {row.ukf_failed}); {warned}time {row.time:.3g}"
    )


def worst_rows(filters: Sequence[Summary], smoothers: Sequence[Summary]) -> Iterator[Row]:
    """Yield the worst few rows by each measure."""
    both = [*filters, *smoothers]
    for title, rows, measure in (
        ("error over the UKF's", both, "error.value"),
        ("failures that the UKF does not share", both, "failed_alone"),
        ("runs overconfident in silence", both, "silent"),
        ("sound runs that warn", both, "sound_warned"),
        ("time over the UKF's", filters, "time"),
        ("slowest step, in the UKF's steps", filters, "slowest"),
    ):
        value: Callable[[Summary], float] = attrgetter(measure)
        worst = sorted((row for row in rows if value(row) > 0), key=value, reverse=True)[:_WORST]
        listed = "; ".join(f"{row.label}: {value(row):.3g}" for row in worst)
        yield Row(f"Worst: {title}", listed or "none")


def targets(filters: Sequence[Summary], smoothers: Sequence[Summary]) -> Iterator[Row]:
    """Yield a verdict on each target: of accuracy for both kinds, and of time for the filter."""
    for kind, rows in ("Filter", filters), ("Smoother", smoothers):
        if rows:
            yield from _accuracy(kind, rows)
    times, slowest = [row.time for row in filters], [row.slowest for row in filters]
    yield _target("Filter: time over the UKF's, median of rows", times, np.median, 1)
    yield _target("Filter: time over the UKF's, worst row", times, np.max, 20)
    work = "Filter: the same where the error is not a tenth lower"
    yield _target(work, _times_for_no_gain(filters), np.max, 4)
    yield _target("Filter: slowest step, in the UKF's steps", slowest, np.max, 300)


def middle_targets(over_ukf: Sequence[Summary], over_unsplit: Sequence[Summary]) -> Iterator[Row]:
    """Yield a verdict on each target of time for the models of 6 to 20 states."""
    times = [row.time for row in over_ukf]
    yield _target("6 to 20 states: time over the UKF's, median of rows", times, np.median, 0.6)
    yield _target("6 to 20 states: time over the UKF's, worst row", times, np.max, 6)
    work = "6 to 20 states: time over splitter=None, median where the error is not a tenth lower"
    yield _target(work, _times_for_no_gain(over_unsplit), np.median, 4)


def _times_for_no_gain(rows: Sequence[Summary]) -> list[float]:
    # Where the peer finishes no run and we do, the time buys something.
    return [row.time for row in rows if not row.error.value <= 0.9 and row.ukf_failed < row.runs]


def _target(work: str, values: list[float], pick: Callable[..., float], most: float) -> Row:
    if not (known := [value for value in values if not np.isnan(value)]):
        return Row(work, "no such row", f"≤ {most}")
    figure, over = float(pick(known)), sum(value > most for value in known)
    result = f"{figure:.3g}; {over} of {len(known)} rows are over"
    return Row(work, result, f"≤ {most}", figure <= most)


def _accuracy(kind: str, rows: Sequence[Summary]) -> Iterator[Row]:
    def total(name: str) -> int:
        return sum(getattr(row, name) for row in rows)

    if errors := [row.error.value for row in rows if not np.isnan(row.error.value)]:
        lower = sum(row.error.high < 1 for row in rows)
        result = f"{np.median(errors):.3g}; lower beyond its interval in {lower} of {len(rows)}"
        yield Row(f"{kind}: error over the UKF's, median of rows", result)
    lows = [row.error.low for row in rows if not np.isnan(row.error.low)]
    worse = [row.label for row in rows if row.error.low > 1.1]
    yield Row(
        f"{kind}: rows whose error is over 1.1 times the UKF's, beyond its interval",
        "; ".join([f"{len(worse)} of {len(lows)} that have an interval", *worse]),
        "none",
        not worse if lows else None,
    )
    alone = total("failed_alone")
    result = f"{alone} of {total('runs')}; in all {total('failed')}, the UKF {total('ukf_failed')}"
    yield Row(f"{kind}: runs that fail where the UKF's do not", result, "none", alone == 0)
    for work, count, among in (
        (f"runs with ANEES over {OVERCONFIDENT:g} and no warning", total("silent"), total("runs")),
        (f"sound runs (ANEES ≤ {SOUND:g}) that warn", total("sound_warned"), total("sound")),
    ):
        result = f"{count / max(among, 1):.2%}: {count} of {among}"
        yield Row(f"{kind}: {work}", result, "≤ 1%", count <= 0.01 * among if among else None)
