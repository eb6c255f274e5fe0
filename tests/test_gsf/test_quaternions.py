"""Mixtures with quaternions, against SciPy's rotations and against samples."""

import pickle

import matplotlib.figure
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from scipy.stats import kstest, multivariate_normal

import gsf.plot
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, propagate

Q = [(0, 1, 2, 3)]
LEVEL = np.array([0, 0, 0, 1.0])
TURNED = Rotation.from_rotvec([0.9, -2.0, 1.1])
COV = np.array([[4, 1, 0, 1], [1, 2, -1, 0], [0, -1, 9, 2], [1, 0, 2, 25]]) * 1e-3


def errors(states, mean):
    return (
        Rotation.from_quat(np.array(states)) * Rotation.from_quat(np.array(mean)).inv()
    ).as_rotvec()


def about_z(degrees):
    return Rotation.from_euler("z", np.reshape(degrees, (-1, 1)), degrees=True) * TURNED


def two_modes(apart):
    means = np.c_[about_z([0, apart]).as_quat() * [[1], [-1]], [3.0, 4.0]]
    return GaussianMixture([0.7, 0.3], means, [COV, 2 * COV], quaternions=Q)


def test_a_mixture_gives_back_what_it_was_given():
    means = np.array([[7.0, 0.5, 0.5, 0.5, 0.5, 4.0], [8.0, 0.0, -1.02, 0.0, 0.0, -1.0]])
    covs = np.array([np.diag([1, 2, 3, 4, 5]), np.diag([5, 4, 3, 2, 1])]) * 0.01
    mixture = GaussianMixture([1, 1], means, covs, [5], quaternions=[(2, 3, 4, 1)])
    for each in mixture, pickle.loads(pickle.dumps(mixture)):
        assert_allclose(each.means, [[7, 0.5, 0.5, 0.5, 0.5, 4 - 2 * np.pi], [8, 0, -1, 0, 0, -1]])
        assert_allclose(each.covs, covs, atol=1e-17)
        assert (each.angles, each.quaternions) == ((5,), ((2, 3, 4, 1),))
    assert "6-D, angles=[5], quaternions=[(2, 3, 4, 1)]" in repr(mixture)


@pytest.mark.parametrize("apart", [20, 100, 170])
def test_the_moments_are_those_of_the_samples(apart):
    mixture = two_modes(apart)
    samples, mean = mixture.sample(100_000, 0), mixture.mean()
    assert_allclose(np.linalg.norm(samples[:, :4], axis=1), 1)
    assert (
        np.linalg.norm(errors(Rotation.from_quat(samples[:, :4]).mean().as_quat(), mean[:4])) < 0.01
    )
    near = np.c_[errors(samples[:, :4], mean[:4]), samples[:, 4] - mean[4]]
    if apart < 150:  # Beyond that, some samples lie across the half turn from the mean.
        sds = np.sqrt(mixture.cov().diagonal())
        assert_allclose(
            (near.T @ near / len(near) - mixture.cov()) / np.outer(sds, sds), 0, atol=0.02
        )


def test_a_covariance_is_about_the_worlds_axes():
    mixture = GaussianMixture.gaussian([*TURNED.as_quat(), 1], COV, quaternions=Q)
    samples = mixture.sample(50_000, 1)
    near = np.c_[errors(samples[:, :4], TURNED.as_quat()), samples[:, 4] - 1]
    assert_allclose(np.cov(near.T), COV, atol=4e-4)
    assert_allclose(mixture.cov(), COV, atol=1e-15)
    assert_allclose(
        mixture.pdf(samples[:50]), multivariate_normal(cov=COV).pdf(near[:50]), rtol=0.01
    )
    assert_allclose(mixture.pdf(samples[:50] * [-1, -1, -1, -1, 1]), mixture.pdf(samples[:50]))


@pytest.mark.parametrize(
    "sds", [(0.4, 0.5, 0.6), (1.0, 0.7, 1.4), (0.3, 0.4, 4), (np.pi, np.pi, 1)]
)
def test_the_density_integrates_to_one_and_matches_the_samples(sds):
    mixture = GaussianMixture.gaussian(TURNED.as_quat(), np.square(sds), quaternions=Q)
    even = Rotation.random(200_000, rng=2).as_quat()
    weights = 8 * np.pi**2 * mixture.pdf(even)
    assert weights.mean() == pytest.approx(1, abs=0.02)
    expected = np.average(Rotation.from_quat(even).as_matrix(), axis=0, weights=weights)
    assert_allclose(
        Rotation.from_quat(mixture.sample(50_000, 3)).as_matrix().mean(0), expected, atol=0.015
    )


