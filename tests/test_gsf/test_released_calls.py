"""Unusual calls that an earlier release took. They may warn now, but they must run."""

from datetime import datetime

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d

from gsf import FilterWarning, GaussianSumFilter


def heading_filter(hx):
    ukf = UnscentedKalmanFilter(1, 1, 1.0, hx, lambda x, dt: x, MerweScaledSigmaPoints(1, 1, 2, 0))
    ukf.P, ukf.Q, ukf.R = 0.04, 0.0, 0.01
    return ukf


def test_a_run_of_an_hx_that_is_not_periodic_in_an_angle():
    flt = GaussianSumFilter.from_filterpy(heading_filter(lambda x: x / 2), state_angles=[0])
    with pytest.warns(FilterWarning, match=r"whole turn of x\[0\]"):
        assert_allclose(flt.run([0.1]).means, 0.1)


@pytest.mark.filterwarnings("error")
def test_a_run_of_an_hx_that_is_defined_for_one_turn():
    table = interp1d([-np.pi, np.pi], [-np.pi / 2, np.pi / 2])
    flt = GaussianSumFilter.from_filterpy(heading_filter(table), state_angles=[0])
    assert_allclose(flt.run([0.1]).means, 0.1)


def test_a_filter_whose_method_was_replaced():
    ukf = heading_filter(lambda x: x / 2)
    ukf.update = lambda z: None
    with pytest.warns(FilterWarning, match="overrides update"):
        flt = GaussianSumFilter.from_filterpy(ukf)
    flt.update([0.1])
    assert_allclose(flt.x, 0.1)


@pytest.mark.parametrize("stamp", [None, 1.0, "first", np.datetime64("2024"), datetime(2024, 1, 1)])
def test_stone_soup_with_any_timestamp_and_one_nan_for_a_gap(stamp):
    pytest.importorskip("stonesoup")
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import ConstantVelocity
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState

    from gsf.stonesoup import GaussianSumPredictor, GaussianSumUpdater

    state = GaussianState([1, 2], np.eye(2), stamp)
    updater = GaussianSumUpdater(LinearGaussian(2, [0, 1], np.eye(2)))
    for z, mean in ([np.nan], [1, 2]), ([3, 4], [2, 3]):
        after = updater.update(SingleHypothesis(state, Detection(z, stamp)))
        assert_allclose(after.mean.ravel(), mean)
    if not (stamp is None or isinstance(stamp, str)):
        assert_allclose(
            GaussianSumPredictor(ConstantVelocity(1)).predict(state, stamp).covar, np.eye(2)
        )
