"""The noise that each component gathers along its path.

The drift is linearised along the path of the component's centre, and that linear equation is solved
panel by panel. Each is two exact halves with fixed matrices. That is the fourth-order Magnus method
of Blanes and Moan (Appl. Numer. Math. 56, 2006), and is stable however stiff the drift.
"""

import bisect
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.exponential import discretised
from gsf.step.continuous.diffusion import around, both_ways
from gsf.step.continuous.dynamics import Dynamics
from gsf.step.continuous.flow import Path

_GAUSS = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
_NODES = *_GAUSS, 1.0
_BEYOND = 1 / math.sqrt(3) - 0.5  # how far the halves' matrices lie outside those at the nodes
# From values at the nodes: their change, and eight times the last one's distance from a line.
_CHANGES = np.array([[-1, 0, 1], [8 * _GAUSS[0] * math.sqrt(3), -8 * _GAUSS[1] * math.sqrt(3), 8]])
_ROUGH = 1.0  # the most of those that a single panel may hold; each of many may hold less
_MOST_STEPS = 32  # of the integrator in a panel, so that it cannot span a whole cycle
_MOST_GROWTH = 30.0  # in a panel, so that a bend is met before the noise overflows
_FINEST = 1e-4  # of a leg; a jump stays rough in any panel


class Gathered(NamedTuple):
    """The linear solution for k components, from the start of a leg to `time`."""

    time: float
    centres: Array  # (k, d)
    jacobians: Array  # (k, d, d), of the drift there
    transitions: Array  # (k, d, d)
    spreads: Array  # (k, d, d), roots of what the components' own covariances have become
    covs: Array  # (k, d, d), of the noise
    sds: Array  # (k, d), of both together; never zero


def gather(
    dynamics: Dynamics, factors: Array, path: Path, scales: Array, shares: Array
) -> Iterator[Gathered]:
    """Yield the solution after each panel. `scales` (d,) are typical sds; `shares` sum to 1."""
    covs, spreads, transitions = np.zeros(factors.shape), factors, np.eye(len(scales))
    # Matrices are compared and summed in `units`, the largest sds so far.
    sds = units = np.maximum(np.sqrt(np.square(factors).sum(axis=2)), 1e-3 * scales)
    done, h, length = 0.0, path.times[-1], path.times[-1]
    while done < length:
        reach = path.times[min(bisect.bisect(path.times, done) + _MOST_STEPS, len(path.times) - 1)]
        h = min(h, reach - done, dynamics.equation.max_step)
        h = length - done if done + 1.1 * h >= length else h
        nodes = [(s := done + node * h, path.at(s)) for node in _NODES]
        J, D = np.array([_jacobians(dynamics, *at, sds) for at in nodes]), dynamics.equation.density
        ratios, products = units[:, None] / units[..., None], units[:, None] * units[..., None]
        rough = np.abs(settled(J[2], h, h * _changes(J)) * ratios).max(axis=(0, 2, 3))
        if dynamics.diffusion is not None:
            cloud = kernels.cholesky_stack(covs + spreads @ turned(spreads))[0]
            D = np.array([_density(dynamics, *at, cloud) for at in nodes])
            rates, D = D.diagonal(0, 2, 3), D[:2]
            sizes = rates.mean(axis=0) + covs.diagonal(0, 1, 2) / (10 * h) + 1e-300
            rough += np.abs(_changes(rates) / sizes).max(axis=(0, 2))
        excess = shares.dot(np.fmin(rough, 10)) / (_ROUGH * (h / length) ** 0.25) + 1e-9
        if excess > 1 and h > _FINEST * length:
            h *= max(0.8 / math.sqrt(excess), 0.2)
            continue
        halves = J[:2] + _BEYOND * (J[:2] - J[1::-1])
        F, Q = discretised(finite(halves * ratios), D / products, h / 2, 3)
        F, Q = F / ratios, Q * products
        whole = F[1] @ F[0]
        growth = np.fmin(np.abs(whole.diagonal(0, 1, 2)).max(axis=1), _MOST_GROWTH**4)
        if shares.dot(growth) > _MOST_GROWTH and h > _FINEST * length:
            h /= 4
            continue
        noise = whole @ covs @ turned(whole) + F[1] @ Q[0] @ turned(F[1]) + Q[1]
        widths = np.sqrt(noise.diagonal(0, 1, 2) + np.square(whole @ spreads).sum(axis=2))
        # Slopes that were measured across next to nothing are mostly rounding.
        is_blind, units = not done and (widths > 1e4 * units).any(), np.fmax(units, widths)
        sds = units if is_blind else np.fmax(widths, 1e-9 * units)
        if not is_blind:
            covs, spreads, transitions = noise, whole @ spreads, whole @ transitions
            done = length if h == length - done else done + h
            yield Gathered(done, nodes[2][1], J[2], transitions, spreads, covs, sds)
            h *= min(0.9 / math.sqrt(excess), 5)


def _changes(values: Array) -> Array:
    return np.asarray(_CHANGES.dot(values.reshape(3, -1)).reshape(2, *values.shape[1:]))


def _jacobians(dynamics: Dynamics, s: float, centres: Array, sds: Array) -> Array:
    """Return the drift's slopes (k, d, d), by central differences; zero where it is undefined."""
    dim, steps = sds.shape[1], (1e-3 * sds + 1e-7 * dynamics.sizes(centres))[:, None]
    rates = dynamics.parting(s, centres, steps * both_ways(dim))
    ahead, behind = rates[:, 1 : 1 + dim], rates[:, 1 + dim :]
    if not math.isfinite((rises := ahead - behind).sum()):  # At an edge, one side must do.
        rises = np.where(np.isfinite(rises), rises, 2 * (finite(ahead) - finite(behind)))
    return turned(rises) / (2 * steps)


def _density(dynamics: Dynamics, s: float, centres: Array, factors: Array) -> Array:
    """Return the covariance (k, d, d) that the diffusion adds in a unit of time, on average."""
    roots = around(dynamics, s, centres, math.sqrt(factors.shape[1]) * factors)[1:]
    return np.asarray(np.mean(roots @ turned(roots), axis=(0, 1)))


def settled(jacobians: Array, h: float, pushes: Array) -> Array:
    """Return (I − J h/2)⁻¹ `pushes`: about what is left of them, once the drift has answered."""
    # Not quite a half, so that round numbers do not make it singular.
    return solved(np.eye(jacobians.shape[1]) - 0.4987 * h * jacobians, pushes)


def solved(matrices: Array, sides: Array) -> Array:
    """Solve linear equations (k, d, d), of which some may be singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, sides), float)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.pinv(finite(matrices)) @ sides)


def finite(values: Array) -> Array:
    """Return the values, with zero for those that are not finite."""
    return np.where(np.isfinite(values), values, 0.0)


def turned(matrices: Array) -> Array:
    """Return the transposes."""
    return matrices.swapaxes(-1, -2)
