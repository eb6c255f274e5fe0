"""The arithmetic on lanes against NumPy, and the instructions that it becomes."""

import re

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gsf import kernels
from gsf.kernels.compiler import jit
from gsf.kernels.compiler.lanes import LANES, WIDE, as_lanes, as_wide, exp, log, view

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
TINY = np.finfo(float).tiny


@jit.helper
def _log_and_exp(xs, logs, exps, count):
    for i in range(count):
        logs[i], exps[i] = log(xs[i]), exp(xs[i])


@numba.njit
def _in_both_widths(x, narrow, wide):
    xs, count = view(x), len(x)
    logs, exps = view(narrow[0]), view(narrow[1])
    _log_and_exp(as_lanes(xs), as_lanes(logs), as_lanes(exps), count // LANES)
    _log_and_exp(as_wide(xs), as_wide(view(wide[0])), as_wide(view(wide[1])), count // WIDE)


def log_and_exp(values):
    x = np.resize(np.array(values, float), WIDE * len(values))
    narrow, wide = np.empty((2, 2, len(x)))
    _in_both_widths(x, narrow, wide)
    assert_array_equal(narrow, wide)
    return narrow[:, : len(values)]


def test_the_logarithm():
    rng = np.random.default_rng(0)
    seams = np.outer([1, 0.5**0.5, 2**0.5], 1 + np.arange(-3, 4) * 2.0**-52).ravel()
    xs = np.r_[10 ** rng.uniform(-300, 300, 500), rng.uniform(0.5, 2, 500), seams, TINY, 1.79e308]
    assert_allclose(log_and_exp(xs)[0], np.log(xs), rtol=1e-15, atol=0)
    edges = log_and_exp([0.0, -0.0, -1.0, np.inf, np.nan])[0]
    assert_array_equal(edges, [-np.inf, -np.inf, -np.inf, np.inf, np.nan])
    assert -745 < log_and_exp([1e-320])[0, 0] <= np.log(TINY)


def test_the_exponential():
    rng = np.random.default_rng(0)
    seams = np.log(2) * (np.arange(-4, 4) + 0.5)
    xs = np.r_[rng.uniform(-708, 709, 500), rng.normal(size=500), seams, -708, 709, 1e-300]
    assert_allclose(log_and_exp(xs)[1], np.exp(xs), rtol=1e-15, atol=0)
    edges = log_and_exp([0.0, -746, -1e300, -np.inf, 710, 1e300, np.inf, np.nan])[1]
    assert_array_equal(edges, [1, 0, 0, 0, np.inf, np.inf, np.inf, np.nan])


def test_a_kernel_is_in_vector_instructions():
    # Compiled afresh, since a copy from the cache cannot be inspected.
    fresh = jit._njit(kernels.weigh_errors.py_func)
    table = np.zeros((5, 2))
    assert fresh(table, 1, table, 0.5, 0.1, -np.inf)[1] == 0
    (code,) = fresh.inspect_llvm().values()
    for operation in ("fmul", "fadd", "fdiv"):
        assert re.search(rf"= {operation} [a-z ]*<{LANES} x double>", code), operation
    assert not re.search(r"call .*@(llvm\.)?(exp|log)[.(]", code)
