import codecs
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scenarios.logs import read_log

HEADER = "time,sensor_x,sensor_y,range"
ROWS = "0,-1.5,2,10.25\n0.5,3,-4.5,1200.5\n1.75,-1.5,2,9\n"
CLEAN = f"{HEADER}\n{ROWS}"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
MATH = {"bearing_unit": "deg", "bearing_convention": "math"}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, **options)

    return read


def timed(*times, title="time"):
    return f"{title};sensor_x;sensor_y;range\n" + "".join(f"{time};0;0;1.5\n" for time in times)


def ranged(*ranges):
    return "time;sensor_x;sensor_y;range\n" + "".join(f"1;0;0;{cell}\n" for cell in ranges)


def with_column(title, *cells):
    lines = zip(CLEAN.splitlines(), (title, *cells), strict=True)
    return "".join(f"{line},{cell}\n" for line, cell in lines)


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": f"Meßfahrt bei 20°\n{EUROPEAN}".replace("1200", "1\xa0200").encode("cp1252"),
    "another code page": f"測定ログ\n{CLEAN}".encode("cp932"),
    "two encodings": CLEAN.replace("-", "−").encode() + "# Straße".encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "english thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "both marks": EUROPEAN.replace("10,25", "10.25"),
    "spaces": CLEAN.replace(",", "   "),
    "aligned tabs": f"{HEADER}\n".replace(",", "\t") + ROWS.replace(",", "\t\t"),
    "padding": CLEAN.replace(",", " , "),
    "markdown": f"```\n{HEADER}\n---,:-:,---,---\n{ROWS}```".replace(",", " | "),
    "numpy": "# " + CLEAN.replace(",", " "),
    "worded header": " TIME ,Sensor X,sensor-y,Range\n" + ROWS,
    "other names": "t,BeaconX,anchor_y,Distance\n" + ROWS,
    "units in titles": 'Time [s],sensor_x_m,Sensor Y / m,"Range\n(metres)"\n' + ROWS,
    "row of units": f"{HEADER}\ns,m,m,(m)\n{ROWS}",
    "row of dashes": f"{HEADER}\n-,-,-,-\n{ROWS}",
    "units in cells": CLEAN.replace("10.25", "10.25 m"),
    "title": f'sep=,\nTime and range of the 5" robot\nDate,2024-05-17\n,,,\n{CLEAN}',
    "empty rows": CLEAN.replace("\n", ",\n,,,\n \n"),
    "comments": CLEAN.replace("\n0.5", '\n# a 5" wheel, again\n0.5'),
    "joined files": CLEAN.replace("\n0.5", f"\n\ufeff{HEADER}\n0.5"),
    "remarks": with_column("note", '"two\nlines"', '"a, b"', ""),
    "typographic": CLEAN.replace("-", "−").replace("10.25", "１０.２５"),
    "exponents": CLEAN.replace("1200.5", "+1.2005E+03"),
}


