"""Compiling the kernels ahead of their first use."""

import numpy as np

from gsf import kernels
from gsf.filter import GaussianSumFilter
from gsf.kernels.compiler.patience import LITTLE, NONE, patience
from gsf.mixture import GaussianMixture, stack_of
from gsf.models import Motion, Sensor
from gsf.propagation import propagate
from gsf.step.doubt import silenced


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that no later step has to wait.

    Without this, a kernel that is not in the cache runs as Python until it has done enough work to
    be worth compiling. Other processes share the compiling if there are spare cores, and have ended
    when this returns.
    """
    import numba

    from gsf.kernels.compiler.cold import compile_all_called
    from gsf.kernels.compiler.workshop import spare_cores

    if numba.config.DISABLE_JIT:
        return
    # A kernel is compiled for the types that it is called with. Interpreting finds those of all
    # kernels early, and so gives the other cores work.
    with patience(LITTLE if spare_cores() else NONE):
        _call_every_kernel()
    compile_all_called()


def is_compiled() -> bool:
    """Say whether every kernel is loaded or cached; if not, some job may have to compile."""
    from gsf.kernels.compiler.jit import is_ready

    return all(is_ready(getattr(kernels, name)) for name in kernels.NAMES)


def _filter(sensor: Sensor) -> GaussianSumFilter:
    prior = GaussianMixture.gaussian([1.0, 1.0], np.eye(2))
    return GaussianSumFilter(prior, Motion.linear(np.eye(2), np.eye(2)), sensor)


def _call_every_kernel() -> None:
    _filter(Sensor(lambda x: x[:, 0] * x[:, 1], 0.01, vectorized=True)).run([1.0])
    prior = GaussianMixture.gaussian(np.ones(4), np.eye(4))
    with silenced():
        propagate(prior, np.square, 3, vectorized=True)
    # It takes a rare update to need the first of these, and rare states to need the others.
    stack = stack_of(prior)
    kernels.log_densities(stack.table, stack.angles, np.ones((1, 4)), 1.0)
    kernels.widest_angle(stack.table, stack.angles)
    kernels.most_tied(stack.table, stack.dim, 0)

    turned = GaussianMixture.gaussian([0, 0, 0, 1], [0, 0, 10], quaternions=[(0, 1, 2, 3)])
    GaussianSumFilter(turned, Motion(lambda x, dt: x, np.eye(3) / 100)).run([None])
    kernels.discretised(np.eye(1), np.eye(1), 1.0)
    decay = Motion.continuous(lambda t, x: -x, [0.1] * 4, vectorized=True)
    GaussianSumFilter(prior, decay, bounds=(-100, 100)).predict(1.0)
    _filter(Sensor(lambda x: x[0], 1.0)).smooth([1.0, 1.0])
    _filter(Sensor(lambda x: x[0], 1.0)).smooth([1.0, 1.0], lag=1)
    _filter(Sensor(lambda x: np.exp(3 * x[:, 0]) + x[:, 1] ** 2, 1e-4, vectorized=True)).update(1e6)
    _filter(Sensor.likelihood(lambda z, x: z * x[:, 0], vectorized=True)).update(1.0)
