"""Who meets whom, on what."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import gsf
from scenarios.campaign.baselines import Entry, baselines
from scenarios.campaign.rivals import entries_for, rivals_of
from scenarios.contenders import GaussianSum, GaussianSumSmoother
from scenarios.problems import SCENARIOS, Filtering, Propagation, load_scenario
from scenarios.problems.catalog import describe, find, needs_data
from scenarios.problems.kinds import Conjunctions, Problem, recordings_of

LIMITS = {"runs": (1, 100_000), "seed": (0, 2**53), "particles": (100, 10_000_000)}


@dataclass(frozen=True)
class Settings:
    """A campaign as ``gsf compare`` describes it. The five lists of filter options are crossed."""

    scenarios: Sequence[str] = ("growth", "bearings", "long-range-radar")
    splitters: Sequence[str] = ("l2", "faubel2", "faubel3", "demars3", "demars5", "leutnant5")
    criteria: Sequence[str] = ("curvature",)
    rules: Sequence[str] = ("ckf",)
    max_components: Sequence[int] = (32,)
    tolerances: Sequence[float] = (gsf.DEFAULT_TOLERANCE,)
    runs: int = 20
    seed: int = 0
    particles: int = 10_000
    baselines: bool = True
    smooth: bool = False

    def __post_init__(self) -> None:
        for name, (low, high) in LIMITS.items():
            if not low <= (value := getattr(self, name)) <= high:
                raise ValueError(f"{name} must be from {low} to {high:,}; got {value}")


@dataclass(frozen=True, eq=False)
class Heat:
    """One scenario with its contenders. The first is the one that the others are compared with."""

    scenario: str
    description: str
    problem: Problem | None  # None for saved runs whose scenario is no longer at hand
    data: Path | None
    seed: int
    runs: int
    entries: Sequence[Entry]

    @property
    def recorded(self) -> bool:
        """Whether the runs are recordings."""
        return bool(recordings_of(self.problem))


def plan(settings: Settings, data: Path | None = None) -> list[Heat]:
    """Build every problem and check every name, so that a mistake costs no running time."""
    data = data and data.resolve()
    specs = [each for spec in settings.scenarios for each in _expanded(spec.strip(), data)]
    problems = {spec: load_scenario(spec, data) for spec in specs}
    ours = _crossed(settings)
    heats = []
    for spec, problem in problems.items():
        if settings.smooth and not isinstance(problem, Filtering):
            if spec in settings.scenarios:
                raise ValueError(f"{spec!r} is a propagation, so it has nothing to --smooth")
            continue
        for entry in ours:
            _check(entry, problem)
        entries = _with_baselines(ours, problem, settings) if settings.baselines else ours
        runs = len(recordings_of(problem)) or settings.runs
        heats.append(Heat(spec, describe(spec), problem, data, settings.seed, runs, entries))
    return heats


def _with_baselines(ours: list[Entry], problem: Problem, settings: Settings) -> list[Entry]:
    if isinstance(problem, Conjunctions):
        assert isinstance(ours[0].contender, GaussianSum)
        return entries_for(rivals_of(ours[0].contender, settings.particles), ours)
    rivals = baselines(problem, settings.particles, settings.smooth)
    return ours + [Entry(*rival, baseline=True) for rival in rivals]


def _expanded(spec: str, data: Path | None) -> list[str]:
    if spec != "all":
        return [spec]
    names = [name for name in SCENARIOS if data or not needs_data(find(name))]
    # A folder of range logs need not hold this recording too.
    return [name for name in names if name != "woods" or (data and (data / "woods.npz").is_file())]


def _crossed(settings: Settings) -> list[Entry]:
    options: list[Sequence[Any]] = [
        settings.splitters,
        settings.criteria,
        settings.rules,
        settings.max_components,
        settings.tolerances,
    ]
    kind = GaussianSumSmoother if settings.smooth else GaussianSum
    return named_by_what_varies([kind(*each) for each in product(*map(dict.fromkeys, options))])


def named_by_what_varies(ours: Sequence[Any]) -> list[Entry]:
    """Name each of our filters by its splitter, and by the options that they do not all share."""
    forms = {"criterion": "{}", "rule": "{}", "max_components": "cap={}", "tolerance": "tol={}"}
    varied = [option for option in forms if len({getattr(each, option) for each in ours}) > 1]
    return [
        Entry(" ".join([each.splitter, *(forms[o].format(getattr(each, o)) for o in varied)]), each)
        for each in ours
    ]


def _check(entry: Entry, problem: Problem) -> None:
    """Let the filter's constructor refuse what it would refuse in every run."""
    assert isinstance(entry.contender, GaussianSum)
    if isinstance(problem, Conjunctions):
        prior = gsf.GaussianMixture.gaussian(np.zeros(12), np.eye(12))
    else:
        prior = problem.prior if isinstance(problem, Propagation) else problem.model.prior
    motion = gsf.Motion.linear(np.eye(prior.means.shape[1]), np.eye(prior.covs.shape[1]))
    try:
        options = entry.contender.options()
        gsf.GaussianSumFilter(prior, motion, **options)
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"cannot build {entry.name!r}: {type(error).__name__}: {error}") from error
