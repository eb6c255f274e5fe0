import pickle
import re
import subprocess
import sys

import numpy as np
import pytest

from splitting import L2Splitter


def with_variance(n, sigma):
    return L2Splitter(n, sigma, preserve_variance=True).split()


@pytest.mark.parametrize(("n", "bound"), [(2, 1e-3), (7, 1e-6), (12, 1e-20), (70, 1e-4)])
def test_n_and_a_bound_give_the_smallest_sigma(n, bound):
    split = L2Splitter(n=n, max_l2=bound).split()
    assert split.n == n
    assert split.l2 <= bound < L2Splitter(n, split.sigma * (1 - 1e-4)).split().l2


@pytest.mark.parametrize(("sigma", "bound"), [(0.2, 1e-6), (0.77, 1e-9), (0.033, 1e-4)])
def test_sigma_and_a_bound_give_the_fewest_mixands(sigma, bound):
    split = L2Splitter(sigma=sigma, max_l2=bound).split()
    assert split.sigma == sigma
    assert split.l2 <= bound < L2Splitter(split.n - 1, sigma).split().l2


@pytest.mark.parametrize("n", [3, 7, 11])
def test_the_fewest_is_found_where_one_more_does_worse(n):
    bound = 1.001 * L2Splitter(n, 0.95).split().l2
    assert L2Splitter(n + 1, 0.95).split().l2 > bound
    assert L2Splitter(sigma=0.95, max_l2=bound).split().n == n


def test_bounds_on_kl_and_moments_bind():
    by_kl = L2Splitter(sigma=0.3, max_l2=1e-4, max_kl=1e-6).split()
    assert by_kl.kl <= 1e-6 < L2Splitter(by_kl.n - 1, 0.3).split().kl
    by_moment = L2Splitter(n=9, max_l2=1e-4, max_moment_error=1e-3, moment_order=6).split()
    assert by_moment.moment(6) / 15 == pytest.approx(1 - 1e-3, abs=1e-8)


def test_a_refusal_names_requests_that_succeed():
    with pytest.raises(ValueError, match="cannot meet max_l2=1e-06") as refusal:
        L2Splitter(n=5, sigma=0.2, max_l2=1e-6).split()
    offers = re.findall(r"n=(\d+), sigma=([\d.]+)(?:, max_l2=([\d.e-]+))?", str(refusal.value))
    assert len(offers) == 3
    for n, sigma, looser in offers:
        bound = float(looser or 1e-6)
        assert bound / 3 < L2Splitter(int(n), float(sigma), bound).split().l2 <= bound


def test_requests_out_of_reach_name_the_nearest():
    with pytest.raises(ValueError, match=r"nearest feasible request is max_l2=1e-30"):
        L2Splitter(n=7, max_l2=1e-50)
    with pytest.raises(ValueError, match=r"nearest feasible request is n=2, sigma=0\.999999, max"):
        L2Splitter(n=2, max_l2=1e-29).split()
    with pytest.raises(ValueError, match=r"at most 1001 mixands.*n=1001, sigma=0\.003"):
        L2Splitter(sigma=1e-4, max_l2=1e-5).split()


def meets_default_bounds(split):
    # A shipped split lies on its bound, and processors round its error differently.
    return max(split.l2 / 1e-5, split.kl / (0.1 / split.n**2)) <= 1 + 1e-9


@pytest.mark.parametrize("sigma", [0.95, 0.77, 0.5, 0.21, 0.06])
def test_on_demand_takes_the_fewest_mixands_that_reach_the_width(sigma):
    split = L2Splitter().split(sigma)
    assert split.sigma <= sigma
    assert split.moment(2) == pytest.approx(1, abs=1e-12)
    assert meets_default_bounds(split)
    assert split.n == 2 or not meets_default_bounds(with_variance(split.n - 1, sigma))


@pytest.mark.parametrize("bound", [1e-3, 1e-8])
@pytest.mark.parametrize("sigma", [0.77, 0.5, 0.21])
def test_on_demand_with_another_bound(sigma, bound):
    split = L2Splitter(max_l2=bound).split(sigma)
    assert split.sigma <= sigma
    assert split.moment(2) == pytest.approx(1, abs=1e-12)
    assert split.l2 <= bound
    assert split.n == 2 or with_variance(split.n - 1, sigma).l2 > bound


@pytest.mark.parametrize("max_n", [2, 9, 201, 400])
def test_on_demand_widens_rather_than_break_the_bounds(max_n):
    split = L2Splitter().split(0.001, max_n)
    assert split.n == max_n
    assert meets_default_bounds(split)
    assert not meets_default_bounds(with_variance(max_n, 0.999 * split.sigma))


def test_on_demand_without_preserving_the_variance():
    kept, free = L2Splitter().split(0.4), L2Splitter(preserve_variance=False).split(0.4)
    assert (free.n, free.sigma) == (kept.n, kept.sigma)
    assert free.l2 < kept.l2


def test_on_demand_spends_no_mixand_on_a_wider_split():
    assert L2Splitter(max_l2=1e-8).split(0.1, 4).n == 3


def test_a_fixed_design_ignores_the_request():
    splitter = L2Splitter(7, 0.4)
    assert (
        splitter.split(0.1, 3) == splitter.split() == pickle.loads(pickle.dumps(splitter)).split()
    )


def test_the_default_needs_no_solver_and_no_heavy_import():
    script = (
        "import sys, splitting\n"
        "for sigma in (0.95, 0.3, 0.02): splitting.L2Splitter().split(sigma, 900)\n"
        "print({'scipy', 'mpmath', 'matplotlib', 'numba', 'filterpy'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 1}, "n must be an integer from 2 to 1001"),
        ({"n": 2.5}, "n must be an integer"),
        ({"n": 10**6}, "n must be an integer from 2 to 1001"),
        ({"sigma": 1}, r"sigma .* \(0, 1\)"),
        ({"sigma": np.nan}, r"sigma .* \(0, 1\)"),
        ({"max_l2": 0}, "max_l2 must be"),
        ({"max_kl": -1}, "max_kl must be"),
    ],
)
def test_bad_designs_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        L2Splitter(**arguments)


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="max_n must be an integer of at least 2"):
        L2Splitter().split(0.5, 1)
    with pytest.raises(TypeError, match="sigma must be a number"):
        L2Splitter().split("0.5")
