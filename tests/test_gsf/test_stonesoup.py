"""The plug-in for Stone Soup, inside Stone Soup's own trackers."""

import datetime
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("stonesoup")

from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDA
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator, SinglePointInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.control.linear import LinearControlModel
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker, MultiTargetTracker
from stonesoup.types.angle import Bearing
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, State, TaggedWeightedGaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

from gsf.stonesoup import GaussianSumPredictor, GaussianSumUpdater
from scenarios.bench.stonesoup import final_errors

START, SECOND = datetime.datetime(2024, 1, 1), datetime.timedelta(seconds=1)
CRUISE = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.05)] * 2)
RADAR = CartesianToBearingRange(ndim_state=4, mapping=(0, 2), noise_covar=np.diag([1e-4, 0.25]))
POSITION = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=np.eye(2))


def test_a_linear_model_with_a_control_gives_the_kalman_filter():
    control = LinearControlModel(np.eye(4)[:, 1::2], control_noise=0.1 * np.eye(2))
    prior, results = GaussianState([0, 1, 0, 1], 4 * np.eye(4), timestamp=START), []
    for predictor, updater in [
        (KalmanPredictor, KalmanUpdater),
        (GaussianSumPredictor, GaussianSumUpdater),
    ]:
        prediction = predictor(CRUISE, control).predict(
            prior, START + SECOND, control_input=State([1, -1])
        )
        # The detection's own model takes precedence.
        hypothesis = SingleHypothesis(
            prediction, Detection([2, 0], START + SECOND, measurement_model=POSITION)
        )
        update, expected = updater(RADAR).update(hypothesis), hypothesis.measurement_prediction
        results.append(
            [update.mean, update.covar, expected.mean, expected.covar, expected.cross_covar]
        )
    for theirs, ours in zip(*results, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


def test_the_mixture_travels_with_the_state_until_someone_changes_it():
    bearing_only = CartesianToBearingRange(
        ndim_state=4, mapping=(0, 2), noise_covar=np.diag([1.0, 0.25])
    )
    predictor, updater = GaussianSumPredictor(CRUISE), GaussianSumUpdater(bearing_only)
    prior = GaussianState([-20, 0, 1, 0], np.diag([100, 1, 100, 1]), START)
    detection = Detection([Bearing(-3.1), 20], START)
    track = Track([updater.update(SingleHypothesis(predictor.predict(prior, START), detection))])
    assert len(track.state.mixture) > 4
    assert isinstance(track.state.hypothesis.measurement_prediction.mean[0, 0], Bearing)
    prediction = predictor.predict(track, START + SECOND)
    assert predictor.predict(track.state, timestamp=START + SECOND) is prediction
    assert len(pickle.loads(pickle.dumps(prediction)).mixture) == len(track.state.mixture)
    inflated = State.from_state(prediction, covar=2 * prediction.covar)
    assert len(predictor.predict(inflated, START + 2 * SECOND).mixture) == 1


def test_a_tagged_state_keeps_its_tag():
    prior = TaggedWeightedGaussianState([0, 1, 0, 1], np.eye(4), START, weight=0.3, tag="a")
    assert GaussianSumPredictor(CRUISE).predict(prior, START + SECOND).tag == "a"


@pytest.mark.parametrize("kind", ["nearest neighbour", "mixture"])
def test_three_targets_in_a_multi_target_tracker(kind):
    rng = np.random.default_rng(0)
    starts = np.array([[-60, 0, 8, -1], [30, 1, 40, 0], [50, -1, -50, 1.0]])
    scans = []
    for step in range(15):
        truths = starts + step * np.roll(starts, -1, axis=1) * [1, 0, 1, 0]
        clean = [RADAR.function(State(truth)) for truth in truths]
        zs = [z + [[0.01], [0.5]] * rng.standard_normal((2, 1)) for z in clean]
        time = START + step * SECOND
        scans.append((time, {Detection(z, time, measurement_model=RADAR) for z in zs}))
    predictor, updater = GaussianSumPredictor(CRUISE), GaussianSumUpdater(RADAR)
    nearest = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), 5))
    deleter = UpdateTimeStepsDeleter(3)
    vague = GaussianState([1, 0, 1, 0], np.diag([1e4, 4, 1e4, 4]))
    if kind == "mixture":
        associator = JPDA(PDAHypothesiser(predictor, updater, clutter_spatial_density=1e-6))
        initiator = MultiMeasurementInitiator(vague, deleter, nearest, updater, RADAR, min_points=2)
        tracker = MultiTargetMixtureTracker(initiator, deleter, scans, associator, updater)
    else:
        tracker = MultiTargetTracker(
            SinglePointInitiator(vague, RADAR, updater), deleter, scans, nearest, updater
        )
    *_, (_, tracks) = tracker
    ends = sorted(np.ravel(track.mean)[::2].tolist() for track in tracks)
    assert_allclose(ends, sorted(truths[:, ::2].tolist()), atol=1.5)


def test_bearings_only_beats_the_unscented_pair():
    ours, *theirs = np.sqrt(np.mean(final_errors(runs=8) ** 2, axis=0))
    assert ours < 0.8 * min(theirs)
