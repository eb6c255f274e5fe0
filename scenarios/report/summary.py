"""From the scores of single runs to one row of measures for each contender."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from scenarios.arrays import Array
from scenarios.campaign.baselines import PARTICLES, Entry
from scenarios.campaign.plan import Heat
from scenarios.measures.scoring import CURVE_POINTS, Score
from scenarios.problems import Filtering, Propagation
from scenarios.problems.kinds import Conjunctions
from scenarios.report.intervals import Difference, anees_bounds, paired_difference

STRETCHES = 20
# On a conjunction, the best setting is picked among those within this many times the first row's
# time, or else it is the fastest.
EQUAL_TIME = 1.5


@dataclass(frozen=True)
class Measure:
    """A column: the mean over runs of a `Score`'s `field`, put through `finish`."""

    heading: str
    field: str
    finish: Callable[[Array], Array] = np.asarray
    compared: bool = True


MEASURES = {
    "rmse": Measure("RMSE", "squared_error", np.sqrt),
    "final_rmse": Measure("final RMSE", "final_squared_error", np.sqrt),
    "nll": Measure("NLL", "nll"),
    "kl": Measure("KL", "kl"),
    "log_error": Measure("log error", "log_error"),
    "tenth_off": Measure("tenth off", "tenth_off"),
    "twice_off": Measure("twice off", "twice_off"),
    "anees": Measure("ANEES", "nees", compared=False),
    "final_anees": Measure("final ANEES", "final_nees", compared=False),
    "lost": Measure("lost", "lost"),
    "components": Measure("comp.", "components", compared=False),
    "evaluations": Measure("model evals", "evaluations", compared=False),
    "milliseconds": Measure("ms/run", "seconds", lambda seconds: 1000 * seconds),
}


@dataclass(frozen=True, eq=False)
class Row:
    """A contender's results on one scenario.

    A failed run counts in `failures` and as a lost track, and decides the verdicts. It has no other
    measure, so those are over the rest. `shown` is false for a baseline's beaten settings.
    """

    entry: Entry
    scores: Sequence[Score]
    failures: int
    measures: dict[str, float]
    differences: dict[str, Difference]
    shown: bool = True

    def curve(self, name: str) -> Array | None:
        """Return a curve's mean over the finished runs."""
        curves = [score.curves[name] for score in self.scores if name in score.curves]
        return np.mean(curves, axis=0) if curves else None


@dataclass(frozen=True, eq=False)
class Summary:
    """One scenario's rows. Differences are from the first."""

    heat: Heat
    rows: Sequence[Row]
    anees_bounds: tuple[float, float]

    @property
    def shown(self) -> list[Row]:
        """Our rows, and each baseline at its best."""
        return [row for row in self.rows if row.shown]

    @property
    def measures(self) -> list[str]:
        """The measures that apply here."""
        return [name for name in MEASURES if any(name in row.measures for row in self.rows)]

    @property
    def headline(self) -> list[str]:
        """The measures of accuracy that stand for the rest: one of error and one of density."""
        if "log_error" in self.measures:
            return ["log_error"]
        density = "kl" if "kl" in self.measures else "nll"
        return [name for name in ("rmse", density) if name in self.measures]

    @property
    def unit(self) -> str:
        """The unit of the RMSE."""
        return self.heat.problem.unit if isinstance(self.heat.problem, Filtering) else ""


def summarise(heat: Heat, scores: Sequence[Sequence[Score]]) -> Summary:
    """Summarise a heat from its scores, by entry and then by run."""
    rows = [
        Row(
            entry,
            own,
            _failures(own),
            _measures(own),
            _differences(own, scores[0], heat.recorded) if place else {},
        )
        for place, (entry, own) in enumerate(zip(heat.entries, scores, strict=True))
    ]
    best: dict[str, Row] = {}
    for row in sorted(rows, key=lambda row: _badness(row, rows[0])):
        best.setdefault(row.entry.name, row)
    rows = [replace(row, shown=row is best[row.entry.name]) for row in rows]
    if heat.problem is None or isinstance(heat.problem, Conjunctions):
        return Summary(heat, rows, (np.nan, np.nan))
    return Summary(heat, rows, anees_bounds(heat.runs * _degrees_of_freedom(heat.problem)))


def _badness(row: Row, first: Row) -> tuple[float, ...]:
    if "log_error" in row.measures:
        allowed = EQUAL_TIME * first.measures.get("milliseconds", np.inf)
        return row.failures, max(row.measures["milliseconds"], allowed), row.measures["log_error"]
    # Particles that have collapsed onto a few points can still have a lucky RMSE.
    measure = "nll" if row.entry.name == PARTICLES or "rmse" not in row.measures else "rmse"
    return row.failures, float(np.nan_to_num(row.measures.get(measure, np.inf), nan=np.inf))


def _failures(scores: Sequence[Score]) -> int:
    return sum(score.failure is not None for score in scores)


def _measures(scores: Sequence[Score]) -> dict[str, float]:
    found = {}
    for name, measure in MEASURES.items():
        values = [value for s in scores if (value := getattr(s, measure.field)) is not None]
        if values:
            found[name] = float(measure.finish(np.mean(values)))
    return found


def _differences(
    scores: Sequence[Score], first: Sequence[Score], recorded: bool
) -> dict[str, Difference]:
    extra_failures = _failures(scores) - _failures(first)
    found = {}
    for name, measure in MEASURES.items():
        values = [[getattr(s, measure.field) for s in side] for side in (scores, first)]
        if not measure.compared or all(value is None for side in values for value in side):
            continue
        finished = [pair for pair in zip(*values, strict=True) if None not in pair]
        pairs = np.array(finished, dtype=float).reshape(-1, 2)
        difference = paired_difference(pairs[:, 0], pairs[:, 1], measure.finish)
        curves = [side[0].curves.get(measure.field, []) for side in (scores, first)]
        if recorded and len(scores) == 1 and all(len(c) == CURVE_POINTS for c in curves):
            # One long recording has no other runs to resample, so its stretches stand in.
            stretches = np.reshape(curves, (2, STRETCHES, -1)).mean(axis=2)
            spread = paired_difference(stretches[0], stretches[1], measure.finish)
            difference = replace(spread, value=difference.value)
        if extra_failures and name != "lost":
            difference = replace(difference, verdict="worse" if extra_failures > 0 else "better")
        found[name] = difference
    return found


def _degrees_of_freedom(problem: Filtering | Propagation) -> int:
    """Count what one run adds to an ANEES at one step."""
    if isinstance(problem, Propagation):
        return problem.samples * problem.g(problem.prior.means.copy()).shape[1]
    return problem.recordings[0].truth.shape[1] if problem.recordings else problem.model.dimension
