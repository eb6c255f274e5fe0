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
from gsf.base.arrays import Array, Indices, Mask
from gsf.base.stack import Stack, joined
from gsf.kernels.records import COUNT, MENU_HEAD
from gsf.step.likelihood.factor import Factor, NoValue
from gsf.step.likelihood.sample import Sample, first_sample, sampled
from gsf.step.search.clouds import FactorTarget, find_modes
from gsf.step.search.cover import cover
from gsf.step.search.directions import FEW_DIRECTIONS
from gsf.step.search.posterior import are_sound, fit_parents, more_modes, share_unseen
from gsf.step.search.target import Work, seen_and_unseen
from gsf.step.settings import DEFAULT_TOLERANCE, Settings

_NO_SPLIT = np.r_[np.ones(MENU_HEAD), 0.0, 0.0]
# In units of the negligible loss: the divergence from which a product is split, which is less on a
# line, where pieces are cheap; and the divergence left or the squared error, from which there is a
# search. From 1, the finer rule is tried.
_SPLIT, _SPLIT_ON_A_LINE, _SEARCHED = 0.12, 0.04, 4.0
_LOG_MEAN, _LEFT, _ERROR, _SHIFT, _WAS_SPLIT, _SHARE = range(6)


class Product(NamedTuple):
    """A mixture times a factor."""

    stack: Stack  # whose weights sum to the factor's mean; empty if that is 0
    parents: Indices  # the component that each piece came from
    facts: Array  # (6, k), of those; see `gsf.kernels.product.multiply`
    divergence: float = 0.0  # of the exact product from this one, as estimated
    error: float = 0.0  # of the rule
    shift: float = 0.0  # how far the components moved, in squared sds for each coordinate read
    splits: float = 0
    reached: bool = True
    unseen: float = 0.0  # the share of it in peaks that a search missed, as estimated
    is_cut_short: bool = False  # whether a search spent its budget

    @property
    def log_means(self) -> Array:
        """(k,), of the factor on each component."""
        return np.asarray(self.facts[_LOG_MEAN])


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
    if (sample := first_sample(stack, factor)) is None:
        if math.isfinite(log := factor(stack.means[:1]).item()) or (log < 0 and not scans):
            scaled = stack.scaled(log).weighted()
            return Product(scaled, np.arange(len(scaled)), np.full((1, len(stack)), log))
        sample = sampled(stack, factor, np.eye(stack.dim))
    read = np.asarray(sample.directions.any(axis=0))
    if not (True in stack.angles.tolist() and (rings := in_rings(stack, read))):
        return _climbed(stack, factor, sample, scans, settings)
    arcs, owners = rings
    product = _climbed(arcs, factor, sampled(arcs, factor, sample.directions), scans, settings)
    log_masses = np.full(len(stack), -np.inf)
    whole = product.stack
    parents = owners[product.parents]
    np.logaddexp.at(log_masses, owners, arcs.log_weights + product.log_means)
    if settings.splitter is None and len(whole):
        whole = joined([as_one(whole.take(parents == k)) for k in np.unique(parents)])
        parents = np.unique(parents)
    facts = (log_masses - stack.log_weights)[None]
    # An unknown angle is no surprise anywhere, however far an arc has moved.
    return product._replace(stack=whole, parents=parents, facts=facts, shift=0.0)


def _climbed(
    stack: Stack, factor: Factor, sample: Sample, scans: int, settings: Settings
) -> Product:
    """Take the rungs in turn."""
    read, product = sample.directions, _by_rule(stack, factor, sample, -math.inf, settings)
    # Beyond a grid's dimensions every rung has an error of its own, which grows with their number.
    loss = settings.negligible_loss * max(len(read) / 3, 1)
    if (due := _wanting(product, loss, settings)) is None:
        return product

    finer = sampled(some := stack.take(due), factor, read, True)
    better = _by_rule(some, factor, finer, _log_rest(stack, product, due), settings)
    product = _with(stack, product, due, better)
    # A search has the noise of its draws, and could not meet a tighter tolerance than this.
    least = max(DEFAULT_TOLERANCE / settings.tolerance, 1)
    due = _wanting(product, _SEARCHED * least * loss, settings)
    if due is None or not (scans or len(product.stack)):
        return product

    some, work = stack.take(due), Work.allowed_by(settings)
    work.spend(len(sample.states) + len(finer.states))
    target = FactorTarget(some, *seen_and_unseen(some, read), work, factor.__call__)
    # With no rank, what is read is known exactly.
    return _by_search(target, product, due, stack, scans, settings) if target.rank else product


