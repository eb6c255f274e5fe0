"""One flight, written in each shape that people have, must read the same."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from scenarios.logs import read_log

ANCHORS = {"A": (0, 0), "B": (10, 0), "C": (0, 8)}
RTT = "C RTT Distance (m),A RTT Distance (m),B RTT Distance (m)"
NUMBERED = {"time": 2, "range": 3, "sensor_x": 4, "sensor_y": 5}
RANGES = [[5.0, 8.1, 5.2], [5.5, np.nan, 5.6]]


@pytest.fixture
def file(tmp_path):
    def write(text, name="log.csv", encoding="utf-8"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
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
        ("Zeit,C,A,B\n1,5.2,5,8.1\n1.5,5.6,5.5,\n", {}),
        (",time,C,A,B\n0,1,5.2,5,8.1\n1,1.5,5.6,5.5,\n", {}),
        ("time,C,A,B\n1,5.2,5,8.1\n1.5,5.6,5.5,\n", {"range": "2-4"}),
        ("time,Anchor C,Anchor A,Anchor B\n1,5.2,5,8.1\n1.5,5.6,5.5,\n", {}),
        ("time,rttC,rttA,rttB\n1,5.2,5,8.1\n1.5,5.6,5.5,\n", {}),
        (f"Time Stamp (ms),{RTT}\n1000,5.2,5,8.1\n1500,5.6,5.5,\n", {}),
        (f"Elapsed Time (ms),{RTT}\n1000,5.2,5,8.1\n1500,5.6,5.5,\n", {}),
        (f"t,A RSSI,A RTT Distance Std (m),{RTT}\n1,-7,1,5.2,5,8.1\n1.5,-7,1,5.6,5.5,\n", {}),
        ("1,5,1,8.1,1,5.2\n1.5,5.5,1,,1,5.6\n", {"range": "2,4,6"}),
        ("1,5.2,1,5,8.1\n1.5,5.6,1,5.5,\n", {"range": "4-5,2"}),
        ("time,u,v,q,w\n1,5,8.1,0,5.2\n1.5,5.5,,0,5.6\n", {"range": "u,v,w"}),
        ("time,A,B,C\n1,5,8.1,5.2\n1.5,5.5,0,5.6\n", {}),
        ("time,A,B,C\n1,5,8.1,5.2\n1.5,5.5,-1,5.6\n", {}),
        ("time,A,B,C\n0 days 00:00:01,5,8.1,5.2\n0 days 00:00:01.500000,5.5,,5.6\n", {}),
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


@pytest.mark.parametrize(
    ("sensors", "titles"),
    [
        (",x,y\nA,0,0\nB,10,0\nC,0,8\n", "C,A,B"),
        ("Subject,x,y\nA,0,0\nB,10,0\nC,0,8\n", "C,A,B"),
        (",Subject,x,y\n0,7,0,0\n1,8,10,0\n2,9,0,8\n", "9,7,8"),
        ("x,y,Mast\n0,0,A\n10,0,B\n0,8,C\n", "C,A,B"),
        (",x,y\n0,0,0\n1,10,0\n2,0,8\n", "d2,d0,d1"),
        ("name,x,y\nA1,0,0\nA2,10,0\nA3,0,8\n", "d3,d1,d2"),
    ],
)
def test_sensors_are_matched_by_name_under_any_title(file, sensors, titles):
    log = file(f"time,{titles}\n1,5.2,5,8.1\n1.5,5.6,5.5,\n")
    assert_is_the_flight(read_log(log, sensors=file(sensors, "anchors.csv")))


@pytest.mark.parametrize(
    ("names", "titles", "columns", "cause"),
    [
        ("012", "d1,d2,d3", {}, "'d3' names none.*--skip-unknown"),
        ("ABC", "B,A,X", {"range": "2-4"}, "'X' names none.*--skip-unknown"),
        (["A0", "A1", "A2"], "d3,d1,d2", {}, "in another order"),
    ],
)
def test_names_that_match_in_part_are_not_matched_by_order(file, names, titles, columns, cause):
    sensors = dict(zip(names, ANCHORS.values(), strict=True))
    with pytest.raises(ValueError, match=cause):
        read_log(file(f"time,{titles}\n1,5,8.1,5.2\n"), sensor=sensors, columns=columns)


@pytest.mark.parametrize(
    ("text", "columns", "flag"),
    [
        ("r 0 5 0 0\nodo 0.5 1 0.2 0.1\nr 1 6 10 0\n", NUMBERED, "1=r"),
        ("u 0.5 1\nu 0.6 1\nu 0.7 2\nz 0 5 0 0\nz 1 6 10 0\n", NUMBERED, "1=z"),
        ("range 0 5 0 0\nodom 0.5 1 0 0 0 0\nrange 1 6 10 0\n", NUMBERED, "1=range"),
        ("t,type,range,anchor_x,anchor_y\n0,uwb,5,0,0\n0,imu,1,2,3\n1,uwb,6,10,0", {}, "type=uwb"),
    ],
)
def test_rows_of_several_kinds_are_refused_until_some_are_picked(file, text, columns, flag):
    with pytest.raises(ValueError, match=r"several kinds.*--rows"):
        read_log(file(text), columns=columns)
    log = read_log(file(text), columns=columns, rows=dict([flag.split("=")]))
    assert_array_equal(log.ranges, [5, 6])
    assert "are left out" in log.notices[0]
    assert_array_equal(log.sensor_positions, [[0, 0], [10, 0]])
    with pytest.raises(ValueError, match=r"no row has 'other'.*--rows"):
        read_log(file(text), columns=columns, rows={flag.split("=")[0]: "other"})


def test_a_spare_column_of_names_or_tags_is_no_reason_to_refuse(file):
    assert len(read_log(file("A 0 5 0 0\nB 1 6 10 0\nA 2 5 0 0\n"), columns=NUMBERED)) == 3
    tags = read_log(file("time,tag,A,B,C\n1,7,5,8,5\n1,9,2,3,4\n"), sensor=ANCHORS)
    assert "--rows 'tag=7'" in tags.notices[0]


@pytest.mark.parametrize("header", ["time,anchor,range\n", ""])
def test_sensors_with_no_position_can_be_skipped(file, header):
    log = file(f"{header}1,A,5\n1,robot2,3\n1,B,8.1\n1,C,5.2\n1.5,A,5.5\n1.5,C,5.6\n2,7,1\n")
    with pytest.raises(ValueError, match=r"'robot2' .* no position.*--skip-unknown"):
        read_log(log, sensor=ANCHORS)
    assert_is_the_flight(read_log(log, sensor=ANCHORS, skip_unknown=True))


@pytest.mark.parametrize("header", ["time,range\n", "", "t,Abstand\n"])
@pytest.mark.parametrize("name", ["{}.csv", "run1_anchor_{}.txt", "{}/ranges.csv"])
def test_a_file_for_each_sensor(file, header, name):
    rows = {"C": "1,5.2\n1.5,5.6\n", "A": "1,5\n1.5,5.5\n", "B": "1,8.1\n"}
    paths = [file(header + text, name.format(sensor)) for sensor, text in rows.items()]
    assert_is_the_flight(read_log(paths, sensor=ANCHORS))
    with pytest.raises(ValueError, match="names none of the sensors"):
        read_log([*paths[:2], file(header + "1,8.1\n", name.format("X"))], sensor=ANCHORS)


def test_files_that_name_their_sensors_are_joined_by_time(file):
    late, early = file("time,C,A\n1.5,5.6,5.5\n"), file("t,A,B,C\n1,5,8.1,5.2\n", "early.csv")
    assert_is_the_flight(read_log([late, early], sensor=ANCHORS))
    with pytest.raises(ValueError, match="given twice"):
        read_log([late, late], sensor=ANCHORS)
    with pytest.raises(ValueError, match=r"has range differences, but .* has ranges"):
        read_log([late, file("time,B-A\n1,3\n", "tdoa.csv")], sensor=ANCHORS)
    with pytest.raises(ValueError, match="one unit"):
        read_log([file("t,A (m)\n1,5\n"), file("t,B (mm)\n1,8100\n", "b.csv")], sensor=ANCHORS)


def test_a_workbook_of_durations_behind_a_hidden_sheet(tmp_path):
    frame = pd.DataFrame(RANGES, columns=list(ANCHORS))
    frame.insert(0, "time", pd.to_timedelta([1, 1.5], unit="s"))
    with pd.ExcelWriter(tmp_path / "log.xlsx") as writer:
        (2 * frame).to_excel(writer, sheet_name="old", index=False)
        frame.to_excel(writer, sheet_name="new", index=False)
        writer.book["old"].sheet_state = "hidden"
    assert_is_the_flight(read_log(tmp_path / "log.xlsx", sensor=ANCHORS))
    assert read_log(tmp_path / "log.xlsx", sensor=ANCHORS, time_unit="d").times[-1] == (
        pytest.approx(0.5)
    )


def test_seconds_that_a_workbook_shows_rounded_stay_seconds(tmp_path):
    book = openpyxl.Workbook()
    for row in [["time", *ANCHORS], [1, 5, 8.1, 5.2], [1.5, 5.5, None, 5.6]]:
        book.active.append(row)
    for cell in book.active["A"]:
        cell.number_format = "0"
    book.save(tmp_path / "log.xlsx")
    assert_is_the_flight(read_log(tmp_path / "log.xlsx", sensor=ANCHORS))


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
