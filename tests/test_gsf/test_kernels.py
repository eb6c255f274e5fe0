"""The compiled kernels against plain NumPy, closed forms and quadrature.

Kernels take four components at a time, so each test also meets blocks that are not full.
"""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, multivariate_t

from gsf import GaussianMixture, Sensor, kernels
from gsf.base.arrays import squares
from gsf.base.stack import Stack
from gsf.kernels.records import MENU_HEAD, columns_of
from gsf.mixture import mixture_of
from gsf.models import spec_of
from gsf.step.model.measurement import read_measurement
from gsf.step.settings import DEFAULT_SPLITTER, Settings
from gsf.step.split.aim import as_probe
from gsf.step.split.correct import correct
from gsf.step.split.probe import Linearised, probe

D, M = 4, 2


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def covariances(rng, count, dim):
    roots = rng.normal(size=(count, dim, dim + 1))
    return roots @ roots.transpose(0, 2, 1)


@pytest.fixture(params=[1, 3, 4, 9])
def stack(request, rng):
    count = request.param
    log_weights, means = np.log(rng.dirichlet(np.full(count, 3))), rng.normal(size=(count, D))
    factors = np.linalg.cholesky(covariances(rng, count, D))
    return Stack.of(log_weights, means, factors, np.zeros(D, bool))


def standard(dim):
    return Stack.of(np.zeros(1), np.zeros((1, dim)), np.eye(dim)[None], np.zeros(dim, bool))


def model_of(function, R, dim=D, rule="ckf"):
    settings = Settings(np.zeros(dim, bool), DEFAULT_SPLITTER, rule, 32, 0.05, "curvature")
    spec = spec_of(Sensor(function, R, vectorized=True))
    return read_measurement(np.zeros(spec.noise.width), spec, None, {}, settings).model


def probed(model, stack, layout="full", *inherited):
    return Linearised(probe(model, stack.table, getattr(model.rule, layout), *inherited)[0], model)


def random_fit(stack, R, rng):
    """Return components with linear models that no function gave."""
    count, model = len(stack), model_of(np.sin, R)
    parts = np.zeros((count, 2)), rng.normal(size=(count, M + M * D)), covariances(rng, count, M)
    return Linearised(np.hstack([stack.table, *(p.reshape(count, -1) for p in parts)]), model)


def quadratic(H):
    return lambda x: 0.5 * np.einsum("pi,aij,pj->pa", x, H, x)


def test_cholesky(stack):
    covs = squares(stack.factors)
    factors, least_pivot, symmetric = kernels.cholesky_stack(covs)
    assert_allclose(factors, np.linalg.cholesky(covs))
    assert least_pivot > 0
    assert symmetric
    covs[-1] -= 5 * np.eye(D)
    assert kernels.cholesky_stack(covs)[1] < 0
    covs[-1, 0, 1] += 1e-6
    assert not kernels.cholesky_stack(covs)[2]


def test_a_squared_length_skips_gaps_and_exact_directions(rng):
    root, vector = rng.normal(size=(4, 4)), rng.normal(size=4)
    cov, seen = root @ root.T, [0, 2, 3]
    vector[1] = cov[1] = cov[:, 1] = np.nan
    due = vector[seen] @ np.linalg.solve(cov[np.ix_(seen, seen)], vector[seen])
    assert_allclose(kernels.squared_length(vector, cov), due)
    assert_allclose(kernels.squared_length(np.array([3.0, 3.0]), np.full((2, 2), 4.0)), 9 / 4)
    assert np.isnan(kernels.squared_length(np.full(2, np.nan), np.eye(2)))


def test_returned_arrays_are_plain_and_are_freed():
    table, sizes = np.zeros((1000, 3)), []
    kernels.prune(table, -1.0)
    tracemalloc.start()
    for _ in range(50):
        result = kernels.prune(table, -1.0)[0]
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert type(result) is np.ndarray
    assert table.nbytes <= max(sizes) < 2 * table.nbytes


@pytest.mark.parametrize("dim", [1, 3, 4, 5])
def test_points_in_any_dimension(dim, rng):
    means, factors = rng.normal(size=(3, dim)), np.linalg.cholesky(covariances(rng, 3, dim))
    table = Stack.of(np.zeros(3), means, factors, np.zeros(dim, bool)).table
    layout = model_of(np.sin, 1, dim).rule.full
    points = kernels.place_points(table, dim, layout.packed).reshape(3, -1, dim)
    assert_allclose(points, means[:, None] + (factors @ layout.points).transpose(0, 2, 1))


