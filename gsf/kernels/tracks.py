"""The steps of a run for as long as they are routine, with one Gaussian of each track in a lane.

These are the blocks and the rules of every other step. A track whose stage needs more, such as a
split or an audit, is left as it was and named to the caller. A *stage* is the prediction of
sample i, numbered 2 i, or its update, 2 i + 1.
"""

import numpy as np

from gsf.kernels import verdicts
from gsf.kernels.affine import (
    affine_block,
    is_straight,
    judge_block,
    matrix_block,
    place_one,
    swings_wide,
)
from gsf.kernels.backward import in_links_units, link_block, step_pair
from gsf.kernels.blocks import (
    Affine,
    Plan,
    affine_in,
    block_at,
    clear,
    link_columns,
    load,
    noise_term,
    picked,
    plan_of,
    points_of,
    store,
    strided,
)
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import (
    LANES,
    Lanes,
    Rows,
    View,
    any_of,
    call_model,
    gather,
    keep,
    lane,
    part,
    positions,
    room,
    row,
    scatter,
    tiles,
    view,
    where,
    zero_like,
)
from gsf.kernels.factors import wrap
from gsf.kernels.kalman import correct_block, is_finite, join, predict_block, spread_of
from gsf.kernels.records import (
    ANSWERED,
    DEFERRED,
    DIM,
    LIMIT_CONTRADICTION,
    LIMIT_GATE,
    LIMIT_NONLINEARITY,
    LIMIT_SURPRISE,
    MATRIX,
    REPORT_HEAD,
    REPORT_LOG_LIKELIHOOD,
    REPORT_NIS,
    REPORT_NONLINEARITY,
    REPORT_VERDICT,
    ROUTINE,
    SURPRISED,
    UNKNOWN_SD,
    Array,
    Indices,
    Mask,
)
from gsf.kernels.ties import ties_of
from gsf.kernels.verdicts import ALARM, Limits

_causes_of, _weigh_misfit = helper(verdicts.causes_of), helper(verdicts.weigh_misfit)
_ease_for = helper(verdicts.ease_for)


@helper
def _keep_gaussians(component: View, dim: int, rows: Rows, tables: View) -> None:
    """Write each of a tile's Gaussians as the table of a mixture with one component."""
    scatter(tables, rows, 0, zero_like(component[0]))
    store(component, tables, rows, 1, dim + dim * dim)


@helper
def _record(component: View, dim: int, rows: Rows, means: View, covs: View) -> None:
    """Write the mean and the covariance of a tile's Gaussians."""
    store(component, means, rows, 0, dim)
    factor = part(component, dim, dim)
    for i in range(dim):
        for j in range(i + 1):
            entry = spread_of(factor, i, j, j + 1)
            scatter(covs, rows, i * dim + j, entry)
            scatter(covs, rows, j * dim + i, entry)


@helper
def _is_known(component: View, dim: int, angle: int) -> Lanes:
    """Say where an angle is too narrow for `gsf.base.angles` to change it."""
    return spread_of(part(component, dim, dim), angle, angle, angle + 1) < UNKNOWN_SD**2


@helper
def _innovations(
    plan: Plan,
    affine: Affine,
    joint: View,
    zs: View,
    rows: Rows,
    misses: View,
    reports: View,
    length: int,
) -> tuple[Lanes, Lanes]:
    """Fill `misses`, and its second row with zeros; return the lanes' gaps, and their sharpness."""
    width, mean, sharpness = plan.width, noise_term(plan, 0).mean, zero_like(joint[0])
    gap = sharpness == 0
    for a in range(width):
        z = gather(zs, rows, a)
        gap &= ~(z == z)
        miss = z - affine.output[a] - mean[a]
        misses[0, a], misses[1, a] = wrap(miss) if plan.output_angles[a] else miss, 0.0
        scatter(reports, rows, REPORT_HEAD + a, misses[a])
        ratio = spread_of(joint, a, a, width + plan.dim) / plan.peak_cov[a, a]
        sharpness = where(ratio > sharpness, ratio, sharpness)
        for b in range(width if length >= REPORT_HEAD + width * (1 + width) else 0):
            entry = spread_of(joint, a, b, width + plan.dim)
            scatter(reports, rows, REPORT_HEAD + (1 + a) * width + b, entry)
    return gap, sharpness


