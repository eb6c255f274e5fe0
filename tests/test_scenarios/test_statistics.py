from dataclasses import replace

import numpy as np
import pytest

from scenarios.campaign.baselines import FILTERPY, PARTICLES
from scenarios.campaign.plan import Entry, Heat
from scenarios.contenders import GaussianSum
from scenarios.measures import Score
from scenarios.problems import load_scenario
from scenarios.report.intervals import anees_bounds, paired_difference
from scenarios.report.summary import summarise
from scenarios.report.wording import notes, number

FAILED = Score(failure="LinAlgError: singular", lost=True)


def scores(errors, nll=0.0):
    return [Score(squared_error=error**2, nll=nll, lost=False) for error in errors]


def summary_of(*rows, problem=None):
    entries = [Entry(name, GaussianSum(), setting) for name, setting, _ in rows]
    heat = Heat("x", "", problem or load_scenario("bearings"), None, 0, len(rows[0][2]), entries)
    return summarise(heat, [row[2] for row in rows])


def test_equal_filters_tie_about_nineteen_times_in_twenty():
    draws = np.random.default_rng(0).normal(size=(300, 2, 10))
    ties = np.mean([paired_difference(*pair).verdict == "tie" for pair in draws])
    assert 0.91 < ties < 0.99


def test_pairing_sees_a_small_gap_through_the_spread_of_runs():
    rng = np.random.default_rng(0)
    runs = 100 * rng.random(20)
    found = paired_difference(runs + rng.normal(1, 0.1, 20), runs)
    assert found.verdict == "worse"
    assert 0.9 < found.low < found.value < found.high < 1.1


def test_one_diverged_run_does_not_turn_a_rout_into_a_tie():
    assert paired_difference(np.ones(10), np.array([2.0] * 9 + [1e9])).verdict == "better"


def test_rounding_is_a_tie_and_five_runs_decide_nothing():
    runs = np.arange(1.0, 11.0)
    assert paired_difference(runs + 1e-12, runs).verdict == "tie"
    assert paired_difference(runs[:5] + 9, runs[:5]).verdict == "undecided"


def test_anees_bounds_are_those_of_the_chi_square_table():
    assert anees_bounds(100) == pytest.approx((0.74222, 1.29561), abs=1e-5)


def test_rmse_pools_squared_errors():
    summary = summary_of(("a", "", scores([1, 7])), ("b", "", scores([2, 14])))
    assert summary.rows[0].measures["rmse"] == 5
    assert summary.rows[1].differences["rmse"].value == 5


def test_a_failure_is_counted_and_cannot_win():
    summary = summary_of(("a", "", scores([5] * 10)), ("b", "", [*scores([1] * 9), FAILED]))
    row = summary.rows[1]
    assert (row.failures, row.measures["lost"]) == (1, 0.1)
    assert row.differences["rmse"].verdict == "worse"
    assert any("b FAILED in 1 of 10 runs" in note and "Run 9" in note for note in notes(summary))


def test_baselines_are_shown_at_their_best():
    summary = summary_of(
        ("ours", "", scores([3, 3])),
        (FILTERPY, "fails", [*scores([0.1]), FAILED]),
        (FILTERPY, "poor", scores([9, 9])),
        (FILTERPY, "good", scores([2, 2])),
        (PARTICLES, "collapsed", scores([1, 1], nll=1e9)),
        (PARTICLES, "sound", scores([2, 2], nll=3)),
    )
    assert [row.entry.setting for row in summary.shown] == ["", "good", "sound"]


def test_one_long_recording_is_compared_by_its_stretches():
    bearings = load_scenario("bearings")
    recorded = replace(bearings, recordings=[bearings.trial(0, 0)])
    errors = np.random.default_rng(0).random((2, 100))
    rows = [
        (name, "", [Score(squared_error=curve.mean(), curves={"squared_error": list(curve)})])
        for name, curve in [("a", errors[0]), ("alike", errors[1]), ("twice", 4 * errors[0])]
    ]
    verdicts = [r.differences["rmse"].verdict for r in summary_of(*rows, problem=recorded).rows[1:]]
    assert verdicts == ["tie", "worse"]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0, "0"),
        (0.01234, "0.0123"),
        (9.996, "10.0"),
        (-4321.5, "-4322"),
        (99_999.9, "1.0e5"),
        (4.4e32, "4e32"),
        (np.inf, "inf"),
    ],
)
def test_numbers_are_short(value, text):
    assert number(value) == text
