"""Problems on which splitting could cost far more than it gains."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.integrate import solve_ivp

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.bench.accuracy import measure
from scenarios.bench.timing import Row, duration, speed_row
from scenarios.contenders import GaussianSum, ParticleFilter
from scenarios.contenders.interface import Contender
from scenarios.measures.scoring import clock
from scenarios.problems import Filtering, Model, load_scenario

OURS, UNSPLIT = GaussianSum(), GaussianSum("none")


def _lorenz96_step(x: Array, dt: float) -> Array:
    def rates(x: Array) -> Array:
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8

    a = rates(x)
    b = rates(x + dt / 2 * a)
    c = rates(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * (b + c) + rates(x + dt * c))


def lorenz96(q: float = 0.0, steps: int = 20) -> Filtering:
    """Return Lorenz's 40 variables from a point on their attractor, all of them observed."""
    start, eye = 8 + np.eye(1, 40), np.eye(40)
    for _ in range(200):
        start = _lorenz96_step(start, 0.05)
    model = Model(
        prior=GaussianMixture.gaussian(start[0], eye),
        f=_lorenz96_step,
        Q=q * eye,
        h=np.asarray,
        R=eye,
    )
    return Filtering(model=model, times=0.05 * np.arange(1, steps + 1), position=range(40))


def small_map() -> Filtering:
    """Return one update of a position and 29 landmarks, by ranges to three of them."""
    turns = 2.4 * np.arange(29)
    mean = np.r_[0, 0, 10 * np.column_stack([np.cos(turns), np.sin(turns)]).ravel()]

    def ranges(x: Array) -> Array:
        return np.linalg.norm(x[:, 2:8].reshape(-1, 3, 2) - x[:, None, :2], axis=2)

    prior = GaussianMixture.gaussian(mean, np.r_[0.01, 0.01, np.ones(58)])
    model = Model(prior=prior, F=np.eye(60), Q=np.zeros((60, 60)), h=ranges, R=0.01 * np.eye(3))
    return Filtering(model=model, times=[0.0], position=range(8))


def _swing(states: Array, dt: float) -> Array:
    def rates(_: float, x: Array) -> list[float]:
        return [x[1], -x[2] * x[1] - x[3] * np.sin(x[0]), 0.0, 0.0]

    return np.array([solve_ivp(rates, (0, dt), x, rtol=1e-8, atol=1e-10).y[:, -1] for x in states])


def pendulum() -> Filtering:
    """Return 30 looks at the angle of a pendulum whose damping and stiffness are unknown."""
    prior = GaussianMixture.gaussian([1.0, 0.0, 0.3, 9.0], np.array([0.3, 0.5, 0.15, 2.0]) ** 2)
    model = Model(prior=prior, f=_swing, Q=np.zeros((4, 4)), h=lambda x: x[:, :1], R=[[0.1**2]])
    return Filtering(model=model, times=0.2 * np.arange(1, 31), position=[2, 3])


def _against_unsplit(problem: Filtering, runs: int, *fields: str) -> tuple[str, Array]:
    """Return the RMSE of both in words, and the means (fields, 2) of further measures."""
    errors, *rest = measure(problem, runs, (OURS, UNSPLIT), "squared_error", *fields).mean(axis=2)
    return f"RMSE {errors[0] ** 0.5:.4g} against {errors[1] ** 0.5:.4g}", np.array(rest)


def waste(quick: bool) -> Iterator[Row]:
    """Count the model's evaluations, or the time, beside those of an unsplit filter."""
    for q in (0.0, 0.01):
        error, (points,) = _against_unsplit(
            lorenz96(q, 3 if quick else 20), 1 if quick else 5, "evaluations"
        )
        result = f"{points[0] / points[1]:.3g}× a CKF's evaluations; {error}"
        yield Row(f"Lorenz-96, d = 40, Q = {q:g}", result, "≤ 30×", points[0] <= 30 * points[1])
    if quick:
        return
    error, (points,) = _against_unsplit(small_map(), 20, "evaluations")
    yield Row(
        "d = 60, of which h reads 8",
        f"{points[0]:,.0f} points; {error}",
        "≤ 50,000",
        points[0] <= 50_000,
    )
    yield _pendulum_row(runs=5)

    turn = load_scenario("turn")
    assert isinstance(turn, Filtering)
    error, ((ours, theirs),) = _against_unsplit(turn, 40, "seconds")
    result = f"{ours / theirs:.3g}× the unsplit filter's {duration(theirs)}; {error}"
    yield Row("turn", result, "≤ 4×", ours <= 4 * theirs)
    for name, most, least in (("orbit", 1.06, 1.3), ("halo", 3.17, 1)):
        kls, seconds = measure(
            load_scenario(name), 10, (OURS, ParticleFilter()), "kl", "seconds"
        ).mean(axis=2)
        yield Row(f"{name}: KL", f"{kls[0]:.3g} against {kls[1]:.3g}", f"≤ {most}", kls[0] <= most)
        yield speed_row(f"{name}: against 10,000 samples", seconds[0], seconds[1], least)


def _pendulum_row(runs: int) -> Row:
    problem, errors = pendulum(), []
    solves: list[int] = []

    def counted(states: Array, dt: float) -> Array:
        solves[-1] += len(states)
        return _swing(states, dt)

    for contender in (OURS, UNSPLIT):
        solves.append(0)
        for number in range(runs):
            trial = problem.trial(0, number)
            *_, last = contender.filter(
                replace(problem.model, f=counted), trial.observations, np.random.default_rng(0)
            )
            errors.append(np.sum((last.mean - trial.truth[-1])[2:] ** 2))
    ours, theirs = np.sqrt(np.reshape(errors, (2, runs)).mean(axis=1))
    result = f"{solves[0] / runs:,.0f} solves; last RMSE {ours:.3g} against {theirs:.3g}"
    return Row("A pendulum by solve_ivp", result, "≤ 12,000", solves[0] <= 12_000 * runs)


def chaos(quick: bool) -> Iterator[Row]:
    """Follow lorenz63 beside 800 particles, at the best of their bandwidths and jitters."""
    problem = load_scenario("lorenz63(cycles=10)" if quick else "lorenz63")
    assert isinstance(problem, Filtering)
    contenders: list[Contender] = [
        OURS,
        *(ParticleFilter(800, width) for width in (0.3, 0.45, 0.6, 1.0)),
        *(ParticleFilter(800, jitter=jitter) for jitter in (0.2, 0.3)),
    ]
    results = np.empty((1 if quick else 10, len(contenders), 2))
    for number, column in np.ndindex(results.shape[:2]):
        trial, start = problem.trial(0, number), clock()
        estimates = contenders[column].filter(
            problem.model, trial.observations, np.random.default_rng([0, number, 1])
        )
        errors = (np.array([estimate.mean for estimate in estimates]) - trial.truth)[
            problem.scored_from :
        ]
        results[number, column] = np.sqrt(np.mean(errors**2, axis=1)).mean(), clock() - start
    errors, seconds = results.mean(axis=0).T
    best = 1 + int(np.argmin(errors[1:]))
    result = f"{errors[0]:.3f} against {errors[best]:.3f}"
    yield Row(
        "lorenz63: mean RMS error against 800 particles",
        result,
        "no higher",
        errors[0] <= errors[best],
    )
    yield speed_row("lorenz63: a run against those particles", seconds[0], seconds[best], 0.5)
