"""Each test stands for a kind of fault that trips users of sigma-point filters."""

import copy
import pickle

import numpy as np
import pytest
from filterpy.kalman import JulierSigmaPoints, MerweScaledSigmaPoints, SimplexSigmaPoints
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from scipy.stats import norm

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from splitting import DeMarsSplitter, FaubelSplitter, L2Splitter, LeutnantSplitter

DEGREE = np.pi / 180
either_splitter = pytest.mark.parametrize("splitter", [None, L2Splitter()], ids=["unsplit", "l2"])


def stay(x, dt):
    return x


def look(x):
    return x


def scalar_filter(mean=0.0, var=1.0, Q=1.0, R=1.0, f=stay, h=look, angles=(), **options):
    prior = GaussianMixture.gaussian(mean, var, angles)
    return GaussianSumFilter(prior, Motion(f, Q), Sensor(h, R, angles), **options)


def still_filter(mean, cov, sensor, **options):
    motion = Motion(stay, np.zeros_like(cov, dtype=float))
    return GaussianSumFilter(GaussianMixture.gaussian(mean, cov), motion, sensor, **options)


def assert_normal(flt, mean, var, tol=1e-9):
    assert_allclose(flt.x, np.atleast_1d(mean), atol=tol)
    assert_allclose(flt.P, np.atleast_2d(var), atol=tol)


@either_splitter
def test_very_precise_sensor(splitter):
    flt = scalar_filter(var=1e8, Q=0, R=1e-10, splitter=splitter)
    flt.update(1)
    flt.predict()
    assert_allclose(flt.P, 1e-10, rtol=1e-6)
    assert_allclose(flt.x, 1, rtol=1e-9)


def test_very_precise_sensor_of_a_difference_is_remembered():
    # The covariance has a condition number of 1e18, which only its square root can hold.
    flt = still_filter([0, 0], 1e8 * np.eye(2), Sensor.linear([1, -1], 1e-10))
    flt.update(1.0)
    assert_allclose(flt.update(1.0).innovation_cov, 2e-10, rtol=1e-4)


@either_splitter
def test_state_known_exactly(splitter):
    flt = still_filter([3, 0], np.diag([0, 1]), Sensor(lambda x: x[0] + x[1], 1), splitter=splitter)
    flt.predict()
    flt.update(5)
    assert flt.x[0] == 3
    assert flt.P[0, 0] == 0
    assert_normal(flt, [3, 1], np.diag([0, 0.5]))


@either_splitter
@pytest.mark.parametrize("origin", [0.0, 0.3, 1e5])
@pytest.mark.parametrize("linear", [False, True])
def test_noise_free_constraint_can_be_repeated(splitter, origin, linear):
    sensor = Sensor.linear([0.3, -0.3], 0) if linear else Sensor(lambda x: 0.3 * (x[0] - x[1]), 0)
    flt = still_filter([origin + 1, origin], np.diag([1, 3]), sensor, splitter=splitter)
    for _ in range(5):
        step = flt.update(0)
        flt.predict()
        assert np.isfinite(step.log_likelihood)
        assert_normal(flt, [origin + 0.75] * 2, np.full((2, 2), 0.75), tol=1e-8)


@either_splitter
def test_redundant_noise_free_outputs(splitter):
    sensor = Sensor(lambda x: [x[0], 3 * x[0], x[1]], np.diag([0, 0, 1]))
    flt = still_filter([0, 0], [[1, 0.5], [0.5, 1]], sensor, splitter=splitter)
    flt.update([2, 6, 1])
    assert_normal(flt, [2, 1], np.diag([0, 0.75 / 1.75]))


def test_noise_free_contradiction_is_impossible_but_harmless():
    flt = scalar_filter(mean=2, var=0, R=0)
    assert flt.update(3).log_likelihood == -np.inf
    assert_normal(flt, 2, 0)


def test_negative_centre_weight():
    rule = MerweScaledSigmaPoints(4, alpha=1, beta=0, kappa=-1)
    sensor = Sensor(lambda x: x @ x, 10)
    unsplit = still_filter(np.zeros(4), np.eye(4), sensor, rule=rule, splitter=None)
    with pytest.warns(RuntimeWarning, match="negative variance"):
        step = unsplit.update(4)
    assert_allclose(step.innovation_cov, 8 + 10)  # χ² with four degrees of freedom
    split = still_filter(np.zeros(4), np.eye(4), sensor, rule=rule)
    assert_allclose(split.update(4).innovation_cov, 8 + 10, rtol=0.05)


@pytest.mark.parametrize(
    "rule",
    [
        "ckf",
        "ukf",
        MerweScaledSigmaPoints(1, 1e-3, 2, 0),
        JulierSigmaPoints(1, 2),
        JulierSigmaPoints(1, -0.5),
        SimplexSigmaPoints(1),
    ],
)
@pytest.mark.parametrize(
    "splitter",
    [
        None,
        L2Splitter(),
        L2Splitter(7, 0.4),
        FaubelSplitter(2),
        DeMarsSplitter(3),
        LeutnantSplitter(5),
    ],
)
@pytest.mark.filterwarnings("error")
def test_linear_model(rule, splitter):
    flt = scalar_filter(rule=rule, splitter=splitter)
    assert flt.predict().splits == flt.update(3).splits == 0
    assert len(flt.mixture) == 1
    assert_normal(flt, 2, 2 / 3)


