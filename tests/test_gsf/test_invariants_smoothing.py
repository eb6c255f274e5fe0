"""A smoother is on average no wider than its filter, and agrees with the drawn paths."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from seeds import examples

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor

pytestmark = pytest.mark.filterwarnings("ignore::gsf.FilterWarning")
few = examples(10)
seeds = st.integers(0, 2**32 - 1)


def estimates(rng, f, h, mean, prior, q, r, count):
    """Simulate with those sds; return the filter's sds, the smoother's track and sds, and paths."""
    x, zs = rng.normal(mean, prior)[None], []
    for _ in range(count):
        x = rng.normal(f(x, 1), q)
        zs.append(rng.normal(h(x)[0], r))

    def build():
        motion, sensor = Motion(f, np.square(q), True), Sensor(h, np.square(r), vectorized=True)
        return GaussianSumFilter(GaussianMixture.gaussian(mean, np.square(prior)), motion, sensor)

    def sds(track):
        return np.sqrt(np.diagonal(track.covs, axis1=1, axis2=2)) + 1e-9

    smoothed, paths = build().smooth(zs), build().sample_paths(zs, size=1000, rng=rng)
    return sds(build().run(zs)), smoothed, sds(smoothed), paths


def widening(filtered, _, sds, __):
    return np.mean((sds / filtered) ** 2, axis=0)


def check(*problem):
    first = _, smoothed, sds, paths = estimates(*problem)
    # Later readings may favour a rival mode, so on one log even the exact smoother can be wider.
    if widening(*first).max() > 1.25**2:
        logs = [first, *(estimates(*problem) for _ in range(20))]
        assert np.mean([widening(*each) for each in logs], axis=0).max() < 1.25**2
    # By quantiles, since a component too light for any path can make up most of a variance.
    ours = np.ptp([each.quantile([0.05, 0.95]) for each in smoothed.mixtures], axis=1) + 1e-9
    drawn = np.ptp(np.quantile(paths, [0.05, 0.95], axis=0), axis=0) + 1e-9
    assert np.abs(np.log(drawn / ours)).mean(axis=0).max() < 0.15
    assert np.abs((paths.mean(axis=0) - smoothed.means) / sds).max() < 0.3


def drive(x, dt):
    east, north, heading, bias = x.T
    return np.c_[
        east + np.cos(heading) / 2, 0.95 * north + np.sin(heading) / 2, heading + 0.1, bias
    ]


def offset_reading(x):
    return np.c_[x[:, 1], 0.2 * x[:, 0] + x[:, 3]]


SDS = np.array([0.05, 0, 0.02, 0.05]), np.array([0.05, 0, 0, 0.05]), np.array([0.1, 0.01])


def test_a_drifting_bias_beside_coordinates_with_no_noise():
    problem = drive, offset_reading, [0, 0, 3, 0], *SDS, 8
    filtered, _, sds, paths = estimates(np.random.default_rng(1), *problem)
    assert (sds[:, 3] < 1.02 * filtered[:, 3]).all()
    assert sds[:, 3].mean() == pytest.approx(0.02, abs=0.005)
    assert np.abs(np.diff(paths[..., 2]) - 0.1).max() < 1e-9
    check(np.random.default_rng(1), *problem)


@few
@example(14398084)
@example(428)
@given(seeds)
def test_the_same_with_other_sds(seed):
    rng = np.random.default_rng(seed)
    sds = [each * 10 ** rng.uniform(-1, 1, len(each)) for each in SDS]
    check(rng, drive, offset_reading, [0, 0, 3, 0], *sds, 8)


@few
@example(342, 3)
@example(95, 3)
@example(196, 4)
@example(271, 3)
@example(13472, 3)
@given(seeds, st.integers(2, 4))
def test_random_models_with_singular_noise(seed, dim):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rng.random() < 0.5 else np.eye(dim)
    A, C = turn * rng.choice([0.7, 0.9, 1], dim), rng.normal(size=(dim, 2))
    B = rng.normal(size=(dim, dim)) * (rng.random((dim, dim)) < 0.5)

    def f(x, dt):
        return x @ A + 0.2 * np.sin(x @ B)

    def h(x):
        return x @ C + 0.1 * (x @ C[:, ::-1]) ** 2

    sds = rng.choice([0, 0.1, 0.5, 1], dim), rng.choice([0, 0, 0.1], dim), rng.uniform(0.03, 1, 2)
    check(rng, f, h, rng.normal(size=dim), *sds, 12)


def test_paths_back_from_a_limit_cycle_with_no_noise_stay_with_the_smoother():
    def swing(x, dt):
        return x + 0.1 * np.c_[x[:, 1], (1 - x[:, 0] ** 2).clip(-9) * x[:, 1] - x[:, 0]]

    rng, sds = np.random.default_rng(3), ([1.5, 1.5], [0, 0], [1])
    _, _, smoothed, paths = estimates(rng, swing, lambda x: x[:, :1] ** 2, [0.5, 0.5], *sds, 60)
    assert (paths.std(axis=0) < 1.5 * smoothed).all()
