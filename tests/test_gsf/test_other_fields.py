"""Inputs on which a filter can be worse than a UKF, or wrong in silence."""

import itertools
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from scipy.stats import multivariate_normal

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.bench.accuracy import measure
from scenarios.bench.models.cases import MODELS, generator, simulate, under
from scenarios.contenders import GaussianSum
from scenarios.models import drive
from scenarios.problems import load_scenario
from scenarios.problems.lorenz63 import convect

pytestmark = pytest.mark.filterwarnings("ignore::gsf.FilterWarning")


def sds(track):
    return np.sqrt(np.diagonal(track.covs, axis1=1, axis2=2))


def nees(track, truth):
    errors = (track.means - truth)[:, :, None]
    return np.mean(errors * np.linalg.solve(track.covs, errors), axis=(1, 2))


def test_van_der_pol_does_not_run_away():
    book = under(MODELS["van-der-pol"](), "wide")
    track = book.filter().run([2, 1.9, 1.9], book.times[:3])
    # From a million weighted paths.
    assert_allclose([track.means[-1, 1], sds(track)[-1, 1]], [-0.14, 1.24], atol=0.15)


@pytest.mark.parametrize("run", range(3))
def test_a_stiffer_van_der_pol_runs(run):
    book = MODELS["van-der-pol-stiff"]()
    truth, zs = simulate(book, generator("stiff", 0, run))
    track = book.filter().run(zs, book.times)
    assert sds(track).max() < 10
    assert nees(track, truth).mean() < 4


def predator_and_prey(run):
    book = replace(MODELS["predator-and-prey"](), sd=[1.5, 1.5, 0.3, 0.3], steps=12)
    return book, simulate(book, generator("predator and prey", 0, run))


@pytest.mark.parametrize("run", [1, 2, 7])
def test_predator_and_prey_do_not_run_away(run):
    book, (truth, zs) = predator_and_prey(run)
    track = book.filter().run(zs, book.times)
    # A million particles are within 1.8, and from the second step on their sds are under 1.4.
    assert np.abs(track.means - truth).max() < 5
    assert sds(track)[1:].max() < 5


def test_a_mode_in_the_tail_is_kept():
    problem, zs = load_scenario("growth-smooth"), [2.1, -1, 6.9, 20.6, 15, 3.8]
    model, times, inputs = problem.model, problem.times[:6], problem.motion_inputs[:6]
    flt = GaussianSumFilter(model.prior, model.motion(), model.sensor())
    track = flt.smooth(zs, times, motion_inputs=inputs)
    assert_allclose(track.means[2], -12.1, atol=0.3)  # from a grid


def far_out_over_terrain(seed):
    """Return the model, a path that starts 3.4 sds from the prior's mean, and its heights."""
    book, rng = replace(MODELS["terrain"](), steps=30), np.random.default_rng(seed)
    bearing = rng.uniform(0, 2 * np.pi)
    start = 3.4 * 400 * np.array([np.cos(bearing), np.sin(bearing)])
    return book, simulate(replace(book, mean=start, sd=[1, 1]), rng)


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_an_aircraft_far_out_is_found_or_doubted(seed):
    book, (truth, zs) = far_out_over_terrain(seed)
    track = book.filter().run(zs, book.times)
    found = np.linalg.norm(track.means - truth, axis=1) < 50
    # The exact posterior is that near from step 12 on, and the doubt needs up to ten more.
    is_honest = found | track.doubtful
    assert is_honest[-1]
    assert is_honest[20:].mean() > 0.8


def mapping(seed):
    """Return the track of a robot that ranges four unknown beacons in turn, and the truth."""

    def move(x, dt):
        return np.column_stack([drive(x[:, :3], dt, 1.0, 0.05), x[:, 3:]])

    def distance(x, beacon):
        return np.linalg.norm(x[:, 3 + 2 * beacon : 5 + 2 * beacon] - x[:, :2], axis=1)

    rng, slip = np.random.default_rng(seed), np.r_[0.05, 0.05, 0.005, np.zeros(8)]
    x, truth, zs = np.r_[0, 0, 0, rng.uniform(-40, 40, 8)][None], [], []
    inputs = [{"beacon": step % 4} for step in range(400)]
    for each in inputs:
        x = move(x, 1.0) + rng.normal(0, slip)
        truth.append(x[0])
        zs.append(distance(x, **each) + rng.normal(0, 0.5))
    prior = GaussianMixture.gaussian([0] * 3 + [1] * 8, [1e-4] * 3 + [2500] * 8, angles=[2])
    models = Motion(move, slip**2, vectorized=True), Sensor(distance, 0.25, vectorized=True)
    flt = GaussianSumFilter(prior, *models)
    return flt.run(zs, sensor_inputs=inputs, keep_mixtures=False), np.array(truth)


