"""The benchmark runs and checks its peers. No test here judges a time."""

import re

import pytest
from typer.testing import CliRunner

from scenarios.bench import speed
from scenarios.bench.timing import speed_row
from scenarios.bench.updates import verdicts
from scenarios.cli import app


def bench(*arguments):
    return CliRunner().invoke(app, ["bench", "--quick", *arguments], env={"COLUMNS": "220"})


@pytest.mark.parametrize(
    ("part", "line"),
    [
        ("steps", r"(?s)statsmodels +(not run|[\d.]+×).*64 components.*filterpy +[\d.]+× \("),
        ("reduction", r"pyest +(not run|[\d.]+×)"),
        ("solver", r"paper's recipe +[\d.]+×"),
        ("scaling", r"4-D, nothing to split .* MiB"),
        ("many", r"simdkalman +(not run|[\d.]+×)"),
        ("continuous", r"(?s)Motion.linear.*epidemic +[\d.]+×.*double well: KL .*: met"),
        ("startup", r"program, no cache +[\d.]+ m?s, against"),
        ("rotations", r"(?s)2 unknown headings +2 converge.*eight EKFs +[\d.]+×"),
        ("updates", r"wrong in silence +0\.0%"),
        ("models", r"(?s)unknown-pole, wide +error [\d.]+; ANEES.*that warn +[\d.]+%"),
        ("doubts", r"growth: .* 0 of 1"),
        ("convergence", r"32 components at tolerance 0.05 +0\.0[01]"),
        ("particles", r"final RMSE .* \d+ m against \d+ m"),
        ("smoothing", r"100 samples against a tenth +[\d.]+× the time"),
        ("fits", r"(?s)pendulum, 1 fits: .* \d+% and \d+% of.*each parameter +\d+, at most"),
        ("logs", r"least squares at each epoch +1 of 1.*: met"),
        ("view", r"1-D interval: KL +0\.0.*: met"),
        ("waste", r"Lorenz-96.* a CKF's evaluations.*: met"),
        ("rivals", r"polar: KL .* huber4 with a cap of"),
        ("chaos", r"lorenz63: mean RMS error .* [\d.]+ against"),
        ("stonesoup", r"bearings in Stone Soup.* (not run|\d+ m against)"),
    ],
)
def test_each_part_reports(part, line):
    result = bench(part)
    assert result.exit_code == 0, result.output
    assert re.search(line, result.output), result.output


def test_no_ratio_is_given_for_a_peer_that_computes_something_else(monkeypatch):
    monkeypatch.setitem(speed.POINTS, "alpha", 300.0)
    result = bench("steps")
    assert result.exit_code == 2
    assert "the two sides differ" in result.output


def test_another_seed_draws_other_updates(monkeypatch):
    seeds, draw = set(), verdicts.draw
    monkeypatch.setattr(verdicts, "draw", lambda seed, number: seeds.add(seed) or draw(seed, 0))
    assert bench("updates", "--seed", "7").exit_code == 0
    assert seeds == {7}


def test_the_recorded_log_is_timed_if_it_is_there(recorded_logs):
    result = bench("particles", "--data", str(recorded_logs))
    assert re.search(r"plaza2-cold-start: a run .* [\d.]+× .*≥ 3×", result.output), result.output


def test_a_missed_target_is_reported_as_missed():
    assert not speed_row("work", ours=1.0, theirs=1.9, least=2).met
    assert speed_row("work", ours=1.0, theirs=2.1, least=2).met


def test_unknown_part():
    result = bench("everything")
    assert result.exit_code == 2
    assert "choose from steps, reduction" in result.output
