"""Which components to split, how finely, and the children that result."""

import numpy as np

from gsf.kernels.blocks import (
    affine_in,
    block_at,
    clear,
    columns_of,
    copy,
    load,
    noise_term,
    plan_of,
)
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    LANES,
    View,
    as_lanes,
    exp,
    gather,
    keep,
    log,
    part,
    room,
    row,
    scatter,
    tiles,
    view,
    where,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import absorb, cholesky, wrap
from gsf.kernels.records import COUNT, MENU_HEAD, SIGMA, Array, Indices

# A plan counts on up to three later splits like the one nearest a given width. Each narrows the
# larger of two remainders: along the first split's direction, or across it.
_DEPTHS = 4
_CRUDE = 1.0  # the nonlinearity at which a linear model explains no more than the noise
_PAST_CARING = -12.0  # the log weight of what lies beyond 4.4 sds


@kernel
def importance(linear: Array, packed_plan: Array, zs: Array, freedom: float) -> Array:
    """Guess the log weight (k, n) of each component with each candidate z, of n end to end.

    It is right up to a constant, by a Student-t law with `freedom` for each term of the noise.
    """
    plan, count, table = plan_of(view(packed_plan)), len(linear), view(linear)
    size, width, columns = plan.size, plan.width, columns_of(plan.size, plan.width)
    result, z = np.empty((count, len(zs) // width)), part(view(zs), 0, width)
    shapes = (width, 1 + size + width), (width, width), (1, width)
    memory = np.empty(room(shapes))
    models, spread, white = tiles(memory, shapes)
    affine = affine_in(models, size, width)
    for first in range(0, count, LANES):
        rows = block_at(first, count)
        load(models, table, rows, columns.output, columns.unit - columns.output)
        for term in range(plan.noise_terms):
            noise = noise_term(plan, term)
            for a in range(width):
                for b in range(a + 1):
                    total = noise.cov[a, b] + affine.residual[a, b]
                    for i in range(size):
                        total += affine.slope[a, i] * affine.slope[b, i]
                    spread[a, b] = total
            cholesky(spread, width)
            height = gather(table, rows, 0) + noise.log_weight
            for a in range(width):
                pivot = spread[a, a]
                height -= where(pivot > 0, log(pivot), 0.0)
                spread[a, a] = where(pivot > 0, 1 / pivot, 0.0)
            for n in range(result.shape[1]):
                distance = 0.0
                for a in range(width):
                    miss = z[n, a] - noise.mean[a] - affine.output[a]
                    miss = wrap(miss) if plan.output_angles[a] else miss
                    for b in range(a):
                        miss -= spread[a, b] * white[b]
                    white[a] = miss * spread[a, a]
                    distance += white[a] * white[a]
                if freedom < np.inf:
                    distance = (freedom + width) * log(1 + distance / freedom)
                share = height - 0.5 * distance
                if term:
                    other = gather(view(result), rows, n)
                    share = where(share > other, share, other) + log(1 + exp(-abs(share - other)))
                scatter(view(result), rows, n, share)
    keep((memory, linear, packed_plan, zs))
    return returned(result)


@kernel
def weigh_errors(
    probed: Array, column: int, log_shares: Array, hedge: float, target: float, least: float
) -> tuple[Array, float, Indices]:
    """Return the components that a split should try, after their hedged shares and the total error.

    A component's error is share × log(1 + nonlinearity), with the share's log in column 0 of
    `log_shares`, and the nonlinearity in `column`. It is tried if that exceeds an equal part of
    `target`. A crude component's log share is at least `least`, unless it is past caring for.
    """
    count, logs = len(probed), view(log_shares)
    shares, errors, due = np.empty(count), np.empty(count), np.empty(count, np.int64)
    largest, total, error, found = -np.inf, 0.0, 0.0, 0
    for k in range(count):
        largest = max(largest, logs[k, 0])
    for first in range(0, count, LANES):
        rows = block_at(first, count)
        log_share, nonlinearity = gather(logs, rows, 0), gather(view(probed), rows, column)
        is_raised = (nonlinearity > _CRUDE) & (log_share > _PAST_CARING) & (log_share < least)
        share = exp(hedge * (where(is_raised, least, log_share) - largest))
        scatter(view(shares), rows, 0, share)
        scatter(view(errors), rows, 0, share * log(1 + nonlinearity))
    for k in range(count):
        total += shares[k]
    for k in range(count):
        error += errors[k] / total
        if errors[k] * count > target * total:
            shares[found], due[found] = shares[k] / total, k
            found += 1
    keep((probed, log_shares))
    return returned((shares[:found], error, due[:found]))


@helper
def _sink(rates: View, queue: View, count: int) -> None:
    """Move the top of a heap of candidates, the highest rate first, down to its place."""
    place, moving = 0, queue[0]
    while 2 * place + 1 < count:
        child = 2 * place + 1
        if child + 1 < count and rates[queue[child + 1]] > rates[queue[child]]:
            child += 1
        if not rates[queue[child]] > rates[moving]:
            break
        queue[place], place = queue[child], child
    queue[place] = moving


@kernel
def allocate(
    shares: Array,
    aims: Array,
    menu: Array,
    least: float,
    excess: float,
    price: float,
    spare: int,
    later_sigma: float,
) -> Indices:
    """Choose for each candidate an entry of the menu, or -1. `aims` end with the profiles.

    Room goes wherever an added component removes the most error, until `excess` is removed or the
    rate falls to `price`. A plan includes the splits that must follow it, so light components
    cannot take the room that a heavy one needs for its next split. A candidate is declined if its
    split would act on under the share `least` of its nonlinearity.
    """
    count, offers, later, entries = len(shares), view(menu), 0, 0
    for entry in range(len(menu)):
        if abs(offers[entry, SIGMA] - later_sigma) < abs(offers[later, SIGMA] - later_sigma):
            later = entry
        entries += offers[entry, COUNT] <= 1 + spare
    plans, later_gain = entries * _DEPTHS, offers[later, SIGMA] * offers[later, SIGMA]
    # A row for each candidate, with the error under each plan; and one with the plans' sizes.
    table, state = np.empty((count + 1, plans)), np.empty((3, count))
    indices = np.empty((3, count), np.int64)
    errors, sizes = view(table), row(view(table), count)
    rates, size, error = view(state), row(view(state), 1), row(view(state), 2)
    choices, queue, known = view(indices), row(view(indices), 1), row(view(indices), 2)
    for plan in range(plans):
        is_first = plan % _DEPTHS == 0
        sizes[plan] = (
            offers[plan // _DEPTHS, COUNT] if is_first else sizes[plan - 1] * offers[later, COUNT]
        )
    for k in range(count):
        profile = part(row(view(aims), k), aims.shape[1] - 3, 1)
        whole = profile[0] + profile[1] + profile[2]
        error[k] = shares[k] * log(1 + whole)
        largest = 1 + error[k] / price if profile[0] <= (1 - least) * whole else 0.0
        choices[k], queue[k], known[k], rates[k], size[k] = -1, k, 0, np.inf, 1
        for entry in range(entries):
            if offers[entry, COUNT] > largest:
                break
            variance = offers[entry, SIGMA] * offers[entry, SIGMA]
            across, along = profile[0], (profile[1] + profile[2] * variance) * variance
            for plan in range(entry * _DEPTHS, (entry + 1) * _DEPTHS):
                errors[k, plan] = 1 + across + along if sizes[plan] <= largest else np.inf
                if across > along:
                    across *= later_gain * later_gain
                else:
                    along *= later_gain * later_gain
            known[k] += _DEPTHS
        logs = as_lanes(row(errors, k))
        for block in range(known[k] // LANES):
            logs[block] = shares[k] * log(logs[block])

    # Rates only fall as room is spent, so a rate is checked again when it reaches the top.
    while count and excess > 0 and rates[queue[0]] > 0:
        k, rate, best = queue[0], price, -1
        for plan in range(known[k]):
            added = sizes[plan] - size[k]
            if 0 < added <= spare and error[k] - errors[k, plan] > rate * added:
                rate, best = (error[k] - errors[k, plan]) / added, plan
        rate *= (1 - 1e-9 * k) * (best >= 0)  # Mirror-image components tie; the earlier one wins.
        if rate >= rates[k]:
            spare -= int(sizes[best] - size[k])
            excess -= error[k] - errors[k, best]
            size[k], error[k], choices[k] = sizes[best], errors[k, best], best // _DEPTHS
        rates[k] = rate
        _sink(rates, queue, count)
    keep((table, state, aims, menu))
    return returned(indices[0])


@helper
def split_one(
    parent: View, size: int, direction: View, offer: View, scratch: View, children: View
) -> None:
    """Fill rows of `children` by one `offer` of the menu, along the whitened direction v.

    Their means are m + μ L v, and their factors L − (1 − σ) L v vᵀ, made triangular again.
    `scratch` has room for (size + 1, size).
    """
    factor, mixands = part(parent, 1 + size, size), part(offer, MENU_HEAD, 2)
    step, first = row(scratch, size), part(children, 1 + size, size)
    for i in range(size):
        step[i] = 0.0
        for j in range(i + 1):
            step[i] += factor[i, j] * direction[j]
        for j in range(size):
            scratch[i, j] = factor[i, j] - (1 - offer[SIGMA]) * step[i] * direction[j]
    clear(first, size * size)
    absorb(first, scratch, size, size)
    for n in range(int(offer[COUNT])):
        child = row(children, n)
        child[0] = parent[0] + mixands[n, 0]
        for i in range(size):
            child[1 + i] = parent[1 + i] + mixands[n, 1] * step[i]
        copy(first, part(child, 1 + size, size), size * size)


@kernel
def split_components(
    probed: Array, parents: Indices, aims: Array, choices: Indices, menu: Array
) -> tuple[Array, Indices, Array]:
    """Split each parent that has a choice, along the direction with which its aim starts.

    Returns the children's table, the parent of each, and the rows of `probed` that stay whole.
    """
    size, length, offers = aims.shape[1] - 3, probed.shape[1], view(menu)
    total = chosen = 0
    for entry in choices:
        total += int(offers[entry, COUNT]) if entry >= 0 else 0
        chosen += entry >= 0
    children, lineage = np.empty((total, 1 + size + size * size)), np.empty(total, np.int64)
    staying, scratch = np.empty((len(probed) - chosen, length)), np.empty((size + 1, size))
    born = stayed = slot = 0
    for k in range(len(probed)):
        parent, entry = row(view(probed), k), -1
        if slot < len(parents) and parents[slot] == k:
            entry, slot = choices[slot], slot + 1
        if entry < 0:
            copy(parent, row(view(staying), stayed), length)
            stayed += 1
            continue
        direction, offer = row(view(aims), slot - 1), row(offers, entry)
        split_one(parent, size, direction, offer, view(scratch), row(view(children), born))
        for _ in range(int(offer[COUNT])):
            lineage[born], born = k, born + 1
    keep((scratch, probed, aims, menu))
    return returned((children, lineage, staying))
