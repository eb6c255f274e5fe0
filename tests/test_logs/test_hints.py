"""A refusal's hint must work. Each is followed here, word for word."""

import re
import shlex

import pytest
from typer.testing import CliRunner

from scenarios.cli import app

SENSORS = "name,x,y\n1,0,0\n2,10,0\n3,0,8\n"
LETTERS = "name,x,y\nA,0,0\nB,10,0\nC,0,8\n"
CLEAN = "time,A,B,C\n0,5.1,8.1,5.2\n1,5.5,7.9,5.6\n"
# Each row's time, sensor, range, and a bearing or some other number.
ROWS = [
    (0, 1, 5.1, 0.9),
    (0, 2, 8.1, 2.6),
    (0, 3, 5.2, 5.3),
    (1, 1, 5.5, 0.8),
    (1, 2, 7.9, 2.5),
    (1, 3, 5.6, 5.4),
]
FLAG = r"--[a-z-]+ (?:'[^']*'|\w+=[\d,-]*\d)|--skip-unknown"


def rows(form):
    return "".join(form.format(t=t, s=s, name="ABC"[s - 1], r=r, b=b) + "\n" for t, s, r, b in ROWS)


@pytest.fixture
def track(tmp_path):
    def run(log, flags="", sensors=LETTERS, truth=None):
        arguments = ["track", "--range-sd", "0.3", "--score-from", "1", *shlex.split(flags)]
        for name, text in (("log", log), ("sensors", sensors), ("truth", truth)):
            if text is not None:
                (tmp_path / name).write_text(text)
                arguments += [f"--{name}"] * (name != "log") + [str(tmp_path / name)]
        return CliRunner().invoke(app, arguments)

    return run


def hints(result):
    """Return each run of flags in the last message."""
    return re.findall(rf"(?:{FLAG})(?: (?:{FLAG}))*", result.stderr.splitlines()[-1])


def followed(track, log, flags="", which=0, **files):
    """Add the flags of each refusal, until the command runs."""
    result = track(log, flags, **files)
    assert result.exit_code == 2, result.output
    for _ in range(2):
        flags += f" {hints(result)[which]}"
        if (result := track(log, flags, **files)).exit_code == 0:
            return result
    raise AssertionError(result.output)


def last_position(result):
    assert result.exit_code == 0, result.output
    return result.stdout.splitlines()[-1].split(",")[1:3]


def wide(*titles):
    """Write each sensor's range under the last of `titles`, and other numbers under the rest."""
    lines = [["time"], ["0"], ["1"]]
    for t, s, r, b in ROWS:
        lines[0] += [title.format("ABC"[s - 1]) for title in titles] * (t == 0)
        lines[1 + t] += [str(b)] * (len(titles) - 1) + [str(r)]
    return "".join(",".join(line) + "\n" for line in lines)


@pytest.mark.parametrize(
    ("log", "sensors", "which"),
    [
        (rows("{t} {s} {r} {b}"), SENSORS, 0),
        (rows("{t},{name},{r},{b},-70"), LETTERS, 0),
        (rows("{t},{r},{s}"), SENSORS, 0),
        (rows("{name},{t},{r}"), LETTERS, 0),
        (rows("{t},1,{s},{r}"), SENSORS, 0),
        (rows("{t},T1,{name},{r},ok"), LETTERS, 0),
        (rows("{t},{s},17,{r},{b}"), SENSORS, 0),
        (rows("{t} {s} {r} {b}") + "1 9 4.4 0.1\n", SENSORS, 0),
        ("u 0.5 1\n" + rows("z {t} {name} {r}"), LETTERS, 0),
        ("Zeit,Anker,Abstand,Pegel\n" + rows("{t},{name},{r},{b}"), LETTERS, 0),
        ("time,wer,Abstand\n" + rows("{t},{name},{r}"), LETTERS, 0),
        ("0,5.1,8.1,5.2,0.7\n1,5.5,7.9,5.6,0.7\n", LETTERS, 0),
        ("time,sensor,range,range\n" + rows("{t},{name},{b},{r}"), LETTERS, 1),
        ("time,A,B,C,A\n0,5.1,8.1,5.2,1\n1,5.5,7.9,5.6,1\n", LETTERS, 0),
        ("time,A,B,C,B-A\n0,5.1,8.1,5.2,3\n1,5.5,7.9,5.6,2.4\n", LETTERS, 0),
        (wide("{} True Distance", "{} RTT Distance"), LETTERS, 1),
        (wide("raw_range_{}", "calibrated_range_{}"), LETTERS, 1),
        (wide("{} laser (m)", "{} radio (m)"), LETTERS, 1),
    ],
)
def test_following_a_refusal_gives_the_clean_files_track(track, log, sensors, which):
    flags = "--column time=2 --column sensor=3 --column range=4" * log.startswith("u ")
    result = followed(track, log, flags, which, sensors=sensors)
    assert last_position(result) == last_position(track(CLEAN))


