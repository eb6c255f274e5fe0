"""The noise that each component gathers along its path, and how much that noise feels a bend.

The drift is linearised along the path of the component's centre, and that linear equation is solved
panel by panel. Each is two exact halves with fixed matrices: the fourth-order Magnus method
of Blanes and Moan (Appl. Numer. Math. 56, 2006), and is stable however stiff the drift.
"""

import bisect
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.exponential import discretised
from gsf.base.lattice import normal_points
from gsf.step.continuous.diffusion import RADIUS, around, both_ways, unevenness
from gsf.step.continuous.dynamics import Dynamics
from gsf.step.continuous.flow import Path

_NODES = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6, 1.0  # Gauss's, and the panel's end
_BEYOND = 1 / math.sqrt(3) - 0.5  # how far the halves' matrices lie outside those at the nodes
_CHANGES = np.array([[-1.0, 0.0, 1.0], 8 * np.array([0.366025404, -1.366025404, 1.0])])
_ROUGH = 0.5  # the change that a single panel may hold; each of many may hold less
_MOST_STEPS = 32  # of the integrator in a panel, so that it cannot span a whole cycle
_LEG = 0.15
_FINEST = 1e-4  # of a leg; a jump stays rough in any panel


class Gathered(NamedTuple):
    """The linear solution for k components, from the start of a leg to `time`."""

    time: float
    centres: Array  # (k, d)
    spreads: Array  # (k, d, d), roots of what the components' own covariances have become
    covs: Array  # (k, d, d), of the noise
    jacobians: Array  # (k, d, d), at the centres
    last: Array  # (k, d, d), the transition over the last panel


class Bend(NamedTuple):
    """What the linear solution leaves out, for k components."""

    shifts: Array  # (k, d), of the mean
    covs: Array  # (k, d, d)
    alone: Array  # (k,), the nonlinearity that the noise meets by itself
    whole: Array  # (k,), and together with the component's own spread


def gather(
    dynamics: Dynamics, spreads: Array, path: Path, scales: Array, shares: Array
) -> Iterator[Gathered]:
    """Yield the solution after each panel. `scales` (d,) are typical sds."""
    covs, length, done = np.zeros(spreads.shape), path.times[-1], 0.0
    sds = units = np.maximum(np.sqrt(np.square(spreads).sum(axis=2)), 1e-3 * scales)
    h = length
    while done < length:
        reach = path.times[min(bisect.bisect(path.times, done) + _MOST_STEPS, len(path.times) - 1)]
        h = min(h, reach - done, dynamics.equation.max_step)
        h = length - done if done + 1.1 * h >= length else h
        nodes = [(s := done + node * h, path.at(s)) for node in _NODES]
        J, D = np.array([_jacobians(dynamics, *at, sds) for at in nodes]), dynamics.equation.density
        ratios, products = units[:, None] / units[..., None], units[:, None] * units[..., None]
        rough = np.abs(_settled(J[2], h, h * _changes(J)) * ratios).max(axis=(0, 2, 3))
        if dynamics.diffusion is not None:
            cloud = _factors(covs + spreads @ _turned(spreads))
            D = np.array([_density(dynamics, *at, cloud) for at in nodes])
            rates, D = np.einsum("nkii->nki", D), D[:2]
            sizes = rates.mean(axis=0) + np.einsum("kii->ki", covs) / (10 * h) + 1e-300
            rough += np.abs(_changes(rates) / sizes).max(axis=(0, 2))
        excess = shares @ np.fmin(rough, 10) / (_ROUGH * (h / length) ** 0.25) + 1e-9
        if excess > 1 and h > _FINEST * length:
            h *= max(0.8 / math.sqrt(excess), 0.2)
            continue
        halves = J[:2] + _BEYOND * (J[:2] - J[1::-1])
        F, Q = discretised(_finite(halves * ratios), D / products, h / 2, 3)
        F, Q = F / ratios, Q * products
        last = F[1] @ F[0]
        after = last @ covs @ _turned(last) + F[1] @ Q[0] @ _turned(F[1]) + Q[1], last @ spreads
        widths = np.sqrt(np.einsum("kii->ki", after[0]) + np.square(after[1]).sum(axis=2))
        # Slopes that were measured across next to nothing are mostly rounding.
        is_blind, units = not done and (widths > 1e4 * units).any(), np.fmax(units, widths)
        sds = units if is_blind else np.fmax(widths, 1e-9 * units)
        if not is_blind:
            (covs, spreads), done = after, length if h == length - done else done + h
            yield Gathered(done, nodes[2][1], spreads, covs, J[2], last)
            h *= min(0.9 / math.sqrt(excess), 5)


def _changes(values: Array) -> Array:
    """Return how much `values` (3, ...) at the nodes change, and how far that is from a line."""
    return np.asarray(_CHANGES.dot(values.reshape(3, -1)).reshape(2, *values.shape[1:]))


