"""The library leaves the rest of the process as it was, and says which version it is."""

import re
import subprocess
import sys
import threading
import tomllib
import warnings
import zipfile
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.experimental import jitclass
from packaging.version import Version
from typer.testing import CliRunner

import gsf
from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.campaign.provenance import versions
from scenarios.cli import app

ROOT = Path(gsf.__path__[0]).parent

# Settings are read before our import, within each model call and compilation, and at the end.
WATCHED = """
import decimal, gc, logging, os, random, signal, sys, warnings
import matplotlib, mpmath, numba, numpy as np, scipy.linalg, scipy.optimize, scipy.special
from matplotlib.figure import Figure
from numba.core import event
from threadpoolctl import threadpool_info
numba.njit(lambda x: np.sum(x))(np.ones(1))  # Numba's own start is not ours.
axes = Figure().subplots()

def settings():
    return {
        "events": {kind: len(each) for kind, each in event._registered.items() if each},
        "numba": {k: repr(v) for k, v in vars(numba.config).items() if k.isupper()},
        "gc": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "numpy": (np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist()),
        "threads": [pool["num_threads"] for pool in threadpool_info()],
        "matplotlib": (repr(dict.items(matplotlib.rcParams)), "matplotlib.pyplot" in sys.modules),
        "precision": (mpmath.mp.prec, decimal.getcontext().prec),
        "python": (dict(os.environ), list(sys.path), random.getstate(), logging.root.handlers[:]),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
    }

np.seterr(over="raise", divide="ignore")
before = settings()
import gsf, splitting
from gsf.kernels.compiler.jit import kernel

collecting = []
class Watcher(event.Listener):
    def on_start(self, _): collecting.append(gc.isenabled())
    on_end = on_start
def tiny(x): return x
tiny.__module__ = "gsf.kernels.tiny"
with event.install_listener("numba:run_pass", Watcher()):
    compiled = kernel(tiny)
    compiled.disk_cache.save_overload = lambda *_: None
    compiled(1)
assert collecting and all(collecting)

def build(r, h=np.square):
    prior = gsf.GaussianMixture.gaussian(2, 1)
    return gsf.GaussianSumFilter(prior, gsf.Motion.linear(1, 0.1), gsf.Sensor(h, r))

track = build(0.1).smooth([4, 5, 4])
gsf.fit_parameters(lambda r: build(r, np.copy), {"r": 1}, [1, 3, 0, 4, 1, 3, 2, 0])
gsf.propagate(track.mixtures[0], np.exp).modes()
gsf.plot.density(axes, track.mixtures[0]), gsf.plot.track(axes, track)
splitting.L2Splitter(5, 0.5).split().l2
after = settings()
print([name for name in before if before[name] != after[name]])
"""


def python(code, folder=ROOT):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    return (done.stdout + done.stderr).strip()


def level(r=1.0):
    prior = GaussianMixture.gaussian(0, 1)
    return GaussianSumFilter(prior, Motion.linear(1, 1e-4), Sensor(np.copy, r))


def test_no_setting_of_the_process_changes():
    assert python(WATCHED) == "[]"


def test_the_users_jitclass_and_generated_function_compile_after_a_step():
    level().run([1.0])

    @jitclass([("value", numba.float64)])
    class Box:
        def __init__(self, value):
            self.value = value

    generated = {}  # As SymPy's lambdify makes one: it belongs to no module.
    exec("def double(x): return 2 * x", generated)
    assert numba.njit(generated["double"])(Box(1.5).value) == 3


def test_a_fit_neither_silences_another_thread_nor_undoes_its_filters():
    def neighbour():
        level(1e-4).run([5.0, -5.0] * 10)
        warnings.filterwarnings("ignore", "set meanwhile")

    threads = []

    def build(r):
        if not threads:
            threads.append(threading.Thread(target=neighbour))
            threads[0].start()
            threads[0].join()
        return level(r)

    with warnings.catch_warnings(record=True, action="always") as caught:
        before = list(warnings.filters)
        # The first trials contradict these measurements, and must say nothing.
        gsf.fit_parameters(build, {"r": 0.01}, [1.0, -1.0] * 10)
        assert warnings.filters[0][1].pattern == "set meanwhile"
        assert warnings.filters[1:] == before
    assert [each.category for each in caught] == [FilterWarning]


def test_the_version_is_stated_once_and_shown():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    assert "version" not in project["project"]
    source = (ROOT / project["tool"]["hatch"]["version"]["path"]).read_text("utf-8")
    assert re.findall(r'^__version__ = "(.*)"', source, re.M) == [gsf.__version__]
    # pip upgrades only to a higher version than the last release's.
    assert Version(gsf.__version__) > Version("0.1.0")
    assert CliRunner().invoke(app, ["--version"]).output == f"gsf {gsf.__version__}\n"
    assert versions()["gaussian-sum-filter"] == gsf.__version__


def test_packages_with_no_files_on_disk_are_not_taken_for_a_clash(tmp_path):
    """A frozen program, like a zip, holds its modules in an archive."""
    with zipfile.ZipFile(tmp_path / "bundle.zip", "w") as bundle:
        for file in [*ROOT.glob("gsf/**/*.py"), *ROOT.glob("splitting/*.py")]:
            bundle.write(file, file.relative_to(ROOT))
    code = "import sys; sys.path.insert(0, 'bundle.zip'); import gsf; print(gsf.__file__)"
    assert python(code, tmp_path).startswith("bundle.zip")


@pytest.mark.parametrize("name", ["splitting.py", "splitting/__init__.py"])
def test_a_module_or_package_of_the_users_that_hides_ours_is_named(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).touch()
    assert f"{Path(name)} clashes" in python("import gsf", tmp_path)
