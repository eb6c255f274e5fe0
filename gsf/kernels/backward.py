"""One step back of the Gaussian sum smoother, in square-root form.

Each child of a prediction is paired with each smoothed component of the next state, for a step of
Rauch, Tung and Striebel (AIAA J. 3(8), 1965). A pair's weight is the child's share of the
predicted density. That is Barber's expectation correction (JMLR 7, 2006), but averaged over points
of the component, which also give the pair's moments.
"""

import numpy as np

from gsf.kernels.blocks import (
    Affine,
    NoiseTerm,
    Plan,
    affine_in,
    block_at,
    clear,
    columns_of,
    copy,
    in_use,
    link_columns,
    load,
    noise_term,
    plan_of,
    store,
    strided,
)
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    LANES,
    Lanes,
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
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import absorb, condition, rounding_of, whiten, wrap
from gsf.kernels.kalman import join
from gsf.kernels.records import Array, Indices, Mask

_DECAYED = 1e-140  # an sd whose square would soon underflow
# The bound on rounding is generous, and this share of it is more than is usual. A direction that
# is kept adds that error, so it must stand clear of the bound by a margin.
_SURELY_ROUNDING, _MARGIN = 0.02, 10.0
_LEAST_SHARE = 1e-4  # of a smoothed component, for a pair to be kept
# The variance that a smoothed component may have, in the units of its prediction. Less biases the
# usual smoother, and more lets that of a noise-free attractor grow too wide.
_WIDEST = 16.0
# A merged component is thicker than its parts, so a thin direction must not decide which child a
# point belongs to.
_THINNEST = 0.1
_OUT_OF_REACH = -1e12  # a log density; a point that no child reaches is shared by their weights
_ALIKE = 0.5  # the squared distance within which two pairs of one component become one Gaussian


@helper
def link_block(
    plan: Plan, affine: Affine, noise: NoiseTerm, component: View, joint: View, link: View
) -> None:
    """Condition a component (mean and factor) on the next state, and fill in all but the weight."""
    dim, size, columns = plan.dim, plan.size, link_columns(plan.dim)
    join(plan, affine, noise, part(component, size, size), joint)
    rounding = part(link, columns.rounding, 1)
    for a in range(dim):
        link[columns.mean + a] = component[a]
        link[columns.predicted_mean + a] = mean = affine.output[a] + noise.mean[a]
        rounding[a] = _MARGIN * rounding_of(mean / _MARGIN, row(joint, a), dim + size) + _DECAYED
    condition(joint, dim, dim, size, rounding, False)
    for a in range(dim):
        rounding[a] = where(joint[a, a] > 0, abs(rounding[a]) / (_MARGIN * joint[a, a]), 0.0)
        # Where a later output follows this one closely, less must pass for rounding.
        least, bound = _SURELY_ROUNDING * rounding[a], rounding[a]
        for b in range(a + 1, dim):
            own = rounding_of(link[columns.predicted_mean + b], row(joint, b), b + 1)
            bound = where(own < bound * abs(joint[b, a]), own / abs(joint[b, a]), bound)
        rounding[a] = where(bound > least, bound, least)
        for b in range(dim):
            spread, entry = joint[b, b] > 0, a * dim + b
            link[columns.factor + entry] = joint[dim + a, dim + b]
            link[columns.gain + entry] = where(spread, joint[dim + a, b], 0.0)
            link[columns.predicted_factor + entry] = where(spread & (b <= a), joint[a, b], 0.0)


@kernel
def link(linear: Array, packed_plan: Array) -> Array:
    """Return the links of a prediction's linear models, one for each term of the noise."""
    plan, count = plan_of(view(packed_plan)), len(linear)
    dim, size, columns = plan.dim, plan.size, columns_of(plan.size, plan.width)
    length = link_columns(dim).end
    result = np.empty((count * plan.noise_terms, length))
    shapes = ((1, columns.unit), (2 * dim, dim + size), (1, length))
    memory = np.empty(room(shapes))
    source, joint, made = tiles(memory, shapes)
    affine = affine_in(part(source, columns.output, 0), size, dim)
    for first in range(0, count, LANES):
        rows = block_at(first, count)
        load(source, view(linear), rows, 0, columns.unit)
        for term in range(plan.noise_terms):
            noise = noise_term(plan, term)
            made[0] = source[0] + noise.log_weight
            link_block(plan, affine, noise, part(source, 1, 0), joint, made)
            store(made, view(result), strided(rows, plan.noise_terms, term), 0, length)
    keep((memory, linear, packed_plan))
    return returned(result)


@helper
def in_links_units(link: View, dim: int, angles: View, smoothed: View, white: View) -> None:
    """Fill each row of `white` with a mean's offset from the prediction, and then its factor."""
    columns = link_columns(dim)
    for a in range(dim):
        gap = smoothed[a] - link[columns.predicted_mean + a]
        white[a, 0] = wrap(gap) if angles[a] else gap
        for b in range(dim):
            white[a, 1 + b] = smoothed[(1 + a) * dim + b]
    whiten(part(link, columns.predicted_factor, dim), white, dim, 1 + dim)


