"""A mixture times a factor, by the cheapest way that holds.

The rungs are a rule on each component, whose product is split if it is not Gaussian; a finer rule;
and a search, for what is narrower still, far out, or too intricate for a few pieces.
"""

import functools
import math
from collections import deque
from typing import NamedTuple, cast

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, Mask
from gsf.base.stack import Stack
from gsf.kernels.records import COUNT, MENU_HEAD
from gsf.step.likelihood.coordinates import coordinates_read, reads_all
from gsf.step.likelihood.factor import Factor
from gsf.step.likelihood.rules import rule_for
from gsf.step.likelihood.search import Frames, search
from gsf.step.settings import Settings

_NO_SPLIT = np.r_[np.ones(MENU_HEAD), 0.0, 0.0]
# In units of the negligible loss: the divergence from which a product is split; and the divergence
# left or the squared error, from which the finer rule is tried and from which there is a search.
_SPLIT, _REFINED, _SEARCHED = 0.12, 0.4, 4.0
_READ_ALL = "functions that read every coordinate"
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


class _Sample(NamedTuple):
    order: Indices  # of the coordinates: first those that are read
    rank: int  # how many those are
    rule: Array
    frames: Array
    states: Array
    logs: Array


class _Pieces(NamedTuple):
    table: Array
    parents: Indices
    facts: Array  # (6, k); see `gsf.kernels.product.multiply`


def multiplied(stack: Stack, factor: Factor, settings: Settings, hunts: int = 0) -> Product:
    """Multiply. If the factor seems to be 0 everywhere, so many `hunts` look where it is not."""
    if (sample := _first_sample(stack, factor, settings, hunts)) is None:
        log = factor(stack.means[:1]).item()
        return Product(stack.scaled(log).weighted(), np.full(len(stack), log))
    order, rank, pieces = (
        sample.order,
        sample.rank,
        _by_rule(stack, factor, sample, -math.inf, settings),
    )
    # Beyond a grid's dimensions every rung has an error of its own, which grows with their number.
    loss, reached = settings.negligible_loss * max(rank / 3, 1), True
    means = _means(pieces)

    if (needy := _needy(stack, pieces, means, _REFINED * loss, settings)) is not None:
        finer = _sampled(stack.take(needy), factor, order, rank, is_fine=True)
        better = _by_rule(
            stack.take(needy), factor, finer, _log_rest(stack, pieces, needy), settings
        )
        pieces = _with(stack, pieces, needy, better)
        means = _means(pieces)
        needy = _needy(stack, pieces, means, _SEARCHED * loss, settings)
        if needy is not None and (hunts or len(pieces.table)):
            pieces, reached = _by_search(stack, factor, order, rank, pieces, needy, hunts, settings)
            means = _means(pieces)
    facts, product = pieces.facts, Stack(pieces.table, stack.angles)
    splits = int(sum(facts[_WAS_SPLIT].tolist()))
    return Product(product, facts[_LOG_MEAN], means[_LEFT], means[_SHIFT], splits, reached)


def _first_sample(stack: Stack, factor: Factor, settings: Settings, hunts: int) -> _Sample | None:
    """Call the factor on the usual rule, in the coordinates that it reads; None if it is constant.

    One that read them all last time is likely to again, and one call can then show that too.
    """
    dim, function = stack.dim, factor.call.function
    name = id(getattr(function, "func", function))
    if (whole := settings.models.get(_READ_ALL)) is None:
        whole = settings.models[_READ_ALL] = deque(maxlen=8)
    if name in whole:
        sample = _sampled(stack, factor, _read_first(dim * (True,)), dim)
        if reads_all(sample.logs, dim):
            return sample
        whole.remove(name)
    read = coordinates_read(stack, factor)
    if False not in read and dim > 1:
        whole.append(name)
    if True not in read:
        if math.isfinite(log := factor(stack.means[:1]).item()) or (log < 0 and not hunts):
            return None
        read = dim * [True]
    return _sampled(stack, factor, _read_first(tuple(read)), sum(read))


def _sampled(
    stack: Stack, factor: Factor, order: Indices, rank: int, is_fine: bool = False
) -> _Sample:
    rule = rule_for(rank, len(stack.table), is_fine)
    frames, states = kernels.frame_points(stack.table, stack.angles, order, rule)
    return _Sample(order, rank, rule, frames, states, factor(states))


def _by_rule(
    stack: Stack, factor: Factor, sample: _Sample, log_rest: float, settings: Settings
) -> _Pieces:
    _, rank, rule, frames, states, logs = sample
    offer, goal = _offer(len(frames), rank, settings), _SPLIT * settings.negligible_loss
    table, parents, facts, has_faults = kernels.multiply(
        frames, stack.angles, rule, logs, offer, log_rest, goal, settings.max_components // 2
    )
    if has_faults and log_rest == -math.inf:
        masses = np.outer(stack.normalised()[0].weights, np.exp(rule[:, -3].ravel()))
        masses = masses.ravel() * ~(logs[: masses.size] < math.inf)
        if masses.sum() > factor.most_undefined:
            raise factor.refusal(states[masses.argmax()], masses.sum())
    return _Pieces(table, parents, facts)


