"""Seeded random updates against a grid: how many are right, flagged, or wrong in silence."""

from scenarios.bench.updates.verdicts import updates

__all__ = ["updates"]
