"""The chance that two satellites collide: NASA's real cases with --data, or else made-up ones."""

from pathlib import Path

from scenarios.conjunction.cases import recorded_cases
from scenarios.problems.demo import demonstrate
from scenarios.problems.kinds import Conjunctions


def scenario(data: Path | None = None) -> Conjunctions:
    """Return the fast encounters of the file conjunctions.npz in `data`, if there is one."""
    if data is not None and not data.is_dir():
        raise ValueError(f"{data} is not a folder; --data names that of conjunctions.npz")
    path = data and data / "conjunctions.npz"
    return Conjunctions(recordings=recorded_cases(path) if path and path.is_file() else ())


if __name__ == "__main__":
    demonstrate(scenario)