def test_regression_on_sigma_points(stack, rng):
    W = rng.normal(size=(D, M))
    model = model_of(lambda x: np.sin(x @ W), np.eye(M), rule="ukf")
    unit, (mean_weights, cov_weights) = model.rule.plain[:2]
    values = np.sin((stack.means[:, None] + (stack.factors @ unit).transpose(0, 2, 1)) @ W)
    fit = probed(model, stack, "plain")
    offsets = values - (mean_weights @ values)[:, None]
    weighted = offsets.transpose(0, 2, 1) * cov_weights
    assert_allclose(fit.outputs, mean_weights @ values)
    assert_allclose(fit.slopes, weighted @ unit.T, atol=1e-12)
    assert_allclose(fit.residual_covs + squares(fit.slopes), weighted @ offsets)


def test_a_matrix_is_applied_exactly(stack, rng):
    H, model = rng.normal(size=(M, D)) * [1, 0, 1, 1], model_of(np.sin, np.eye(M))
    fit = Linearised(kernels.apply_matrix(stack.table, H, model.plan), model)
    assert_allclose(fit.outputs, stack.means @ H.T)
    assert_allclose(fit.slopes, H @ stack.factors)
    assert not fit.residual_covs.any()


def test_a_child_inherits_a_quadratic_exactly(stack, rng):
    model = model_of(quadratic(covariances(rng, M, D) - 3), covariances(rng, 1, M)[0])
    heirs, guides = stack.take(slice(None, None, -1)).changed(), np.arange(len(stack))
    inherited = kernels.inherit(probed(model, stack).table, guides, heirs.table, model.plan)
    cheap, dear = probed(model, heirs, "child", inherited), probed(model, heirs)
    assert_allclose(cheap.residual_covs, dear.residual_covs)
    assert_allclose(as_probe(cheap).hessians, as_probe(dear).hessians, atol=1e-9)


def test_probe_is_exact_for_a_polynomial(rng):
    H, R = covariances(rng, M, D) - 3, covariances(rng, 1, M)[0]
    cubic = np.array([0.5, -2.0])
    model = model_of(lambda x: quadratic(H)(x) + (x**3 - 3 * x)[:, 1:2] * cubic + x[:, :M], R)
    fit = probed(model, standard(D))
    expected = 0.5 * np.einsum("aij,bij->ab", H, H) + 6 * np.outer(cubic, cubic)
    assert_allclose(fit.residual_covs[0], expected)
    R = R + 1e-9 * (expected + np.eye(M))
    assert_allclose(fit.nonlinearities, np.trace(np.linalg.solve(R, expected)))
    whitened = np.tensordot(np.linalg.inv(np.linalg.cholesky(R)), H, 1)
    assert_allclose(as_probe(fit).hessians[0], whitened)
    assert_allclose(fit.table[0, fit.columns.higher_order], 6 * cubic @ np.linalg.solve(R, cubic))
    thirds = fit.terms[0, :, 1 : 3 * D : 3]
    assert_allclose(thirds, np.outer(6**0.5 * cubic, [0, 1, 0, 0]), atol=1e-12)


@pytest.mark.parametrize("dim", [9, 30])
def test_screen_sees_every_single_cross_term(dim):
    pair, component = [0, 0], standard(dim)
    model = model_of(lambda x: x[:, pair[0]] * x[:, pair[1]], 1, dim)
    for pair[:] in zip(*np.tril_indices(dim, -1), strict=True):
        assert 0.3 < probed(model, component, "first").nonlinearities[0] < 3


def aimed(H, stack):
    """Return the directions and profiles, at the origin, where no slope tips a near tie."""
    model, backwards = model_of(quadratic(H), np.eye(M)), np.arange(len(stack))[::-1].copy()
    table = probed(model, stack.changed(means=0.0)).table
    aims = kernels.aim(table, backwards, model.plan, np.empty((0, 0)))[::-1]
    return aims[:, None, :D], aims[:, D:]


def left_by_splits(H, directions, sigma):
    vs = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    shrink = (np.eye(D) - (1 - sigma) * vs[:, :, None] * vs[:, None])[:, None]
    return 0.5 * np.sum((shrink @ H @ shrink) ** 2, axis=(1, 2, 3))


def test_direction_beats_random_ones(rng):
    H = covariances(rng, M, D) - 2
    (best,), tried = aimed(H, standard(D))[0], rng.normal(size=(3000, D))
    assert left_by_splits(H, best, 0.5) < 1.02 * left_by_splits(H, tried, 0.5).min()


