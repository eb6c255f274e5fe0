import pickle

import numpy as np
import pytest
from filterpy.kalman import (
    CubatureKalmanFilter,
    JulierSigmaPoints,
    KalmanFilter,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)
from numpy.testing import assert_allclose, assert_array_equal

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor

X0 = np.array([50.0, 20.0, -1.0, 0.5])
P0 = np.diag([25.0, 16.0, 1.0, 1.0]) + 0.3
Q, R = 0.05 * np.eye(4), np.diag([0.5, 1e-3])
ZS = np.column_stack([np.linspace(54, 47, 12), np.linspace(0.4, 0.55, 12)])


def fx(x, dt, drag=0.02):
    return np.r_[x[:2] + dt * x[2:], x[2:] * (1 - drag * dt * np.hypot(*x[2:]))]


def hx(x, east=0.0):
    return np.array([np.hypot(x[0] - east, x[1]), np.arctan2(x[1], x[0] - east)])


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def bearing_residual(a, b):
    return np.array([a[0] - b[0], wrap(a[1] - b[1])])


def bearing_mean(sigmas, weights):
    sin, cos = weights @ np.sin(sigmas[:, 1]), weights @ np.cos(sigmas[:, 1])
    return np.array([weights @ sigmas[:, 0], np.arctan2(sin, cos)])


def filled(peer):
    peer.x, peer.P, peer.Q, peer.R = X0.copy(), P0.copy(), Q.copy(), R.copy()
    return peer


def make_ukf(points=None, **options):
    points = points or MerweScaledSigmaPoints(4, 0.5, 2, 0)
    return filled(UnscentedKalmanFilter(4, 2, 0.5, hx, fx, points, **options))


def predict_and_redraw(ukf, **arguments):
    """filterpy 2.0 draws new sigma points after a prediction, as we do; 1.4.5 does not."""
    ukf.predict(**arguments)
    ukf.sigmas_f = ukf.points_fn.sigma_points(ukf.x, ukf.P)


def assert_same(ours, peer):
    assert_allclose(ours.x, peer.x.ravel(), rtol=0, atol=1e-9)
    assert_allclose(ours.P, peer.P, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("rule", "points"),
    [
        ("ckf", JulierSigmaPoints(4, 0)),
        ("ukf", MerweScaledSigmaPoints(4, 1, 2, 0)),
        (None, MerweScaledSigmaPoints(4, 0.1, 2, -1)),
        (None, JulierSigmaPoints(4, 1)),
        (None, JulierSigmaPoints(4, -1)),
    ],
)
def test_unsplit_filter_is_filterpys_ukf(rule, points):
    peer = make_ukf(points)
    prior = GaussianMixture.gaussian(X0, P0)
    ours = GaussianSumFilter(
        prior, Motion(fx, Q), Sensor(hx, R), splitter=None, rule=rule or points
    )
    for z in ZS:
        predict_and_redraw(peer)
        ours.predict(0.5)
        peer.update(z)
        assert_allclose(ours.update(z).log_likelihood, peer.log_likelihood, atol=1e-9)
        assert_same(ours, peer)


def test_ukf_loop_runs_unchanged():
    def loop(flt, predict):
        for i, z in enumerate(ZS):
            predict(drag=0.01)
            flt.update(None if i == 2 else z, *([2.0] if i == 4 else []), east=1.0)
            if i == 5:
                flt.Q *= 3
                flt.x[0] += 1
            if i == 7:
                flt.P *= 2
                flt.R = np.diag([2.0, 0.01])
            if i == 8:
                predict(dt=2.0, fx=lambda x, dt: x * 0.99)
                flt.update(z, hx=lambda x: hx(x) * 1.01)

    peer = make_ukf()
    ours = GaussianSumFilter.from_filterpy(peer, splitter=None)
    loop(ours, ours.predict)
    assert_array_equal(peer.x, X0)
    assert_array_equal(peer.Q, Q)
    loop(peer, lambda **arguments: predict_and_redraw(peer, **arguments))
    assert_same(ours, peer)
    for name in (
        "y",
        "S",
        "log_likelihood",
        "likelihood",
        "x_prior",
        "P_prior",
        "x_post",
        "P_post",
    ):
        assert_allclose(getattr(ours, name), getattr(peer, name), atol=1e-9)
    assert_allclose(ours.mahalanobis**2, peer.y @ peer.SI @ peer.y)


