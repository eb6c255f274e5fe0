"""The Kalman prediction and update in square-root form, for every pair of component and noise term.

Both start from a table of linear models y = output + slope ξ + residual + noise.
"""

import math
from typing import NamedTuple

import numpy as np

from gsf.kernels import records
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
    exp,
    gather,
    keep,
    least_of,
    log,
    part,
    room,
    row,
    scatter,
    sqrt,
    sum_of,
    tiles,
    view,
    where,
    zero_like,
)
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import absorb, cholesky, condition, normalise, rounding_of, wrap
from gsf.kernels.records import LARGEST, Array

_LOG_ROOT_TAU = 0.5 * math.log(math.tau)
# In units of an output's resolution: the sd under which it counts as known exactly, and by how much
# it may then miss z and still agree with it.
_RESOLVED, _AGREEMENT = 30.0, 1e6
_ONE_TURN = 0.5  # the sd of an angle under which its other turns are six sds away


class Fitness(NamedTuple):
    """How well z fits each component of a block."""

    log_density: Lanes
    nis: Lanes
    # An output that is predicted exactly has an infinite density at z, or none at all.
    exact_hits: Lanes  # or -1 for a miss


@helper
def noise_factor(affine: Affine, noise: NoiseTerm, width: int, factor: View) -> None:
    """Fill `factor` with that of one noise term plus the residual."""
    trace = 0.0
    for a in range(width):
        trace += abs(affine.residual[a, a])
        for b in range(a + 1):
            factor[a, b] = noise.cov[a, b] + affine.residual[a, b]
    exact = trace == 0
    if any_of(~exact):
        cholesky(factor, width)
    for a in range(width if any_of(exact) else 0):
        for b in range(width):
            factor[a, b] = where(exact, noise.factor[a, b], factor[a, b])


@helper
def is_finite(tile: View, length: int) -> Lanes:
    """Say which lanes are free of NaN, and of numbers whose squares would overflow."""
    total = abs(tile[0])
    for i in range(1, length):
        total += abs(tile[i])
    return total < LARGEST


@helper
def predict_block(
    plan: Plan, affine: Affine, noise: NoiseTerm, columns: View, component: View
) -> None:
    """Fill a tile with the mean and the factor of y; `columns` is scratch like the slope."""
    width, factor = plan.width, part(component, plan.width, plan.width)
    for a in range(width):
        mean = affine.output[a] + noise.mean[a]
        component[a] = wrap(mean) if plan.output_angles[a] else mean
    noise_factor(affine, noise, width, factor)
    copy(affine.slope, columns, width * plan.size)
    absorb(factor, part(columns, 0, plan.size), width, plan.size)


@kernel
def predict(linear: Array, packed_plan: Array) -> tuple[Array, float]:
    """Return the table of y, and the most that two components differ in a width, as a ratio.

    That is NaN if the table is not finite.
    """
    plan, count, table = plan_of(view(packed_plan)), len(linear), view(linear)
    size, width, columns = plan.size, plan.width, columns_of(plan.size, plan.width)
    length, finite = width + width * width, True
    result = np.empty((count * plan.noise_terms, 1 + length))
    shapes = (width, 1 + size + width), (width, size), (1, length), (2, width)
    memory = np.empty(room(shapes))
    models, scratch, component, extremes = tiles(memory, shapes)
    for a in range(width):
        extremes[0, a] = extremes[1, a] = np.inf
    for first in range(0, count, LANES):
        rows = block_at(first, count)
        load(models, table, rows, columns.output, columns.unit - columns.output)
        for term in range(plan.noise_terms):
            noise, new = noise_term(plan, term), strided(rows, plan.noise_terms, term)
            predict_block(plan, affine_in(models, size, width), noise, scratch, component)
            finite &= not any_of(~is_finite(component, length))
            scatter(view(result), new, 0, gather(table, rows, 0) + noise.log_weight)
            store(component, view(result), new, 1, length)
            for a in range(width if term == 0 else 0):
                variance = spread_of(part(component, width, width), a, a, a + 1)
                extremes[0, a] = where(variance < extremes[0, a], variance, extremes[0, a])
                extremes[1, a] = where(-variance < extremes[1, a], -variance, extremes[1, a])
    contrast = 1.0
    for a in range(width):
        contrast = max(contrast, -least_of(extremes[1, a]) / (least_of(extremes[0, a]) + 1e-300))
    keep((memory, linear, packed_plan))
    return returned((result, sqrt(contrast) if finite else np.nan))


