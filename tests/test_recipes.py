"""The tutorial's figures hold, and each recipe agrees with an answer found in another way."""

import importlib.util
import subprocess
import sys

import numpy as np
import pytest
from manual import ROOT, python_blocks
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

pytestmark = pytest.mark.filterwarnings("error::gsf.FilterWarning")
LANDMARK, CONSIDER, CORRELATED, DEPENDENT, LEARNING, JAX = python_blocks(ROOT / "docs/recipes.md")


def run(code):
    exec(code, names := {})
    return names


def test_the_tutorial_shows_what_it_says():
    names = run("\n".join(python_blocks(ROOT / "docs/tutorial.md")))
    ukf, track, boat = names["ukf"], names["track"], names["boat"]
    assert np.linalg.norm(ukf.x - boat) == pytest.approx(2.1, abs=0.05)
    assert np.linalg.norm(track.means[-1] - boat) == pytest.approx(0.1, abs=0.05)
    assert track.components[0] > track.components[1] > track.components[2] == 1
    wrong, right = sorted(track.mixtures[1].modes(), key=lambda mode: -mode.location[1])
    assert wrong.mass / right.mass == pytest.approx(3, abs=0.6)
    assert len(names["mixtures"][0].marginal([0]).modes()) == 2
    assert np.abs(names["flt"].x - names["truth"][0]).max() < 0.2


def test_a_new_landmark_is_where_the_sighting_puts_it_and_is_tied_to_the_robot():
    flt = run(LANDMARK)["flt"]
    draws = np.random.default_rng(0).normal(
        [0, 0, 0.5, 6, -1], [0.2, 0.2, 0.05, 0.1, 0.02], (10**5, 5)
    )
    east, north, heading, distance, bearing = draws.T
    way = heading + bearing
    exact = [east, north, heading, east + distance * np.cos(way), north + distance * np.sin(way)]
    sds = np.std(exact, axis=1)
    assert_allclose((flt.x - np.mean(exact, axis=1)) / sds, 0, atol=0.05)
    assert_allclose(flt.P / np.outer(sds, sds), np.corrcoef(exact), atol=0.05)


def test_a_considered_parameter_gives_schmidts_filter():
    x, P, H = np.zeros(2), np.diag([4.0, 1]), np.ones(2)
    for z in [1.2, 0.8, 1.5]:
        P = P + np.diag([0.1, 0])
        gain = P @ H / (H @ P @ H + 0.25) * [1, 0]
        x, kept = x + gain * (z - H @ x), np.eye(2) - np.outer(gain, H)
        P = kept @ P @ kept.T + 0.25 * np.outer(gain, gain)
    flt = run(CONSIDER)["flt"]
    assert_allclose(flt.x, x, atol=1e-9)
    assert_allclose(flt.P, P, atol=1e-9)
    assert flt.time == 3


def test_correlated_noises_give_the_conditional_of_the_joint_gaussian():
    # The level and the readings, as sums of the first state and the four steps' pairs of noises.
    cov = np.kron(np.eye(5), [[0.1, 0.03], [0.03, 0.04]])
    cov[:2, :2] = np.diag([1, 0.04 / 0.36])
    ages = np.arange(1, 5)[:, None] - np.arange(5)
    levels = np.kron(ages >= 0, [1, 0])
    readings = levels + np.kron((ages >= 0) * 0.8**ages, [0, 1])
    cross = readings @ cov @ levels[-1]
    gain = np.linalg.solve(readings @ cov @ readings.T, cross)
    track = run(CORRELATED)["track"]
    assert track.means[-1, 0] == pytest.approx(5 + gain @ [0.2, 0.6, 0.3, 1.1])
    assert track.covs[-1, 0, 0] == pytest.approx(levels[-1] @ cov @ levels[-1] - gain @ cross)


def test_noise_that_depends_on_the_state_agrees_with_a_grid():
    x = np.linspace(0.3, 8, 800)
    density, step = norm.pdf(x, 3, 0.5), norm.pdf(x[:, None], x, 0.1 * x)
    for z in [2.2, 2.9, 3.4]:
        density = step @ density * norm.pdf(np.log(z / x), 0, 0.2)
    mean = np.average(x, weights=density)
    sd = np.average((x - mean) ** 2, weights=density) ** 0.5
    track = run(DEPENDENT)["track"]
    assert track.means[-1, 0] == pytest.approx(mean, abs=0.1 * sd)
    assert track.covs[-1, 0, 0] ** 0.5 == pytest.approx(sd, rel=0.1)


def test_the_learnt_noise_agrees_with_a_grid():
    names = run(LEARNING)
    level, log_sd = np.meshgrid(np.arange(-3, 3, 0.025), np.arange(-4, 3, 0.01), indexing="ij")
    density = norm.pdf(level) * norm.pdf(log_sd)
    for z in names["zs"]:
        density = gaussian_filter(density, [2, 1]) * norm.pdf(z, level, np.exp(log_sd))
    mass = np.cumsum(density.sum(axis=0)) / density.sum()
    exact = np.interp([0.025, 0.5, 0.975], mass, log_sd[0] + 0.005)
    assert_allclose(names["flt"].mixture.quantile([0.025, 0.5, 0.975])[:, 1], exact, atol=0.03)
    assert exact[0] < np.log(0.3) < exact[2]


@pytest.mark.skipif(not importlib.util.find_spec("jax"), reason="needs JAX")
def test_a_jax_model_agrees_with_numpy_and_is_compiled_for_few_sizes():
    # In another process, since JAX starts threads and the recipe changes its settings.
    check = """
def in_numpy(x, dt):
    rate = x[1] - dt * 9.81 * np.sin(x[0])
    return [x[0] + dt * rate, rate]
plain = Motion(in_numpy, [1e-6, 1e-3]), Sensor(lambda x: np.sin(x[0]), 0.1**2)
same = GaussianSumFilter(GaussianMixture.gaussian([1.5, 0], [0.5, 0.5]), *plain)
expected = same.run([0.9, 1.0, 0.95, 0.8, 0.6, 0.2], times=track.times)
np.testing.assert_allclose(track.means, expected.means, atol=1e-6)
assert track.components.max() > 1
traces = []
model = padded(lambda x, scale: traces.append(1) or scale * x)
for size in (1, 23, 64, 65, 100, 129, 200, 256):
    assert (model(np.ones((size, 2)), scale=float(size)) == np.full((size, 2), size)).all()
assert len(traces) == 3
"""
    done = subprocess.run([sys.executable, "-c", JAX + check], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
