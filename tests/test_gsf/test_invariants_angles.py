"""Vaguer than vague changes nothing: an angle with an sd of π or more is unknown."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import i0e
from scipy.stats import norm
from seeds import examples

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, propagate
from splitting import L2Splitter

quick = examples(25)
seeds, splitters = st.integers(0, 2**32 - 1), st.sampled_from([L2Splitter(), None])
vague = st.sampled_from([np.pi, 4.0, 2 * np.pi, 100.0, 1e4, 1e6])
UNIFORM = -np.log(2 * np.pi)


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def walk(x, dt):
    return x + 0.3 * np.column_stack([np.cos(x[:, 2]), np.sin(x[:, 2]), np.zeros(len(x))])


def walker(sd, splitter):
    prior = GaussianMixture.gaussian([0, 0, 0], [0.01, 0.01, sd**2], angles=[2])
    motion, fix = Motion(walk, [0.001, 0.001, 0], True), Sensor.linear(np.eye(2, 3), [0.25, 0.25])
    return GaussianSumFilter(prior, motion, fix, splitter)


FIXES = 0.3 * np.arange(1, 21)[:, None] * [np.cos(2), np.sin(2)]


@pytest.mark.parametrize("sd", [np.pi, 100, 10_000])
def test_an_unknown_heading_is_found_from_positions(sd):
    track = walker(sd, L2Splitter()).run(FIXES)
    assert_allclose([track.means[-1, 2], track.covs[-1, 2, 2] ** 0.5], [2, 0.046], atol=0.003)
    assert track.log_likelihood == pytest.approx(-14.17, abs=0.05)


@pytest.mark.parametrize("splitter", [L2Splitter(), None])
def test_every_verb_takes_a_vaguer_heading_as_it_takes_an_sd_of_pi(splitter):
    def answers(sd):
        prior = GaussianMixture.gaussian([0, 0, 0], [0.01, 0.01, sd**2], angles=[2])
        zs, ahead = FIXES[:3], Sensor(lambda x: walk(x, 1), [0.1] * 3, [2], True)
        tracks = [
            walker(sd, splitter).run(zs),
            walker(sd, splitter).smooth(zs),
            walker(sd, splitter).forecast([1, 2]),
            *walker(0.1, splitter).smooth_many([{"zs": zs, "prior": prior}]),
        ]
        return [
            *(each for t in tracks for each in (t.means, t.covs, t.log_likelihood)),
            walker(sd, splitter).sample_paths(zs, size=3, rng=0),
            propagate(prior, lambda x: walk(x, 1), 9, True, splitter=splitter, angles=[2]).cov(),
            ahead.predict(prior).cov(),
        ]

    for actual, expected in zip(answers(1e4), answers(np.pi), strict=True):
        assert_allclose(actual, expected, atol=1e-9)


def compass(kind, sd):
    """Return a sensor of the first coordinate."""
    linear = Sensor.linear([1, 0], sd**2, angles=[0])
    wrapping = Sensor(lambda x: wrap(x[:, 0]), sd**2, [0], True)

    def log_p(z, x):
        return norm.logpdf(wrap(z - x[:, 0]), 0, sd)

    return {
        "linear": linear,
        "function": wrapping,
        "inside": Sensor(lambda x, v: x[:, :1] + v, sd**2, [0], True, additive=False),
        "likelihood": Sensor.likelihood(log_p, vectorized=True),
        "one of": Sensor.one_of([linear, wrapping]),
        "clutter": wrapping.in_clutter(density=0, detection=1),
    }[kind]


def forgetting(how, sd):
    """Return the prior's sd of the angle, and a motion after which that angle is unknown."""
    if how == "prior":
        return sd, Motion.linear(np.eye(2), [0, 0])
    return 0.5, {
        "matrix": Motion.linear(np.eye(2), [sd**2, 0]),
        "function": Motion(lambda x, dt: x, [sd**2, 0], True),
        "inside": Motion(lambda x, w, dt: x + w * [1, 0], sd**2, True, additive=False),
    }[how]


