"""Models that are undefined somewhere, and states that are bounded."""

import math
import pickle
import traceback

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import interp1d
from scipy.stats import norm, truncnorm

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, propagate

pytestmark = pytest.mark.filterwarnings("error")
gaussian = GaussianMixture.gaussian
STILL = Motion.linear(1, 0)
TABLE = interp1d([0, 0.5, 1], [3, 3.3, 4.1])


def moments(flt):
    return flt.x[0], np.sqrt(flt.P[0, 0])


def on_grid(density, low, high):
    x = np.linspace(low, high, 200_001)[1:-1]
    masses = density(x) * (x[1] - x[0])
    mean = masses @ x / masses.sum()
    return mean, np.sqrt(masses @ (x - mean) ** 2 / masses.sum()), np.log(masses.sum())


@pytest.mark.parametrize(
    ("h", "vectorized"),
    [
        (np.sqrt, True),
        (np.sqrt, False),
        (lambda x: math.sqrt(x[0]), False),
        (lambda x: float(x[0]) ** 0.5, False),
        (lambda x: [math.sqrt(x[0])] if x[0] >= 0 else np.nan, False),
        (lambda x: [math.sqrt(value) for value in x[:, 0]], True),
    ],
)
def test_a_root_of_a_tail(h, vectorized):
    flt = GaussianSumFilter(
        gaussian(0.5, 0.15**2), STILL, Sensor(h, 0.02**2, vectorized=vectorized)
    )
    flt.update(0.65)
    assert_allclose(moments(flt), [0.4259, 0.0257], atol=5e-4)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("z", [3.7, 4.1, 4.13])
def test_a_table_up_to_its_end(vectorized, z):
    flt = GaussianSumFilter(gaussian(0.8, 0.01), STILL, Sensor(TABLE, 1e-4, vectorized=vectorized))
    step = flt.update(z)
    mean, sd, log_mass = on_grid(
        lambda x: norm.pdf(x, 0.8, 0.1) * norm.pdf(z, TABLE(x), 0.01), 0, 1
    )
    assert_allclose(moments(flt), [mean, sd], atol=0.07 * sd)
    assert_allclose(step.log_likelihood, log_mass, atol=0.05)


@pytest.mark.parametrize("f", [lambda x, dt: np.sqrt(x), lambda x, dt: math.sqrt(x[0])])
def test_a_prediction_drops_the_tail_that_has_no_image(f):
    flt = GaussianSumFilter(gaussian(1, 1), Motion(f, 0))
    flt.predict()
    roots = np.sqrt(truncnorm(-1, np.inf, 1, 1).ppf(np.linspace(0, 1, 10_001)[1:-1]))
    assert_allclose(moments(flt), [roots.mean(), roots.std()], atol=0.015)


def test_a_slanting_edge_in_propagate():
    prior = gaussian([1, 0.5], [[1, 0.3], [0.3, 0.5]])
    pushed = propagate(prior, lambda x: [math.sqrt(x[0] + x[1]), x[1]])
    x = prior.sample(400_000, 0)
    x = x[x.sum(axis=1) > 0]
    images = np.column_stack([np.sqrt(x.sum(axis=1)), x[:, 1]])
    assert_allclose(pushed.mean(), images.mean(axis=0), atol=0.02)
    assert_allclose(pushed.cov(), np.cov(images.T), atol=0.02)


def test_a_pole_at_the_very_mean():
    flt = GaussianSumFilter(gaussian(0, 1), STILL, Sensor(lambda x: 1 / float(x[0]), 0.01))
    flt.update(2)
    mean, sd, _ = on_grid(lambda x: norm.pdf(x) * norm.pdf(2, 1 / x, 0.1), 0, 3)
    assert_allclose(moments(flt), [mean, sd], atol=0.002)


@pytest.mark.parametrize("f", [lambda x, dt: np.sqrt(x), lambda x, dt: math.sqrt(x[0])])
def test_much_of_the_mass_outside(f):
    with pytest.raises(ValueError, match=r"f (returned|raised) .* point \[-0\.9\].* 4\d%.*bounds="):
        GaussianSumFilter(gaussian(0.1, 1), Motion(f, 0)).predict()


def misspelt_in_a_tail(x):
    return x if x[0] > -2 else x.clipp(-2)


def too_short(x):
    return x[3]


def for_one_point(x):
    return x if x > 0 else -x