@helper
def join(plan: Plan, affine: Affine, noise: NoiseTerm, factor: View, joint: View) -> None:
    """Fill `joint` with the factor of y and x together, as `condition` takes it."""
    width, size = plan.width, plan.size
    noise_factor(affine, noise, width, joint)
    for a in range(width):
        for j in range(size):
            joint[a, width + j] = affine.slope[a, j]
    for i in range(plan.dim):
        for b in range(width):
            joint[width + i, b] = 0.0
        for j in range(size):
            joint[width + i, width + j] = factor[i, j]


@helper
def spread_of(joint: View, a: int, b: int, length: int) -> Lanes:
    """Return the covariance of two rows of a joint factor."""
    total = joint[a, 0] * joint[b, 0]
    for c in range(1, length):
        total += joint[a, c] * joint[b, c]
    return total


@helper
def _log_turns(miss: Lanes, sd: Lanes) -> Lanes:
    """Return the log of a wrapped normal density, over that of its nearest turn alone."""
    if not any_of(sd > _ONE_TURN):
        return zero_like(miss)
    own, total = where(sd > _ONE_TURN, sd, 1.0), 0.0
    for turn in range(-2, 3):
        total += exp(-math.tau * turn * (miss + math.pi * turn) / (own * own))
    uniform = log(own) - _LOG_ROOT_TAU + 0.5 * (miss / own) * (miss / own)
    return where(sd >= records.UNKNOWN_SD, uniform, where(sd > _ONE_TURN, log(total), 0.0))


@helper
def correct_block(
    plan: Plan,
    joint: View,
    prior: View,
    misses: View,
    resolution: View,
    is_exact: bool,
    posterior: View,
) -> Fitness:
    """Condition a `joint` on the innovations `misses`, which are left whitened.

    The outputs' `resolution` is changed. It is 0 unless some output `is_exact`.
    """
    width, dim = plan.width, plan.dim
    condition(joint, width, dim, plan.size, resolution, is_exact)
    log_density = nis = hits = zero_like(prior[0])
    for a in range(width):
        miss, pivot = misses[a], joint[a, a]
        for b in range(a):
            miss -= joint[a, b] * misses[b]
        spread = pivot > _RESOLVED * abs(resolution[a])
        if plan.output_angles[a]:  # The earlier outputs tell at which turn this one is.
            miss = wrap(miss)
            log_density += _log_turns(miss, pivot)
        agrees = abs(miss) <= _AGREEMENT * abs(resolution[a])
        misses[a] = white = where(spread | (agrees & (pivot > 0)), miss / pivot, 0.0)
        nis += where(spread, white * white, 0.0)
        log_density -= where(spread, log(pivot) + _LOG_ROOT_TAU, 0.0)
        hits = where(spread, hits, where(agrees & (hits >= 0), hits + 1, -1.0))
    for i in range(dim):
        mean = prior[i]
        for a in range(width):
            mean += joint[width + i, a] * misses[a]
        posterior[i] = wrap(mean) if plan.state_angles[i] else mean
        for j in range(dim):
            posterior[(1 + i) * dim + j] = joint[width + i, width + j]
    return Fitness(log_density - 0.5 * nis, nis, hits)


@helper
def _add_last_digit(joint: View, a: int, z: Lanes, resolution: float) -> None:
    """Give an output the noise of z's last digit, which is well within its resolution.

    With no variance at all, an error of that size could grow from step to step, and the outputs
    that seem known exactly would never correct it.
    """
    digit = where(1e-15 * abs(z) < 0.3 * resolution, 1e-15 * z, 0.3 * resolution)
    joint[a, a] = sqrt(joint[a, a] * joint[a, a] + digit * digit)


@helper
def _weigh(table: View, hits: View, nis: View, count: int, summary: View) -> None:
    """Normalise the posterior's weights, and sum up how well z fitted."""
    most_hits, nearest, mean_nis = -1.0, np.inf, 0.0
    for k in range(count):
        most_hits = max(most_hits, hits[k])
        nearest = min(nearest, nis[k]) if hits[k] >= 0 else nearest
    for k in range(count):
        table[k, 0] = table[k, 0] if hits[k] == most_hits else -np.inf
    log_likelihood = normalise(table, count)
    for k in range(count):
        mean_nis += exp(table[k, 0]) * min(nis[k], 1e300)
    summary[records.LOG_LIKELIHOOD] = log_likelihood if most_hits >= 0 else -np.inf
    summary[records.NEAREST], summary[records.NIS] = nearest, mean_nis