@pytest.mark.parametrize("sd", [np.pi, 1000])
def test_an_unknown_heading_is_even_and_keeps_its_tilt(sd):
    mixture = GaussianMixture.gaussian(TURNED.as_quat(), [0.05**2, 0.05**2, sd**2], quaternions=Q)
    turns = Rotation.from_quat(mixture.sample(5000, 4)) * TURNED.inv()
    east, up = turns.apply([1, 0, 0]), turns.apply([0, 0, 1])
    assert kstest(np.arctan2(east[:, 1], east[:, 0]), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    assert_allclose(up[:, :2].std(axis=0), 0.05, rtol=0.04)


def test_modes_are_found_on_either_side_of_a_half_turn():
    means = about_z([0, 178, 182]).as_quat()
    mixture = GaussianMixture([0.6, 0.2, 0.2], means, 3 * [0.01 * np.eye(3)], quaternions=Q)
    modes = mixture.modes()
    assert_allclose([mode.mass for mode in modes], [0.6, 0.4])
    assert_allclose(
        errors([mode.location for mode in modes], about_z([0, 180]).as_quat()), 0, atol=1e-4
    )


def test_reducing_keeps_the_moments():
    mixture = two_modes(20)
    one = mixture.reduce(1)
    assert_allclose(errors(one.mean()[:4], mixture.mean()[:4]), 0, atol=1e-3)
    assert_allclose(one.cov(), mixture.cov(), atol=2e-5)


def test_a_marginal_has_a_whole_quaternion_or_none():
    mixture = two_modes(100)
    assert mixture.marginal([4]).quantile(0.35)[0] == pytest.approx(3, abs=0.001)
    first = mixture.marginal([4, 3, 0, 1, 2])
    assert first.quaternions == ((2, 3, 4, 1),)
    assert_allclose(first.means, mixture.means[:, [4, 3, 0, 1, 2]])
    assert_allclose(first.covs, mixture.covs[:, [3, 0, 1, 2]][:, :, [3, 0, 1, 2]], atol=1e-15)


@pytest.mark.filterwarnings("ignore:the tails of")
@pytest.mark.parametrize("sd", [0.1, 0.7, 1.5])
def test_propagating_an_angle_to_a_quaternion_and_back(sd):
    def to_attitude(x):
        signs = np.sign(np.sin(50 * x[:, :1]) + 0.1)  # Either sign is the same rotation.
        return (
            signs * (Rotation.from_rotvec(x * [1, 1, 0] + x[:, 2:] * [0, 0, 1]) * TURNED).as_quat()
        )

    prior = GaussianMixture.gaussian([0, 0, 2.0], [0.01, 0.01, sd**2])
    pushed = propagate(prior, to_attitude, 64, True, quaternions=Q)
    exact = Rotation.from_quat(to_attitude(prior.sample(50_000, 5))).as_matrix().mean(axis=0)
    assert_allclose(
        Rotation.from_quat(pushed.sample(50_000, 6)).as_matrix().mean(0), exact, atol=0.015
    )
    seen = propagate(pushed, lambda x: Rotation.from_quat(x).apply([1, 0, 0]), 256, True)
    assert_allclose(seen.mean(), exact[:, 0], atol=0.015)


def test_the_density_of_a_measured_quaternion():
    mount = Rotation.from_rotvec([0.3, 2.0, 0.0])
    noise = np.diag([1e-3, 4e-3, 9e-3, 0.5])

    def h(x):
        return np.c_[(Rotation.from_quat(x[:, :4]) * mount).as_quat(), x[:, 4]]

    z = Sensor(h, noise, vectorized=True, quaternions=Q).predict(two_modes(40).reduce(1))
    assert z.quaternions == ((0, 1, 2, 3),)
    assert_allclose(z.cov(), two_modes(40).reduce(1).cov() + noise, atol=2e-4)


def still(prior=None, **options):
    prior = prior or GaussianMixture.gaussian([*LEVEL, 0], COV, quaternions=Q)
    return GaussianSumFilter(prior, Motion.linear(np.eye(5), 0.1 * COV), **options)


def test_a_frame_and_the_plots_skip_the_row_of_w():
    track = still().run([None, None])
    frame = track.to_frame(["x", "y", "z", "w", "bias"])
    assert list(frame.columns[5:]) == ["sd_x", "sd_y", "sd_z", "sd_bias"]
    assert frame["sd_bias"].iloc[0] == pytest.approx(np.sqrt(1.1 * COV[3, 3]))
    ax = gsf.plot.track(matplotlib.figure.Figure().subplots(), track)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        2 * frame["sd_bias"].max()
    )
    assert gsf.plot.density(matplotlib.figure.Figure().subplots(), track.mixtures[0]).lines


