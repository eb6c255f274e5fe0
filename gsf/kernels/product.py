"""Components times a function of the state, by quadrature. Here the lanes are points.

A *frame* is a component whose factor is turned so that its first r columns alone move the
coordinates that the function reads. A point ξ (r,) stands for the mean plus those columns times ξ.
A *rule* (blocks, r + 3, LANES) holds for each point ξ, its log weight, ±1 for the half of the rule
that it is in, and whether it is on the rim.
"""

import math

import numpy as np

from gsf.kernels.blocks import clear, copy
from gsf.kernels.density import log_height, prepare
from gsf.kernels.factors import absorb, cholesky, wrap
from gsf.kernels.jit import helper, kernel
from gsf.kernels.lanes import (
    LANES,
    View,
    any_of,
    as_lanes,
    exp,
    keep,
    least_of,
    log,
    part,
    room,
    row,
    sqrt,
    sum_of,
    tiles,
    view,
    where,
    zero_like,
)
from gsf.kernels.records import COUNT, MENU_HEAD, SIGMA, Array, Indices, Mask

_MOST_PIECES, _ROUNDS, _EM_STEPS = 16, 4, 4
_WEIGHTLESS = 1e-13
_RIM = 10.0  # the error that is feared, over the weight on the rim
_ALIASED = -0.01  # a divergence so negative shows that the points are too far apart


