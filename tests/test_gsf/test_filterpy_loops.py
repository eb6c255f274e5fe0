"""Loops as filterpy's users write them, run on filterpy itself and wrapped."""

import copy
import pickle

import numpy as np
import pytest
from filterpy.common import Saver
from filterpy.kalman import (
    CubatureKalmanFilter,
    IMMEstimator,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
    unscented_transform,
)
from numpy.testing import assert_allclose, assert_array_equal

from gsf import FilterWarning, GaussianSumFilter

wrapped = GaussianSumFilter.from_filterpy


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def stay(x, dt):
    return x


def look(x):
    return x


def cruise(x, dt):
    return np.array([x[0] + dt * x[1], x[1]])


def slant(x):
    return [np.hypot(x[0], 3)]


def first(x):
    return x[:1]


class Redrawing(UnscentedKalmanFilter):
    """filterpy's UKF with fresh points for each update, as both versions should draw them."""

    def update(self, *args, **inputs):
        self.sigmas_f = self.points_fn.sigma_points(self.x, self.P)
        super().update(*args, **inputs)


def build(
    x,
    P,
    fx=stay,
    hx=look,
    width=None,
    alpha=0.1,
    kind=UnscentedKalmanFilter,
    Q=0.01,
    R=1.0,
    **hooks,
):
    dim, width = len(x), width or len(x)
    ukf = kind(dim, width, 1.0, hx, fx, MerweScaledSigmaPoints(dim, alpha, 2, 0), **hooks)
    ukf.x = np.array(x, float)
    ukf.P = P * np.eye(dim)
    ukf.Q = Q * np.eye(dim)
    ukf.R = R * np.eye(width)
    return ukf


def both(*args, **options):
    return build(*args, **options, kind=Redrawing), wrapped(build(*args, **options))


def assert_alike(peer, ours, within=1e-6, names=("x", "P")):
    for name in names:
        assert_allclose(getattr(ours, name), getattr(peer, name), atol=within, err_msg=name)


def wraps_second_of_three(a, b):
    y = a - b
    y[1] = wrap(y[1]) if len(y) == 3 else y[1]
    return y


def wraps_odd_entries(a, b):
    y = a - b
    y[1::2] = wrap(y[1::2])
    return y


def test_a_residual_is_judged_for_each_length():
    pair = both([50, 50], 100, hx=lambda x: np.r_[x, 0], width=3, residual_z=wraps_second_of_three)
    for flt in pair:
        flt.update(np.array([60, 60]), R=np.eye(2), hx=look)
    assert_alike(*pair)
    assert_allclose(pair[1].x, 59.9, atol=0.01)


def test_lengths_that_share_a_residual_with_angles_are_not_wrapped_across_the_points():
    pair = both(
        [50, 50],
        16,
        hx=lambda x: [np.hypot(*x), np.arctan2(x[1], x[0])],
        residual_z=wraps_odd_entries,
    )
    for flt in pair:
        flt.update(np.array([52, 52]), hx=look)
    assert_alike(*pair)


@pytest.mark.parametrize(("built_for", "seen"), [(1, 2), (3, 2), (2, 0)])
def test_any_number_of_landmarks(built_for, seen):
    def hx(x, landmarks):
        east, north = (landmarks - x).T
        return np.column_stack([np.hypot(east, north), np.arctan2(north, east)]).ravel()

    landmarks = np.array([[5, 30], [-30, -3.0]])[:seen]
    z = hx(np.array([0.1, -0.1]), landmarks) + np.tile([0, 2 * np.pi], seen)
    pair = both([0, 0], 0.04, hx=hx, width=2 * built_for, residual_z=wraps_odd_entries)
    for flt in pair[not seen :]:
        flt.update(z, R=np.diag(np.tile([0.01, 1e-4], seen)), landmarks=landmarks)
    assert_alike(*pair, within=1e-3)


