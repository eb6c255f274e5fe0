"""The split of a step that no measurement follows: on until the tails are right too."""

import math

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, end_to_end
from gsf.base.stack import Stack
from gsf.kernels.records import COUNT, SIGMA
from gsf.step.settings import HEDGE, Settings, Tails
from gsf.step.shortfall import Shortfall
from gsf.step.split.aim import aim
from gsf.step.split.probe import Linearised, probe_children, with_terms
from gsf.step.split.refine import MARGIN, Candidates, room_for, split_round
from gsf.step.split.tail_error import TailError, precision_of, tail_errors
from gsf.step.split.worth import worth_in_prediction

_SCOUTS = 8  # the heaviest components, which look beyond their probes for all the others
# In nats. A fold or a kink leaves one component far off however fine the split, and only that one.
_MOST_BLAME = 3.0
_LATER_COUNTS = 5, 30
_MOST_POINTS = 256  # at which a merge is judged


def split_for_tails(
    first: Linearised, settings: Settings, tails: Tails, effort: float
) -> Linearised:
    """Do as `refine` does, but count the tails as much as the bulk, and their error as bend."""
    linear, model, reach = with_terms(first), first.model, tails.reach
    tolerance, budget = settings.tolerance / effort, room_for(model, settings, effort)
    allowed, precision = math.log1p(tolerance), precision_of(first.stack, reach)
    errors, looks_far = tail_errors(linear, precision, reach, False), False
    while True:
        table, bends = linear.table, linear.nonlinearities
        totals = bends + (errors.near + errors.far) * (settings.tolerance / tails.each_step)
        log_shares = np.log(_shares(table, reach) + np.exp(table[:, 0]))[:, None]
        shares, error, due = kernels.weigh_errors(
            totals[:, None], 0, log_shares, 1.0, MARGIN * allowed, -math.inf
        )
        if error > allowed and budget - len(table) >= settings.menu[0, COUNT] - 1:
            aims, best = _aims(linear, errors, due, totals, settings), np.argmax(shares)
            later = _later_sigma(errors, due[best], budget / len(table), tails, settings)
            # A single step may spend its room on a little gain, but not each of a forecast's many.
            heaviest = Linearised(table[due[best], None], model)
            worth = worth_in_prediction(heaviest, aims[best], budget) if tails.steps > 1 else 0.0
            tried = Candidates(due, shares, aims, worth, later)
            children, parents, staying = split_round(table, tried, error, allowed, budget, settings)
            if len(children):
                born = Linearised(probe_children(model, children, parents, table, tolerance), model)
                kept = errors.without(parents)
                errors = end_to_end([kept, tail_errors(born, precision, reach, looks_far)])
                splits = linear.splits + len(table) - len(staying)
                linear = linear._replace(table=np.concatenate([staying, born.table]), splits=splits)
                continue
        # What lies further out hardly matters while the probe itself finds so much.
        if looks_far or error > 1 or not _bends_far_out(linear, precision, tails):
            return _judged(linear, errors, tails)
        errors, looks_far = tail_errors(linear, precision, reach, True), True


def after_merging(
    shortfall: Shortfall, whole: Stack, merged: Stack, settings: Settings
) -> Shortfall:
    """Add what a reduction has done to the log density, if the tails matter."""
    if (tails := settings.tails) is None:
        return shortfall
    rows = slice(None, None, 1 + len(whole) // _MOST_POINTS)
    points, shares = whole.means[rows].copy(), _shares(whole.table, tails.reach)[rows]
    before, after = (kernels.log_densities(s.table, s.angles, points, 1.0) for s in (whole, merged))
    # The fourth power, since most of the harm is done to the few outermost components.
    changes = np.fmin(np.abs(after - before), _MOST_BLAME) ** 4
    merges = float(shares @ changes / shares.sum()) ** 0.25 / tails.allowed
    # The split had the headroom, and the error of merging falls about as fast as the cap rises.
    needed = max(2 * shortfall.needed / settings.headroom, len(merged) * merges / 2)
    return Shortfall(shortfall.bends, merges, needed)


def _shares(table: Array, reach: float) -> Array:
    """Share out (k,) alike among the components within the reach, and by weight beyond it."""
    log_edge = math.log(3 / len(table)) - reach**2 / 2
    alike = np.exp(np.clip(table[:, 0] - log_edge, -500, 0))
    return np.asarray(alike / alike.sum())


def _aims(
    linear: Linearised, errors: TailError, due: Indices, totals: Array, settings: Settings
) -> Array:
    """Aim as `aim` does, unless more of the error lies far out or in the direction of the tail.

    The second is so for a sum of many lognormals.
    """
    aims = aim(settings.criterion, linear.table, linear.model, due)
    aims[:, -3:] /= np.maximum(linear.nonlinearities[due, None], 1e-100)
    share = errors.pointed[due] / np.maximum(errors.near + errors.far, 1e-100)[due]
    is_pointed = share > 2 * (aims[:, -2] + aims[:, -1])
    is_pointed |= errors.far[due] > errors.near[due]
    own = np.column_stack([errors.pointers[due], 1 - share, 0 * share, share])
    aims[is_pointed] = own[is_pointed]
    aims[:, -3:] *= totals[due, None]
    return aims


def _later_sigma(
    errors: TailError, row: int, room: float, tails: Tails, settings: Settings
) -> float:
    """Return the width that each direction gets, if those that need a split share the `room`."""
    bends = np.linalg.eigvalsh(errors.bends[row])
    directions = np.sum(bends * errors.near[row] > tails.each_step * bends.sum())
    count = np.clip(room ** (1 / max(directions, 2)), *_LATER_COUNTS)
    return float(np.interp(count, settings.menu[:, COUNT], settings.menu[:, SIGMA]))


def _bends_far_out(linear: Linearised, precision: Array, tails: Tails) -> bool:
    rows = np.argsort(-linear.table[:, 0], kind="stable")[:_SCOUTS]
    errors = tail_errors(Linearised(linear.table[rows], linear.model), precision, tails.reach, True)
    return bool(errors.far.max() > tails.each_step)


def _judged(linear: Linearised, errors: TailError, tails: Tails) -> Linearised:
    """Fill in the nonlinearity, as any step reports it, and the shortfall."""
    table, column = linear.table, linear.columns.nonlinearity
    bend = kernels.weigh_errors(table, column, table, HEDGE, 0.0, -math.inf)[1]
    typical = math.sqrt(_shares(table, tails.reach) @ np.fmin(errors.largest(), _MOST_BLAME) ** 2)
    needed = float(len(table))
    if typical > tails.each_step:
        needed = float(errors.pieces(MARGIN * tails.each_step, tails.reach).sum())
    shortfall = Shortfall(bends=typical / tails.allowed, needed=needed)
    return linear._replace(nonlinearity=math.expm1(bend), shortfall=shortfall)
