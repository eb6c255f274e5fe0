import runpy
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gsf import GaussianMixture
from scenarios.contenders import GaussianSum, MultiplicativeEKF
from scenarios.measures import Run
from scenarios.problems import SCENARIOS, Filtering, Model, Observations, Trial, load_scenario
from scenarios.problems.catalog import find, needs_data

SIMULATED = [name for name in SCENARIOS if not needs_data(find(name))]


def module_of(name):
    return sys.modules[find(name).__module__]


def run_alone(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    monkeypatch.delenv("GSF_DATA", raising=False)
    runpy.run_path(module_of(name).__file__, run_name="__main__")


def write_log(path, count=40):
    """A robot that drives along a line among three beacons."""
    beacons = np.array([[0, 0], [30, 0], [0, 30]])[np.arange(count) % 3]
    times = 100 + 0.25 * np.arange(count)
    truth = np.column_stack([times - 95, np.full(count, 10.0)])
    rows = np.column_stack([times, beacons, np.linalg.norm(truth - beacons, axis=1), truth])
    header = "time,sensor_x,sensor_y,range,true_x,true_y"
    np.savetxt(path, rows, fmt="%.4f", delimiter=",", header=header, comments="")


def write_woods(path, steps=70):
    """A robot that stands at the origin and sees its two poles at the start."""
    landmarks, still = np.array([[2.0, 0], [0, 1]]), np.zeros(steps)
    seen = np.where(np.arange(steps) < 2, 1, np.nan)[:, None]
    arrays = {"speed": still, "turn_rate": still, "landmarks": landmarks}
    arrays |= {"ranges": seen * [2, 1], "bearings": seen * [0, np.pi / 2]}
    np.savez(path, truth=np.zeros((steps, 3)), **arrays)


@pytest.mark.parametrize("name", SIMULATED)
def test_each_module_runs_on_its_own(name, monkeypatch, capsys):
    run_alone(name, monkeypatch)
    output = capsys.readouterr().out
    assert "L2 splitter: " in output
    assert "no splitter: " in output
    assert "nan" not in output


@pytest.mark.parametrize("name", sorted(set(SCENARIOS) - set(SIMULATED)))
def test_a_recorded_module_takes_its_folder(name, monkeypatch, capsys, tmp_path):
    with pytest.raises(SystemExit):
        run_alone(name, monkeypatch)
    assert "--data or GSF_DATA" in capsys.readouterr().err
    write_log(tmp_path / f"{name.partition('-')[0]}.csv")
    write_woods(tmp_path / "woods.npz")
    run_alone(name, monkeypatch, "--data", str(tmp_path))
    assert "L2 splitter: RMSE" in capsys.readouterr().out


def test_cold_start_windows_span_the_log_and_restart_the_clock(tmp_path):
    write_log(tmp_path / "plaza2.csv", count=49)
    problem = load_scenario("plaza2-cold-start", tmp_path)
    assert [trial.truth[0, 0] for trial in problem.recordings] == list(5 + 0.25 * np.arange(30))
    assert list(problem.recordings[-1].observations.times) == list(0.25 * np.arange(20))
    np.testing.assert_allclose(problem.model.prior.mean(), [10, 10, 0, 0])


def test_a_missing_log_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"has no plaza1\.csv"):
        load_scenario("plaza1", tmp_path)


def test_seed_and_run_decide_the_data():
    problem = load_scenario("growth")
    draws = [problem.trial(*key).truth for key in [(1, 2), (1, 2), (2, 1), (1, 3)]]
    assert [np.array_equal(draws[0], other) for other in draws[1:]] == [True, False, False]


