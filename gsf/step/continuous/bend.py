"""How much a leg's noise feels the bend of the drift, which decides how long the leg may be."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.lattice import normal_points
from gsf.step.continuous.diffusion import RADIUS, unevenness
from gsf.step.continuous.dynamics import Dynamics
from gsf.step.continuous.gathering import Gathered, finite, settled, solved, turned

_DAMPED = 1e-3  # what a leg leaves of a direction that it has forgotten
_THICKNESS = 0.25  # of the variances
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
    alone: Array  # (k,), the nonlinearity that the noise meets by itself
    whole: Array  # (k,), and together with the component's own spread


def bend_of(dynamics: Dynamics, now: Gathered, gauge: Gauge) -> Bend:
    """Measure what the drift's slopes miss across the noise, and judge it as a probe would.

    That is a rate. It has been growing since the start of the leg, and the drift wears its effect
    off, so both together say how far it has moved the state.
    """
    time, centres, jacobians, _, spreads, covs, _ = now
    (count, dim, _), factors = covs.shape, kernels.cholesky_stack(covs)[0]
    of_noise, of_spread = _directions(dim)
    offsets = of_noise @ turned(factors) + of_spread @ turned(spreads)
    rates = dynamics.parting(time, centres, offsets, within_bounds=True)
    ahead, behind = rates[:, 1:].reshape(count, 2, 3, dim, dim).transpose(1, 2, 0, 3, 4)
    even = (ahead + behind) / 2
    odd = (ahead[0] - behind[0]) / 2 - offsets[:, 1 : 1 + dim] @ turned(jacobians)
    misses = finite(np.concatenate([even[0], odd, even[2] - even[1] - even[0]], axis=1))
    moves = settled(jacobians, time, turned(misses)) * (time / 2)
    shifts = moves[..., :dim].sum(axis=2) / RADIUS**2
    moves *= math.sqrt(2 * max(dim, 3) / 27)  # The few directions stand for all pairs of axes.
    left = moves[..., :dim] @ turned(moves[..., :dim])

    unit, thickness = covs + gauge.floor * spreads @ turned(spreads) + 1e-3 * left, _thickness(now)
    variances = unit.diagonal(0, 1, 2) + 1e-290
    rounding = 1e-12 * variances + (1e-12 * dynamics.sizes(centres)) ** 2 + 1e-290
    unit = unit + thickness + np.eye(dim) * rounding[:, None]
    errors = (moves * solved(unit, moves)).sum(axis=1)
    alone, mixed = errors[:, : 2 * dim].sum(axis=1), errors[:, 2 * dim :].sum(axis=1)
    trust, alone = 1 / (1 + alone[:, None] ** 2), gauge.weight * alone  # A large one is no guide.
    if dynamics.diffusion is not None:
        changes = unevenness(dynamics, time, centres, factors, covs.diagonal(0, 1, 2) / variances)
        alone += _IN_A_LEG * changes.trace(0, 1, 2)
    whole = alone + gauge.weight * mixed
    return Bend(shifts * trust, left * trust[..., None], thickness, alone, whole)


def _thickness(now: Gathered) -> Array:
    """Return some variance in the directions that the drift damps at once.

    A stiff drift presses the state onto a curved sheet of no thickness, which no Gaussian fits. But
    an error across it is forgotten too.
    """
    kept = finite(now.transitions * (now.sds[:, None] / now.sds[..., None] / _DAMPED))
    eye = np.eye(kept.shape[1])
    damped = np.clip(solved(eye + kept @ kept, eye[None]), -1, 1) * now.sds[..., None]
    return np.asarray(_THICKNESS * damped @ turned(damped))


@functools.lru_cache(maxsize=32)
def _directions(dim: int) -> tuple[Array, Array]:
    """Return the whitened noise and spread (6 d + 1, d) at: the centre, ± each alone, and both.

    The directions are orthogonal, and mix all axes so that they meet any product.
    """
    one, other = (np.linalg.qr(normal_points(dim, dim, at) + np.eye(dim))[0] for at in (3, 47))
    noise, spread = np.kron([[1], [0], [1]], one), np.kron([[0], [1], [1]], other)
    noise, spread = (RADIUS * np.vstack([np.zeros(dim), each, -each]) for each in (noise, spread))
    return np.asarray(noise, float), np.asarray(spread, float)