def test_direction_is_the_best_in_its_plane_and_profile_is_exact(stack, rng):
    H = covariances(rng, M, D) - 2
    for factor, best, profile in zip(stack.factors, *aimed(H, stack), strict=True):
        own = factor.T @ H @ factor
        tried = rng.normal(size=(500, 2)) @ np.linalg.eigh(np.sum(own @ own, axis=0))[1][:, -2:].T
        assert left_by_splits(own, best, 0.5) < 1.0001 * left_by_splits(own, tried, 0.5).min()
        assert_allclose(profile @ [1, 0.3**2, 0.3**4], left_by_splits(own, best, 0.3), rtol=1e-4)


def test_importance_is_a_student_t_posterior(stack, rng):
    z, fit = np.array([1.0, -2.0]), random_fit(stack, np.eye(M), rng)
    spreads = squares(fit.slopes) + fit.residual_covs + np.eye(M)
    terms = [multivariate_t(y, S, df=6).pdf(z) for y, S in zip(fit.outputs, spreads, strict=True)]
    expected = np.sqrt(stack.weights * terms)
    expected /= expected.sum()
    log_shares = kernels.importance(fit.table, fit.model.plan, z, 6.0)
    bends = np.arange(len(stack)) % 3 != 1
    fit.nonlinearities[:] = np.where(bends, rng.uniform(2, 5, len(stack)), 1e-6)
    column = columns_of(D, M).nonlinearity
    shares, error, due = kernels.weigh_errors(fit.table, column, log_shares, 0.5, 1e-3, -np.inf)
    assert due.tolist() == np.flatnonzero(bends).tolist()
    assert_allclose(shares, expected[bends])
    assert_allclose(error, expected @ np.log1p(fit.nonlinearities))


def test_allocation_respects_price_room_and_need():
    counts, sigmas = np.array([3, 5, 9]), np.array([0.75, 0.55, 0.35])
    shares, aims = np.array([0.9, 0.099, 0.001]), np.tile([1.0, 0, 0, 1], (3, 1))
    menu = np.column_stack([counts, sigmas, np.zeros((3, 18))])

    def choices(excess, room):
        return kernels.allocate(shares, aims, menu, 0.1, excess, 5e-3, room, 0.6).tolist()

    totals = shares[:, None] * np.log1p(np.r_[1, sigmas**4]) + 5e-3 * np.r_[1, counts]
    assert choices(np.inf, 100) == (totals.argmin(axis=1) - 1).tolist()
    assert choices(np.inf, 5) == [1, -1, -1]
    assert choices(0.1, 100) == [0, -1, -1]
    aims[0, 1:] = 0.95, 0, 0.05  # A split would leave nearly all of its error.
    assert choices(np.inf, 100)[0] == -1


def test_split_components(stack):
    k, v, means = len(stack) // 2, np.array([0.5, -0.5, 0.5, 0.5]), np.array([-0.8, 0.8])
    menu = np.array([[2, 0.6, *[0.0] * 4]])
    menu[0, MENU_HEAD:] = np.column_stack([np.log([0.5, 0.5]), means]).ravel()
    table, parents, staying = kernels.split_components(
        stack.table, np.array([k]), np.r_[v, 0, 0, 1][None], np.array([0]), menu
    )
    assert parents.tolist() == [k, k]
    assert staying.tolist() == np.delete(stack.table, k, axis=0).tolist()
    children, step = Stack(table, stack.angles), stack.factors[k] @ v
    assert_allclose(children.weights, stack.weights[k] / 2)
    assert_allclose(children.means, stack.means[k] + np.outer(means, step))
    narrowed = squares(stack.factors)[k] - 0.64 * np.outer(step, step)
    assert_allclose(children.factors, [np.linalg.cholesky(narrowed)] * 2)


def test_predict_and_correct(stack, rng):
    noise = GaussianMixture([1, 3], rng.normal(size=(2, M)), covariances(rng, 2, M))
    z, fit = rng.normal(size=M), random_fit(stack, noise, rng)
    predicted = Stack(kernels.predict(fit.table, fit.model.plan)[0], np.zeros(M, bool))
    result = correct(fit, z)
    posterior = result.posterior
    for row, (k, j) in enumerate(np.ndindex(len(stack), 2)):
        y = fit.outputs[k] + noise.means[j]
        S = squares(fit.slopes)[k] + fit.residual_covs[k] + noise.covs[j]
        gain = stack.factors[k] @ fit.slopes[k].T @ np.linalg.inv(S)
        joint = np.log(stack.weights[k] * noise.weights[j]) + multivariate_normal(y, S).logpdf(z)
        assert_allclose(predicted.means[row], y)
        assert_allclose(predicted.factors[row], np.linalg.cholesky(S))
        assert_allclose(result.each_nis[row], (z - y) @ np.linalg.solve(S, z - y))
        assert_allclose(posterior.log_weights[row], joint - result.log_likelihood)
        assert_allclose(posterior.means[row], stack.means[k] + gain @ (z - y))
        expected = np.linalg.cholesky(squares(stack.factors)[k] - gain @ S @ gain.T)
        assert_allclose(posterior.factors[row], expected, atol=1e-12)
    whole, (innovation, innovation_cov) = mixture_of(predicted), result.innovation(M)
    assert_allclose(posterior.weights.sum(), 1)
    assert_allclose(result.log_likelihood, whole.logpdf(z))
    assert_allclose(innovation, z - whole.mean())
    assert_allclose(innovation_cov, whole.cov())


