"""Fitting by likelihood, against closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor, fit_parameters
from scenarios.bench.hindsight import _pendulum, _simulate

pytestmark = pytest.mark.filterwarnings("error")
NOISE = np.random.default_rng(0).standard_normal((2, 200))
DRAWS = 30 + 2 * NOISE[0]


def independent(mean=30.0, r=4.0, **options):
    """A filter whose measurements are independent draws of N(mean, r)."""
    prior = GaussianMixture.gaussian(mean, 0)
    return GaussianSumFilter(prior, Motion.linear(1, 0), Sensor.linear(1, r), **options)


@pytest.mark.parametrize("start", [{"mean": 0, "r": 0.4}, {"mean": -300, "r": 40}])
def test_mean_and_variance_with_their_textbook_errors(start, capsys):
    fit = fit_parameters(independent, start, iter(DRAWS), signed=["mean"], progress=True)
    sds = {"mean": DRAWS.std() / 200**0.5, "r": DRAWS.var() * (2 / 200) ** 0.5}
    assert fit.sds == pytest.approx(sds, rel=0.05)
    assert fit.values["mean"] == pytest.approx(DRAWS.mean(), abs=0.1 * sds["mean"])
    assert fit.values["r"] == pytest.approx(DRAWS.var(), abs=0.1 * sds["r"])
    assert fit.log_likelihood == independent(**fit.values).run(DRAWS).log_likelihood
    assert (fit.converged, fit.undetermined) == (True, ())
    assert "Fitting" in capsys.readouterr().err
    assert pickle.loads(pickle.dumps(fit)) == fit


def walker(q, r):
    return GaussianSumFilter(
        GaussianMixture.gaussian(0, 1), Motion.linear(1, q), Sensor.linear(1, r)
    )


def test_a_random_walk_against_its_joint_density():
    zs, steps = np.cumsum(0.5 * NOISE[0]) + NOISE[1], np.arange(1, 201)

    def cost(logs):
        q, r = np.exp(logs)
        return -multivariate_normal(
            cov=1 + q * np.minimum.outer(steps, steps) + r * np.eye(200)
        ).logpdf(zs)

    exact = minimize(cost, [-1, 0])
    fit = fit_parameters(walker, {"q": 2.5, "r": 0.1}, zs)
    assert_allclose(list(fit.values.values()), np.exp(exact.x), rtol=0.02)
    assert_allclose(fit.log_likelihood, -exact.fun, atol=0.01)


def test_a_rough_likelihood_and_trials_that_fail():
    def build(r):
        if not 0.3 < r < 9:
            raise ArithmeticError
        return independent(30 + 0.01 * np.sin(1e4 * r), r)

    fit = fit_parameters(build, {"r": 0.4}, DRAWS)
    assert fit.values["r"] == pytest.approx(DRAWS.var(), rel=0.05)
    assert fit.sds["r"] == pytest.approx(0.1 * DRAWS.var(), rel=0.2)


@pytest.mark.parametrize(
    ("build", "free"),
    [
        (lambda mean, a, b: independent(mean, a), ("b",)),
        (lambda mean, a, b: independent(mean, a * b), ("a", "b")),
        (lambda mean, a, b: independent(mean, a + b), ("a", "b")),
    ],
)
def test_what_the_data_cannot_determine_is_named(build, free):
    with pytest.warns(FilterWarning, match=f"do not determine {free[0]}"):
        fit = fit_parameters(build, {"mean": 25, "a": 1, "b": 1}, DRAWS)
    assert fit.undetermined == free
    assert [name for name, sd in fit.sds.items() if sd == np.inf] == list(free)
    assert fit.sds["mean"] == pytest.approx(DRAWS.std() / 200**0.5, rel=0.1)


@pytest.mark.parametrize("start", [(0.1, 0.1), (0.2, 25), (3, 0.1), (20, 1), (1.5, 2.5)])
@pytest.mark.parametrize("r", [np.add, np.hypot])
def test_neither_of_two_noises_that_only_add_up_is_called_sound(r, start):
    with pytest.warns(FilterWarning, match="do not determine a"):
        fit = fit_parameters(
            lambda a, b: independent(r=r(a, b)), dict(zip("ab", start, strict=True)), DRAWS
        )
    assert fit.undetermined == ("a", "b")


def test_one_parameter_does_not_run_off_to_make_up_for_another():
    # With r too small, ever more damping and q gain, up to a false maximum of white noise.
    truth = {"damping": 0.8, "q": 0.03, "r": 0.005}
    zs = _simulate(_pendulum(**truth), 200, np.random.default_rng([0, 4]))
    start = {"damping": 8, "q": 0.3, "r": 0.0005}
    fit = fit_parameters(lambda **values: GaussianSumFilter(*_pendulum(**values)), start, zs)
    assert fit.values == pytest.approx(truth, rel=0.3)


def test_a_noise_that_is_absent_is_not_given_a_value():
    with pytest.warns(FilterWarning, match="do not determine q"):
        fit = fit_parameters(walker, {"q": 1, "r": 1}, NOISE[0] - np.roll(NOISE[0], 1))
    assert fit.sds["r"] < 0.3


def test_a_best_value_at_the_edge_of_what_works_is_not_called_sound():
    def build(r):
        assert r < 2
        return independent(r=r)

    with pytest.warns(FilterWarning):
        assert fit_parameters(build, {"r": 1}, DRAWS).sds["r"] == np.inf


@pytest.mark.parametrize("start", [1e-4, 400])
def test_the_gate_neither_flatters_a_fit_nor_lets_outliers_rule_it(start):
    zs = np.where(np.arange(200) % 25 == 0, 130, DRAWS)
    fit = fit_parameters(lambda r: independent(r=r, gate=0.9999), {"r": start}, zs)
    assert fit.values["r"] == pytest.approx(DRAWS.var(), rel=0.1)


@pytest.mark.parametrize(
    ("build", "start", "options", "message"),
    [
        (independent, {"r": -1}, {}, "named in signed="),
        (independent, {"r": 1}, {"signed": ["bias"]}, "'bias', which is not among r"),
        (independent, {}, {}, "at least one"),
        (lambda r: None, {"r": 1}, {}, "what build returns"),
        (lambda q: None, {"r": 1}, {}, "unexpected keyword argument 'r'"),
        (lambda r, flt=independent(): flt, {"r": 1}, {}, "a new filter"),  # noqa: B008
    ],
)
def test_bad_arguments_are_named(build, start, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_parameters(build, start, DRAWS, **options)