@either_splitter
@pytest.mark.filterwarnings("ignore:invalid value")
def test_nan_from_the_model(splitter):
    flt = scalar_filter(mean=0.1, f=lambda x, dt: np.sqrt(x, out=x), splitter=splitter)
    before = flt.mixture
    with pytest.raises(ValueError, match=r"f returned \[nan\] at the point \[-0\.9\]"):
        flt.predict()
    assert flt.mixture is before
    assert flt.time == 0


@either_splitter
@pytest.mark.parametrize("h", [look, lambda x: np.arctan2(np.sin(x), np.cos(x))])
def test_angle_in_the_state(splitter, h):
    var = 4 * DEGREE**2
    flt = scalar_filter(179 * DEGREE, var, R=var, h=h, angles=[0], splitter=splitter)
    step = flt.update(-177 * DEGREE)
    assert_allclose(step.innovation, 4 * DEGREE)
    assert step.splits == 0
    assert_normal(flt, -179 * DEGREE, 2 * DEGREE**2)


@either_splitter
@pytest.mark.parametrize(
    "rule", ["ckf", MerweScaledSigmaPoints(1, 1e-3, 2, 0), JulierSigmaPoints(1, 3)]
)
@pytest.mark.parametrize("f", [stay, lambda x, dt: np.arctan2(np.sin(x), np.cos(x))])
def test_wide_angle(splitter, rule, f):
    flt = scalar_filter(0, 4, Q=0, f=f, angles=[0], rule=rule, splitter=splitter)
    assert flt.predict().splits == 0
    assert_normal(flt, 0, 4, tol=1e-8)


@pytest.mark.parametrize("gap", [None, np.nan, [np.nan], np.ma.masked, np.ma.array([7], mask=True)])
def test_gaps(gap):
    track = scalar_filter().run([gap, 4])
    assert_allclose(track.means.ravel(), [0, 3], atol=1e-12)
    assert_allclose(track.covs.ravel(), [2, 0.75])
    assert_allclose(track.log_likelihood, norm.logpdf(4, 0, 2))


@pytest.mark.parametrize("sensor", [Sensor(look, np.eye(2)), Sensor.linear(np.eye(2), np.eye(2))])
def test_part_of_z_missing(sensor):
    flt = still_filter([0, 0], [[1, 0.5], [0.5, 1]], sensor)
    assert flt.update(None).log_likelihood == 0
    step = flt.update([2, np.nan])
    assert_allclose(flt.x, [1, 0.5])
    assert_allclose(step.log_likelihood, -2.265512, atol=1e-6)
    assert_allclose(step.innovation, [2, np.nan])


def test_uneven_times():
    flt = scalar_filter(Q=lambda dt: dt)
    track = flt.run([None] * 4, times=[0.1, 0.5, 0.5, 2])
    assert_allclose(track.covs.ravel(), [1.1, 1.5, 1.5, 3])
    assert flt.time == 2


def test_a_run_may_start_where_rounded_steps_ended():
    flt = scalar_filter()
    for _ in range(3):
        flt.predict(0.1)
    assert_allclose(flt.run([None], [0.3]).covs, 4)


def test_late_sample():
    flt = scalar_filter()
    with pytest.raises(ValueError, match=r"sample 2 at time 4\.0 is before sample 1 at 5\.0"):
        flt.run([1, 2, 3], times=[3, 5, 4])
    assert_normal(flt, 0, 1)


def test_several_sensors_in_either_order():
    readings = [(Sensor(look, np.diag([1, 2])), [1, 2]), (Sensor(lambda x: x[0] - x[1], 0.5), 3)]
    H = np.array([[1, 0], [0, 1], [1, -1]])
    weighted = H.T / [1, 2, 0.5]
    cov = np.linalg.inv(np.eye(2) + weighted @ H)
    for order in (readings, readings[::-1]):
        flt = still_filter([0, 0], np.eye(2), None)
        for sensor, z in order:
            flt.update(z, sensor)
        assert_normal(flt, cov @ weighted @ [1, 2, 3], cov)


@pytest.mark.parametrize("z", [2, 2.0, [2], np.array([2]), np.array([[2]]), np.float32(2)])
@pytest.mark.parametrize("R", [1, [1], [[1]], np.array([[1]])])
def test_shapes_read_as_meant(z, R):
    flt = scalar_filter(mean=np.array([0]), var=np.array([[1]]), R=5)
    flt.update(z, R=R)
    assert_normal(flt, 1, 0.5)