@pytest.mark.parametrize(
    ("h", "vectorized", "kind"),
    [
        (misspelt_in_a_tail, False, AttributeError),
        (too_short, False, IndexError),
        (for_one_point, True, ValueError),
    ],
)
def test_a_bug_surfaces_with_its_own_traceback(h, vectorized, kind):
    with pytest.raises(kind) as caught:
        GaussianSumFilter(gaussian(0, 1), STILL, Sensor(h, 1, vectorized=vectorized)).update(0)
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == h.__name__


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("z", [-0.4, 3.0, -6.0])
def test_a_bound(linear, z):
    sensor = Sensor.linear(1, 1) if linear else Sensor(lambda x: x, 1)
    flt = GaussianSumFilter(gaussian(0.2, 1), STILL, sensor, bounds=(0, np.inf))
    step = flt.update(z)
    exact = on_grid(lambda x: norm.pdf(x, 0.2) * norm.pdf(z, x) / norm.cdf(0.2), 0, 10)
    assert_allclose(moments(flt), exact[:2], atol=0.04 * exact[1])
    assert_allclose(step.log_likelihood, exact[2], atol=0.04)


def test_a_still_state_does_not_creep_away_from_its_bound():
    flt = GaussianSumFilter(gaussian(0.2, 1), STILL, Sensor.linear(1, 1e12), bounds=(0, np.inf))
    flt.run(np.zeros(300))
    exact = truncnorm(-0.2, np.inf, 0.2, 1)
    assert_allclose(moments(flt), [exact.mean(), exact.std()], atol=0.03)


@pytest.mark.parametrize("options", [{}, {"splitter": None}, {"max_components": 2}])
def test_models_are_never_called_outside(options):
    low, high, seen = np.array([0, -np.inf, -1]), np.array([1, 2, 1]), []

    def f(x, dt):
        seen.append(x.copy())
        return np.column_stack([x[:, 0] + 0.2 * x[:, 2], x[:, 1] + np.sqrt(x[:, 0]), x[:, 2]])

    def h(x):
        seen.append(x.copy())
        return np.column_stack([np.log(x[:, 0]), x[:, 1]])

    prior = gaussian([0.5, 0, 0], [1e4, 1, 1], angles=[2])
    sensor = Sensor(h, [0.01, 1], vectorized=True)
    flt = GaussianSumFilter(
        prior, Motion(f, [0.01] * 3, True), sensor, bounds=(low, high), **options
    )
    track = flt.run([[-1, 0.5], [-0.5, 1.5], None, [0.1, 3], [0, 2]])
    points = np.vstack([*seen, track.means])
    assert ((points >= low) & (points <= high)).all()
    assert flt.x[0] > 0.8


def test_a_vague_prior_between_bounds_is_uniform():
    flt = GaussianSumFilter(gaussian(0, 1e12), STILL, Sensor(TABLE, 1e-4), bounds=(0, 1))
    assert_allclose(moments(flt), [0.5, 12**-0.5], atol=0.003)
    assert_allclose(flt.update(3.7).log_likelihood, -np.log(1.6), atol=0.1)
    assert_allclose(moments(flt), [0.75, 0.01 / 1.6], atol=3e-4)


def test_a_prediction_that_overshoots_stays_at_the_bound():
    flt = GaussianSumFilter(gaussian(0.9, 1e-6), Motion(lambda x, dt: x + dt, 0), bounds=(0, 1))
    flt.predict(0.5)
    flt.predict(0.5)
    assert 0.999 < flt.x[0] <= 1


def test_bounds_survive_a_checkpoint():
    flt = GaussianSumFilter(
        gaussian(0.2, 1), Motion.linear(1, 0.1), Sensor.linear(1, 1), bounds=(0, 3)
    )
    again = pickle.loads(pickle.dumps(flt))
    assert_array_equal(again.run([-1, -2]).means, flt.run([-1, -2]).means)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (0, "a pair"),
        ((1, 0), "low below high"),
        ((0, None), "np.inf"),
        (([0, 0, 0], 1), r"shape \(3,\)"),
        ((0, 7), "on an angle"),
        (([500, -np.inf], np.inf), "no mass within"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GaussianSumFilter(
            gaussian([0, 0], [1, 1], [1]), Motion.linear(np.eye(2), [0, 0]), bounds=bounds
        )


def test_a_narrow_mode_on_a_bound_is_cut_although_the_mixture_is_wide():
    prior = GaussianMixture([0.5, 0.5], [[0.0], [1000.0]], [[[1.0]], [[1.0]]])
    flt = GaussianSumFilter(prior, Motion.linear(1.0, 1.0), bounds=(0, np.inf))
    assert_allclose(flt.x, (0.25 * np.sqrt(2 / np.pi) + 0.5 * 1000) / 0.75, rtol=1e-3)
