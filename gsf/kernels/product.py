"""Components times a function of the state, by quadrature. Here the lanes are points.

A *frame* is a component whose factor is turned so that its first r columns alone move along the
directions that the function reads. A point ξ (r,) stands for the mean plus those columns times ξ.
A *rule* (blocks, r + 3, WIDE) holds for each point ξ, its log weight, ±1 for the half of the rule
that it is in, and whether it is on the rim.
"""

import math

import numpy as np

from gsf.kernels.allocation import split_one
from gsf.kernels.blocks import clear, copy
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    WIDE,
    View,
    any_of,
    as_wide,
    exp,
    keep,
    least_of,
    log,
    part,
    row,
    sqrt,
    sum_of,
    view,
    where,
    zero_like,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.density import log_height, prepare
from gsf.kernels.factors import absorb, whiten, wrap
from gsf.kernels.records import COUNT, Array, Indices, Mask
from gsf.kernels.sampling import move

_MOST_PIECES, _EM_STEPS = 16, 2
_LEAST_CHANGE = 0.1  # of a covariance, as a share of it; see `_repeats`
_WEIGHTLESS = 1e-13
_RIM = 10.0  # the error that is feared, over the weight on the rim
_ALIASED = -0.01  # a divergence so negative shows that the points are too far apart
# A ridge that runs between two rows of a grid has an sd of up to half their distance, however thin
# it really is, and the grid's halves agree on it.
_TWO_ROWS = 0.52


@helper
def _turn(rows: View, rank: int, dim: int) -> None:
    """Reflect the columns of `rows` (r + d, d) until its first r rows are lower-triangular."""
    for a in range(rank):
        own, tail = row(rows, a), 0.0
        for j in range(a + 1, dim):
            tail += own[j] * own[j]
        norm = sqrt(own[a] * own[a] + tail)
        own[a] = -tail / (own[a] + norm) if own[a] > 0 else own[a] - norm
        length = own[a] * own[a] + tail
        for i in range(a + 1, rank + dim if length > 1e-300 else 0):
            overlap = 0.0
            for j in range(a, dim):
                overlap += rows[i, j] * own[j]
            for j in range(a, dim):
                rows[i, j] -= 2 * overlap / length * own[j]


@kernel
def frame_points(components: Array, directions: Array, rule: Array) -> tuple[Array, Array]:
    """Return the frames, and the states (k n, d) at the rule's n points in each."""
    count, (rank, dim), size = len(components), directions.shape, len(rule) * WIDE
    frames, states = components.copy(), np.empty((count * size, dim))
    scratch, column = np.empty((rank + dim, dim)), np.empty((1, WIDE))
    rows, unit = view(scratch), as_wide(view(rule))
    for k in range(count):
        mean, factor = part(row(view(frames), k), 1, 1), part(row(view(frames), k), 1 + dim, dim)
        clear(rows, rank * dim)
        for a in range(rank):
            for i in range(dim):
                for j in range(i + 1):
                    rows[a, j] += directions[a, i] * factor[i, j]
        copy(factor, row(rows, rank), dim * dim)
        _turn(rows, rank, dim)
        copy(row(rows, rank), factor, dim * dim)
        for b in range(len(rule)):
            block = row(view(states), k * size + b * WIDE)
            for i in range(dim):
                value = zero_like(unit[0]) + mean[i]
                for j in range(rank):
                    value += factor[i, j] * unit[b, j]
                as_wide(view(column))[0] = value
                for n in range(WIDE):
                    block[n, i] = column[0, n]
    keep((scratch, column, rule))
    return returned((frames, states))


@helper
def _weigh(rule: View, blocks: int, rank: int, logs: View, weights: View) -> tuple[float, bool]:
    """Set the points' weights in the product, which sum to 1, and return the log of its mass.

    Also say whether any of the `logs` is NaN or +∞. Such a point has no weight.
    """
    highest, faults = zero_like(rule[0]) - np.inf, zero_like(rule[0])
    for b in range(blocks):
        weights[b] = height = where(logs[b] < np.inf, logs[b] + rule[b, rank], -np.inf)
        highest = where(height > highest, height, highest)
        faults = where(logs[b] < np.inf, faults, 1.0)
    largest, total = -least_of(0.0 - highest), zero_like(highest)
    if largest == -np.inf:
        return largest, any_of(faults > 0)
    for b in range(blocks):
        fall = weights[b] - largest
        weights[b] = where(fall > -100.0, exp(where(fall > -100.0, fall, 0.0)), 0.0)
        total += weights[b]
    mass = sum_of(total)
    for b in range(blocks):
        weights[b] = weights[b] * (1 / mass)
    return largest + log(mass), any_of(faults > 0)