def test_ckf_loop_runs_unchanged():
    peer = filled(CubatureKalmanFilter(4, 2, 0.5, hx, fx))
    ours = GaussianSumFilter.from_filterpy(peer, splitter=None)
    for z in ZS:
        for flt in (ours, peer):
            flt.predict(fx_args=(0.01,))
        # filterpy's CKF reuses the points from before Q was added; give it fresh ones.
        peer.sigmas_f = JulierSigmaPoints(4, 0).sigma_points(peer.x.ravel(), peer.P)[1:]
        for flt in (ours, peer):
            flt.update(z[:, None], None, 1.0)
        assert_same(ours, peer)


def test_adapted_filter_splits_runs_and_pickles():
    peer = make_ukf()
    peer.P *= 30
    peer.R[1, 1] = 0.1
    stepped = GaussianSumFilter.from_filterpy(peer)
    track = pickle.loads(pickle.dumps(stepped)).run(ZS)
    for z in ZS:
        stepped.predict()
        stepped.update(z)
    assert track.components[0] > 1
    assert_array_equal(track.means[-1], stepped.x)
    assert track.times[-1] == stepped.time == 6


@pytest.mark.parametrize("angles", [None, [1]])
def test_angle_functions_are_honoured(angles):
    peer = make_ukf(residual_z=bearing_residual, z_mean_fn=bearing_mean)
    peer.x[:2] = -50, 0.5
    ours = GaussianSumFilter.from_filterpy(peer, splitter=None, angles=angles)
    for flt in (ours, peer):
        if flt is peer:
            peer.sigmas_f = peer.points_fn.sigma_points(peer.x, peer.P)
        flt.update(np.array([50, -3.13]))
    assert abs(ours.y[1]) < 0.03
    assert_allclose(ours.x, peer.x, atol=1e-3)


def test_state_angle_functions_are_honoured():
    def residual(a, b):
        return np.r_[a[:3] - b[:3], wrap(a[3] - b[3])]

    peer = make_ukf(MerweScaledSigmaPoints(4, 1, 2, 9, subtract=residual), residual_x=residual)
    assert GaussianSumFilter.from_filterpy(peer).mixture.angles == (3,)


@pytest.mark.parametrize(
    ("options", "angles"),
    [
        ({"residual_z": lambda a, b: (a - b + 180) % 360 - 180}, None),
        ({"residual_z": lambda a, b: np.clip(a - b, -10, 10)}, None),
        ({"residual_z": bearing_residual}, [0]),
        ({"z_mean_fn": lambda sigmas, weights: np.median(sigmas, axis=0)}, None),
        ({"residual_x": lambda a, b: 1 / 0}, None),
    ],
)
def test_other_functions_are_refused(options, angles):
    with pytest.raises(ValueError, match=f"{next(iter(options))}.*angles="):
        GaussianSumFilter.from_filterpy(make_ukf(**options), angles=angles)


def test_nothing_is_ignored():
    ours = GaussianSumFilter.from_filterpy(make_ukf())
    with pytest.raises(AttributeError, match=r"points_fn .*rule="):
        ours.points_fn = JulierSigmaPoints(4)
    with pytest.raises(AttributeError, match="no single set of sigma points"):
        ours.sigmas_f  # noqa: B018
    with pytest.raises(ValueError, match="UT"):
        ours.predict(UT=print)
    with pytest.raises(TypeError, match="not KalmanFilter"):
        GaussianSumFilter.from_filterpy(KalmanFilter(2, 1))
