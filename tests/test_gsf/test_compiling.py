"""The compile cache, tried on one tiny kernel in a copy of the package, in fresh interpreters."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gsf
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, kernels
from gsf.kernels.cache import source_files

PART = """
from gsf.kernels.jit import helper
@helper
def scaled(x):
    return 2 * x
"""
WHOLE = """
from gsf.kernels.jit import kernel
from gsf.kernels.tiny.part import scaled
@kernel
def whole(x):
    return scaled(x) + 1
"""
# Prints whether the kernel was said to be ready, its result, and whether anything was compiled.
USE = """
from numba.core.event import install_recorder
from gsf.kernels.jit import is_ready
from gsf.kernels.whole import whole
with install_recorder("numba:compile") as compiled:
    print(is_ready(whole), whole(10), bool(compiled.buffer))
"""
COMPILED, LOADED = "False 21 True", "True 21 False"
# Permissions would not stop root, who runs the tests in many containers.
READ_ONLY = """
import os, sys
def refuse(event, args):
    writes = event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR)
    if (writes or event == "os.mkdir") and "writable" not in str(args[0]):
        raise OSError(30, "Read-only file system")
sys.addaudithook(refuse)
"""
TERMINAL = "import sys; sys.stderr.isatty = lambda: True"


def python(code, folder, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(folder / "home")) | variables
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return (done.stderr + done.stdout).strip()


@pytest.fixture(scope="module")
def warmed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("warmed")
    shutil.copytree(gsf.__path__[0], folder / "gsf", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "gsf" / "__init__.py").write_text("")  # For a quicker start.
    (folder / "gsf" / "kernels" / "tiny").mkdir()
    (folder / "gsf" / "kernels" / "tiny" / "part.py").write_text(PART)
    (folder / "gsf" / "kernels" / "whole.py").write_text(WHOLE)
    assert python(USE, folder) == COMPILED
    return folder


@pytest.fixture
def install(warmed, tmp_path):
    """A warmed install that was then copied, with new file times, as into a container."""
    return shutil.copytree(warmed, tmp_path / "install", copy_function=shutil.copy)


def test_a_changed_helper_is_compiled_again_with_one_notice(install):
    (install / "gsf" / "kernels" / "tiny" / "part.py").write_text(PART.replace("2 *", "3 *"))
    notice, result = python(TERMINAL + USE + "whole(1.5)", install).splitlines()
    assert notice.startswith("Compiling")
    assert result == "False 31 True"
    assert len(list(install.rglob("*.nbi"))) == 1


def test_another_numba_compiles_again_and_a_notebook_is_told(install):
    change = "import numba, sys; numba.__version__ = '0.1.0'; sys.modules['ipykernel'] = sys"
    assert re.fullmatch(f"Compiling.*\n{COMPILED}", python(change + USE, install))


@pytest.mark.parametrize("variable", ["NUMBA_CACHE_DIR", "UNUSED"])
def test_a_warmed_read_only_install_uses_its_cache(install, variable):
    elsewhere = {variable: str(install / "writable")}
    assert python(TERMINAL + READ_ONLY + USE, install, **elsewhere) == LOADED


def test_a_cold_read_only_install_caches_in_the_home_folder(install):
    shutil.rmtree(install / "gsf" / "kernels" / "__pycache__")
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(install / "writable"))
    assert python(READ_ONLY + USE, install, **home) == COMPILED
    assert python(READ_ONLY + USE, install, **home) == LOADED


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbc", 100)])
def test_a_damaged_cache_is_compiled_again_and_mended(install, suffix, kept):
    (file,) = install.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    assert python(USE + "print(whole.disk_cache.is_filled())", install) == f"{COMPILED}\nTrue"


@pytest.mark.parametrize(
    "change",
    [
        "del caching.IndexDataCacheFile, cpu.CPUTargetOptions.__base__._nrt",
        "del compiler.CompileResult._rebuild, compiler.CompileResult._reduce",
    ],
)
def test_a_numba_without_the_private_parts_compiles_each_time(install, change):
    code = f"from numba.core import caching, compiler, cpu; {change}" + USE
    assert python(code, install).endswith("21 True")


def test_with_numba_switched_off_the_filter_gives_the_same(tmp_path):
    code = """
import warnings, numpy as np, gsf
warnings.simplefilter("error")
gsf.warm_up()
def build(h, R, variance, **options):
    prior = gsf.GaussianMixture.gaussian([1, 3, 0.5, 0], np.full(4, variance), angles=[1])
    motion = gsf.Motion(lambda x, dt: x + 0.3 * np.sin(x[:, ::-1]), np.full(4, 0.01), True)
    return gsf.GaussianSumFilter(prior, motion, gsf.Sensor(h, R, vectorized=True), **options)
linear = gsf.GaussianSumFilter(
    gsf.GaussianMixture.gaussian(1, 1), gsf.Motion.linear(1, 0.1), gsf.Sensor(np.square, 0.01),
    max_components=4,
)
tracks = [
    build(lambda x: x[:, 0] * x[:, 2], 0.2, 0.3, max_components=3).smooth([0.7, 0.9]),
    build(lambda x: np.hypot(x[:, 0], 5), 1, 0.001).smooth([5, np.nan, 5.5]),
    linear.smooth([2, 60]),
]
numbers = np.concatenate([np.r_[t.means.flat, t.covs.flat, t.log_likelihoods] for t in tracks])
"""
    here = {}
    exec(code.replace("gsf.warm_up()", ""), here)
    assert [track.components.max() > 1 for track in here["tracks"][:2]] == [True, False]
    shown = code + "assert gsf.is_compiled(); print(*numbers)"
    there = python(shown, Path(gsf.__path__[0]).parent, NUMBA_DISABLE_JIT="1", HOME=str(tmp_path))
    assert np.array(there.split(), float) == pytest.approx(here["numbers"], rel=1e-6, abs=1e-9)


def test_the_digest_covers_all_that_kernels_import():
    root = Path(gsf.__path__[0]).parent
    for file in source_files():
        for module in re.findall(r"^from (gsf\.[\w.]*) import", file.read_text("utf-8"), re.M):
            path = root / module.replace(".", "/")
            assert {path.with_suffix(".py"), path / "__init__.py"} & set(source_files())


def test_warm_up_reaches_every_kernel_in_a_process_that_has_used_none():
    code = (
        "import gsf; gsf.warm_up(); from gsf import kernels as k;"
        "print([name for name in k.NAMES if not getattr(k, name).signatures])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_warm_up_leaves_nothing_to_compile():
    gsf.warm_up()
    assert gsf.is_compiled()
    copies = {name: len(getattr(kernels, name).signatures) for name in kernels.NAMES}
    GaussianSumFilter(
        GaussianMixture.gaussian(np.float32([1, 2]), np.eye(2, dtype=int)),
        Motion(lambda x, dt: np.sin(x), np.asfortranarray([[1, 0.1], [0.1, 1]])),
        Sensor(np.square, np.eye(2, dtype=np.float32)),
        max_components=np.int32(8),
        tolerance=np.float32(0.05),
        gate=np.float32(0.999),
    ).run(np.float32([[1, 2], [np.nan, 1], [90, 1]]))
    assert {name: len(getattr(kernels, name).signatures) for name in kernels.NAMES} == copies
