from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from gsf import GaussianMixture
from scenarios.campaign.baselines import UKF_SETTINGS
from scenarios.contenders import FilterpyUKF, GaussianSum, GridFilter, ParticleFilter
from scenarios.contenders.interface import Cloud, Estimate
from scenarios.measures import Run
from scenarios.measures.densities import STEP_FIT, fit_mixture
from scenarios.problems import Filtering, Model, Observations, Propagation, Trial, load_scenario

WALK = Model(prior=GaussianMixture.gaussian(0, 1), F=1, Q=lambda dt: dt, h=lambda x: x, R=1)
# Two measurements share a time, and the first is at the prior's.
SEEN = Observations([0, 1, 1, 3], [2, 0, 3, 1])
KALMAN_MEANS, KALMAN_VARIANCES = [1, 0.4, 1.375, 10 / 9], [0.5, 0.6, 0.375, 19 / 27]


def estimates(contender, model, observations):
    return list(contender.filter(model, observations, np.random.default_rng(0)))


@pytest.mark.parametrize("model", [WALK, replace(WALK, F=None, f=lambda x, dt: x)])
@pytest.mark.parametrize(
    ("contender", "tolerance"),
    [
        (GaussianSum(), 1e-9),
        (GridFilter(-10, 10, 401), 1e-9),
        *((ukf, 1e-8) for ukf in UKF_SETTINGS.values()),
        (ParticleFilter(40_000), 0.02),
        (ParticleFilter(40_000, bandwidth=1), 0.02),
        (ParticleFilter(40_000, jitter=0.2), 0.05),
    ],
)
def test_every_contender_gives_the_kalman_filter(model, contender, tolerance):
    found = estimates(contender, model, SEEN)
    np.testing.assert_allclose([e.mean[0] for e in found], KALMAN_MEANS, atol=tolerance)
    np.testing.assert_allclose([e.cov[0, 0] for e in found], KALMAN_VARIANCES, atol=tolerance)


@pytest.mark.parametrize("contender", [*UKF_SETTINGS.values(), ParticleFilter(), GaussianSum()])
def test_angles_in_state_and_measurement_cross_the_cut(contender):
    variance = np.radians(2) ** 2
    model = Model(
        prior=GaussianMixture.gaussian(np.radians(179), variance, angles=[0]),
        f=lambda x, dt: np.angle(np.exp(1j * x)),
        Q=0,
        h=lambda x: np.angle(np.exp(1j * x)),
        R=variance,
        angles=[0],
    )
    trial = Trial(Observations([1], np.radians([-177])), np.radians([-178]))
    score = Run(Filtering(model=model, recordings=[trial])).score(contender)
    assert np.degrees(np.sqrt(score.squared_error)) == pytest.approx(1, abs=0.06)
    assert score.nees == pytest.approx(0.5, abs=0.06)
    expected = -stats.norm.logpdf(np.radians(1), scale=np.sqrt(variance / 2))
    assert score.nll == pytest.approx(expected, abs=0.2)


def test_the_growth_grid_agrees_with_a_finer_one_and_with_particles():
    problem = load_scenario("growth")
    seen = problem.trial(0, 0).observations.first(8)
    grid, finer, particles = (
        [estimate.mean[0] for estimate in estimates(each, problem.model, seen)]
        for each in (GridFilter(*problem.grid), GridFilter(-60, 60, 4001), ParticleFilter(100_000))
    )
    np.testing.assert_allclose(grid, finer, atol=1e-8)
    np.testing.assert_allclose(grid, particles, atol=0.3)


@pytest.mark.parametrize(
    ("grid", "message"), [((-1, 1, 101), "leaves the grid"), ((-20, 20, 21), "spacing")]
)
def test_a_poor_grid_is_not_passed_off_as_exact(grid, message):
    with pytest.raises(ValueError, match=message):
        estimates(GridFilter(*grid), WALK, SEEN)


def test_regularising_saves_particles_that_would_collapse():
    run = Run(load_scenario("long-range-radar"))
    assert run.score(ParticleFilter(2000)).lost
    regularised = run.score(ParticleFilter(2000, bandwidth=1))
    assert not regularised.lost
    assert regularised.nees < 3