def _by_rule(
    stack: Stack, factor: Factor, sample: Sample, log_rest: float, settings: Settings
) -> Product:
    read, rule, frames, states, logs = sample
    offer = _offer(len(frames), rank := len(read), settings)
    goal = (_SPLIT_ON_A_LINE if rank == 1 else _SPLIT) * settings.negligible_loss
    table, parents, facts, overall, has_faults = kernels.multiply(
        frames, stack.angles, *rule, logs, offer, log_rest, goal, settings.max_components // 2
    )
    if has_faults and log_rest == -math.inf:
        masses = np.outer(stack.normalised()[0].weights, np.exp(rule.packed[:, -3].ravel())).ravel()
        masses *= ~(logs < math.inf)
        if masses.sum() > factor.most_undefined:
            raise NoValue(states[masses.argmax()], masses.sum())
    return Product(Stack(table, stack.angles), parents, facts, *overall)


def _offer(count: int, rank: int, settings: Settings) -> Array:
    """Choose from the menu. More pieces hold a product's tails better, but need closer points."""
    if settings.splitter is None:
        return _NO_SPLIT
    mixands, room = (7, settings.budget // 2) if rank == 1 else (5, settings.max_components)
    most, menu, size = min(mixands, room // count), settings.menu, 0
    while size + 1 < len(menu) and menu.item(size + 1, COUNT) <= most:
        size += 1
    return cast(Array, menu[size])


def _wanting(product: Product, loss: float, settings: Settings) -> Mask | None:
    """Return the components that need the next rung, if the whole does."""
    is_coarse = not (product.error**2 <= loss and len(product.stack))
    is_crude = product.divergence > loss and settings.splitter is not None
    if not (is_coarse or is_crude):
        return None
    # Where the rule is too coarse, a component's share is no guide to what it hides.
    facts = product.facts
    due = is_coarse & ((facts[_ERROR] ** 2 > loss) | (facts[_LOG_MEAN] == -math.inf))
    due |= is_crude & (facts[_LEFT] * np.sqrt(facts[_SHARE]) > loss)
    return due if due.any() else None


def _log_rest(stack: Stack, product: Product, due: Mask) -> float:
    log_masses = (stack.log_weights + product.log_means)[~due]
    return float(np.logaddexp.reduce(log_masses, initial=-np.inf))


def _with(stack: Stack, product: Product, due: Mask, better: Product) -> Product:
    """Put a `better` product of the `due` components in place of theirs."""
    kept, facts = ~due[product.parents], product.facts.copy()
    facts[:_SHARE, due] = better.facts[:_SHARE]
    log_masses = stack.log_weights + facts[_LOG_MEAN]
    facts[_SHARE] = np.exp(log_masses - max(np.logaddexp.reduce(log_masses), -1e300))
    overall = *(facts[_LEFT:_WAS_SPLIT] @ facts[_SHARE]).tolist(), facts[_WAS_SPLIT].sum()
    parents = np.concatenate([product.parents[kept], np.flatnonzero(due)[better.parents]])
    return Product(joined([product.stack.take(kept), better.stack]), parents, facts, *overall)


def _by_search(
    target: FactorTarget, product: Product, due: Mask, stack: Stack, scans: int, settings: Settings
) -> Product:
    """Search the `due` components; one in which nothing is found keeps the pieces that it has."""
    log_rest = _log_rest(stack, product, due)
    if not len((modes := find_modes(target, scans if log_rest == -np.inf else 0)).parents):
        return product._replace(reached=not len(product.stack))
    # In many dimensions the survey is too sparse to tell the peaks apart.
    if is_sparse := target.rank > FEW_DIRECTIONS:
        modes = more_modes(target, modes)
    parts = fit_parents(target, peaks := cover(target, modes), settings, log_rest)
    stacks, facts = [], []
    for parent, mixture, divergence, _ in parts:
        shape, log_mean = mixture.normalised()
        shape = merging.merge(shape, 1) if settings.splitter is None else shape
        stacks.append(target.in_state_space(parent, shape.scaled(log_mean)))
        shift = np.mean(shape.moments()[0] ** 2)
        facts.append([log_mean, np.clip(divergence, 0.0, 10.0), 0.0, shift, len(shape) > 1])
    found = np.isin(np.arange(len(stack)), np.flatnonzero(due)[[each.parent for each in parts]])
    parents = np.repeat(np.arange(len(parts)), list(map(len, stacks)))
    product = _with(stack, product, found, Product(joined(stacks), parents, np.array(facts).T))
    unseen = share_unseen(target, modes, peaks, []) if is_sparse else 0.0
    return product._replace(
        reached=are_sound(target, parts, log_rest),
        unseen=unseen * product.facts[_SHARE, due].sum(),
        is_cut_short=target.work.is_spent,
    )
