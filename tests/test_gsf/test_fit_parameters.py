"""Fitting by likelihood, against closed forms."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import multivariate_normal, norm

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor, fit_parameters
from gsf.fitting.maximum import maximise
from gsf.fitting.objective import Measurements, Objective
from gsf.runs.samples import Arguments
from scenarios.bench.fits import pendulum, simulate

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
    zs = simulate(pendulum(**truth), 200, np.random.default_rng([0, 4]))
    start = {"damping": 8, "q": 0.3, "r": 0.0005}
    fit = fit_parameters(lambda **values: GaussianSumFilter(*pendulum(**values)), start, zs)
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


def kalman_log_likelihood(zs, q, r, x=0, P=1):
    total = 0
    for z in zs:
        S = P + q + r
        total -= (np.log(2 * np.pi * S) + (z - x) ** 2 / S) / 2
        x, P = x + (P + q) / S * (z - x), (P + q) * r / S
    return total


def highest(log_likelihood, q, r):
    found = minimize(lambda logs: -log_likelihood(*np.exp(logs)), np.log([q, r]))
    return dict(zip("qr", np.exp(found.x), strict=True)), -found.fun


@pytest.mark.parametrize(("q", "r"), [(1, 4), (0.05, 1), (2, 2)])
@pytest.mark.parametrize("factors", [(100, 0.01), (0.001, 100), (1000, 0.001), (0.01, 0.01)])
def test_a_fit_gets_past_a_false_maximum(q, r, factors):
    # A noise that starts far too small has no effect, once the other has made up for it.
    zs = np.cumsum(q**0.5 * NOISE[0]) + r**0.5 * NOISE[1]
    fit = fit_parameters(walker, {"q": factors[0] * q, "r": factors[1] * r}, zs)
    assert fit.log_likelihood > highest(partial(kalman_log_likelihood, zs), q, r)[1] - 0.1
    assert (fit.converged, fit.undetermined) == (True, ())


def test_a_flat_top_with_a_wall_on_one_side_is_no_ridge():
    def function(point):
        (x,) = point
        return -float(x**4 if x > 0 else 6 * np.tanh(x**4 / 6))

    assert np.isfinite(maximise(function, function, np.zeros(1), np.full(1, 9.0)).sds).all()


def test_data_that_favour_one_value_early_and_another_late():
    zs = 30 + np.repeat([0.01, 2], 1000) * np.resize(NOISE, 2000)
    with pytest.warns(FilterWarning, match="at time 1"):
        fit = fit_parameters(lambda r: independent(r=r), {"r": 1e-3}, zs)
    variance = np.mean((zs - 30) ** 2)
    assert fit.values["r"] == pytest.approx(variance, rel=0.005)
    assert fit.sds["r"] == pytest.approx(variance * (2 / 2000) ** 0.5, rel=0.05)


def test_a_bad_start_and_hopeless_values_cost_little():
    calls = []

    def build(q, r):
        sensor = Sensor(lambda x: calls.append(1) or np.exp(x), r, vectorized=True)
        return GaussianSumFilter(GaussianMixture.gaussian(0, 0.01), Motion.linear(0.9, q), sensor)

    zs = np.exp(lfilter([0.05], [1, -0.9], NOISE[0, :100])) + 0.05 * NOISE[1, :100]
    fit = fit_parameters(build, {"q": 0.25, "r": 2.5e-5}, zs)
    spent = len(calls)
    build(**fit.values).run(zs)
    assert spent < 2 * 75 * (len(calls) - spent)


@pytest.fixture
def dated_log():
    times = pd.date_range("2024-03-30", periods=200, freq="37min", tz="Europe/Paris")
    inputs = [{"shift": shift} for shift in NOISE[1]]
    return pd.DataFrame({"z": DRAWS + NOISE[1]}, times), Arguments(times, None, None, iter(inputs))


def test_a_run_is_given_up_only_when_it_is_far_off_and_far_behind(dated_log):
    calls = []

    def build(point):
        h = lambda x, shift: calls.append(shift) or x + shift  # noqa: E731
        motion = Motion.linear(1, lambda dt: 1e-6 * dt)
        sensor = Sensor(h, 4 * np.exp(point[0]), vectorized=True)
        return GaussianSumFilter(GaussianMixture.gaussian(30, 1), motion, sensor, gate=0.99)

    data = Measurements(*dated_log)
    hasty, patient = (Objective(build, data, lambda best: None, each) for each in (True, False))
    for shift, samples in (0, [200]), (-0.49, [200]), (0.6, [200]), (9, [8]), (2, range(20, 90)):
        calls.clear()
        value = hasty(point := np.array([shift], float))
        assert len(set(calls)) in samples
        assert value == pytest.approx(patient(point), rel=1e-9 if 200 in samples else 0.2)


def test_a_model_that_only_splitting_can_fit():
    # Without a split, z = e^(x/2) v tells nothing of x, so the cheaper filter sees no maximum.
    def build(mean):
        sensor = Sensor(lambda x, v: np.exp(x / 2) * v, 1, vectorized=True, additive=False)
        return GaussianSumFilter(GaussianMixture.gaussian(mean, 1), Motion.linear(1, 0), sensor)

    zs, x = np.exp(0.5) * NOISE[0, :12], np.linspace(-8, 8, 2001)
    likelihood = norm.pdf(zs[:, None], 0, np.exp(x / 2)).prod(axis=0)
    exact = minimize(lambda mean: -np.log(likelihood @ norm.pdf(x, mean)), 0).x[0]
    fit = fit_parameters(build, {"mean": -1}, zs, signed=["mean"])
    assert fit.values["mean"] == pytest.approx(exact, abs=0.15 * fit.sds["mean"])


def test_several_series_add_their_likelihoods():
    logs = [np.cumsum(0.5 * a) + b for a, b in np.split(NOISE, [30, 40, 120], axis=1)]
    own = {"zs": iter(logs[0] + 50), "prior": GaussianMixture.gaussian(50, 2)}

    def together(q, r):
        first = kalman_log_likelihood(logs[0], q, r, P=2)
        return first + sum(kalman_log_likelihood(zs, q, r) for zs in logs[1:])

    values, best = highest(together, 0.25, 1)
    fit = fit_parameters(walker, {"q": 2.5, "r": 0.1}, series=iter([own, *logs[1:]]))
    assert fit.values == pytest.approx(values, rel=0.02)
    assert fit.log_likelihood == pytest.approx(best, abs=0.01)


def test_series_in_an_array_with_shared_times_and_outliers():
    zs = np.where(np.arange(200) % 25 == 7, 130, DRAWS)
    build = partial(independent, gate=0.9999)
    fit = fit_parameters(build, {"r": 40}, series=zs.reshape(10, 20, 1), times=iter(range(20)))
    whole = fit_parameters(build, {"r": 40}, zs)
    assert fit.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.01)
    assert fit.sds["r"] == pytest.approx(DRAWS.var() * (2 / 192) ** 0.5, rel=0.1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({}, "either zs, or series"),
        ({"zs": DRAWS, "series": [DRAWS]}, "either zs, or series"),
        ({"series": []}, "series is empty"),
        ({"series": [DRAWS, [[1.0, 2.0]]]}, "series 1, sample 0"),
        ({"zs": DRAWS, "times": [1, 2]}, "times has shape"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_parameters(independent, {"r": 1}, **data)