@helper
def _as_one(
    rule: View,
    blocks: int,
    rank: int,
    logs: View,
    weights: View,
    piece: View,
    sums: View,
    root: View,
) -> tuple[float, float, float]:
    """Make `piece` the Gaussian with the product's moments.

    Returns the mean log of prior × function, how many points that rests on, and the rule's error:
    how far its halves disagree on the mass, and on the mean in the product's sds.
    """
    halves, rim, height = row(sums, 1), zero_like(rule[0]), zero_like(rule[0])
    clear(sums, 2 + rank + rank * rank)
    clear(halves, rank + 1)
    for b in range(blocks):
        point, weight = row(rule, b), weights[b]
        own, signed = logs[b], weight * point[rank + 1]
        sums[0] += weight
        sums[1] += weight * weight
        halves[rank] += signed
        rim += weight * point[rank + 2]
        for i in range(rank):
            own -= 0.5 * point[i] * point[i]
            halves[i] += signed * point[i]
            moment = weight * point[i]
            sums[2 + i] += moment
            for j in range(i + 1):
                sums[2 + rank + i * rank + j] += moment * point[j]
        height += where(weight > 0, weight * own, 0.0)
    clear(piece, 1 + rank + rank * rank)
    for i in range(rank):
        piece[1 + rank + i * (rank + 1)] = 1.0
    support, surplus = move(piece, sums, rank, root, 0.0), sum_of(halves[rank])
    for i in range(rank):
        root[i] = sum_of(halves[i]) - surplus * piece[1 + i]
    whiten(part(piece, 1 + rank, rank), part(root, 0, 1), rank, 1)
    squared = surplus * surplus + (_RIM * sum_of(rim)) ** 2
    for i in range(rank):
        squared += root[i] * root[i]
    return sum_of(height) - 0.5 * rank * math.log(math.tau), support, sqrt(squared)


@helper
def _least_span(piece: View, rank: int, normals: View, count: int) -> float:
    """Return the least variance of a piece's projections on some `normals` (count, r)."""
    factor, least = part(piece, 1 + rank, rank), np.inf
    for n in range(count):
        variance = 0.0
        for j in range(rank):
            along = 0.0
            for i in range(j, rank):
                along += normals[n, i] * factor[i, j]
            variance += along * along
        least = min(least, variance)
    return least


@helper
def _share(
    rule: View,
    blocks: int,
    rank: int,
    weights: View,
    pieces: View,
    count: int,
    work: tuple[View, View, View, View],
    aims: bool,
    judges: bool,
) -> float:
    """Take an E step: share the points among the pieces, and sum moments in each one's units.

    A row of sums holds the mass, the squared weights, and the moments u and u uᵀ. If it `aims`,
    those are times |u|². If it `judges`, it returns the mean log of the pieces' mixture.
    """
    prepared, no_angles, white, sums = work
    prepare(pieces, count, rank, 1.0, prepared)
    for c in range(count):
        clear(row(sums, c), 2 + rank + rank * rank)
    height = zero_like(rule[0])
    for b in range(blocks):
        if not any_of(weights[b] > _WEIGHTLESS):
            continue
        point, largest, total = row(rule, b), zero_like(height) - 1e300, zero_like(height)
        for c in range(count):
            white[c, rank] = log_height(row(prepared, c), rank, no_angles, point, row(white, c))
            largest = where(white[c, rank] > largest, white[c, rank], largest)
        for c in range(count):
            fall = white[c, rank] - largest
            white[c, rank] = exp(where(fall > -100.0, fall, -100.0)) if count > 1 else fall + 1.0
            total += white[c, rank]
        if judges:
            height += weights[b] * (largest + log(total))
        weight = weights[b] / total
        for c in range(count):
            u, own, share = row(white, c), row(sums, c), weight * white[c, rank]
            own[0] += share
            own[1] += share * share
            if aims:
                radius = zero_like(share)
                for i in range(rank):
                    radius += u[i] * u[i]
                share = share * radius
            for i in range(rank):
                moment = share * u[i]
                own[2 + i] += moment
                for j in range(i + 1):
                    own[2 + rank + i * rank + j] += moment * u[j]
    return sum_of(height)


@helper
def _aim(sums: View, rank: int, root: View, direction: View) -> float:
    """Set the direction in which a piece's points are least Gaussian, and return by how much."""
    mass, higher = sum_of(sums[0]), part(sums, 2, 1)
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


@helper
def _repeats(piece: View, rank: int) -> float:
    """Say how many times a product's divergence from its Gaussian `piece` counts.

    A reading that changes the covariance by a share δ is one of about 1 / δ that it takes to change
    the estimate. They may all skew it the same way, and a divergence is the square of a skew.
    """
    squared = _LEAST_CHANGE**2
    for i in range(rank):
        for j in range(i + 1):
            squared += 4 * (piece[1 + rank + i * rank + j] - (i == j)) ** 2
    return max(1 / squared, 1.0)


