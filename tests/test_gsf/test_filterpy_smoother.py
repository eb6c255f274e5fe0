"""`rts_smoother` predicts again, so it must say when it cannot repeat the loop's predictions."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose, assert_array_equal

from gsf import FilterWarning, GaussianSumFilter


def drive(x, dt, u=0.0):
    return x + u * dt


def wrapped(hx=np.copy):
    ukf = UnscentedKalmanFilter(1, 1, 1.0, hx, drive, MerweScaledSigmaPoints(1, 1, 2, 0))
    ukf.x, ukf.P, ukf.Q, ukf.R = np.array([0.5]), 9 * np.eye(1), 0.1 * np.eye(1), np.eye(1)
    return GaussianSumFilter.from_filterpy(ukf)


def loop(flt, predict):
    estimates = []
    for step in range(1, 5):
        predict(flt, step)
        flt.update([float(step)])
        estimates.append((flt.x.copy(), flt.P.copy()))
    return tuple(map(np.array, zip(*estimates, strict=True)))


def assigning(name, value):
    return lambda flt, step: (setattr(flt, name, value(step)), flt.predict())


@pytest.mark.parametrize(
    ("predict", "remedy"),
    [
        (lambda flt, step: flt.predict(u=1.0), "motion_inputs"),
        (lambda flt, step: flt.predict(fx=lambda x, dt: x + 1), "motion_inputs"),
        (assigning("fx", lambda step: lambda x, dt: x + step), "motion_inputs"),
        (lambda flt, step: flt.observe(step, None, None, {"u": 1.0}), "motion_inputs"),
        (lambda flt, step: flt.run([None], motion_inputs=[{"u": 1.0}]), "motion_inputs"),
        (lambda flt, step: flt.predict(0.5), "dts="),
        (assigning("Q", lambda step: step * np.eye(1)), "Qs="),
    ],
)
def test_predictions_that_cannot_be_repeated_warn_in_a_copy_too(predict, remedy):
    flt, results = wrapped(), []
    estimates = loop(flt, predict)
    for each in (flt, copy.deepcopy(flt)):
        with pytest.warns(FilterWarning, match=remedy):
            results.append(each.rts_smoother(*estimates)[0])
    assert_array_equal(*results)


def test_a_plain_loop_and_one_whose_steps_are_given_do_not_warn():
    plain, varied = wrapped(), wrapped()
    with warnings.catch_warnings(action="error"):
        plain.rts_smoother(*loop(plain, assigning("fx", lambda step: drive)))
        estimates = loop(varied, lambda flt, step: (setattr(flt, "Q", step), flt.predict(0.5)))
        varied.rts_smoother(*estimates, Qs=[1, 2, 3, 4], dts=0.5)


def test_the_remedy_uses_the_inputs():
    zs = 10.0 * np.arange(1, 5) + 0.5
    track = wrapped().smooth(zs, motion_inputs=[{"u": 10.0}] * 4)
    assert_allclose(track.means.ravel(), zs)


def test_a_copy_smooths_the_mixtures_of_the_batch():
    flt = wrapped(np.square)
    estimates = flt.batch_filter([[9.0], [8.0], [10.0]], dts=[0.5, 2, 0.7])
    expected = flt.rts_smoother(*estimates)
    for other in (copy.deepcopy(flt), pickle.loads(pickle.dumps(flt))):
        for ours, theirs in zip(other.rts_smoother(*estimates), expected, strict=True):
            assert_array_equal(ours, theirs)