def test_growth_is_simulated_with_its_published_noise():
    trials = [load_scenario("growth").trial(0, run) for run in range(40)]
    x = np.array([trial.truth[:, 0] for trial in trials])
    z = np.array([trial.observations.measurements[:, 0] for trial in trials])
    before = x[:, :-1]
    expected = before / 2 + 25 * before / (1 + before**2) + 8 * np.cos(1.2 * np.arange(1, 50))
    assert np.mean((x[:, 1:] - expected) ** 2) == pytest.approx(10, rel=0.1)
    assert np.mean((z - x**2 / 20) ** 2) == pytest.approx(1, rel=0.1)


def test_bearings_geometry():
    problem = load_scenario("bearings")
    legs = np.diff([[0, 0], *(step["position"] for step in problem.sensor_inputs)], axis=0)
    np.testing.assert_allclose(np.degrees(np.arctan2(*legs.T)), [-80] * 14 + [146] * 16)
    np.testing.assert_allclose(np.hypot(*legs.T), 5 * 1852 / 60)
    sight = np.array([7090, 7050, 0, 0]) / np.hypot(7090, 7050)
    assert sight @ problem.model.prior.cov() @ sight == pytest.approx(3000**2)
    due_east = problem.model.measure(np.array([[9.0, 2, 0, 0]]), position=[1, 2])
    assert due_east.item() == pytest.approx(np.pi / 2)


def test_the_radar_scene_turns_onto_the_cut():
    np.testing.assert_allclose(
        load_scenario("long-range-radar").model.prior.mean(), [1e5, 1e5, -100, 50]
    )
    problem = load_scenario("long-range-radar(bearing=180)")
    bearings = np.array([problem.trial(0, n).observations.measurements[:, 1] for n in range(8)])
    assert -np.pi <= bearings.min() < -3.1
    assert 3.1 < bearings.max() <= np.pi


@pytest.mark.parametrize("rate", [-0.3, 0.0, 1e-12])
def test_the_turn_follows_its_differential_equation(rate):
    start = [1.0, 300.0, 2.0, -40.0, rate]
    path = solve_ivp(
        lambda t, s: [s[1], -rate * s[3], s[3], rate * s[1], 0], (0, 2), start, rtol=1e-11
    )
    moved = load_scenario("turn").model.move(np.array([start]), 2.0)
    np.testing.assert_allclose(moved[0], path.y[:, -1], atol=1e-4)


def test_reentry_slows_in_the_air_and_keeps_its_true_drag():
    truth = load_scenario("reentry").trial(0, 0).truth
    assert np.all(truth[:, 4] == 0.6932)
    assert np.hypot(*truth[0, 2:4]) == pytest.approx(7.03, abs=0.05)
    assert np.hypot(*truth[-1, 2:4]) < 0.5
    assert 6374 < np.hypot(*truth[-1, :2]) < 6410


def test_kepler_agrees_with_integration():
    orbit = module_of("orbit")
    start = orbit.scenario().prior.mean()
    np.testing.assert_allclose(orbit.two_body(start[None], 65164.8)[0], start, atol=0.5)
    start = start + np.array([100, 3000, -200, 0.3, 0, 0.2])
    path = solve_ivp(
        lambda t, s: [*s[3:], *(-398600.4418 * s[:3] / np.linalg.norm(s[:3]) ** 3)],
        (0, 9e4),
        start,
        "DOP853",
        rtol=1e-12,
        atol=1e-12,
    )
    np.testing.assert_allclose(orbit.two_body(start[None], 9e4)[0], path.y[:, -1], atol=1e-4)


def test_the_halo_orbit_closes():
    halo = module_of("halo")
    start = np.array([halo.APOLUNE])
    np.testing.assert_allclose(halo.three_body(start, halo.PERIOD), start, atol=1e-6)


