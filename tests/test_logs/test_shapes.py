"""One flight, written in each shape that people have, must read the same."""

import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from scenarios.logs import read_log

ANCHORS = {"A": (0, 0), "B": (10, 0), "C": (0, 8)}
RANGES = [[5.0, 8.1, 5.2], [5.5, np.nan, 5.6]]


@pytest.fixture
def file(tmp_path):
    def write(text, name="log.csv", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return tmp_path / name

    return write


def assert_is_the_flight(log):
    assert_array_equal(log.times, [0, 0, 0, 0.5, 0.5])
    places = map(tuple, log.sensor_positions)
    assert sorted(zip(log.times, log.ranges, places, strict=True)) == [
        (0, 5.0, (0, 0)),
        (0, 5.2, (0, 8)),
        (0, 8.1, (10, 0)),
        (0.5, 5.5, (0, 0)),
        (0.5, 5.6, (0, 8)),
    ]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("time,A,B,C\n1,5,8.1,5.2\n1.5,5.5,,5.6\n", {}),
        ("t;range_C (m);range_A (m);rssi;range_B (m)\n1;5,2;5;-70;8,1\n1,5;5,6;5,5;-71;\n", {}),
        ("time,d1,d2,d3\n1,5,8.1,5.2\n1.5,5.5,,5.6\n", {}),
        ("1,5,8.1,5.2\n1.5,5.5,,5.6\n", {}),
        ("1 5 8.1 5.2\n1.5 5.5 NaN 5.6\n", {}),
        ("7,1,5,8.1,5.2,0\n7,1.5,5.5,,5.6,0\n", {"time": 2, "range": "3-5"}),
        ("time,anchor,range\n1,A,5\n1,B,8.1\n1,C,5.2\n1.5,A,5.5\n1.5,C,5.6\n", {}),
        ("1,A,5\n1,B,8.1\n1,C,5.2\n1.5,A,5.5\n1.5,C,5.6\n", {}),
        ("5,A,1\n8.1,B,1\n5.2,C,1\n5.5,A,1.5\n5.6,C,1.5\n", {"time": 3, "sensor": 2, "range": 1}),
    ],
)
def test_logs(file, text, columns):
    assert_is_the_flight(read_log(file(text), sensor=ANCHORS, columns=columns))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,x,y\nA,0,0\nB,10,0\nC,0,8\n", "utf-8-sig"),
        ("Anchors of hall 2\n\nY (m);ID;X (m)\n0,0;A;0,0\n0,0;B;10,0\n8,0;C;0,0\n", "utf-16"),
        ("A 0 0\nB 10 0\nC 0 8\n", "ascii"),
        ("0,0\n10,0\n0,8\n", "ascii"),
    ],
)
def test_sensor_files(file, text, encoding):
    sensors = file(text, "anchors.txt", encoding)
    assert_is_the_flight(read_log(file("1,5,8.1,5.2\n1.5,5.5,,5.6\n"), sensors=sensors))


def test_workbooks(tmp_path):
    def workbook(name, rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / name)
        return tmp_path / name

    start = datetime.datetime(2024, 3, 1, 9, 30, 1)
    later = start + datetime.timedelta(seconds=0.5)
    log = workbook("log.xlsx", [["time", *ANCHORS], [start, 5, 8.1, 5.2], [later, 5.5, None, 5.6]])
    sensors = workbook("a.xlsx", [["name", "x", "y"], *([k, *v] for k, v in ANCHORS.items())])
    assert_is_the_flight(read_log(log, sensors=sensors))


def test_the_truth_is_interpolated_from_its_own_clock(file):
    log = file("1,5,8.1,5.2\n1.5,5.5,,5.6\n9,5,,\n")
    truth = file("time,x,y\n100,0,4\n102,2,8\n", "truth.csv")
    found = read_log(log, sensor=ANCHORS, truth=truth, truth_offset=-100)
    assert_allclose(found.truth, [[1, 6]] * 3 + [[1.5, 7]] * 2 + [[np.nan] * 2])
    with pytest.raises(ValueError, match=r"truth.csv: .* begins 99 s after .* --truth-offset"):
        read_log(log, sensor=ANCHORS, truth=truth)


@pytest.mark.parametrize(
    "text", ["time,sensor,reference,tdoa\n0,B,A,3.1\n0,C,A,-0.2\n", "time,B-A,C-A\n0,3.1,-0.2\n"]
)
def test_range_differences(file, text):
    log = read_log(file(text), sensor=ANCHORS)
    assert_array_equal(log.zs, [[3.1], [-0.2]])
    h = log.sensor(range_sd=0.1).h
    expected = [h(np.array([[3.0, 4, 0, 0]]), **inputs).item() for inputs in log.sensor_inputs]
    assert_allclose(expected, [np.hypot(7, 4) - 5, 0], atol=1e-12)


def test_a_name_with_a_blank_in_it_does_not_shift_the_columns(file):
    text = "# Time [s]    Tag #    range [m]    bearing [rad]\n"
    text += "1.0 \t 2 \t 4.5 \t 0.3\n2.0 \t 2 \t 4.6 \t 0.4\n"
    log = read_log(file(text), sensor=(0, 0), bearing_convention="math")
    assert_allclose(log.zs, [[4.5, 0.3], [4.6, 0.4]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,rssi,range,bearing\n1,4.5,0.3\n2,4.6,0.4\n", "4 names but the rows have 3 cells"),
        ("time my own range\n1 7 4.5\n2 7 4.6\n", "4 names but the rows have 3 cells"),
        ("1,5,8.1,5.2,7\n2,5,8.1,5.2,7\n", "4 columns could hold ranges, for 3 sensors"),
        (",".join(["1.5"] * 100_000), "over the limit"),
        ('[{"time": 1, "range": 2}]', "the file is JSON"),
    ],
    ids=["comma", "blank", "spare column", "too wide", "JSON"],
)
def test_what_is_in_doubt_is_refused(file, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_log(file(text), sensor=ANCHORS)


def test_a_matlab_file_is_named_with_a_remedy(tmp_path):
    savemat(tmp_path / "log.mat", {"ranges": RANGES})
    with pytest.raises(ValueError, match=r"a MATLAB file.*writematrix"):
        read_log(tmp_path / "log.mat")


@pytest.mark.parametrize("last", ["2,0,0,inf,1,1", "2,0,0,#N/A,1,1", "2,0"])
def test_a_failed_measurement_is_a_gap_with_a_notice(file, last):
    log = read_log(file(f"time,sensor_x,sensor_y,range,true_x,true_y\n1,0,0,5,#DIV/0!,1\n{last}"))
    assert_array_equal(log.ranges, [5, np.nan])
    assert log.truth is None or np.isnan(log.truth[0, 0])
    assert {"line 2", "line 3"} <= {notice[:6] for notice in log.notices}
