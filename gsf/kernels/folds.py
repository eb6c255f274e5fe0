"""Whether a function keeps its course across a wide stencil, or turns back or levels off."""

import numpy as np

from gsf.kernels.blocks import plan_of, points_of
from gsf.kernels.compiler.jit import kernel
from gsf.kernels.compiler.lanes import keep, part, row, sqrt, view
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import absorb, whiten, wrap
from gsf.kernels.records import Array
from gsf.kernels.stencil import INNER, OUTER

# An outward stretch must go on by this share of the middle one's pace, or by this many sds of the
# noise.
_LEAST_PACE, _PLAIN_TO_SEE = 0.5, 8.0


@kernel
def look_for_folds(values: Array, packed_layout: Array, packed_plan: Array) -> Array:
    """Follow each axis of the stencil outwards, in the four stretches between its five points.

    Returns two numbers for each component (k, 2): how far its worst stretch falls short of going
    the way of the middle ones, where 1 is a fold or a flat; and its largest squared departure from
    a line, in units of the noise.
    """
    plan, layout = plan_of(view(packed_plan)), points_of(view(packed_layout))
    size, width = plan.size, plan.width
    scratch = np.zeros((3 * width, max(width, 4 * size)))
    rises, unit, columns = view(scratch), row(view(scratch), width), row(view(scratch), 2 * width)
    result, steepest = np.empty((len(values) // layout.total, 2)), np.empty(width)
    for k in range(len(result)):
        first, worst, bend = k * layout.total, 0.0, 0.0
        centre, around = row(view(values), first), row(view(values), first + layout.start)
        for a in range(width):
            for p in range(4 * size):
                rise = around[p, a] - (centre[a] if p % 4 < 2 else around[p - 2, a])
                rises[a, p] = (wrap(rise) if plan.output_angles[a] else rise) * (1 - 2 * (p % 2))
            for b in range(width):
                unit[a, b] = part(plan.noise, 1 + width + width * width, width)[a, b]
            for p in range(4 * size):
                columns[a, p] = 1e-6 * rises[a, p]
        absorb(unit, columns, width, 4 * size)
        whiten(unit, rises, width, 4 * size)
        steepest[:] = overall = 0.0  # For each output among the axes that move it, and for all.
        for p in range(0, 4 * size, 4):
            pace = 0.0
            for a in range(width):
                pace += (rises[a, p] + rises[a, p + 1]) * (rises[a, p] + rises[a, p + 1]) / 4
            overall = max(overall, pace)
            for a in range(width):
                if rises[a, p] != 0 or rises[a, p + 1] != 0:
                    steepest[a] = max(steepest[a], pace)
        for p in range(4 * size):
            middle, pace, along, off, rival = p - p % 4, 0.0, 0.0, 0.0, 0.0
            length = (OUTER - INNER) / INNER if p % 4 > 1 else 1.0
            for a in range(width):
                usual = (rises[a, middle] + rises[a, middle + 1]) / 2
                pace, along = pace + usual * usual, along + usual * rises[a, p]
                off += (rises[a, p] - length * usual) * (rises[a, p] - length * usual)
                rival = max(rival, steepest[a]) if usual != 0 or rises[a, p] != 0 else rival
            bend = max(bend, off) if off < np.inf else np.inf
            # An axis that h barely reads may bend as it likes: that makes a ridge, and no twin.
            if pace >= 0.25 * (rival if rival > 0 else overall):
                needed = min(_LEAST_PACE * sqrt(pace), _PLAIN_TO_SEE)
                shortfall = needed / max(along / sqrt(pace), 1e-300)
                worst = max(worst, shortfall) if shortfall < np.inf else np.inf
        result[k, 0], result[k, 1] = worst if bend < np.inf else np.inf, bend
    keep((scratch, values, packed_layout, packed_plan))
    return returned(result)
