"""The fast paths give the general path's results, and work is not wasted."""

import math
from dataclasses import astuple

import numba
import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints
from numpy.testing import assert_allclose

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, kernels, propagate
from gsf.step import compiled_models
from gsf.step.idle import Shortcut
from scenarios.bench.waste import lorenz96, small_map
from scenarios.contenders import GaussianSum
from scenarios.measures import Run
from scenarios.problems import load_scenario

TURNS = np.array([3.1, 3.13, -3.14, -3.1, np.nan, -3.05, 2.0, -3.0])


def glide(x, dt, push=0.0):
    return x + dt * (push + 0.02 * np.sin(x[::-1]))


def look(x):
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def reports(dim, motion, sensor, **options):
    prior = GaussianMixture.gaussian(
        np.r_[-20, 1, np.zeros(dim - 2)], np.full(dim, 0.1), [dim - 1][: dim - 2]
    )
    flt, seen = GaussianSumFilter(prior, motion, sensor, **options), []
    for turn in TURNS:
        seen += [*astuple(flt.predict(0.5)), *astuple(flt.update([20, turn])), flt.x, flt.P]
    return np.concatenate([np.ravel(np.array(each, dtype=float)) for each in seen])


@pytest.mark.parametrize("dim", [2, 4, 12])
@pytest.mark.parametrize(
    "options", [{}, {"splitter": None, "rule": "ukf"}, {"gate": 0.99}, {"rule": "points"}]
)
@pytest.mark.parametrize("linear", [False, True])
def test_the_idle_step_is_the_general_step(dim, options, linear, monkeypatch):
    options = (
        {"rule": MerweScaledSigmaPoints(dim, 0.5, 2, 1)}
        if options.get("rule") == "points"
        else options
    )
    motion = (
        Motion.linear(np.eye(dim), lambda dt: np.full(dim, dt / 10))
        if linear
        else Motion(glide, np.full(dim, 0.05))
    )
    sensor, taken, fused = Sensor(look, [1, 1e-3], [1]), [], kernels.idle_step
    monkeypatch.setattr(
        kernels, "idle_step", lambda *arguments: taken.append(1) or fused(*arguments)
    )
    fast = reports(dim, motion, sensor, **options)
    assert len(taken) >= 8
    monkeypatch.setattr(Shortcut, "_step", lambda *_: None)
    assert_allclose(fast, reports(dim, motion, sensor, **options), rtol=1e-9, atol=1e-12)


def test_a_step_that_leaves_the_shortcut_does_not_ask_the_model_twice():
    batches = []
    sensor = Sensor(lambda x, bend: batches.append(x.copy()) or x + bend * x**2, 1, vectorized=True)
    flt = GaussianSumFilter(GaussianMixture.gaussian(0, 4), Motion.linear(1, 1), sensor)
    flt.update(0.0, bend=0)
    assert flt.update(1.0, bend=0.5).splits
    assert batches[1].tolist() != batches[2].tolist()


@pytest.mark.parametrize(
    ("h", "additive", "inputs"),
    [
        (lambda x: x[0] * x[1], True, {}),
        (lambda x, gain=2.0, shift=0.0: (gain * x[0] ** 2 + shift,), True, {"shift": 1}),
        (lambda x, v: np.array([x[0] * np.exp(v[0])]), False, {}),
    ],
)
def test_a_compiled_model_is_looped_over_in_compiled_code(h, additive, inputs):
    def mean(function):
        sensor = Sensor(function, 0.1, additive=additive)
        flt = GaussianSumFilter(
            GaussianMixture.gaussian([1, 2], [0.1, 0.1]), Motion.linear(np.eye(2), [0, 0]), sensor
        )
        flt.update(2.0, **inputs)
        return flt.x

    compiled = numba.njit(h)
    assert_allclose(mean(compiled), mean(h))
    assert compiled_models._loop_of(compiled, 1 if additive else 2).run.signatures


def test_an_error_that_is_spread_over_forty_directions_is_not_split():
    run = Run(lorenz96(steps=12))
    ours, unsplit = run.score(GaussianSum()), run.score(GaussianSum("none"))
    assert ours.evaluations < 30 * unsplit.evaluations
    assert ours.squared_error < 1.05 * unsplit.squared_error


def test_children_in_sixty_dimensions_are_cheap():
    score = Run(small_map()).score(GaussianSum())
    assert score.components > 1
    assert score.evaluations < 50_000


def test_a_wide_split_learns_from_siblings_what_the_whole_stencil_shows(monkeypatch):
    problem, points = load_scenario("orbit"), []
    samples, exact = problem.held_out(0, 0)

    def divergence():
        points.clear()
        pushed = propagate(problem.prior, lambda x: points.append(len(x)) or problem.g(x), 32, True)
        return np.mean(exact - pushed.logpdf(samples)), sum(points)

    lean, few = divergence()
    monkeypatch.setattr("gsf.step.probe._STRIDE", 1)
    full, many = divergence()
    assert lean == pytest.approx(full, abs=0.001)
    assert few < many / 2
