"""`Sensor.likelihood`, and flat noise inside a sensor, against closed forms and grids."""

import math
import pickle

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import i0, i1, logsumexp
from scipy.stats import norm, truncnorm

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor, fit_parameters
from gsf.step.likelihood.rules import rule_for
from scenarios.bench.models import readings
from scenarios.bench.models.cases import generator

pytestmark = pytest.mark.filterwarnings("error::gsf.FilterWarning")
ZS = [0.3, -0.4, None, 1.1, np.nan, 0.9]


def bell(miss, sd):
    return -0.5 * (miss / sd) ** 2 - math.log(sd * math.sqrt(math.tau))


def only(where):
    return np.where(where, 0.0, -np.inf)


def gaussian(z, x, sd=0.5):
    return bell(z - x[:, 0], sd)


def still(sensor, dim=1, prior=None, **options):
    prior = prior or GaussianMixture.gaussian(np.zeros(dim), np.eye(dim))
    return GaussianSumFilter(prior, Motion.linear(np.eye(dim), np.zeros(dim)), sensor, **options)


def of_state(log_p):
    return Sensor.likelihood(lambda z, x: log_p(x), vectorized=True)


def twins(dim=3, motion=None, **options):
    """Return a filter with a Gaussian likelihood, and the Kalman filter that it must equal."""
    prior = GaussianMixture.gaussian(np.arange(dim), np.eye(dim) + 0.5)
    motion = motion or Motion.linear(np.eye(dim) + 0.3 * np.eye(dim, k=1), np.full(dim, 0.1))
    sensors = Sensor.likelihood(gaussian, True), Sensor.linear(np.eye(1, dim), 0.25)
    return [GaussianSumFilter(prior, motion, sensor, **options) for sensor in sensors]


@pytest.mark.parametrize("dim", [1, 3, 8])
@pytest.mark.parametrize("verb", ["run", "smooth"])
def test_a_gaussian_likelihood_gives_the_kalman_filter(dim, verb):
    ours, kalman = (getattr(flt, verb)(ZS) for flt in twins(dim))
    assert_allclose(ours.means, kalman.means, atol=1e-5)
    assert_allclose(ours.covs, kalman.covs, atol=1e-5)
    assert_allclose(ours.log_likelihoods, kalman.log_likelihoods, atol=1e-5)
    assert np.isnan(ours.nis).all()


@pytest.mark.parametrize("moves", [True, False])
@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("kind", readings.KINDS)
def test_readings_follow_the_grid(kind, dim, moves):
    rng = np.random.default_rng(1)
    case = readings.simulate(readings.KINDS[kind], dim, moves, rng, 60 if dim == 1 else 8)
    divergence, (ours, *_) = readings.measure(case, rng)
    assert divergence < 0.02
    assert ours.miss < 0.2


@pytest.mark.parametrize(
    ("kind", "moves", "most"), [("sign", True, 0.005), ("volatility", False, 0.02)]
)
def test_small_skews_do_not_add_up_to_a_bias(kind, moves, most):
    rng = generator(f"{kind} readings, 1-D, {'moving' if moves else 'constant'}", 2, 0)
    case = readings.simulate(readings.KINDS[kind], 1, moves, rng, 200)
    assert readings.measure(case, rng)[1][0].error < most


@pytest.mark.parametrize(
    ("dim", "log_p"),
    [
        (1, lambda x: bell(x[:, 0] ** 2 - 2, 1e-3)),
        (1, lambda x: bell(np.sin(5 * x[:, 0]), 1e-2)),
        (1, lambda x: only(x[:, 0] > 0)),
        (1, lambda x: -np.log1p(((x[:, 0] - 1) / 1e-3) ** 2)),
        (2, lambda x: bell(np.hypot(x[:, 0] - 0.3, x[:, 1]) - 1.5, 0.05)),
        (2, lambda x: bell(x**2 - 1, 0.04).sum(axis=1)),
    ],
    ids=["two peaks", "many peaks", "edge", "spike with tails", "ring", "four peaks"],
)
def test_hard_shapes_are_found(dim, log_p):
    flt = still(of_state(log_p), dim)
    axis = np.linspace(-5, 5, 100_000 if dim == 1 else 600)
    nodes = np.stack(np.meshgrid(*dim * [axis]), axis=-1).reshape(-1, dim)
    logs, log_cell = log_p(nodes) + flt.mixture.logpdf(nodes), dim * math.log(axis[1] - axis[0])
    total = logsumexp(logs) + log_cell
    assert flt.update(0).log_likelihood == pytest.approx(total, abs=0.03)
    held = logs > logs.max() - 12
    exact = logs[held] - total
    assert np.exp(exact + log_cell) @ (exact - flt.mixture.logpdf(nodes[held])) < 0.02