def test_prune(stack):
    threshold = 0.999 * np.median(stack.weights)
    table, dropped, log_kept = kernels.prune(stack.table, np.log(threshold))
    kept, heavy = Stack(table, stack.angles), stack.weights > threshold
    assert_allclose(kept.weights, stack.weights[heavy] / stack.weights[heavy].sum())
    assert_allclose(kept.means, stack.means[heavy])
    assert_allclose([dropped, np.exp(log_kept)], [stack.weights @ ~heavy, stack.weights @ heavy])


def moments(stack):
    weights = stack.weights / stack.weights.sum()
    gaps = stack.means - weights @ stack.means
    cov = np.tensordot(weights, squares(stack.factors), 1) + (gaps.T * weights) @ gaps
    return weights @ stack.means, cov


@pytest.mark.parametrize("groups", [1, 2, 5])
def test_merged_groups_keep_their_moments(stack, groups):
    labels = np.arange(len(stack)) % groups
    merged = Stack(kernels.merge_groups(stack.table, stack.angles, labels), stack.angles)
    assert_allclose(merged.weights, np.bincount(labels, stack.weights))
    for label, (mean, factor) in enumerate(zip(merged.means, merged.factors, strict=True)):
        expected = moments(stack.take(labels == label))
        assert_allclose(mean, expected[0])
        assert_allclose(factor, np.linalg.cholesky(expected[1]))


def test_cumulants_match_quadrature(stack):
    shared = np.linalg.cholesky(moments(stack)[1])
    near = stack.changed(means=0.3 * stack.means, factors=shared + 0.3 * stack.factors)
    (mean, cov), whole = moments(near), kernels.mean_and_cov(near.table, near.angles)
    assert_allclose(whole, np.vstack([mean, cov]))
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(3)
    grid = np.array(list(np.ndindex((3,) * D)))
    weights = np.outer(near.weights, np.prod(node_weights[grid], axis=1)).ravel()
    weights /= weights.sum()
    points = near.means[:, None] + nodes[grid] @ near.factors.transpose(0, 2, 1)
    x = np.linalg.solve(np.linalg.cholesky(cov), (points.reshape(-1, D) - mean).T).T
    third = np.einsum("p,pi,pj,pk->ijk", weights, x, x, x)
    fourth = np.einsum("p,pi,pj,pk,pk->ij", weights, x, x, x, x) - (D + 2) * np.eye(D)
    divergence = kernels.non_gaussianity(near.table, near.angles, whole)
    assert_allclose(divergence, np.sum(third**2) / 12 + np.sum(fourth**2) / 48, atol=1e-20)


@pytest.mark.parametrize("bound", [0.49, 0.51])
def test_cumulants_are_not_trusted_past_runnalls_bound(bound):
    # For N(-a, 1), N(0, 1) and N(a, 1) in equal parts, the bound is ½ log(1 + 2 a² / 3).
    means = np.sqrt(1.5 * np.expm1(2 * bound)) * np.array([[-1.0], [0], [1]])
    three = Stack.of(np.log([1 / 3] * 3), means, np.ones((3, 1, 1)), np.zeros(1, bool))
    whole = kernels.mean_and_cov(three.table, three.angles)
    assert np.isinf(kernels.non_gaussianity(three.table, three.angles, whole)) == (bound > 0.5)


@pytest.mark.parametrize("value", [1e150, 1e308, np.nan, np.inf, -np.inf])
def test_an_overflow_is_noticed_in_any_component(stack, value, rng):
    for k in range(len(stack)):
        for part in ("outputs", "slopes"):
            fit = random_fit(stack, np.eye(M), rng)
            getattr(fit, part)[k, -1:] = value / (D if part == "slopes" else 1)
            assert np.isnan(kernels.predict(fit.table, fit.model.plan)[1]) != (abs(value) < 1e151)
