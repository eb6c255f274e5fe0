"""A mixture times a factor, by the cheapest way that holds.

The rungs are a rule on each component, whose product is split if it is not Gaussian; a finer rule;
and a search, for what is narrower still, far out, or too intricate for a few pieces.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from gsf import kernels
from gsf.base import merging
from gsf.base.angles import as_one, in_rings
from gsf.base.arrays import Array, Indices, Mask, end_to_end
from gsf.base.stack import Stack, joined
from gsf.kernels.records import COUNT, MENU_HEAD
from gsf.step.likelihood.factor import Factor, NoValue
from gsf.step.likelihood.sample import Sample, first_sample, sampled
from gsf.step.search.clouds import FactorTarget, find_modes
from gsf.step.search.cover import Peaks, cover
from gsf.step.search.directions import FEW_DIRECTIONS
from gsf.step.search.posterior import are_sound, fit_parents, more_modes, share_unseen
from gsf.step.search.target import Work, seen_and_unseen
from gsf.step.settings import DEFAULT_TOLERANCE, Settings

_NO_SPLIT = np.r_[np.ones(MENU_HEAD), 0.0, 0.0]
# In units of the negligible loss: the divergence from which a product is split, which is less on a
# line, where pieces are cheap; and the divergence left or the squared error, from which there is a
# search. From 1, the finer rule is tried.
_SPLIT, _SPLIT_ON_A_LINE, _SEARCHED = 0.12, 0.04, 4.0
_MANY_PEAKS = 0.3  # nats left by a split, from which the rule may have agreed with itself by luck
_LOG_MEAN, _LEFT, _ERROR, _SHIFT, _WAS_SPLIT, _SHARE = range(6)


class Product(NamedTuple):
    """A mixture times a factor."""

    stack: Stack  # whose weights sum to the factor's mean; empty if that is 0
    log_means: Array  # (k,), of the factor on each component
    divergence: float = 0.0  # of the exact product from this one, as estimated
    shift: float = 0.0  # how far the components moved, in squared sds for each coordinate read
    splits: int = 0
    reached: bool = True
    unseen: float = 0.0  # the share of it in peaks that a search missed, as estimated
    is_cut_short: bool = False  # whether a search spent its budget


class _Pieces(NamedTuple):
    table: Array
    parents: Indices
    facts: Array  # (6, k); see `gsf.kernels.product.multiply`
    overall: tuple[float, ...]  # the mean divergence left, error and shift; the number of splits
    reached: bool = True
    unseen: float = 0.0
    is_cut_short: bool = False


def multiplied(stack: Stack, factor: Factor, settings: Settings, scans: int = 0) -> Product:
    """Multiply. If the factor seems to be 0 everywhere, so many `scans` look where it is not."""
    try:
        return _multiplied(stack, factor, settings, scans)
    except NoValue as lack:
        state, share = lack.args
    if (bare := factor.unmasked_at(state)) is None:
        raise factor.refusal(state, share)
    return multiplied(stack, bare, settings, scans)


def _multiplied(stack: Stack, factor: Factor, settings: Settings, scans: int) -> Product:
    if (sample := first_sample(stack, factor, settings)) is None:
        if math.isfinite(log := factor(stack.means[:1]).item()) or (log < 0 and not scans):
            return Product(stack.scaled(log).weighted(), np.full(len(stack), log))
        sample = sampled(stack, factor, np.eye(stack.dim))
    read = np.asarray(sample.directions.any(axis=0))
    if True in stack.angles.tolist() and (rings := in_rings(stack, read)):
        arcs, parents = rings
        sample = sampled(arcs, factor, sample.directions)
        pieces = _climbed(arcs, factor, sample, scans, settings)
        pieces = _of_rings(stack, arcs.log_weights, parents, pieces, settings)
    else:
        pieces = _climbed(stack, factor, sample, scans, settings)
    table, _, facts, (left, _, shift, splits) = pieces[:4]
    product = Stack(table, stack.angles)
    return Product(product, facts[_LOG_MEAN], left, shift, int(splits), *pieces[4:])


def _of_rings(
    stack: Stack, log_weights: Array, parents: Indices, pieces: _Pieces, settings: Settings
) -> _Pieces:
    """Make the pieces of arcs, which have those `log_weights` and `parents`, the `stack`'s own."""
    facts, whole = np.full((1, len(stack)), -np.inf), Stack(pieces.table, stack.angles)
    np.logaddexp.at(facts[_LOG_MEAN], parents, log_weights + pieces.facts[_LOG_MEAN])
    parents = parents[pieces.parents]
    if settings.splitter is None and len(whole):
        whole = joined([as_one(whole.take(parents == k)) for k in np.unique(parents)])
        parents = np.unique(parents)
    left, error, _, splits = pieces.overall
    # An unknown angle is no surprise anywhere, however far an arc has moved.
    overall = left, error, 0.0, splits
    return _Pieces(whole.table, parents, facts - stack.log_weights, overall, *pieces[4:])


