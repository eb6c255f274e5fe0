"""Kernels that are not in the cache: interpreted at first, then compiled here or by a worker."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gsf
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, kernels
from gsf.kernels.compiler.foresight import FOLLOWERS, foreseen
from gsf.kernels.compiler.interpreter import Interpreter, TooMuchWork
from gsf.kernels.compiler.workshop import spare_cores
from gsf.runs.lanes import bank, lane

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
needs_a_worker = pytest.mark.skipif(
    not spare_cores() or sys.platform != "linux", reason="needs a second core, and /proc"
)
ENOUGH = 150_000  # work for each kernel, after which no further call of it is compared


def compiled(name):
    return getattr(kernel := getattr(kernels, name), "compiled", kernel)


def parts(result):
    return [part for each in result for part in parts(each)] if type(result) is tuple else [result]


@pytest.fixture
def compared(monkeypatch):
    """Let the kernels run both ways, from the same arguments; count the calls that agree."""
    gsf.warm_up()
    agreed = dict.fromkeys(kernels.NAMES, 0)

    def both_ways(name, kernel):
        interpreter = Interpreter(kernel)

        def call(*args):
            if interpreter.work > ENOUGH:
                return kernel(*args)
            copies = tuple(each.copy() if isinstance(each, np.ndarray) else each for each in args)
            slow, fast = interpreter.run(copies, np.inf), kernel(*args)
            assert list(map(type, parts(slow))) == list(map(type, parts(fast))), name
            for one, other in zip(parts(slow), parts(fast), strict=True):
                if other is not None:
                    # A descent takes finite differences, which magnify the last digits.
                    digits = 1e-3 if name == "descend" else 1e-7
                    assert_allclose(one, other, rtol=digits, atol=digits, err_msg=name)
            agreed[name] += 1
            return slow

        def in_place(*args):
            """For a kernel whose results are in its arguments: go on from the interpreter's."""
            agreed[name] += 1
            return interpreter.run(args, np.inf)

        return in_place if name.endswith("_tracks") else call

    for name in kernels.NAMES:
        monkeypatch.setattr(kernels, name, both_ways(name, compiled(name)))
    for module in (bank, lane):
        monkeypatch.setattr(module, "lane_kernel", lambda: kernels.advance_tracks)
    return agreed


def test_every_kernel_gives_the_same_when_it_is_interpreted(compared):
    gsf.warm_up()
    assert [name for name, calls in compared.items() if not calls] == []


def bend(x, dt):
    return x + 0.1 * np.sin(x[::-1])


@pytest.mark.parametrize("count", [1, 3, 5])
@pytest.mark.parametrize("f", [bend, numba.njit(bend)], ids=["python", "njit"])
def test_whole_runs_give_the_same_when_they_are_interpreted(request, f, count):
    def tracks():
        prior = GaussianMixture.gaussian([1, 3, 0.5], [0.01, 0.02, 0.01], angles=[1])
        sensor = Sensor.linear(np.eye(2, 3), [1, 1])
        flt = GaussianSumFilter(prior, Motion(f, np.full(3, 0.01)), sensor)
        zs = np.random.default_rng(0).normal([1, 3], 1, (count, 6, 2))
        zs[0, 2] = np.nan
        found = flt.smooth_many(list(zs))
        return np.concatenate([np.r_[t.means.flat, t.covs.flat, t.log_likelihoods] for t in found])

    expected = tracks()
    calls = request.getfixturevalue("compared")
    assert_allclose(tracks(), expected, rtol=1e-9, atol=1e-12)
    assert min(calls["advance_tracks"], calls["smooth_tracks"]) > 0


def test_a_call_that_is_given_up_leaves_its_arguments_as_they_were():
    vector, cov = np.ones(6), np.eye(6) + 1
    interpreter = Interpreter(compiled("squared_length"))
    assert interpreter.run((vector.copy(), cov.copy()), np.inf) == pytest.approx(6 / 7)
    with pytest.raises(TooMuchWork):
        interpreter.run((vector, cov), 1.9 * interpreter.work)
    assert_array_equal(vector, 1)
    assert_array_equal(cov, np.eye(6) + 1)


# Each counts in place, so a call that was half done twice would show.
TINY = """
from gsf.kernels.compiler.jit import kernel
@kernel
def first(counts, rounds):
    for _ in range(rounds):
        for _ in range(1000):
            counts[0] += 1
@kernel
def second(counts, rounds):
    for _ in range(rounds):
        for _ in range(1000):
            counts[0] += 1
@kernel
def divided(a, b):
    return a / b
"""
START = """
import os, sys, time, numpy as np
from gsf import kernels
from gsf.kernels.compiler import patience, workshop
kernels._MODULES["tiny"] = ("first", "second", "divided")
patience.CURRENT.set(patience.USUAL._replace(small_job=10_000))
counts = np.zeros(1)
def calls_until_compiled(name):
    calls = 0
    while not calls or kernels.is_interpreted(name):
        getattr(kernels, name)(counts, 7)
        calls += 1
    return calls
def workers():
    return [worker.pid for worker in workshop.workshop()._workers]
"""


