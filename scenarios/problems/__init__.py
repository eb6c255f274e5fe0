"""Benchmark problems, one a module, and the classes that describe your own."""

from scenarios.problems.catalog import SCENARIOS, load_scenario
from scenarios.problems.kinds import Filtering, Observations, Propagation, Trial
from scenarios.problems.model import Clutter, Likelihood, Model, Switches

__all__ = [
    "SCENARIOS",
    "Clutter",
    "Filtering",
    "Likelihood",
    "Model",
    "Observations",
    "Propagation",
    "Switches",
    "Trial",
    "load_scenario",
]
