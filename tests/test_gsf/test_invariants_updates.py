"""Rules that every update keeps, each held against a grid.

The coordinates of these models are independent, if perhaps turned, so a grid on a line gives the
exact posterior in any dimension.
"""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import gammaln, log_expit
from seeds import examples

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor
from splitting import L2Splitter

pytestmark = pytest.mark.filterwarnings("ignore::gsf.FilterWarning")
quick = examples(12)
seeds = st.integers(0, 2**32 - 1)
GRID = np.linspace(-9, 9, 3001)
STEP = GRID[1] - GRID[0]
FOLDING = {"square": np.square, "absolute": np.abs, "sine": lambda x: np.sin(1.5 * x)}
BENDING = FOLDING | {"exp": np.exp, "tanh": np.tanh, "peak": lambda x: 1 / (1 + x * x)}


def log_normal(miss, sd):
    return -0.5 * (miss / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def on_grid(log_likelihoods, start=0.0, kick=0.0):
    """Yield the means, the variances and the summed log-likelihoods of walks from N(start, 1)."""
    masses, total = STEP * np.exp(log_normal(GRID - start, 1)), 0.0
    for step, logs in enumerate(log_likelihoods):
        if kick and step:
            reach = round(12 * kick / STEP)
            kernel = STEP * np.exp(log_normal(STEP * np.arange(-reach, reach + 1), kick))
            masses = np.apply_along_axis(np.convolve, -1, masses, kernel, "same")
        masses = masses * np.exp(logs)
        total = total + np.log(masses.sum(axis=-1))
        masses /= masses.sum(axis=-1, keepdims=True)
        yield masses @ GRID, masses @ GRID**2 - (masses @ GRID) ** 2, total


def walker(start, sensor, kick=0.0, **options):
    dim = np.size(start)
    motion = Motion.linear(np.eye(dim), np.full(dim, kick**2))
    return GaussianSumFilter(
        GaussianMixture.gaussian(start, np.eye(dim)), motion, sensor, **options
    )


def run(flt, zs):
    return flt.run(zs, np.arange(len(zs)))


# Splitting never adds false confidence.


def overconfidence(seed, h, dim, sd, steps, is_turned, as_likelihood=False):
    """Return for each step our mean squared error in variances, the unsplit one, and the doubt."""
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if is_turned else np.eye(dim)
    zs = h(1 + rng.normal(size=dim)) + sd * rng.normal(size=(steps, dim))
    exact = on_grid((log_normal(z[:, None] - h(GRID), sd) for z in zs), start=1)
    means, variances, _ = map(np.array, zip(*exact, strict=True))
    own = plain = Sensor(lambda x: h(x @ turn), np.full(dim, sd**2), vectorized=True)
    if as_likelihood:
        own = Sensor.likelihood(lambda z, x: log_normal(z - h(x @ turn), sd).sum(1), True)
    tracks = [
        run(walker(turn.sum(axis=1), sensor, splitter=splitter), zs)
        for sensor, splitter in ((own, L2Splitter()), (plain, None))
    ]
    ratios = [
        (variances + (t.means @ turn - means) ** 2) / (turn.T @ t.covs @ turn).diagonal(0, 1, 2)
        for t in tracks
    ]
    return *np.mean(ratios, axis=2), tracks[0].doubtful


def test_sixteen_independent_squares_have_their_variances():
    ours, _, doubtful = overconfidence(1, np.square, 16, 0.3, 1, is_turned=False)
    assert ours[0] == pytest.approx(1, abs=0.1)
    assert not doubtful[0]


@quick
@example(6495, "square", 2, True)
@example(4824331, "sine", 7, False)
@example(81, "absolute", 16, True)
@example(36859970, "square", 13, False)
@given(seeds, st.sampled_from(list(FOLDING)), st.integers(2, 16), st.booleans())
def test_splitting_never_adds_false_confidence(seed, name, dim, is_turned):
    steps = 4 if dim < 9 else 2
    ours, unsplit, doubtful = overconfidence(seed, FOLDING[name], dim, 0.3, steps, is_turned)
    assert (doubtful | (ours < 2 * np.maximum(unsplit, 1))).all()


def test_a_light_mirror_mode_keeps_its_share_of_the_variance():
    ratios = [overconfidence(seed, np.square, 2, 0.3, 1, is_turned=True)[0] for seed in range(40)]
    assert_allclose(ratios, 1, atol=0.15)


@examples(4)
@example(302, "square", 8, False)
@given(seeds, st.sampled_from(["square", "absolute"]), st.integers(4, 9), st.booleans())
def test_nor_does_a_likelihood_with_many_peaks(seed, name, dim, is_turned):
    ours, unsplit, doubtful = overconfidence(seed, FOLDING[name], dim, 0.3, 1, is_turned, True)
    assert (doubtful | (ours < 2 * np.maximum(unsplit, 1))).all()


def test_a_second_reading_of_modes_that_merges_have_blurred_is_doubted():
    *_, doubtful = overconfidence(42764, np.square, 15, 0.3, 2, is_turned=False)
    assert doubtful.tolist() == [False, True]


def test_modes_that_a_search_has_missed_are_doubted_for_good():
    *_, doubtful = overconfidence(3, np.abs, 16, 0.05, 8, is_turned=True)
    assert doubtful.all()


# A tighter tolerance or a higher cap is no worse, and a tail that is not held is doubted.


def log_count(z, x):
    return z * x - np.exp(x) - gammaln(z + 1)


READINGS = {
    "count": (log_count, lambda rng, x: rng.poisson(np.exp(x))),
    "sign": (lambda z, x: log_expit(2 * z * x), lambda rng, x: np.sign(rng.logistic(2 * x))),
}


def reader(name, sd=0.4):
    """Return a sensor, its log-likelihood, and a way to draw its readings."""
    if name in READINGS:
        log_p, draw = READINGS[name]
        return Sensor.likelihood(lambda z, x: log_p(z, x[:, 0]), True), log_p, draw
    h = BENDING[name]
    sensor = Sensor(h, sd**2, vectorized=True)
    return sensor, lambda z, x: log_normal(z - h(x), sd), lambda rng, x: rng.normal(h(x), sd)


@pytest.mark.parametrize("tolerance", [0.5, 0.05, 0.001])
def test_counts_that_pull_the_estimate_into_a_tail_are_doubted(tolerance):
    flt = walker(0, reader("count")[0], 0.1, tolerance=tolerance)
    with pytest.warns(FilterWarning, match="far into the tail"):
        track = run(flt, [0] * 50 + [5] * 5)
    assert track.doubtful[[49, -1]].tolist() == [False, True]
    assert not flt.run([2] * 30).doubtful[-1]


def test_a_far_tighter_tolerance_keeps_the_shape_that_counts_give():
    *_, (mean, variance, _) = on_grid([log_count(0, GRID)] * 12, kick=0.1)
    track = run(walker(0, reader("count")[0], 0.1, tolerance=1e-5), [0] * 12)
    assert_allclose([track.means[-1, 0], track.covs[-1, 0, 0]], [mean, variance], rtol=0.005)


def test_the_tail_of_the_users_own_prior_is_exact():
    assert not walker(0, reader("count")[0]).update(1000).doubtful


def misses(seed, name, kick, jump, **options):
    """Return the error of each mean in sds and of each summed log-likelihood, and the doubt."""
    rng, (sensor, log_p, draw) = np.random.default_rng(seed), reader(name)
    path = rng.normal() + np.cumsum(kick * rng.normal(size=20))
    zs = draw(rng, np.where(np.arange(20) < 15, path - jump / 2, path + jump / 2))
    exact = on_grid((log_p(z, GRID) for z in zs), kick=kick)
    means, variances, totals = np.array(list(exact)).T
    track = run(walker(0, sensor, kick, **options), zs)
    errors = np.abs(track.means[:, 0] - means) / np.sqrt(variances)
    return errors, np.abs(np.cumsum(track.log_likelihoods) - totals), track.doubtful


@quick
@given(
    seeds,
    st.sampled_from([*READINGS, *BENDING]),
    st.sampled_from([0.0, 0.05, 0.3]),
    st.sampled_from([(0.005, 32), (1e-4, 32), (0.05, 128), (0.001, 64)]),
)
def test_a_tighter_tolerance_or_a_higher_cap_is_no_worse(seed, name, kick, choice):
    usual = misses(seed, name, kick, 0)
    finer = misses(seed, name, kick, 0, tolerance=choice[0], max_components=choice[1])
    assert finer[0].max() < usual[0].max() + 0.15
    assert finer[1].max() < usual[1].max() + 0.25


@quick
@example(2862321952, "exp", 0.05)
@example(900280, "exp", 0.05)
@example(9, "tanh", 0.05)
@example(15, "tanh", 0.05)
@given(seeds, st.sampled_from([*READINGS, "exp"]), st.sampled_from([0.05, 0.002]))
def test_after_a_jump_the_estimate_is_near_or_doubtful(seed, name, tolerance):
    errors, _, doubtful = misses(seed, name, 0.1, 3, tolerance=tolerance)
    assert errors[-1] < 1 or doubtful[-1]


# No cliff in dimension.


@examples(20)
@given(
    seeds,
    st.sampled_from(list(BENDING)),
    st.sampled_from([1, 3, 7, 8, 12, 20]),
    st.sampled_from(["idle", "read", "bent", "idle beside a likelihood"]),
)
def test_other_coordinates_leave_an_update_alone(seed, name, others, use):
    rng, h = np.random.default_rng(seed), BENDING[name]
    others = min(others, 8) if use == "bent" else others
    sd, truth = 0.3 * 0.1 ** rng.random(), rng.normal(size=1 + others)
    models = [h] + {"read": [np.negative], "bent": [np.exp]}.get(use, []) * others
    sds = np.r_[sd, np.full(len(models) - 1, 0.5)]

    def read(x):
        return np.column_stack([model(x[:, i]) for i, model in enumerate(models)])

    z = rng.normal(read(truth[None])[0], sds)
    logs = log_normal(z[:, None] - read(np.tile(GRID[:, None], len(z))).T, sds[:, None])
    means, variances, totals = next(on_grid([logs]))
    sensor = Sensor(read, sds**2, vectorized=True)
    if "likelihood" in use:
        sensor = Sensor.likelihood(lambda z, x: log_normal(z[0] - h(x[:, 0]), sd), True)
    flt = walker(np.zeros(1 + others), sensor)
    report = flt.update(z)
    assert abs(flt.x[0] - means[0]) < 0.15 * np.sqrt(variances[0])
    assert flt.P[0, 0] == pytest.approx(variances[0], rel=0.25)
    assert report.log_likelihood == pytest.approx(totals.sum(), abs=0.1 * len(z))


def test_an_update_says_when_its_groups_have_run_out_of_room():
    def report(dim):
        sensor = Sensor(np.square, np.full(dim, 1e-4), vectorized=True)
        return walker(np.zeros(dim), sensor).update(np.ones(dim))

    assert (report(4).components_after, report(4).budget_exhausted) == (16, False)
    assert (report(6).components_after, report(6).budget_exhausted) == (32, True)


@pytest.mark.parametrize("others", [0, 1, 10])
@pytest.mark.parametrize(("name", "z", "size"), [("peak", 0.2, 2.0), ("tanh", -0.2, 0.203)])
def test_a_vague_prior_is_searched_whatever_else_is_read(name, z, size, others):
    prior = GaussianMixture.gaussian([1e6] + others * [0], [1e12] + others * [1])
    sensor = Sensor(
        lambda x: np.c_[BENDING[name](x[:, 0]), x[:, 1:]], [1e-5] + others * [1], vectorized=True
    )
    still = Motion.linear(np.eye(1 + others), np.zeros(1 + others))
    track = GaussianSumFilter(prior, still, sensor).run([[z] + others * [0]])
    assert np.sqrt(track.means[0, 0] ** 2 + track.covs[0, 0, 0]) == pytest.approx(size, rel=0.02)