@pytest.mark.parametrize(("z", "sd"), [(0.7, 1e-6), (13.5, 0.7), (60, 0.5), (1e4, 1e-3)])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_narrow_or_far_likelihood_is_found(dim, z, sd):
    flt = still(of_state(lambda x: bell(z - x.sum(axis=1), sd)), dim)
    variance = dim + sd**2
    assert flt.update(0).log_likelihood == pytest.approx(bell(z, variance**0.5), abs=0.03)
    assert flt.x.sum() == pytest.approx(z * dim / variance, abs=0.05 * sd)
    assert_allclose(flt.P.diagonal(), 1 - 1 / variance, rtol=0.05)


@pytest.mark.parametrize(("low", "high"), [(1.3, 1.3002), (12, np.inf)])
def test_a_small_or_far_support_is_found(low, high):
    flt = still(of_state(lambda x: only((x[:, 0] > low) & (x[:, 0] < high))))
    expected = math.log(norm.sf(low) - norm.sf(high))
    assert flt.update(0).log_likelihood == pytest.approx(expected, abs=0.02)
    assert flt.x[0] == pytest.approx(truncnorm.mean(low, high), abs=0.05 * flt.P[0, 0] ** 0.5)


@pytest.mark.parametrize(("low", "high"), [(-1e-4, 1e-4), (4, 4.8)], ids=["at the mean", "far out"])
def test_a_band_across_two_coordinates_is_found(low, high):
    look = np.array([0.3, math.sqrt(0.91)])
    flt = still(of_state(lambda x: only((x @ look > low) & (x @ look < high))), 2)
    expected = math.log(norm.sf(low) - norm.sf(high))
    assert flt.update(0).log_likelihood == pytest.approx(expected, abs=0.05)
    assert_allclose(flt.x, truncnorm.mean(low, high) * look, atol=0.05)
    assert look @ flt.P @ look == pytest.approx(truncnorm.var(low, high), rel=0.15)


def test_what_is_read_may_change_and_two_calls_a_step_are_enough():
    calls = []

    def log_p(z, x, look):
        calls.append(len(x))
        return bell(z - x @ look, 1.0)

    looks = np.array([[1, 1, 1], [1, -1, 1], [0, 1, 0], [1, 1, -1], [1, 2, 1], [2, 1, 1]], float)
    flt = still(Sensor.likelihood(log_p, vectorized=True), 3)
    for look in looks:
        afresh = still(Sensor.likelihood(log_p, vectorized=True), 3, flt.mixture)
        afresh.update(1.0, look=look)
        calls.clear()
        flt.update(1.0, look=look)
        assert_allclose(flt.x, afresh.x, atol=1e-12)
    assert len(calls) == 2
    assert_allclose(flt.x, np.linalg.solve(np.eye(3) + looks.T @ looks, looks.sum(0)), atol=0.005)


def test_a_sharp_likelihood_under_many_components_raises_no_doubt():
    prior = GaussianMixture(np.full(4, 0.25), [[-1], [0], [1], [2]], np.full((4, 1, 1), 0.3))
    for z in 0.4, 1.3:
        flt = still(of_state(lambda x, z=z: -np.abs(z - x[:, 0]) / 0.01 - math.log(0.02)), 1, prior)
        report = flt.update(0)
        assert not report.doubtful
        assert report.log_likelihood == pytest.approx(float(prior.logpdf(z)), abs=0.03)


def test_more_peaks_than_can_be_held_are_doubtful():
    with pytest.warns(FilterWarning, match="far more parts|too intricate"):
        assert still(of_state(lambda x: bell(np.sin(200 * x[:, 0]), 0.05))).update(0).doubtful


def test_a_coordinate_that_matters_only_in_the_tail_is_read():
    flt = still(of_state(lambda x: bell(x[:, 0], 1) + 4.0 * (x[:, 3] > 2.5)), 4)
    flt.update(0)
    gain = math.expm1(4)
    assert flt.x[3] == pytest.approx(gain * norm.pdf(2.5) / (1 + gain * norm.sf(2.5)), abs=0.04)


@pytest.mark.parametrize(
    "z", [3, True, np.int8(2), [1, 0], np.array([1.0, np.nan]), "wet", {"n": 1}]
)
def test_z_arrives_as_it_was_given(z):
    seen = []
    flt = still(Sensor.likelihood(lambda z, x: seen.append(z) or x[0]))
    flt.update(z)
    flt.run([z, None])
    flt.run_many([[z], [z]])
    assert all(each is z for each in seen)
    assert flt.x[0] == pytest.approx(2, abs=1e-4)  # e^x moves N(0, 1) by 1.


