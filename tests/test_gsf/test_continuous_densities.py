"""Densities of nonlinear differential equations, against grids, closed forms and sampled paths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.bench.continuous.densities import (
    Cells,
    divergence,
    double_well,
    orbit_miss,
    proportional,
    smoothing_misses,
    square_root,
    well_on_grid,
    well_transition,
)


@pytest.mark.parametrize("t", [0.01, 0.1, 1.0, 10.0])
@pytest.mark.parametrize("case", [double_well, proportional, square_root])
def test_one_prediction_gives_the_density(case, t):
    assert divergence(case(), t) < 0.02


def test_a_bound_that_the_density_touches_does_not_push_it_away():
    assert divergence(square_root(sd=1.4, start=0.5), 0.4) < 0.02


def test_three_orbits_gather_the_noise_of_sampled_paths():
    assert orbit_miss(3000) < 0.045  # The paths' own sds are uncertain by 1.3 %.


@pytest.mark.filterwarnings("ignore:the tails of")
@pytest.mark.parametrize("count", [1, 300])
def test_a_forecast_keeps_the_skew_whatever_its_times(count):
    times, exact = np.linspace(0, 2, count + 1)[1:], stats.lognorm(0.3 * 2**0.5, scale=np.exp(0.11))
    end = proportional(0.1, 0.3).filter().forecast(times).mixtures[-1]
    assert_allclose(
        end.quantile([0.05, 0.95])[:, 0], exact.ppf([0.05, 0.95]), atol=0.025 * exact.std()
    )


def test_the_smoother_goes_back_through_the_legs():
    kls, off = smoothing_misses(8)
    assert kls.max() < 0.025
    assert abs(off) < 0.1


@pytest.mark.parametrize("switches", [False, True])
def test_paths_cross_the_barrier_when_the_grid_says(switches):
    case, times, zs = double_well(), np.array([1.0, 2.0, 3.0]), np.array([np.nan, np.nan, -1.0])
    if switches:
        case = case._replace(motion=Motion.switching([case.motion] * 2, np.full((2, 2), 0.5)))
    paths = case.filter(Sensor.linear(1, 0.3**2)).sample_paths(zs, times, size=2000, rng=0)
    exact = [cells.masses[cells.centres < 0].sum() for cells in well_on_grid(times, zs)[0]]
    assert_allclose((paths[..., 0] < 0).mean(axis=0), exact, atol=0.05)


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0.0), (1e5, 3e7)])
def test_units_and_origin_do_not_matter(unit, origin):
    def drift(t, y):
        x = (y - origin) / unit
        return (x - x**3) * unit / 3600

    prior = GaussianMixture.gaussian(origin + 0.8 * unit, (0.2 * unit) ** 2)
    flt = GaussianSumFilter(prior, Motion.continuous(drift, 0.5 * unit**2 / 3600, True))
    flt.predict(3600.0)
    (plain := double_well().filter()).predict(1.0)
    found = (flt.mixture.quantile([0.05, 0.5]) - origin) / unit
    assert_allclose(found, plain.mixture.quantile([0.05, 0.5]), atol=2e-3)


def test_an_unknown_rate_sets_the_variance_that_is_left():
    """The flow forgets x, so it is straight; but each rate leaves a variance of its own."""
    motion = Motion.continuous(lambda t, x: -np.exp(x[:, 1:]) * x * [1, 0], [2.0, 0], True)
    flt = GaussianSumFilter(GaussianMixture.gaussian([0, 1], [0, 0.25]), motion)
    flt.predict(5.0)
    tail = quad(lambda r: stats.norm.pdf(r, 1, 0.5) * stats.norm.sf(1.8 * np.exp(r / 2)), -3, 5)[0]
    sds = np.sqrt(flt.mixture.covs[:, 0, 0])
    assert flt.P[0, 0] == pytest.approx(np.exp(-1 + 0.125), rel=0.04)
    found = flt.mixture.weights @ stats.norm.sf(1.8, flt.mixture.means[:, 0], sds)
    assert found == pytest.approx(tail, rel=0.25)  # One Gaussian has 0.39 of it.


def test_noise_that_reaches_a_coordinate_only_through_a_square():
    motion = Motion.continuous(lambda t, x: x[:, :1] ** 2 * [0, 1], [1.0, 0], True)
    flt = GaussianSumFilter(GaussianMixture.gaussian([0, 0], [0, 0]), motion)
    flt.predict(1.0)
    assert_allclose([flt.x[1], flt.P[1, 1]], [1 / 2, 1 / 3], rtol=0.1)


@pytest.mark.parametrize(("variance", "density"), [(0.1, 0.1), (0.01, 0.03)])
def test_a_brief_leg_shifts_the_mean_by_the_bend_of_its_noise(variance, density):
    motion = Motion.continuous(lambda t, x: x[:, :1] ** 2 * [0, 1], [density] * 2, True)
    flt = GaussianSumFilter(GaussianMixture.gaussian([1, 0], [variance] * 2), motion)
    flt.predict(0.5)
    assert flt.x[1] - (1 + variance) * 0.5 == pytest.approx(density * 0.5**2 / 2, rel=1e-3)
    assert flt.P[0, 1] == pytest.approx(2 * variance * 0.5 + density * 0.5**2, rel=1e-3)


def test_a_stiff_drift_needs_no_split_for_its_curved_sheet():
    def enzyme(t, x):
        free, bound = x.T
        return np.array([1 - free + 0.5 * bound, 1e5 * (free - (1 + free) * bound)]).T

    slow = Motion.continuous(lambda t, x: 1 - x + 0.5 * x / (1 + x), 0.02, True)
    flt = GaussianSumFilter(
        GaussianMixture.gaussian([2, 0.5], [0.04, 0.01]), Motion.continuous(enzyme, [0.02, 0], True)
    )
    reduced = GaussianSumFilter(GaussianMixture.gaussian(2, 0.04), slow)
    assert flt.predict(0.5).splits == reduced.predict(0.5).splits == 0
    assert_allclose([flt.x[0], flt.P[0, 0]], [reduced.x[0], reduced.P[0, 0]], rtol=0.005)


def test_a_vague_prior_does_not_loosen_the_integrator():
    motion = Motion.continuous(lambda t, x: np.cos(t) - x, 0.02, True)
    flt = GaussianSumFilter(GaussianMixture.gaussian(0, 1e12), motion)
    flt.predict(30.0)
    assert_allclose([flt.x[0], flt.P[0, 0]], [(np.cos(30) + np.sin(30)) / 2, 0.01], atol=3e-4)


def test_an_unknown_angle_is_drawn_to_its_well():
    prior = GaussianMixture.gaussian(0, 100, angles=[0])
    flt = GaussianSumFilter(prior, Motion.continuous(lambda t, x: -np.sin(x), 0.5, True))
    flt.predict(8.0)
    mixture = flt.mixture
    length = mixture.weights @ (np.cos(mixture.means[:, 0]) * np.exp(-mixture.covs[:, 0, 0] / 2))
    assert length == pytest.approx(stats.vonmises(4).expect(np.cos), abs=0.02)


def test_a_centre_on_the_barrier_does_not_speak_for_a_vague_prior():
    flt = GaussianSumFilter(GaussianMixture.gaussian(0, 1e6), double_well().motion)
    flt.predict(2.0)
    ends = np.zeros(len(start := double_well().exact(0).centres))
    ends[[0, -1]] = 0.5  # Nearly all of it falls in from far out, at once.
    assert (
        Cells(start, ends @ well_transition(0.5, 1.95), np.gradient(start)).divergence(flt.mixture)
        < 0.02
    )


def test_noise_that_would_overflow_on_the_barrier_still_cuts_the_leg():
    flt = GaussianSumFilter(
        GaussianMixture.gaussian(0, 0),
        Motion.continuous(lambda t, x: 1e3 * (x - x**3), 0.5, True),
        max_components=4,
    )
    flt.predict(0.4)
    assert flt.P[0, 0] == pytest.approx(1, rel=0.02)
