"""The order of merges by Runnalls' cost (IEEE Trans. AES 43(3), 2007).

Merging i and j costs ½ [(wᵢ + wⱼ) log|Pᵢⱼ| − wᵢ log|Pᵢ| − wⱼ log|Pⱼ|]. Arrays here have the
component as their last axis, and live components stay at the front, so that the costs of one
component against all others are computed side by side in vector registers.
"""

import math

import numpy as np

from gsf.base.arrays import Array, Indices, Mask, Stack
from gsf.kernels.factors import wrap
from gsf.kernels.jit import helper, in_place, kernel

# Relative variance added for the cost alone, which keeps it finite for singular covariances.
_FLOOR = 1e-11
# Mirror-image pairs tie; the earlier one wins, whatever the rounding.
_TIE_BREAK = 1e-9
_LOST = -1  # in place of a partner
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@in_place
def _padded(count: int) -> int:
    """Round up to whole vector registers: a spare lane is cheaper than a scalar remainder."""
    return (count + 3) // 4 * 4


@in_place
def _log(x: float) -> float:
    """Return log x for a positive normal x, to rounding. Unlike `math.log`, it vectorises."""
    # x = 2ᵉ m with m between √½ and √2, and log m = 2 atanh s, with |s| < 0.172.
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for odd in (19, 17, 15, 13, 11, 9, 7, 5, 3, 1):
        series = series * (s * s) + 2 / odd
    return np.int32(exponent) * math.log(2) + s * series


@helper
def _standardise(weights: Array, means: Array, factors: Array) -> tuple[Array, Array, Array]:
    """Return means (d, k), covariances (d, d, k) in units of a typical width, and those units.

    k is the length of `weights`, which may be padded beyond the components.
    """
    count, dim = means.shape
    centres, covs = np.zeros((dim, len(weights))), np.zeros((dim, dim, len(weights)))
    units = np.empty(dim)
    for i in range(dim):
        variance = spread = mass = 0.0
        for k in range(count):
            centres[i, k] = means[k, i] - means[0, i]
            mass += weights[k]
            spread += weights[k] * centres[i, k] ** 2
            for c in range(i + 1):
                variance += weights[k] * factors[k, i, c] ** 2
        # Point masses are all infinitely far apart; a nominal width lets neighbours merge first.
        exact = variance <= _FLOOR**2 * spread
        variance = 1e-3 * spread if exact else variance
        units[i] = math.sqrt(variance / mass) if variance > 0 else 1.0
        for j in range(i + 1):
            scale = 1 / (units[i] * units[j])
            for k in range(count):
                total = 0.0
                for c in range(j + 1):
                    total += factors[k, i, c] * factors[k, j, c]
                covs[i, j, k] = total * scale + (1.0 if exact and i == j else 0.0)
    return centres, covs, units


@in_place
def _log_determinants(work: Array, count: int, scratch: Array) -> None:
    """Set scratch[0] to log|P| of the first `count` matrices in `work`, by elimination in place."""
    dim = len(work)
    for k in range(count):
        scratch[0, k], scratch[1, k] = 0.0, 1.0
    for i in range(dim):
        for k in range(count):
            work[i, i, k] = work[i, i, k] * (1 + _FLOOR) + _FLOOR**2
    for j in range(dim):
        for k in range(count):
            scratch[1, k] *= work[j, j, k]
            scratch[2, k] = 1 / work[j, j, k]
        for i in range(j + 1, dim):
            for c in range(j + 1, i + 1):
                target, left, right, inverse = work[i, c], work[i, j], work[c, j], scratch[2]
                for k in range(count):
                    target[k] -= left[k] * right[k] * inverse[k]
        # A logarithm costs more than all the rest: take one only before the product can overflow.
        if j % 8 == 7 or j == dim - 1:
            for k in range(count):
                scratch[0, k] += _log(scratch[1, k])
                scratch[1, k] = 1.0


@in_place
def _merge_with_each(
    one: int,
    count: int,
    weights: Array,
    centres: Array,
    covs: Array,
    units: Array,
    angles: Mask,
    gaps: Array,
    shares: Array,
    work: Array,
) -> None:
    """Fill `work` with the covariance of component `one` merged with each of the first `count`."""
    weight = weights[one]
    for k in range(count):
        shares[k] = weights[k] / (weights[k] + weight)
    for i in range(len(centres)):
        centre, scale = centres[i, one], 1 / units[i]
        if angles[i]:
            for k in range(count):
                gaps[i, k] = wrap(centres[i, k] - centre) * scale
        else:
            for k in range(count):
                gaps[i, k] = (centres[i, k] - centre) * scale
        for j in range(i + 1):
            own = covs[i, j, one]
            for k in range(count):
                spread = shares[k] * gaps[i, k] * gaps[j, k]
                work[i, j, k] = (1 - shares[k]) * (own + spread) + shares[k] * covs[i, j, k]