def _climbed(
    stack: Stack, factor: Factor, sample: Sample, scans: int, settings: Settings
) -> _Pieces:
    """Take the rungs in turn."""
    read, pieces = sample.directions, _by_rule(stack, factor, sample, -math.inf, settings)
    # Beyond a grid's dimensions every rung has an error of its own, which grows with their number.
    loss = settings.negligible_loss * max(len(read) / 3, 1)

    if (due := _wanting(pieces, loss, settings)) is not None:
        some, log_rest = stack.take(due), _log_rest(stack, pieces, due)
        finer = sampled(some, factor, read, True)
        better = _by_rule(some, factor, finer, log_rest, settings)
        pieces = _with(stack, pieces, due, better.table, better.parents, better.facts)
        # A search has the noise of its draws, and could not meet a tighter tolerance than this.
        least = max(DEFAULT_TOLERANCE / settings.tolerance, 1)
        due = _wanting(pieces, _SEARCHED * least * loss, settings)
        if due is not None and (scans or len(pieces.table)):
            some, work = stack.take(due), Work.allowed_by(settings)
            work.spend(len(sample.states) + len(finer.states))
            target = FactorTarget(some, *seen_and_unseen(some, read), work, factor.__call__)
            if target.rank:  # Otherwise what is read is known exactly.
                pieces = _by_search(target, pieces, np.flatnonzero(due), stack, scans, settings)
    return pieces


def _by_rule(
    stack: Stack, factor: Factor, sample: Sample, log_rest: float, settings: Settings
) -> _Pieces:
    read, rule, frames, states, logs = sample
    offer = _offer(len(frames), rank := len(read), settings)
    goal = (_SPLIT_ON_A_LINE if rank == 1 else _SPLIT) * settings.negligible_loss
    table, parents, facts, overall, has_faults = kernels.multiply(
        frames, stack.angles, *rule, logs, offer, log_rest, goal, settings.max_components // 2
    )
    if has_faults and log_rest == -math.inf:
        masses = np.outer(stack.normalised()[0].weights, np.exp(rule.packed[:, -3].ravel())).ravel()
        masses *= ~(logs[: masses.size] < math.inf)
        if masses.sum() > factor.most_undefined:
            raise NoValue(states[masses.argmax()], masses.sum())
    return _Pieces(table, parents, facts, overall)