@functools.lru_cache(maxsize=64)
def _read_first(read: tuple[bool, ...]) -> Indices:
    return np.argsort(np.logical_not(read), kind="stable").astype(np.int64)


def _offer(count: int, rank: int, settings: Settings) -> Array:
    """Choose from the menu. More pieces hold a product's tails better, but need closer points."""
    if settings.splitter is None:
        return _NO_SPLIT
    mixands, room = (7, settings.budget // 2) if rank == 1 else (5, settings.max_components)
    most, menu, size = min(mixands, room // count), settings.menu, 0
    while size + 1 < len(menu) and menu.item(size + 1, COUNT) <= most:
        size += 1
    return cast(Array, menu[size])


def _means(pieces: _Pieces) -> list[float]:
    """Average the facts over the product."""
    means: list[float] = pieces.facts[_LEFT:].dot(pieces.facts[_SHARE]).tolist()
    return [0.0, *means] if len(pieces.table) else [0.0, 0.0, math.inf, 0.0]


def _needy(
    stack: Stack, pieces: _Pieces, means: list[float], loss: float, settings: Settings
) -> Mask | None:
    """Return the components that need the next rung, if the whole does."""
    most_left = math.inf if settings.splitter is None else loss
    is_coarse = not means[_ERROR] ** 2 <= loss
    if not (is_coarse or means[_LEFT] > most_left):
        return None
    facts = pieces.facts
    # Where the rule is too coarse, a component's share is no guide to what it hides.
    needy = is_coarse & ((facts[_ERROR] ** 2 > loss) | (facts[_LOG_MEAN] == -math.inf))
    if means[_LEFT] > most_left:
        needy |= facts[_LEFT] * np.sqrt(pieces.facts[_SHARE]) > most_left
    return needy if needy.any() else None


def _log_rest(stack: Stack, pieces: _Pieces, needy: Mask) -> float:
    log_masses = (stack.log_weights + pieces.facts[_LOG_MEAN])[~needy]
    return float(np.logaddexp.reduce(log_masses, initial=-np.inf))


def _with(stack: Stack, pieces: _Pieces, needy: Mask, better: _Pieces) -> _Pieces:
    """Replace the pieces of some components."""
    kept, facts = ~needy[pieces.parents], pieces.facts.copy()
    facts[:_SHARE, needy] = better.facts[:_SHARE]
    log_masses = stack.log_weights + facts[_LOG_MEAN]
    facts[_SHARE] = np.exp(log_masses - max(np.logaddexp.reduce(log_masses), -1e300))
    parents = np.concatenate([pieces.parents[kept], np.flatnonzero(needy)[better.parents]])
    return _Pieces(np.concatenate([pieces.table[kept], better.table]), parents, facts)


def _by_search(
    stack: Stack,
    factor: Factor,
    order: Indices,
    rank: int,
    pieces: _Pieces,
    needy: Mask,
    hunts: int,
    settings: Settings,
) -> tuple[_Pieces, bool]:
    """Search the needy components; one in which nothing is found keeps the pieces that it has."""
    table = kernels.frame_points(stack.table[needy], stack.angles, order, rule_for(1, 256))[0]
    frames, facts = Frames(Stack(table, stack.angles), rank, factor), pieces.facts[:, needy]
    is_resolved = (facts[_ERROR] ** 2 <= _SEARCHED * settings.negligible_loss) & (facts[_LEFT] > 0)
    is_resolved &= facts[_LEFT] < _MANY_PEAKS
    log_means = np.where(is_resolved, facts[_LOG_MEAN], np.nan)
    with np.errstate(all="ignore"):
        found = search(frames, log_means, _log_rest(stack, pieces, needy), hunts, settings)
    if not found:
        return pieces, not len(pieces.table)
    replaced = np.zeros(len(stack), dtype=bool)
    replaced[np.flatnonzero(needy)[[each.parent for each in found]]] = True
    better = _Pieces(
        np.concatenate([each.stack.table for each in found]),
        np.repeat(np.arange(len(found)), [len(each.stack) for each in found]),
        np.array([[f.log_mean, f.divergence, 0.0, f.shift, len(f.stack) > 1] for f in found]).T,
    )
    pieces = _with(stack, pieces, replaced, better)
    unsound = pieces.facts[_SHARE][replaced] @ [not each.is_sound for each in found]
    return pieces, bool(unsound < 0.05)