@kernel
def multiply(
    frames: Array,
    angles: Mask,
    rule: Array,
    normals: Array,
    logs: Array,
    offer: Array,
    log_rest: float,
    goal: float,
    spare: int,
) -> tuple[Array, Indices, Array, tuple[float, ...], bool]:
    """Return the pieces of each frame's product with a function, from its `logs` at the states.

    A product is one Gaussian if its divergence from that, times its `_repeats` and the root of its
    share beside the mass `log_rest`, is within `goal`. Otherwise it is split as the menu's `offer`
    says, and the pieces take steps of EM, which keep its mean and covariance. Its share of `spare`
    more pieces lets those be split again. The `normals` are those of `Rule`.

    Also returns each piece's frame; the facts (6, k), which are the log of the function's mean, the
    divergence left, the rule's error, how far the mean has moved as |ξ|² / r, whether there was a
    split, and the share; the means of the second to the fourth, with the number of splits; and
    whether any log was NaN or +∞.
    """
    count, dim, rank, blocks = len(frames), len(angles), rule.shape[1] - 3, len(rule)
    length, extra = 1 + rank + rank * rank, int(offer[COUNT]) - 1
    most = max(_MOST_PIECES, 1 + extra)
    tiles, all_weights = np.empty((2 * most, (1 + length) * WIDE)), np.empty((count, blocks * WIDE))
    tables, aims = np.empty((3 * most, length)), np.empty((most, rank + 1))
    scratch, no_angles, facts = np.empty((dim + 2, dim)), np.zeros(rank), np.zeros((6, count))
    white, sums = as_wide(view(tiles)), row(as_wide(view(tiles)), most)
    pieces, trial, root = view(tables), row(view(tables), most), view(scratch)
    work, points = (row(trial, most), view(no_angles), white, sums), as_wide(view(rule))
    values, weighed = as_wide(part(view(logs), 0, blocks * WIDE)), as_wide(view(all_weights))

    log_total, has_faults = log_rest, False
    for k in range(count):
        facts[0, k], is_faulty = _weigh(points, blocks, rank, row(values, k), row(weighed, k))
        log_total = np.logaddexp(log_total, frames[k, 0] + facts[0, k])
        has_faults |= is_faulty
    capacity = count * (1 + extra) + spare
    result, parents = np.empty((capacity, frames.shape[1])), np.empty(capacity, np.int64)
    born, mean_left, mean_error, mean_shift, splits = 0, 0.0, 0.0, 0.0, 0.0
    for k in range(count):
        if not frames[k, 0] + facts[0, k] > -np.inf:
            continue
        own, weights = row(values, k), row(weighed, k)
        share, held = exp(frames[k, 0] + facts[0, k] - log_total), 1
        height, support, error = _as_one(points, blocks, rank, own, weights, pieces, sums, root)
        height -= facts[0, k]
        left = height + 0.5 * rank * math.log(math.tau * math.e)
        for i in range(rank):
            left += log(pieces[1 + rank + i * (rank + 1)])
            facts[3, k] += pieces[1 + i] ** 2 / rank
        span = _least_span(pieces, rank, view(normals), len(normals))
        is_resolved = support > 1.5 * rank and span > _TWO_ROWS**2
        error = max(error, min(sqrt(max(-left, 0.0)), 1.0) if is_resolved else 1.0)

        allowed = min(most, 1 + extra + int(spare * share)) if extra and error < 1 else 0
        repeats = _repeats(pieces, rank)
        while repeats * left * sqrt(share) > goal and held + extra <= allowed:
            _share(points, blocks, rank, weights, pieces, held, work, True, False)
            worst, grown = 0.0, held
            for c in range(held):
                aims[c, rank] = _aim(row(sums, c), rank, root, row(view(aims), c))
                worst = max(worst, aims[c, rank])
            copy(pieces, trial, held * length)
            for c in range(held):
                if aims[c, rank] > 0.4 * worst and grown + extra <= allowed:
                    children = row(trial, grown)
                    split_one(row(pieces, c), rank, row(view(aims), c), view(offer), root, children)
                    copy(row(children, extra), row(trial, c), length)  # The last takes its place.
                    grown += extra
            is_sound, after = grown > held, left
            for step in range(_EM_STEPS):
                # The last E step judges, since the M step after it can only do better.
                judges = step == _EM_STEPS - 1
                after = height - _share(
                    points, blocks, rank, weights, trial, grown, work, False, judges
                )
                for c in range(grown):
                    is_sound &= move(row(trial, c), row(sums, c), rank, root, 0.0) > 2.5 * rank
            # A first split has an error of its own, which is paid once and not at every repeat.
            if not (is_sound and _ALIASED < after < left * (repeats if held == 1 else 1.0)):
                break
            copy(trial, pieces, grown * length)
            held, left = grown, after

        facts[1, k], facts[2, k], facts[4, k], facts[5, k] = max(left, 0.0), error, held > 1, share
        mean_left, mean_error = mean_left + share * facts[1, k], mean_error + share * error
        mean_shift, splits = mean_shift + share * facts[3, k], splits + (held > 1)
        for c in range(held):
            made = row(view(result), born)
            _in_state_space(
                row(view(frames), k), row(pieces, c), rank, view(angles), dim, root, made
            )
            made[0] += facts[0, k]
            parents[born], born = k, born + 1
    keep((tiles, all_weights, tables, aims, scratch, no_angles, rule, normals, logs, offer, angles))
    overall = mean_left, mean_error, mean_shift, splits
    return returned((result[:born], parents[:born], facts, overall, has_faults))
