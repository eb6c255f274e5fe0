"""The plug-in among Stone Soup's other parts: angles, warnings, YAML, smoothers and proposals."""

import copy
import datetime
import pickle
import tomllib
import warnings
from importlib.metadata import EntryPoint
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("stonesoup")

from ruamel.yaml.constructor import ConstructorError
from stonesoup import serialise
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
    LinearGaussianTimeInvariantTransitionModel,
    RandomWalk,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.proposal import simple
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.types.angle import Bearing
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, ParticleState, TaggedWeightedGaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

import splitting
from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor
from gsf.stonesoup import GaussianSumPredictor, GaussianSumUpdater

START, SECOND = datetime.datetime(2024, 1, 1), datetime.timedelta(seconds=1)
CRUISE = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.05)] * 2)
RING = CartesianToBearingRange(ndim_state=4, mapping=(0, 2), noise_covar=np.diag([1.0, 0.25]))
DIRECT = LinearGaussian(1, (0,), np.array([[0.01]]))


def updated(prior, z, model):
    return GaussianSumUpdater(model).update(SingleHypothesis(prior, Detection(z, START)))


def off_by(angle, right):
    return abs(float(Bearing(float(angle) - right)))


def follow(state, zs, motion, model, between=lambda state: state):
    predictor, updater, track = GaussianSumPredictor(motion), GaussianSumUpdater(model), Track()
    for z in zs:
        detection = Detection(z, state.timestamp + SECOND)
        prediction = predictor.predict(between(state), detection.timestamp)
        track.append(state := updater.update(SingleHypothesis(prediction, detection)))
    return track


@pytest.fixture(scope="module")
def arc():
    prior = GaussianState([-20, 0, 1, 0], np.diag([100, 1, 100, 1]), START)
    return follow(prior, [[Bearing(-3.1), r] for r in (20, 21, 22)], CRUISE, RING)


@pytest.fixture
def yaml(monkeypatch):
    """Stone Soup's YAML with the entry point that we declare, however this copy is installed."""
    group = "stonesoup.serialise.yaml"
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    points = [
        EntryPoint(*each, group) for each in project["project"]["entry-points"][group].items()
    ]
    monkeypatch.setattr(serialise, "entry_points", lambda group: points)
    return serialise.YAML


@pytest.mark.parametrize(
    ("state", "z"), [(float, Bearing), (Bearing, Bearing), (Bearing, float)], ids=str
)
def test_an_angle_is_known_by_the_detection_or_the_state(state, z):
    update = updated(GaussianState([state(3.1)], [[0.01]], START), [z(-3.1)], DIRECT)
    assert off_by(update.mean[0, 0], np.pi) < 1e-9
    assert_allclose(update.covar, 0.005)
    assert isinstance(update.mean[0, 0], state)
    assert isinstance(update.hypothesis.measurement_prediction.mean[0, 0], Bearing)


def test_a_model_of_the_users_own_that_returns_a_plain_arctan2():
    class Direction(LinearGaussian):
        def function(self, state, noise=False, **kwargs):
            return StateVectors(np.arctan2(state.state_vector[1:], state.state_vector[:1]))

    prior = GaussianState(100 * np.array([np.cos(3.1), np.sin(3.1)]), 25 * np.eye(2), START)
    update = updated(prior, [Bearing(-3.1)], Direction(2, (0,), np.array([[0.05**2]])))
    assert off_by(np.arctan2(update.mean[1, 0], update.mean[0, 0]), np.pi) < 1e-3
    assert_allclose(update.hypothesis.measurement_prediction.covar, 2 * 0.05**2, rtol=0.02)


def test_an_angle_is_known_by_the_transition_model():
    class Turn(RandomWalk):
        def function(self, state, noise=False, **kwargs):
            return StateVectors([[Bearing(x + 0.1) for x in state.state_vector[0, :]]])

    prior = GaussianState([3.0], [[0.04]], START)
    prediction = GaussianSumPredictor(Turn(0.01)).predict(prior, START + SECOND)
    assert off_by(prediction.mean[0, 0], 3.1) < 1e-9
    assert_allclose(prediction.covar, 0.05)


def test_a_detection_of_another_length_is_refused():
    with pytest.raises(ValueError, match="2 entries; its model gives 1"):
        updated(GaussianState([0], [[1]], START), [0, Bearing(1)], DIRECT)


@pytest.mark.parametrize("kind", ["plain", "tagged", "through YAML"])
def test_contradicting_detections_warn_once_as_the_filter_does(kind, yaml):
    zs = [[5.0 * (-1) ** i] for i in range(20)]
    native = GaussianSumFilter(
        GaussianMixture.gaussian(0, 0.01),
        Motion.linear(1, 1e-4),
        Sensor.linear(1, 0.01),
        time=START,
    )
    with pytest.warns(FilterWarning) as expected:
        flags = native.run(zs, [START + (i + 1) * SECOND for i in range(20)]).doubtful

    def stored(state):
        bare = state.from_state(state, hypothesis=None) if hasattr(state, "hypothesis") else state
        return yaml().load(yaml().dumps(bare)) if kind == "through YAML" else state

    prior = (TaggedWeightedGaussianState if kind == "tagged" else GaussianState)(
        [0], [[0.01]], START
    )
    with pytest.warns(FilterWarning) as given:
        track = follow(prior, zs, RandomWalk(1e-4), DIRECT, stored)
    assert [str(w.message) for w in given] == [str(w.message) for w in expected]
    assert [state.doubtful for state in track] == flags.tolist()
    assert given[0].filename == __file__


