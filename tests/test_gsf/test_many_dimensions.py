"""A function of many coordinates is worked on in the few directions that it reads."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor


def walker(dim, sensor, variances=1.0, q=0.01):
    prior = GaussianMixture.gaussian(np.zeros(dim), variances * np.ones(dim))
    return GaussianSumFilter(
        prior, Motion.linear(np.eye(dim), q * variances * np.ones(dim)), sensor
    )


def assert_kalman(H, sds, zs, variances=1.0):
    def log_p(z, x):
        return np.sum(-0.5 * ((z - x @ H.T) / sds) ** 2 - np.log(sds * np.sqrt(2 * np.pi)), axis=1)

    sensors = Sensor.likelihood(log_p, vectorized=True), Sensor.linear(H, sds**2)
    ours, exact = (walker(H.shape[1], sensor, variances).run(zs) for sensor in sensors)
    white = np.linalg.inv(np.linalg.cholesky(exact.covs[-1]))
    assert_allclose(np.linalg.eigvalsh(white @ ours.covs[-1] @ white.T) ** 0.5, 1, atol=0.03)
    assert np.abs(white @ (ours.means[-1] - exact.means[-1])).max() < 0.03
    assert ours.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.5)


@pytest.mark.parametrize("dim", [6, 10])
def test_a_sum_and_an_alternating_sum(dim):
    H = np.array([np.ones(dim), (-1.0) ** np.arange(dim)]) / np.sqrt(dim)
    assert_kalman(H, np.full(2, 0.2), np.zeros((50, 2)))


@pytest.mark.parametrize(("dim", "sds"), [(18, [0.2, 0.2]), (20, [0.2]), (20, [0.2, 0.02, 2])])
def test_random_directions_in_mixed_units(dim, sds):
    rng, sds = np.random.default_rng(dim), np.array(sds)
    units = 10 ** rng.uniform(-3, 3, dim)
    H = rng.normal(size=(len(sds), dim)) / np.sqrt(dim) / units
    states = units * (rng.normal(size=dim) + rng.normal(0, 0.1, (100, dim)).cumsum(axis=0))
    assert_kalman(H, sds, rng.normal(states @ H.T, sds), units**2)


def test_a_count_whose_log_rate_is_a_sum():
    def log_p(z, x):
        return z * x.sum(axis=1) - np.exp(x.sum(axis=1)) - gammaln(z + 1)

    flt = walker(12, Sensor.likelihood(log_p, vectorized=True), 100.0)
    assert not flt.update(13).doubtful
    assert_allclose([flt.x.sum(), flt.P.sum() ** 0.5], [2.526, 0.283], atol=0.01)
    assert flt.P[0, 0] == pytest.approx(100 * 11 / 12, rel=1e-3)


def test_a_step_in_another_direction_is_not_overlooked():
    def log_p(z, x):
        return np.where(x[:, 0] > x[:, 1], -0.5 * (z - x.sum(axis=1)) ** 2, -np.inf)

    flt = walker(5, Sensor.likelihood(log_p, vectorized=True))
    flt.update(0.0)
    assert flt.x[0] - flt.x[1] == pytest.approx(2 / np.sqrt(np.pi), abs=0.06)


def test_a_sensor_of_a_sum_finds_both_of_its_roots():
    flt = walker(12, Sensor(lambda x: x.sum(axis=1) ** 2, 1e-4, vectorized=True))
    flt.update(9.0)
    sums, spreads = flt.mixture.means.sum(axis=1), flt.mixture.covs.sum(axis=(1, 2)) ** 0.5
    assert flt.mixture.weights[sums > 0].sum() == pytest.approx(0.5, abs=0.02)
    assert_allclose(flt.mixture.weights @ np.c_[np.abs(sums), spreads], [3, 0.01 / 6], rtol=0.05)


@pytest.mark.filterwarnings("ignore::gsf.FilterWarning")
def test_a_likelihood_keeps_to_the_budget_of_a_search():
    points = []

    def pose(x):
        turns = x[:, :3].cumsum(axis=1)
        return np.c_[(x[:, 6:] * np.cos(turns)).sum(1), (x[:, 6:] * np.sin(turns)).sum(1), x[:, 0]]

    def log_p(z, x):
        points.append(len(x))
        return -0.5 * np.sum(((z - pose(x)) / 5e-4) ** 2, axis=1)

    mean, sds = np.r_[0.3, 0.8, -0.5, np.zeros(3), np.ones(3)], np.repeat([0.2, 0.1, 0.1], 3)
    truth = np.random.default_rng(0).normal(mean, sds)
    flt = GaussianSumFilter(GaussianMixture.gaussian(mean, sds**2), Motion.linear(np.eye(9), sds))
    report = flt.update(pose(truth[None])[0], Sensor.likelihood(log_p, vectorized=True))
    assert sum(points) <= 128_000
    assert report.doubtful or (np.abs(flt.x - truth) < 4 * flt.P.diagonal() ** 0.5).all()