@pytest.mark.parametrize(
    ("log_p", "message"),
    [
        (lambda x: np.full(len(x), np.nan), "log_p returned NaN"),
        (lambda x: np.log(x[:, 0] + 2), "log_p returned NaN.*about 2"),
        (lambda x: np.full(len(x), np.inf), "log_p returned inf"),
        (lambda x: np.full(len(x), -np.inf), "z=7 is impossible"),
        (lambda x: np.zeros((len(x), 3)), "log_p returned shape"),
    ],
)
@pytest.mark.parametrize("dim", [1, 2])
def test_a_bad_likelihood_is_refused_and_changes_nothing(dim, log_p, message):
    flt = still(of_state(log_p), dim)
    before = flt.mixture
    with pytest.raises(ValueError, match=message):
        flt.update(7)
    assert flt.mixture is before


def test_what_cannot_apply_is_refused_by_name():
    sensor = Sensor.likelihood(gaussian, True)
    for name, attempt in {
        "R=": lambda: still(sensor).update(1, R=1),
        "a gate": lambda: still(sensor, gate=0.99).update(1),
        "in_clutter": lambda: Sensor.one_of([sensor]).in_clutter(0.1),
        "predict": lambda: sensor.predict(GaussianMixture.gaussian(0, 1)),
    }.items():
        with pytest.raises(ValueError, match=f"{name} cannot apply to Sensor.likelihood"):
            attempt()


def test_bounds_are_kept_and_counted_once():
    def log_p(z, x):
        return z * math.log(x[0]) - x[0]

    flt = still(Sensor.likelihood(log_p), 1, GaussianMixture.gaussian(1, 1), bounds=(0, np.inf))
    x = np.linspace(1e-6, 8, 8000)
    masses = truncnorm.pdf(x, -1, np.inf, 1) * x**2 * np.exp(-x) * (x[1] - x[0])
    assert flt.update(2).log_likelihood == pytest.approx(math.log(masses.sum()), abs=0.02)
    assert flt.x[0] == pytest.approx(masses @ x / masses.sum(), abs=0.02)


def test_an_angle_is_wrapped():
    def log_p(x):
        assert np.abs(x).max() <= np.pi
        return 8 * np.cos(x[:, 0] - 3.1) - math.log(i0(8))

    flt = still(of_state(log_p), 1, GaussianMixture.gaussian(-2, 100, angles=[0]))
    assert flt.update(0).log_likelihood == pytest.approx(0, abs=0.03)
    turns = np.exp(1j * flt.mixture.sample(20_000, np.random.default_rng(0))).mean()
    assert turns == pytest.approx(i1(8) / i0(8) * np.exp(3.1j), abs=0.02)


def test_one_of_weighs_likelihoods_beside_other_sensors():
    never = of_state(lambda x: np.full(len(x), -np.inf))
    sensor = Sensor.one_of([Sensor.likelihood(gaussian, True), Sensor.linear(1, 4), never])
    report = still(sensor).update(1.5, sd=1.0)
    odds = np.r_[norm.pdf(1.5, 0, np.sqrt([2, 5])), 0]
    assert_allclose(report.origins, odds / odds.sum(), atol=1e-6)
    assert report.log_likelihood == pytest.approx(math.log(odds.mean()))


def test_switching_motions():
    motion = Motion.switching([Motion.linear(1, q) for q in (0.01, 2)], [[0.9, 0.1], [0.2, 0.8]])
    ours, plain = (flt.smooth(ZS) for flt in twins(1, motion))
    assert_allclose(ours.motion_probabilities, plain.motion_probabilities, atol=0.02)
    assert_allclose(ours.means, plain.means, atol=0.02)


def test_a_late_sample_and_a_pickle():
    late, in_order = twins(history=5)[0], twins()[0]
    late.observe(2, 0.5)
    late = pickle.loads(pickle.dumps(late))
    late.observe(0, -1)
    in_order.run([-1, 0.5], [0, 2])
    assert_array_equal(late.x, in_order.x)


def test_a_parameter_of_the_likelihood_is_fitted():
    zs = np.random.default_rng(0).normal(0, 2, 15)

    def build(sd):
        sensor = Sensor.likelihood(lambda z, x: gaussian(z, x, sd), True)
        return GaussianSumFilter(GaussianMixture.gaussian(0, 1), Motion.linear(0, 1), sensor)

    fit = fit_parameters(build, {"sd": 1.0}, zs)
    assert fit.values["sd"] == pytest.approx(math.sqrt(np.mean(zs**2) - 1), rel=0.03)


