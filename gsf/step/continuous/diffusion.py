"""Noise that depends on the state: how much it varies across a component, and the split for that.

A component gathers one covariance, so the skew that such noise makes lies only between components.
It is lost a little at each step however short the steps are, so their length hardly counts here.
"""

import functools
import math

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.step.continuous.dynamics import Dynamics
from gsf.step.settings import Settings
from gsf.step.split.refine import MARGIN, Candidates, split_round

RADIUS = math.sqrt(3)
_WEIGHT = 5.0  # of the squared relative change of the noise's sd, as a nonlinearity
_MOST_STEPS = 1000  # noise that would take more to double a variance is too faint to split for


def around(dynamics: Dynamics, s: float, centres: Array, steps: Array) -> Array:
    """Return the roots (3, d, k, d, w) at the centres, and each way along columns of `steps`.

    Where the diffusion is undefined, it is taken to have died out.
    """
    count, dim, _ = steps.shape
    states = dynamics.states(centres, both_ways(dim) @ steps.swapaxes(1, 2))
    roots = dynamics.roots(s, states).outputs.reshape(count, 2 * dim + 1, dim, -1).swapaxes(0, 1)
    roots = np.where(np.isfinite(roots), roots, 0.0)
    return np.concatenate([roots[[0] * dim], roots[1:]]).reshape(3, dim, count, dim, -1)


@functools.lru_cache(maxsize=32)
def both_ways(dim: int) -> Array:
    """Return the origin, a unit step along each axis, and then their opposites (2 d + 1, d)."""
    return np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])


def unevenness(
    dynamics: Dynamics,
    s: float,
    centres: Array,
    factors: Array,
    weights: Array | None,
    dt: float = 0.0,
) -> Array:
    """Return matrices (k, d, d) that say how much the noise changes along whitened directions.

    The change of each coordinate's noise counts by its `weights` (k, d), or by how much it matters
    over `dt`. The trace is a nonlinearity.
    """
    here, ahead, behind = roots = around(dynamics, s, centres, RADIUS * factors)
    rates = np.einsum("njkiw,njkiw->ki", roots, roots) / (3 * len(here)) + 1e-300
    if weights is None:
        weights = 1 / (1 + (factors**2).sum(axis=2) / (_MOST_STEPS * dt * rates + 1e-300))
    weights = _WEIGHT / RADIUS**2 * weights / rates
    odd, even = (ahead - behind) / 2, (ahead + behind) / 2 - here
    bowls = np.einsum("jkiw,jkiw,ki->kj", even, even, weights)
    return np.einsum("jkiw,lkiw,ki->kjl", odd, odd, weights) + bowls[:, None] * np.eye(len(here))


def split_for_diffusion(
    stack: Stack, dynamics: Dynamics, dt: float, tolerance: float, settings: Settings
) -> tuple[Stack, int]:
    """Split until the noise is even across each component; also return the splits."""
    splits, budget, allowed = 0, settings.budget, math.log1p(tolerance)
    while True:
        changes = unevenness(dynamics, 0.0, *dynamics.centred(stack), None, dt)
        totals = np.einsum("kii->k", changes)[:, None].copy()
        shares, error, due = kernels.weigh_errors(
            totals, 0, stack.table, settings.merge_hedge, MARGIN * allowed, -math.inf
        )
        if not error > allowed or budget <= len(stack):
            break
        sizes, directions = np.linalg.eigh(changes[due])
        along = sizes[:, -1]
        aims = np.column_stack([directions[..., -1], totals[due, 0] - along, along, 0 * along])
        tried = Candidates(due, shares, aims, 0.1)
        children, _, staying = split_round(stack.table, tried, error, allowed, budget, settings)
        if not len(children):
            break
        splits += len(stack) - len(staying)
        stack = Stack(np.concatenate([staying, children]), stack.angles, None, stack.chart)
    return stack, splits
