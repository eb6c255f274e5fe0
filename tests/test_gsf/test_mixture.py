import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, norm

import gsf
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor


def random_mixture(count, dim, seed=0, spread=3.0):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(count, dim, dim + 2)) / np.sqrt(dim)
    means = spread * rng.normal(size=(count, dim))
    return GaussianMixture(rng.uniform(0.1, 1, count), means, roots @ roots.transpose(0, 2, 1))


def parts(mixture):
    return list(zip(mixture.weights, mixture.means, mixture.covs, strict=True))


def test_density_moments_samples_and_marginals_agree():
    mixture = random_mixture(4, 3)
    draws = mixture.sample(200_000, np.random.default_rng(1))
    assert_allclose(mixture.mean(), draws.mean(axis=0), atol=0.03)
    assert_allclose(mixture.cov(), np.cov(draws.T), atol=0.1)
    for dims in ([0, 1, 2], [2, 0]):
        x = draws[:50, dims]
        expected = sum(
            w * multivariate_normal(m[dims], P[np.ix_(dims, dims)]).pdf(x)
            for w, m, P in parts(mixture)
        )
        assert_allclose(mixture.marginal(dims).pdf(x), expected)
        assert_allclose(mixture.marginal(dims).logpdf(x[0]), np.log(expected[0]))


def test_one_dimension_takes_plain_numbers():
    mixture = GaussianMixture([2, 6, 0], [0, 1, 5], [1, 4, 1])
    x = np.array([-1.0, 0.5, 2])
    assert_allclose(mixture.weights, [0.25, 0.75, 0])
    assert_allclose(mixture.pdf(x), 0.25 * norm.pdf(x) + 0.75 * norm.pdf(x, 1, 2))
    assert np.shape(mixture.pdf(0.5)) == ()
    assert_allclose(GaussianMixture.gaussian(0, 1).logpdf(100), norm.logpdf(100))


def test_singular_density_lives_on_its_subspace():
    line = GaussianMixture.gaussian([0, 0], [[1, 2], [2, 4]])
    assert_allclose(line.pdf([[1, 2], [1, 2.1]]), [norm.pdf(np.sqrt(5), 0, np.sqrt(5)), 0])


def test_a_mixture_is_immutable():
    means = np.zeros((1, 2))
    mixture = GaussianMixture([1], means, [np.eye(2)])
    means += 1
    mixture.mean()[:] = 5
    assert not mixture.mean().any()
    for array in (mixture.weights, mixture.means, mixture.covs):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


@pytest.mark.parametrize("var", [0.01, 4, 30])
def test_density_of_an_angle_is_the_wrapped_normal(var):
    x = np.linspace(-np.pi, np.pi, 50)
    expected = norm.pdf(x + 2 * np.pi * np.arange(-20, 21)[:, None], 3.1, np.sqrt(var)).sum(axis=0)
    assert_allclose(GaussianMixture.gaussian(3.1, var, angles=[0]).pdf(x), expected, atol=1e-12)


def test_angles_astride_the_cut():
    mixture = GaussianMixture([1, 3], [np.pi - 0.1, -np.pi + 0.1], [0.04, 0.04], angles=[0])
    for version in (mixture, mixture.reduce(1)):
        assert_allclose(version.mean(), -np.pi + 0.05)
        assert_allclose(version.cov(), 0.04 + 0.0075)
    assert np.abs(mixture.sample(1000, 0)).max() <= np.pi
    (mode,) = mixture.modes()
    assert abs(mode.location[0] + np.pi - 0.05) < 0.02
    three = GaussianMixture([1, 1, 1], [3.1, -3.1, 2.5], [0.01] * 3, angles=[0])
    assert_allclose(np.sort(np.abs(three.reduce(2).means.ravel())), [2.5, np.pi])


def plain_runnalls(components, cap):
    def merged(a, b):
        w, gap = a[0] + b[0], a[1] - b[1]
        cov = (a[0] * a[2] + b[0] * b[2] + a[0] * b[0] / w * np.outer(gap, gap)) / w
        return w, (a[0] * a[1] + b[0] * b[1]) / w, cov

    def cost(pair):
        a, b = (components[i] for i in pair)
        return np.dot(
            [1, -1, -1], [c[0] * np.linalg.slogdet(c[2])[1] for c in (merged(a, b), a, b)]
        )

    while len(components) > cap:
        i, j = min(itertools.combinations(range(len(components)), 2), key=cost)
        components[i] = merged(components[i], components.pop(j))
    return components


@pytest.mark.parametrize(("dim", "seed"), [(1, 0), (2, 1), (4, 2), (11, 3)])
def test_reduce_is_runnalls_method(dim, seed):
    mixture = random_mixture(24, dim, seed)
    for ours, plain in zip(
        parts(mixture.reduce(5)), plain_runnalls(parts(mixture), 5), strict=True
    ):
        for actual, expected in zip(ours, plain, strict=True):
            assert_allclose(actual, expected, atol=1e-10)


