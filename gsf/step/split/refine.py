"""The split: narrow the components, probe the children, and again, until the error is small."""

import math

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, log_sum
from gsf.kernels.records import COUNT
from gsf.kernels.stencil import SCREEN
from gsf.step.model.binding import StepModel
from gsf.step.settings import HEDGE, Settings
from gsf.step.split.aim import aim
from gsf.step.split.probe import Linearised, fit_and_probe, probe_children

# Splitting aims at this share of the tolerance, so that one round usually meets it, and the next
# few steps need no split.
MARGIN = 0.3
# In many dimensions every further component is dear, so a split must act on a share of its parent's
# nonlinearity. The more outputs there are, the more directions share the error.
_WORTHWHILE = 0.25, 0.75
# A component's own likelihood is only as good as its linear model, so the guess has heavy tails.
_DEGREES_OF_FREEDOM = 6.0
# Where f bends so much that a component's image is far from Gaussian, a whole mode may hide in it,
# for the next measurements to favour. However light, it counts as having this weight.
_LEAST_LOG_WEIGHT = math.log(0.03)


def refine(linear: Linearised, settings: Settings, zs: Array | None, effort: float) -> Linearised:
    """Split where the function bends; given measurements `zs`, where one may come from.

    The tolerance bounds the error of the whole mixture and not of each component. Otherwise more
    room would mean lighter components, each too light to be worth a split, and a worse estimate.
    It is divided by `effort`; under 1, that is also the share of the budget.
    """
    table, model, _, splits, met_edge = linear
    tolerance, column = settings.tolerance / effort, linear.columns.nonlinearity
    allowed, budget = math.log1p(tolerance), settings.budget
    if model.inside is not None:
        budget = settings.budget_for(len(model.inside.terms), model.size)
    target, budget = MARGIN * allowed, math.ceil(budget * min(effort, 1))
    least = _LEAST_LOG_WEIGHT if zs is None and not settings.is_final else -math.inf
    while True:
        log_shares = table
        if zs is not None and len(table) > 1:
            log_shares = kernels.importance(table, model.plan, zs, _DEGREES_OF_FREEDOM)
            log_shares = log_shares if log_shares.shape[1] == 1 else log_sum(log_shares.T)[:, None]
        shares, error, due = kernels.weigh_errors(table, column, log_shares, HEDGE, target, least)
        if not error > allowed or budget - len(table) < settings.menu[0, COUNT] - 1:
            break
        menu, aims = settings.menu, aim(settings.criterion, table, model, due)
        choices = choose_splits(shares, aims, error, allowed, budget, len(table), model, settings)
        children, parents, staying = kernels.split_components(table, due, aims, choices, menu)
        if not len(children):
            break
        splits += len(table) - len(staying)
        if zs is not None and model.rule.first.stencil != SCREEN:
            # Here many children bend unlike their parent, and would need a second call.
            table = fit_and_probe(model, children, tolerance)[0]
        else:
            table = probe_children(model, children, parents, table, tolerance)
        table = np.concatenate([staying, table]) if len(staying) else table
    return Linearised(table, model, math.expm1(error), splits, met_edge)


def choose_splits(
    shares: Array,
    aims: Array,
    error: float,
    allowed: float,
    budget: int,
    count: int,
    model: StepModel,
    settings: Settings,
) -> Indices:
    """Choose an entry of the menu, or -1, for each candidate among `count` components."""
    least = 0.0
    if model.rule.first.stencil == SCREEN:
        least = float(np.clip(model.width / 8, *_WORTHWHILE))
    excess, price = error - MARGIN * allowed, allowed / budget
    return kernels.allocate(shares, aims, settings.menu, least, excess, price, budget - count)


def guess_weights(linear: Linearised, zs: Array) -> Array:
    """Guess the log posterior weight (k, n) of each component with each z, up to a constant."""
    return kernels.importance(linear.table, linear.model.plan, zs, _DEGREES_OF_FREEDOM)
