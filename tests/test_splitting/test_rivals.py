import pickle

import numpy as np
import pytest
from scipy import optimize, stats

from splitting import (
    AsymptoticSplitter,
    BinomialSplitter,
    DeMarsSplitter,
    FaubelSplitter,
    HuberSplitter,
    L2Splitter,
    LeutnantSplitter,
    Split,
    Splitter,
    StretchedSplitter,
    TuggleSplitter,
    VishwajeetSplitter,
    VittaldevRussellSplitter,
)

KEEP_VARIANCE = [
    FaubelSplitter(2),
    FaubelSplitter(3, nu=1.2),
    LeutnantSplitter(5, eta=0.7),
    LeutnantSplitter(9),
    BinomialSplitter(6),
    TuggleSplitter(),
    TuggleSplitter(6),
    VishwajeetSplitter(),
    StretchedSplitter(8, 0.3, preserve_variance=True),
]
OTHERS = [DeMarsSplitter(4), HuberSplitter(), VittaldevRussellSplitter(), AsymptoticSplitter()]


@pytest.mark.parametrize("splitter", KEEP_VARIANCE + OTHERS, ids=repr)
def test_each_is_a_fixed_symmetric_splitter(splitter):
    split = splitter.split()
    assert isinstance(splitter, Splitter)
    assert pickle.loads(pickle.dumps(splitter)).split(0.1, 2) == split
    assert split.weights == pytest.approx(split.weights[::-1])
    assert split.means == pytest.approx(-split.means[::-1])
    assert split.l2 < 0.002
    if splitter in KEEP_VARIANCE:
        assert split.moment(2) == pytest.approx(1, abs=1e-12)


def test_faubels_three_match_the_fourth_moment():
    assert FaubelSplitter(3).split().moment(4) == pytest.approx(3, abs=1e-14)


@pytest.mark.parametrize(("n", "lam"), [(3, 0.001), (5, 0.0025)])
def test_optimising_reproduces_demars_tables(n, lam):
    solved, published = DeMarsSplitter(n, lam).split(), DeMarsSplitter(n).split()
    assert solved != published
    assert solved.weights == pytest.approx(published.weights, abs=1e-6)
    assert solved.means == pytest.approx(published.means, abs=1e-6)
    assert solved.sigma == pytest.approx(published.sigma, abs=1e-6)


@pytest.mark.parametrize("lam", [1e-4, 0.1])
def test_a_global_search_does_not_beat_demars_four(lam):
    def cost(free):
        weight, inner, outer, sigma = free
        weights = [weight, 0.5 - weight, 0.5 - weight, weight]
        return Split(weights, [-outer, -inner, inner, outer], sigma).l2 + lam * sigma**2

    box = [(0, 0.5), (0, 1), (0.5, 3), (0.1, 0.9)]
    searched = optimize.differential_evolution(cost, box, seed=0, popsize=8, maxiter=60).fun
    split = DeMarsSplitter(4, lam).split()
    assert split.l2 + lam * split.sigma**2 <= searched * (1 + 1e-8)


@pytest.mark.parametrize(("rule", "sigma"), [(1, 15**-0.5), (2, 15**-0.375), (3, 15**-0.25)])
def test_freer_means_give_a_smaller_error(rule, sigma):
    free = VittaldevRussellSplitter(15, rule).split()
    assert free.sigma == pytest.approx(sigma)
    stretched = StretchedSplitter(15, sigma).split()
    assert free.l2 < stretched.l2 < L2Splitter(15, sigma).split().l2 / 3


def test_two_parameters_leave_five_means_free():
    free = VittaldevRussellSplitter(5).split()
    assert StretchedSplitter(5, free.sigma).split().means == pytest.approx(free.means, abs=1e-5)


def test_leutnants_known_widths():
    assert LeutnantSplitter(3, np.sqrt(3)).split().sigma == pytest.approx(0.272, abs=1e-3)
    assert LeutnantSplitter(201, np.sqrt(3)).split().sigma == pytest.approx(0.1909, abs=1e-4)
    spikes, chosen = LeutnantSplitter(7, 1.0).split(), LeutnantSplitter(7).split()
    assert spikes.sigma == pytest.approx(0.064, abs=1e-3)
    assert chosen.l2 < spikes.l2 / 1000
    assert chosen.sigma < 0.4


def test_binomial_weights():
    assert BinomialSplitter(9).split().weights == pytest.approx(stats.binom(8, 0.5).pmf(range(9)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FaubelSplitter(4), "from 2 to 3"),
        (lambda: FaubelSplitter(2, nu=1), "nu must be"),
        (lambda: LeutnantSplitter(4), "odd"),
        (lambda: LeutnantSplitter(101, eta=0.5), "omit eta"),
        (lambda: DeMarsSplitter(3, lam=0), "lam must be"),
        (lambda: VittaldevRussellSplitter(7, rule=4), "1, 2 or 3"),
        (lambda: StretchedSplitter(7, 1.5), "sigma"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_tuggles_three_are_the_published_ones():
    split = TuggleSplitter().split()
    assert split.sigma == pytest.approx(0.7845, abs=5e-5)
    assert split.means[2] == pytest.approx(stats.truncnorm(stats.norm.ppf(2 / 3), np.inf).mean())


@pytest.mark.parametrize("n", [3, 4, 5, 6])
def test_tuggles_weights_are_a_minimum_of_the_divergence(n):
    best = TuggleSplitter(n).split()
    assert best.sigma < 0.95
    for factor in (0.98, 1.02):
        weights = best.weights * np.r_[factor, np.ones(n - 2), factor]
        weights /= weights.sum()
        assert Split(weights, best.means, np.sqrt(1 - weights @ best.means**2)).kl > best.kl