@pytest.mark.parametrize("cap", [30, 700])
def test_reducing_thousands_keeps_the_shape(cap):
    mixture = random_mixture(3000, 2)
    reduced = mixture.reduce(cap)
    assert len(reduced) == cap
    assert_allclose(reduced.cov(), mixture.cov())
    x = mixture.sample(2000, 0)
    assert np.mean(mixture.logpdf(x) - reduced.logpdf(x)) < (0.03 if cap == 30 else 0.003)


def test_reduce_with_singular_components_joins_neighbours():
    means = [[0, 5], [0.1, 5], [9, 5], [9.1, 5]]
    for cov in (np.zeros((2, 2)), np.diag([1, 0])):
        reduced = GaussianMixture([1] * 4, means, [cov] * 4).reduce(2)
        assert_allclose(reduced.means, [[0.05, 5], [9.05, 5]])


def test_modes_are_the_maxima_with_their_mass():
    mixture = GaussianMixture([0.3, 0.4, 0.3], [[0, 0], [1, 0.5], [8, -3]], [np.eye(2)] * 3)
    modes = mixture.modes()
    assert_allclose([mode.mass for mode in modes], [0.7, 0.3])
    for mode, start in zip(modes, ([0, 0], [8, -3]), strict=True):
        assert_allclose(mode.location, minimize(lambda x: -mixture.logpdf(x), start).x, atol=1e-4)


def test_a_valley_is_no_mode_and_a_flat_top_is_one():
    assert len(GaussianMixture([1, 0.01, 1], [-3, 0, 3], [1, 1, 1]).modes()) == 2
    assert len(GaussianMixture([1, 1], [-1, 1], [1, 1]).modes()) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1], [[0, 0]], [[[1, 2], [2, 1]]]), "positive semi-definite, but is indefinite"),
        (([1], [[0, 0]], [[[1e14, 20], [20, 1e-12]]]), "indefinite"),
        (([1], [[0, 0]], [[[0, 1], [1, 1]]]), "indefinite"),
        (([1], [[0, 0, 0]], [1.9 * np.eye(3) - 0.9]), "negative eigenvalue"),
        (([1], [[0, 0]], [[[1, 0.5], [0, 1]]]), "not symmetric"),
        (([1, 1], [0, 0], [1, -1]), r"covs\[1\].*negative variance"),
        (([1], [0], [np.nan]), "finite"),
        (([1], [0], [np.inf]), "finite"),
        (([1], [np.inf], [1]), "means must be finite"),
        (([1, -1], [0, 0], [1, 1]), "weights must be non-negative"),
        (([0], [0], [1]), "not all zero"),
        (([1, 1], [[0, 0]], [np.eye(2)]), r"means has shape \(1, 2\)"),
        (([1], [[0, 0]], np.eye(2)), r"covs has shape \(2, 2\).*\(1, 2, 2\)"),
        (([1], [0], [1], [1]), "angles has index 1"),
        (([1], [0], [1], [True]), "angles must be indices"),
        (([1], [np.zeros(101)], [np.eye(101)]), "from 1 to 100"),
        ((np.ones(10_001),) * 3, "at most 10000"),
    ],
)
def test_bad_mixtures_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        GaussianMixture(*arguments)


def test_plots_draw_the_density_and_the_track():
    mixture = random_mixture(3, 2)
    curve, regions, band, path = Figure().subplots(1, 4)
    gsf.plot.density(curve, mixture, [1])
    x, y = curve.lines[-1].get_data()
    assert len(curve.lines) == 4
    assert_allclose(integrate.trapezoid(y, x), 1, atol=0.01)
    gsf.plot.density(regions, mixture)
    assert len(regions.collections[-1].get_paths()) == 3

    eye = np.eye(2)
    track = GaussianSumFilter(mixture, Motion.linear(eye, eye), Sensor.linear(eye, eye)).run(eye)
    gsf.plot.track(band, track, [0])
    top = band.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, max(m.quantile(0.97724986805)[0] for m in track.mixtures))
    gsf.plot.track(path, track)
    offsets = path.collections[0].get_paths()[0].vertices - track.means[0]
    assert_allclose(np.sum(offsets @ np.linalg.inv(track.covs[0]) * offsets, axis=1), 4)
    with pytest.raises(ValueError, match="dims has index 2"):
        gsf.plot.density(curve, mixture, [2])


def test_a_band_may_have_its_own_width_at_each_sample():
    still = Motion.linear([[1.0]], [[0.0]]), Sensor.linear([[1.0]], [[1.0]])
    track = GaussianSumFilter(GaussianMixture.gaussian([0.0], [[1.0]]), *still).run(np.zeros(3))
    ax = gsf.plot.track(Figure().subplots(), track, sigmas=np.array([1.0, 2.0, 3.0]))
    edges = np.unique(np.abs(ax.collections[0].get_paths()[0].vertices[:, 1]))
    assert_allclose(edges, [1, 2, 3] / np.sqrt([2, 3, 4]))
