"""What must hold for any input, on seeded random models."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from seeds import examples

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, propagate
from splitting import FaubelSplitter, L2Splitter

quick = examples(40)
seeds, dims = st.integers(0, 2**32 - 1), st.integers(1, 5)
rules = st.sampled_from(["ckf", "ukf"])
preserving = st.sampled_from(
    [L2Splitter(), L2Splitter(4, 0.6, preserve_variance=True), FaubelSplitter(2), FaubelSplitter(3)]
)


def covariance(rng, dim, rank=None):
    root = rng.normal(size=(dim, dim + 2 if rank is None else rank)) / np.sqrt(dim + 2)
    return root @ root.T


def mixture(rng, count, dim, rank=None):
    covs = [covariance(rng, dim, rank) for _ in range(count)]
    return GaussianMixture(rng.uniform(0.1, 1, count), rng.normal(size=(count, dim)), covs)


def curved_models(rng, dim):
    A, C = rng.normal(size=(dim, dim)), rng.normal(size=(dim, 2))
    return (lambda x: 0.8 * x + 0.4 * np.sin(x @ A)), (
        lambda x: x @ C + 0.3 * (x @ C[:, ::-1]) ** 2
    )


@quick
@given(seeds, dims, st.integers(1, 3), st.integers(1, 5), preserving)
def test_splitting_keeps_mean_and_covariance(seed, dim, count, rank, splitter):
    rng = np.random.default_rng(seed)
    prior, direction = mixture(rng, count, dim, rank), rng.normal(size=dim)
    # The extra output makes the filter split, and the others show the children as they are.
    pushed = propagate(
        prior, lambda x: np.c_[x, (x @ direction) ** 2], 40, vectorized=True, splitter=splitter
    ).marginal(range(dim))
    assert count < len(pushed) <= 40
    assert_allclose(pushed.mean(), prior.mean(), atol=1e-9)
    assert_allclose(pushed.cov(), prior.cov(), atol=1e-8)


@quick
@given(seeds, dims, st.integers(2, 40), st.integers(1, 10), st.integers(0, 5))
def test_merging_keeps_mean_and_covariance(seed, dim, count, cap, rank):
    whole = mixture(np.random.default_rng(seed), count, dim, rank)
    reduced = whole.reduce(cap)
    assert len(reduced) == min(cap, count)
    assert_allclose(reduced.weights.sum(), 1)
    assert_allclose(reduced.mean(), whole.mean(), atol=1e-12)
    assert_allclose(reduced.cov(), whole.cov(), atol=1e-12)


@quick
@given(seeds, dims, rules, st.integers(0, 5), st.integers(0, 2), st.integers(1, 12))
def test_the_posterior_is_always_a_valid_mixture(seed, dim, rule, rank, noise_rank, cap):
    rng = np.random.default_rng(seed)
    f, h = curved_models(rng, dim)
    motion = Motion(lambda x, dt: f(x), covariance(rng, dim, rank), vectorized=True)
    sensor = Sensor(h, covariance(rng, 2, noise_rank), vectorized=True)
    flt = GaussianSumFilter(
        mixture(rng, 2, dim, rank), motion, sensor, rule=rule, max_components=cap
    )
    for posterior in flt.run(3 * rng.normal(size=(4, 2))).mixtures:
        covs = posterior.covs
        assert len(posterior) <= cap
        assert_allclose(posterior.weights.sum(), 1)
        assert np.array_equal(covs, covs.transpose(0, 2, 1))
        assert np.linalg.eigvalsh(covs).min() >= -1e-14 * covs.max()


@quick
@given(seeds, st.integers(1, 12), st.integers(1, 3), rules, st.booleans(), st.booleans())
def test_a_linear_model_gives_the_kalman_filter(seed, dim, width, rule, declared, splitting):
    rng = np.random.default_rng(seed)
    F, H = rng.normal(size=(dim, dim)) / np.sqrt(dim), rng.normal(size=(width, dim))
    x, P = rng.normal(size=dim), covariance(rng, dim)
    Q, R = covariance(rng, dim, 1), covariance(rng, width)
    motion = Motion.linear(F, Q) if declared else Motion(lambda x, dt: F @ x, Q)
    sensor = Sensor.linear(H, R) if declared else Sensor(lambda x: H @ x, R)
    splitter = L2Splitter() if splitting else None
    flt = GaussianSumFilter(GaussianMixture.gaussian(x, P), motion, sensor, splitter, rule)
    for z in rng.normal(size=(4, width)):
        assert flt.predict().splits == flt.update(z).splits == 0
        x, P = F @ x, F @ P @ F.T + Q
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + gain @ (z - H @ x), P - gain @ H @ P
        assert_allclose(flt.x, x, atol=1e-9, rtol=0)
        assert_allclose(flt.P, P, atol=1e-9, rtol=0)


@quick
@given(seeds, dims, rules)
def test_units_and_origin_leave_the_answer_alone(seed, dim, rule):
    rng = np.random.default_rng(seed)
    f, h = curved_models(rng, dim)
    prior, Q, zs = mixture(rng, 1, dim), 0.1 * covariance(rng, dim), rng.normal(size=(3, 2))

    def track(scale, origin, z_scale):
        square = np.outer(scale, scale)
        start = GaussianMixture(prior.weights, prior.means * scale + origin, prior.covs * square)
        motion = Motion(lambda x, dt: f((x - origin) / scale) * scale + origin, Q * square, True)
        sensor = Sensor(lambda x: h((x - origin) / scale) * z_scale, np.diag(z_scale**2), (), True)
        result = GaussianSumFilter(start, motion, sensor, rule=rule).run(zs * z_scale)
        return (result.means - origin) / scale, result.covs / square, result.components

    scale = rng.choice([1e7, 1e-6, 3.0], dim)
    plain = track(np.ones(dim), 0, np.ones(2))
    rescaled = track(scale, 100 * scale * rng.normal(size=dim), np.array([1e-5, 1e6]))
    for actual, expected in zip(rescaled, plain, strict=True):
        assert_allclose(actual, expected, atol=1e-6)