@kernel
def correct(linear: Array, packed_plan: Array, zs: Array, resolution: Array) -> tuple[Array, Array]:
    """Condition on y = z; return the posterior's table, without noise inside, and a summary.

    `zs` holds one z, or one for each component end to end. An output whose sd is under its
    `resolution` (m,) is known exactly; an empty one stands for zeros.
    """
    plan, count, table = plan_of(view(packed_plan)), len(linear), view(linear)
    dim, size, width, columns = plan.dim, plan.size, plan.width, columns_of(plan.size, plan.width)
    length, total = dim + dim * dim, count * plan.noise_terms
    nis_start = records.SUMMARY_HEAD + width + width * width
    result, summary = np.empty((total, 1 + length)), np.empty(nis_start + 2 * total)
    shapes = (1, columns.unit), (width + dim, width + size), (1, length), (width + 4, width)
    memory = np.empty(room(shapes))
    source, joint, posterior, sums = tiles(memory, shapes)
    # Innovations are summed as offsets from the heaviest component's, so that angles can wrap.
    shift, misses = part(sums, width * width, 0), part(sums, width * (width + 1), 0)
    offsets, floors = part(sums, width * (width + 2), 0), part(sums, width * (width + 3), 0)
    out, z = view(summary), part(view(zs), 0, width if len(zs) > width else 0)
    innovation = part(out, records.SUMMARY_HEAD, 1)
    nis, hits = part(out, nis_start, 1), part(out, nis_start + total, 1)
    affine, heaviest = affine_in(part(source, columns.output, 0), size, width), 0
    for k in range(count):
        heaviest = k if table[k, 0] > table[heaviest, 0] else heaviest
    clear(sums, width * (width + 1))
    for a in range(width):
        innovation[a] = z[heaviest, a] - table[heaviest, columns.output + a] - plan.noise[1 + a]
    finite, support, highest = True, 0.0, -np.inf
    for first in range(0, count, LANES):
        rows = block_at(first, count)
        load(source, table, rows, 0, columns.unit)
        for term in range(plan.noise_terms):
            noise, new = noise_term(plan, term), strided(rows, plan.noise_terms, term)
            log_weight, highest = source[0] + noise.log_weight, max(highest, noise.log_weight)
            weight = where(in_use(log_weight, first, count), exp(log_weight), 0.0)
            join(plan, affine, noise, part(source, columns.factor, size), joint)
            for a in range(width):
                miss = gather(z, rows, a) - affine.output[a] - noise.mean[a]
                misses[a], offsets[a] = miss, miss - innovation[a]
                if plan.output_angles[a]:
                    misses[a], offsets[a] = wrap(miss), wrap(offsets[a])
                floors[a] = 0.0
                if len(resolution):
                    _add_last_digit(joint, a, gather(z, rows, a), resolution[a])
                    floors[a] = resolution[a] + rounding_of(0.0, row(joint, a), width + size)
                shift[a] += weight * offsets[a]
                for b in range(a + 1):
                    spread = spread_of(joint, a, b, width + size)
                    sums[a, b] += weight * (spread + offsets[a] * offsets[b])
            fitness = correct_block(
                plan, joint, part(source, 1, 0), misses, floors, len(resolution) > 0, posterior
            )
            finite &= not any_of(~is_finite(posterior, length))
            support += sum_of(weight * exp(-0.5 * fitness.nis))
            scatter(view(result), new, 0, log_weight + fitness.log_density)
            store(posterior, view(result), new, 1, length)
            scatter(nis, new, 0, fitness.nis)
            scatter(hits, new, 0, fitness.exact_hits)

    _weigh(view(result), hits, nis, total, out)
    cov, sharpness = part(innovation, width, width), 0.0
    for a in range(width):
        moved = sum_of(shift[a])
        mean = innovation[a] + moved
        innovation[a] = wrap(mean) if plan.output_angles[a] else mean
        for b in range(a + 1):
            cov[a, b] = cov[b, a] = sum_of(sums[a, b]) - moved * sum_of(shift[b])
        sharpness = max(sharpness, cov[a, a] / plan.peak_cov[a, a])
    for a in range(len(resolution)):
        for b in range(width if cov[a, a] <= (_RESOLVED * resolution[a]) ** 2 else 0):
            cov[a, b] = cov[b, a] = 0.0
    surprise = 2 * (table[heaviest, 0] + highest - log(support))
    out[records.SURPRISE] = surprise if support > 0 else out[records.NEAREST]
    out[records.SHARPNESS], out[records.IS_FINITE] = sharpness, finite and result[0, 0] <= 0
    keep((memory, linear, packed_plan, zs, resolution))
    return returned((result, summary))
