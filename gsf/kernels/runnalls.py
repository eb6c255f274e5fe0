"""The order of merges by Runnalls' cost (IEEE Trans. AES 43(3), 2007).

Merging i and j costs ½ [(wᵢ + wⱼ) log|Pᵢⱼ| − wᵢ log|Pᵢ| − wⱼ log|Pⱼ|]. The live components stand
at the front of a *pool*, with a row for each of their numbers, so that one is priced against
sixteen others at a time. Each pair's cost is kept by its younger member, which also keeps a lower
bound of all its costs. That is looked at again only when it is the lowest of all bounds (Müllner's
generic clustering algorithm, arXiv:1109.2378).
"""

import numpy as np

from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    WIDE,
    Lanes,
    View,
    as_wide,
    exp,
    keep,
    least_of,
    log,
    part,
    positions,
    row,
    sqrt,
    view,
    where,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import wrap
from gsf.kernels.records import Array, Indices, Mask

# Relative variance added for the cost alone, which keeps it finite for singular covariances.
_FLOOR = 1e-11
# Mirror-image pairs tie; the earlier one wins, whatever the rounding.
_TIE_BREAK = 1e-9
# The pool's rows. Means follow, and then the lower triangles of covariances, row by row.
_WEIGHT, _LOG_DET, _TIE, _MEAN = range(4)


@helper
def _fill_pool(table: View, count: int, dim: int, weights: View, pool: View, turns: View) -> None:
    """Copy the components in units of a typical width; `turns` gets radians in each unit."""
    mass = 0.0
    for k in range(count):
        pool[_WEIGHT, k], pool[_TIE, k] = weights[k], 0.25 + 0.5 * _TIE_BREAK * k
        mass += weights[k]
    entry = _MEAN + dim
    for i in range(dim):
        variance = spread = 0.0
        for k in range(count):
            factor = part(row(table, k), 1 + dim, dim)
            for j in range(i + 1):
                total = 0.0
                for c in range(j + 1):
                    total += factor[i, c] * factor[j, c]
                pool[entry + j, k] = total
            pool[_MEAN + i, k] = gap = table[k, 1 + i] - table[0, 1 + i]
            spread += weights[k] / mass * gap * gap
            variance += weights[k] / mass * pool[entry + i, k]
        # Point masses are all infinitely far apart; a nominal width lets neighbours merge first.
        exact = variance <= _FLOOR**2 * spread
        variance = 1e-3 * spread if exact else variance
        turns[i] = sqrt(variance) if variance > 0 else 1.0
        for j in range(i + 1):
            scale = 1 / (turns[i] * turns[j])
            for k in range(count):
                pool[entry + j, k] = pool[entry + j, k] * scale + (exact and i == j)
        for k in range(count):
            pool[_MEAN + i, k] /= turns[i]
        entry += i + 1


