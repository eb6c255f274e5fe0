"""No cliff in dimension: idle or independent coordinates change nothing while there is room."""

import warnings

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from seeds import examples

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor, propagate

quick = examples(25)
VERBS = ["propagate", "forecast", "sensor", "predict"]
LEVELS = [0.025, 0.16, 0.5, 0.84, 0.975]
# A prediction may leave a bend that is under its tolerance alone, and is over it among others.
FINE = 0.002


def pushed(verb, prior, g, cap, tolerance=0.05):
    """Return the density of g(x) by one of the verbs, and whether it said that room ran out."""
    dim, says_so = prior.means.shape[1], False
    motion = Motion(lambda x, dt: g(x), np.zeros(dim), vectorized=True)
    tolerance = tolerance if verb == "predict" else 0.05
    flt = GaussianSumFilter(prior, motion, max_components=cap, tolerance=tolerance)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FilterWarning)
        if verb == "propagate":
            density = propagate(prior, g, cap, vectorized=True)
        elif verb == "forecast":
            density = flt.forecast([1]).mixtures[0]
        elif verb == "sensor":
            density = Sensor(g, np.zeros(dim), vectorized=True).predict(prior)
        else:
            says_so, density = flt.predict(1).budget_exhausted, flt.mixture
    return density, says_so or bool(caught)


def bent(rng, dim):
    """Return a prior's factor, and a one-to-one function that bends in each of its directions."""
    factor = np.diag(rng.uniform(0.5, 1, dim)) + np.tril(rng.uniform(-0.3, 0.3, (dim, dim)), -1)
    rates = rng.uniform(0.15, 0.35, dim) / dim * rng.choice([-1, 1], dim)
    mixing = np.eye(dim) + rng.uniform(-0.3, 0.3, (dim, dim))
    return factor, lambda x: (np.expm1(rates * x) / rates) @ mixing


def among(rng, factor, g, others, bend, ties):
    """Shuffle a problem in with further coordinates; also return where its own have gone."""
    own, dim = len(factor), len(factor) + others
    root = np.diag(10 ** rng.uniform(-2, 2, dim))
    root[:own, :own], scales = factor, root.diagonal()[own:, None]
    root[own:, :own] = ties * scales * rng.normal(size=(others, own))
    order = rng.permutation(dim)
    back = np.argsort(order)

    def whole(x):
        x = x[:, back]
        rest = x[:, own:].copy()
        rest[:, 0] += bend * rest[:, 0] ** 2 / scales[0]
        return np.hstack([g(x[:, :own]), rest])[:, order]

    return GaussianMixture.gaussian(np.zeros(dim), root[order] @ root[order].T), whole, back[:own]


def gap(one, other):
    """Return the largest difference of two densities' quantiles, in sds."""
    difference = one.quantile(LEVELS) - other.quantile(LEVELS)
    return np.abs(difference / np.sqrt(one.cov().diagonal())).max()


@quick
@example(2226196, "predict", 1, 8, 0)
@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from(VERBS),
    st.integers(1, 2),
    st.integers(6, 11),
    st.sampled_from([0, 0.3]),
)
def test_idle_coordinates_change_nothing(seed, verb, dim, others, ties):
    rng = np.random.default_rng(seed)
    factor, g = bent(rng, dim)
    small = GaussianMixture.gaussian([0] * dim, factor @ factor.T)
    tolerance, (prior, whole, own) = FINE if ties else 0.05, among(rng, factor, g, others, 0, ties)
    together = pushed(verb, prior, whole, 64, tolerance)[0].marginal(own)
    # A bend right at the tolerance may be measured just over it by one rule, and under by another.
    alone = (pushed(verb, small, g, 64, share * tolerance)[0] for share in (1, 0.9, 1.1))
    assert any(gap(each, together) < 0.08 for each in alone)


@pytest.mark.parametrize("others", [6, 7, 12])
@pytest.mark.parametrize("bending", ["f", "h"])
def test_nor_does_an_idle_block_that_is_correlated_within_itself(bending, others):
    def first_coordinate(count):
        root = np.random.default_rng(0).normal(size=(count, count)) + 3 * np.eye(count)
        prior = GaussianMixture.gaussian(np.ones(1 + count), block_diag(0.1, root @ root.T))
        power = {"f": 1, "h": 1} | {bending: 2}
        motion = Motion(
            lambda x, dt: np.c_[x[:, 0] ** power["f"], x[:, 1:]], [0] * (1 + count), True
        )
        sensor = Sensor(lambda x: x[:, 0] ** power["h"], 0.1, vectorized=True)
        flt = GaussianSumFilter(prior, motion, sensor)
        flt.update(None)  # The next steps try the lane first.
        assert flt.predict().splits + flt.update(1.0).splits
        return flt.mixture.marginal([0])

    assert gap(first_coordinate(2), first_coordinate(others)) < 0.03


@examples(12)
@given(st.integers(0, 2**32 - 1), st.sampled_from(VERBS), st.integers(6, 11))
def test_an_independent_bend_changes_nothing_while_there_is_room(seed, verb, others):
    rng = np.random.default_rng(seed)
    factor, g = bent(rng, 1)
    alone, _ = pushed(verb, GaussianMixture.gaussian(0, factor**2), g, 64, FINE)
    prior, whole, own = among(rng, factor, g, others, rng.uniform(0.02, 0.08), 0)
    assert gap(alone, pushed(verb, prior, whole, 64, FINE)[0].marginal(own)) < 0.08


@pytest.mark.parametrize(
    ("verb", "cap"), [("propagate", 1024), ("forecast", 64), ("sensor", 64), ("predict", 64)]
)
def test_nine_lognormals_use_the_room_and_say_that_it_ran_out(verb, cap):
    prior = GaussianMixture.gaussian(np.zeros(9), 0.25 * np.eye(9))
    density, says_so = pushed(verb, prior, np.exp, cap)
    band = density.quantile([0.025, 0.975])[:, 0]
    assert_allclose(band, np.exp(0.5 * stats.norm.ppf([0.025, 0.975])), atol=0.03)
    assert says_so


@pytest.mark.parametrize("verb", ["propagate", "forecast", "predict"])
def test_a_bend_in_more_directions_than_the_room_holds_is_reported(verb):
    prior = GaussianMixture.gaussian(np.zeros(14), 0.25 * np.eye(14))
    assert pushed(verb, prior, np.exp, 8)[1]