def _offer(count: int, rank: int, settings: Settings) -> Array:
    """Choose from the menu. More pieces hold a product's tails better, but need closer points."""
    if settings.splitter is None:
        return _NO_SPLIT
    mixands, room = (7, settings.budget // 2) if rank == 1 else (5, settings.max_components)
    most, menu, size = min(mixands, room // count), settings.menu, 0
    while size + 1 < len(menu) and menu.item(size + 1, COUNT) <= most:
        size += 1
    return cast(Array, menu[size])


def _wanting(pieces: _Pieces, loss: float, settings: Settings) -> Mask | None:
    """Return the components that need the next rung, if the whole does."""
    table, _, facts, (left, error, _, _) = pieces[:4]
    is_coarse = not (error**2 <= loss and len(table))
    is_crude = left > loss and settings.splitter is not None
    if not (is_coarse or is_crude):
        return None
    # Where the rule is too coarse, a component's share is no guide to what it hides.
    due = is_coarse & ((facts[_ERROR] ** 2 > loss) | (facts[_LOG_MEAN] == -math.inf))
    due |= is_crude & (facts[_LEFT] * np.sqrt(facts[_SHARE]) > loss)
    return due if due.any() else None


def _log_rest(stack: Stack, pieces: _Pieces, due: Mask) -> float:
    log_masses = (stack.log_weights + pieces.facts[_LOG_MEAN])[~due]
    return float(np.logaddexp.reduce(log_masses, initial=-np.inf))


def _with(
    stack: Stack, pieces: _Pieces, due: Mask, table: Array, parents: Indices, better: Array
) -> _Pieces:
    """Give the `due` components other pieces, and `better` facts."""
    kept, facts = ~due[pieces.parents], pieces.facts.copy()
    facts[:_SHARE, due] = better[:_SHARE]
    log_masses = stack.log_weights + facts[_LOG_MEAN]
    facts[_SHARE] = np.exp(log_masses - max(np.logaddexp.reduce(log_masses), -1e300))
    overall = *(facts[_LEFT:_WAS_SPLIT] @ facts[_SHARE]).tolist(), facts[_WAS_SPLIT].sum()
    parents = np.concatenate([pieces.parents[kept], np.flatnonzero(due)[parents]])
    return _Pieces(np.concatenate([pieces.table[kept], table]), parents, facts, overall)


def _by_search(
    target: FactorTarget,
    pieces: _Pieces,
    rows: Indices,
    stack: Stack,
    scans: int,
    settings: Settings,
) -> _Pieces:
    """Search some `rows`; one in which nothing is found keeps the pieces that it has."""
    facts, rank, is_sparse = pieces.facts[:, rows], target.rank, False
    log_rest = _log_rest(stack, pieces, np.isin(np.arange(len(stack)), rows))
    # Where a rule has found a product's mass and only its shape is wanting, the fit starts from the
    # prior. So it must not be far out in that.
    is_resolved = (facts[_ERROR] ** 2 <= _SEARCHED * settings.negligible_loss) & (facts[_LEFT] > 0)
    is_resolved &= (facts[_LEFT] < _MANY_PEAKS) & (facts[_SHIFT] < 1)
    resolved, lost = np.flatnonzero(is_resolved), np.flatnonzero(~is_resolved)
    units = np.tile(np.eye(rank), (len(resolved), 1, 1))
    peaks = Peaks(resolved, facts[_LOG_MEAN, resolved], 0 * units[:, 0], units)
    is_alone = log_rest == -np.inf and not len(resolved)
    if len(lost) and len((modes := find_modes(target, lost, scans if is_alone else 0)).parents):
        # In many dimensions the survey is too sparse to tell the peaks apart.
        if is_sparse := rank > FEW_DIRECTIONS:
            modes = more_modes(target, modes)
        peaks = end_to_end([peaks, cover(target, modes)])
    if not (parts := fit_parents(target, peaks, settings, log_rest)):
        return pieces._replace(reached=not len(pieces.table))
    tables, better = [], []
    for parent, mixture, divergence, _ in parts:
        shape, log_mean = mixture.normalised()
        shape = merging.merge(shape, 1) if settings.splitter is None else shape
        tables.append(target.in_state_space(parent, shape.scaled(log_mean)).table)
        shift = np.mean(shape.moments()[0] ** 2)
        better.append([log_mean, np.clip(divergence, 0.0, 10.0), 0.0, shift, len(shape) > 1])
    replaced = np.isin(np.arange(len(stack)), rows[[each.parent for each in parts]])
    parents = np.repeat(np.arange(len(parts)), list(map(len, tables)))
    pieces = _with(stack, pieces, replaced, np.concatenate(tables), parents, np.array(better).T)
    unseen = share_unseen(target, modes, peaks, []) if is_sparse else 0.0
    return pieces._replace(
        reached=are_sound(target, parts, log_rest),
        unseen=unseen * pieces.facts[_SHARE, rows[lost]].sum(),
        is_cut_short=target.work.is_spent,
    )
