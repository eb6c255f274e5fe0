"""Compiling the kernels ahead of their first use."""

import numpy as np

from gsf import kernels
from gsf.filter import GaussianSumFilter
from gsf.mixture import GaussianMixture
from gsf.models import Motion, Sensor


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that no later step has to wait."""
    prior = GaussianMixture.gaussian([1.0, 1.0], np.eye(2))
    sensor = Sensor(lambda x: x[:, 0] * x[:, 1], 0.01, vectorized=True)
    GaussianSumFilter(prior, Motion.linear(np.eye(2), np.eye(2)), sensor).smooth([1.0, 1.0])
    kernels.log_densities(prior._stack, prior._angles, np.ones((1, 2)), 1.0)
    kernels.shared_moments(prior._stack, np.ones((1, 2)), np.ones(1), True)
    kernels.any_indefinite(np.ones((1, 1, 1)))
    kernels.collapse_bound(prior._stack, np.eye(2))
    kernels.non_gaussianity(prior._stack, prior._angles, np.ones(2), np.eye(2))


def is_compiled() -> bool:
    """Say whether every kernel is loaded or cached; if not, some first use will have to compile."""
    from gsf.kernels.jit import is_ready

    return all(is_ready(getattr(kernels, name)) for name in kernels.NAMES)