@pytest.mark.parametrize("name", ["polar", "orbit", "halo"])
def test_the_jacobian_behind_the_exact_density(name):
    problem = load_scenario(name)
    x = problem.prior.sample(1, np.random.default_rng(0))
    steps = 1e-3 * np.sqrt(np.diag(problem.prior.cov()))
    ahead, behind = np.split(problem.g(np.vstack([x + np.diag(steps), x - np.diag(steps)])), 2)
    determinant = np.linalg.det((ahead - behind) / (2 * steps[:, None]))
    assert np.log(abs(determinant)) == pytest.approx(problem.log_jacobian(x)[0], abs=0.01)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("grwth", "unknown scenario 'grwth'; choose from growth, bearings"),
        ("growth(k=1)", "takes no arguments"),
        ("turn(rate=1)", "takes rate_variance"),
        ("turn(rate_variance=-1)", "cannot build the scenario 'turn'"),
        ("turn(0.1)", "write name=value"),
        ("turn(rate_variance=0.1", "write name=value"),
        ("turn(rate_variance=open('x'))", "write name=value"),
        ("plaza1", "--data or GSF_DATA"),
        ("math:pi", "a scenario is a Filtering or a Propagation"),
        ("os:getcwd", "returned a str"),
    ],
)
def test_a_bad_scenario_is_explained(spec, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(spec)


def test_a_users_scenario_is_a_function_or_an_object(plugin):
    assert len(load_scenario(f"{plugin}:cubic(steps=7, unit='km')").trial(0, 0).truth) == 7
    assert len(load_scenario(f"{plugin}:ready_made").trial(0, 0).truth) == 4


MODEL = Model(
    prior=GaussianMixture.gaussian([0, 0], np.eye(2)),
    F=np.eye(2),
    Q=np.eye(2),
    h=lambda x: x[:, 0],
    R=1,
)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "at least one finite number"),
        ({"times": [2, 1]}, "never decrease"),
        ({"times": [1, 2], "sensor_inputs": [{}]}, "sensor_inputs has 1 entries for 2 times"),
        ({"times": [1], "position": [2]}, "from 0 to 1"),
        ({"times": [1], "scored_from": 1}, "scored_from must be from 0 to 0"),
        ({"times": [1], "grid": (0, 1, 9)}, "1-D state"),
        ({"recordings": [Trial(Observations([1], [[1, 2]]), [0])]}, "2 entries; R has 1"),
    ],
)
def test_a_bad_problem_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        Filtering(model=MODEL, **options)


def test_a_bad_model_is_explained():
    with pytest.raises(ValueError, match="either a function f or a matrix F"):
        replace(MODEL, F=None)
    with pytest.raises(TypeError, match="prior must be a GaussianMixture"):
        replace(MODEL, prior=[0, 0])
    with pytest.raises(ValueError, match=r"h returned shape \(1, 2\); expected \(1, 1\)"):
        Filtering(model=replace(MODEL, h=lambda x: x), times=[1]).trial(0, 0)


@pytest.mark.filterwarnings("ignore::gsf.FilterWarning")
@pytest.mark.parametrize("name", ["attitude", "inertial(hertz=4)"])
def test_from_an_unknown_start_we_align_as_the_ekf_that_is_told_it_does(name):
    runs = [Run(load_scenario(name), 3, number) for number in range(3)]
    ours, told, bank = (
        [run.score(each) for run in runs]
        for each in (GaussianSum(), MultiplicativeEKF(is_told=True), MultiplicativeEKF(8))
    )
    assert [score.failure for score in ours + told + bank] == 9 * [None]
    for score in ours + told:
        assert not score.lost
        assert 0.3 < score.nees < 3
        assert score.final_squared_error < 3**2


@pytest.mark.filterwarnings("ignore::gsf.FilterWarning")
@pytest.mark.parametrize(("name", "most"), [("attitude", 2.0), ("inertial", 1.5)])
def test_the_recorded_rotations(name, most, recorded_logs):
    run = Run(load_scenario(name, recorded_logs), 0, 1)
    ours, told = (run.score(each) for each in (GaussianSum(), MultiplicativeEKF(is_told=True)))
    assert np.sqrt(ours.squared_error) < min(most, 1.05 * np.sqrt(told.squared_error))
