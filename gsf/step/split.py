"""The split: narrow the components, probe the children, and again, until the error is small."""

import math
from typing import NamedTuple

from gsf import kernels
from gsf.base.arrays import Array, Mask, Stack, joined, log_sum, rows_of
from gsf.kernels.records import Fit, Noise
from gsf.kernels.stencil import SCREEN
from gsf.step.aim import aim
from gsf.step.probe import Transform, fit_and_probe, probe_children
from gsf.step.settings import HEDGE, Settings

# Splitting aims at this share of the tolerance, so that one round usually meets it, and the next
# few steps need no split.
_MARGIN = 0.3
# The least share of a component's nonlinearity that a split must act on. In many dimensions every
# further component is dear; and a prediction keeps all that it makes, for later steps to probe.
_WORTHWHILE, _WORTHWHILE_IN_MANY = 0.1, {"update": 0.25, "prediction": 0.75}
# A component's own likelihood is only as good as its linear model, so the guess has heavy tails.
_DEGREES_OF_FREEDOM = 6.0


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
    transform: Transform, stack: Stack, settings: Settings, zs: Array | None, care: float
) -> Linearised:
    """Split where the function bends; given measurements `zs` (n, m), where one may come from.

    The tolerance bounds the error of the whole mixture and not of each component. Otherwise more
    room would mean lighter components, each too light to be worth a split, and a worse estimate.
    It is divided by `care`; under 1, that is also the share of the budget, and 0 only probes.
    """
    tolerance = settings.tolerance / care if care else math.inf
    fit, curvature = fit_and_probe(transform, stack, tolerance)
    if len(stack.means) == 1 and (only := curvature.nonlinearity.item()) <= tolerance:
        return Linearised(stack, fit, 0, only)
    if not care:
        return Linearised(stack, fit, 0, curvature.nonlinearity.max())

    splits, allowed = 0, math.log1p(tolerance)
    target, budget = _MARGIN * allowed, math.ceil(transform.budget * min(care, 1))
    least = _WORTHWHILE
    if transform.rule.first.stencil == SCREEN:
        least = _WORTHWHILE_IN_MANY["prediction" if zs is None else "update"]
    while True:
        log_shares = stack.log_weights
        if zs is not None:
            log_shares = guess_weights(
                stack, fit, transform.noise, zs, transform.call.output_angles
            )
            log_shares = log_shares[:, 0] if len(zs) == 1 else log_sum(log_shares.T)
        shares, error, due = kernels.weigh_errors(log_shares, HEDGE, curvature.nonlinearity, target)
        room = budget - len(shares)
        if not error > allowed or room < settings.menu.counts[0] - 1:
            break
        menu, price = settings.menu, allowed / budget
        directions, profiles = aim(settings.criterion, stack, curvature, due)
        # Where the error is spread over many directions, the whole budget could remove little.
        profiles[profiles[:, 0] > (1 - least) * curvature.nonlinearity[due]] = 0.0
        choices = kernels.allocate(shares[due], profiles, menu, error - target, price, room)
        children, parents, staying = kernels.split_components(stack, due, directions, choices, menu)
        if len(staying) == len(shares):
            break
        splits += len(shares) - len(staying)
        if zs is not None and transform.rule.first.stencil != SCREEN:
            # A likelihood would magnify the small errors of inherited curvature.
            child_fit, child_curvature = fit_and_probe(transform, children, tolerance)
        else:
            child_fit, child_curvature = probe_children(
                transform, children, parents, stack, curvature, tolerance
            )
        stack = joined([rows_of(stack, staying), children])
        fit = joined([rows_of(fit, staying), child_fit])
        curvature = joined([rows_of(curvature, staying), child_curvature])
    left = math.expm1(error)
    return Linearised(stack, fit, splits, left, left > settings.tolerance, curvature.nonlinearity)


def guess_weights(stack: Stack, fit: Fit, noise: Noise, zs: Array, angles: Mask) -> Array:
    """Guess the log posterior weight (k, n) of each component with each z, up to a constant."""
    return kernels.importance(stack.log_weights, fit, noise, zs, angles, _DEGREES_OF_FREEDOM)
