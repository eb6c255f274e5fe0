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
from gsf.step.continuous.diffusion import around, both_ways
from gsf.step.continuous.dynamics import Dynamics
from gsf.step.continuous.flow import Path

_GAUSS = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
_NODES = *_GAUSS, 1.0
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
    # (3, k, d, d): the transitions, roots of what the components' own covariances have become, and
    # the covariances of the noise.
    solution: Array
    sds: Array  # (k, d), of the last two together; never zero


def gather(
    dynamics: Dynamics, factors: Array, path: Path, scales: Array, shares: Array
) -> Iterator[Gathered]:
    """Yield the solution after each panel. `scales` (d,) are typical sds; `shares` sum to 1."""
    solution = np.zeros((3, *factors.shape))
    solution[0], solution[1] = np.eye(len(scales)), factors
    # Matrices are compared and summed in `units`, the largest sds so far.
    sds = units = np.maximum(np.sqrt(np.square(solution[1]).sum(axis=2)), 1e-3 * scales)
    times, D = path.times.tolist(), dynamics.equation.density[None, None]
    done, h, length = 0.0, times[-1], times[-1]
    while done < length:
        reach = times[min(bisect.bisect(times, done) + _MOST_STEPS, len(times) - 1)]
        h = min(h, reach - done, dynamics.equation.max_step)
        h = length - done if done + 1.1 * h >= length else h
        nodes = [(s := done + node * h, kernels.on_path(*path, s)) for node in _NODES]
        J = _jacobians(dynamics, nodes, sds)
        rough = kernels.roughness(J, _CHANGES, units, h)
        if dynamics.diffusion is not None:
            _, spreads, covs = solution
            cloud = kernels.cholesky_stack(covs + spreads @ spreads.swapaxes(1, 2))[0]
            D = np.array([_density(dynamics, *at, cloud) for at in nodes])
            rates = D.diagonal(0, 2, 3)
            sizes = rates.mean(axis=0) + covs.diagonal(0, 1, 2) / (10 * h) + 1e-300
            changes = _CHANGES.dot(rates.reshape(3, -1)).reshape(2, *sizes.shape)
            rough += np.abs(changes / sizes).max(axis=(0, 2))
        excess = shares.dot(np.fmin(rough, 10)) / (_ROUGH * (h / length) ** 0.25) + 1e-9
        if excess > 1 and h > _FINEST * length:
            h *= max(0.8 / math.sqrt(excess), 0.2)
            continue
        crossed, widths, growth = kernels.cross_panel(solution, J, D, units, h)
        if shares.dot(np.fmin(growth, _MOST_GROWTH**4)) > _MOST_GROWTH and h > _FINEST * length:
            h /= 4
            continue
        # Slopes that were measured across next to nothing are mostly rounding.
        is_blind, units = not done and (widths > 1e4 * units).any(), np.fmax(units, widths)
        sds = units if is_blind else np.fmax(widths, 1e-9 * units)
        if not is_blind:
            solution, done = crossed, length if h == length - done else done + h
            yield Gathered(done, nodes[2][1], J[2], solution, sds)
            h *= min(0.9 / math.sqrt(excess), 5)


def as_gathered(dynamics: Dynamics, time: float, centres: Array, solution: Array) -> Gathered:
    """Return a `solution` that was found in another way, with the drift's slopes at its end."""
    sds = np.sqrt(np.square(solution[1]).sum(axis=2) + solution[2].diagonal(0, 1, 2))
    return Gathered(time, centres, _jacobians(dynamics, [(time, centres)], sds)[0], solution, sds)


def _jacobians(dynamics: Dynamics, nodes: list[tuple[float, Array]], sds: Array) -> Array:
    """Return the drift's slopes (n, k, d, d) at times and centres, by central differences."""
    steps = 1e-3 * sds + 1e-7 * np.fmax(dynamics.sizes(nodes[0][1]), dynamics.sizes(nodes[-1][1]))
    offsets = steps[:, None] * both_ways(sds.shape[1])
    return np.array([kernels.central_slopes(dynamics.parting(*at, offsets), steps) for at in nodes])


def _density(dynamics: Dynamics, s: float, centres: Array, factors: Array) -> Array:
    """Return the covariance (k, d, d) that the diffusion adds in a unit of time, on average."""
    roots = around(dynamics, s, centres, math.sqrt(factors.shape[1]) * factors)[1:]
    return np.asarray(np.mean(roots @ roots.swapaxes(-1, -2), axis=(0, 1)))
