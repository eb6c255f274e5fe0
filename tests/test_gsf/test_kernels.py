"""The compiled kernels against plain NumPy, closed forms and quadrature."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, multivariate_t

from gsf import GaussianMixture, kernels
from gsf.base.arrays import Stack, squares
from gsf.kernels import runnalls
from gsf.kernels.records import Curvature, Fit, Menu, Reading
from gsf.step.model.noise import as_noise
from gsf.step.model.rules import make_rule

K, D, M = 3, 4, 2
NO_ANGLES = np.zeros(M, bool)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def covariances(rng, count, dim):
    roots = rng.normal(size=(count, dim, dim + 1))
    return roots @ roots.transpose(0, 2, 1)


@pytest.fixture
def stack(rng):
    factors = np.linalg.cholesky(covariances(rng, K, D))
    return Stack(np.log([0.2, 0.3, 0.5]), rng.normal(size=(K, D)), factors)


@pytest.fixture
def fit(rng):
    return Fit(rng.normal(size=(K, M)), rng.normal(size=(K, M, D)), covariances(rng, K, M))


def test_cholesky(rng):
    covs = covariances(rng, K, D)
    assert_allclose(kernels.cholesky_stack(covs)[0], np.linalg.cholesky(covs))
    assert not kernels.any_indefinite(covs)
    assert kernels.any_indefinite(covs - 5 * np.eye(D))


NOTHING = np.empty((0, 0, 0, 0))


def test_points_and_regression(stack, rng):
    layout = make_rule("ukf", D).plain
    unit, (mean_weights, cov_weights) = layout.points, layout.weights
    points = kernels.place_points(stack.means, stack.factors, unit).reshape(K, -1, D)
    assert_allclose(points, stack.means[:, None] + (stack.factors @ unit).transpose(0, 2, 1))
    values = np.sin(points @ rng.normal(size=(D, M)))
    fit, _ = kernels.probe(values, NO_ANGLES, layout, np.eye(M), np.zeros(D), NOTHING)
    offsets = values - (mean_weights @ values)[:, None]
    weighted = offsets.transpose(0, 2, 1) * cov_weights
    assert_allclose(fit.outputs, mean_weights @ values)
    assert_allclose(fit.slopes, weighted @ unit.T, atol=1e-12)
    assert_allclose(fit.residual_covs + squares(fit.slopes), weighted @ offsets)


def probe(function, dim, noise_cov, layout="full", inherited=NOTHING):
    layout, angles = getattr(make_rule("ckf", dim), layout), np.zeros(len(noise_cov), bool)
    values = np.ascontiguousarray(function(layout.points.T)[None])
    fit, curvature = kernels.probe(values, angles, layout, noise_cov, np.zeros(dim), inherited)
    return fit.residual_covs, curvature


def test_a_child_inherits_a_quadratic_exactly(stack, rng):
    H, R = covariances(rng, M, D) - 3, covariances(rng, 1, M)[0]

    def within(k):
        def function(unit):
            x = stack.means[k] + unit @ stack.factors[k].T
            return 0.5 * np.einsum("pi,aij,pj->pa", x, H, x)

        return function

    inherited = kernels.inherit(
        probe(within(0), D, R)[1], stack.factors, np.array([0]), stack.factors[1:2]
    )
    cheap, dear = probe(within(1), D, R, "child", inherited), probe(within(1), D, R)
    assert_allclose(cheap[0], dear[0])
    assert_allclose(cheap[1].hessians, dear[1].hessians, atol=1e-9)


def test_probe_is_exact_for_a_polynomial(rng):
    H, R = covariances(rng, M, D) - 3, covariances(rng, 1, M)[0]
    cubic = np.array([0.5, -2.0])

    def function(x):
        return 0.5 * np.einsum("pi,aij,pj->pa", x, H, x) + x[:, 1:2] ** 3 * cubic + x[:, :M]

    residual_covs, (nonlinearity, _, hessians, higher_order, _) = probe(function, D, R)
    expected = 0.5 * np.einsum("aij,bij->ab", H, H) + 6 * np.outer(cubic, cubic)
    assert_allclose(residual_covs[0], expected)
    R = R + 1e-9 * expected
    assert_allclose(nonlinearity, np.trace(np.linalg.solve(R, expected)))
    assert_allclose(hessians[0], np.tensordot(np.linalg.inv(np.linalg.cholesky(R)), H, 1))
    assert_allclose(higher_order[0], [0, 6 * cubic @ np.linalg.solve(R, cubic), 0, 0])


@pytest.mark.parametrize("dim", [9, 30])
def test_screen_sees_every_single_cross_term(dim):
    for i, j in zip(*np.tril_indices(dim, -1), strict=True):
        _, seen = probe(lambda x, i=i, j=j: x[:, [i]] * x[:, [j]], dim, np.eye(1), "first")
        assert 0.3 < seen.nonlinearity[0] < 3


def test_direction_beats_random_ones_and_profile_is_exact(rng):
    H = covariances(rng, M, D) - 2
    nonlinearity, chosen = np.array([0.5 * np.sum(H**2)]), np.array([0])
    probed = Curvature(
        nonlinearity, np.zeros((1, M, D)), H[None].copy(), np.zeros((1, D)), np.eye(M)[None]
    )

    def left(v, sigma=0.5):
        shrink = np.eye(D) - (1 - sigma) * np.outer(v, v) / (v @ v)
        return 0.5 * np.sum((shrink @ H @ shrink) ** 2)

    best = kernels.best_directions(chosen, probed)
    assert left(best[0]) < 1.02 * min(left(v) for v in rng.normal(size=(3000, D)))
    profile = kernels.split_profiles(chosen, best, probed)[0]
    assert_allclose(profile @ [1, 0.3**2, 0.3**4], left(best[0], 0.3))


def test_importance_is_a_student_t_posterior(stack, fit):
    z, R = np.array([1.0, -2.0]), np.eye(M)
    spreads = squares(fit[1]) + fit[2] + R
    terms = [multivariate_t(y, S, df=6).pdf(z) for y, S in zip(fit[0], spreads, strict=True)]
    expected = np.sqrt(np.exp(stack.log_weights) * terms)
    expected /= expected.sum()
    log_shares = kernels.importance(
        stack.log_weights, fit, as_noise(R, "R"), z[None], NO_ANGLES, 6.0
    )[:, 0]
    nonlinearity = np.array([2.0, 1e-6, 5.0])
    shares, error, due = kernels.weigh_errors(log_shares, 0.5, nonlinearity, 1e-3)
    assert_allclose(shares, expected)
    assert_allclose(error, expected @ np.log1p(nonlinearity))
    assert due.tolist() == [0, 2]
    assert_allclose(np.exp(kernels.temper(log_shares, 0.5)[0]), expected)


def test_allocation_respects_price_room_and_need():
    counts, sigmas = np.array([3, 5, 9]), np.array([0.75, 0.55, 0.35])
    shares, profiles = np.array([0.9, 0.099, 0.001]), np.tile([0, 0, 1.0], (3, 1))

    menu = Menu(counts, sigmas, np.zeros((3, 9)), np.zeros((3, 9)))

    def choices(excess, room):
        return kernels.allocate(shares, profiles, menu, excess, 5e-3, room).tolist()

    totals = shares[:, None] * np.log1p(np.r_[1, sigmas**4]) + 5e-3 * np.r_[1, counts]
    assert choices(np.inf, 100) == (totals.argmin(axis=1) - 1).tolist()
    assert choices(np.inf, 5) == [1, -1, -1]
    assert choices(0.1, 100) == [0, -1, -1]


def test_split_components(stack):
    v, means = np.array([[0.5, -0.5, 0.5, 0.5]]), np.array([[-0.8, 0.8]])
    menu = Menu(np.array([2]), np.array([0.6]), np.log([[0.5, 0.5]]), means)
    children, parents, staying = kernels.split_components(
        stack, np.array([1]), v, np.array([0]), menu
    )
    assert (parents.tolist(), staying.tolist()) == ([1, 1], [0, 2])
    step = stack.factors[1] @ v[0]
    assert_allclose(np.exp(children.log_weights), 0.15)
    assert_allclose(children.means, stack.means[1] + means.T * step)
    narrowed = squares(stack.factors)[1] - 0.64 * np.outer(step, step)
    assert_allclose(children.factors, [np.linalg.cholesky(narrowed)] * 2)


def test_predict_and_correct(stack, fit, rng):
    noise = as_noise(GaussianMixture([1, 3], rng.normal(size=(2, M)), covariances(rng, 2, M)), "R")
    z, (outputs, slopes, residual_covs) = rng.normal(size=M), fit
    predicted = kernels.predict(stack.log_weights, fit, noise, NO_ANGLES)
    posterior, log_likelihood, innovation, innovation_cov, *_ = kernels.correct(
        stack, fit, noise, Reading(z, NO_ANGLES, np.zeros(M)), np.zeros(D, bool)
    )
    for row, (k, j) in enumerate(np.ndindex(K, 2)):
        y, S = outputs[k] + noise.means[j], squares(slopes)[k] + residual_covs[k] + noise.covs[j]
        gain = stack.factors[k] @ slopes[k].T @ np.linalg.inv(S)
        joint = stack.log_weights[k] + noise.log_weights[j] + multivariate_normal(y, S).logpdf(z)
        assert_allclose(predicted.means[row], y)
        assert_allclose(predicted.factors[row], np.linalg.cholesky(S))
        assert_allclose(posterior.log_weights[row], joint - log_likelihood)
        assert_allclose(posterior.means[row], stack.means[k] + gain @ (z - y))
        expected = np.linalg.cholesky(squares(stack.factors)[k] - gain @ S @ gain.T)
        assert_allclose(posterior.factors[row], expected, atol=1e-12)
    whole = GaussianMixture._of(predicted, NO_ANGLES)
    assert_allclose(log_likelihood, whole.logpdf(z))
    assert_allclose(innovation, z - whole.mean())
    assert_allclose(innovation_cov, whole.cov())


def test_prune(stack):
    (log_weights, means, _), dropped = kernels.prune(stack, 0.25)
    assert_allclose(np.exp(log_weights), [3 / 8, 5 / 8])
    assert_allclose(means, stack.means[1:])
    assert_allclose(dropped, 0.2)


def test_cumulants_match_quadrature(stack):
    angles = np.zeros(D, bool)
    _, (mean,), (factor,) = kernels.merge_groups(stack, angles, np.zeros(K, np.int64))
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(3)
    grid = np.array(list(np.ndindex((3,) * D)))
    weights = np.outer(np.exp(stack.log_weights), np.prod(node_weights[grid], axis=1)).ravel()
    weights /= weights.sum()
    points = stack.means[:, None] + nodes[grid] @ stack.factors.transpose(0, 2, 1)
    x = np.linalg.solve(factor, (points.reshape(-1, D) - mean).T).T
    third = np.einsum("p,pi,pj,pk->ijk", weights, x, x, x)
    fourth = np.einsum("p,pi,pj,pk,pk->ij", weights, x, x, x, x) - (D + 2) * np.eye(D)
    divergence = kernels.non_gaussianity(stack, angles, mean, factor)
    assert_allclose(divergence, np.sum(third**2) / 12 + np.sum(fourth**2) / 48)
    log_dets = np.linalg.slogdet(squares(stack.factors))[1]
    cost = (np.linalg.slogdet(factor @ factor.T)[1] - np.exp(stack.log_weights) @ log_dets) / 2
    assert_allclose(kernels.collapse_bound(stack, factor), cost)
    first = np.log(factor[0, 0]) - np.exp(stack.log_weights) @ np.log(stack.factors[:, 0, 0])
    assert_allclose(kernels.first_axis_bound(stack), first)
    assert first < cost


def test_vectorised_logarithm(rng):
    log = numba.njit(lambda x: runnalls._log(x))
    xs = np.r_[10 ** rng.uniform(-300, 300, 500), rng.uniform(0.5, 2, 500), 1, 0.5**0.5, 2**0.5]
    assert_allclose([log(x) for x in xs], np.log(xs), rtol=1e-15, atol=1e-17)


@pytest.mark.parametrize("value", [1e150, 1e308, np.nan, np.inf, -np.inf])
def test_finiteness_survives_reordered_arithmetic(stack, value):
    for array in (stack.means, stack.factors):
        array.flat[5] = value
        assert kernels.finite_components(stack.means, stack.factors) == (abs(value) < 1e151)
        array.flat[5] = 0.0
