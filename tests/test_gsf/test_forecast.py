"""Forecasts, the density of z, quantiles, and what a track shows of them."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gsf.plot
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, Track

LEVELS = np.array([0.005, 0.025, 0.16, 0.5, 0.84, 0.975, 0.995])
F, Q = np.array([[1, 1], [0, 0.9]]), np.diag([0.1, 0.2])
TWO_PEAKS = GaussianMixture([0.2, 0.8], [[-4, 1], [3, 2]], [np.diag([1, 4]), np.diag([0.25, 1])])


def linear(prior=TWO_PEAKS):
    return GaussianSumFilter(prior, Motion.linear(F, Q), Sensor.linear([[1, 0]], 1.0))


def test_quantiles_invert_the_distribution_function():
    levels = np.array([1e-12, *LEVELS])
    sds = np.sqrt(np.diagonal(TWO_PEAKS.covs, axis1=1, axis2=2))
    scores = (TWO_PEAKS.quantile(levels)[:, None] - TWO_PEAKS.means) / sds
    assert_allclose(TWO_PEAKS.weights @ stats.norm.cdf(scores), np.outer(levels, [1, 1]), rtol=1e-9)
    assert TWO_PEAKS.quantile(0.3).shape == (2,)
    assert_array_equal(TWO_PEAKS.quantile([0, 1]), [[-np.inf] * 2, [np.inf] * 2])


def test_quantiles_of_exact_values_and_of_very_unlike_widths():
    dice = GaussianMixture([0.25, 0.5, 0.25, 0], [1, 2, 4, 9], [0, 0, 0, 1])
    assert_allclose(dice.quantile([0, 0.2, 0.3, 0.7, 0.8, 1])[:, 0], [1, 1, 2, 2, 4, 4])
    spike = GaussianMixture([0.5, 0.5], [0, 1e9], [1e-18, 1e12])
    assert_allclose(spike.quantile(0.4), 1e-9 * stats.norm.ppf(0.8))


def test_quantiles_of_an_angle_stay_in_order_across_the_cut():
    heading = GaussianMixture([0.7, 0.3], [3.0, -3.0], [0.01, 0.01], angles=[0])
    unrolled = GaussianMixture([0.7, 0.3], [3.0, 2 * np.pi - 3], [0.01, 0.01])
    assert_allclose(heading.quantile(LEVELS), unrolled.quantile(LEVELS))
    unknown = GaussianMixture.gaussian(1.0, 1e4, angles=[0])
    assert_allclose(unknown.quantile(LEVELS)[:, 0], 1 + 2 * np.pi * (LEVELS - 0.5))


@pytest.mark.parametrize("q", [-0.1, 95, np.nan, [0.5, 2], "median"])
def test_a_quantile_needs_a_probability(q):
    with pytest.raises(ValueError, match="q must be"):
        TWO_PEAKS.quantile(q)


def test_a_linear_forecast_is_exact_and_leaves_the_filter():
    flt = linear()
    flt.run([2.0])
    mean, cov, before = flt.x, flt.P, pickle.dumps(flt)
    track = flt.forecast([1, 2, 3, 4])
    for i in range(4):
        assert_allclose(track.means[i], mean)
        assert_allclose(track.covs[i], cov)
        mean, cov = F @ mean, F @ cov @ F.T + Q
    assert pickle.dumps(flt) == before
    assert np.isnan(track.nis).all()
    assert track.log_likelihood == 0
    assert len(flt.forecast([])) == 0
    with pytest.raises(ValueError, match="before the filter's clock"):
        flt.forecast([0.5])
    with pytest.raises(TypeError, match="for n steps of dt"):
        flt.forecast(10)


def test_a_forecast_takes_dates_and_inputs_and_needs_no_sensor():
    motion = Motion(lambda x, dt, speed: x + speed * dt, lambda dt: dt)
    days = pd.date_range("2024-03-01", periods=3, tz="Europe/Oslo")
    flt = GaussianSumFilter(GaussianMixture.gaussian(0, 1), motion, time=days[0])
    track = flt.forecast(days[1:], motion_inputs=[{"speed": 1}, {"speed": -3}])
    assert_allclose(track.means[:, 0], [86400, -2 * 86400])
    assert_allclose(track.covs[:, 0, 0], [86401, 172801])


@pytest.mark.parametrize(
    ("f", "mean", "steps"),
    [
        (lambda x, dt: x + 0.3 * (x - x**3) / (1 + 0.2 * x * x), 0.05, 20),  # into two wells
        (lambda x, dt: x * np.exp(0.1 * np.tanh(x)), 0.3, 20),
        (lambda x, dt: x * np.exp(0.02 * np.tanh(x)), 0.3, 100),  # with no step that bends much
    ],
)
def test_a_forecasts_bands_hold_what_they_should(f, mean, steps):
    prior, rng = GaussianMixture.gaussian(mean, 0.04), np.random.default_rng(0)
    track = GaussianSumFilter(prior, Motion(f, 0.02 / steps, True)).forecast(np.arange(steps) + 1)
    states = prior.sample(40_000, rng)
    for _ in range(steps):
        states = f(states, 1) + rng.normal(0, np.sqrt(0.02 / steps), states.shape)
    assert_allclose(
        (states < track.mixtures[-1].quantile(LEVELS).T).mean(axis=0), LEVELS, atol=0.01
    )
    assert not track.budget_exhausted.any()


def test_a_linear_sensor_predicts_exactly():
    noise = GaussianMixture([0.9, 0.1], [0, 1], [1, 25])
    density = Sensor.linear(lambda gain: [[gain, 0]], noise).predict(TWO_PEAKS, gain=2)
    expected = GaussianMixture([0.18, 0.02, 0.72, 0.08], [-8, -7, 6, 7], [5, 29, 2, 26])
    assert_allclose(density.logpdf(np.arange(-20, 20)), expected.logpdf(np.arange(-20, 20)))
    assert_allclose(Sensor.linear([[0, 1]], 1).predict(TWO_PEAKS, R=0).cov(), TWO_PEAKS.cov()[1, 1])


@pytest.mark.parametrize("sd", [0.1, 1.0])
@pytest.mark.parametrize(
    ("sensor", "noise"),
    [
        (Sensor(np.exp, 0.0), 0.0),
        (Sensor(lambda x, v: np.exp(x + v), 0.25, vectorized=True, additive=False), 0.5),
    ],
)
def test_a_sensor_predicts_a_lognormal(sensor, noise, sd):
    quantiles = sensor.predict(GaussianMixture.gaussian(1, sd**2)).quantile(LEVELS)[:, 0]
    assert_allclose(stats.norm.cdf(np.log(quantiles), 1, np.hypot(sd, noise)), LEVELS, atol=0.003)


def test_the_density_of_z_is_the_likelihood_of_an_update():
    def h(x, east):
        return [np.hypot(x[0] - east, x[1]), np.arctan2(x[1], x[0] - east)]

    sensor = Sensor(h, [0.04, 0.01], angles=[1])
    density = sensor.predict(TWO_PEAKS, east=12)
    assert density.angles == (1,)
    for z in [9.0, 2.9], [16.0, -3.1]:
        report = linear().update(z, sensor, east=12)
        assert density.logpdf(z) == pytest.approx(report.log_likelihood, abs=0.05)


def test_compound_sensors_predict():
    near, far = Sensor.linear([[1, 0]], 1), Sensor(lambda x, shift: x[0] + shift, 4)
    either = Sensor.one_of([near, far], [3, 1])
    zs = np.arange(-9, 20)
    expected = 0.75 * near.predict(TWO_PEAKS).pdf(zs) + 0.25 * far.predict(TWO_PEAKS, shift=9).pdf(
        zs
    )
    assert_allclose(either.predict(TWO_PEAKS, shift=9).pdf(zs), expected)
    assert_allclose(either.in_clutter(0.1, 0.9).predict(TWO_PEAKS, shift=9).pdf(zs), expected)
    with pytest.raises(TypeError, match="mixture must be"):
        near.predict([0, 0])


def band_of(ax, time):
    outline = ax.collections[0].get_paths()[0].vertices
    return np.unique(outline[outline[:, 0] == time, 1])[[0, -1]]


def test_a_track_is_shaded_by_its_quantiles():
    track, (ax, plain) = linear().forecast([0, 1]), Figure().subplots(2)
    gsf.plot.track(ax, track, [0], sigmas=1)
    assert_allclose(band_of(ax, 0), TWO_PEAKS.quantile(stats.norm.cdf([-1, 1]))[:, 0])
    gsf.plot.track(plain, replace(track, mixtures=None), [0], sigmas=1)
    assert_allclose(band_of(plain, 0), 1.6 + np.array([-1, 1]) * TWO_PEAKS.cov()[0, 0] ** 0.5)


def test_the_nis_is_drawn_on_its_bounds():
    flt = GaussianSumFilter(TWO_PEAKS, Motion.linear(F, Q), Sensor.linear(np.eye(2), [1, 1]))
    track = flt.run([[5, 2], [np.nan, np.nan], [8, np.nan], [9, 1]])
    ax = gsf.plot.nis(Figure().subplots(), track, window=2, probability=0.9)
    first, _, third, fourth = track.nis
    assert_allclose(
        ax.lines[0].get_xydata().T, [[1, 3, 4], [first, (first + third) / 2, (third + fourth) / 2]]
    )
    assert_allclose(band_of(ax, 1), stats.chi2.ppf([0.05, 0.95], 2))
    assert_allclose(band_of(ax, 4), stats.chi2.ppf([0.05, 0.95], 3) / 2)
    with pytest.raises(ValueError, match="no measurements"):
        gsf.plot.nis(ax, flt.forecast([5]))


def test_a_track_that_was_stored_without_innovations_opens():
    state, old = linear().run([1.0, 2.0]).__getstate__(), Track.__new__(Track)
    del state["nis"], state["innovations"]
    old.__setstate__(state)
    assert (old.nis, old.innovations, len(old.to_frame())) == (None, None, 2)
    with pytest.raises(ValueError, match="stored without its NIS"):
        gsf.plot.nis(Figure().subplots(), old)


def test_a_track_as_a_data_frame():
    track = linear().run([1.0, 2.0, 4.0])
    frame = track.to_frame(["level", "trend"])
    assert list(frame) == ["level", "trend", "sd_level", "sd_trend"]
    assert_allclose(frame.loc[2.0], [*track.means[1], *np.sqrt(track.covs[1].diagonal())])
    assert list(track.to_frame())[:2] == ["x0", "x1"]
    for names in ["a"], ["a", "a"], "ab":
        with pytest.raises(ValueError, match="2 different names"):
            track.to_frame(names)