def test_range_only_mapping_ends_right_or_doubtful():
    track, truth = mapping(seed=0)
    misses = np.abs(track.means - truth)[-1, 3:] / sds(track)[-1, 3:]
    assert track.doubtful[-1] or misses.max() < 4


def test_a_long_transient_is_smoothed():
    rng = np.random.default_rng(0)
    gains = 0.8 ** np.arange(1, 1701)
    zs = 10 * gains + rng.normal(0, 0.3, 1700)
    prior = GaussianMixture.gaussian(8, 9)
    track = GaussianSumFilter(prior, Motion.linear(0.8, 0), Sensor.linear(1, 0.09)).smooth(zs)
    # With no process noise this is a regression on the starting value.
    variance = 1 / (1 / 9 + gains @ gains / 0.09)
    assert_allclose(sds(track)[0], 0.8 * variance**0.5, rtol=1e-6)
    assert_allclose(track.means[0], 0.8 * variance * (8 / 9 + gains @ zs / 0.09), rtol=1e-6)


def decay(count):
    """Return the smoothed track of x′ = x e⁻ᵏ, and the mean and sd of k from a grid."""
    steps = np.arange(1, count + 1)
    zs = 10 * np.exp(-0.2 * steps) + np.random.default_rng(0).normal(0, 0.3, count)
    flt = GaussianSumFilter(
        GaussianMixture.gaussian([8, 0.3], [9, 0.01]),
        Motion(lambda x, dt: np.c_[x[:, 0] * np.exp(-x[:, 1]), x[:, 1]], [0, 0], vectorized=True),
        Sensor.linear([1, 0], 0.09),
    )
    ks = np.linspace(0.1, 0.3, 401)
    gains = np.exp(-np.outer(ks, steps))
    precision, pull = 1 / 9 + np.sum(gains**2, axis=1) / 0.09, 8 / 9 + gains @ zs / 0.09
    logs = (pull**2 / precision - np.log(precision) - (ks - 0.3) ** 2 / 0.01) / 2
    weights = np.exp(logs - logs.max())
    mean = np.average(ks, weights=weights)
    return flt.smooth(zs), mean, np.average((ks - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize("count", [1000, 3000])
def test_a_smoothed_constant_is_constant(count):
    track, mean, sd = decay(count)
    assert np.ptp(track.means[:, 1]) < 0.05 * sd
    assert_allclose(track.means[:, 1], mean, atol=0.5 * sd)
    assert_allclose(sds(track)[:, 1], sd, rtol=0.2)


def test_switching_with_singular_noise_is_smoothed():
    Fs = np.array([[[1, 1, 0], [0, 1, 0], [0, 0, 0]], [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]])
    white = 0.01 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    Qs = [block_diag(white, 0), np.outer([0.5, 1, 1], [0.5, 1, 1])]
    transition, zs = np.array([[0.9, 0.1], [0.2, 0.8]]), [1, 2, 3]
    prior = GaussianMixture.gaussian([0, 1, 0], [1, 1, 0.1])

    paths, weights = list(itertools.product([0, 1], repeat=3)), []
    for path in paths:  # a Kalman filter for each sequence of motions
        x, P, chances, weight = prior.mean(), prior.cov(), transition.mean(axis=0), 1
        for motion, z in zip(path, zs, strict=True):
            x, P = Fs[motion] @ x, Fs[motion] @ P @ Fs[motion].T + Qs[motion]
            S = P[0, 0] + 0.09
            weight *= chances[motion] * multivariate_normal.pdf(z, x[0], S)
            x, P, chances = (
                x + P[0] * (z - x[0]) / S,
                P - np.outer(P[0], P[0]) / S,
                transition[motion],
            )
        weights.append(weight)
    exact = np.average(paths, axis=0, weights=weights)
    assert_allclose(exact, [0.232, 0.181, 0.199], atol=1e-3)

    either = Motion.switching(list(map(Motion.linear, Fs, Qs)), transition)
    track = GaussianSumFilter(prior, either, Sensor.linear([1, 0, 0], 0.09)).smooth(zs)
    assert_allclose(track.motion_probabilities[:, 1], exact, atol=0.01)


def after_a_late_sample(f):
    prior = GaussianMixture.gaussian(0, 0.01)
    flt = GaussianSumFilter(prior, Motion(f, 0), Sensor.linear(1, 1), history=5)
    for _ in range(3):
        flt.predict(1, u=10)
    flt.observe(1.9, 19)
    return flt.x


def test_a_late_sample_keeps_the_input_of_its_step():
    assert_allclose(after_a_late_sample(lambda x, dt, u=0: x + u * dt), 30)


def test_a_late_sample_does_not_count_an_increment_twice():
    # Whichever part of the step has the increment, the weak sensor moves x by less than 0.1.
    assert_allclose(after_a_late_sample(lambda x, dt, u=0: x + u), 30, atol=0.1)


@pytest.mark.filterwarnings("error::gsf.FilterWarning")
def test_a_fixed_matrix_warns_of_uneven_steps():
    prior = GaussianMixture.gaussian([0, 1], [1, 1])
    flt = GaussianSumFilter(prior, Motion.linear([[1, 1], [0, 1]], [0.01, 0.01]))
    for _ in range(4):
        flt.predict(1)
    with pytest.warns(FilterWarning, match=r"\bdt\b"):
        flt.predict(10)


def test_dates_ten_microseconds_apart_are_predicted():
    start, prior = datetime(2024, 1, 1), GaussianMixture.gaussian(0, 1)
    flt = GaussianSumFilter(prior, Motion(lambda x, dt: x + 1e5 * dt, 0), time=start)
    for step in range(1, 6):
        flt.observe(start + timedelta(microseconds=10 * step), None, Sensor.linear(1, 1))
        assert_allclose(flt.x, step, atol=0.05)  # A date in seconds is good to 0.24 µs.


def test_a_transition_may_be_a_function_of_dt():
    rates, motions = np.array([[-0.1, 0.1], [0.3, -0.3]]), [Motion.linear(1, q) for q in (1, 4)]
    either = Motion.switching(motions, lambda dt: expm(rates * dt), start=[1, 0])
    flt = GaussianSumFilter(GaussianMixture.gaussian(0, 1), either)
    flt.predict(0.5)
    flt.predict(2.0)
    assert_allclose(flt.motion_probabilities, expm(2.5 * rates)[0], rtol=1e-6)


def test_a_heavy_mode_is_no_runaway_however_far_f_stretches_it():
    prior = GaussianMixture([0.6, 0.4], [[-10.0], [10.0]], [[[1.0]], [[1.0]]])
    motion = Motion(lambda x, dt: np.where(x > 0, 1e4 * (x - 10), x), 0.01, vectorized=True)
    flt = GaussianSumFilter(prior, motion)
    assert flt.predict().pruned_weight == 0
    assert_allclose(flt.P, 0.4e8, rtol=1e-3)


def test_a_weak_splitter_gets_the_search_that_it_needs():
    # Its many near copies are no sign of a posterior beyond the cap. The KL is from a grid.
    assert measure(load_scenario("growth"), 2, [GaussianSum("faubel3")], "kl").mean() < 0.08


def test_the_cap_is_spent_along_a_chaotic_attractor_and_not_across_it():
    prior = GaussianMixture.gaussian([1.509, -1.531, 25.46], 0.5 * np.eye(3))
    samples = convect(prior.sample(20_000, np.random.default_rng(0)), 1.0)
    flt = GaussianSumFilter(prior, Motion(convect, np.zeros(3), vectorized=True))
    for _ in range(4):
        flt.predict(0.25)
    levels = np.linspace(0.02, 0.98, 25)
    gaps = flt.mixture.quantile(levels) - np.quantile(samples, levels, axis=0)
    assert (np.abs(gaps).mean(axis=0) < 0.035 * samples.std(axis=0)).all()