def test_the_hint_for_a_log_without_a_header_names_every_column_that_is_needed(track):
    log, bearings = rows("{t} {s} {r} {b}"), "--bearing-sd 0.1 --bearing-unit rad"
    bearings += " --bearing-convention math"
    refused = track(log, sensors=SENSORS)
    assert hints(refused) == ["--column time=1 --column sensor=2 --column range=3"]
    named = track(f"time sensor range bearing\n{log}", bearings, SENSORS)
    assert followed(track, log, bearings, sensors=SENSORS).stdout == named.stdout


def test_true_and_measured_distances_are_ambiguous_for_any_number_of_sensors(track):
    log = "time,A True Distance,A RTT Distance,B True Distance,B RTT Distance\n0,1,5,2,8\n"
    refused = track(log)
    assert "ambiguous" in refused.stderr
    assert hints(refused) == ["--column range=2,4", "--column range=3,5"]
    alone = followed(track, "time,A True Distance,A RTT Distance\n0,1,5\n", which=1)
    assert alone.stdout == track("time,A\n0,5\n").stdout


@pytest.mark.parametrize(
    "log",
    [
        wide("{} Distance", "{} Measured Distance"),
        wide("{}", "{} RTT (m)"),
        "time,sensor,range,distance\n" + rows("{t},{name},{b},{r}"),
        "time,sensor,distance,measured distance\n" + rows("{t},{name},{b},{r}"),
    ],
)
def test_the_plainer_of_two_titles_is_read_with_a_notice_of_the_other(track, log):
    flag = re.search(r"could both be the range.* give (.*)", track(log).stderr)[1]
    chosen = track(log, flag)
    assert last_position(chosen) == last_position(track(CLEAN))
    assert "could both" not in chosen.stderr


@pytest.mark.parametrize(
    "truth",
    [
        "gt2 0 3 4 0 0 0 0\ngt2 1 4 4 0 0 0 0\n",
        "odom 0 1 1\ngt 0 3 4\nodom 1 1 1\ngt 1 4 4\n",
        "range 0 5.1 0.1 0 0\npoint2 0 3 4 0 0 0\npoint2 1 4 4 0 0 0\n",
        "Zeit,Ost,Nord,a,b\n0,3,4,0,0\n1,4,4,0,0\n",
        "time,east,Nord\n0,3,4\n1,4,4\n",
    ],
)
def test_following_a_refusal_of_the_truth_gives_the_clean_files_score(track, truth):
    clean = track(CLEAN, truth="time,x,y\n0,3,4\n1,4,4\n").stderr.splitlines()[-1]
    assert "RMSE" in clean
    assert followed(track, CLEAN, truth=truth).stderr.splitlines()[-1] == clean


def test_a_truth_whose_rows_start_with_one_word_needs_no_flags(track):
    clean = track(CLEAN, truth="time,x,y\n0,3,4\n1,4,4\n")
    assert track(CLEAN, truth="gt2 0 3 4\ngt2 1 4 4\n").stderr == clean.stderr
    mixed = track(CLEAN, truth="time,x,y,source\n0,3,4,gps\n1,4,4,odometry\n")
    assert mixed.stderr == clean.stderr
    assert "give it with --truth" in track(CLEAN, "--truth-column x=2").stderr
    assert "check --truth-column" in track(CLEAN, "--truth-column x=e", truth="0,3,4\n").stderr


@pytest.mark.parametrize("note", ['"[1, 2]"', '"a, b, c, d, e"', '"1,2 3,4"', '"1;2;3;4"'])
def test_a_delimiter_in_quotes_parts_nothing(track, note):
    log = f"M1 Time Stamp (ms),A,B,note\n0,5,6,{note}\n1000,5,7,{note}\n"
    assert last_position(track(log)) == last_position(track("time,A,B\n0,5,6\n1,5,7\n"))
