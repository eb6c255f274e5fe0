import io
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from gsf import GaussianSumFilter
from scenarios.cli import app
from scenarios.logs import read_log
from scenarios.models import constant_velocity
from scenarios.tracking import derive_prior, results

BEACONS = [(0, 0), (80, 0), (80, 60), (0, 60)]
COMPASS = "--bearing-unit deg --bearing-convention compass"
# An observer that turns once, without which bearings do not show the distance.
LEGS = np.cumsum([(-150, 25)] * 20 + [(90, -130)] * 20, axis=0)


def track(path, options, *more):
    return CliRunner().invoke(app, ["track", str(path), *options.split(), *map(str, more)])


def table(result):
    assert result.exit_code == 0, result.output
    return np.loadtxt(io.StringIO(result.stdout), delimiter=",", skiprows=1, ndmin=2)


def rmse(result):
    assert result.exit_code == 0, result.output
    return float(re.search(r"position RMSE: (\S+)", result.output)[1])


@pytest.fixture
def log(simulate):
    return simulate(BEACONS, range_sd=0.5)


@pytest.mark.parametrize(
    ("flight", "bound"),
    [
        ({"sensors": BEACONS, "range_sd": 0.5}, 1),
        ({"sensors": BEACONS, "range_sd": 0.5, "start": (900, -400)}, 15),
        ({"sensors": BEACONS, "bearing_sd": 1}, 1.5),
        ({"sensors": [(5, 5)], "range_sd": 10, "bearing_sd": 0.2, "start": (-3e3, 5e4),
          "velocity": (250, 0)}, 200),
        ({"sensors": [(0, 0)], "range_sd": 0.5, "bearing_sd": 1, "start": (-50, 8),
          "velocity": (0, -0.5)}, 1),
        ({"sensors": LEGS, "bearing_sd": 0.5, "start": (7e3, 7e3), "velocity": (-3, -3),
          "rows": 40, "dt": 60}, 600),
    ],
    ids=["ranges", "far outside", "triangulation", "aircraft", "across the cut", "moving sensor"],
)  # fmt: skip
def test_the_derived_prior_finds_the_target_at_any_origin(simulate, flight, bound):
    sds = [f"--{name.replace('_', '-')} {flight[name]}" for name in flight if name.endswith("_sd")]
    options = f"{' '.join(sds)} {COMPASS} --accel-noise 1e-5"
    path = simulate(**flight)
    near = table(track(path, options))
    error = near[-1, 1:3] - read_log(path, bearing_unit="deg", bearing_convention="math").truth[-1]
    assert np.hypot(*error) < bound
    assert (np.abs(error) < 4 * near[-1, 5:7]).all()

    far = table(track(simulate(**flight, origin=(5e5, 6e6), epoch=1.7e9), options))
    assert_allclose(far[:, 0], near[:, 0] + 1.7e9, rtol=0)
    assert (np.abs(far[-1, 1:3] - (5e5, 6e6) - near[-1, 1:3]) < 0.3 * near[-1, 5:7]).all()


def test_a_second_look_by_one_beacon_sets_the_speed_of_a_short_log(simulate):
    prior = derive_prior(read_log(simulate(BEACONS, range_sd=0.5, rows=5)), range_sd=0.5)
    assert 1 < np.sqrt(prior.cov()[2, 2]) < 5


def test_the_file_has_a_row_for_each_measurement_and_the_library_agrees(log, tmp_path):
    result = track(log, "--range-sd 0.5 --out", tmp_path / "track.csv")
    written = np.genfromtxt(tmp_path / "track.csv", delimiter=",", names=True)
    assert " ".join(written.dtype.names) == "time x y vx vy sd_x sd_y sd_vx sd_vy components"
    data = read_log(log)
    flt = GaussianSumFilter(derive_prior(data, 0.5), constant_velocity(1), data.sensor(0.5))
    expected = flt.run(data.zs, data.times, sensor_inputs=data.sensor_inputs)
    assert_allclose(written["y"], expected.means[:, 1])
    assert_allclose(written["sd_vx"] ** 2, expected.covs[:, 2, 2])
    assert_allclose(written["components"], expected.components)
    squares = (written["x"] - data.truth[:, 0]) ** 2 + (written["y"] - data.truth[:, 1]) ** 2
    assert rmse(result) == pytest.approx(np.sqrt(squares[10:].mean()), rel=1e-3)


