"""What was stored in an earlier format still opens. Never remake the files here: add new ones."""

import io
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
    return opened("every-kind-format-1")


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


def stored_bytes(name):
    return Path(__file__).with_name(f"{name}.pickle").read_bytes()


class Reader(pickle.Unpickler):
    def find_class(self, module, name):
        # Functions of SciPy are pickled by private modules, which differ between its versions.
        public = ".".join(module.split(".")[:2]) if module.startswith("scipy.") else module
        return super().find_class(public, name)


def opened(name):
    return Reader(io.BytesIO(stored_bytes(name))).load()


@pytest.fixture(params=[2, 3])
def later(request):
    return opened(f"every-kind-format-{request.param}")


@pytest.fixture
def format_3():
    return opened("every-kind-format-3")


def assert_components(mixture, weights, means, covs):
    assert len(mixture) == len(weights)
    assert_allclose(mixture.weights, weights, rtol=1e-12)
    assert_allclose(mixture.means, means, rtol=1e-12, atol=1e-12)
    assert_allclose(mixture.covs, covs, rtol=1e-12, atol=1e-12)


class Raw:
    """An object's stored state, read by none of the library's code."""

    def __init__(self, *arguments):
        self.state = {}

    def __setstate__(self, state):
        self.state = state


class RawReader(Reader):
    def find_class(self, module, name):
        is_ours = module.partition(".")[0] in ("gsf", "splitting", "scenarios")
        return type(name, (Raw,), {}) if is_ours else super().find_class(module, name)


def mixtures_in(raw, loaded):
    """Yield the stored state of each mixture in `raw`, with what it was loaded as."""
    kind = type(raw).__name__
    if kind == "GaussianMixture":
        yield raw.state, loaded
    elif isinstance(loaded, GaussianSumFilter):
        yield raw.state["arguments"]["prior"].state, loaded.mixture
        again = loaded.__getstate__()
        yield from mixtures_in(raw.state.get("history"), again["history"])
        if kind == "GaussianSumFilter":
            yield from mixtures_in(raw.state["arguments"], again["arguments"])
    elif isinstance(raw, Raw) and isinstance(getattr(raw, "state", None), dict):
        for name, each in raw.state.items():
            yield from mixtures_in(each, getattr(loaded, name, None))
    elif isinstance(raw, dict):
        for name, each in raw.items():
            if name != "adapters":  # Some have edits pending.
                yield from mixtures_in(each, (loaded or {}).get(name))
    elif isinstance(raw, list | tuple):
        for i, each in enumerate(raw):
            yield from mixtures_in(each, None if loaded is None else loaded[i])


@pytest.mark.parametrize(
    "name", ["checkpoint-format-1", *(f"every-kind-format-{n}" for n in "123")]
)
def test_every_stored_mixture_opens_with_all_its_components(name):
    pairs = list(mixtures_in(RawReader(io.BytesIO(stored_bytes(name))).load(), opened(name)))
    assert max(len(mixture) for _, mixture in pairs) > 1
    for state, mixture in pairs:
        covs = state["factors"] @ state["factors"].transpose(0, 2, 1)
        assert_components(mixture, np.exp(state["log_weights"]), state["means"], covs)
        assert list(mixture.angles) == np.flatnonzero(state["angles"]).tolist()


@pytest.mark.parametrize("number", [1, 2, 3])
def test_adapters_keep_their_components_and_their_pending_edits(number):
    stored = (
        opened("every-kind-format-3")["adapters"]
        if number == 3
        else opened(f"adapters-format-{number}")
    )
    for name, each in stored.items():
        assert (len(each["components"]["weights"]) == 1) == (name == "new P")
        for flt in (pickle.loads(pickle.dumps(each["filter"])), each["filter"]):
            assert_components(flt.mixture, **each["components"])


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
def test_later_filters_go_on_as_they_did(later, name):
    assert_goes_on(later["runs"][name])


@pytest.mark.parametrize(
    "name", ["likelihood", "one of likelihoods", "routine, linear", "routine, probed"]
)
def test_format_3_filters_go_on_as_they_did(format_3, name):
    assert_goes_on(format_3["runs"][name])