def _jacobians(dynamics: Dynamics, s: float, centres: Array, sds: Array) -> Array:
    """Return the drift's slopes (k, d, d), by central differences; zero where it is undefined."""
    dim, quaternions = sds.shape[1], dynamics.quaternions
    sizes = np.abs(centres if quaternions is None else centres[:, quaternions.kept])
    steps = (1e-3 * sds + 1e-7 * sizes)[:, None]
    if quaternions is not None:
        steps[..., quaternions.triples] = 1e-4
    rates = dynamics.parting(s, centres, steps * both_ways(dim))
    ahead, behind = rates[:, 1 : 1 + dim], -rates[:, 1 + dim :]
    if not math.isfinite(rates.sum()):  # At an edge, one side must do.
        ahead, behind = (
            _finite(np.where(a - a == 0, a, b)) for a, b in ((ahead, behind), (behind, ahead))
        )
    return _turned(ahead + behind) / (2 * steps)


def _density(dynamics: Dynamics, s: float, centres: Array, factors: Array) -> Array:
    """Return the covariance (k, d, d) that the diffusion adds in a unit of time, on average."""
    roots = around(dynamics, s, centres, math.sqrt(factors.shape[1]) * factors)[1:]
    return np.mean(roots @ _turned(roots), axis=(0, 1))


def bend_of(dynamics: Dynamics, now: Gathered, floor: float) -> Bend:
    """Measure what the drift's slopes miss across the noise, and judge it as a probe would.

    That is a rate. It has been growing since the start of the leg, and the drift wears its effect
    off, so both together say how far it has moved the state.
    """
    time, centres, spreads, covs, jacobians, _ = now
    count, dim, _ = covs.shape
    own, other = _frames(dim)
    factors = _factors(covs)
    v, u = own @ _turned(factors), other @ _turned(spreads)
    steps = np.concatenate([v, u, u + v], axis=1)
    rates = dynamics.parting(time, centres, np.concatenate([0 * v[:, :1], steps, -steps], axis=1))
    ahead, behind = rates[:, 1:].reshape(count, 2, 3, dim, dim).transpose(1, 2, 0, 3, 4)
    even = (ahead + behind) / 2
    odd = (ahead[0] - behind[0]) / 2 - v @ _turned(jacobians)
    misses = _finite(np.concatenate([even[0], odd, even[2] - even[1] - even[0]], axis=1))
    moves = _settled(jacobians, time, _turned(misses)) * (time / 2)
    shifts = moves[..., :dim].sum(axis=2) / RADIUS**2
    moves *= math.sqrt(2 * max(dim, 3) / 27)  # The few directions stand for all pairs of axes.
    left = moves[..., :dim] @ _turned(moves[..., :dim])

    unit = covs + floor * spreads @ _turned(spreads) + 1e-3 * left
    variances = np.einsum("kii->ki", unit)
    sizes = (
        centres
        if dynamics.quaternions is None
        else 1 + np.abs(centres[:, dynamics.quaternions.kept])
    )
    unit += (
        thickness(now) + np.eye(dim) * (1e-12 * variances + (1e-12 * sizes) ** 2 + 1e-290)[:, None]
    )
    errors = (moves * _solved(unit, moves)).sum(axis=1)
    alone = errors[:, : 2 * dim].sum(axis=1)
    # A correction that is not small means nothing.
    trust = 1 / (1 + alone**2)
    if dynamics.diffusion is not None:
        noisy = np.einsum("kii->ki", covs) / (variances + 1e-300)
        alone += _LEG * np.einsum("kii->k", unevenness(dynamics, time, centres, factors, noisy))
    whole = alone + errors[:, 2 * dim :].sum(axis=1)
    return Bend(shifts * trust[:, None], left * trust[:, None, None], alone, whole)


def thickness(now: Gathered) -> Array:
    """Return a covariance (k, d, d) that counts as noise in the directions that the drift damps."""
    return np.zeros_like(now.covs)


def _settled(jacobians: Array, h: float, pushes: Array) -> Array:
    """Return (I − J h/2)⁻¹ `pushes`: what is left of them, after the drift's answer over h."""
    return _solved(np.eye(jacobians.shape[1]) - 0.4987 * h * jacobians, pushes)


def _solved(matrices: Array, sides: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(matrices, sides), float)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(_finite(matrices)) @ sides


@functools.lru_cache(maxsize=32)
def _frames(dim: int) -> tuple[Array, Array]:
    """Return two sets of orthogonal directions (d, d) that mix all axes, to meet any product."""
    one, other = (
        np.linalg.qr(normal_points(dim, dim, start) + np.eye(dim))[0] for start in (3, 47)
    )
    return np.asarray(RADIUS * one, float), np.asarray(RADIUS * other, float)


def _factors(covs: Array) -> Array:
    return kernels.cholesky_stack(covs)[0]


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _turned(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)