@helper
def _verdict(limits: View, figures: tuple[float, float, float], width: int, scores: View) -> int:
    """Judge one update by its NIS, nonlinearity and sharpness; if it holds, add to its scores."""
    nis, nonlinearity, sharpness = figures
    own = part(limits, LIMIT_SURPRISE, 1)
    audit = Limits(own[0], own[1], own[2], own[3])
    surprised, strained, unresolved, sharp = _causes_of(audit, nis, nis, nonlinearity, sharpness)
    one, other = _weigh_misfit(scores[0], scores[1], nis, width, limits[LIMIT_CONTRADICTION])
    if strained or unresolved or sharp or max(one, other) > ALARM:
        return DEFERRED
    if surprised:
        return SURPRISED
    scores[0], scores[1] = one, other
    return ROUTINE


@kernel
def advance_tracks(
    tracks: Indices,
    stage: int,
    stop: int,
    motion_source: int,
    motion: Array,
    motion_plan: Array,
    sensor_source: int,
    sensor: Array,
    sensor_plan: Array,
    packed_layout: Array,
    limits: Array,
    dts: Array,
    zs: Array,
    states: Array,
    next_points: Array,
    means: Array,
    covs: Array,
    reports: Array,
    kept: Array,
) -> tuple[int, int]:
    """Take `tracks` through the stages before `stop`, or until some are deferred in one.

    A model's source is `MATRIX`, `ANSWERED` if its array holds its values for the one stage, or
    the address of compiled code. A dt of NaN is no prediction. `zs` and the results have a row for
    each sample of each track; all of those but `reports` may be empty. `kept` gets Gaussians or, if
    it is that wide, links. `states` is a table with the two scores of doubt as further columns, and
    is changed in place. `next_points`, if any, gets the next points; it needs `LANES` spare rows.

    Returns the next stage, and how many tracks are deferred in the one before it; their reports
    hold the verdicts.
    """
    layout, count, samples = points_of(view(packed_layout)), len(tracks), len(dts)
    dim = int((sensor_plan if stage % 2 else motion_plan)[DIM])
    seen, table = zs.shape[1], view(states)
    most, length, link_length = max(dim, seen), dim + dim * dim, link_columns(dim).end
    links = kept.shape[1] == link_length
    shapes = (
        (most, 1 + dim + most),
        (most + dim, most + dim),
        (most, layout.terms),
        (1, layout.total),
        (2, length),
        (2, seen),
        (1, link_length if links else 0),
    )
    # Compiled models also need points, values, and scratch for placing.
    each = LANES * (layout.total + 1) * most * (max(motion_source, sensor_source) > 0)
    padded, found = (dim + LANES - 1) // LANES * LANES, 0
    memory = np.empty(room(shapes) + 2 * each + (dim + 1) * padded)
    linear, joint, terms, offsets, before, misses, link = tiles(memory, shapes)
    after, points = row(before, 1), part(view(memory), room(shapes), each)
    axes = part(points, 2 * each, padded)
    clear(axes, (dim + 1) * padded)
    while stage < stop and not found:
        sample, updates = stage // 2, stage % 2 == 1
        stage += 1
        if not (updates or dts[sample] == dts[sample]):
            continue
        source, given = (sensor_source, view(sensor)) if updates else (motion_source, view(motion))
        plan = plan_of(view(sensor_plan) if updates else view(motion_plan))
        noise, affine = noise_term(plan, 0), affine_in(linear, dim, plan.width)
        values = part(given if source == ANSWERED else row(points, 1), 0, layout.total * plan.width)
        for first in range(0, count, LANES):
            slots, used = block_at(first, count), min(LANES, count - first)
            rows = picked(view(tracks), slots)
            records = strided(rows, samples, sample)
            load(before, table, rows, 1, length)
            nonlinearity = tied = nis = sharpness = log_density = zero_like(before[0])
            sound, gap = nis == 0, nis > 0
            if source == MATRIX:
                matrix_block(given, plan, before, affine)
            else:
                if source != ANSWERED:
                    slots = block_at(0, used)
                    for slot in range(used):
                        own = part(points, slot * layout.total * dim, 0)
                        place_one(row(table, rows[slot]), dim, layout, axes, own)
                    sound &= call_model(source, points, used * layout.total, dts[sample], values)
                sound &= affine_block(values, slots, plan, layout, offsets, terms, affine)
                sound &= ~swings_wide(table, rows, plan, layout.reach)
                if layout.stencil and not is_straight(affine, plan.width):
                    nonlinearity = judge_block(plan, affine, layout.terms, terms, joint)
                    tied = nis + ties_of(part(before, dim, dim), dim, affine, plan.width, joint)
            scatter(view(reports), records, REPORT_NONLINEARITY, nonlinearity)
            if updates:
                join(plan, affine, noise, part(before, dim, dim), joint)
                gap, sharpness = _innovations(
                    plan, affine, joint, view(zs), records, misses, view(reports), reports.shape[1]
                )
                log_density, nis, _ = correct_block(
                    plan, joint, before, misses, row(misses, 1), False, after
                )
                sound &= (nis <= limits[LIMIT_GATE]) & (abs(log_density) < np.inf)
                scatter(view(reports), records, REPORT_LOG_LIKELIHOOD, where(gap, 0.0, log_density))
                scatter(view(reports), records, REPORT_NIS, nis)
            else:
                if links:
                    link[0] = 0.0
                    link_block(plan, affine, noise, before, joint, link)
                    store(link, view(kept), records, 0, link_length)
                predict_block(plan, affine, noise, joint, after)
            sound &= is_finite(after, length)
            for i in range(dim):
                if plan.state_angles[i]:
                    sound &= _is_known(before, dim, i) & _is_known(after, dim, i)

            moves = where(sound & ~gap, 1.0, 0.0)
            for slot in range(used):
                ease = _ease_for(lane(tied, slot))
                bend, sharp = lane(nonlinearity, slot) / ease, lane(sharpness, slot) / ease
                is_routine = lane(moves, slot) > 0 and bend <= limits[LIMIT_NONLINEARITY]
                verdict = ROUTINE if is_routine else DEFERRED
                if updates and is_routine:
                    scores = part(row(table, rows[slot]), 1 + length, 1)
                    verdict = _verdict(view(limits), (lane(nis, slot), bend, sharp), seen, scores)
                verdict = ROUTINE if lane(where(gap, 1.0, 0.0), slot) > 0 else verdict
                view(reports)[records[slot], REPORT_VERDICT] = verdict
                if verdict != ROUTINE:
                    found += 1
                    # Spare lanes repeat the last track, and so must stay with it.
                    same = where(positions(moves) < used, positions(moves), used - 1) == slot
                    moves = where(same, 0.0, moves)
            for i in range(length if any_of(moves == 0) else 0):
                after[i] = where(moves == 0, before[i], after[i])
            store(after, table, rows, 1, length)
            if updates and len(means):
                _record(after, dim, records, view(means), view(covs))
            if updates and len(kept) and not links:
                _keep_gaussians(after, dim, records, view(kept))
    for slot in range(count if len(next_points) else 0):
        own = row(view(next_points), slot * layout.total)
        place_one(row(table, tracks[slot]), dim, layout, axes, own)
    keep((memory, motion, motion_plan, sensor, sensor_plan, packed_layout, tracks))
    return stage, found