@helper
def _covariance(white: View, a: int, b: int, spread: int) -> Lanes:
    total = white[a, 1] * white[b, 1]
    for j in range(2, 1 + spread):
        total += white[a, j] * white[b, j]
    return total


@helper
def _temper(white: View, dim: int, spread: int) -> None:
    """Where the later state is far wider than its prediction, condition it on lying within that.

    The filter's merges cause this, and each step back would magnify it. Conditioning (by Potter's
    square-root update) widens nothing, and keeps the correlations between the rows.
    """
    for a in range(dim):
        variance = _covariance(white, a, a, spread)
        is_wide = variance > _WIDEST
        if not any_of(is_wide):
            continue
        kept = where(is_wide, 1 / variance, 1.0)
        for turn in range(dim):
            b = (a + 1 + turn) % dim  # Row a comes last, since the others need it.
            slope = where(is_wide, _covariance(white, a, b, spread) / variance, 0.0)
            white[b, 0] -= (1 - kept) * slope * white[a, 0]
            for j in range(1, 1 + spread):
                white[b, j] -= (1 - sqrt(kept)) * slope * white[a, j]


@helper
def _has_news(link: View, dim: int, white: View, spread: int, a: int) -> Lanes:
    """Say whether a row differs from its prediction, a standard normal, by more than rounding.

    A direction that the filter has all but settled holds little else, and each step back would
    magnify it. Its width alone cannot tell: after a vague prior, the thinnest may matter most.
    """
    rounding = part(link, link_columns(dim).rounding, 1)
    news = abs(white[a, 0]) > rounding[a]
    for b in range(dim if any_of(~news) else 0):
        change = _covariance(white, a, b, spread) - (1.0 if a == b else 0.0)
        news |= abs(change) > rounding[a] * sqrt(_covariance(white, b, b, spread)) + rounding[b]
    return news


@helper
def step_pair(link: View, dim: int, white: View, spread: int, scratch: View, result: View) -> None:
    """Fill `result` with the mean and factor of the earlier state, given the later one.

    The rows of `white` hold that in the link's units: its mean, and `spread` columns of a root of
    its covariance. It is changed. `scratch` has room for (dim, dim + spread).
    """
    columns, roots = link_columns(dim), part(scratch, 0, dim + spread)
    _temper(white, dim, spread)
    copy(part(link, columns.mean, 0), result, dim)
    clear(roots, dim * (dim + spread))
    for a in range(dim):
        news = _has_news(link, dim, white, spread, a)
        for i in range(dim):
            whole = link[columns.gain + i * dim + a]
            gain = where(news, whole, 0.0)
            result[i] += gain * white[a, 0]
            roots[i, a] = whole - gain
            for j in range(spread):
                roots[i, dim + j] += gain * white[a, 1 + j]
    copy(part(link, columns.factor, 0), part(result, dim, 0), dim * dim)
    absorb(part(result, dim, dim), roots, dim, dim + spread)