def test_column_and_sequence_of_one():
    flt = still_filter([[0], [0]], np.eye(2), Sensor(lambda x: x[:, None], np.eye(2)))
    assert_allclose(flt.run([np.array([[2], [4]])]).means, [[1, 2]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z": 1.0}, r"\(1,\).*\(2, 2\)"),
        ({"z": [1, 2, 3]}, r"\(3,\).*\(2, 2\)"),
        ({"z": np.eye(2)}, r"z has shape \(2, 2\)"),
        ({"z": [1, 2], "R": 1.0}, r"\(2,\).*\(1, 1\)"),
        ({"z": [1, 2], "R": [[1, 1]]}, r"R has shape \(1, 2\)"),
        ({"z": [1, np.inf]}, "z must be finite"),
        ({"z": ["a", "b"]}, "z must be real numbers"),
        (
            {"z": [1, 2], "sensor": Sensor(lambda x: x[0], np.eye(2))},
            r"h returned shape \(\).*\(2,\)",
        ),
        (
            {"z": [1, 2], "sensor": Sensor(lambda x: x.T, np.eye(2), vectorized=True)},
            r"h returned shape \(2, \d+\).*\(\d+, 2\)",
        ),
        ({"z": [1, 2], "sensor": Sensor.linear([1, 0], np.eye(2))}, r"\(1, 2\).*\(2, 2\)"),
    ],
)
def test_shapes_are_never_broadcast(arguments, message):
    flt = still_filter([0, 0], np.eye(2), Sensor(look, np.eye(2)))
    with pytest.raises(ValueError, match=message):
        flt.update(**arguments)
    assert_normal(flt, [0, 0], np.eye(2))


@either_splitter
def test_gross_outlier(splitter):
    means = np.array([0, 0.02])
    prior = GaussianMixture([0.7, 0.3], means, [1, 1])
    z = 100 * np.sqrt(2)
    flt = GaussianSumFilter(prior, Motion(stay, 0), Sensor(look, 1), splitter, tolerance=1e-15)
    step = flt.update(z)
    terms = np.log([0.7, 0.3]) + norm.logpdf(z, means, np.sqrt(2))
    assert_allclose(step.log_likelihood, logsumexp(terms))
    assert_allclose(flt.mixture.weights, np.exp(terms - logsumexp(terms)))


def test_gross_outlier_through_a_curved_sensor():
    flt = scalar_filter(h=np.tanh, R=0.01)
    step = flt.update(1e4)
    assert np.isfinite([step.log_likelihood, *flt.x, *flt.P.ravel()]).all()
    assert_allclose(flt.mixture.weights.sum(), 1)


@pytest.mark.parametrize(("splitter", "var"), [(None, 2.0), (L2Splitter(), 2.25)])
def test_noise_inside_f(splitter, var):
    motion = Motion(lambda x, w, dt: x * (1 + w), 0.25, additive=False)
    flt = GaussianSumFilter(GaussianMixture.gaussian(2, 1), motion, splitter=splitter)
    assert (flt.predict().splits > 0) == (splitter is not None)
    assert_normal(flt, 2, var, tol=1e-3)


def test_control_input():
    options = {"mean": 1, "Q": 0, "f": lambda x, dt, u: x + u * dt}
    flt = scalar_filter(**options)
    flt.predict(0.5, u=2)
    assert_normal(flt, 2, 1)
    track = scalar_filter(**options).run([None] * 2, [0.5, 1], motion_inputs=[{"u": 2}, {"u": -6}])
    assert_allclose(track.means.ravel(), [2, -1])


def swing(x, dt):
    return x + np.sin(x)


def swing_in_place(x, dt):
    x[...] += np.sin(x)
    return x


@pytest.mark.parametrize("vectorized", [False, True])
def test_model_that_writes_to_its_argument(vectorized):
    prior = GaussianMixture.gaussian(1, 1)
    pure, writing = (
        GaussianSumFilter(prior, Motion(f, 0.1, vectorized), Sensor(np.square, 1)).run([2, 5])
        for f in (swing, swing_in_place)
    )
    assert_array_equal(pure.means, writing.means)
    assert_array_equal(prior.means, [[1]])


def test_model_that_reuses_its_result():
    buffer = np.empty(1)
    flt = scalar_filter(h=lambda x: np.multiply(x, 1, out=buffer))
    flt.update(2)
    assert_normal(flt, 1, 0.5)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_checkpoint(clone):
    flt = scalar_filter(f=swing, h=np.square, gate=0.9999)
    flt.run([1, 4])
    restored = clone(flt)
    unbroken, resumed = flt.run([6, 3], [4, 5]), restored.run([6, 3], [4, 5])
    assert unbroken.components.min() > 1
    assert_array_equal(unbroken.means, resumed.means)
    assert_array_equal(unbroken.covs, resumed.covs)


def test_checkpoint_from_a_later_release_is_refused():
    flt = scalar_filter()
    with pytest.raises(ValueError, match="format 99"):
        flt.__setstate__({**flt.__getstate__(), "format": 99})


def test_innovation_statistics():
    step = scalar_filter().update(2)
    assert_allclose(step.innovation, [2])
    assert_allclose(step.innovation_cov, [[2]])
    assert_allclose(step.log_likelihood, -2.265512, atol=1e-6)