def test_a_compiled_likelihood_with_inputs():
    def log_p(z, x, exposure, base=0.0):
        return z * (x[0] + base) - exposure * math.exp(x[0] + base)

    python, compiled = (
        still(Sensor.likelihood(each)).run([1, 4], sensor_inputs=2 * [{"exposure": 2.0}])
        for each in (log_p, numba.njit(log_p))
    )
    assert_allclose(compiled.means, python.means, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "g"), [("sign", np.sign), ("rounded", np.round), ("clipped", lambda s: np.fmax(s, 0))]
)
def test_a_reading_on_a_flat_is_weighed_and_warns_once(kind, g):
    zs, x = g(np.random.default_rng(0).normal(0.1, 0.3, 12)), np.linspace(-4, 4, 2001)
    flt = still(Sensor(lambda x, v: g(x + v), 0.09, vectorized=True, additive=False))
    with pytest.warns(FilterWarning, match="Sensor.likelihood") as caught:
        track = flt.run(zs)
    logs = norm.logpdf(x) + sum(
        readings.KINDS[kind].log_p(max(z, 0) if kind == "sign" else z, x) for z in zs
    )
    assert len(caught) == 1
    assert track.log_likelihood == pytest.approx(logsumexp(logs) + math.log(0.004), abs=0.2)
    assert flt.x[0] == pytest.approx(np.exp(logs - logsumexp(logs)) @ x, abs=0.02)


@pytest.mark.parametrize(
    ("g", "z", "low", "high"),
    [
        (lambda s: np.sign(s) * np.fmax(np.abs(s) - 0.02, 0), 0.0, -0.02, 0.02),
        (lambda s: np.floor(16 * s) / 16, 9.0625, 9.0625, 9.125),
    ],
    ids=["dead zone", "far step"],
)
def test_a_flat_between_the_points_is_found(g, z, low, high):
    flt = still(Sensor(lambda x, v: g(x + v), 0.25, vectorized=True, additive=False))
    with pytest.warns(FilterWarning, match="Sensor.likelihood"):
        report = flt.update(z)
    total = norm(0, math.sqrt(1.25))
    expected = math.log(total.sf(low) - total.sf(high))
    assert report.log_likelihood == pytest.approx(expected, abs=0.05)
    assert_allclose([flt.x[0], flt.P[0, 0]], [0.4 * (low + high), 0.2], atol=0.03)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_ridge_between_two_rows_of_the_grid(dim):
    normal = min(rule_for(dim, 1).normals, key=np.linalg.norm)
    look = normal / np.linalg.norm(normal)
    for z in np.linspace(0, 0.004, 9):
        flt = still(Sensor.likelihood(lambda z, x: bell(z - x @ look, 0.02), True), dim)
        assert flt.update(z).log_likelihood == pytest.approx(bell(z, math.hypot(1, 0.02)), abs=0.05)
        assert math.sqrt(look @ flt.P @ look) == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("mean", [-0.5, -1.2, -6])
def test_a_reading_beside_a_flat_is_not_dropped(mean):
    sensor = Sensor(lambda x, v: np.fmax(x + v, 0), 0.09, vectorized=True, additive=False)
    flt = still(sensor, 1, GaussianMixture.gaussian(mean, 0.16))
    assert flt.update(0.1).log_likelihood == pytest.approx(norm.logpdf(0.1, mean, 0.5), abs=0.02)
    assert_allclose([flt.x[0], flt.P[0, 0] ** 0.5], [mean + 0.64 * (0.1 - mean), 0.24], atol=0.005)


def test_one_entry_on_a_flat_and_one_beside_it():
    sensor = Sensor(lambda x, v: np.fmax(x + v, 0), [1, 1], vectorized=True, additive=False)
    flt, x = still(sensor), np.linspace(-6, 6, 1201)
    with pytest.warns(FilterWarning, match="Sensor.likelihood"):
        report = flt.update([0, 1])
    masses = norm.pdf(x) * norm.cdf(-x) * norm.pdf(1 - x) * 0.01
    assert report.log_likelihood == pytest.approx(math.log(masses.sum()), abs=0.05)
    assert flt.x[0] == pytest.approx(masses @ x / masses.sum(), abs=0.05)


def test_a_partial_row_competes_with_the_clutter_of_its_own_entries():
    flt = still(Sensor.linear(np.eye(2), [1, 1]).in_clutter(0.01, 0.9), 2)
    report = flt.update([[1, np.nan], [np.nan, np.nan], [0.5, -1], [3, 19]])
    seen = norm.pdf([[1, 0], [0.5, -1], [3, 19]], 0, math.sqrt(2))
    odds = np.r_[0.9 * seen[0, 0] / 20, 0, 0.9 * seen[1:].prod(axis=1), 0.1 * 0.01]
    assert_allclose(report.origins, odds / odds.sum(), atol=1e-6)
