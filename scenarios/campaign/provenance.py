"""Everything that decides a run's numbers, so that runs made otherwise are never mixed."""

import functools
import hashlib
import inspect
import platform
import sys
from collections.abc import Iterable
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gsf
import scenarios
import splitting
from scenarios.campaign.baselines import AnyContender
from scenarios.campaign.imports import imported_by
from scenarios.campaign.plan import Heat
from scenarios.contenders import GaussianSum
from scenarios.plugins import load_object, module_of
from scenarios.problems import Propagation
from scenarios.problems.kinds import Conjunctions, Problem

DISTRIBUTIONS = ("numpy", "scipy", "numba", "filterpy")


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions of Python and of the libraries, and a digest of our own files."""
    # Our own comes from the code that runs: an editable install's metadata may be older.
    found = {"python": platform.python_version(), "gaussian-sum-filter": gsf.__version__}
    for name in DISTRIBUTIONS:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    # A checkout changes without a change of version.
    files = [
        file
        for package in (splitting, gsf, scenarios)
        for file in sorted(Path(inspect.getfile(package)).parent.rglob("[!.]*"))
        if file.is_file() and "__pycache__" not in file.parts
    ]
    return found | {"source": digest(_file_digest(file).encode() for file in files)}


class Software(NamedTuple):
    """What made some runs."""

    versions: dict[str, str]
    platform: str


def this_software() -> Software:
    """Describe this process."""
    return Software(versions(), platform.platform())


def user_code(scenario: str, contenders: Iterable[AnyContender]) -> dict[str, str]:
    """Return a digest of each module that a ``module:name`` names, and of those it imports."""
    specs = [scenario]
    for contender in contenders:
        if isinstance(contender, GaussianSum):
            specs += [contender.splitter, contender.criterion]
    digests = {}
    for name in sorted({spec.partition("(")[0] for spec in specs}):
        if ":" in name:
            load_object(name)
            module = sys.modules[module_of(name)]
            file = Path(getattr(module, "__file__", None) or "")
            digests[module.__name__] = _file_digest(file) if file.is_file() else ""
            digests |= {name: _file_digest(each) for name, each in imported_by(module).items()}
    return digests


def identities(heat: Heat) -> dict[AnyContender, dict[str, Any]]:
    """Describe each contender's runs in a heat, but for how many there are."""
    assert heat.problem is not None
    shared = {
        "scenario": heat.scenario,
        "seed": heat.seed,
        "data": data_digest(heat.problem, heat.seed),
        "versions": versions(),
    }
    return {
        contender: shared
        | {"contender": described(contender), "user_code": user_code(heat.scenario, [contender])}
        for contender in (entry.contender for entry in heat.entries)
    }


def described(contender: AnyContender) -> dict[str, Any]:
    """Return a contender's class and settings."""
    return {"kind": type(contender).__name__, **asdict(contender)}


def digest(pieces: Iterable[bytes]) -> str:
    """Return a short hash."""
    return hashlib.sha256(b"".join(pieces)).hexdigest()[:16]


# Cached like the import itself: it stands for the code that this process runs.
@functools.cache
def _file_digest(file: Path) -> str:
    return digest([file.read_bytes().replace(b"\r\n", b"\n")])


def data_digest(problem: Problem, seed: int) -> str:
    """Hash every recording, or the first simulated run, which shows up a changed model."""
    if isinstance(problem, Propagation):
        return digest([problem.held_out(seed, 0)[0].tobytes()])
    if isinstance(problem, Conjunctions):
        cases = problem.recordings or [problem.case(seed, 0)]
        parts = [(e.states, e.covs, [e.radius, *truth]) for e, *truth in cases]
        return digest(np.asarray(part).tobytes() for own in parts for part in own)
    pieces = []
    for trial in problem.recordings or [problem.trial(seed, 0)]:
        seen = trial.observations
        pieces += [seen.times, seen.measurements, trial.truth]
        for inputs in [*(seen.motion_inputs or []), *(seen.sensor_inputs or [])]:
            pieces += [np.asarray(value) for value in inputs.values()]
    return digest(piece.tobytes() for piece in pieces if piece.dtype != object)
