"""Textbook models from many fields, at four levels of difficulty, beside a UKF and particles."""

from scenarios.bench.models.textbook import Textbook
from scenarios.bench.models.verdicts import compare, models

__all__ = ["Textbook", "compare", "models"]
