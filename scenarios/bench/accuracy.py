"""Accuracy against the exact posterior and against a particle filter."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import gsf
from scenarios.arrays import Array
from scenarios.bench.timing import Row, duration, speed_row
from scenarios.campaign.baselines import PARTICLE_SETTINGS
from scenarios.contenders import GaussianSum, ParticleFilter
from scenarios.contenders.interface import Contender
from scenarios.measures import Run
from scenarios.problems import load_scenario
from scenarios.problems.kinds import Problem
from scenarios.report.intervals import paired_difference

TIGHT_TOLERANCE = 0.005


def measure(problem: Problem, runs: int, contenders: Sequence[Contender], *fields: str) -> Array:
    """Return the scores' fields as (fields, contenders, runs)."""
    values = []
    for number in range(runs):
        run = Run(problem, seed=0, number=number)
        scores = [run.score(contender) for contender in contenders]
        for score in scores:
            if score.failure:
                raise ValueError(f"run {number}: {score.failure}")
        values.append([[getattr(score, field) for field in fields] for score in scores])
    return np.array(values).T


def particles(quick: bool, data: Path | None = None) -> Iterator[Row]:
    """Compare with the plain bootstrap filter on bearings, and with the best on a recorded log."""
    runs, count = (2, 2000) if quick else (300, 100_000)
    contenders = (GaussianSum(), ParticleFilter(count))
    # Until one large block has been freed, glibc hands the particles' arrays back to the system
    # at every step. The page faults would nearly double the peer's time, and flatter us.
    np.empty(30 * 2**20, np.uint8)
    *errors, seconds = measure(
        load_scenario("bearings"),
        runs,
        contenders,
        "squared_error",
        "final_squared_error",
        "seconds",
    )
    peer = f"{count:,} bootstrap particles"
    for label, (ours, theirs) in zip(("RMSE", "final RMSE"), errors, strict=True):
        gap = paired_difference(ours, theirs, np.sqrt)
        result = f"{np.sqrt(ours.mean()):.0f} m against {np.sqrt(theirs.mean()):.0f} m"
        if gap.low is not None:
            result += f" (difference {gap.low:+.0f} to {gap.high:+.0f})"
        work = f"bearings, {runs} runs: {label} against {peer}"
        yield Row(work, result, "lower", gap.verdict == "better")
    ours, theirs = seconds.mean(axis=1)
    yield speed_row(f"bearings: a run against {peer}", ours, theirs, 50)
    yield from _cold_start(quick, data)


def _cold_start(quick: bool, data: Path | None) -> Iterator[Row]:
    name, count = "plaza2-cold-start", 500 if quick else 10_000
    if data is None:
        yield Row(name, "not run: give the folder of recorded logs as --data")
        return
    peers = (ParticleFilter(count, *each) for each in PARTICLE_SETTINGS.values())
    contenders: list[Contender] = [GaussianSum(), *peers]
    fields = "squared_error", "nll", "seconds"
    errors, nlls, seconds = measure(
        load_scenario(name, data), 1 if quick else 30, contenders, *fields
    ).mean(axis=2)
    best = 1 + int(np.argmin(nlls[1:]))  # As `gsf compare` chooses among them.
    result = f"{np.sqrt(errors[0]):.3g} m against {np.sqrt(errors[best]):.3g} m"
    yield Row(f"{name}: RMSE against {count:,} particles", result)
    yield speed_row(f"{name}: a run against those particles", seconds[0], seconds[best], 3)


def convergence(quick: bool) -> Iterator[Row]:
    """Follow the KL from the exact posterior on growth, as room grows and tolerance tightens."""
    default = gsf.DEFAULT_TOLERANCE
    targets = {(32, default): 0.015, (32, TIGHT_TOLERANCE): 0.005}
    settings = [(4, default), (8, default), (16, default), (32, 0.5), *targets]
    settings = list(targets) if quick else [*settings, (128, 0.005), (128, 0.0005), (512, 5e-5)]
    contenders = [GaussianSum(max_components=cap, tolerance=tol) for cap, tol in settings]
    runs = 1 if quick else 40
    kls, seconds = measure(load_scenario("growth"), runs, contenders, "kl", "seconds").mean(axis=2)
    for (cap, tolerance), kl, time in zip(settings, kls, seconds, strict=True):
        work = f"growth, {runs} runs: KL with {cap} components at tolerance {tolerance:g}"
        result = f"{kl:.2g} ({duration(time)} a run)"
        most = targets.get((cap, tolerance))
        yield Row(work, result, f"≤ {most}", kl <= most) if most else Row(work, result)


def doubts(quick: bool) -> Iterator[Row]:
    """Count the warnings in simulated runs that keep their track: each is a false alarm."""
    sizes = {"growth": 300, "bearings": 300, "long-range-radar": 300, "turn": 80, "reentry": 20}
    kept = warned = 0
    for name, runs in sizes.items():
        problem, contender, alarms = load_scenario(name), GaussianSum(), []
        for number in range(1 if quick else runs):
            with warnings.catch_warnings(record=True, action="always") as caught:
                lost = Run(problem, seed=0, number=number).score(contender).lost
            if not lost:
                alarms.append(any(each.category is gsf.FilterWarning for each in caught))
        kept, warned = kept + len(alarms), warned + sum(alarms)
        yield Row(f"{name}: runs that keep their track and warn", f"{sum(alarms)} of {len(alarms)}")
    yield Row("all together", f"{warned / kept:.1%}", "< 1%", warned < 0.01 * kept)