@examples(60)
@given(
    seeds,
    vague,
    st.sampled_from(["prior", "matrix", "function", "inside"]),
    st.sampled_from(["linear", "function", "inside", "likelihood", "one of", "clutter"]),
    splitters,
)
def test_a_reading_of_an_unknown_angle_is_all_that_is_known(seed, sd, how, kind, splitter):
    rng = np.random.default_rng(seed)
    (start, z), noise = rng.uniform(-np.pi, np.pi, 2), rng.uniform(0.02, 0.5)
    first, motion = forgetting(how, sd)
    prior = GaussianMixture.gaussian([start, 1], [first**2, 4], angles=[0])
    track = GaussianSumFilter(prior, motion, compass(kind, noise), splitter).run([[z]])
    assert abs(wrap(track.means[0, 0] - z)) < 0.05 * noise
    assert_allclose(np.sqrt(track.covs[0].diagonal()), [noise, 2], rtol=0.05)
    assert track.log_likelihood == pytest.approx(UNIFORM, abs=0.05)


@quick
@given(seeds, vague, splitters)
def test_angles_that_are_unknown_together_keep_their_difference(seed, sd, splitter):
    rng = np.random.default_rng(seed)
    start, truth, gap = rng.uniform(-np.pi, np.pi, 3)
    cov = sd**2 + np.diag([0, 0.2**2])
    prior = GaussianMixture.gaussian([start, start + gap], cov, angles=[0, 1])
    both = Sensor.linear(np.eye(2), [0.01, 0.01], angles=[0, 1])
    flt = GaussianSumFilter(prior, Motion.linear(np.eye(2), [0, 0]), both, splitter)
    miss = rng.normal(0, 0.2)
    report = flt.update(wrap(truth + np.array([0, gap + miss])))
    assert_allclose(wrap(flt.x - truth - [miss / 6, gap + 5 * miss / 6]), 0, atol=0.002)
    expected = UNIFORM + norm.logpdf(miss, 0, np.sqrt(0.06))
    assert report.log_likelihood == pytest.approx(expected, abs=0.02)


@quick
@given(seeds, vague, st.booleans(), splitters)
def test_a_reading_whose_noise_is_uniform_says_nothing(seed, sd, is_added, splitter):
    start, z = np.random.default_rng(seed).uniform(-np.pi, np.pi, 2)
    sensor = Sensor(lambda x: x, sd**2, [0], True)
    if not is_added:
        sensor = Sensor(lambda x, v: x + v, sd**2, [0], True, additive=False)
    prior = GaussianMixture.gaussian(start, 0.04, angles=[0])
    flt = GaussianSumFilter(prior, Motion.linear(1, 0), sensor, splitter)
    assert flt.update(z).log_likelihood == pytest.approx(UNIFORM, abs=0.02)
    assert_allclose([wrap(flt.x[0] - start), flt.P[0, 0]], [0, 0.04], atol=0.015)


@quick
@given(seeds, vague)
def test_a_direction_vector_gives_a_von_mises_density(seed, sd):
    rng = np.random.default_rng(seed)
    (start, truth), noise = rng.uniform(-np.pi, np.pi, 2), rng.uniform(0.02, 0.3)
    sensor = Sensor(lambda x: np.c_[np.cos(x), np.sin(x)], [noise**2] * 2, vectorized=True)
    flt = GaussianSumFilter(GaussianMixture.gaussian(start, sd**2, [0]), Motion.linear(1, 0))
    report = flt.update([np.cos(truth), np.sin(truth)], sensor)
    assert abs(wrap(flt.x[0] - truth)) < 0.15 * noise
    expected = np.log(i0e(noise**-2) / (2 * np.pi * noise**2))
    assert report.log_likelihood == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("how", ["matrix", "function"])
@pytest.mark.parametrize("sd", [np.pi, 1e4])
def test_nothing_is_smoothed_back_across_noise_that_is_uniform(how, sd):
    prior = GaussianMixture.gaussian([0, 1], [1, 4], angles=[0])
    flt = GaussianSumFilter(prior, forgetting(how, sd)[1], compass("linear", 0.1))
    track = flt.smooth([None, 3.0], times=[0, 1])
    assert_allclose(track.means[:, 0], [0, 3], atol=0.001)


def test_a_wide_angle_that_follows_a_rate_still_tells_it():
    prior = GaussianMixture.gaussian([0, 0], [1e-6, 100], angles=[0])
    turning = Motion.linear([[1, 1], [0, 1]], [0, 0])
    track = GaussianSumFilter(prior, turning, compass("linear", 0.01)).run([0.5])
    assert wrap(track.means[0, 1]) == pytest.approx(0.5, abs=0.001)


def test_the_density_of_unknown_angles_is_even():
    unknown = GaussianMixture.gaussian([1, 2], [1e8, 1e8], angles=[0, 1])
    assert_allclose(unknown.logpdf([[0, 0], [3, -1]]), 2 * UNIFORM)
