"""The compile cache, tried on a copy of the package in fresh interpreters."""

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

# `temper` is a small kernel in merging.py whose work is done by a helper in factors.py.
TEMPER = """
import numpy as np
from gsf import kernels
from gsf.kernels.jit import is_ready
print(is_ready(kernels.temper), round(np.exp(kernels.temper(np.log([0.2, 0.8]), 1.0)[0])[0], 3))
"""


@pytest.fixture
def install(tmp_path):
    shutil.copytree(gsf.__path__[0], tmp_path / "gsf", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def python(code, folder):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", code]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True
    )


def test_the_cache_follows_the_contents_of_every_file(install):
    first = python(TEMPER, install)
    assert first.stdout.split() == ["False", "0.2"]
    assert first.stderr == ""

    for file in install.rglob("*.py"):
        os.utime(file, (2e9, 2e9))  # As a reinstall does.
    assert python(TEMPER, install).stdout.split() == ["True", "0.2"]

    helpers = install / "gsf" / "kernels" / "factors.py"
    helpers.write_bytes(helpers.read_bytes().replace(b"weights[i] -= largest", b"weights[i] = 0.0"))
    assert python(TEMPER, install).stdout.split() == ["False", "0.5"]
    assert len(list(install.rglob("*.nbc"))) == 1

    other_numba = "import numba; numba.__version__ = '0.1.0'" + TEMPER
    assert python(other_numba, install).stdout.split() == ["False", "0.5"]


@pytest.mark.parametrize(
    "place", ["sys.stderr.isatty = lambda: True", "sys.modules['ipykernel'] = sys"]
)
def test_a_first_compile_announces_itself_once(install, place):
    code = f"import sys; {place}" + TEMPER + "kernels.all_finite(np.ones((1, 1, 1)))"
    assert python(code, install).stderr.count("Compiling") == 1
    assert python(code, install).stderr == ""


def test_the_digest_covers_all_that_kernels_import():
    root = Path(gsf.__path__[0]).parent
    for file in source_files():
        for module in re.findall(r"^from (gsf\.[\w.]*) import", file.read_text("utf-8"), re.M):
            assert root / f"{module.replace('.', '/')}.py" in source_files()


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
