"""The campaigns in a folder of saved runs, read back without running anything.

Runs meet in a table only if the same software made them, from the same data.
"""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from scenarios import contenders
from scenarios.campaign.baselines import AnyContender, Entry, as_baseline
from scenarios.campaign.journal import read_identity, read_scores
from scenarios.campaign.plan import Heat, Settings, named_by_what_varies
from scenarios.campaign.provenance import (
    Software,
    data_digest,
    digest,
    user_code,
    versions,
)
from scenarios.campaign.rivals import entries_for, is_a_setting
from scenarios.contenders import GaussianSum, GaussianSumSmoother, StraightFlight
from scenarios.measures import Score
from scenarios.plugins import module_of
from scenarios.problems import load_scenario
from scenarios.problems.catalog import describe
from scenarios.problems.kinds import Problem, recordings_of


class SavedCampaign(NamedTuple):
    """All that one version of the software saved."""

    name: str
    software: Software
    settings: Settings
    heats: list[tuple[Heat, list[list[Score]]]]  # each with its scores, by entry and then by run
    notices: list[str]


class _Saved(NamedTuple):
    """One journal."""

    identity: dict[str, Any]
    contender: AnyContender
    scores: list[Score]


def holds_other_versions(runs: Path) -> bool:
    """Say whether other software than this has saved runs in a folder."""
    identities = map(read_identity, runs.glob("*.jsonl"))
    return any(each and each["versions"] != versions() for each in identities)


def read_campaigns(folder: Path, data: Path | None) -> Iterator[SavedCampaign]:
    """Read the output folder of ``gsf compare``, or the folder `runs` in it."""
    runs = folder / "runs" if (folder / "runs").is_dir() else folder
    by_version = defaultdict(list)
    notices: list[str] = []
    for path in sorted(runs.glob("*.jsonl")):
        if (saved := _read(path, notices)) is not None:
            by_version[json.dumps(saved.identity["versions"], sort_keys=True)].append(saved)
    if not by_version:
        raise ValueError(
            f"{folder} holds no runs that `gsf compare` saved, or none in a known format"
        )
    for key, journals in by_version.items():
        results = _last_results(runs.parent, json.loads(key))
        heats = [
            heat for rivals in _by_data(journals, results) for heat in _heats(rivals, data, notices)
        ]
        software = Software(
            results.get("versions", json.loads(key)), results.get("platform", "platform unknown")
        )
        name = digest([key.encode()])[:8]
        yield SavedCampaign(name, software, _settings([heat for heat, _ in heats]), heats, notices)
        notices = []


def _read(path: Path, notices: list[str]) -> _Saved | None:
    identity: Any = read_identity(path)
    try:
        fields = dict(identity["contender"])
        kinds = {name: getattr(contenders, name) for name in contenders.__all__}
        contender = kinds[fields.pop("kind")](**fields)
    except (KeyError, TypeError, ValueError):
        notices.append(f"Leaving out {path}: it is damaged, or from a later release.")
        return None
    by_run = read_scores(path)
    scores = [by_run[run] for run in itertools.takewhile(by_run.__contains__, itertools.count())]
    if len(scores) < len(by_run):
        notices.append(f"{path} lacks run {len(scores)}, so its later runs are left out.")
    return _Saved(identity, contender, scores) if scores else None


def _last_results(folder: Path, made_by: dict[str, str]) -> dict[str, Any]:
    """Return the export of the last comparison, if this version wrote it; it has the order."""
    try:
        results = json.loads((folder / "results.json").read_text(encoding="utf-8"))
        return results if results["versions"] == made_by else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _by_data(journals: list[_Saved], results: dict[str, Any]) -> list[list[_Saved]]:
    """Group the journals that can be compared, in the order that they last had."""
    order = [
        (scenario["name"], each["contender"])
        for scenario in results.get("scenarios", [])
        for each in scenario["filters"]
    ]

    def place(saved: _Saved) -> tuple[Any, ...]:
        own = saved.identity["scenario"], saved.identity["contender"]
        is_default = getattr(saved.contender, "splitter", "") == Settings.splitters[0]
        return order.index(own) if own in order else len(order), not is_default, repr(own)

    groups = defaultdict(list)
    for saved in sorted(journals, key=place):
        scenario, code = saved.identity["scenario"], saved.identity["user_code"]
        # An edit to a scenario's module may change its model and leave its data.
        edition = code.get(module_of(scenario))
        smooths = getattr(saved.contender, "smooths", False)
        groups[scenario, saved.identity["seed"], saved.identity["data"], edition, smooths].append(
            saved
        )
    return list(groups.values())


