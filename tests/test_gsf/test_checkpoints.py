"""What was stored in an earlier format still opens. Never remake the files here: add new ones."""

import pickle
import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor
from splitting import L2Splitter

PRIOR = GaussianMixture([1, 3], [[3, 3.1], [4, -3.1]], [np.diag([1, 0.1])] * 2, angles=[1])


@pytest.fixture
def stored():
    return pickle.loads(Path(__file__).with_name("checkpoint-format-1.pickle").read_bytes())


def test_format_1_filter_goes_on_like_a_new_one(stored):
    fresh = GaussianSumFilter(
        PRIOR,
        Motion.linear(np.eye(2), np.diag([0.5, 0.01])),
        Sensor(np.linalg.norm, GaussianMixture([0.9, 0.1], [0, 0.5], [0.04, 1])),
        L2Splitter(n=5, sigma=0.6, preserve_variance=True),
        "ukf",
        12,
        tolerance=0.02,
        gate=0.999,
        time=7.0,
    )
    old, new = (flt.run([5.0, 90.0, 4.5]) for flt in (stored["filter"], fresh))
    assert old.times.tolist() == [8, 9, 10]
    assert old.rejected.tolist() == [False, True, False]
    assert_allclose(old.means, new.means)
    assert_allclose(old.covs, new.covs)


def test_format_1_track_is_whole(stored):
    track = stored["track"]
    # One Kalman update of each component: variance 2 before, gain 2/3, equal likelihoods.
    assert_allclose(track.mixtures[0].means[:, 0], [3 + 1 / 3, 4 - 1 / 3])
    assert_allclose(track.mixtures[0].weights, [0.25, 0.75])
    assert_allclose(track.covs, [mixture.cov() for mixture in track.mixtures])
    assert_allclose(track.log_likelihood, -0.5 * (np.log(6 * np.pi) + 0.25 / 3))


@pytest.fixture
def every_kind():
    return pickle.loads(Path(__file__).with_name("every-kind-format-1.pickle").read_bytes())


@pytest.mark.parametrize("name", ["tracker", "noise inside", "filterpy UKF", "filterpy CKF"])
def test_format_1_filters_go_on_as_they_did(every_kind, name):
    run = every_kind["runs"][name]
    again = pickle.loads(pickle.dumps(run["filter"]))
    for flt in (run["filter"], again):
        track = flt.run(run["zs"])
        sds = np.sqrt(np.diagonal(track.covs, axis1=1, axis2=2))
        assert np.abs((track.means - run["means"]) / sds).max() < 0.05


def test_format_1_adapter_keeps_filterpys_attributes(every_kind):
    ukf = every_kind["runs"]["filterpy UKF"]["filter"]
    assert_allclose(ukf.Q, 0.2 * np.eye(2))
    assert_allclose(ukf.P_prior, 1.1 * np.eye(2))
    assert ukf.z == [9.5, 15]
    ukf.predict()
    assert_allclose(ukf.P, ukf.P_post + ukf.Q)


def test_format_1_results_are_whole(every_kind):
    for name in ("prediction", "update", "track", "lean track", "mode", "probe", "score"):
        assert all(hasattr(every_kind[name], f.name) for f in fields(every_kind[name]))
    assert_allclose(every_kind["update"].innovation_cov, 4)
    assert every_kind["track"].rejected.tolist() == [False, False, True]
    assert every_kind["lean track"].mixtures is None
    assert_allclose(every_kind["split"].weights, L2Splitter(7, 0.4).split().weights)


@pytest.fixture
def format_2():
    return pickle.loads(Path(__file__).with_name("every-kind-format-2.pickle").read_bytes())


def assert_same_estimate(means, covs, stored_means, stored_covs):
    sds, stored_sds = (np.sqrt(np.diagonal(c, axis1=-2, axis2=-1)) for c in (covs, stored_covs))
    assert np.abs((means - stored_means) / stored_sds).max() < 0.05
    assert_allclose(sds, stored_sds, rtol=0.05)