@helper
def _log_determinant(work: View, dim: int) -> Lanes:
    """Return log|P| of a lower triangle, by elimination in place. The row after it is scratch."""
    total, product, start = 0.0, 1.0, 0
    scaled = part(work, dim * (dim + 1) // 2, 0)
    for i in range(dim):
        own, earlier = part(work, start, 0), 0
        pivot = own[i] * (1 + _FLOOR) + _FLOOR**2
        for j in range(i):
            entry = own[j]
            for c in range(j):
                entry -= scaled[c] * work[earlier + c]
            scaled[j], own[j] = entry, entry * work[earlier + j]
            pivot -= entry * own[j]
            earlier += j + 1
        product *= pivot
        if i < dim - 1:
            own[i] = 1 / pivot
        # A logarithm is dear: take one only before the product can overflow.
        if i % 8 == 7 or i == dim - 1:
            total, product = total + log(product), 1.0
        start += i + 1
    return total


@helper
def _merged(
    pool: View, one: int, block: int, dim: int, angles: View, turns: View, work: View
) -> Lanes:
    """Return log|P| of component `one` merged with each of a block."""
    others, gaps = as_wide(pool), part(work, dim * (dim + 3) // 2, 0)
    share = others[_WEIGHT, block] / (others[_WEIGHT, block] + pool[_WEIGHT, one])
    entry, between = 0, share * (1 - share)
    for i in range(dim):
        gap = others[_MEAN + i, block] - pool[_MEAN + i, one]
        gaps[i] = gap = wrap(gap * turns[i]) / turns[i] if angles[i] else gap
        gap *= between
        for j in range(i + 1):
            own = pool[_MEAN + dim + entry, one]
            work[entry] = own + share * (others[_MEAN + dim + entry, block] - own) + gap * gaps[j]
            entry += 1
    return _log_determinant(work, dim)


@helper
def _cheapest(costs: View, ages: View, age: float, blocks: int) -> tuple[float, int]:
    """Return the lowest cost whose entry of `ages` is under `age`, and its place."""
    costs, ages = as_wide(costs), as_wide(ages)
    lowest, place = np.inf, positions(ages[0])
    places = place
    for block in range(blocks):
        lower = (costs[block] < lowest) & (ages[block] < age)
        lowest, place = where(lower, costs[block], lowest), where(lower, places, place)
        places += WIDE
    least = least_of(lowest)
    return least, int(least_of(where(lowest == least, place, np.inf)))


@helper
def _merge_among(
    table: View,
    total: int,
    weights: View,
    dim: int,
    angles: View,
    goal: tuple[int, float],
    pool: View,
    scratch: View,
    indices: View,
    merges: View,
) -> int:
    """Fill in the merges among `total` rows, for a `goal` of a cap and a cost; return how many."""
    (cap, negligible), triangle = goal, dim * (dim + 1) // 2
    blocks, numbers = (total + WIDE - 1) // WIDE, _MEAN + dim + triangle
    work, turns = as_wide(scratch), row(scratch, triangle + 2 * dim)
    # All but the pool go by a component's name, which is its row in the table.
    fresh, bounds, ages = row(pool, numbers), row(pool, numbers + 1), row(pool, numbers + 2)
    partner_ages, costs = row(pool, numbers + 3), row(pool, numbers + 4)
    names, places, partners = indices, row(indices, 1), row(indices, 2)
    for k in range(blocks * WIDE):
        bounds[k], ages[k] = -np.inf, k if k < total else np.inf
        for i in range(numbers if k >= total else 0):
            pool[i, k] = 1.0 if i == _WEIGHT else 0.0
    _fill_pool(table, total, dim, weights, pool, turns)
    for block in range(blocks):
        for i in range(triangle):
            work[i] = as_wide(pool)[_MEAN + dim + i, block]
        as_wide(pool)[_LOG_DET, block] = _log_determinant(work, dim)
    for k in range(total):
        names[k] = places[k] = k

    count, done, priced = total, 0, 0
    while count > 1:
        # The newest component is priced against the older ones: at first, each in turn.
        is_new = priced < total
        name = priced if is_new else int(merges[done - 1, 0])
        one, others = places[name], name if is_new else count
        for block in range((others + WIDE - 1) // WIDE):
            as_wide(fresh)[block] = _merged(pool, one, block, dim, angles, turns, work)
        if not is_new:
            pool[_LOG_DET, one] = fresh[one]  # Merged with itself, it is as it was.
        for block in range((others + WIDE - 1) // WIDE):
            wide, log_det = as_wide(pool), as_wide(fresh)[block]
            cost = pool[_WEIGHT, one] * (log_det - pool[_LOG_DET, one])
            cost += wide[_WEIGHT, block] * (log_det - wide[_LOG_DET, block])
            cost *= pool[_TIE, one] + wide[_TIE, block]
            # A cost that is not a number still lets its pair merge, last of all.
            as_wide(row(costs, name) if is_new else fresh)[block] = where(cost < 1e300, cost, 1e300)
        for k in range(0 if is_new else count):
            costs[name, names[k]] = fresh[k]
        priced += 1
        if priced < total:
            continue

        while True:
            lowest, stays = _cheapest(bounds, ages, np.inf, blocks)
            if lowest > -np.inf and ages[partners[stays]] == partner_ages[stays]:
                break
            older = blocks if ages[stays] >= total else stays // WIDE + 1
            bounds[stays], partners[stays] = _cheapest(row(costs, stays), ages, ages[stays], older)
            partner_ages[stays] = ages[partners[stays]]
        if count <= cap and not lowest < negligible:
            break
        stays, joins = min(stays, partners[stays]), max(stays, partners[stays])
        merges[done, 0], merges[done, 1], merges[done, 2] = stays, joins, lowest
        ages[stays], ages[joins], bounds[stays] = total + done, np.inf, -np.inf
        one, other, count, done = places[stays], places[joins], count - 1, done + 1
        share = pool[_WEIGHT, other] / (pool[_WEIGHT, other] + pool[_WEIGHT, one])
        pool[_WEIGHT, one] += pool[_WEIGHT, other]
        entry = _MEAN + dim
        for i in range(dim):
            gap = pool[_MEAN + i, other] - pool[_MEAN + i, one]
            scratch[i] = gap = wrap(gap * turns[i]) / turns[i] if angles[i] else gap
            pool[_MEAN + i, one] += share * gap
            for j in range(i + 1):
                own = pool[entry, one] + share * gap * scratch[j]
                pool[entry, one] = (1 - share) * own + share * pool[entry, other]
                entry += 1
        for i in range(numbers):  # The last component moves into the place that is now free.
            pool[i, other] = pool[i, count]
        names[other], places[names[count]] = names[count], other
    return done


@kernel
def merge_order(
    components: Array, angle_flags: Mask, cap: int, negligible: float, hedge: float, run: int
) -> tuple[Indices, Array]:
    """Merge the cheapest pair while there are more than `cap`, or its cost is under `negligible`.

    This is done within each `run` of rows on its own. The costs use the weights to the power
    `hedge`. Returns the group of each component, numbered in order of appearance, and the merges
    (n, 3): who stays, who joins, and the cost.
    """
    total, dim, table = len(components), len(angle_flags), view(components)
    run, triangle = min(run, total), dim * (dim + 1) // 2
    pool = np.empty((_MEAN + dim + triangle + 4 + run, (run + WIDE - 1) // WIDE * WIDE))
    scratch, indices = np.empty((triangle + 3 * dim, WIDE)), np.empty((4, total), np.int64)
    merges, weights = np.empty((total, 3)), np.empty(total)
    heaviest, mass, done = -np.inf, 0.0, 0
    for k in range(total):
        heaviest = max(heaviest, table[k, 0])
    for k in range(total):
        weights[k] = max(exp(hedge * (table[k, 0] - heaviest)), 1e-300)
        mass += weights[k]
    for k in range(total):
        weights[k] /= mass
    labels, roots = view(indices), row(view(indices), 1)
    for first in range(0, total, run):
        own = row(view(merges), done)
        found = _merge_among(
            row(table, first),
            min(run, total - first),
            row(view(weights), first),
            dim,
            view(angle_flags),
            (cap, negligible),
            view(pool),
            view(scratch),
            roots,
            own,
        )
        for m in range(found):
            own[m, 0], own[m, 1] = own[m, 0] + first, own[m, 1] + first
        done += found

    groups = 0
    for k in range(total):
        roots[k] = k
    for m in range(done - 1, -1, -1):
        roots[int(merges[m, 1])] = roots[int(merges[m, 0])]
    for k in range(total):
        labels[k] = groups if roots[k] == k else labels[roots[k]]
        groups += roots[k] == k
    keep((pool, scratch, weights, components, angle_flags))
    return returned((indices[0], merges[:done]))