def test_the_truth_changes_only_the_score(log):
    scored = track(log, "--range-sd 0.5")
    log.write_text(re.sub(r",[^,\n]*,[^,\n]*\n", "\n", log.read_text()))
    blind = track(log, "--range-sd 0.5")
    assert blind.stdout == scored.stdout
    assert "RMSE" in scored.stderr
    assert "RMSE" not in blind.stderr


def test_a_stated_prior_is_predicted_through_a_gap(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("time,range\n100,\n102,\n103,50\n")
    options = "--range-sd 1 --sensor -40,0 --prior 1,2,3,-4 --prior-sd 3,2 --accel-noise 0"
    rows = table(track(path, options))
    assert_allclose(
        rows[:2], [[100, 1, 2, 3, -4, 3, 3, 2, 2, 1], [102, 7, -6, 3, -4, 5, 5, 2, 2, 1]]
    )


def test_dates_are_written_as_they_were_logged(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("Zeit;Abstand\n2024-05-17T12:00:00,5Z;7,5\n")
    result = track(path, "--range-sd 1 --sensor 0,0 --column time=Zeit --column range=Abstand")
    assert result.stdout.splitlines()[1].startswith('"2024-05-17T12:00:00,5Z",')
    assert "do not show the direction" in result.stderr


def test_two_beacons_leave_a_mirror_image_and_the_user_is_told(simulate):
    path = simulate(BEACONS[:2], range_sd=0.5, rows=20)
    assert "the last position may be" in track(path, "--range-sd 0.5 --accel-noise 0.01").stderr


def test_gate_and_outlier_noise_each_withstand_reflections(log):
    rows = np.loadtxt(log, delimiter=",", skiprows=1)
    rows[20::9, 3] += 15
    np.savetxt(log, rows, delimiter=",", header=log.read_text().split()[0])
    options = "--range-sd 0.5 --accel-noise 0.01"
    gated = track(log, options, "--gate", 0.9999)
    assert "rejected by the gate: 5" in gated.stderr
    mixed = track(log, f"{options} --outlier-share 0.1 --outlier-sd 5 --outlier-bias 10")
    plain = track(log, options)
    assert max(rmse(gated), rmse(mixed)) < 1 < 2 < rmse(plain)
    assert "far from the prediction, the first at time 10;" in plain.stderr
    assert "far from" not in gated.stderr + mixed.stderr


def test_a_stated_bias_is_removed(log):
    plain = table(track(log, "--range-sd 0.5"))
    rows = np.loadtxt(log, delimiter=",", skiprows=1)
    rows[:, 3] += 4
    np.savetxt(log, rows, delimiter=",", header=log.read_text().split()[0])
    assert_allclose(table(track(log, "--range-sd 0.5 --range-bias 4"))[-1], plain[-1], atol=0.02)


def test_splitter_cap_and_tolerance_reach_the_filter(log):
    def counts(options):
        return table(track(log, f"--range-sd 0.5 {options}"))[:, -1]

    assert counts("--splitter none").max() == 1
    assert counts("--splitter demars3 --max-components 5").max() == 5
    assert counts("--tolerance 100").sum() < counts("--tolerance 0.01").sum()


def test_the_plot_takes_any_file_name(log, tmp_path):
    named = log.rename(tmp_path / r"$\nonsense$ 記録.csv")
    assert track(named, "--range-sd 0.5 --gate 0.9 --plot", tmp_path / "a.png").exit_code == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--range-sd, --bearing-sd or both"),
        ("--range-sd 0", "--range-sd must be positive"),
        ("--range-sd nan", "--range-sd must be positive"),
        ("--bearing-sd 1", "no bearing column"),
        ("--range-sd 1 --accel-noise -1", "--accel-noise must be from 0"),
        ("--range-sd 1 --gate 3", "--gate must be a probability"),
        ("--range-sd 1 --outlier-share 0.1", "--outlier-sd"),
        ("--range-sd 1 --prior 1,2,3", "--prior takes X,Y or X,Y,VX,VY"),
        ("--range-sd 1 --prior-sd -1", "--prior-sd cannot be negative"),
        ("--range-sd 1 --column range", "ROLE=NAME"),
        ("--range-sd 1 --sensor 1,1 --sensor 2,2", "NAME=X,Y"),
        ("--range-sd 1 --splitter nonsense", "nonsense"),
        ("--range-sd 1 --max-components 0", "components"),
        ("--range-sd 1 --bearing-unit grad", "choose from deg, rad, mrad"),
        ("--range-sd 1 --score-from 61", "from 1 to 60"),
        ("--range-sd 1 --plot a.txt", "must end in"),
        ("--range-sd 1 --plot no/such/a.png", "does not exist"),
    ],
)
def test_a_bad_option_is_named_and_the_old_output_stays(log, tmp_path, options, message):
    out = tmp_path / "track.csv"
    out.write_text("old")
    result = track(log, options, "--out", out)
    assert result.exit_code == 2
    assert message in result.stderr
    assert out.read_text() == "old"


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_the_log_is_never_overwritten(log, tmp_path, link):
    before, alias = log.read_bytes(), tmp_path / "alias.csv"
    getattr(alias, link)(log)
    for out in (log, alias):
        assert "is the log itself" in track(log, "--range-sd 1 --out", out).stderr
    assert log.read_bytes() == before