def test_a_sound_track_gives_no_warning():
    zs = 0.1 * np.random.default_rng(0).standard_normal((40, 1))
    with warnings.catch_warnings(action="error"):
        track = follow(GaussianState([0], [[1]], START), zs, RandomWalk(1e-4), DIRECT)
    assert not track.doubtful


@pytest.mark.parametrize("typ", ["rt", "safe"])
def test_a_track_goes_through_yaml_with_its_mixtures(arc, yaml, typ):
    back = yaml(typ=typ).load(yaml(typ=typ).dumps(arc))
    for old, new in zip(arc, back, strict=True):
        assert type(new) is type(old)
        assert len(new.hypothesis.prediction.mixture) == len(old.hypothesis.prediction.mixture)
        assert_array_equal(new.mixture.covs, old.mixture.covs)
    assert len(back.mixture) > 4
    ends = [follow(each.state, [[Bearing(3), 23]], CRUISE, RING).mean for each in (arc, back)]
    assert_array_equal(*ends)


@pytest.mark.parametrize(
    "name", [None, *(n for n in splitting.__all__ if n.endswith("Splitter") and n != "Splitter")]
)
def test_the_predictor_and_the_updater_go_through_yaml(yaml, name):
    splitter = name and getattr(splitting, name)()
    pair = [
        GaussianSumPredictor(CRUISE, splitter=splitter),
        GaussianSumUpdater(RING, tolerance=0.2),
    ]
    predictor, updater = yaml().load(yaml().dumps(pair))
    assert (type(predictor), predictor.splitter) == (GaussianSumPredictor, splitter)
    assert (type(updater), updater.tolerance) == (GaussianSumUpdater, 0.2)
    assert_array_equal(updater.measurement_model.covar(), RING.covar())


def test_yaml_written_by_hand(yaml):
    text = "!gsf.stonesoup.GaussianSumUpdater\n- splitter: !splitting.L2Splitter\n  - n: 5\n"
    assert yaml().load(text).splitter.split().n == 5
    with pytest.raises(ConstructorError, match="not one of GaussianSumPredictor"):
        yaml().load(text.replace("SumUpdater", "Updater"))


def test_the_mixture_follows_a_state_that_was_smoothed_or_edited(arc):
    smoothed = KalmanSmoother(CRUISE).smooth(arc)
    edited = copy.deepcopy(arc.state)
    edited.state_vector[0] += 1
    assert not np.allclose(smoothed[0].mean, arc[0].mean)
    for state in (*smoothed, edited):
        assert_allclose(state.mixture.mean(), np.ravel(state.mean))
        assert_allclose(state.mixture.cov(), state.covar, atol=1e-9)
    assert smoothed[-1].mixture is arc[-1].mixture


def test_a_state_pickled_before_it_carried_doubt_goes_on(arc):
    old = copy.copy(arc.state)
    del vars(old)["_property_doubt"], vars(old)["_property_doubtful"]
    stored = pickle.dumps(old, protocol=0).replace(b"stonesoup_states", b"stonesoup")
    state = pickle.loads(stored)
    assert not state.doubtful
    assert len(GaussianSumPredictor(CRUISE).predict(state, START + 4 * SECOND).mixture) > 4


def test_without_a_timestamp_no_time_passes_if_the_model_needs_the_interval():
    untimed, predictor = GaussianState([1], [[1]]), GaussianSumPredictor(RandomWalk(1))
    with pytest.warns(FilterWarning, match="the prior has no timestamp"):
        first = predictor.predict(untimed, START)
    with pytest.warns(FilterWarning, match="predict was given no timestamp"):
        second = predictor.predict(GaussianState([1], [[1]], START))
    assert_allclose([first.mean, first.covar, second.mean, second.covar], 1)
    assert first.timestamp == START
    fixed = LinearGaussianTimeInvariantTransitionModel(
        transition_matrix=np.array([[2.0]]), covariance_matrix=np.eye(1)
    )
    assert_allclose(GaussianSumPredictor(fixed).predict(untimed).covar, 5)


def test_a_kalman_proposal_draws_what_it_does_with_the_kalman_pair(monkeypatch):
    # It draws from NumPy's global generator, along axes whose signs rounding decides.
    fixed = SimpleNamespace(rvs=lambda cov: np.sqrt(np.diag(cov)), logpdf=simple.mvn.logpdf)
    monkeypatch.setattr(simple, "mvn", fixed)
    position, detection = LinearGaussian(4, (0, 2), np.eye(2)), Detection([1, 2], START + SECOND)
    points = StateVectors(np.random.default_rng(0).standard_normal((4, 10)))
    prior = ParticleState(points, log_weight=np.full(10, -np.log(10)), timestamp=START)
    theirs = simple.KalmanProposal(KalmanPredictor(CRUISE), KalmanUpdater(position))
    ours = simple.KalmanProposal(GaussianSumPredictor(CRUISE), GaussianSumUpdater(position))
    expected = theirs.rvs(prior, detection)
    found = ParticlePredictor(CRUISE, proposal=ours).predict(
        prior, detection.timestamp, measurement=detection
    )
    assert_allclose(found.state_vector, expected.state_vector, atol=1e-7)
    assert_allclose(found.log_weight, expected.log_weight, atol=1e-6)
