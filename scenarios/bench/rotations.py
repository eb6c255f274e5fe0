"""States with quaternions, beside multiplicative EKFs in plain NumPy."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from scipy.stats import chi2

from gsf import FilterWarning, GaussianSumFilter, Motion, Sensor, Track
from scenarios.arrays import Array
from scenarios.bench.accuracy import measure
from scenarios.bench.timing import Row, median_seconds, peak_bytes, require_same, speed_row
from scenarios.contenders import GaussianSum, MultiplicativeEKF
from scenarios.navigation.problem import recording
from scenarios.navigation.quaternions import rotation_between
from scenarios.navigation.strapdown import navigate_one
from scenarios.problems import Filtering, Model, Trial, attitude, inertial
from scenarios.problems.running import as_samples

_TOLD = MultiplicativeEKF(is_told=True)
_CONVERGED = 0.9999  # the probability of the ellipsoid that must hold the last true attitude


def rotations(quick: bool, data: Path | None = None) -> Iterator[Row]:
    """Yield the convergence from unknown starts, the accuracy on recordings, and the cost."""
    # The rows count doubts. The drive has some, where its inertial samples were interpolated.
    warnings.simplefilter("ignore", FilterWarning)  # `gsf bench` puts the filters back.
    for name, module in ("attitudes", attitude), ("headings", inertial):
        yield _convergence(name, module.scenario(), 2 if quick else 100)
    for name, module in ("broad.npz", attitude), ("kitti.npz", inertial):
        if not (problem := module.scenario(data)).recordings:
            yield Row(name, "not run: --data names its folder")
            continue
        runs = 1 if quick else len(problem.recordings)
        squares = measure(problem, runs, [GaussianSum(), _TOLD], "squared_error")[0]
        ours, told = np.sqrt(squares.mean(axis=1))
        result = f"{ours / told:.3f}× ({ours:.3g} against {told:.3g} {problem.unit})"
        work = f"{name}: error once aligned, against the EKF that is told the start"
        yield Row(work, result, "≤ 1.05×", ours <= 1.05 * told)
    yield from _speeds(inertial.scenario(hertz=5 if quick else 100), 1 if quick else 7)
    if not quick and (log := recording(data, "kitti.npz")):
        yield _memory(inertial.scenario(data).model, log)


def _convergence(name: str, problem: Filtering, runs: int) -> Row:
    """Count the runs whose last attitude is sharp, and true to its covariance."""
    model, outcomes = problem.model, []
    (named,) = model.prior.quaternions
    entries, rows = list(named), slice(named[0], named[0] + 3)
    for run in range(runs):
        trial = problem.trial(seed=1, run=run)
        flt = GaussianSumFilter(model.prior, model.motion(), model.sensor())
        track = flt.run(**as_samples(model, trial.observations)[0], keep_mixtures=False)
        error, cov = rotation_between(flt.x[entries], trial.truth[-1, entries]), flt.P[rows, rows]
        nees = error @ np.linalg.solve(cov, error)
        has_converged = nees < chi2.ppf(_CONVERGED, 3) and np.trace(cov) < np.radians(10) ** 2
        outcomes.append((has_converged, nees / 3, track.doubtful.any()))
    converged, nees, doubted = np.transpose(outcomes)
    sound = converged == 1
    silent, mean = int(np.sum(~sound & (doubted == 0))), nees[sound].mean()
    low, high = chi2.ppf([0.005, 0.995], 3 * sound.sum()) / (3 * sound.sum())
    result = (
        f"{sound.sum()} converge, with a NEES of {mean:.2f} ({low:.2f} to {high:.2f} is "
        f"consistent), and {doubted[sound].sum():.0f} of them doubt; {silent} fail in silence"
    )
    is_met = sound.mean() >= 0.98 and low <= mean <= high and not silent
    return Row(f"{runs} unknown {name}", result, "≥ 98 %, consistent, none silent", is_met)


def _as_log(model: Model, trial: Trial) -> dict[str, Any]:
    """Return the arguments of `run` as arrays, with NaN between the positions."""
    samples, ends = as_samples(model, trial.observations)
    zs, moving = np.full((len(samples["zs"]), 3), np.nan), samples["motion_inputs"]
    zs[ends] = trial.observations.measurements
    inputs = {name: np.array([each[name] for each in moving]) for name in moving[0]}
    return {"zs": zs, "times": np.array(samples["times"]), "motion_inputs": inputs}


def _filter(model: Model, f: Any) -> GaussianSumFilter:
    motion = Motion(f, model.Q, vectorized=f is model.f)
    return GaussianSumFilter(model.prior, motion, Sensor.linear(np.eye(3, 16), model.R))


def _steps(log: dict[str, Any]) -> list[tuple[float, Array, Array, Array | None]]:
    zs = [None if np.isnan(z[0]) else z for z in log["zs"]]
    dts, inputs = np.diff(log["times"], prepend=0).tolist(), log["motion_inputs"]
    return list(zip(dts, inputs["rate"], inputs["force"], zs, strict=True))


def _loop(make: Any, steps: list[Any]) -> Array:
    """Drive ours, or each of some EKFs, by the very same calls; return the first one's end."""
    filters = make()
    for dt, rate, force, z in steps:
        for each in filters:
            each.predict(dt, rate=rate, force=force)
            if z is not None:
                each.update(z)
    return np.asarray(filters[0].x[:3])


