"""The bench of textbook models measures what it says. No test here judges our filter or a time."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from scenarios.bench.models import Textbook, runs
from scenarios.bench.models.cases import CONDITIONS, MODELS, generator, simulate, under
from scenarios.bench.models.runs import Outcome
from scenarios.bench.models.summary import error_ratio, summarise
from scenarios.bench.models.textbook import first, linear
from scenarios.bench.models.verdicts import middle_targets, targets, worst_rows

CART = Textbook(
    mean=[0, 1],
    sd=[1, 1],
    f=lambda x, dt, t: x @ [[1, 0], [dt, 0.9]] + [0, np.cos(t)],
    dt=0.5,
    Q=[0.01, 0.1],
    h=lambda x, t: x[..., :1] + t,
    noise=[0.5],
    steps=30,
)


def data_of(book, run=0):
    return simulate(book, generator("test", 0, run))


def outcomes(errors, count=20, **fields):
    fields = {"anees": 1.0, "seconds": [1.0, 1.0], **fields}
    return [Outcome(squared_errors=np.square(errors), **fields) for _ in range(count)]


@pytest.mark.parametrize("name", MODELS)
def test_each_model_simulates_under_each_condition(name):
    for condition in CONDITIONS:
        book = under(MODELS[name](), condition)
        truth, zs = data_of(book)
        assert 30 <= len(truth) == len(zs) <= 60
        assert book.holds(truth).all()
        assert np.isfinite(zs).all()


def test_the_truth_follows_the_condition():
    still = replace(CART, f=linear(np.eye(2)), Q=[0, 0], h=first, steps=1)
    for condition, (noise, width) in ("hundredth", (0.005, 1)), ("wide", (0.5, 3)):
        book = under(still, condition)
        truths, zs = np.array(
            [(d.truth[0, 0], d.zs[0, 0]) for d in map(data_of, [book] * 300, range(300))]
        ).T
        assert_allclose([np.std(zs - truths), np.std(truths)], [noise, width], rtol=0.15)


def test_the_integrator_follows_its_equation():
    exact = solve_ivp(
        lambda t, x: [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]], (0, 0.3), [2, 1], rtol=1e-10
    )
    moved = MODELS["van-der-pol-stiff"]().f(np.array([2.0, 1.0]), 0.3)
    assert_allclose(moved, exact.y[:, -1], atol=1e-4)


def test_the_arm_keeps_its_energy_with_no_torque_and_no_friction():
    def energy(x):
        turns, rates = np.cumsum(x[:2]), np.cumsum(x[2:4])
        speeds, heights = np.cumsum(rates * np.exp(1j * turns)), -np.cumsum(np.cos(turns))
        return np.array([1, 2]) @ (np.abs(speeds) ** 2 / 2 + 9.81 * heights)

    start = np.array([0.8, 0.3, 1, -2, np.log(2), -50, -50])
    moved = MODELS["payload"]().f(start, 0.02, t=0.0)
    assert np.abs(moved - start).max() > 0.05
    assert_allclose(energy(moved), energy(start), atol=1e-4)


def test_all_filters_agree_on_a_linear_model():
    data = data_of(CART)
    ukf, rts = runs.run_ukf(CART, data)
    for ours, theirs in (runs.run_filter(CART, data), ukf), (runs.run_smoother(CART, data), rts):
        assert_allclose(ours.squared_errors, theirs.squared_errors, rtol=1e-6)
        assert_allclose(ours.anees, theirs.anees, rtol=1e-6)
        assert 0.5 < ours.anees < 2
    for book in CART, replace(CART, bounds=(-1e3, 1e3)):
        particles = runs.run_particles(book, data, np.random.default_rng(0))
        assert_allclose(particles.squared_errors, ukf.squared_errors, rtol=0.15)


def test_particles_that_blow_up_unseen_get_no_weight():
    book = replace(CART, f=lambda x, dt: x + [0, 1e9] * (x > 2), steps=3)
    outcome = runs.run_particles(book, data_of(book), np.random.default_rng(0))
    assert outcome.failure is None
    assert outcome.squared_errors.max() < 9


def test_a_warning_and_a_runaway_are_noticed():
    data = data_of(CART)
    jumpy = runs.run_filter(CART, data._replace(zs=data.zs + 30 * (-1) ** np.arange(30)[:, None]))
    assert jumpy.warned
    assert jumpy.anees > 10
    assert "ran away" in runs.run_ukf(CART, data._replace(zs=data.zs + 1e9))[0].failure


def test_the_error_is_free_of_units_and_leaves_out_failed_runs():
    for unit in 1, 1e6:
        ours, ukf = outcomes([2, 4 * unit]), outcomes([1, unit])
        ours[0], ukf[1] = Outcome("failed"), Outcome("failed")
        assert_allclose(error_ratio(ours, ukf), np.sqrt((4 + 16) / 2))


@pytest.mark.parametrize(
    ("ours", "missed"),
    [
        (outcomes([1.05]), []),
        (outcomes([1.2]), ["1.1 times"]),
        ([*outcomes([1], 19), Outcome("failed")], ["fail where"]),
        (outcomes([1], anees=11), ["no warning"]),
        (outcomes([1], anees=11, warned=True), []),
        (outcomes([1], warned=True), ["sound runs"]),
        (outcomes([0.8], seconds=[5]), ["median of rows"]),
        (outcomes([1], seconds=[5]), ["median of rows", "not a tenth lower"]),
        (outcomes([0.8], seconds=[21]), ["median of rows", "worst row"]),
        (outcomes([1], seconds=[301] + [0] * 400), ["slowest step"]),
    ],
)
def test_each_target_can_be_missed(ours, missed):
    rows = [summarise("row", ours, outcomes([1]))]
    failed = [row.work for row in targets(rows, []) if row.met is False]
    assert len(failed) == len(missed)
    assert all(words in work for words, work in zip(missed, failed, strict=True))


@pytest.mark.parametrize(
    ("ours", "met"),
    [
        (outcomes([1], seconds=[0.3]), [True, True, True]),
        (outcomes([1], seconds=[0.5]), [True, True, False]),
        (outcomes([0.8], seconds=[0.7]), [False, True, None]),
        (outcomes([0.8], seconds=[7]), [False, False, None]),
    ],
)
def test_each_target_of_the_middle_sizes_can_be_missed(ours, met):
    rows = [[summarise("row", ours, outcomes([1], seconds=[step]))] for step in (1, 0.1)]
    assert [row.met for row in middle_targets(*rows)] == met


def test_the_worst_row_comes_first():
    rows = [summarise(f"times {k}", outcomes([k]), outcomes([1])) for k in (1, 3, 2)]
    assert next(worst_rows(rows, [])).result == "times 3: 3; times 2: 2; times 1: 1"


def test_a_model_that_takes_only_many_states_is_refused():
    with pytest.raises(ValueError, match=r"h must also take one state"):
        replace(CART, h=lambda x: x[:, :1])
