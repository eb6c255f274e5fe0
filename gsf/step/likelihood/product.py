"""A mixture times a factor, by the cheapest way that holds.

The rungs are a rule on each component, whose product is split if it is not Gaussian; a finer rule;
and a search, for what is narrower still, far out, or too intricate for a few pieces.
"""

import math
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, Mask
from gsf.base.stack import Stack
from gsf.kernels.records import COUNT, MENU_HEAD
from gsf.step.likelihood.coordinates import coordinates_read
from gsf.step.likelihood.factor import Factor
from gsf.step.likelihood.rules import rule_for
from gsf.step.likelihood.search import Frames, search
from gsf.step.settings import Settings

_NO_SPLIT = np.r_[np.ones(MENU_HEAD), 0.0, 0.0]
# In units of the negligible loss: the divergence from which a product is split, the squared error
# from which the finer rule is tried, and either of them from which there is a search.
_SPLIT, _REFINED, _SEARCHED = 0.015, 1.0, 4.0
_CROWDING = 4.0
_MANY_PEAKS = 0.3  # nats left by a split, from which the rule may have agreed with itself by luck
_LOG_MEAN, _LEFT, _ERROR, _SHIFT, _WAS_SPLIT = range(5)


class Product(NamedTuple):
    """A mixture times a factor."""

    stack: Stack  # whose weights sum to the factor's mean; empty if that is 0
    log_means: Array  # (k,), of the factor on each component
    divergence: float = 0.0  # of the exact product from this one, as estimated
    shift: float = 0.0  # how far the components moved, in squared sds for each coordinate read
    splits: int = 0
    reached: bool = True


class _Pieces(NamedTuple):
    table: Array
    parents: Indices
    facts: Array  # (5, k); see `gsf.kernels.product.multiply`


def multiplied(stack: Stack, factor: Factor, settings: Settings, hunts: int = 0) -> Product:
    """Multiply. If the factor seems to be 0 everywhere, so many `hunts` look where it is not."""
    read = coordinates_read(stack, factor)
    if True not in read:
        if math.isfinite(log := factor(stack.means[:1]).item()) or (log < 0 and not hunts):
            return Product(stack.scaled(log).weighted(), np.full(len(stack), log))
        read = stack.dim * [True]
    order, rank = np.array(sorted(range(stack.dim), key=lambda i: not read[i]), np.int64), sum(read)
    pieces = _by_rule(stack, factor, order, rule_for(rank, len(stack)), -math.inf, settings)
    # Beyond a grid's dimensions every rung has an error of its own, which grows with their number.
    loss, reached = settings.negligible_loss * max(rank / 3, 1), True
    means = _means(stack, pieces)

    if (needy := _needy(stack, pieces, means, _REFINED * loss, settings)) is not None:
        rule, log_rest = rule_for(rank, int(needy.sum()), True), _log_rest(stack, pieces, needy)
        pieces = _with(
            pieces, needy, _by_rule(stack.take(needy), factor, order, rule, log_rest, settings)
        )
        means = _means(stack, pieces)
        needy = _needy(stack, pieces, means, _SEARCHED * loss, settings)
        if needy is not None and (hunts or len(pieces.table)):
            pieces, reached = _by_search(stack, factor, order, rank, pieces, needy, hunts, settings)
            means = _means(stack, pieces)
    facts, product = pieces.facts, Stack(pieces.table, stack.angles)
    splits = int(sum(facts[_WAS_SPLIT].tolist()))
    return Product(product, facts[_LOG_MEAN], means[_LEFT], means[_SHIFT], splits, reached)


def _by_rule(
    stack: Stack, factor: Factor, order: Indices, rule: Array, log_rest: float, settings: Settings
) -> _Pieces:
    frames, states = kernels.frame_points(stack.table, stack.angles, order, rule)
    logs = factor(states).reshape(len(frames), -1)
    if not logs.max() < math.inf:
        undefined = ~(logs < math.inf)
        masses = undefined * np.outer(stack.normalised()[0].weights, np.exp(rule[:, -3].ravel()))
        if log_rest == -math.inf and masses.sum() > factor.most_undefined:
            raise factor.refusal(states[masses.argmax()], masses.sum())
        logs[undefined] = -math.inf
    offer = _offer(len(stack), rule.shape[1] - 3, settings)
    # Near the cap, the merges that follow would lose whatever fine splits gain.
    goal = (
        _SPLIT
        * settings.negligible_loss
        * (1 + (_CROWDING * len(stack) / settings.max_components) ** 2)
    )
    return _Pieces(
        *kernels.multiply(frames, stack.angles, rule, logs, offer, log_rest, goal, settings.budget)
    )


def _offer(count: int, rank: int, settings: Settings) -> Array:
    """Choose from the menu. More pieces hold a product's tails better, but need closer points."""
    if settings.splitter is None:
        return _NO_SPLIT
    mixands, room = (7, settings.budget // 2) if rank == 1 else (5, settings.max_components)
    most = min(mixands, room // count)
    fitting = np.count_nonzero(settings.menu[:, COUNT] <= most)
    return np.asarray(settings.menu[max(int(fitting) - 1, 0)])


def _shares(stack: Stack, pieces: _Pieces) -> Array:
    log_masses = stack.table[:, 0] + pieces.facts[_LOG_MEAN]
    return np.asarray(np.exp(log_masses - np.logaddexp.reduce(log_masses)))


def _means(stack: Stack, pieces: _Pieces) -> dict[int, float]:
    """Average the facts over the product."""
    if len(stack.table) == 1 and len(pieces.table):
        return dict(enumerate(pieces.facts[1:4, 0].tolist(), 1))
    if not len(pieces.table):
        return {_LEFT: 0.0, _ERROR: math.inf, _SHIFT: 0.0}
    return dict(enumerate((pieces.facts[1:4] @ _shares(stack, pieces)).tolist(), 1))


def _needy(
    stack: Stack, pieces: _Pieces, means: dict[int, float], loss: float, settings: Settings
) -> Mask | None:
    """Return the components that need the next rung, if the whole does."""
    most_left = math.inf if settings.splitter is None else _SEARCHED * settings.negligible_loss
    is_coarse = not means[_ERROR] ** 2 <= loss
    if not (is_coarse or means[_LEFT] > most_left):
        return None
    facts = pieces.facts
    # Where the rule is too coarse, a component's share is no guide to what it hides.
    needy = is_coarse & ((facts[_ERROR] ** 2 > loss) | (facts[_LOG_MEAN] == -math.inf))
    if means[_LEFT] > most_left:
        needy |= facts[_LEFT] * np.sqrt(_shares(stack, pieces)) > most_left
    return needy if needy.any() else None


def _log_rest(stack: Stack, pieces: _Pieces, needy: Mask) -> float:
    log_masses = (stack.log_weights + pieces.facts[_LOG_MEAN])[~needy]
    return float(np.logaddexp.reduce(log_masses, initial=-np.inf))


def _with(pieces: _Pieces, needy: Mask, better: _Pieces) -> _Pieces:
    """Replace the pieces of some components."""
    kept, facts = ~needy[pieces.parents], pieces.facts.copy()
    facts[:, needy] = better.facts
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
    pieces = _with(pieces, replaced, better)
    unsound = _shares(stack, pieces)[replaced] @ [not each.is_sound for each in found]
    return pieces, bool(unsound < 0.05)