@kernel
def frame_points(
    components: Array, angles: Mask, order: Indices, rule: Array
) -> tuple[Array, Array]:
    """Return the frames, and the states (k n, d) at the rule's n points in each.

    `order` lists the coordinates, with those that are read first.
    """
    count, dim, rank, size = len(components), len(angles), rule.shape[1] - 3, len(rule) * LANES
    frames, states = components.copy(), np.empty((count * size, dim))
    scratch = np.empty((2 * dim, dim))
    rows, turned, unit = view(scratch), row(view(scratch), dim), view(rule)
    for k in range(count):
        mean, factor = part(row(view(frames), k), 1, 1), part(row(view(frames), k), 1 + dim, dim)
        for i in range(dim):
            variance = 0.0
            for j in range(dim):
                variance += factor[order[i], j] * factor[order[i], j]
            # An angle with an sd of π is as good as uniform; a wider one would only repeat itself.
            scale = math.pi / max(sqrt(variance), math.pi) if angles[order[i]] else 1.0
            for j in range(dim):
                rows[i, j] = scale * factor[order[i], j]
        clear(turned, dim * dim)
        absorb(turned, rows, dim, dim)
        for i in range(dim):
            copy(row(turned, i), row(factor, order[i]), dim)
        for n in range(size):
            for i in range(dim):
                value = mean[i]
                for j in range(rank):
                    value += factor[i, j] * unit[n // LANES, j * LANES + n % LANES]
                view(states)[k * size + n, i] = value
    keep((scratch, rule))
    return frames, states


@helper
def _weigh(rule: View, blocks: int, rank: int, logs: View, weights: View) -> float:
    """Set the points' weights in the product, which sum to 1, and return the log of its mass."""
    highest = zero_like(rule[0]) - np.inf
    for b in range(blocks):
        height = logs[b] + rule[b, rank]
        highest = where(height > highest, height, highest)
    largest, total = -least_of(0.0 - highest), zero_like(highest)
    if largest == -np.inf:
        return largest
    for b in range(blocks):
        fall = logs[b] + rule[b, rank] - largest
        weights[b] = where(fall > -100.0, exp(where(fall > -100.0, fall, 0.0)), 0.0)
        total += weights[b]
    mass = sum_of(total)
    for b in range(blocks):
        weights[b] = weights[b] * (1 / mass)
    return largest + log(mass)


@helper
def _share(
    rule: View,
    blocks: int,
    rank: int,
    logs: View,
    weights: View,
    pieces: View,
    count: int,
    work: tuple[View, View, View, View],
    judges: bool,
) -> float:
    """Take an E step: share the points among the pieces, and sum moments in each one's units.

    A row of sums holds the mass, the squared weights, and the moments u and u uᵀ. If it `judges`,
    those times |u|² follow, and it returns the mean log of the product over the pieces' mixture.
    """
    prepared, no_angles, white, sums = work
    prepare(pieces, count, rank, 1.0, prepared)
    clear(sums, count * 2 * (1 + rank + rank * rank))
    excess, moments = zero_like(rule[0]), rank + rank * rank
    for b in range(blocks):
        if not any_of(weights[b] > _WEIGHTLESS):
            continue
        point, largest, total = row(rule, b), zero_like(excess) - 1e300, zero_like(excess)
        for c in range(count):
            white[c, rank] = log_height(row(prepared, c), rank, no_angles, point, row(white, c))
            largest = where(white[c, rank] > largest, white[c, rank], largest)
        for c in range(count):
            fall = white[c, rank] - largest
            white[c, rank] = exp(where(fall > -100.0, fall, -100.0)) if count > 1 else fall + 1.0
            total += white[c, rank]
        if judges:
            gap = logs[b] - (largest + log(total) if count > 1 else largest)
            for i in range(rank):
                gap -= 0.5 * (point[i] * point[i] + math.log(math.tau))
            excess += where(weights[b] > 0, weights[b] * gap, 0.0)
        weight = weights[b] / total
        for c in range(count):
            u, own, share = row(white, c), row(sums, c), weight * white[c, rank]
            own[0] += share
            own[1] += share * share
            for start in range(2, 3 + moments * judges, moments):
                radius = zero_like(share)
                for i in range(rank):
                    radius += u[i] * u[i]
                    own[start + i] += share * u[i]
                    for j in range(i + 1):
                        own[start + rank + i * rank + j] += share * u[i] * u[j]
                share = share * radius
    return sum_of(excess)


@helper
def _move(piece: View, sums: View, rank: int, root: View) -> float:
    """Take a piece's M step, and return how many points it rests on."""
    mass, factor, shift = sum_of(sums[0]), part(piece, 1 + rank, rank), row(root, rank)
    for i in range(rank):
        shift[i] = sum_of(sums[2 + i]) / mass
        for j in range(i + 1):
            root[i, j] = sum_of(sums[2 + rank + i * rank + j]) / mass - shift[i] * shift[j]
    cholesky(root, rank)
    piece[0] = log(mass)
    for i in range(rank):
        for j in range(i + 1):
            piece[1 + i] += factor[i, j] * shift[j]
            entry = 0.0
            for c in range(j, i + 1):
                entry += factor[i, c] * root[c, j]
            factor[i, j] = entry
    return mass * mass / sum_of(sums[1])


@helper
def _aim(sums: View, rank: int, root: View, direction: View) -> float:
    """Set the direction in which a piece's points are least Gaussian, and return by how much."""
    mass, higher = sum_of(sums[0]), part(sums, 2 + rank + rank * rank, 1)
    for i in range(rank):  # Rows of excess kurtosis, and one of skewness.
        root[rank, i] = sum_of(higher[i]) / (mass * math.sqrt(12))
        for j in range(i + 1):
            fourth = sum_of(higher[rank + i * rank + j]) / mass - (rank + 2) * (i == j)
            root[i, j] = root[j, i] = fourth / math.sqrt(48)
        direction[i] = 1 / (1.0 + i)
    image, length = row(root, rank + 1), 0.0
    for _ in range(6):
        clear(image, rank)
        for a in range(rank + 1):
            along = 0.0
            for i in range(rank):
                along += root[a, i] * direction[i]
            for i in range(rank):
                image[i] += along * root[a, i]
        length = 1e-300
        for i in range(rank):
            length += image[i] * image[i]
        for i in range(rank):
            direction[i] = image[i] / sqrt(length)
    return mass * math.log1p(sqrt(length))


@helper
def _split(
    pieces: View, parent: int, count: int, rank: int, direction: View, offer: View, root: View
) -> None:
    """Put a piece's children in the rows from `count` on, and the last of them in its place."""
    old, step, mixands = row(pieces, parent), row(root, rank), part(offer, MENU_HEAD, 2)
    factor = part(old, 1 + rank, rank)
    for i in range(rank):
        step[i] = 0.0
        for j in range(i + 1):
            step[i] += factor[i, j] * direction[j]
        for j in range(rank):
            root[i, j] = factor[i, j] - (1 - offer[SIGMA]) * step[i] * direction[j]
    clear(factor, rank * rank)
    absorb(factor, root, rank, rank)
    for n in range(int(offer[COUNT])):
        child = row(pieces, count + n if n + 1 < offer[COUNT] else parent)
        copy(old, child, 1 + rank + rank * rank)
        child[0] += mixands[n, 0]
        for i in range(rank):
            child[1 + i] += mixands[n, 1] * step[i]


@helper
def _rule_error(
    rule: View, blocks: int, rank: int, weights: View, work: tuple[View, View, View, View]
) -> float:
    """Say how far the rule's halves disagree on the mass, and on the mean in the product's sds."""
    prepared, no_angles, white, _ = work
    halves, rim = row(white, 1), zero_like(rule[0])
    clear(halves, rank + 1)
    for b in range(blocks):
        log_height(prepared, rank, no_angles, row(rule, b), white)
        white[rank] = zero_like(rim) + 1.0
        rim += weights[b] * rule[b, rank + 2]
        for i in range(rank + 1):
            halves[i] += weights[b] * rule[b, rank + 1] * white[i]
    squared = (_RIM * sum_of(rim)) ** 2
    for i in range(rank + 1):
        squared += sum_of(halves[i]) ** 2
    return sqrt(squared)


@helper
def _in_state_space(
    frame: View, piece: View, rank: int, angles: View, dim: int, root: View, result: View
) -> None:
    columns, own = part(frame, 1 + dim, dim), part(piece, 1 + rank, rank)
    result[0] = frame[0] + piece[0]
    for i in range(dim):
        mean = frame[1 + i]
        copy(row(columns, i), row(root, i), dim)
        for j in range(rank):
            mean += columns[i, j] * piece[1 + j]
            root[i, j] = 0.0
            for c in range(j, rank):
                root[i, j] += columns[i, c] * own[c, j]
        result[1 + i] = wrap(mean) if angles[i] else mean
    clear(part(result, 1 + dim, dim), dim * dim)
    absorb(part(result, 1 + dim, dim), root, dim, dim)


@kernel
def multiply(
    frames: Array,
    angles: Mask,
    rule: Array,
    logs: Array,
    offer: Array,
    log_rest: float,
    goal: float,
    budget: int,
) -> tuple[Array, Indices, Array]:
    """Return the pieces of each frame's product with a function whose `logs` (k, n) are given.

    A product is one Gaussian if its divergence from that, times the root of its share beside the
    mass `log_rest`, is within `goal`. Otherwise it is split as the menu's `offer` says, and the
    pieces take steps of EM, which keep its mean and covariance. Also returns each piece's frame,
    and (5, k): the log of the function's mean, the divergence left, the rule's error, how far the
    mean has moved as |ξ|² / r, and whether there was a split.
    """
    count, dim, rank, blocks = len(frames), len(angles), rule.shape[1] - 3, len(rule)
    length, extra = 1 + rank + rank * rank, int(offer[COUNT]) - 1
    most = max(_MOST_PIECES, 1 + extra)
    shapes = (most, rank + 1), (most, 2 * length)
    memory, all_weights = np.empty(room(shapes)), np.empty(logs.shape)
    tables, aims = np.empty((3 * most, length)), np.empty((most, rank + 1))
    scratch, no_angles, facts = np.empty((dim + 2, dim)), np.zeros(rank), np.zeros((5, count))
    white, sums = tiles(memory, shapes)
    pieces, trial, root = view(tables), row(view(tables), most), view(scratch)
    work, points = (row(trial, most), view(no_angles), white, sums), as_lanes(view(rule))

    log_total = log_rest
    for k in range(count):
        own, weights = row(as_lanes(view(logs)), k), row(as_lanes(view(all_weights)), k)
        facts[0, k] = _weigh(points, blocks, rank, own, weights)
        log_total = np.logaddexp(log_total, frames[k, 0] + facts[0, k])
    capacity = count * (1 + extra) + budget
    result, parents = np.empty((capacity, frames.shape[1])), np.empty(capacity, np.int64)
    born = 0
    for k in range(count):
        if not frames[k, 0] + facts[0, k] > -np.inf:
            continue
        own, weights = row(as_lanes(view(logs)), k), row(as_lanes(view(all_weights)), k)
        share, held = exp(frames[k, 0] + facts[0, k] - log_total), 1
        clear(pieces, length)
        for i in range(rank):
            pieces[1 + rank + i * (rank + 1)] = 1.0
        _share(points, blocks, rank, own, weights, pieces, 1, work, False)
        support = _move(pieces, sums, rank, root)
        left = _share(points, blocks, rank, own, weights, pieces, 1, work, True) - facts[0, k]
        error = _rule_error(points, blocks, rank, weights, work)
        error = max(error, sqrt(max(-left, 0.0)) if support > 1.5 * rank else 1.0)
        for i in range(rank):
            facts[3, k] += pieces[1 + i] ** 2 / rank

        allowed = min(most, 1 + extra + int(budget * share)) if extra and error < 1 else 0
        for _ in range(_ROUNDS):
            if not left * sqrt(share) > goal or held + extra > allowed:
                break
            worst, grown = 0.0, held
            for c in range(held):
                aims[c, rank] = _aim(row(sums, c), rank, root, row(view(aims), c))
                worst = max(worst, aims[c, rank])
            copy(pieces, trial, held * length)
            for c in range(held):
                if aims[c, rank] > 0.4 * worst and grown + extra <= allowed:
                    _split(trial, c, grown, rank, row(view(aims), c), view(offer), root)
                    grown += extra
            is_resolved = True
            for _ in range(_EM_STEPS):
                _share(points, blocks, rank, own, weights, trial, grown, work, False)
                for c in range(grown):
                    is_resolved &= _move(row(trial, c), row(sums, c), rank, root) > 2.5 * rank
            after = _share(points, blocks, rank, own, weights, trial, grown, work, True)
            if not (is_resolved and _ALIASED < after - facts[0, k] < left):
                break
            copy(trial, pieces, grown * length)
            held, left = grown, after - facts[0, k]

        facts[1, k], facts[2, k], facts[4, k] = max(left, 0.0), error, held > 1
        for c in range(held):
            made = row(view(result), born)
            _in_state_space(
                row(view(frames), k), row(pieces, c), rank, view(angles), dim, root, made
            )
            made[0] += facts[0, k]
            parents[born], born = k, born + 1
    keep((memory, all_weights, tables, aims, scratch, no_angles, rule, logs, offer, angles))
    return result[:born], parents[:born], facts