def test_a_fit_to_particles_keeps_narrow_and_light_modes():
    exact = GaussianMixture([0.6, 0.3995, 0.0005], [-20, 20, 60], [0.1, 0.2, 0.1])
    points = exact.sample(20_000, np.random.default_rng(0))
    fitted = fit_mixture(Cloud(points, np.full(20_000, 1 / 20_000)), STEP_FIT)
    others = exact.sample(50_000, np.random.default_rng(1))
    assert abs(np.mean(exact.logpdf(others) - fitted.logpdf(others))) < 0.005


class Scripted:
    """Reports given means with one variance, after evaluating h at five points each time."""

    def __init__(self, means, variance):
        self.means, self.variance = means, variance

    def filter(self, model, observations, rng):
        for mean, _ in zip(self.means, observations, strict=False):
            model.h(np.zeros((5, 1)))
            yield Estimate(np.array([mean], dtype=float), np.array([[self.variance]]))


def test_measures_against_their_definitions():
    problem = Filtering(model=WALK, recordings=[Trial(SEEN, [9, 1, 2, 3])], scored_from=1)
    score = Run(problem).score(Scripted([0, 0, 0, 0], variance=2.0))
    assert (score.squared_error, score.final_squared_error) == pytest.approx((14 / 3, 9))
    assert (score.nees, score.final_nees) == pytest.approx((7 / 3, 4.5))
    assert score.nll == pytest.approx(-stats.norm.logpdf([1, 2, 3], scale=2**0.5).mean())
    assert (score.lost, score.components, score.evaluations) == (False, 1, 20)
    assert score.curves["time"] == [1, 1, 3]
    assert Run(problem).score(Scripted([0, 0, 0, 0], variance=0.5)).lost
    assert Run(replace(problem, lost_beyond=2.5)).score(Scripted([0, 0, 0, 0], 1e6)).lost


def test_kl_against_the_closed_form():
    problem = Filtering(model=WALK, recordings=[Trial(SEEN, np.zeros(4))], grid=(-10, 10, 401))
    means, ratios = np.array(KALMAN_MEANS), np.array(KALMAN_VARIANCES) / 2
    expected = np.mean(ratios + means**2 / 2 - 1 - np.log(ratios)) / 2
    assert Run(problem).score(Scripted(np.zeros(4), 2.0)).kl == pytest.approx(expected)


@pytest.mark.parametrize(
    ("contender", "tolerance"),
    [(GaussianSum(), 1e-9), (FilterpyUKF(), 1e-9), (ParticleFilter(), 0.02)],
)
def test_a_linear_map_is_propagated_exactly(contender, tolerance):
    problem = Propagation(
        prior=GaussianMixture.gaussian([1, 2], np.eye(2)),
        g=lambda x: x @ [[2, 1], [0, 3]],
        log_jacobian=lambda x: np.full(len(x), np.log(6)),
    )
    score = Run(problem).score(contender)
    assert score.kl == pytest.approx(0, abs=tolerance)
    assert score.nll == pytest.approx(1 + np.log(12 * np.pi), abs=0.07)
    assert score.nees == pytest.approx(1, abs=0.07)


def test_an_estimate_that_is_not_finite_is_a_failure():
    score = Run(Filtering(model=WALK, times=[1, 2])).score(Scripted([0, np.nan], 1.0))
    assert score.failure == "ValueError: the estimate is not finite"
    assert score.lost
    assert score.squared_error is None


def test_the_recorded_cold_start_needs_splitting(recorded_logs):
    problem = load_scenario("plaza2-cold-start", recorded_logs)
    runs = [Run(problem, number=number) for number in range(30)]
    ours, filterpys = (
        np.sqrt(np.mean([run.score(each).squared_error for run in runs]))
        for each in (GaussianSum(), FilterpyUKF())
    )
    assert ours <= 0.9
    assert filterpys > 3 * ours


def test_duplicates_are_jittered_and_a_particles_first_copy_is_not():
    prior = GaussianMixture.gaussian(0, 1)
    model = Model(prior=prior, F=[[1]], Q=[[0]], h=lambda x: x, R=[[0.001]])
    looks = Observations(np.zeros(2), np.zeros((2, 1)), [{}, {}], [{}, {}])
    estimates = ParticleFilter(2000, jitter=0.2).filter(model, looks, np.random.default_rng(0))
    before, after = (estimate.density.points[:, 0].copy() for estimate in estimates)
    assert len(np.unique(after)) == 2000
    assert 50 < np.isin(after, before).sum() < 400