@kernel
def smooth_tracks(
    tracks: Indices,
    sample: int,
    first_sample: int,
    dts: Array,
    angle_flags: Mask,
    motion: Array,
    motion_plan: Array,
    states: Array,
    means: Array,
    covs: Array,
    tables: Array,
    links: Array,
) -> None:
    """Take the `states` of `tracks` back from `sample` to `first_sample`, and record them at each.

    The arrays are those of `advance_tracks`, and each track has one link to each of those samples.
    If `links` is empty, they are made from the matrix `motion` and the filter's rows of `tables`.
    """
    count, samples, dim, angles = len(tracks), len(dts), len(angle_flags), view(angle_flags)
    length, link_length = dim + dim * dim, link_columns(dim).end
    shapes = (
        (2, length),
        (1, link_length),
        (dim, 1 + dim),
        (dim, 1 + 2 * dim),
        (2 * dim, 2 * dim),
    )
    memory = np.empty(room(shapes))
    state, link, white, linear, scratch = tiles(memory, shapes)
    filtered, affine = row(state, 1), affine_in(linear, dim, dim)
    for first in range(0, count, LANES):
        rows = picked(view(tracks), block_at(first, count))
        load(state, view(states), rows, 1, length)
        for now in range(sample, first_sample - 1, -1):
            records = strided(rows, samples, now)
            if now < sample and not np.isnan(dts[now + 1]):
                if len(links):
                    load(link, view(links), strided(rows, samples, now + 1), 0, link_length)
                else:
                    plan = plan_of(view(motion_plan))
                    load(filtered, view(tables), records, 1, length)
                    matrix_block(view(motion), plan, filtered, affine)
                    link_block(plan, affine, noise_term(plan, 0), filtered, scratch, link)
                in_links_units(link, dim, angles, state, white)
                step_pair(link, dim, white, dim, scratch, state)
                for i in range(dim):
                    state[i] = wrap(state[i]) if angles[i] else state[i]
            _record(state, dim, records, view(means), view(covs))
            if len(tables):
                _keep_gaussians(state, dim, records, view(tables))
        store(state, view(states), rows, 1, length)
    keep((memory, tracks, angle_flags, motion, motion_plan))
