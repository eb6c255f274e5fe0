"""The split: narrow the components, probe the children, and again, until the error is small."""

import math
from typing import NamedTuple

from gsf import kernels
from gsf.base.arrays import Array, Stack, joined, rows_of
from gsf.kernels.records import Fit
from gsf.step.aim import aim
from gsf.step.probe import Transform, fit_and_probe
from gsf.step.settings import HEDGE, Settings

# Splitting aims at this share of the tolerance, so that one round usually meets it, and the next
# few steps need no split.
_MARGIN = 0.3


class Linearised(NamedTuple):
    """Components, their linear models, and what it took to get them."""

    stack: Stack
    fit: Fit
    splits: int = 0
    nonlinearity: float = 0.0
    budget_exhausted: bool = False
    left: Array | None = None  # (k,), the nonlinearity of each component, if there are several
    met_edge: bool = False  # whether the model was undefined at some point


def refine(
    transform: Transform, stack: Stack, settings: Settings, z: Array | None, care: float
) -> Linearised:
    """Split where the function bends; given a measurement `z`, where the posterior will be.

    The tolerance bounds the error of the whole mixture and not of each component. Otherwise more
    room would mean lighter components, each too light to be worth a split, and a worse estimate.
    With more `care` than 1, the tolerance is that many times tighter.
    """
    tolerance, noise = settings.tolerance / care, transform.noise
    fit, curvature = fit_and_probe(transform, stack, tolerance)
    if len(stack.means) == 1 and (only := curvature.nonlinearity.item()) <= tolerance:
        return Linearised(stack, fit, 0, only)

    splits, allowed = 0, math.log1p(tolerance)
    target = _MARGIN * allowed
    while True:
        log_shares = stack.log_weights
        if z is not None:
            log_shares = kernels.importance(log_shares, fit, noise, z, transform.call.output_angles)
        shares, error, due = kernels.weigh_errors(log_shares, HEDGE, curvature.nonlinearity, target)
        room = transform.budget - len(shares)
        if not error > allowed or room < settings.menu.counts[0] - 1:
            break
        menu, price = settings.menu, allowed / transform.budget
        directions, profiles = aim(settings.criterion, stack, curvature, due)
        choices = kernels.allocate(shares[due], profiles, menu, error - target, price, room)
        children, staying = kernels.split_components(stack, due, directions, choices, menu)
        if len(staying) == len(shares):
            break
        splits += len(shares) - len(staying)
        child_fit, child_curvature = fit_and_probe(transform, children, tolerance)
        stack = joined([rows_of(stack, staying), children])
        fit = joined([rows_of(fit, staying), child_fit])
        curvature = joined([rows_of(curvature, staying), child_curvature])
    left = math.expm1(error)
    return Linearised(stack, fit, splits, left, left > settings.tolerance, curvature.nonlinearity)
