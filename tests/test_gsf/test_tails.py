"""The tails of `propagate`, `forecast` and `Sensor.predict`, and their warning."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor, propagate
from scenarios.problems.orbit import MU, two_body
from splitting.reaching import ReachingSplitter

pytestmark = pytest.mark.filterwarnings("error")
gaussian, SCORES, CLOSE = GaussianMixture.gaussian, np.linspace(-4, 4, 33), np.log(1.25)


def below(density, levels):
    return stats.norm.cdf(levels[:, None], density.means[:, 0], density.covs[:, 0, 0] ** 0.5)


def worst_error(density, g, mean, sd, scores=SCORES):
    """Return the largest log error of a density or a tail's probability, for a rising g."""
    x = mean + sd * scores
    slopes = (g(x + 1e-6 * sd) - g(x - 1e-6 * sd)) / (2e-6 * sd)
    shares = below(density, g(x))
    tails = np.where(scores[:, None] < 0, shares, 1 - shares) @ density.weights
    errors = [
        np.log(tails) - stats.norm.logsf(np.abs(scores)),
        density.logpdf(g(x)) - stats.norm.logpdf(x, mean, sd) + np.log(slopes),
    ]
    return np.abs(errors).max()


def named_cap(call):
    with pytest.warns(FilterWarning, match="tails .* cannot be trusted") as caught:
        call()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    return int(re.search(r"max_components=(\d+) would do", str(caught[0].message))[1])


def forecast(prior, f, Q, steps, cap=32):
    flt = GaussianSumFilter(prior, Motion(f, Q, vectorized=True), max_components=cap)
    return flt.forecast(np.arange(steps) + 1)


@pytest.mark.parametrize("reach", [4, 6])
@pytest.mark.parametrize("most", [5, 8, 13, 27, 200])
def test_a_reaching_split_holds_its_tails(most, reach):
    split = ReachingSplitter(reach).split(1e-3, most + 2 * (reach > 4))
    density = GaussianMixture(split.weights, split.means, [split.sigma**2] * split.n)
    assert worst_error(density, lambda x: x, 0, 1, np.linspace(-reach, reach, 99)) < 0.1
    assert_allclose(density.cov(), 1)


RISING = {
    "barely bent": (np.exp, 0, 0.01),
    "lognormal": (np.exp, 0, 0.5),
    "odd": (np.sinh, 0, 0.3),
    "saturating": (np.tanh, 0.3, 0.4),
    "straight to three sds": (lambda x: x + 0.3 * np.maximum(x - 3, 0) ** 3, 0, 1),
}


@pytest.mark.parametrize("name", RISING)
def test_each_verb_holds_four_sds_out(name):
    g, mean, sd = RISING[name]
    prior = gaussian(mean, sd**2)
    for density in (
        propagate(prior, g, 100, vectorized=True),
        forecast(prior, lambda x, dt: g(x), 0, 1, 100).mixtures[0],
        Sensor(g, 0, vectorized=True).predict(prior),
    ):
        assert worst_error(density, g, mean, sd) < CLOSE


@pytest.mark.parametrize("sd", [0.001, 0.1, 1])
def test_the_default_cap_is_enough_for_a_lognormal(sd):
    assert worst_error(propagate(gaussian(3, sd**2), np.exp), np.exp, 3, sd) < CLOSE


def test_a_tighter_tolerance_reaches_further():
    density = propagate(gaussian(0, 0.09), np.exp, 200, tolerance=5e-6)
    assert worst_error(density, np.exp, 0, 0.3, 1.5 * SCORES) < CLOSE


def test_each_mode_of_a_prior_has_its_tails():
    prior = GaussianMixture([0.5, 0.5], [-2, 2], [0.01, 0.01])
    x = np.r_[0.1 * SCORES - 2, 0.1 * SCORES + 2]
    assert_allclose(propagate(prior, np.exp).logpdf(np.exp(x)), prior.logpdf(x) - x, atol=CLOSE)


def test_the_named_cap_holds_a_joint_density_in_every_direction():
    prior, turns = gaussian([0, 0], [0.04, 0.04]), np.linspace(0, 2 * np.pi, 60)
    cap = named_cap(lambda: propagate(prior, np.exp, vectorized=True))
    x = 0.8 * np.c_[np.cos(turns), np.sin(turns)]
    density = propagate(prior, np.exp, cap, vectorized=True)
    assert_allclose(density.logpdf(np.exp(x)), prior.logpdf(x) - x.sum(axis=1), atol=CLOSE)


def test_a_box_four_sds_along_an_orbit():
    sds, rng = np.array([0.05] * 3 + [1e-4] * 3), np.random.default_rng(0)
    prior = gaussian([7000, 0, 0, 0, np.sqrt(MU / 7000), 0], sds**2)

    def place(x):
        return two_body(x, 3 * 86400)[:, :2]

    # The box is 10 km by 100 m, and lies along the track.
    rises = place(prior.means + 0.01 * np.diag(sds)) - place(prior.means)
    shift = 4 * np.linalg.svd(rises)[0][:, 0]
    centre, ahead = place(prior.means + np.outer([1, 1.001], shift * sds))
    along = (ahead - centre) / np.linalg.norm(ahead - centre)
    sides = np.array([5 * along, [-0.05 * along[1], 0.05 * along[0]]])
    draws = shift + rng.normal(size=(40_000, 6))
    inside = np.abs((place(prior.means + draws * sds) - centre) @ np.linalg.inv(sides)).max(1) < 1
    sampled = np.mean(inside * np.exp(8 - draws @ shift))
    assert sampled == pytest.approx(1.1e-5, rel=0.15)

    grid = (np.mgrid[:20, :20].reshape(2, -1).T - 9.5) / 10  # The box has an area of 1.
    for cap in 200, named_cap(lambda: propagate(prior, place, vectorized=True)):
        density = propagate(prior, place, cap, vectorized=True)
        assert density.pdf(centre + grid @ sides).mean() == pytest.approx(sampled, rel=0.1)


