"""The chance that two satellites collide: the encounter, and cases whose chance is known."""

from scenarios.conjunction.cases import sampled_probability
from scenarios.conjunction.encounter import Encounter

__all__ = ["Encounter", "sampled_probability"]
