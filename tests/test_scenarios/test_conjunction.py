"""Orbits, encounters, their truths, and the scenario that is made of them."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor, propagate
from scenarios.campaign import rivals
from scenarios.campaign.plan import Entry, Heat, Settings, plan
from scenarios.conjunction import Encounter, sampled_probability
from scenarios.conjunction.cases import made_up_case, recorded_cases
from scenarios.measures import Score
from scenarios.orbits import MU, elements_of, own_axes, states_of
from scenarios.problems import load_scenario
from scenarios.report import folder
from scenarios.report.summary import summarise

SPEED = np.sqrt(MU / 7e6)
CROSSING = np.array([[7e6, 0, 0, 0, SPEED, 0], [7e6 + 30, 0, 0, 0, 0, SPEED]])
COVS = np.array([np.diag([40, 100, 30, 0.05, 0.05, 0.05]) ** 2] * 2)


def integrated(state, time):
    def rates(_, x):
        return np.r_[x[3:], -MU * x[:3] / np.linalg.norm(x[:3]) ** 3]

    return solve_ivp(rates, (0, time), state, "DOP853", rtol=1e-12, atol=1e-9).y[:, -1]


@pytest.fixture
def nasa(recorded_logs):
    if not (recorded_logs / "conjunctions.npz").exists():
        pytest.skip("no conjunctions.npz among the recorded logs")
    return recorded_logs / "conjunctions.npz"


@pytest.mark.parametrize(
    "state",
    [
        [7e6, 0, 0, 0, SPEED, 0],  # circular and equatorial
        [7e6, 0, 0, 0, -SPEED, 0],  # and backwards
        [-2e6, 6e6, 3e6, 5500, -900, 5000],
        [6.7e6, 1e6, 0, 900, 4000, 9500],  # an eccentricity of 0.8
    ],
)
def test_orbits_follow_a_numerical_integration(state):
    axes = own_axes(np.array(state))
    nearby = state + np.array([[2e4, -1e4, 3e4, 5, -8, 20]])
    for time in 0, -1500, 9000:
        expected = integrated(nearby[0], time) if time else nearby[0]
        moved = states_of(elements_of(nearby, axes), axes, time)[0]
        assert_allclose(moved[:3], expected[:3], atol=0.01, rtol=0)
        assert_allclose(moved[3:], expected[3:], atol=1e-5, rtol=0)


def test_the_miss_is_the_least_distance_of_integrated_orbits():
    encounter = Encounter(CROSSING, 1e4 * COVS, 10)
    pair = encounter.prior.sample(1, 0)
    one, other = map(lambda *a: states_of(*a)[0], np.hsplit(pair, 2), encounter.axes)
    least = minimize_scalar(
        lambda t: np.sum((integrated(one, t) - integrated(other, t))[:3] ** 2), (1e-3, 1)
    )
    assert np.linalg.norm(encounter.miss(pair)) == pytest.approx(least.fun**0.5, abs=1e-3)


@pytest.mark.parametrize(("offset", "sd"), [(0, 1e4), (3, 0.01), (10, 0.1), (14, 1), (600, 100)])
def test_the_mass_on_the_disc(offset, sd):
    miss = GaussianMixture.gaussian([0.6 * offset, -0.8 * offset], [sd**2] * 2)
    exact = stats.ncx2.cdf((10 / sd) ** 2, 2, (offset / sd) ** 2)
    assert Encounter(CROSSING, COVS, 10).probability(miss) == pytest.approx(exact, rel=0.01)


def test_importance_sampling_agrees_with_counting():
    encounter, rng = Encounter(CROSSING, COVS, 30), np.random.default_rng(0)
    hits = np.hypot(*encounter.miss(encounter.prior.sample(40_000, rng)).T) < 30
    assert sampled_probability(encounter, rng)[0] == pytest.approx(hits.mean(), rel=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_made_up_cases_are_within_a_tenth(seed):
    encounter, truth, *_ = made_up_case(np.random.default_rng(seed))
    miss = propagate(encounter.prior, encounter.miss, 500, vectorized=True)
    assert encounter.probability(miss) == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize(
    ("states", "covs", "radius", "message"),
    [
        (CROSSING[0] + [[0] * 6, [30, 0, 0, 0, 0, 5]], COVS, 10, "slow encounter, at 5 m/s"),
        (CROSSING[0] + [[0] * 6, [30, 0, 0, 0, 0, 90]], 1e5 * COVS, 10, "slow encounter"),
        (CROSSING[[0, 0]], COVS, 10, "slow encounter, at 0 m/s"),
        (CROSSING / 1000, COVS, 10, "in m and m/s"),
        (CROSSING, COVS[0], 10, "must have shapes"),
        (CROSSING, -COVS, 10, "no negative variance"),
        (CROSSING, COVS, 0, "radius above 0"),
    ],
)
def test_what_an_encounter_refuses(states, covs, radius, message):
    with pytest.raises(ValueError, match=message):
        Encounter(states, covs, radius)


def test_nasas_cases(nasa):
    cases, points = recorded_cases(nasa), []
    assert len(cases) == 50  # The other three are slow.
    for (encounter, _, low, high), usual in zip(cases, np.load(nasa)["pc_2d"], strict=False):

        def counted(x, miss=encounter.miss):
            points[-1] += len(x)
            return miss(x)

        assert encounter.probability(encounter.straight_miss()) == pytest.approx(usual, rel=0.01)
        points.append(0)
        with warnings.catch_warnings(record=True, action="always") as caught:
            rough = encounter.probability(propagate(encounter.prior, encounter.miss, 27, True))
            assert caught or low / 2 < rough < 2 * high
            fine = encounter.probability(propagate(encounter.prior, counted, 500, True))
        assert {each.category for each in caught} <= {FilterWarning}
        assert low / 1.1 < fine < 1.1 * high
    assert np.median(points) <= 5000


@pytest.mark.parametrize("tolerance", [0.05, 0.0005])
@pytest.mark.parametrize("row", [35, 42])
def test_a_conjunction_as_the_likelihood_of_an_update(nasa, row, tolerance):
    # The disc stands as a Gaussian with its variance, which in row 35 has 0.87 of its chance.
    encounter, truth, *_ = recorded_cases(nasa)[row]
    sensor = Sensor(encounter.miss, [encounter.radius**2 / 4] * 2, vectorized=True)
    still = Motion.linear(np.eye(12), np.zeros(12))
    flt = GaussianSumFilter(encounter.prior, still, sensor, max_components=128, tolerance=tolerance)
    log_likelihood = flt.update([0, 0]).log_likelihood
    assert log_likelihood == pytest.approx(sensor.predict(encounter.prior).logpdf([0, 0]), abs=0.05)
    assert np.pi * encounter.radius**2 * np.exp(log_likelihood) == pytest.approx(truth, rel=0.15)


def test_recorded_cases_come_from_the_data_folder(tmp_path):
    assert not load_scenario("conjunction", tmp_path).recordings
    slow = CROSSING[0] + [[0] * 6, [30, 0, 0, 0, 0, 5]]
    arrays = {"states": [slow, CROSSING], "covs": [COVS] * 2, "radius": [10, 10]}
    np.savez(tmp_path / "conjunctions.npz", **arrays)
    with pytest.raises(ValueError, match="lacks the arrays pc_monte_carlo, low, high"):
        load_scenario("conjunction", tmp_path)
    truths = dict.fromkeys(["pc_monte_carlo", "low", "high"], (0.1, 0.2))
    np.savez(tmp_path / "conjunctions.npz", **arrays, **truths)
    (heat,) = plan(Settings(["conjunction"]), tmp_path)
    assert (heat.recorded, heat.runs, heat.problem.case(0, 0).probability) == (True, 1, 0.2)
    with pytest.raises(ValueError, match="is not a folder"):
        load_scenario("conjunction", tmp_path / "mistyped")


def test_a_comparison_and_its_saved_report(gsf_command, tmp_path, monkeypatch):
    monkeypatch.setattr(rivals, "SIZES", {"binomial": ("binomial", "binomial(n=63)")})
    monkeypatch.setattr(rivals, "CAPS_AND_TOLERANCES", [(32, 0.05), (128, 0.05)])
    monkeypatch.setattr("scenarios.report.summary.EQUAL_TIME", 1e6)
    monkeypatch.setattr(folder, "FIGURES", {"truth": folder.FIGURES["truth"]})
    arguments = "conjunction -s l2 --max-components 500 --runs 2 --particles 200 -j 1 --out out"
    result = gsf_command("compare", *arguments.split())
    assert result.exit_code == 0, result.output
    assert "2 made-up runs" in result.stdout
    assert "best binomial: binomial" in result.stdout
    assert (tmp_path / "out" / "conjunction-truth.png").exists()
    rows = json.loads((tmp_path / "out" / "results.json").read_text())["scenarios"][0]["filters"]
    errors = {row["name"]: row["measures"]["log_error"] for row in rows if row["shown"]}
    tried = [row["measures"]["log_error"] for row in rows if row["name"] == "best binomial"]
    assert (len(tried), errors["best binomial"]) == (5, min(tried))
    names = ["l2", "binomial", "best binomial", "unsplit CKF", "2-D formula", "Monte Carlo"]
    assert list(errors) == names
    assert errors["l2"] < 0.05 < errors["Monte Carlo"]

    monkeypatch.setattr(folder, "FIGURES", {})
    assert gsf_command("report", "out").stdout == result.stdout


def test_a_best_setting_must_keep_to_the_time():
    def shown(*seconds):
        entries = [Entry("first", None), *(Entry("rival", None, str(n)) for n in range(3))]
        scores = [[Score(log_error=1 / (1 + n), seconds=s)] for n, s in enumerate([1, *seconds])]
        return summarise(Heat("", "", None, None, 0, 1, entries), scores).shown[1].entry.setting

    assert [shown(1, 1, 1.4), shown(0.1, 1.4, 1.6), shown(2, 3, 4)] == ["2", "1", "0"]