def _run(model: Model, f: Any, log: dict[str, Any]) -> Track:
    return _filter(model, f).run(**log, keep_mixtures=False)


def _speeds(problem: Filtering, rounds: int) -> Iterator[Row]:
    lost, trial, compiled = problem.model, problem.trial(seed=1, run=0), numba.njit(navigate_one)
    assert trial.told is not None
    told, log = replace(lost, prior=trial.told), _as_log(lost, trial)
    steps = _steps(log)
    ekf = partial(_loop, partial(_TOLD.build, told), steps)
    for kind, f, least in ("njit", compiled, 1.0), ("vectorised", lost.f, 0.25):
        work = f"A step of 15 states once aligned, {kind}, against the EKF"
        ours = partial(_loop, lambda f=f: [_filter(told, f)], steps)
        require_same(work, ours(), ekf(), 0.1)
        seconds = median_seconds(ours, partial(_run, told, f, log), ekf, rounds=rounds)
        looped, whole, theirs = np.divide(seconds, len(steps))
        yield speed_row(work, looped, theirs, least)
        yield speed_row("The same through run, which keeps every estimate", whole, theirs, None)
    bank = partial(_loop, partial(MultiplicativeEKF(headings=8).build, lost), steps)
    ours_time, bank_time = median_seconds(
        partial(_run, lost, compiled, log), bank, rounds=rounds // 2 + 1
    )
    yield speed_row(
        "A minute from an unknown heading, njit, against eight EKFs", ours_time, bank_time, 1
    )


def _memory(model: Model, log: dict[str, Array]) -> Row:
    """Tell what a run holds at its peak beyond its results, which any filter would have to keep."""
    compiled, extras = numba.njit(navigate_one), []
    for seconds in 5, len(log["fix"]) // 10, len(log["fix"]) - 1:  # The first only warms up.
        own, tracks = _as_log(model, inertial.drive(log, 0, seconds, 1.0)), []
        peak = peak_bytes(lambda: tracks.append(_run(model, compiled, own)))  # noqa: B023
        results = sum(getattr(each, "nbytes", 0) for each in vars(tracks[0]).values())
        extras.append(((peak - results) / 2**20, results / 2**20))
    _, (tenth, _), (whole, results) = extras
    result = f"{whole:.1f} MiB beside {results:.0f} MiB of results; a tenth of it, {tenth:.1f} MiB"
    is_flat = whole - tenth < 0.05 * results
    return Row("The whole drive at 100 Hz: working memory", result, "flat", is_flat)
