"""What was stored in an earlier format still opens. Never remake the files here: add new ones."""

import pickle
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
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


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        GaussianMixture.__new__(GaussianMixture).__setstate__({"format": 99})
