"""Exact when linear: every verb against conditioning in 100 digits, on awkward random models."""

import decimal
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from seeds import examples

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, fit_parameters

pytestmark = pytest.mark.filterwarnings("ignore::gsf.FilterWarning")


class Model(NamedTuple):
    """Covariances are roots, so that a singular one is exactly so. There is an H for each z."""

    P: np.ndarray
    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray


def root(rng, size):
    """Return the root of a covariance that is regular, singular or nearly singular."""
    full, kind = rng.normal(size=(size, size)) / np.sqrt(size), rng.integers(5)
    if kind == 0:
        return full[:, : rng.integers(size)]
    if kind == 1:
        return full * np.r_[np.ones(size - 1), 10 ** -rng.uniform(2, 4)]
    if kind == 2:
        return np.diag(rng.choice([0, 0, 1e-6, 0.1, 1], size))
    return full + np.eye(size) * np.sign(np.diag(full))


def prior_root(rng, size):
    vague = np.diag(np.where(rng.random(size) < 0.8, 10 ** rng.uniform(3, 7), 1.0))
    return vague if rng.random() < 0.4 else root(rng, size)


def general(rng, count):
    dim, width = rng.integers(1, 6), rng.integers(1, 4)
    left, right = (np.linalg.qr(rng.normal(size=(dim, dim)))[0] for _ in range(2))
    F = left * rng.choice([0, 1e-9, 1e-4, 0.5, 0.9, 1, 1], dim) @ right
    F = [F, F, np.triu(F), np.eye(dim), left][rng.integers(5)]
    H = rng.normal(size=(width, dim)) * (rng.random((width, dim)) < 0.8)
    return Model(
        prior_root(rng, dim), F, root(rng, dim), np.tile(H, (count, 1, 1)), root(rng, width)
    )


