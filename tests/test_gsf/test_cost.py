"""What a step asks of its model: little for a precise sensor, and never more than its budget."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor


class Counted:
    def __init__(self, function):
        self.function, self.calls, self.points = function, 0, 0

    def __call__(self, x):
        self.calls, self.points = self.calls + 1, self.points + len(x)
        return self.function(x)


def filter_of(prior, h, R, **options):
    dim = prior.means.shape[1]
    still = Motion.linear(np.eye(dim), np.full(dim, 0.003))
    return GaussianSumFilter(prior, still, Sensor(h, R, vectorized=True), **options)


@pytest.mark.parametrize("sd", [0.5, 0.05, 0.005])
def test_a_precise_sensor_takes_a_few_calls_and_matches_a_grid(sd):
    h = Counted(np.exp)
    flt = filter_of(GaussianMixture.gaussian(3, 0.09), h, sd**2)
    report = flt.update(25.0)
    xs, step = np.linspace(3.0, 3.4, 200_001, retstep=True)
    density = np.exp(-((xs - 3) ** 2) / 0.18 - ((25 - np.exp(xs)) / sd) ** 2 / 2)
    mean = np.average(xs, weights=density)
    spread = np.average((xs - mean) ** 2, weights=density) ** 0.5
    assert_allclose(flt.x, mean, atol=0.05 * spread)
    assert_allclose(flt.P**0.5, spread, rtol=0.03)
    likelihood = density.sum() * step / (2 * np.pi * 0.3 * sd)
    assert_allclose(report.log_likelihood, np.log(likelihood), atol=0.05)
    assert h.calls <= 12


@pytest.mark.filterwarnings("error::gsf.FilterWarning")
def test_a_tight_constraint_spreads_along_its_circle_with_no_search_and_no_doubt():
    h = Counted(lambda x: np.hypot(*x.T))
    flt = filter_of(GaussianMixture.gaussian([1, 0], [0.01, 0.01]), h, 1e-8)
    flt.run(np.ones(5))
    h.calls = 0
    flt.run(np.ones(35))
    assert h.calls < 35 * 12
    variance = 0.01 + 40 * 0.003  # of the angle, which walks at random
    assert_allclose(flt.x, [np.exp(-variance / 2), 0], atol=0.02)
    assert_allclose(flt.P[1, 1], (1 - np.exp(-2 * variance)) / 2, rtol=0.18)


@pytest.mark.filterwarnings("ignore::gsf.FilterWarning")
@pytest.mark.parametrize("cap", [2, 8])
def test_a_search_that_spends_its_budget_says_so_and_stays_honest(cap):
    h = Counted(lambda x: np.hypot(*x.T))
    flt = filter_of(GaussianMixture.gaussian([1, 0], [1e8, 1e8]), h, 1e-6, max_components=cap)
    assert flt.update(30.0).budget_exhausted
    assert h.points < 32_000 + 25_000  # The stage that is under way is finished.
    assert np.linalg.norm(flt.x) < 10
    assert_allclose(np.trace(flt.P), 900, rtol=0.3)


@pytest.mark.parametrize("z", [45, 130, 1000])
def test_an_outlier_that_the_gate_rejects_is_not_searched_for(z):
    h = Counted(lambda x: np.hypot(*x.T))
    assert filter_of(GaussianMixture.gaussian([30, 0], [4, 4]), h, 1, gate=0.999).update(z).rejected
    assert h.calls <= 2


def test_a_search_is_not_spoilt_by_more_room_than_its_points_can_fit():
    prior, rng = GaussianMixture.gaussian([1, 0], [1e4, 1e4]), np.random.default_rng(0)
    flt = filter_of(prior, lambda x: np.hypot(*x.T), 0.01, max_components=512, tolerance=0.005)
    flt.update(30)
    ring = rng.normal(30, 0.1, 20_000) * np.exp(2j * np.pi * rng.random(20_000))
    entropy = np.log(2 * np.pi * 30) + 0.5 * np.log(2 * np.pi * np.e * 0.01)
    assert -flt.mixture.logpdf(np.column_stack([ring.real, ring.imag])).mean() - entropy < 0.03


@pytest.mark.filterwarnings("error::gsf.FilterWarning")
def test_a_constraint_beside_a_reading_takes_a_few_calls_from_the_second_step_on():
    h = Counted(lambda x: np.c_[np.hypot(*x.T), x[:, 0]])
    flt = filter_of(GaussianMixture.gaussian([1, 0], [0.09, 0.09]), h, [1e-8, 0.09])
    flt.run([[1, 0.9]])
    h.calls = h.points = 0
    flt.run(7 * [[1, 0.9]])
    assert h.calls <= 7 * 6
    assert h.points < 7 * 5000
    assert_allclose(np.hypot(*flt.mixture.means.T), 1, atol=0.01)