def test_a_residual_may_be_swapped_between_sensors():
    pair = both([0, 3.1], 0.01)
    for flt in pair:
        flt.residual_z = wraps_odd_entries
        flt.update(np.array([0, -3.1]))
        flt.residual_z = np.subtract
        flt.update(np.array([0, -3.1]))
    assert_alike(*pair)


def circular_mean(points, weights):
    return np.arctan2(weights @ np.sin(points), weights @ np.cos(points))


@pytest.mark.parametrize(
    ("fx", "hooks"),
    [
        (lambda x, dt: x + 0.9, {}),
        (lambda x, dt: (x + 0.9) % (2 * np.pi), {}),
        (lambda x, dt: x + 0.9, {"x_mean_fn": circular_mean}),
        (lambda x, dt: x + 0.9, {"state_add": lambda x, step: wrap(x + step)}),
    ],
)
def test_x_stays_on_filterpys_turn(fx, hooks):
    peer, ours = both([4.0], 0.01, fx, residual_x=lambda a, b: wrap(a - b), R=0.01, **hooks)
    for _ in range(9):
        for flt in (peer, ours):
            flt.predict()
        z = peer.x + 0.05
        for flt in (peer, ours):
            flt.update(z)
        assert_alike(peer, ours, 1e-4, ("x", "P", "x_prior", "y"))


def test_run_follows_a_heading_without_a_residual_for_z():
    ours = wrapped(build([4.0], 0.1, residual_x=lambda a, b: wrap(a - b)))
    ours.run([4.0] * 5)
    assert_allclose(ours.x, 4)


def test_a_small_alpha_does_not_magnify_rounding():
    ours = wrapped(
        build([1000, 1], 1, lambda x, dt: cruise(x, dt).astype(np.float32), first, 1, alpha=1e-3)
    )
    exact = build([1000, 1], 1, cruise, first, 1, alpha=1, kind=Redrawing)
    for z in 1001 + np.arange(30) + np.random.default_rng(0).standard_normal(30):
        for flt in (exact, ours):
            flt.predict()
            flt.update([z])
    assert_alike(exact, ours, 2e-3)


def test_an_argument_of_hx_may_be_called_sensor():
    pair = both([1, 2], 1, hx=lambda x, sensor: x - sensor)
    for flt in pair:
        flt.update(np.zeros(2), UT=unscented_transform, sensor=np.array([3, 3]))
    assert_alike(*pair, names=("x", "P", "K", "SI", "S", "y", "mahalanobis", "likelihood"))


def test_a_state_add_that_normalises():
    def normalised_sum(x, step):
        return (x + step) / np.linalg.norm(x + step)

    pair = both([1, 0, 0, 0], 0.1, state_add=normalised_sum, R=0.1)
    for flt in pair:
        for _ in range(3):
            flt.predict()
            flt.update(np.array([0.6, 0.8, 0, 0]))
    assert_alike(*pair)


class Clipping(UnscentedKalmanFilter):
    def update(self, z):
        super().update(z)
        self.x = np.clip(self.x, 0, 1)


class Pushed(UnscentedKalmanFilter):
    push = 0.0

    def __init__(self, dim_x, dim_z, dt, hx, fx, points):
        super().__init__(dim_x, dim_z, dt, hx, self.move, points)
        self.name = "cart"

    def move(self, x, dt):
        return x + self.push

    def step(self, z):
        self.predict()
        self.update(z)


def test_a_subclass_that_overrides_is_warned_of_and_one_that_adds_is_honoured():
    with pytest.warns(FilterWarning, match=r"Clipping overrides update.*bounds="):
        wrapped(build([0], 1, kind=Clipping)).update([1.0])
    ours = wrapped(build([0], 1, kind=Pushed, Q=0))
    ours.push, ours.count = 4.0, 1
    for flt in (copy.deepcopy(ours), ours):
        flt.step([2])
        assert_allclose(flt.x, 3)
        assert (flt.name, flt.count) == ("cart", 1)