def arma(rng, count):
    """In Harvey's form; it may be integrated, and need not be invertible."""

    def polynomial(degree, largest):
        pairs = rng.integers(degree // 2 + 1)
        turning = rng.uniform(0.1, largest, pairs) * np.exp(1j * rng.uniform(0, np.pi, pairs))
        roots = [*turning, *turning.conj(), *rng.uniform(-largest, largest, degree - 2 * pairs)]
        return np.atleast_1d(np.poly(roots).real)

    ar, ma = polynomial(rng.integers(4), 0.95), polynomial(rng.integers(1, 4), 1.1)
    ar = np.convolve(ar, [1, -1]) if rng.random() < 0.3 else ar
    dim = max(len(ar) - 1, len(ma))
    F, Q = np.eye(dim, k=1), np.zeros((dim, 1))
    F[: len(ar) - 1, 0], Q[: len(ma), 0] = -ar[1:], ma
    R = rng.choice([0, 0, 0, 1e-6, 0.3], (1, 1))
    return Model(prior_root(rng, dim), F, Q, np.tile(np.eye(1, dim), (count, 1, 1)), R)


def seasonal(rng, count):
    """A level, a slope, and effects that sum to zero over a period."""
    dim = rng.integers(3, 8)
    F, H = np.eye(dim, k=-1), np.zeros((count, 1, dim))
    F[:3], F[:2, :2], F[2, 2:], H[:, 0, [0, 2]] = 0, [[1, 1], [0, 1]], -1, 1
    Q = np.eye(dim, 3) * rng.choice([0, 1e-4, 0.1], 3)
    return Model(prior_root(rng, dim), F, Q, H, rng.choice([0, 1e-3, 1], (1, 1)))


def regression(rng, count):
    """The coefficients may drift, and the last regressor may be a copy of another, or come late."""
    dim = rng.integers(2, 6)
    H = rng.normal(size=(count, 1, dim))
    H[..., 0] = 1
    late = np.arange(count)[:, None] > count // 2
    H[..., -1] = [H[..., -1], H[..., -2], 1.0 * late][rng.integers(3)]
    Q = np.diag(rng.choice([0, 0, 0.01], dim))
    return Model(prior_root(rng, dim), np.eye(dim), Q, H, rng.choice([0, 1e-3, 1], (1, 1)))


FORMS = general, arma, seasonal, regression


def simulate(rng, model):
    """Return measurements with gaps. A vague prior is far wider than the state is large."""

    def draw(root):
        return root @ rng.normal(size=root.shape[1])

    x, zs = draw(np.clip(model.P, -10, 10)), []
    for H in model.H:
        x = model.F @ x + draw(model.Q)
        zs.append(H @ x + draw(model.R))
    zs, share = np.array(zs), rng.choice([0, 0, 0.1, 0.4])
    zs[rng.random(len(zs)) < share] = zs[rng.random(zs.shape) < share / 2] = np.nan
    return zs


class Exact(NamedTuple):
    filtered: tuple
    smoothed: tuple
    nis: np.ndarray


def exact(model, zs, precision=1e-12):
    """Filter one number at a time, and smooth by Bryson and Frazier's adjoint: no inverses.

    The sensor's noise is part of the state, and each z has the error of its own rounding.
    """
    digits = np.vectorize(lambda value: decimal.Decimal(float(value)), otypes=[object])
    dim, width = len(model.F), zs.shape[1]

    def padded(block, start=0):
        whole = np.zeros((dim + width, max(dim + width, block.shape[1] + start)))
        whole[start : start + len(block), start : start + block.shape[1]] = block
        return digits(whole)

    with decimal.localcontext(prec=100):
        F, P, Q, R = padded(model.F), padded(model.P), padded(model.Q), padded(model.R, dim)
        x, P, Q = digits(np.zeros(dim + width)), P @ P.T, Q @ Q.T + R @ R.T
        rounding = decimal.Decimal(precision * np.nanmax(np.abs(zs), initial=1)) ** 2
        steps, nis = [], np.where(np.isnan(zs).all(axis=1), np.nan, 0)
        for k, (H, z) in enumerate(zip(model.H, zs, strict=True)):
            x, P, updates = F @ x, F @ P @ F.T + Q, []
            for a in np.flatnonzero(~np.isnan(z)):
                h = digits(np.r_[H[a], np.eye(width)[a]])
                cross = P @ h
                miss, variance = decimal.Decimal(z[a]) - h @ x, h @ cross + rounding
                gain = cross / variance
                x, P = x + gain * miss, P - np.outer(gain, cross)
                P = (P + P.T) / 2
                updates.append((h, gain, miss, variance))
                nis[k] += float(miss * miss / variance)
            steps.append((x, P, updates))
        pull, stiffness, smoothed = 0 * x, 0 * P, []
        for x, P, updates in reversed(steps):
            smoothed.append((x + P @ pull, P - P @ stiffness @ P))
            for h, gain, miss, variance in reversed(updates):
                pull = pull + h * (miss / variance - gain @ pull)
                stiffness = stiffness - np.outer(h, gain @ stiffness)
                stiffness = stiffness - np.outer(stiffness @ gain - h / variance, h)
            pull, stiffness = F.T @ pull, F.T @ stiffness @ F

    def moments(pairs):
        means, covs = (np.array([pair[i] for pair in pairs], float) for i in (0, 1))
        return means[:, :dim], covs[:, :dim, :dim]

    return Exact(moments(steps), moments(smoothed[::-1]), nis)


class Problem:
    """A model and its data, which the filter gets in other units, and perhaps as functions."""

    def __init__(self, seed, form, count, as_functions=False):
        rng = np.random.default_rng(seed)
        self.model = model = form(rng, count)
        self.zs, self.as_functions = simulate(rng, model), as_functions
        spread = rng.choice([0, 6])
        self.units, z_units = (10 ** rng.uniform(-spread, spread, n) for n in model.H.shape[:0:-1])
        self.given, self.R = self.zs * z_units, z_units[:, None] * model.R
        self.H, self.inputs = z_units[:, None] * model.H / self.units, {}
        if form is regression:
            self.inputs = {"sensor_inputs": [{"H": H} for H in self.H]}
        self.scale = np.nanmax(np.abs(self.zs), initial=1)

    def filter(self):
        units, model, first = self.units[:, None], self.model, self.H[0]
        P, F, Q, R = units * model.P, units * model.F / units.T, units * model.Q, self.R
        motion = Motion.linear(F, Q @ Q.T)
        sensor = Sensor.linear((lambda H: H) if self.inputs else first, R @ R.T)
        if self.as_functions:
            motion = Motion(lambda x, dt: x @ F.T, Q @ Q.T, vectorized=True)
            sensor = Sensor(lambda x, H=first: x @ H.T, R @ R.T, vectorized=True)
        return GaussianSumFilter(GaussianMixture.gaussian(0 * self.units, P @ P.T), motion, sensor)

    def error(self, means, covs, expected):
        """Return the worst error, beside the data's scale or what is left of a vague prior."""
        means, covs = means / self.units, covs / np.outer(self.units, self.units)
        sds, due = (np.sqrt(np.abs(np.diagonal(c, axis1=1, axis2=2))) for c in (covs, expected[1]))
        scales = self.scale + due.max(axis=1, keepdims=True)
        misses = means - expected[0], sds - due, (covs - expected[1]).T.max(axis=0).T / scales
        return max(np.abs(miss / scales).max() for miss in misses)


seeds, forms = st.integers(0, 2**32 - 1), st.sampled_from(FORMS)


def check_filter_and_smoother(problem):
    expected, zs, inputs = exact(problem.model, problem.zs), problem.given, problem.inputs
    filtered, smoothed = problem.filter().run(zs, **inputs), problem.filter().smooth(zs, **inputs)
    if not (error := problem.error(filtered.means, filtered.covs, expected.filtered)) < 1e-4:
        # That is in order only if the exact answer hangs on the twelfth digit of z by more.
        coarser = exact(problem.model, problem.zs, precision=1e-11)
        assert error < problem.error(*coarser.filtered, expected.filtered)
        return None
    if not (error := problem.error(smoothed.means, smoothed.covs, expected.smoothed)) < 1e-4:
        coarser = exact(problem.model, problem.zs, precision=1e-11)
        assert error < problem.error(*coarser.smoothed, expected.smoothed)
    return filtered.nis, expected.nis


@examples(50)
@example(19, general)  # With no noise to spare, each step multiplies any error by 47.
@example(95, general)  # Only its tie to a vague direction is news.
@example(29109, general)  # One output is 1e-13 of the other.
@example(978673, general)  # F shrinks a state to the rounding of z before z is given.
@given(seeds, forms)
def test_the_filter_the_smoother_and_the_nis_are_exact(seed, form):
    if both := check_filter_and_smoother(problem := Problem(seed, form, 30)):
        ours, due = both
        # An output that is all but known exactly adds a little, or nothing.
        if (differs := ~np.isclose(ours, due, 1e-3, 0.05, equal_nan=True)).any():
            # The reference has taken a real but tiny output for the rounding of a larger one.
            finer = exact(problem.model, problem.zs, precision=1e-16).nis
            assert_allclose(ours[differs], finer[differs], rtol=1e-3, atol=0.05)


@examples(20)
@given(seeds, st.sampled_from([general, arma, seasonal]))
def test_so_they_are_with_functions_in_place_of_matrices(seed, form):
    check_filter_and_smoother(Problem(seed, form, 30, as_functions=True))


@examples(2)
@given(seeds, forms)
def test_so_they_are_over_a_long_log(seed, form):
    check_filter_and_smoother(Problem(seed, form, 2000))


@examples(20)
@example(1805363, arma)  # No point of the smoothed state is within reach of its prediction.
@given(seeds, forms)
def test_the_other_verbs_are_exact(seed, form):
    problem = Problem(seed, form, 40)
    (_, _, _, H, _), zs, given, inputs = problem.model, problem.zs, problem.given, problem.inputs

    def until(count):
        """Return the exact smoother of the whole log, given its first measurements."""
        return exact(problem.model, np.where(np.arange(len(H))[:, None] < count, zs, np.nan))

    def assert_exact(track, rows, expected, own_rows=None):
        own = rows if own_rows is None else own_rows
        due = expected[0][rows], expected[1][rows]
        assert problem.error(track.means[own], track.covs[own], due) < 1e-4

    whole, half = until(40), until(25)
    # No float64 can be right where the exact answer hangs on the twelfth digit of z.
    assume(problem.error(*exact(problem.model, zs, 1e-11).smoothed, whole.smoothed) < 1e-4)
    assert_exact(problem.filter().smooth(given, lag=20, **inputs), [4], half.smoothed)
    shorter = {"zs": given[:25], **{name: values[:25] for name, values in inputs.items()}}
    tracks = problem.filter().smooth_many([{"zs": given, **inputs}, shorter])
    assert_exact(tracks[0], slice(40), whole.smoothed)
    assert_exact(tracks[1], slice(25), half.smoothed)

    flt = problem.filter()
    flt.run(**shorter)
    assert_exact(flt.forecast(np.arange(26, 41)), slice(25, 40), half.filtered, slice(15))

    size, (means, covs) = 4000, whole.smoothed
    paths = problem.filter().sample_paths(given, size=size, rng=seed, **inputs) / problem.units
    sds = np.sqrt(np.abs(np.diagonal(covs, axis1=1, axis2=2)))
    slack = 5 * sds / np.sqrt(size) + 1e-4 * problem.scale
    assert (np.abs(paths.mean(axis=0) - means) < slack).all()
    assert (np.abs(paths.std(axis=0) - sds) < slack).all()


def linear_filter(P, F, Q, H, R):
    prior = GaussianMixture.gaussian(np.zeros(len(np.atleast_1d(P))), P)
    return GaussianSumFilter(prior, Motion.linear(F, Q), Sensor.linear(H, R))


def test_a_moving_average_with_no_sensor_noise():
    def build():
        return linear_filter(np.eye(2), [[0, 1], [0, 0]], [[1, 0.3], [0.3, 0.09]], [1, 0], 0)

    track, paths = build().smooth(np.ones(50)), build().sample_paths(np.ones(50), size=9999, rng=0)
    assert_allclose([track.means[0, 1], track.covs[0, 1, 1] ** 0.5], [0.1792, 0.207], atol=3e-4)
    assert_allclose([paths[:, 0, 1].mean(), paths[:, 0, 1].std()], [0.1792, 0.207], atol=0.007)


@pytest.mark.parametrize("copies", [1, 2])
def test_an_output_that_is_known_exactly_adds_nothing_to_the_nis(copies):
    prior = GaussianMixture(np.ones(copies), np.zeros((copies, 2)), [np.eye(2)] * copies)
    still, sensor = Motion.linear(np.eye(2), [0, 0]), Sensor.linear([[1, 0], [0.2, 1]], [0.01, 0])
    track = GaussianSumFilter(prior, still, sensor, splitter=None).run([[1, 2.2]] * 5)
    assert track.nis[1:].max() < 0.02


@pytest.mark.parametrize("variance", [1, 1e14])
def test_reading_an_exact_coordinate_again_says_nothing_of_the_others(variance):
    P = variance * np.array([[1, 0.3, 0.1], [0.3, 1.1, 0.7], [0.1, 0.7, 1.3]])
    track = linear_filter(P, np.eye(3), np.zeros(3), [0, 0, 1], 0).run(np.zeros(3))
    assert_allclose(track.covs[-1], P - np.outer(P[2], P[2]) / P[2, 2], atol=1e-9 * variance)


@pytest.mark.parametrize("variance", [1e8, 1e16, 1e30])
def test_a_vague_level_is_smoothed_back_over_gaps(variance):
    track = linear_filter(variance, 1, 1, 1, 1).smooth([np.nan, np.nan, 5.0])
    assert_allclose([track.means[:, 0], track.covs[:, 0, 0]], [[5, 5, 5], [3, 2, 1]], rtol=1e-6)


# The Nile's yearly flow at Aswan from 1871 to 1970, from Cobb (Biometrika 65(2), 1978).
NILE = """
1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958 1140 1100
1210 1150 1250 1260 1220 1030 1100 774 840 874 694 940 833 701 916 692 1020 1050 969 831 726 456
824 702 1120 1100 832 764 821 768 845 864 862 698 845 744 796 1040 759 781 865 845 944 984 897 822
1010 771 676 649 846 812 742 801 1040 860 874 848 890 744 749 838 1050 918 986 797 923 975 815 1020
906 901 1170 912 746 919 718 714 740
"""


def test_the_local_level_of_the_nile():
    """Durbin and Koopman, Time Series Analysis by State Space Methods, give the values."""
    flows = np.array(NILE.split(), float)
    fit = fit_parameters(lambda R, Q: linear_filter(1e12, 1, Q, 1, R), {"R": 1e4, "Q": 1e3}, flows)
    assert_allclose([fit.values["R"], fit.values["Q"]], [15_099, 1_469.1], rtol=1e-3)


@examples(3)
@example(5516)  # The search leaves a weak parameter far down a slope.
@example(53712)  # The ridge is long, and takes more than six passes.
@example(3)  # The likelihood is convex there, along a ridge.
@given(seeds)
def test_a_fit_ends_at_the_maximum_of_a_smooth_likelihood(seed):
    rng = np.random.default_rng(seed)
    count, (q, r), pull = (
        rng.choice([60, 120]),
        10 ** rng.uniform(-0.5, 0.5, 2),
        rng.uniform(0.5, 1),
    )
    lags = np.subtract.outer(np.arange(count), np.arange(count))

    def covariance(q, r, pull):
        spread = np.tril(pull ** np.abs(lags))
        return q * spread @ spread.T + r * np.eye(count)

    def cost(logs):
        factor = np.linalg.cholesky(covariance(*np.exp(logs)))
        return np.log(factor.diagonal()).sum() + np.sum(np.linalg.solve(factor, zs) ** 2) / 2

    zs = np.linalg.cholesky(covariance(q, r, pull)) @ rng.normal(size=count)
    start = {"q": 3 * q, "r": r / 3, "pull": 0.5}
    fit = fit_parameters(lambda q, r, pull: linear_filter(0, pull, q, 1, r), start, zs)
    values, sds = (np.array(list(each.values())) for each in (fit.values, fit.sds))
    bounds, options = [(-50, 10), (-50, 10), (-50, 0.2)], {"ftol": 1e-15}
    best = np.exp(minimize(cost, np.log(values), jac="3-point", bounds=bounds, options=options).x)
    assert fit.converged
    assert (np.abs(values - best) < 0.01 * sds).all()