@pytest.mark.parametrize(
    "name",
    [
        *["tracker", "noise inside", "filterpy UKF", "filterpy CKF", "switching", "one of"],
        *["clutter", "field of view", "bounds", "unsplit", "one Gaussian", "idle", "in doubt"],
    ],
)
def test_format_2_filters_go_on_as_they_did(format_2, name):
    run = format_2["runs"][name]
    again = pickle.loads(pickle.dumps(run["filter"]))
    for flt in (run["filter"], again):
        assert_allclose(flt.x, run["x"], atol=1e-12)
        assert_allclose(flt.P, run["P"], atol=1e-12)
        track = flt.run(run["zs"])
        assert_same_estimate(track.means, track.covs, run["means"], run["covs"])


def test_format_2_filter_keeps_its_doubt_and_does_not_warn_again(format_2):
    flt = format_2["runs"]["in doubt"]["filter"]
    with warnings.catch_warnings(action="error", category=FilterWarning):
        assert flt.predict().doubtful
        assert flt.update(9.0).doubtful
    assert not format_2["runs"]["idle"]["filter"].predict().doubtful


def test_format_2_filter_keeps_which_motion_it_is_in(format_2):
    run = format_2["runs"]["switching"]
    assert_allclose(run["filter"].motion_probabilities, run["motion_probabilities"])


def test_format_2_history_takes_a_late_sample(format_2):
    stored = format_2["history"]
    for flt in (pickle.loads(pickle.dumps(stored["filter"])), stored["filter"]):
        flt.observe(*stored["late"])
        assert flt.time == 4
        assert_same_estimate(flt.x, flt.P, stored["mean"], stored["cov"])


def test_format_2_adapter_keeps_filterpys_attributes(format_2):
    test_format_1_adapter_keeps_filterpys_attributes(format_2)


def test_format_2_results_are_whole(format_2):
    test_format_1_results_are_whole(format_2)
    # z = 0 has variance 2 under the first motion, and 4 under the second.
    odds = np.array([np.sqrt(2), 1])
    assert_allclose(format_2["switching track"].motion_probabilities, [odds / odds.sum()])
    assert_allclose(format_2["smoothed track"].means, 1)
    assert_allclose([mixture.cov() for mixture in format_2["smoothed track"].mixtures], 1 / 3)
    assert format_2["doubtful track"].doubtful[[0, -1]].tolist() == [False, True]
    assert format_2["doubtful prediction"].doubtful
    assert_allclose(format_2["update with origins"].origins, [0.75, 0.25])
    fit = format_2["fit"]  # of a variance, from 50 samples of ±2
    assert_allclose([fit.values["r"], fit.sds["r"]], [4, 4 * np.sqrt(2 / 50)], rtol=0.05)
    assert_allclose(fit.log_likelihood, -25 * (np.log(8 * np.pi) + 1), atol=0.05)
    assert (fit.converged, fit.undetermined, fit.evaluations > 1) == (True, (), True)


def test_format_2_stone_soup_goes_on_as_it_did(format_2):
    hypothesis = pytest.importorskip("stonesoup.types.hypothesis")
    stored = pickle.loads(format_2["Stone Soup"])
    state, detection = stored["state"], stored["detection"]
    assert len(state.mixture) > 1
    assert_allclose(state.mixture.cov(), state.covar)
    assert_allclose(state.hypothesis.prediction.mixture.mean(), [1000, 0, 1000, 0], atol=1e-6)
    assert stored["predictor"].max_components == 16
    prediction = stored["predictor"].predict(state, detection.timestamp)
    after = stored["updater"].update(hypothesis.SingleHypothesis(prediction, detection))
    assert np.abs((after.mean - stored["mean"]).ravel() / np.diag(after.covar) ** 0.5).max() < 0.05


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        GaussianMixture.__new__(GaussianMixture).__setstate__({"format": 99})
