"""Weighing a mixture by a probability that depends on the state, such as a field of view."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gsf.base import merging
from gsf.base.arrays import Array, Indices, Mask, wrap_where
from gsf.base.lattice import cached_normal_points
from gsf.base.stack import Stack, joined
from gsf.step.model.calls import Call, call_where_defined
from gsf.step.search.fit import fit, polished
from gsf.step.search.target import half_square, in_state_space, seen_and_unseen
from gsf.step.settings import HEDGE, Settings

_SURVEY_POINTS, _FEWEST_POINTS = 1024, 24
_WIDER = 2.5  # a quarter of the points, which find a way out of a view that covers the estimate


class Chance(NamedTuple):
    """The probability of a detection, or of a miss."""

    detection: float | Call
    missed: bool

    def at(self, states: Array) -> Array:
        """Return it at `states` (n, d); NaN where they are out of bounds, or it is undefined."""
        assert isinstance(self.detection, Call)
        outputs, errors = call_where_defined(self.detection, states)
        values = outputs[:, 0]
        if errors and np.isnan(values).all():
            raise next(iter(errors.values()))
        for row in np.flatnonzero((values < -1e-9) | (values > 1 + 1e-9))[:1]:
            raise ValueError(
                f"detection returned {values[row]} at the point {states[row].tolist()}; "
                "it must be a probability from 0 to 1"
            )
        return np.clip(1 - values if self.missed else values, 0.0, 1.0)


def weighed_by(stack: Stack, chance: Chance, settings: Settings) -> tuple[Stack, Array]:
    """Return the mixture times the chance, unnormalised, and its mean (k,) on each component."""
    if not isinstance(chance.detection, Call):
        means = np.full(len(stack), 1 - chance.detection if chance.missed else chance.detection)
        return _scaled(stack, means), means
    points, values, means, unevenness = _survey(stack, chance)
    scaled = _scaled(stack, means)
    weights = np.exp(stack.log_weights - stack.log_weights.max()) * means
    losses = weights * unevenness / max(weights.sum(), 1e-300)
    # The evenest components stay whole, for as long as all that they lose is negligible.
    uneven = np.zeros(len(losses), dtype=bool)
    uneven[np.argsort(losses)] = np.cumsum(np.sort(losses)) > settings.negligible_loss / 5
    if settings.splitter is None or not uneven.any():
        return scaled, means
    whole = scaled.take(~uneven)
    log_rest = whole.log_mass()
    read = _coordinates_read(chance, points[uneven], values[uneven])
    with np.errstate(all="ignore"):
        carved = _carve(stack.take(uneven), chance, read, log_rest, settings)
    return joined([whole, *carved]), means


def _scaled(stack: Stack, factors: Array) -> Stack:
    with np.errstate(divide="ignore"):
        return stack.scaled(np.log(factors))


def _survey(stack: Stack, chance: Chance) -> tuple[Array, Array, Array, Array]:
    """Return points (k, p, d), the chance there, its means (k,), and the nats that those lose."""
    count, dim = stack.means.shape
    size = max(_FEWEST_POINTS, _SURVEY_POINTS // count // 4 * 4)
    unit = cached_normal_points(size, dim) * np.repeat([1, 1, 1, _WIDER], size // 4)[:, None]
    weights = 1 / (3 + np.exp(half_square(unit) * (1 - _WIDER**-2)) / _WIDER**dim)
    points = stack.means[:, None] + unit @ stack.factors.transpose(0, 2, 1)
    values = chance.at(points.reshape(-1, dim)).reshape(count, size)
    if np.isnan(values).all():
        raise ValueError("detection returned NaN all around the estimate")
    weights = weights * ~np.isnan(values)
    weights /= weights.sum(axis=1, keepdims=True) + 1e-300
    means = np.sum(weights * np.nan_to_num(values), axis=1)
    ratios = np.nan_to_num(values) / np.maximum(means, 1e-300)[:, None]
    return points, values, means, np.sum(weights * ratios * np.log(ratios + 1e-300), axis=1)


def _coordinates_read(chance: Chance, points: Array, values: Array) -> Indices:
    """Find what the chance depends on, by swapping coordinates between points that differ in it."""
    dim = points.shape[2]
    order = np.argsort(values.ravel())[: np.count_nonzero(~np.isnan(values))]
    picks = order[np.linspace(0, len(order) - 1, 48).astype(int)]
    lows, highs = order[:24], order[-24:]
    bases, donors = np.r_[lows, highs, picks], np.r_[highs, lows, picks[::-1]]
    flat = points.reshape(-1, dim)
    swapped = np.where(np.eye(dim, dtype=bool), flat[donors, None], flat[bases, None])
    changed = chance.at(swapped.reshape(-1, dim)).reshape(-1, dim) != values.ravel()[bases, None]
    read: Mask = changed.any(axis=0)
    return np.flatnonzero(read | ~read.any())


def _carve(
    stack: Stack, chance: Chance, read: Indices, log_rest: float, settings: Settings
) -> list[Stack]:
    """Fit each component's product with the chance, which puts narrow pieces along an edge."""
    assert isinstance(chance.detection, Call)
    angles = chance.detection.state_angles
    if len(stack) > settings.max_components:
        stack = merging.merge(stack, settings.max_components, hedge=HEDGE)
    seen, unseen = seen_and_unseen(stack, read)
    means, rank = _survey(stack, chance)[2], seen.shape[2]
    log_masses = _scaled(stack, means).log_weights

    def costs(parent: int, points: Array) -> Array:
        chances = chance.at(stack.means[parent] + points @ seen[parent].T)
        return np.asarray(half_square(points) - np.log(np.nan_to_num(chances)))

    carved = []
    for parent in np.flatnonzero(means > 0).tolist():
        start = Stack.of(
            np.log(means[[parent]]), np.zeros((1, rank)), np.eye(rank), np.zeros(rank, bool)
        )
        others = np.logaddexp.reduce(np.delete(log_masses, parent), initial=log_rest)
        fitted = fit(partial(costs, parent), start, others - stack.log_weights[parent], settings)
        if len(fitted.stack) > settings.max_components / 2:
            fitted = polished(partial(costs, parent), fitted)
        pieces = in_state_space(stack, seen, unseen, parent, fitted.stack)
        carved.append(pieces.changed(means=wrap_where(pieces.means, angles)))
    return carved
