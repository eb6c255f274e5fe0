"""Compiling the kernels ahead of their first use."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gsf import kernels
from gsf.filter import GaussianSumFilter
from gsf.mixture import GaussianMixture, stack_of
from gsf.models import Motion, Sensor
from gsf.propagation import propagate
from gsf.step.doubt import silenced


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that no later step has to wait.

    If there is much to compile and a second core, another process does half of it.
    """
    import numba

    if numba.config.DISABLE_JIT:
        return
    with _second_process():
        _use_splitting()
    _use_the_rest()


def is_compiled() -> bool:
    """Say whether every kernel is loaded or cached; if not, some first use will have to compile."""
    from gsf.kernels.compiler.jit import is_ready

    return all(is_ready(getattr(kernels, name)) for name in kernels.NAMES)


def _filter(sensor: Sensor) -> GaussianSumFilter:
    prior = GaussianMixture.gaussian([1.0, 1.0], np.eye(2))
    return GaussianSumFilter(prior, Motion.linear(np.eye(2), np.eye(2)), sensor)


def _use_splitting() -> None:
    _filter(Sensor(lambda x: x[:, 0] * x[:, 1], 0.01, vectorized=True)).run([1.0])
    prior = GaussianMixture.gaussian(np.ones(4), np.eye(4))
    with silenced():
        propagate(prior, np.square, 3, vectorized=True)
    # It takes a rare update to need the first of these, and an angle to need the second.
    stack = stack_of(prior)
    kernels.log_densities(stack.table, stack.angles, np.ones((1, 4)), 1.0)
    kernels.widest_angle(stack.table, stack.angles)


def _use_the_rest() -> None:
    turned = GaussianMixture.gaussian([0, 0, 0, 1], np.eye(3), quaternions=[(0, 1, 2, 3)])
    GaussianSumFilter(turned, Motion(lambda x, dt: x, np.eye(3))).run([None])
    _filter(Sensor(lambda x: x[0], 1.0)).smooth([1.0, 1.0])
    _filter(Sensor(lambda x: x[0], 1.0)).smooth([1.0, 1.0], lag=1)
    _filter(Sensor(lambda x: np.exp(3 * x[:, 0]) + x[:, 1] ** 2, 1e-4, vectorized=True)).update(1e6)
    _filter(Sensor.likelihood(lambda z, x: z * x[:, 0], vectorized=True)).update(1.0)


def _is_worth_a_second_process() -> bool:
    """Say whether most kernels are still to compile, and another Python could share the work."""
    from gsf.kernels.compiler.jit import is_cached_on_disk, is_ready

    # In a frozen or embedding program, sys.executable would start that program again.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if hasattr(sys, "frozen") or not is_python:
        return False
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    every = [getattr(kernels, name) for name in kernels.NAMES]
    cold = [each for each in every if is_cached_on_disk(each) and not is_ready(each)]
    return (cores or 1) > 1 and 2 * len(cold) > len(every)


@contextlib.contextmanager
def _second_process() -> Iterator[None]:
    """Let another interpreter fill the cache meanwhile. If it fails, this one does its work."""
    helper = None
    if _is_worth_a_second_process():
        path = [str(folder) for folder in sys.path]
        code = f"import sys; sys.path[:] = {path!r}; import {__name__} as c; c._use_the_rest()"
        with contextlib.suppress(OSError):
            quiet = subprocess.DEVNULL
            helper = subprocess.Popen(
                [sys.executable, "-c", code], stdin=quiet, stdout=quiet, stderr=quiet
            )
    try:
        yield
        if helper is not None:
            helper.wait()
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()