@pytest.mark.parametrize("content", SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
def test_every_way_of_saving_gives_the_same_log(read, content):
    log = read(content)
    assert_array_equal(log.times, [0, 0.5, 1.75])
    assert_array_equal(log.sensor_positions, [[-1.5, 2], [3, -4.5], [-1.5, 2]])
    assert_array_equal(log.zs, [[10.25], [1200.5], [9]])
    assert log.stamps == ("0", "0.5", "1.75")


@pytest.mark.parametrize(
    ("content", "seconds"),
    [
        (timed("1715949005.1", "1715949005.3"), 0.2),
        (timed("1715949005100", "1715949005300", title="time (ms)"), 0.2),
        (timed("1715949005100000001", "1715949005100000003", title="time_ns"), 2e-9),
        (timed("1", "1,5", title="Time (min)"), 30),
        (timed("2024-12-31T23:59:59.9", "2025-01-01 00:00:00,1"), 0.2),
        (timed("2024-03-31T01:59:59+01:00", "2024-03-31T01:00:01Z"), 2),
        (timed("2024-05-17 12:00:00 UTC", "2024-05-17 14:00:03 +0200"), 3),
        (timed("20240517T120000Z", "20240517T120001Z", title="Time (UTC)"), 1),
        (timed("9:59:59.5", "10:00:01"), 1.5),
        (timed("11:59:59 AM", "12:00:01 PM"), 2),
        (timed("04:59.5", "05:01.0"), 1.5),
        (timed("01.02.2024 23:59:59", "02.02.2024 00:00:01"), 2),
        (timed("5/17/2024 11:59:59 PM", "5/18/2024 12:00:01 AM"), 2),
        (timed("31-May-2024 23:59:59", "June 1, 2024 00:00:01"), 2),
        (timed("45429.5", "45429.50001", title="time (days)"), 0.864),
        (timed("01/02/2024 10:00", "01/02/2024 10:01"), 60),
        (timed("2024-05-17;23:59:59", "2024-05-18;00:00:01", title="Date;Time"), 2),
    ],
)
def test_times_become_exact_seconds(read, content, seconds):
    assert read(content).times.tolist() == [0, seconds]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        (b"PK\x03\x04rest", "workbook.*save it as CSV"),
        (CLEAN + "\0\0", "line 5: a zero byte"),
        (CLEAN.encode("utf-16")[:-1], "line 4: not valid utf-16"),
        (HEADER, "no rows of data"),
        (ROWS, "line 1: .* not a known header"),
        (f"5,0,0,1\n{CLEAN}", "line 1: data above the header"),
        (CLEAN.replace("range", "rnage"), "line 1: no range column among .*'rnage'.*--column"),
        ("time,range\n0,1", "no sensor_x column.*--sensor X,Y"),
        (with_column("Range", 1, 2, 3), "line 1: columns 4 .* and 5 .* both be the range"),
        (CLEAN.replace("10.25", "10,25"), "line 2: 5 cells where the header has 4"),
        (with_column("note", '"', "", ""), "line 2: a quote"),
        (with_column("note", '"', '"', ""), "line 2: a quote"),
        (CLEAN.replace("\n0.5", "\n\n\n#REF!"), "line 5: '#REF!' under 'time'"),
        (CLEAN.replace("\n0.5", "\n"), "line 3: the empty cell under 'time'"),
        (CLEAN.replace("3,-4.5", "3,"), "line 3: the empty cell under 'sensor_y'"),
        (CLEAN.replace("3,-4.5", ","), "line 3: the empty cell under 'sensor_x'"),
        (CLEAN.replace("y,range", "y_m,range_km"), "in m and 'range_km' in km"),
        (CLEAN.replace("sensor_x", "sensor_x (deg)"), "must be a length"),
        (ranged("1 m", "2 km"), "line 3: '2 km' .* not in m"),
        (ranged(-70, -71, -75, -68), "line 2: '-70' under 'range' is negative, as most.*--column"),
        (ranged(0, -1), "every measurement is a gap"),
        (ranged("", "n/a"), "hold no range"),
        (ranged(1, "1e200"), "line 3: .* beyond the limit"),
        (ranged(1, "1,234"), "line 3: .* may be 1.234 or 1234.*--decimal"),
        (ranged(1, "1.234"), "line 3: .* may be 1.234 or 1234"),
        (ranged("0,5", "1.234"), "line 3: .* may be 1.234 or 1234"),
        *[
            (ranged(1, cell), "line 3: .* is not a plain number")
            for cell in ("1_0", "about 5", "1.2.3", "10²", "1 2", "(3)")
        ],
        (timed("1715949005100"), "line 2: .* too large for seconds.*--time-unit"),
        (timed("45429.5", "45429.50001"), "line 2: .* date in days.*--time-unit"),
        (timed(1, title="time (ticks)"), "unknown unit 'ticks'"),
        (timed(1, "2024-05-17T12:00:00"), "line 3: .* as the time on line 2"),
        (timed("2024-05-17T12:00:00", "2024-05-32T12:00:00"), "line 3: .* is not a time"),
        (timed("2024-05-17T12:00:00", "2024-05-17T12:00:01Z"), "line 3: .* zone"),
        (timed("23:59:59", "00:00:01"), "line 3: .* wrapped"),
        (timed("12:30", "12:31"), "line 2: .* is not a time"),
        (timed("01/02/2024 23:59:59", "02/02/2024 00:00:01"), "line 3: .* day or the month"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_line_and_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"log\.csv: .*{message}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read(ranged("1,234"), decimal="comma").ranges == 1.234
    assert read(ranged("1,234"), decimal="point").ranges == 1234
    assert read(ranged("1,234", "0,5")).ranges[0] == 1.234
    assert read(timed(1715949005100, 1715949005300), time_unit="ms").times[1] == 0.2
    with pytest.raises(ValueError, match=r"line 3: .* stated decimal mark"):
        read(EUROPEAN, decimal="point")


def test_columns_take_the_names_that_the_user_gives(read):
    content = with_column("Дальность (м)", 7, 8, 9).encode("cp1251")
    log = read(content, columns={"range": "дальность"}, encoding="cp1251")
    assert_array_equal(log.ranges, [7, 8, 9])
    assert log.notices == ("columns not used: 'range'",)
    with pytest.raises(ValueError, match=r"no column 'дальность'.*--encoding"):
        read(content, columns={"range": "дальность"})
    with pytest.raises(ValueError, match="unknown column role 'speed'"):
        read(CLEAN, columns={"speed": "range"})


def test_rows_are_sorted_stably_with_a_notice(read):
    log = read(f"{HEADER},true_x,true_y\n7,1,0,1,1,0\n5,2,0,2,2,0\n7,3,0,3,3,0\n")
    assert log.stamps == ("5", "7", "7")
    assert_array_equal(log.times, [0, 2, 2])
    for column in (log.ranges, log.sensor_positions[:, 0], log.truth[:, 0]):
        assert_array_equal(column, [2, 1, 3])
    assert log.notices == ("line 3: out of time order; the rows are sorted",)


def test_empty_cells_are_gaps(read):
    log = read(f"{HEADER},true_x,true_y\n0,0,0,1,,\n1,,,,5,6\n2,0,0,N/A,5,6\n3,0,0,4\n")
    assert_array_equal(log.ranges, [1, np.nan, np.nan, 4])
    assert_array_equal(log.truth[:, 0], [np.nan, 5, 5, np.nan])
    assert "lines 3, 4: no measurement" in log.notices[-1]


def test_a_negative_range_is_noise_only_on_a_pass_over_a_sensor(read):
    assert read(ranged(40, 20, 1, -1, 20, 40)).ranges[3] == -1
    assert np.isnan(read(ranged(40, 41, 42, -1, 44, 45)).ranges[3])
    assert np.isnan(read(ranged(*np.arange(30, 1.9, -0.125), -1, 2.0), decimal="point").ranges[-2])
    # A number that stands for nothing in one place does so on a pass too.
    assert np.isnan(read(ranged(-1, *[40] * 9, 20, 1, -1, 20, 40)).ranges[[0, 12]]).all()


def test_a_pass_over_one_sensor_does_not_excuse_anothers_zero(read):
    rows = "".join(f"{t},A,{0.1 * t}\n{t},B,{30 * (t != 2)}\n" for t in range(4))
    log = read("time,anchor,range\n" + rows, sensor={"A": (0, 0), "B": (30, 0)})
    assert np.isnan(log.ranges[5])


def test_a_code_for_no_reading_is_a_gap(read):
    log = read(ranged(5, 65535, 6), missing=[65535])
    assert_array_equal(log.ranges, [5, np.nan, 6])
    assert "line 3: 65535 under 'range' is taken as a gap" in log.notices
    radar = read("time,range,bearing\n0,50,0\n1,0,0\n2,0,90\n", sensor=(0, 0), **MATH)
    assert_array_equal(radar.zs, [[50, 0], [np.nan, np.nan], [np.nan, np.pi / 2]])


def test_fixed_sensors_need_no_position_in_each_row(read):
    once = read(f"{HEADER}\n0,3,4,1\n1,,,2\n")
    stated = read("time,range\n0,1\n1,2\n", sensor=(3, 4))
    assert once.sensor_positions.tolist() == stated.sensor_positions.tolist() == [[3, 4], [3, 4]]
    named = "time,Anchor ID,range\n0,a,1\n1,B,2\n"
    assert read(named, sensor={"A": (1, 2), "B": (3, 4)}).sensor_positions[1].tolist() == [3, 4]
    with pytest.raises(ValueError, match=r"line 3: 'B' .* has no position"):
        read(named, sensor={"A": (1, 2)})
    with pytest.raises(ValueError, match="leave out --sensor"):
        read(CLEAN, sensor=(0, 0))


@pytest.mark.parametrize(
    ("title", "cells", "options"),
    [
        ("bearing", (90, 0, 225), MATH),
        ("Azimuth (°)", (0, 90, 225), {"bearing_convention": "compass"}),
        ("bearing", ("0°", "90°", "-135°"), {"bearing_convention": "compass"}),
        ("bearing_mrad", (1570.79633, 0, -2356.19449), {"bearing_convention": "math"}),
        ("bearing,yaw", ("80,10", "5,-5", "25,200"), {**MATH, "columns": {"heading": "yaw"}}),
        ("bearing,heading", ("90,10", "0,-5", "225,200"), MATH),
    ],
)
def test_bearings_north_east_and_south_west(read, title, cells, options):
    log = read(with_column(title, *cells), **options)
    assert_allclose(log.zs[:, 1], [np.pi / 2, 0, -3 * np.pi / 4], atol=1e-8)


def test_bearings_are_never_guessed(read):
    content = with_column("bearing", 1, 200, 3)
    with pytest.raises(ValueError, match=r"line 2: .*--bearing-unit.*--bearing-convention"):
        read(content)
    with pytest.raises(ValueError, match=r"line 3: '200' .* two turns in rad"):
        read(content, bearing_unit="rad", bearing_convention="math")
    with pytest.raises(ValueError, match="is in rad, but"):
        read(with_column("bearing_rad", 1, 2, 3), **MATH)
    assert read(content, use=["range"]).bearings is None
    assert_allclose(read(content, **MATH).sds(2, 180), [2, np.pi])


def test_size_limits(tmp_path, read):
    with pytest.raises(ValueError, match="limit of 1,000,000 lines"):
        read(CLEAN + "x\n" * 1_000_000)
    with pytest.raises(ValueError, match="limit of 1,000 columns"):
        read(HEADER + ",x" * 1000)
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(100_000_001)
    with pytest.raises(ValueError, match="limit of 100 MB"):
        read_log(tmp_path / "big.csv")
