"""Updates that splitting the prior cannot do. Right values are from grids or closed forms."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.bench.updates.grid import exact_posterior
from scenarios.bench.updates.problems import KINDS, draw
from scenarios.bench.updates.verdicts import judge

pytestmark = pytest.mark.filterwarnings("error")
gaussian = GaussianMixture.gaussian
BEACONS = np.array([[0, 0], [10, 0], [0, 10]])


def still(prior, sensor, **options):
    dim = prior.means.shape[1]
    return GaussianSumFilter(prior, Motion.linear(np.eye(dim), np.zeros(dim)), sensor, **options)


def ranges(x, beacons=BEACONS):
    return np.linalg.norm(x[:, None, : beacons.shape[1]] - beacons, axis=2)


def radar(x):
    return np.column_stack([np.hypot(x[:, 0], x[:, 1]), np.arctan2(x[:, 1], x[:, 0])])


def bump(x):
    return np.exp(-((x - 2.2) ** 2) / 0.08)


# prior, h, variances of the noise, z, angles; then the mean and the log-likelihood
CASES = {
    "vague prior": (
        gaussian([0, 0], [1e6, 1e6]),
        ranges,
        [0.01] * 3,
        [5, 8.06, 6.71],
        (),
        [3.002, 3.999],
        -14.639,
    ),
    "vague prior, two modes": (
        gaussian([5, 1], [1e4, 1e4]),
        lambda x: ranges(x)[:, :2],
        [0.01] * 2,
        [5, 8.06],
        (),
        [3.002, 0],
        -10.348,
    ),
    "first radar fix": (
        gaussian([1, 1], [1e8, 1e8]),
        radar,
        [1, 1e-4],
        [100, 2],
        (1,),
        [-41.617, 90.934],
        -15.653,
    ),
    "cube": (gaussian(0, 1), lambda x: x**3, [0.01], [512], (), [8], -38.176),
    "exponential": (gaussian(0, 1), np.exp, [1], [403.4], (), [5.9999], -24.918),
    "surprise, two modes": (
        gaussian(0.2, 1),
        np.square,
        [0.1],
        [36],
        (),
        [6 * (1 - 2 * 0.083)],
        -20.124,
    ),
    "flat where probed": (
        gaussian(0, 0.04),
        lambda x: np.maximum(x - 0.8, 0),
        [1e-4],
        [0.2],
        (),
        [0.9975],
        -11.780,
    ),
    "narrow bump": (gaussian(0, 25), bump, [0.001], [0.7], (), [2.197], None),
    "avocado": (
        gaussian([-3.5, 0], [[1, -0.5], [-0.5, 1]]),
        np.square,
        [0.16] * 2,
        [0, 0],
        (),
        [-0.564, -0.301],
        -7.640,
    ),
}


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_update_follows_the_posterior(name, vectorized):
    prior, h, variances, z, angles, mean, log_likelihood = CASES[name]
    sensor = Sensor(h if vectorized else lambda x: h(x[None])[0], variances, angles, vectorized)
    flt = still(prior, sensor)
    step = flt.update(z)
    exact = exact_posterior(prior, h, gaussian(np.zeros(len(z)), variances), np.array(z), angles)
    assert -0.002 < exact.divergence(flt.mixture) < 0.03
    assert_allclose(exact.log_likelihood, log_likelihood or exact.log_likelihood, atol=0.005)
    assert_allclose(step.log_likelihood, exact.log_likelihood, atol=0.05)
    assert (np.abs(flt.x - mean) < 0.1 * np.sqrt(np.diag(flt.P))).all()
    assert not step.doubtful


def test_random_updates_of_every_kind():
    for number in range(2 * len(KINDS)):
        p = draw(seed=11, number=number)
        assert judge(p, exact_posterior(p.prior, p.kind.h, p.noise, p.z, p.kind.angles)).right, p


@pytest.mark.parametrize(("mean", "sd"), [([4, 3], 1e3), ([6e3, -5e3], 1e4), ([-7e4, 9e4], 1e5)])
def test_range_differences_from_a_vague_prior_never_lock_on_far_away(mean, sd):
    corners = np.array([[0, 0], [8, 0], [8, 6], [0, 6]])

    def h(x):
        distances = ranges(x, corners)
        return distances[:, 1:] - distances[:, :1]

    rng = np.random.default_rng(0)
    for truth in rng.uniform([0.5, 0.5], [7.5, 5.5], (12, 2)):
        flt = still(gaussian(mean, [sd**2] * 2), Sensor(h, [0.14**2] * 3, vectorized=True))
        flt.run(h(truth[None]) + 0.14 * rng.standard_normal((10, 3)))
        assert np.linalg.norm(flt.x - truth) < 0.15


def test_many_noise_terms_do_as_well_as_one():
    prior = gaussian([6, 4], [16, 16])
    noise = GaussianMixture(np.ones(17), np.zeros(17), [0.25] * 17)
    inside = Sensor(lambda x, v: ranges(x)[:, :1] + v, noise, vectorized=True, additive=False)
    flt = still(prior, inside)
    step = flt.update(10)
    exact = exact_posterior(prior, lambda x: ranges(x)[:, :1], gaussian(0, 0.25), np.array([10.0]))
    assert exact.divergence(flt.mixture) < 0.02
    assert_allclose(step.log_likelihood, exact.log_likelihood, atol=0.03)


@pytest.mark.parametrize(("prior", "z"), [(gaussian(0, 1), 512.0), (gaussian(3, 1e10), 8.0)])
def test_noise_inside_h_is_searched_too(prior, z):
    flt = still(prior, Sensor(lambda x, v: x**3 + v, 0.01, additive=False))
    step = flt.update(z)
    exact = exact_posterior(prior, lambda x: x**3, gaussian(0, 0.01), np.array([z]))
    assert exact.divergence(flt.mixture) < 0.03
    assert_allclose(step.log_likelihood, exact.log_likelihood, atol=0.05)


def test_noise_free_surprise():
    flt = still(gaussian(0, 1), Sensor(lambda x: x**3, 0))
    step = flt.update(512)
    assert_allclose(flt.x, 8, atol=1e-6)
    assert_allclose(step.log_likelihood, norm.logpdf(8) - np.log(3 * 8**2), atol=0.03)


def test_coordinates_that_h_does_not_read_follow_by_their_correlation():
    # Forty coordinates: a position, copies of it with independent errors, and one known exactly.
    mixing = np.vstack([np.eye(2), np.tile([0.5, -1], (37, 1)), [0, 0]])
    own = np.diag([0, 0, *[4] * 37, 0])
    flt = still(
        gaussian(np.zeros(40), 1e6 * mixing @ mixing.T + own),
        Sensor(ranges, [0.01] * 3, vectorized=True),
    )
    assert_allclose(flt.update([5, 8.06, 6.71]).log_likelihood, -14.639, atol=0.02)
    assert_allclose(flt.x, mixing @ [3.002, 3.999], atol=0.01)
    assert_allclose(np.diag(flt.P)[[0, 1, 5, 39]], [0.090**2, 0.079**2, 4.01, 0], rtol=0.05)


def test_a_thin_ring_from_a_vague_prior_is_coarse_but_whole():
    flt = still(
        gaussian([1, 2], [1e8, 1e8]), Sensor(lambda x: ranges(x)[:, 0], 1e-6, vectorized=True)
    )
    step = flt.update(50)
    assert_allclose(flt.x, 0, atol=1.5)
    assert_allclose(flt.P, 1250 * np.eye(2), atol=60)
    assert_allclose(step.log_likelihood, np.log(50 / 1e8), atol=0.2)


def test_a_row_of_countless_peaks_keeps_the_priors_width():
    flt = still(gaussian(0, 1e8), Sensor(np.sin, 1e-4, vectorized=True))
    flt.update(0.3)
    assert_allclose(np.sqrt(flt.P), 1e4, rtol=0.15)


def test_an_unknown_heading_may_be_given_any_width():
    sensor = Sensor(lambda x: [np.cos(x[0]), np.sin(x[0])], [1e-4, 1e-4])
    flt = still(gaussian(0, 1e6, angles=[0]), sensor)
    flt.update([np.cos(3), np.sin(3)])
    assert_allclose([flt.x[0], np.sqrt(flt.P[0, 0])], [3, 0.01], rtol=0.02)


def test_the_gate_judges_after_the_search():
    found = still(gaussian(0, 25), Sensor(bump, 0.001), gate=0.999)
    assert not found.update(0.7).rejected
    assert_allclose(found.x, 2.197, atol=0.01)
    # Eight sds out is eight sds out, however well the search explains it.
    assert still(gaussian(0, 1), Sensor(lambda x: x**3, 0.01), gate=0.999).update(512).rejected


def test_a_measurement_that_a_flat_h_cannot_explain_is_not_ignored_in_silence():
    flt = still(gaussian(0, 25), Sensor(lambda x: np.exp(-((x - 2.2) ** 2) / 1e-14), 0.001))
    with pytest.warns(FilterWarning, match="could not reach its posterior"):
        assert flt.update(0.7).doubtful


def test_an_ordinary_update_calls_h_once():
    calls = []
    sensor = Sensor(lambda x: calls.append(x) or radar(x), [1, 1e-4], [1], vectorized=True)
    still(gaussian([1000, 500], [4, 4]), sensor).update([1119, 0.465])
    assert len(calls) == 1


@pytest.mark.parametrize("dim", [12, 30])
def test_a_surprise_in_many_dimensions(dim):
    def h(x):
        return x + 0.2 * x**3

    z = h(2 * np.random.default_rng(0).normal(size=dim))
    sensor = Sensor(h, np.full(dim, 0.09), vectorized=True)
    flt = still(gaussian(np.zeros(dim), np.ones(dim)), sensor)
    step = flt.update(z)
    # The coordinates are independent, so each has its own grid.
    nodes, spacing = np.linspace(-10, 10, 20_001, retstep=True)
    masses = norm.pdf(nodes) * norm.pdf(z[:, None], h(nodes), 0.3) * spacing
    means = masses @ nodes / masses.sum(axis=1)
    sds = np.sqrt(masses @ nodes**2 / masses.sum(axis=1) - means**2)
    assert np.abs((flt.x - means) / sds).max() < 0.2
    assert_allclose(np.sqrt(np.diag(flt.P)), sds, rtol=0.15)
    assert step.log_likelihood == pytest.approx(np.log(masses.sum(axis=1)).sum(), abs=0.1)


@pytest.mark.parametrize("number", [0, 12, 39, 45])
def test_a_hard_update_is_as_right_among_alternatives(number):
    problem = draw(0, number)
    h, z = problem.kind.h, problem.z
    due = exact_posterior(problem.prior, h, problem.noise, z, ()).log_likelihood
    sensor = Sensor(h, problem.noise, vectorized=True)
    with warnings.catch_warnings(action="ignore", category=FilterWarning):
        in_a_scan = still(problem.prior, sensor.in_clutter(1.0, 1.0)).update(z[None])
        among_twins = still(problem.prior, Sensor.one_of([sensor] * 5)).update(z)
    assert_allclose([in_a_scan.log_likelihood, among_twins.log_likelihood], due, atol=0.2)
    if problem.case == "vague prior":  # A sensor that reads nothing, and makes z just as likely.
        variances = np.full(len(z), np.exp(-2 * due / len(z)) / (2 * np.pi))
        either = Sensor.one_of([sensor, Sensor(lambda x: z, variances)])
        assert_allclose(still(problem.prior, either).update(z).origins, 0.5, atol=0.05)


@pytest.mark.parametrize("sd", [1e2, 1e3, 1e6])
def test_a_range_from_one_of_many_beacons_under_a_vague_prior(sd):
    beacons = np.array([[0, 0], [50, 0], [0, 70], [60, 80.0]])
    each = [Sensor(lambda x, b=b: np.hypot(*(x - b).T), 1, vectorized=True) for b in beacons]
    prior, turns = gaussian([20, 20], [sd**2] * 2), np.linspace(0, 2 * np.pi, 200, endpoint=False)
    rings = (beacons[:, None] + 10 * np.column_stack([np.cos(turns), np.sin(turns)])).reshape(-1, 2)
    due = np.log(2 * np.pi * 10 * np.exp(prior.logpdf(rings)).mean())
    assert_allclose(still(prior, Sensor.one_of(each)).update(10).log_likelihood, due, atol=0.15)


@pytest.mark.parametrize("sd", [1e3, 3e3, 4954.0, 1e4, 3e4])
def test_a_peak_beside_a_faint_plateau_keeps_its_mass(sd):
    z, noise = 0.36717608, 0.004151
    sensor = Sensor(lambda x: np.maximum(x - 1, 0), noise, vectorized=True)
    flt = GaussianSumFilter(gaussian(1.5418, sd**2), Motion.linear(1, 0), sensor)
    peak, plateau = 1 / sd, np.exp(-(z**2) / (2 * noise)) / (2 * np.sqrt(noise))
    expected = np.log((peak + plateau) / np.sqrt(2 * np.pi))
    assert flt.update(z).log_likelihood == pytest.approx(expected, abs=0.05)
    assert flt.mixture.quantile(0.5)[0] == pytest.approx(1 + z, abs=0.01)