def test_a_failed_write_leaves_both_outputs_as_they_were(log, tmp_path, monkeypatch):
    def fill_the_disk(file, *_):
        file.write("time,")
        raise OSError("No space left on device")

    monkeypatch.setattr(results, "write_csv", fill_the_disk)
    outputs = [tmp_path / "track.csv", tmp_path / "track.svg"]
    for output in outputs:
        output.write_text("old")
    assert track(log, "--range-sd 1 --out", outputs[0], "--plot", outputs[1]).exit_code == 2
    assert [output.read_text() for output in outputs] == ["old", "old"]
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    ("name", "options", "rows", "bound"),
    [
        ("plaza1", "--range-sd 0.55 --accel-noise 0.1", 3529, 1.5),
        ("plaza2", "--range-sd 0.55", 1816, 0.9),
        ("labyrinth", "--range-sd 0.115", 7273, 0.25),
    ],
)
def test_recorded_logs(recorded_logs, name, options, rows, bound):
    result = track(recorded_logs / f"{name}.csv", options)
    assert len(table(result)) == rows
    assert rmse(result) < bound


def test_several_files_and_the_flags_that_pick_their_rows(tmp_path):
    first, second = tmp_path / "a.csv", tmp_path / "b.csv"
    first.write_text("time,type,anchor,range\n0,uwb,A,5\n0.5,odom,A,1\n2,uwb,robot,3\n")
    second.write_text("time,type,anchor,range\n1,uwb,B,6\n3,uwb,B,65535\n")
    options = "--range-sd 1 --sensor A=0,0 --sensor B=10,0 --rows type=uwb --missing 65535"
    result = track(first, f"{options} --skip-unknown", second)
    assert table(result)[:, 0].tolist() == [0, 1, 3]
    assert "measurements: 2 over 3 s" in result.stderr
    assert "is the log itself" in track(first, options, second, "--out", second).stderr
