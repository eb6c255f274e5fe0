"""`saved-runs-format-1.tar.xz` is what the first release wrote, less its pictures, for

gsf compare growth polar -s demars3,l2 --runs 3 --particles 200
"""

import csv
import os
import signal
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import pytest

from scenarios.campaign import imports, provenance
from scenarios.campaign.workers import Task, on_cluster, perform
from scenarios.contenders import GaussianSum

GSF = [sys.executable, "-c", "from scenarios.cli import app; app()"]


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(Path(__file__).with_name("saved-runs-format-1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "saved"


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_first_releases_runs_give_the_report_that_it_wrote(stored, gsf_command):
    result = gsf_command("report", str(stored))
    assert result.exit_code == 0, result.output
    (report,) = (stored / "reports").iterdir()
    for old, new in zip(rows(stored / "summary.csv"), rows(report / "summary.csv"), strict=True):
        for name, value in old.items():
            assert new[name] == value or float(new[name]) == pytest.approx(float(value)), name
    assert "69c469ed29f29155" in (report / "report.html").read_text(encoding="utf-8")
    assert (report / "growth-error.png").is_file()


def test_a_simulation_that_rounds_otherwise_opens_whole_unless_its_code_changed(
    plugin, gsf_command
):
    options = ["-s", "l2", "--runs", "1", "--no-baselines", "-j", "1", "--out", "out"]
    assert gsf_command("compare", f"{plugin}:cubic", *options).exit_code == 0
    for journal in Path("out/runs").iterdir():
        journal.write_text(journal.read_text().replace('"data": "', '"data": "0'))
    assert "shown without" not in gsf_command("report", "out").stderr
    with open(f"{plugin}.py", "a") as file:
        file.write("NOISE = 2\n")
    provenance._file_digest.cache_clear()  # As in a new process.
    assert "its data have changed" in gsf_command("report", "out").stderr


def test_old_runs_are_never_mixed_with_new_ones(stored, gsf_command):
    options = ["polar", "-s", "demars3,l2", "--runs", "2", "--particles", "200", "-j", "1", "--out"]
    result = gsf_command("compare", *options, str(stored))
    assert "gsf report" in result.stderr
    assert "Resuming" not in result.stderr
    assert gsf_command("report", str(stored)).exit_code == 0
    found = [
        {
            (row["scenario"], row["runs"], "69c469ed29f29155" in row["versions"])
            for row in rows(path)
        }
        for path in (stored / "reports").glob("*/summary.csv")
    ]
    assert sorted(found, key=len) == [
        {("polar", "2", False)},
        {("growth", "3", True), ("polar", "3", True)},
    ]


def test_runs_outlive_their_scenario_and_a_damaged_neighbour(stored, gsf_command):
    for journal in (stored / "runs").iterdir():
        journal.write_text(journal.read_text().replace('"growth"', '"gone:growth"'))
    (stored / "runs" / "torn.jsonl").write_text('{"contender": ')
    result = gsf_command("report", str(stored))
    assert result.exit_code == 0, result.output
    assert "no module 'gone'" in result.stderr
    assert "torn.jsonl" in result.stderr
    (path,) = (stored / "reports").glob("*/summary.csv")
    errors = [sorted(row["rmse"] for row in rows(each)) for each in (path, stored / "summary.csv")]
    assert errors[0] == errors[1]
    assert "holds no runs" in gsf_command("report", str(path.parent)).stderr


def test_a_worker_with_a_stale_helper_of_the_users_refuses(plugin):
    Path(f"helper_of_{plugin}.py").write_text("NOISE = 1")
    with open(f"{plugin}.py", "a") as file:
        file.write(f"def later():\n    import numpy, helper_of_{plugin}\n")
    task = Task(f"{plugin}:cubic", None, 0, 0, (GaussianSum(),))
    stale = task.code()
    assert "numpy" not in provenance.user_code(task.scenario, [])
    Path(f"helper_of_{plugin}.py").write_text("NOISE = 2")
    provenance._file_digest.cache_clear(), imports.imported_by.cache_clear()  # As in a new process.
    with pytest.raises(ValueError, match=f"another version of helper_of_{plugin};"):
        perform(task, stale)


def test_a_scheduler_that_goes_away_gives_one_message(plugin, capfd):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    tasks = [Task(f"{plugin}:cubic", None, 0, run, (GaussianSum(),)) for run in range(2000)]
    with distributed.LocalCluster(1, threads_per_worker=1, protocol="tcp", **options) as cluster:
        results = on_cluster(tasks, cluster.scheduler_address)
        next(results)
    with pytest.raises(OSError, match="the finished runs are saved"):
        list(results)


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals and process groups")
def test_sigterm_leaves_no_workers(tmp_path):
    options = [
        "compare",
        "growth",
        "-s",
        "l2",
        "--runs",
        "5000",
        "--no-baselines",
        "-j",
        "2",
        "--out",
        "out",
    ]
    process = subprocess.Popen(
        [*GSF, *options], cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    try:
        while not any(tmp_path.glob("out/runs/*.jsonl")):
            assert process.poll() is None
            time.sleep(0.1)
        process.terminate()
        # The pipe ends only when every child has let go of it.
        _, errors = process.communicate(timeout=60)
    finally:
        if process.returncode is None:
            os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 128 + signal.SIGTERM
    assert "same command resumes" in errors
    assert "Traceback" not in errors


@pytest.mark.parametrize("name", ["scenarios", "splitting"])
def test_a_users_module_that_ours_hides_is_named(name, gsf_command):
    Path(f"{name}.py").write_text("def mine(): ...")
    result = gsf_command("compare", "growth", "-s", f"{name}:mine")
    assert result.exit_code == 2
    assert f"your {name}.py clashes" in result.stderr


def test_a_users_module_that_hides_ours_is_named(tmp_path):
    (tmp_path / "splitting.py").write_text("")
    result = subprocess.run([sys.executable, "-c", "import gsf"], cwd=tmp_path, capture_output=True)
    assert b"splitting.py clashes" in result.stderr


def test_the_list_prints_in_a_legacy_code_page():
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    result = subprocess.run([*GSF, "list"], env=environment, capture_output=True, check=True)
    assert b"lorenz63" in result.stdout