def read(sensor, z=LEVEL):
    return still().update(z, sensor)


def moved(motion):
    return GaussianSumFilter(still().mixture, motion).predict()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: GaussianMixture.gaussian([0, 0, 0, 0], np.eye(3), quaternions=Q), "length is 0"),
        (lambda: GaussianMixture.gaussian([1, 1, 1, 1], np.eye(3), quaternions=Q), "length is 2"),
        (
            lambda: GaussianMixture.gaussian(LEVEL, np.eye(4), quaternions=Q),
            r"\(3, 3\).*none for its w",
        ),
        (lambda: GaussianMixture([1], [LEVEL], [np.eye(4)], quaternions=Q), "none for its w"),
        (
            lambda: GaussianMixture.gaussian(LEVEL, np.eye(3), quaternions=[(0, 1, 2)]),
            "x, y, z and w",
        ),
        (lambda: GaussianMixture.gaussian(LEVEL, np.eye(3), quaternions=[(1, 2, 3, 4)]), "index 4"),
        (lambda: GaussianMixture.gaussian(LEVEL, np.eye(3), quaternions=2 * Q), "each index once"),
        (
            lambda: GaussianMixture.gaussian(LEVEL, np.eye(3), [2], quaternions=Q),
            "part of the quaternion",
        ),
        (lambda: two_modes(9).marginal([0, 1, 2]), "only part of the quaternion"),
        (lambda: two_modes(9).quantile(0.5), "quaternion.*has no quantiles"),
        (lambda: two_modes(9).pdf([0, 0, 0, 3, 0]), "no unit quaternion"),
        (lambda: gsf.plot.density(None, two_modes(9), [0, 4]), "entries of a quaternion"),
        (lambda: still(bounds=(0, np.inf)), "bounds cannot apply to a quaternion"),
        (
            lambda: still().run_many([{"zs": [None], "prior": two_modes(9).marginal([4])}]),
            "quaternions=",
        ),
        (lambda: moved(Motion(lambda x, dt: x, np.eye(5))), "Q has shape.*none for its w"),
        (
            lambda: moved(Motion(lambda x, dt: x, lambda dt: np.eye(5))),
            "Q has shape.*none for its w",
        ),
        (lambda: moved(Motion(lambda x, dt: x, two_modes(9))), "Q cannot have quaternions"),
        (lambda: moved(Motion(lambda x, dt: x[:4], COV)), r"expected \(5,\)"),
        (lambda: moved(Motion(lambda x, dt: 3 * x, COV)), "what f returns.*no unit quaternion"),
        (lambda: moved(Motion.linear(np.eye(4), COV)), r"expected \(5, 5\)"),
        (lambda: read(Sensor.linear(np.eye(4, 5), np.eye(4))), "name it in quaternions="),
        (
            lambda: read(Sensor(lambda x: x[:4], np.eye(4), quaternions=Q)),
            "R has shape.*none for its w",
        ),
        (
            lambda: read(Sensor(lambda x: x[:4], np.eye(3), quaternions=Q), 2 * LEVEL),
            "z has.*length is 2",
        ),
        (
            lambda: read(Sensor(lambda x: x[:4], np.eye(3), quaternions=Q), [0, 0, 0]),
            "z has 3 entries",
        ),
        (
            lambda: Sensor.one_of([Sensor(abs, np.eye(3), quaternions=Q), Sensor(abs, np.eye(3))]),
            "agree",
        ),
        (
            lambda: propagate(two_modes(9), lambda x: x[:3], quaternions=Q),
            "g returns has 3 entries",
        ),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