@helper
def _thicken(links: View, count: int, dim: int, thick: View, extra: View) -> None:
    """Fill a row of `thick` for each block: the predictions, nowhere thinner than `_THINNEST`."""
    for first in range(0, count, LANES):
        rows, own = block_at(first, count), row(thick, first // LANES)
        load(own, links, rows, 0, 1)
        own[0] = where(in_use(own[0], first, count), own[0], -np.inf)
        load(part(own, 1, 0), links, rows, link_columns(dim).predicted_mean, dim + dim * dim)
        factor = part(own, 1 + dim, dim)
        clear(extra, dim * dim)
        for a in range(dim):
            lack = -factor[a, a] * factor[a, a]
            for b in range(a + 1):
                lack += _THINNEST**2 * factor[a, b] * factor[a, b]
            extra[a, a] = sqrt(where(lack > 0, lack, 0.0))
        absorb(factor, extra, dim, dim)


@helper
def _share_points(
    thick: View,
    blocks: int,
    dim: int,
    angles: View,
    smoothed: View,
    offsets: View,
    size: int,
    work: View,
    shares: View,
) -> None:
    """Fill `shares` (p, blocks), which sum to 1, with each child's part of each point (d, p)."""
    gaps, inverses, white = work, row(work, 1), row(work, 2)
    for block in range(blocks):
        own = row(thick, block)
        height, factor = own[0], part(own, 1 + dim, dim)
        for a in range(dim):
            gaps[a] = wrap(smoothed[a] - own[1 + a]) if angles[a] else smoothed[a] - own[1 + a]
            # Where a child is exact, a point must agree with it as closely as it can.
            nominal = 0.3 * smoothed[(1 + a) * dim + a] + 1e-9 * abs(smoothed[a]) + _DECAYED
            inverses[a] = 1 / where(factor[a, a] > 0, factor[a, a], nominal)
            height += log(inverses[a])
        for p in range(size):
            share = height
            for a in range(dim):
                gap = gaps[a] + offsets[a, p]
                for b in range(a):
                    gap -= factor[a, b] * white[b]
                white[a] = gap * inverses[a]
                share -= 0.5 * white[a] * white[a]
            shares[p, block] = where(share > _OUT_OF_REACH, share, _OUT_OF_REACH + own[0])
    for p in range(size):
        largest, total = -np.inf, 0.0
        for block in range(blocks):
            largest = where(shares[p, block] > largest, shares[p, block], largest)
        top = -least_of(-largest)
        for block in range(blocks):
            shares[p, block] = where(shares[p, block] > top - 12, exp(shares[p, block] - top), 0.0)
            total += shares[p, block]
        scale = 1 / (sum_of(total) * size)
        for block in range(blocks):
            shares[p, block] *= scale


@helper
def _is_alike(plain: View, leader: View, dim: int, angles: View, gap: View) -> bool:
    """Compare two components, each a mean and a factor."""
    alike, distance = True, 0.0
    for i in range(dim):
        one = other = 0.0
        for j in range(i + 1):
            one += plain[(1 + i) * dim + j] * plain[(1 + i) * dim + j]
            other += leader[(1 + i) * dim + j] * leader[(1 + i) * dim + j]
        gap[i] = wrap(plain[i] - leader[i]) if angles[i] else plain[i] - leader[i]
        alike = max(one, other) <= 2 * min(one, other) and gap[i] * gap[i] <= _ALIKE * other
        if not alike:
            break
    if alike:
        whiten(part(leader, dim, dim), part(gap, 0, 1), dim, 1)
        for i in range(dim):
            distance += gap[i] * gap[i]
    return alike and distance <= _ALIKE


@kernel
def step_back(
    links: Array,
    kinds: Indices,
    smoothed: Array,
    unit_points: Array,
    blur: float,
    angle_flags: Mask,
) -> tuple[Array, Indices, Indices]:
    """Return the table of pairs, a cluster for each, and each cluster's kind.

    Children of different `kinds` (c,) never share a cluster. A smoothed component is taken as the
    sum of copies `blur` times as wide, at its `unit_points` (d, p), whose variance is 1 − blur².
    """
    (dim, size), count, angles = unit_points.shape, len(links), view(angle_flags)
    most, length, blocks = count * len(smoothed), dim + dim * dim, (count + LANES - 1) // LANES
    result, indices = np.empty((most, 1 + length)), np.empty((2, most), np.int64)
    labels, cluster_kinds = view(indices), row(view(indices), 1)
    floats, weights = np.empty((4 * dim, 1 + 2 * dim + size)), np.empty((size, blocks * LANES))
    white, moved, offsets = view(floats), row(view(floats), dim), row(view(floats), 2 * dim)
    scratch, shares = row(view(floats), 3 * dim), view(weights)
    leaders, shapes = np.empty((count + 1, length)), ((blocks, 1 + length), (dim + 2, dim))
    memory = np.empty(room(shapes))
    thick, work = tiles(memory, shapes)
    _thicken(view(links), count, dim, thick, work)
    pairs = clusters = 0
    for j in range(len(smoothed)):
        component, first = part(row(view(smoothed), j), 1, dim), clusters
        for a in range(dim):
            for p in range(size):
                offsets[a, p] = 0.0
                for b in range(a + 1):
                    offsets[a, p] += component[1 + a, b] * unit_points[b, p]
        _share_points(thick, blocks, dim, angles, component, offsets, size, work, as_lanes(shares))
        for c in range(count):
            mass, link = 0.0, row(view(links), c)
            for p in range(size):
                mass += shares[p, c]
            if not mass > _LEAST_SHARE:
                continue
            # Pairs are compared by their plain steps, which do not depend on the points.
            plain = row(view(leaders), clusters - first)
            in_links_units(link, dim, angles, component, white)
            step_pair(link, dim, white, dim, scratch, plain)
            in_links_units(link, dim, angles, component, white)
            label = first
            while label < clusters and not (
                cluster_kinds[label] == kinds[c]
                and _is_alike(plain, row(view(leaders), label - first), dim, angles, scratch)
            ):
                label += 1
            labels[pairs], cluster_kinds[label] = label, kinds[c]
            clusters = max(clusters, label + 1)

            for a in range(dim):
                centre = 0.0
                for p in range(size):
                    moved[a, p] = 0.0
                    for b in range(a + 1):
                        moved[a, p] += white[a, 1 + b] * unit_points[b, p]
                    centre += shares[p, c] / mass * moved[a, p]
                white[a, 0] += centre
                for p in range(size):
                    white[a, 1 + dim + p] = sqrt(shares[p, c] / mass) * (moved[a, p] - centre)
                for b in range(dim):
                    white[a, 1 + b] *= blur
            pair = row(view(result), pairs)
            step_pair(link, dim, white, dim + size, scratch, part(pair, 1, 0))
            for a in range(dim):
                pair[1 + a] = wrap(pair[1 + a]) if angles[a] else pair[1 + a]
            pair[0], pairs = smoothed[j, 0] + log(mass), pairs + 1
    keep((memory, floats, weights, leaders, links, smoothed, angle_flags))
    return returned((result[:pairs], indices[0, :pairs], indices[1, :clusters]))