@in_place
def _cheapest_pair(costs: Array, count: int, partners: Indices, cheapest: Array) -> int:
    """Return the component whose merge with its partner is the cheapest of all.

    Each pair is covered by one of its members, whose `cheapest` is at most the pair's cost. A
    component that has lost its partner keeps that bound, and searches again only when it is the
    lowest (Müllner's generic clustering algorithm, arXiv:1109.2378).
    """
    while True:
        one, lowest = 0, np.inf
        for k in range(count):
            if cheapest[k] < lowest:
                one, lowest = k, cheapest[k]
        if partners[one] != _LOST:
            return one
        partner, lowest = 1 if one == 0 else 0, np.inf
        for k in range(count):
            if costs[one, k] < lowest:
                partner, lowest = k, costs[one, k]
        partners[one], cheapest[one] = partner, lowest


@kernel
def merge_order(stack: Stack, angles: Mask, cap: int, negligible: float) -> tuple[Indices, Array]:
    """Merge the cheapest pair while there are more than `cap`, or its cost is under `negligible`.

    Returns the merges (n, 2) in order, as the index that stays and the one that joins it, and
    their costs (n,).
    """
    log_weights, means, factors = stack
    count, dim = means.shape
    padded = _padded(count)
    weights, names, ties = np.ones(padded), np.empty(count, np.int64), np.empty(count)
    for k in range(count):
        weights[k] = max(math.exp(log_weights[k]), 1e-300)
        names[k], ties[k] = k, 0.25 + 0.5 * _TIE_BREAK * k
    centres, covs, units = _standardise(weights, means, factors)
    work, scratch = covs.copy(), np.empty((3, padded))
    gaps, shares = np.empty((dim, padded)), np.empty(padded)
    _log_determinants(work, padded, scratch)
    log_dets = scratch[0].copy()

    costs = np.empty((count, count))
    partners, cheapest = np.full(count, _LOST), np.empty(count)
    merges, merge_costs = np.empty((count, 2), np.int64), np.empty(count)
    done = 0

    def price(one: int, others: int) -> None:
        lanes = _padded(others)
        _merge_with_each(one, lanes, weights, centres, covs, units, angles, gaps, shares, work)
        _log_determinants(work, lanes, scratch)
        weight, log_det, tie = weights[one], log_dets[one], ties[one]
        for k in range(others):
            cost = weight * (scratch[0, k] - log_det) + weights[k] * (scratch[0, k] - log_dets[k])
            costs[one, k] = cost * (tie + ties[k])
        for k in range(others):
            cost = costs[k, one] = costs[one, k]
            partners[k] = one if cost < cheapest[k] else partners[k]
            cheapest[k] = cost if cost < cheapest[k] else cheapest[k]
        costs[one, one], partners[one], cheapest[one] = np.inf, _LOST, np.inf

    for k in range(count):
        price(k, k)

    while count > 1:
        stays = _cheapest_pair(costs, count, partners, cheapest)
        if count <= cap and not cheapest[stays] < negligible:
            break
        merge_costs[done] = cheapest[stays]
        stays, joins = min(stays, partners[stays]), max(stays, partners[stays])
        merges[done, 0], merges[done, 1] = names[stays], names[joins]
        done += 1

        share = weights[joins] / (weights[joins] + weights[stays])
        weights[stays] += weights[joins]
        count -= 1  # The last component moves into the place of the one that joined.
        for i in range(dim):
            gap = centres[i, joins] - centres[i, stays]
            gap = wrap(gap) if angles[i] else gap
            centres[i, stays] += share * gap
            centres[i, joins] = centres[i, count]
            gaps[i, 0] = gap / units[i]
            for j in range(i + 1):
                own = covs[i, j, stays] + share * gaps[i, 0] * gaps[j, 0]
                covs[i, j, stays] = (1 - share) * own + share * covs[i, j, joins]
                covs[i, j, joins] = covs[i, j, count]
                work[i, j, 0] = covs[i, j, stays]
        weights[joins], log_dets[joins] = weights[count], log_dets[count]
        names[joins], ties[joins] = names[count], ties[count]
        partners[joins], cheapest[joins] = partners[count], cheapest[count]
        for k in range(count):
            costs[joins, k] = costs[k, joins] = costs[count, k]
        costs[joins, joins] = np.inf
        for k in range(count):
            partner = _LOST if (partners[k] == stays) | (partners[k] == joins) else partners[k]
            partners[k] = joins if partner == count else partner

        _log_determinants(work, 1, scratch)
        log_dets[stays] = scratch[0, 0]
        price(stays, count)
    return merges[:done], merge_costs[:done]


@kernel
def group_labels(count: int, merges: Indices) -> Indices:
    """Number the groups that `merges` (n, 2) make of `count` components, in order of appearance."""
    roots, labels = np.empty(count, np.int64), np.full(count, -1)
    for k in range(count):
        roots[k] = k
    for m in range(len(merges) - 1, -1, -1):
        roots[merges[m, 1]] = roots[merges[m, 0]]
    groups = 0
    for k in range(count):
        if labels[roots[k]] < 0:
            labels[roots[k]] = groups
            groups += 1
        labels[k] = labels[roots[k]]
    return labels
