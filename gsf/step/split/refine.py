"""The split: narrow the components, probe the children, and again, until the error is small."""

import math
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, log_sum
from gsf.kernels.records import COUNT
from gsf.kernels.stencil import SCREEN
from gsf.step.model.binding import StepModel
from gsf.step.settings import HEDGE, Settings
from gsf.step.split.aim import aim
from gsf.step.split.probe import Linearised, probe_as_needed, probe_children
from gsf.step.split.worth import worth_in_prediction, worth_in_update

# Splitting aims at this share of the tolerance, so that one round usually meets it, and the next
# few steps need no split.
MARGIN = 0.3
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
    table, model, _, splits, met_edge, _ = linear
    tolerance, column = settings.tolerance / effort, linear.columns.nonlinearity
    allowed, budget = math.log1p(tolerance), room_for(model, settings, effort)
    target, worth = MARGIN * allowed, 0.0
    least = _LEAST_LOG_WEIGHT if zs is None and not settings.is_final else -math.inf
    while True:
        log_shares = table
        if zs is not None and len(table) > 1:
            log_shares = kernels.importance(table, model.plan, zs, _DEGREES_OF_FREEDOM)
            log_shares = log_shares if log_shares.shape[1] == 1 else log_sum(log_shares.T)[:, None]
        shares, error, due = kernels.weigh_errors(table, column, log_shares, HEDGE, target, least)
        if not error > allowed or budget - len(table) < settings.menu[0, COUNT] - 1:
            break
        aims = aim(settings.criterion, table, model, due)
        heaviest = Linearised(table[due[best := shares.argmax()], None], model)
        if zs is not None:
            worth = worth_in_update(heaviest)
        elif not settings.is_final:
            worth = worth_in_prediction(heaviest, aims[best], budget)
        tried = Candidates(due, shares, aims, worth)
        children, parents, staying = split_round(table, tried, error, allowed, budget, settings)
        if not len(children):
            break
        splits += len(table) - len(staying)
        if zs is not None and model.rule.first.stencil != SCREEN:
            # Here many children bend unlike their parent, and would need a second call.
            table = probe_as_needed(model, children, tolerance)[0]
        else:
            table = probe_children(model, children, parents, table, tolerance)
        table = np.concatenate([staying, table]) if len(staying) else table
    return Linearised(table, model, math.expm1(error), splits, met_edge)


def room_for(model: StepModel, settings: Settings, effort: float) -> int:
    """Return the most components that a split may end with."""
    budget = settings.budget
    if model.inside is not None:
        budget = settings.budget_for(len(model.inside.terms), model.size)
    return math.ceil(budget * min(effort, 1))


class Candidates(NamedTuple):
    """The c rows of a table that a round of splits should try."""

    rows: Indices
    shares: Array
    aims: Array  # (c, d + 3), see `aim`
    worth: float  # the least share of its parent's nonlinearity that a split must act on
    later_sigma: float = 0.6  # the width of the later splits that room is kept for


def split_round(
    table: Array, due: Candidates, error: float, allowed: float, budget: int, settings: Settings
) -> tuple[Array, Indices, Array]:
    """Split where that removes the most `error`; return children, their parents and the rest."""
    rows, shares, aims, worth, later_sigma = due
    excess, price, menu = error - MARGIN * allowed, allowed / budget, settings.menu
    spare = budget - len(table)
    choices = kernels.allocate(shares, aims, menu, worth, excess, price, spare, later_sigma)
    return kernels.split_components(table, rows, aims, choices, menu)


def guess_weights(linear: Linearised, zs: Array) -> Array:
    """Guess the log posterior weight (k, n) of each component with each z, up to a constant."""
    return kernels.importance(linear.table, linear.model.plan, zs, _DEGREES_OF_FREEDOM)
