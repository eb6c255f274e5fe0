"""The compile cache, tried on one tiny kernel in a copy of the package, in fresh interpreters."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import gsf
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, kernels
from gsf.kernels.compiler import jit
from gsf.kernels.compiler.cache import source_files
from gsf.kernels.compiler.pointers import ARE_OPAQUE
from gsf.kernels.compiler.versions import is_known_numba

PART = """
from gsf.kernels.compiler.jit import helper
@helper
def scaled(x):
    return 2 * x
"""
WHOLE = """
from gsf.kernels.compiler.jit import kernel
from gsf.kernels.tiny.part import scaled
@kernel
def whole(x):
    return scaled(x) + 1
"""
# Prints whether the kernel was said to be ready, its result, and whether anything was compiled.
USE = """
from numba.core.event import install_recorder
from gsf.kernels.compiler.jit import is_ready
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


# Every operation on pointers, and a tuple of arrays as the result.
POINTING = """
import numpy as np
from gsf.kernels.compiler.jit import kernel
from gsf.kernels.compiler.lanes import *
from gsf.kernels.compiler.returning import returned
@kernel
def pointing(table, flags, address, rounds):
    shapes = ((1, 1), (2, 1))
    memory, out, total = np.empty(room(shapes)), np.zeros((4, 2)), 0.0
    tile = tiles(memory, shapes)[1]
    tile[1, 0] = gather(view(table), (3, 2, 1, 0), 1)
    scatter(view(out), (0, 1, 2, 3), 0, tile[1] + as_lanes(part(view(table), 4, 4))[0])
    if view(flags)[1] and call_model(address, row(view(table), 1), 1, 0.5, part(view(out), 1, 1)):
        for i in range(rounds):
            total += np.sin(i)
    keep((memory, table, flags))
    return returned((out, np.full(1, total)))
"""
POINT = """
import numba, numpy as np, signal
from gsf import kernels
from gsf.kernels.compiler.jit import unchecked
from gsf.kernels.compiler.patience import CURRENT, NONE
kernels._MODULES["pointing"] = ("pointing",)
@numba.cfunc("int32(CPointer(float64), intp, float64, CPointer(float64))")
def model(points, count, dt, values):
    values[0] = points[0] * dt
    return 1
given = np.arange(8.0).reshape(4, 2), np.array([False, True]), model.address
for is_interpreted in (True, False):
    assert kernels.pointing(*given, 0)[0].tolist() == [[11, 1], [10, 0], [9, 0], [8, 0]]
    assert kernels.is_interpreted("pointing") == is_interpreted
    CURRENT.set(NONE)
signal.signal(signal.SIGALRM, signal.default_int_handler)
try:
    signal.setitimer(signal.ITIMER_REAL, 0.005)
    while True:
        kernels.pointing(*given, 100_000)
except KeyboardInterrupt:
    code = kernels.pointing.inspect_llvm(kernels.pointing.signatures[0])
    print("unpickled" in code, unchecked(kernels.pointing) is not kernels.pointing)
"""
# Numba itself still needs typed pointers, so they are taken from this library alone.
NO_TYPED_POINTERS = """
import sys
from llvmlite import ir
def refuse(owner, name, unless):
    method = getattr(owner, name)
    def checked(*args, **options):
        assert unless in options or not sys._getframe(1).f_globals["__name__"].startswith("gsf")
        return method(*args, **options)
    setattr(owner, name, checked)
refuse(ir.Type, "as_pointer", None)
refuse(ir.IRBuilder, "load", "typ")
refuse(ir.IRBuilder, "gep", "source_etype")
"""
# An unknown version, with an old LLVM, that has none of the undocumented options.
UNKNOWN = """
import numba, numba.core.cpu
from gsf.kernels.compiler import pointers
numba.__version__, pointers.ARE_OPAQUE = "9.0.0rc1", False
options = numba.core.cpu.CPUTargetOptions
del numba.core.cpu.CPUTargetOptions
from gsf.kernels.compiler import jit
assert "no_cfunc_wrapper" not in jit.kernel(lambda: 0).targetoptions
numba.core.cpu.CPUTargetOptions = options
"""
needs_a_timer = pytest.mark.skipif(sys.platform == "win32", reason="needs a timer's signal")


@needs_a_timer
@pytest.mark.skipif(not ARE_OPAQUE, reason="this LLVM has typed pointers")
def test_the_lowering_needs_no_typed_pointers(install):
    (install / "gsf" / "kernels" / "pointing.py").write_text(POINTING)
    shown = python(NO_TYPED_POINTERS + POINT, install, LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS="0")
    assert shown == f"{is_known_numba()} {is_known_numba()}"


@needs_a_timer
def test_an_unknown_numba_takes_no_shortcuts_and_still_hears_ctrl_c(install):
    (install / "gsf" / "kernels" / "pointing.py").write_text(POINTING)
    assert python(UNKNOWN + POINT, install) == "False False"


def test_a_kernel_that_cannot_be_compiled_names_the_versions_that_work():
    broken = jit.Guarded(numba.njit(lambda x: x.missing), lambda: pytest.fail("it is not safe"))
    with pytest.raises(RuntimeError, match=rf"{numba.__version__}.*0\.60 to 0\.\d+ are known"):
        broken(1.0)


def test_a_lowering_that_cannot_load_names_them_too_and_is_not_needed_without_jit(install):
    code = "import sys; sys.modules['gsf.kernels.compiler.lowering'] = None\n"
    caught = "try: import gsf.kernels.whole\nexcept RuntimeError as error: print(error)"
    assert re.search("known to work.*NUMBA_DISABLE_JIT=1", python(code + caught, install))
    assert python(code + USE, install, NUMBA_DISABLE_JIT="1") == LOADED


def test_a_users_model_whose_versions_cannot_be_told_is_called_from_python():
    def h(x):
        return 2 * x

    h.py_func = None  # and no `overloads`
    flt = GaussianSumFilter(GaussianMixture.gaussian(0, 1), Motion.linear(1, 0), Sensor(h, 1))
    assert flt.run([5.0]).means == pytest.approx(2)


def test_with_numba_switched_off_the_filter_gives_the_same(tmp_path):
    code = """
import warnings, numpy as np, gsf
warnings.simplefilter("error")
warnings.filterwarnings("ignore", ".*far into the tail")  # So the reading of 60 is meant to be.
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