ZS = np.array([[1.1], [1.9], [3.2], [3.9], [5.3]])


def test_batch_filter_and_rts_smoother_with_a_saver():
    pair, results = both([0, 1], 4, cruise, first, 1), []
    for flt in pair:
        saver = Saver(flt)
        means, covs = flt.batch_filter(
            [*ZS[:2], None, *ZS[3:]], Rs=[1, 2, None, np.eye(1), 3], dts=[0.5] * 5, saver=saver
        )
        results.append(
            [means, covs, *flt.rts_smoother(means, covs, dts=0.5), saver.x, saver.P_prior, saver.K]
        )
        results[-1] += flt.rts_smoother(means[1:], covs[1:], dts=1.0)
    for theirs, ours in zip(*results, strict=True):
        assert_allclose(ours, theirs, atol=1e-8)


def test_a_saver_makes_arrays_and_a_reset_repeats_the_loop():
    ours = wrapped(build([0, 1], 4, cruise, slant, 1))
    saver = Saver(ours, skip_callable=True)
    for z in ZS + 3:
        ours.predict()
        ours.update(z)
        saver.save()
    saver.to_array()
    assert_array_equal(pickle.loads(pickle.dumps(ours)).K, saver.K[-1])
    ours.x, ours.P = np.array([0, 1]), 4
    assert_array_equal(ours.batch_filter(ZS + 3)[0], saver.x)


def test_rts_smoother_uses_the_mixtures_and_the_intervals_of_the_batch():
    def make():
        return wrapped(build([0.5], 9, lambda x, dt: x + dt, np.square, Q=0.1))

    zs, dts, ours = [[9.0], [1.0], [0.2]], [0.5, 2, 0.7], make()
    means, covs, _ = ours.rts_smoother(*ours.batch_filter(zs, dts=dts), dts=dts)
    track = make().smooth(zs, np.cumsum(dts))
    assert_allclose(means, track.means, atol=1e-6)
    assert_allclose(covs, track.covs, atol=1e-6)
    assert means[0] == pytest.approx(-3, abs=0.2)


def test_the_gain_of_a_split_update_is_the_regression_over_the_prior():
    ours = wrapped(build([1], 4, hx=np.square))
    ours.update([9])
    # For x ~ N(1, 4): cov(x, x²) = 8 and var(x²) = 48.
    assert_allclose([ours.K[0, 0], ours.SI[0, 0]], [8 / 49, 1 / 49], rtol=0.03)


def test_a_ckfs_state_answers_as_a_column():
    ours = wrapped(CubatureKalmanFilter(2, 1, 1.0, first, cruise))
    ours.x = np.array([[1.0], [2.0]])
    ours.predict()
    ours.x[1, 0] += 1
    ours.update(np.array([[3.0]]))
    assert_allclose([ours.x[0, 0], ours.x[1], *ours.x[:, 0]], [3, 3, 3, 3])


def test_wrapped_filters_inside_filterpys_imm():
    def estimate(adapt):
        filters = [
            adapt(
                build(
                    [0, 1],
                    1,
                    cruise,
                    first,
                    1,
                    Q=q,
                    kind=Redrawing if adapt is look else UnscentedKalmanFilter,
                )
            )
            for q in (0.01, 1)
        ]
        imm = IMMEstimator(filters, np.array([0.5, 0.5]), np.array([[0.9, 0.1], [0.1, 0.9]]))
        for z in ZS:
            imm.predict()
            imm.update(z)
        return np.r_[imm.x, imm.mu]

    assert_allclose(estimate(wrapped), estimate(look), atol=1e-8)


def test_functions_may_come_with_each_call():
    ours = wrapped(build([0], 1, None, None))
    ours.predict(fx=stay)
    with pytest.raises(TypeError, match="no fx or hx"):
        ours.update([1])