def assert_goes_on(run):
    again = pickle.loads(pickle.dumps(run["filter"]))
    for flt in (run["filter"], again):
        assert_allclose(flt.x, run["x"], atol=1e-12)
        assert_allclose(flt.P, run["P"], atol=1e-12)
        track = flt.run(run["zs"])
        assert_same_estimate(track.means, track.covs, run["means"], run["covs"])


def test_later_filter_keeps_its_doubt_and_does_not_warn_again(later):
    flt = later["runs"]["in doubt"]["filter"]
    with warnings.catch_warnings(action="error", category=FilterWarning):
        assert flt.predict().doubtful
        assert flt.update(9.0).doubtful
    assert not later["runs"]["idle"]["filter"].predict().doubtful


def test_later_filter_keeps_which_motion_it_is_in(later):
    run = later["runs"]["switching"]
    assert_allclose(run["filter"].motion_probabilities, run["motion_probabilities"])


def test_later_history_takes_a_late_sample(later):
    stored = later["history"]
    for flt in (pickle.loads(pickle.dumps(stored["filter"])), stored["filter"]):
        flt.observe(*stored["late"])
        assert flt.time == 4
        assert_same_estimate(flt.x, flt.P, stored["mean"], stored["cov"])


def test_later_adapter_keeps_filterpys_attributes(later):
    test_format_1_adapter_keeps_filterpys_attributes(later)


def test_later_results_are_whole(later):
    test_format_1_results_are_whole(later)
    # z = 0 has variance 2 under the first motion, and 4 under the second.
    odds = np.array([np.sqrt(2), 1])
    assert_allclose(later["switching track"].motion_probabilities, [odds / odds.sum()])
    assert_allclose(later["smoothed track"].means, 1)
    assert_allclose([mixture.cov() for mixture in later["smoothed track"].mixtures], 1 / 3)
    assert later["doubtful track"].doubtful[[0, -1]].tolist() == [False, True]
    assert later["doubtful prediction"].doubtful
    assert_allclose(later["update with origins"].origins, [0.75, 0.25])
    fit = later["fit"]  # of a variance, from 50 samples of ±2
    assert_allclose([fit.values["r"], fit.sds["r"]], [4, 4 * np.sqrt(2 / 50)], rtol=0.05)
    assert_allclose(fit.log_likelihood, -25 * (np.log(8 * np.pi) + 1), atol=0.05)
    assert (fit.converged, fit.undetermined, fit.evaluations > 1) == (True, (), True)


def test_later_stone_soup_goes_on_as_it_did(later):
    hypothesis = pytest.importorskip("stonesoup.types.hypothesis")
    stored = pickle.loads(later["Stone Soup"])
    state, detection = stored["state"], stored["detection"]
    assert len(state.mixture) > 1
    assert_allclose(state.mixture.cov(), state.covar)
    assert_allclose(state.hypothesis.prediction.mixture.mean(), [1000, 0, 1000, 0], atol=1e-6)
    assert stored["predictor"].max_components == 16
    prediction = stored["predictor"].predict(state, detection.timestamp)
    after = stored["updater"].update(hypothesis.SingleHypothesis(prediction, detection))
    assert np.abs((after.mean - stored["mean"]).ravel() / np.diag(after.covar) ** 0.5).max() < 0.05


def test_format_3_holds_the_components_that_were_shown(format_3):
    for run in format_3["runs"].values():
        assert_components(run["filter"].mixture, **run["components"])
    for each in format_3["mixtures"].values():
        assert_components(each["mixture"], **each["components"])
    for each in format_3["tracks"].values():
        track = each["track"]
        for mixture, components in zip(track.mixtures, each["components"], strict=True):
            assert_components(mixture, **components)
        assert_allclose(track.covs, [mixture.cov() for mixture in track.mixtures])


def test_format_3_results_are_whole(format_3):
    tracks = {name: each["track"] for name, each in format_3["tracks"].items()}
    # The first z = 1 is predicted as N(0.5, 2.5).
    assert_allclose(tracks["many linear"].innovations[0], 0.5)
    assert_allclose(tracks["many linear"].nis[[0, 2]], [0.1, np.nan])
    assert_allclose(tracks["switching forecast"].motion_probabilities[0], [0.55, 0.45])
    fit = format_3["fit of series"]
    assert_allclose([fit.values["r"], fit.sds["r"]], [4, 4 * np.sqrt(2 / 50)], rtol=0.05)


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        GaussianMixture.__new__(GaussianMixture).__setstate__({"format": 99})
