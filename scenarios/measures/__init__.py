"""Scoring a contender on a seeded run."""

from scenarios.measures.scoring import Run, Score

__all__ = ["Run", "Score"]