def portfolio(x):
    """The worth of six holdings, from their log returns."""
    return np.exp(x) @ [3, 1, 2, 1, 1, 2]


def beam(x):
    """The sag of a cantilever, from its load, length, stiffness and depth."""
    return x[:, 0] * x[:, 1] ** 3 / (x[:, 2] * x[:, 3] ** 3)


def drug(x):
    """The concentration after 12 hours, from the logs of clearance, volume and absorption."""
    clearance, volume, uptake = np.exp(x).T
    decay = clearance / volume
    return uptake / (volume * (uptake - decay)) * (np.exp(-12 * decay) - np.exp(-12 * uptake))


@pytest.mark.parametrize(
    ("g", "prior"),
    [
        (portfolio, gaussian(np.zeros(6), 0.04 * (0.6 * np.eye(6) + 0.4))),
        (beam, gaussian([1, 1, 1, 1], np.square([0.1, 0.02, 0.06, 0.03]))),
        (drug, gaussian(np.log([4, 50, 1.5]), np.square([0.2, 0.1, 0.2]))),
    ],
)
@pytest.mark.parametrize("side", [-1, 1])
def test_other_fields_agree_with_importance_sampling(g, prior, side):
    root, rng = np.linalg.cholesky(prior.cov()), np.random.default_rng(0)
    slope = g(prior.means + 1e-4 * root.T) - g(prior.means)
    shift = side * 4 * slope / np.linalg.norm(slope)
    level = g(prior.means + shift @ root.T)
    draws = shift + rng.normal(size=(100_000, len(shift)))
    is_beyond = side * (g(prior.means + draws @ root.T) - level) > 0
    sampled = np.mean(is_beyond * np.exp(8 - draws @ shift))
    density = propagate(prior, g, 500, vectorized=True)
    share = below(density, level)[0] @ density.weights
    assert abs(np.log((share if side < 0 else 1 - share) / sampled)) < CLOSE


def logistic(x, dt):
    return x + 0.1 * x * (1 - x)


def test_a_noisy_forecast_against_a_grid():
    x, step = np.linspace(-0.2, 1.4, 1200, retstep=True)
    exact = stats.norm.pdf(x, 0.3, 0.03)
    moves = stats.norm.pdf(x[:, None], logistic(x, 1), 0.01) * step
    for _ in range(20):
        exact = moves @ exact
    held = np.abs(stats.norm.ppf(np.cumsum(exact) * step)) < 4
    track = forecast(gaussian(0.3, 0.03**2), logistic, 1e-4, 20)
    assert_allclose(track.mixtures[-1].logpdf(x[held]), np.log(exact[held]), atol=CLOSE)
    assert not track.budget_exhausted.any()


def test_a_forecast_names_a_cap_that_does():
    def flow(x):
        for _ in range(20):
            x = logistic(x, 1)
        return x

    prior = gaussian(0.3, 0.05**2)
    cap = named_cap(lambda: forecast(prior, logistic, 0, 20, 8))
    assert worst_error(forecast(prior, logistic, 0, 20, cap).mixtures[-1], flow, 0.3, 0.05) < CLOSE


def test_a_model_that_fails_only_far_out_still_gives_the_bulk():
    def table(x):
        return {True: x}[bool(abs(x[0]) < 3.5)]

    with pytest.warns(FilterWarning, match="fails there, with KeyError"):
        assert_allclose(propagate(gaussian(0, 1), table).cov(), 1)
    with pytest.warns(FilterWarning, match="fails there"):
        track = forecast(gaussian(0.3, 0.08**2), lambda x, dt: x + 0.3 * x * (1 - x), 1e-5, 30)
    assert_allclose(track.means[-1], 1, atol=0.01)
    with pytest.raises(KeyError):
        propagate(gaussian(0, 4), table)


def test_no_splitter_and_no_bend_are_quiet():
    assert len(propagate(gaussian(0, 1), np.square, splitter=None)) == 1
    assert len(propagate(gaussian([1e6, 1], [1e-6, 0]), lambda x: [x[0], x[1], 2 * x[0]], 1)) == 1


@pytest.mark.parametrize("tolerance", [0.05, 0.005, 0.0005])
@pytest.mark.parametrize("bend", [0.005, 0.05])
def test_the_likelihood_of_a_z_four_sds_along_a_curve(bend, tolerance):
    def h(x):
        return np.c_[x[:, 0], x[:, 1] + bend * x[:, 0] ** 2]

    sensor = Sensor(h, [1e-6, 1e-6], vectorized=True)
    prior, motion = gaussian(np.zeros(12), np.eye(12)), Motion.linear(np.eye(12), np.zeros(12))
    flt = GaussianSumFilter(prior, motion, sensor, max_components=128, tolerance=tolerance)
    report = flt.update([4, 16 * bend + 0.5])
    assert report.log_likelihood == pytest.approx(stats.norm.logpdf([4, 0.5]).sum(), abs=0.1)
