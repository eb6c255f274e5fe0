"""How much a leg's noise feels the bend of the drift, which decides how long the leg may be."""

import functools
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.lattice import normal_points
from gsf.step.continuous.diffusion import RADIUS, unevenness
from gsf.step.continuous.dynamics import Dynamics
from gsf.step.continuous.gathering import Gathered

_IN_A_LEG = 0.12  # of a diffusion's unevenness; the split before each leg bears the rest


class Gauge(NamedTuple):
    """How a bend is judged."""

    most: float  # the nonlinearity at which a leg is too long
    floor: float  # the share of a component's own spread that counts as noise
    weight: float  # of the drift's bend, beside the diffusion's


class Bend(NamedTuple):
    """What the linear solution leaves out, for k components."""

    shifts: Array  # (k, d), of the mean
    covs: Array  # (k, d, d)
    thickness: Array  # (k, d, d), a covariance that counts as noise when a bend is judged
    errors: Array  # (2, k), the nonlinearity of the noise alone, and with the component's spread


def bend_of(dynamics: Dynamics, now: Gathered, gauge: Gauge) -> Bend:
    """Measure what the drift's slopes miss across the noise, and judge it as a probe would.

    That is a rate. It has been growing since the start of the leg, and the drift wears its effect
    off, so both together say how far it has moved the state.
    """
    time, centres, jacobians, solution, sds = now
    offsets, factors = kernels.bend_offsets(solution, _directions(sds.shape[1]))
    rates = dynamics.parting(time, centres, offsets, within_bounds=True)
    moves = kernels.bend_moves(rates, offsets, jacobians, time)
    thickness = kernels.damped_thickness(solution[0], sds)
    shifts, covs, errors, shares = kernels.judge_bend(
        moves, solution, thickness, dynamics.sizes(centres), gauge.floor, RADIUS
    )
    errors *= gauge.weight
    if dynamics.diffusion is not None:
        errors[0] += _IN_A_LEG * unevenness(dynamics, time, centres, factors, shares).trace(0, 1, 2)
    errors[1] += errors[0]
    return Bend(shifts, covs, thickness, errors)


@functools.lru_cache(maxsize=32)
def _directions(dim: int) -> Array:
    """Return the whitened noise and spread (2, 6 d + 1, d) at: the centre, ± each alone, and both.

    The directions are orthogonal, and mix all axes so that they meet any product.
    """
    one, other = (np.linalg.qr(normal_points(dim, dim, at) + np.eye(dim))[0] for at in (3, 47))
    noise, spread = np.kron([[1], [0], [1]], one), np.kron([[0], [1], [1]], other)
    rows = [np.vstack([np.zeros(dim), each, -each]) for each in (noise, spread)]
    return np.ascontiguousarray(RADIUS * np.array(rows))
