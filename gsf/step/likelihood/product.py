"""A mixture times a factor, by the cheapest way that holds.

The rungs are a rule on each component, whose product is split if it is not Gaussian; a finer rule;
and a search, for what is narrower still, far out, or too intricate for a few pieces.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from gsf import kernels
from gsf.base.angles import as_one, in_rings
from gsf.base.arrays import Array, Indices, Mask
from gsf.base.stack import Stack, joined
from gsf.kernels.records import COUNT, MENU_HEAD
from gsf.step.likelihood.factor import Factor
from gsf.step.likelihood.sample import Sample, first_sample, sampled
from gsf.step.likelihood.search import Frames, search
from gsf.step.search.target import seen_and_unseen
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


class _Pieces(NamedTuple):
    table: Array
    parents: Indices
    facts: Array  # (6, k); see `gsf.kernels.product.multiply`
    overall: tuple[
        float, ...
    ]  # the mean divergence left, error and shift, and the number of splits
    reached: bool = True
    unseen: float = 0.0


def multiplied(stack: Stack, factor: Factor, settings: Settings, hunts: int = 0) -> Product:
    """Multiply. If the factor seems to be 0 everywhere, so many `hunts` look where it is not."""
    if (sample := first_sample(stack, factor, settings)) is None:
        if math.isfinite(log := factor(stack.means[:1]).item()) or (log < 0 and not hunts):
            return Product(stack.scaled(log).weighted(), np.full(len(stack), log))
        sample = sampled(stack, factor, stack.dim * (True,))
    if True in stack.angles.tolist() and (rings := in_rings(stack, np.array(sample.read))):
        arcs, parents = rings
        sample = sampled(arcs, factor, sample.read)
        pieces = _climbed(arcs, factor, sample, hunts, settings)
        pieces = _of_rings(stack, arcs.log_weights, parents, pieces, settings)
    else:
        pieces = _climbed(stack, factor, sample, hunts, settings)
    table, _, facts, (left, _, shift, splits), reached, unseen = pieces
    product = Stack(table, stack.angles)
    return Product(product, facts[_LOG_MEAN], left, shift, int(splits), reached, unseen)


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
    stack: Stack, factor: Factor, sample: Sample, hunts: int, settings: Settings
) -> _Pieces:
    """Take the rungs in turn."""
    read, pieces = sample.read, _by_rule(stack, factor, sample, -math.inf, settings)
    # Beyond a grid's dimensions every rung has an error of its own, which grows with their number.
    loss = settings.negligible_loss * max(sum(read) / 3, 1)

    if (needy := _needy(pieces, loss, settings)) is not None:
        some, log_rest = stack.take(needy), _log_rest(stack, pieces, needy)
        better = _by_rule(some, factor, sampled(some, factor, read, True), log_rest, settings)
        pieces = _with(stack, pieces, needy, better.table, better.parents, better.facts)
        # A search has the noise of its draws, and could not meet a tighter tolerance than this.
        least = max(DEFAULT_TOLERANCE / settings.tolerance, 1)
        needy = _needy(pieces, _SEARCHED * least * loss, settings)
        if needy is not None and (hunts or len(pieces.table)):
            pieces = _by_search(stack, factor, read, pieces, needy, hunts, settings)
    return pieces


def _by_rule(
    stack: Stack, factor: Factor, sample: Sample, log_rest: float, settings: Settings
) -> _Pieces:
    read, rule, frames, states, logs = sample
    offer = _offer(len(frames), rank := sum(read), settings)
    goal = (_SPLIT_ON_A_LINE if rank == 1 else _SPLIT) * settings.negligible_loss
    table, parents, facts, overall, has_faults = kernels.multiply(
        frames, stack.angles, *rule, logs, offer, log_rest, goal, settings.max_components // 2
    )
    if has_faults and log_rest == -math.inf:
        masses = np.outer(stack.normalised()[0].weights, np.exp(rule.packed[:, -3].ravel())).ravel()
        masses *= ~(logs[: masses.size] < math.inf)
        if masses.sum() > factor.most_undefined:
            raise factor.refusal(states[masses.argmax()], masses.sum())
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


def _needy(pieces: _Pieces, loss: float, settings: Settings) -> Mask | None:
    """Return the components that need the next rung, if the whole does."""
    table, _, facts, (left, error, _, _) = pieces[:4]
    is_coarse = not (error**2 <= loss and len(table))
    is_crude = left > loss and settings.splitter is not None
    if not (is_coarse or is_crude):
        return None
    # Where the rule is too coarse, a component's share is no guide to what it hides.
    needy = is_coarse & ((facts[_ERROR] ** 2 > loss) | (facts[_LOG_MEAN] == -math.inf))
    needy |= is_crude & (facts[_LEFT] * np.sqrt(facts[_SHARE]) > loss)
    return needy if needy.any() else None


def _log_rest(stack: Stack, pieces: _Pieces, needy: Mask) -> float:
    log_masses = (stack.log_weights + pieces.facts[_LOG_MEAN])[~needy]
    return float(np.logaddexp.reduce(log_masses, initial=-np.inf))


def _with(
    stack: Stack, pieces: _Pieces, needy: Mask, table: Array, parents: Indices, better: Array
) -> _Pieces:
    """Give the `needy` components other pieces, and `better` facts."""
    kept, facts = ~needy[pieces.parents], pieces.facts.copy()
    facts[:_SHARE, needy] = better[:_SHARE]
    log_masses = stack.log_weights + facts[_LOG_MEAN]
    facts[_SHARE] = np.exp(log_masses - max(np.logaddexp.reduce(log_masses), -1e300))
    overall = *(facts[_LEFT:_WAS_SPLIT] @ facts[_SHARE]).tolist(), facts[_WAS_SPLIT].sum()
    parents = np.concatenate([pieces.parents[kept], np.flatnonzero(needy)[parents]])
    return _Pieces(np.concatenate([pieces.table[kept], table]), parents, facts, overall)


def _by_search(
    stack: Stack,
    factor: Factor,
    read: tuple[bool, ...],
    pieces: _Pieces,
    needy: Mask,
    hunts: int,
    settings: Settings,
) -> _Pieces:
    """Search the needy components; one in which nothing is found keeps the pieces that it has."""
    some, facts = stack.take(needy), pieces.facts[:, needy]
    frames = Frames(some, *seen_and_unseen(some, np.flatnonzero(read)), factor)
    if not frames.rank:  # What is read is known exactly.
        return pieces
    is_resolved = (facts[_ERROR] ** 2 <= _SEARCHED * settings.negligible_loss) & (facts[_LEFT] > 0)
    # The fit of such a product starts from the prior, so it must not be far out in that.
    is_resolved &= (facts[_LEFT] < _MANY_PEAKS) & (facts[_SHIFT] < 1)
    log_means = np.where(is_resolved, facts[_LOG_MEAN], np.nan)
    with np.errstate(all="ignore"):
        found = search(frames, log_means, _log_rest(stack, pieces, needy), hunts, settings)
    if not found:
        return pieces._replace(reached=not len(pieces.table))
    replaced = np.zeros(len(stack), dtype=bool)
    replaced[np.flatnonzero(needy)[[each.parent for each in found]]] = True
    pieces = _with(
        stack,
        pieces,
        replaced,
        np.concatenate([each.stack.table for each in found]),
        np.repeat(np.arange(len(found)), [len(each.stack) for each in found]),
        np.array([[f.log_mean, f.divergence, 0.0, f.shift, len(f.stack) > 1] for f in found]).T,
    )
    faults = [[not each.is_sound, each.unseen] for each in found]
    unsound, unseen = (pieces.facts[_SHARE][replaced] @ faults).tolist()
    return pieces._replace(reached=unsound < 0.05, unseen=unseen)