def _heats(
    journals: list[_Saved], data: Path | None, notices: list[str]
) -> Iterator[tuple[Heat, list[list[Score]]]]:
    """Yield a heat for each number of runs, with all contenders that have so many."""
    identity = journals[0].identity
    spec, problem = identity["scenario"], _problem(identity, data, notices)
    for runs in sorted({len(saved.scores) for saved in journals}):
        present = [saved for saved in journals if len(saved.scores) >= runs]
        pairs = sorted(_named(present), key=lambda pair: pair[0].baseline)
        description = "" if problem is None else describe(spec)
        heat = Heat(spec, description, problem, data, identity["seed"], runs, [e for e, _ in pairs])
        yield heat, [saved.scores[:runs] for _, saved in pairs]


def _problem(identity: dict[str, Any], data: Path | None, notices: list[str]) -> Problem | None:
    """Build the scenario again, for its unit and its truth, if it is still the same."""
    try:
        problem = load_scenario(identity["scenario"], data)
        if _is_unchanged(problem, identity):
            return problem
        cause = "its data have changed"
    except Exception as error:
        cause = str(error)
    notices.append(
        f"{identity['scenario']} is shown without its unit, ANEES bounds and posteriors: {cause}."
    )
    return None


def _is_unchanged(problem: Problem, identity: dict[str, Any]) -> bool:
    """Say whether a scenario has the data that some runs were made from.

    The last bits of a simulation depend on the processor and on NumPy, and so its digest does.
    There the same code is proof enough; a built-in scenario keeps its data from release to release.
    """
    if data_digest(problem, identity["seed"]) == identity["data"]:
        return True
    is_recorded = bool(recordings_of(problem))
    code = user_code(identity["scenario"], [])
    return not is_recorded and code.items() <= identity["user_code"].items()


def _named(journals: list[_Saved]) -> list[tuple[Entry, _Saved]]:
    """Return each row of a heat, with its journal."""
    is_conjunction = any(score.truth for saved in journals for score in saved.scores)
    by_contender = {saved.contender: saved for saved in journals}
    if not (is_conjunction and StraightFlight() in by_contender):
        return list(zip(_entries(journals), journals, strict=True))
    first, *others = by_contender
    ours = [first, *(each for each in others if not is_a_setting(each))]
    entries = entries_for(list(by_contender), named_by_what_varies(ours))
    return [(entry, by_contender[entry.contender]) for entry in entries]


def _entries(journals: list[_Saved]) -> list[Entry]:
    propagates = all(
        score.lost is None for saved in journals for score in saved.scores if not score.failure
    )
    rivals = [as_baseline(saved.contender, propagates) for saved in journals]
    ours = [saved.contender for saved, rival in zip(journals, rivals, strict=True) if not rival]
    counts = {saved.contender.count for saved in journals if hasattr(saved.contender, "count")}
    named, entries = iter(named_by_what_varies(ours)), []
    for saved, rival in zip(journals, rivals, strict=True):
        entry = Entry(*rival, baseline=True) if rival else next(named)
        if sum(other.contender == saved.contender for other in journals) > 1:
            edition = digest([json.dumps(saved.identity["user_code"], sort_keys=True).encode()])
            entry = replace(entry, name=f"{entry.name} (code {edition[:6]})")
        if hasattr(saved.contender, "count") and len(counts) > 1:
            entry = replace(entry, name=f"{entry.name} ({saved.contender.count:,})")
        entries.append(entry)
    return entries


def _settings(heats: list[Heat]) -> Settings:
    """Return the settings that cover all the heats."""
    entries = [entry for heat in heats for entry in heat.entries]
    ours = [e.contender for e in entries if not (e.baseline or e.setting)]
    ours = [each for each in ours if isinstance(each, GaussianSum)]

    def each(option: str) -> list[Any]:
        return list(dict.fromkeys(getattr(contender, option) for contender in ours))

    counts = [getattr(entry.contender, "count", 0) for entry in entries]
    return Settings(
        scenarios=list(dict.fromkeys(heat.scenario for heat in heats)),
        splitters=each("splitter"),
        criteria=each("criterion"),
        rules=each("rule"),
        max_components=each("max_components"),
        tolerances=each("tolerance"),
        runs=max(heat.runs for heat in heats),
        seed=heats[0].seed,
        particles=max(counts) or Settings.particles,
        baselines=any(entry.baseline for entry in entries),
        smooth=any(isinstance(contender, GaussianSumSmoother) for contender in ours),
    )
