"""`gsf track` with --fit, --smooth, heights and range differences."""

import io
import os
import re
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from scenarios.cli import app

ROOM = np.array([[0, 0, 2.5], [9, 0, 0.3], [9, 7, 2.5], [0, 7, 0.3], [4, 0, 2.0]])


def track(*arguments):
    words = [w for each in arguments for w in (each.split() if isinstance(each, str) else [each])]
    result = CliRunner().invoke(app, ["track", *map(str, words)])
    assert result.exit_code == 0, result.output
    return result


def figure(result, name):
    return float(re.search(rf"{name}:? (\S+)", result.output)[1])


@pytest.fixture
def walk(tmp_path):
    """Write a walk in a room as a UWB kit would, and return the arguments that name the files."""

    def write(anchors=ROOM, *, sd=0.05, bias=0, scale=1, unit=1, rows=150, tdoa=False):
        rng, times = np.random.default_rng(0), 0.2 * np.arange(rows)
        path = np.column_stack(
            [4.5 + 3 * np.cos(times / 4), 3.5 + 2 * np.sin(times / 3), np.full(rows, 1.0)]
        )[:, : anchors.shape[1]]
        ranges = np.linalg.norm(path[:, None] - anchors, axis=2)
        names = [f"A{i}" for i in range(len(anchors))]
        titles = [f"{name}-A0" for name in names[1:]] if tdoa else names
        values = ranges[:, 1:] - ranges[:, :1] if tdoa else ranges
        values = scale * values + bias + rng.normal(0, sd, values.shape)
        axes = list("xyz"[: anchors.shape[1]])
        for name, header, keys, table in (
            ("log", ["time", *titles], times, values),
            ("anchors", ["name", *axes], names, anchors),
            ("truth", ["time", *axes], times, path),
        ):
            lines = [header, *([key, *row] for key, row in zip(keys, unit * table, strict=True))]
            text = "".join(",".join(map(str, line)) + "\n" for line in lines)
            (tmp_path / f"{name}.csv").write_text(text)
        log, anchors, truth = (tmp_path / f"{name}.csv" for name in ("log", "anchors", "truth"))
        return log, "--sensors", anchors, "--truth", truth

    return write


@pytest.mark.parametrize("unit", [1, 1000])
def test_the_fit_finds_the_noise_the_bias_and_the_scale_in_any_unit(walk, unit):
    files = walk(ROOM[:, :2], bias=0.3, scale=1.05, unit=unit)
    fitted = track(*files, "--fit --smooth")
    assert figure(fitted, "--range-sd") == pytest.approx(0.05 / 1.05 * unit, rel=0.1)
    assert figure(fitted, "--range-bias") == pytest.approx(0.3 * unit, abs=0.04 * unit)
    assert figure(fitted, "--range-scale") == pytest.approx(1.05, abs=0.007)
    assert figure(fitted, "position RMSE") < 0.03 * unit
    flags = re.search(r"fitted: (.*)", fitted.stderr)[1]
    assert track(*files, flags, "--smooth").stdout == fitted.stdout


def test_the_fit_keeps_what_is_given_and_invents_no_bias(walk):
    result = track(*walk(ROOM[:, :2], rows=60), "--fit --range-sd 0.07")
    assert re.search(r"fitted: --range-sd 0.07 --accel-noise \S+\n", result.stderr)


def test_the_fit_of_bearings(simulate):
    log = simulate([(0, 0), (80, 0), (80, 60)], bearing_sd=0.5, rows=150, dt=0.2)
    result = track(log, "--fit --bearing-unit deg --bearing-convention compass")
    assert figure(result, "--bearing-sd") == pytest.approx(0.5, rel=0.2)
    refused = CliRunner().invoke(app, ["track", str(log), "--fit"])
    assert "--bearing-convention" in refused.stderr


def test_without_noise_the_message_offers_the_fit(walk):
    assert "--fit" in CliRunner().invoke(app, ["track", *map(str, walk())]).stderr


def test_smoothing_beats_filtering_and_writes_a_row_for_each_of_the_files(walk):
    options = *walk(ROOM[:, :2]), "--range-sd 0.05 --accel-noise 0.03"
    filtered, smoothed = track(*options), track(*options, "--smooth")
    assert figure(smoothed, "position RMSE") < 0.7 * figure(filtered, "position RMSE")
    assert len(smoothed.stdout.splitlines()) == 1 + 150


@pytest.mark.parametrize("height", ["", "--tag-height 1"])
def test_heights_count(walk, height):
    result = track(*walk(rows=60), "--range-sd 0.05 --accel-noise 0.03 --smooth", height)
    assert figure(result, "position RMSE") < 0.035
    assert "mirror" not in result.stderr
    assert height or figure(result, "height RMSE") < 0.08


@pytest.mark.parametrize(("hint", "height"), [("", 1), ("--prior 5,4,3.5", 4)])
def test_a_mirror_image_is_told_of_and_not_averaged(walk, hint, height):
    ceiling = np.column_stack([ROOM[:, :2], np.full(5, 2.5)])
    result = track(*walk(ceiling, rows=60), "--range-sd 0.05 --accel-noise 0.03 --smooth", hint)
    assert "mirror image" in result.stderr
    heights = np.genfromtxt(io.StringIO(result.stdout), delimiter=",", names=True)["z"]
    assert np.abs(heights - height).max() < 0.3


def test_range_differences_are_fitted_and_tracked(walk):
    result = track(*walk(ROOM[:, :2], tdoa=True, rows=100), "--fit --smooth")
    assert figure(result, "--range-sd") == pytest.approx(0.05, rel=0.15)
    assert figure(result, "position RMSE") < 0.04


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize("name", [b"H\xf6he.csv", b"a\x1b[2J.csv"])
def test_an_odd_file_name_stays_text(simulate, tmp_path, name):
    log = simulate([(0, 0), (80, 0), (0, 60)], range_sd=0.5, rows=12, name=os.fsdecode(name))
    track(log, "--range-sd 0.5 --out", tmp_path / "t.csv", "--plot", tmp_path / "t.svg")
    assert ElementTree.parse(tmp_path / "t.svg").getroot().tag.endswith("svg")
    assert len((tmp_path / "t.csv").read_text().splitlines()) == 13


def test_no_control_character_of_a_log_reaches_the_output(tmp_path):
    (tmp_path / "log.csv").write_text(
        "time,sensor_x,sensor_y,range,a\x1b\n1\x1b,0,0,5,0\n2,0,0,5,0\n"
    )
    result = CliRunner().invoke(
        app, ["track", str(tmp_path / "log.csv"), "--range-sd", "1"], color=True
    )
    assert result.output
    assert "\x1b" not in result.output