@pytest.fixture
def cold(tmp_path):
    """Return a function that runs a program on a copy of the package with no cache."""
    for package in ("gsf", "splitting"):
        source = Path(gsf.__path__[0]).with_name(package)
        shutil.copytree(source, tmp_path / package, ignore=shutil.ignore_patterns("*.nb?"))
    (tmp_path / "gsf" / "kernels" / "tiny.py").write_text(TINY)
    (tmp_path / "temporary").mkdir()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment["TMPDIR"] = str(tmp_path / "temporary")

    def run(code, status=0):
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert (done.returncode, done.stderr) == (status, "")
        return done.stdout.split()

    return run


def cached(folder):
    return sorted(file.name.split("-")[0].rsplit(".", 1)[1] for file in folder.rglob("*.nbi"))


def is_running(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rsplit(")", 1)[1].split()[0] != "Z"
    except OSError:
        return False


def test_small_jobs_compile_nothing_and_agree_with_compiled_code(cold, tmp_path):
    from scenarios.bench.startup import SMALL_JOBS

    shown = cold("\n".join(f"{code}\nprint(*answer)" for code in SMALL_JOBS.values()))
    assert cached(tmp_path) == []
    expected = []
    for code in SMALL_JOBS.values():
        exec(code, names := {})
        expected += list(names["answer"])
    assert_allclose(np.array(shown, float), expected, rtol=1e-9)


def test_a_large_job_compiles_what_it_needs_at_a_fixed_call_and_loses_no_work(cold, tmp_path):
    code = START + "kernels.second(counts, 1); print(calls_until_compiled('first'), *counts)"
    calls, total = cold(code)
    assert int(calls) > 10
    assert float(total) == 1000 * (1 + 7 * int(calls))
    assert cached(tmp_path) == ["first"]
    assert cold(code) == ["1", "8000.0"]
    for file in tmp_path.rglob("*.nb?"):
        file.unlink()
    without_workers = "import sys; sys.executable = ''"
    assert cold(without_workers + code) == [calls, total]


def test_importing_gsf_loads_neither_numba_nor_scipy(cold):
    assert cold("import sys, gsf; print(*{'numba', 'scipy'} & set(sys.modules))") == []


def test_what_python_cannot_do_is_compiled(cold):
    code = "print(kernels.divided(1.0, 2.0), kernels.divided(1.0, 0.0))"
    assert cold(START + code) == ["0.5", "inf"]


@needs_a_worker
def test_a_worker_fills_the_cache_while_the_kernel_is_still_interpreted(cold, tmp_path):
    code = """
kernels.first(counts, 50), kernels.first(counts, 1)
give_up = time.monotonic() + 120
while not kernels.first.disk_cache.is_filled() and time.monotonic() < give_up:
    time.sleep(0.05)
print(*workers(), calls_until_compiled("first") > 10, sum(kernels.first.stats.cache_hits.values()))
"""
    worker, went_on, loaded = cold(START + code)
    assert (went_on, loaded) == ("True", "1")
    assert not is_running(worker)
    assert os.listdir(tmp_path / "temporary") == []


@needs_a_worker
def test_a_worker_does_not_outlive_a_program_that_is_killed(cold, tmp_path):
    code = "kernels.first(counts, 50), kernels.first(counts, 1); print(*workers(), flush=True)"
    (worker,) = cold(START + code + "; os.kill(os.getpid(), 9)", -9)
    give_up = time.monotonic() + 60
    while is_running(worker) and time.monotonic() < give_up:
        time.sleep(0.05)
    assert not is_running(worker)
    assert os.listdir(tmp_path / "temporary") == []


@needs_a_worker
def test_a_worker_that_dies_with_an_order_costs_only_time(cold, tmp_path):
    code = """
kernels.first(counts, 50), kernels.first(counts, 1)
os.kill(*workers(), 9)
(order,) = workshop.workshop()._folder.iterdir()
order.rename(order.with_suffix(".taken"))
print(7000 * calls_until_compiled("first") + 51_000 == counts[0])
"""
    assert cold(START + code) == ["True"]
    assert cached(tmp_path) == ["first"]


def test_a_kernel_is_foreseen_with_the_types_that_it_is_called_with():
    gsf.warm_up()
    orders = list(foreseen(["importance", "descend"]))
    assert len(orders) == len(FOLLOWERS)
    for order in orders:
        assert order.kernel.signatures == [order.types]
    assert not list(foreseen(["advance_tracks", "smooth_tracks"]))
