"""Joint draws of whole paths, against exact joint densities."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.problems.growth_smooth import grow

F, H, START = np.array([[1, 0.5], [0, 0.9]]), np.array([[1.0, 0]]), np.array([1.0, -1.0])
ZS, SIZE = np.array([0.3, np.nan, 1.1, 0.2, np.nan]), 20_000


def joint_posterior(Qs, P, start=START):
    """Return the mean and covariance of all states given ZS, and the likelihood of ZS."""
    count, seen = len(ZS), np.isfinite(ZS)
    mean, root, means, roots = start, np.eye(2, 2 * count + 2), [], []
    sources = np.zeros((2 * count + 2, 2 * count + 2))
    sources[:2, :2] = P
    for i, Q in enumerate(Qs, 1):
        mean, root = F @ mean, F @ root + np.eye(2, 2 * count + 2, 2 * i)
        sources[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = Q
        means.append(mean)
        roots.append(root)
    mean, cov = np.concatenate(means), np.vstack(roots) @ sources @ np.vstack(roots).T
    sees = np.kron(np.eye(count), H)[seen]
    S = sees @ cov @ sees.T + 0.25 * np.eye(len(sees))
    gain = cov @ sees.T @ np.linalg.inv(S)
    likelihood = stats.multivariate_normal.pdf(ZS[seen], sees @ mean, S)
    return mean + gain @ (ZS[seen] - sees @ mean), cov - gain @ S @ gain.T, likelihood


def assert_drawn_from(paths, parts):
    """Compare with the moments of a mixture of (mean, covariance, weight)."""
    means, covs, weights = map(np.array, zip(*parts, strict=True))
    mean = np.average(means, 0, weights)
    cov = np.average(covs + np.einsum("ki,kj->kij", means - mean, means - mean), 0, weights)
    draws, sds = paths.reshape(len(paths), -1), np.sqrt(cov.diagonal()) + 1e-9
    assert_allclose((draws.mean(axis=0) - mean) / sds, 0, atol=0.03)
    assert_allclose((np.cov(draws.T) - cov) / np.outer(sds, sds), 0, atol=0.05)


def paths_of(prior, motion, zs=ZS, **options):
    flt = GaussianSumFilter(prior, motion, Sensor.linear(H, 0.25), **options)
    return flt.sample_paths(zs, size=SIZE, rng=0)


@pytest.mark.parametrize("P", [np.eye(2), np.diag([1.0, 0]), np.zeros((2, 2))])
@pytest.mark.parametrize("Q", [np.diag([0.2, 0.3]), np.outer([0.1, 0.4], [0.1, 0.4]), 0 * F])
def test_a_linear_model_gives_the_exact_joint_density(Q, P):
    paths = paths_of(GaussianMixture.gaussian(START, P), Motion.linear(F, Q))
    assert_drawn_from(paths, [joint_posterior([Q] * len(ZS), P)])
    if np.linalg.matrix_rank(Q) < 2:  # No path moves where there is no noise.
        assert_allclose((paths[:, 1:] - paths[:, :-1] @ F.T) @ [4, -1], 0, atol=1e-9)


def test_a_mixture_prior_with_an_exact_coordinate():
    starts, P, Q = np.array([[1.0, -1.0], [0, 1.0]]), np.diag([1.0, 0]), np.diag([0.2, 0])
    paths = paths_of(GaussianMixture([1, 1], starts, [P, P]), Motion.linear(F, Q), splitter=None)
    assert_drawn_from(paths, [joint_posterior([Q] * len(ZS), P, start) for start in starts])
    assert_allclose(np.abs(paths[:, 0, 1]), 0.9)


def test_switching_motions():
    Qs, chances = [0.01 * np.eye(2), np.eye(2)], np.array([[0.9, 0.1], [0.1, 0.9]])
    motion = Motion.switching([Motion.linear(F, Q) for Q in Qs], chances)
    parts = []
    for order in itertools.product([0, 1], repeat=len(ZS)):
        mean, cov, likelihood = joint_posterior([Qs[i] for i in order], np.eye(2))
        parts.append((mean, cov, likelihood * chances[order[:-1], order[1:]].prod()))
    paths = paths_of(GaussianMixture.gaussian(START, np.eye(2)), motion, splitter=None)
    assert_drawn_from(paths, parts)


@pytest.mark.parametrize("is_driven", [True, False])
def test_each_path_of_the_growth_model_stays_on_one_branch(is_driven):
    rng, steps, x = np.random.default_rng(4), 30, np.linspace(-45, 45, 601)
    # Where the cosine is 0, the mirror image of a path is as likely as the path.
    ks = np.arange(1, steps) if is_driven else np.full(steps - 1, np.pi / 2.4)
    states = [rng.normal(5, 2)]
    for k in ks:
        states.append(grow(states[-1], 1, k) + rng.normal())
    zs = np.square(states) / 20 + rng.normal(size=steps)
    sensor = Sensor(lambda x: x**2 / 20, 1, vectorized=True)
    flt = GaussianSumFilter(GaussianMixture.gaussian(0, 25), Motion(grow, 1, True), sensor)
    inputs = [None, *({"k": k} for k in ks)]
    paths = flt.sample_paths(zs, range(steps), size=4000, rng=rng, motion_inputs=inputs)[..., 0]

    kernels = [np.exp(-0.5 * (x[:, None] - grow(x, 1, k)) ** 2) for k in ks]
    likelihoods = np.exp(-0.5 * (zs[:, None] - x**2 / 20) ** 2)
    forward, backward = [likelihoods[0] * stats.norm.pdf(x, 0, 5)], np.ones_like(x)
    for kernel, likelihood in zip(kernels, likelihoods[1:], strict=True):
        forward.append(likelihood * (kernel @ forward[-1]))
    for k in reversed(range(1, steps)):
        pair = (backward * likelihoods[k])[:, None] * kernels[k - 1] * forward[k - 1]
        backward = (backward * likelihoods[k]) @ kernels[k - 1]
        sides = np.array([0.5 - np.sign(x) / 2, 0.5 + np.sign(x) / 2])
        exact = sides @ pair @ sides.T / pair.sum()
        drawn = np.histogram2d(paths[:, k], paths[:, k - 1], [-99, 0, 99])[0] / len(paths)
        assert_allclose(drawn, exact, atol=0.035)
    assert is_driven or np.mean(paths > 0) == pytest.approx(0.5, abs=0.035)
    noise = paths[:, 1:] - grow(paths[:, :-1], 1, ks)
    assert np.mean(np.abs(noise) > 5) < 1e-3


def test_paths_keep_to_bounds_and_angles_and_equal_times():
    prior = GaussianMixture.gaussian([0.1, 3.1], [0.04, 0.01], angles=[1])
    motion = Motion.linear(np.eye(2), lambda dt: [0.04 * dt, 0.01 * dt])
    flt = GaussianSumFilter(prior, motion, Sensor.linear(H, 0.25), bounds=([0, -np.inf], np.inf))
    zs, times = [0.0, -0.3, 0.1, 0.0], [1, 2, 2, 3]
    paths = flt.sample_paths(zs, times, size=4000, rng=0)
    assert paths[..., 0].min() > 0
    assert_allclose(paths[..., 0].mean(axis=0), flt.smooth(zs, times).means[:, 0], atol=0.02)
    assert_array_equal(paths[:, 1], paths[:, 2])
    assert 3 < np.abs(paths[..., 1]).max() <= np.pi
    turns = np.angle(np.exp(1j * (paths[:, 1, 1] - paths[:, 0, 1])))
    assert turns.std() == pytest.approx(0.1, rel=0.05)


def test_a_seed_repeats_and_the_filter_is_left():
    prior = GaussianMixture.gaussian(START, np.eye(2))
    flt = GaussianSumFilter(prior, Motion.linear(F, np.eye(2)), Sensor.linear(H, 0.25))
    paths = flt.sample_paths(ZS, size=3, rng=1)
    assert_array_equal(flt.sample_paths(ZS, size=3, rng=np.random.default_rng(1)), paths)
    assert flt.time == 0
    assert flt.sample_paths([], size=3, rng=1).shape == (3, 0, 2)
    with pytest.raises(ValueError, match="size must be"):
        flt.sample_paths(ZS, size=2.5, rng=1)
