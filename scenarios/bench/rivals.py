"""The L² splitter against the stronger rivals, when each may take as long as it does."""

from collections.abc import Iterator

import numpy as np

from scenarios.bench.accuracy import measure
from scenarios.bench.timing import Row, duration
from scenarios.contenders import GaussianSum
from scenarios.problems import load_scenario
from scenarios.report.intervals import paired_difference

_RIVALS = ("huber4", "demars5", "leutnant5", "binomial", "vittaldev")
_SETTINGS = ((16, 0.1), (32, 0.05), (48, 0.035), (64, 0.025))  # cap and tolerance
_LEEWAY = 1.15  # of our time, which is about the noise of a timing
# Each scenario's measure and number of runs.
_HEATS = {
    "polar": ("kl", 10),
    "orbit": ("kl", 10),
    "halo": ("kl", 6),
    "growth": ("kl", 20),
    "bearings": ("nll", 40),
    "long-range-radar": ("nll", 40),
    "turn": ("nll", 10),
}


def rivals(quick: bool) -> Iterator[Row]:
    """Yield ours at the defaults, against the best rival and setting that is about as quick."""
    others = [
        GaussianSum(name, max_components=cap, tolerance=tolerance)
        for name in _RIVALS[: 1 if quick else None]
        for cap, tolerance in _SETTINGS
    ]
    for name, (field, runs) in list(_HEATS.items())[: 1 if quick else None]:
        problem, runs = load_scenario(name), 1 if quick else runs
        errors, seconds = measure(problem, runs, [GaussianSum(), *others], field, "seconds")
        ours, *theirs = np.median(seconds, axis=1)
        in_time = np.less_equal(theirs, max(_LEEWAY * ours, min(theirs)))
        best = int(np.argmin(np.where(in_time, errors[1:].mean(axis=1), np.inf)))
        verdict = paired_difference(errors[0], errors[1 + best], np.asarray).verdict
        yield Row(
            f"{name}: {field.upper()}",
            f"{errors[0].mean():.4g} in {duration(ours)}; {others[best].splitter} with a cap of "
            f"{others[best].max_components}, {errors[1 + best].mean():.4g} in "
            f"{duration(theirs[best])}: {verdict}",
        )
