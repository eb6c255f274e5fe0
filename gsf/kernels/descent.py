"""Levenberg–Marquardt descents of −log(prior × likelihood).

A point ξ (r,) of a *parent* is the state mean + seen ξ, and its prior is N(0, I). A row of `frames`
holds a parent's mean (d,) and seen (d, r). `reading` (2 + m, m) holds z, its angles, and the
inverse of the noise's factor.
"""

import numpy as np

from gsf.kernels.blocks import clear, copy
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import View, keep, part, row, sqrt, view
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import absorb, wrap
from gsf.kernels.records import COST, DESCENT_HEAD, FINEST, LENGTH, MISFIT, PARENT, Array

# A residual beyond this could not be squared and summed, and the point is taken as impossible.
_HUGE = 1e100
_SETTLED, _SLIDING = 0.01, 0.2  # nats
_TRIES = 5  # steps side by side, since a call of the model costs more than its points
_STATUS, _PROMISED, _NUDGE = range(DESCENT_HEAD - 3, DESCENT_HEAD)
# A descent waits for slopes where it stands, or for those that an edge blocked, or for its tries.
_STARTING, _WAITING, _BLOCKED, _TRYING, _DONE = range(5)


@helper
def _place(frame: View, point: View, dim: int, rank: int, state: View) -> None:
    for i in range(dim):
        offset = 0.0
        for j in range(rank):
            offset += frame[dim + i * rank + j] * point[j]
        state[i] = frame[i] + offset


@helper
def _half_square(vector: View, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += 0.5 * vector[i] * vector[i]
    return total


@helper
def _whitened(value: View, reading: View, width: int, residual: View) -> float:
    """Fill in z − h in units of the noise; return its misfit, which is inf if it is impossible."""
    for a in range(width):
        miss = reading[0, a] - value[a]
        residual[a] = wrap(miss) if reading[1, a] else miss
    for a in range(width - 1, -1, -1):
        total = 0.0
        for b in range(a + 1):
            total += reading[2 + a, b] * residual[b]
        residual[a] = total
    misfit = _half_square(residual, width)
    return misfit if misfit < _HUGE * _HUGE else np.inf


@helper
def _solve(
    point: View, model: View, rank: int, width: int, pull: float, damping: float, work: View
) -> None:
    """Minimise |residual + J s|² + pull |ξ + s|² + damping |s|² by reflections, which keep digits.

    The rows of `model` are Jᵀ and then the residual. `work` gets the factor (r + 1, r + 1) of the
    problem, and then s.
    """
    factor, root = part(work, 0, rank + 1), sqrt(pull + damping)
    step = part(work, (rank + 1) * (rank + 1), 1)
    columns = part(step, rank, width)
    clear(factor, (rank + 1) * (rank + 1))
    for i in range(rank):
        factor[i, i], factor[rank, i] = root, pull * point[i] / root
    copy(model, columns, (rank + 1) * width)
    absorb(factor, columns, rank + 1, width)
    for i in range(rank - 1, -1, -1):
        total = -factor[rank, i]
        for j in range(i + 1, rank):
            total -= factor[j, i] * step[j]
        step[i] = total / factor[i, i]


@helper
def _plan_tries(descent: View, rank: int, width: int, pull: float, work: View) -> None:
    """Fill in Newton's step, a stride that way, and three damped steps; and keep the factor."""
    point = part(descent, DESCENT_HEAD, 1)
    model = part(point, rank + rank * rank, width)
    tries, step = part(model, (rank + 1) * width, rank), part(work, (rank + 1) * (rank + 1), 1)
    steepness = 0.0
    for i in range(rank):
        slope = pull * point[i]
        for a in range(width):
            slope += model[i, a] * model[rank, a]
        steepness = max(steepness, abs(slope))
    damping = steepness / (25 * descent[LENGTH])
    for t in range(1, _TRIES):
        _solve(point, model, rank, width, pull, damping if t > 1 else 0.0, work)
        damping *= 6.25 if t != 2 else 4.0
        for i in range(rank):
            tries[t, i] = min(max(step[i], -1e9), 1e9) if step[i] == step[i] else 0.0
        if t == 1:
            descent[_PROMISED] = _half_square(part(work, rank * (rank + 1), 1), rank)
            reach = sqrt(2 * _half_square(row(tries, 1), rank)) + 1e-300
            descent[_NUDGE] = max(0.01 * max(reach, descent[LENGTH] / 30), descent[FINEST])
            for i in range(rank):
                copy(part(work, i * (rank + 1), 1), part(point, (1 + i) * rank, 1), rank)
                # Down an exponential, Newton's steps are all equally short.
                tries[0, i] = tries[1, i]
                tries[1, i] *= max(2.0, 4 * descent[LENGTH] / reach)


@helper
def _read_slopes(
    descent: View, values: View, reading: View, rank: int, width: int, work: View
) -> bool:
    """Read the Jacobian from the values at the nudged points; say whether none was blocked."""
    model, is_whole = part(descent, DESCENT_HEAD + rank + rank * rank, width), True
    for i in range(rank):
        is_open = _whitened(row(values, i), reading, width, work) < np.inf
        is_whole &= is_open
        for a in range(width if is_open or descent[_STATUS] != _BLOCKED else 0):
            model[i, a] = (work[a] - model[rank, a]) / descent[_NUDGE] if is_open else 0.0
    return is_whole


@helper
def _take_best(
    descent: View, values: View, reading: View, rank: int, width: int, pull: float, work: View
) -> int:
    """Move by the best try, if any gains; return its number, or -1. Marks a descent as done."""
    point = part(descent, DESCENT_HEAD, 1)
    residual = part(point, rank + rank * rank + rank * width, 1)
    tries, gain, best, long_gain = part(residual, width, rank), -np.inf, 0, 0.0
    for t in range(_TRIES):
        own = descent[COST] - _whitened(row(values, t), reading, width, work)
        for i in range(rank):
            own -= 0.5 * pull * (point[i] + tries[t, i]) * (point[i] + tries[t, i])
        long_gain = own if t == 2 else long_gain
        if own > gain:
            gain, best = own, t
    descent[LENGTH] /= 30
    if gain > 0:
        for i in range(rank):
            point[i] += tries[best, i]
        descent[MISFIT] = _whitened(row(values, best), reading, width, residual)
        descent[COST] = descent[MISFIT] + pull * _half_square(point, rank)
        descent[LENGTH] = max(descent[LENGTH], sqrt(2 * _half_square(row(tries, best), rank)))
    is_level = descent[_PROMISED] < _SETTLED or abs(long_gain) < _SETTLED
    # A descent that slides along a ridge would only join the others at its top.
    settled = (0 < gain < _SLIDING and descent[MISFIT] < 1) or (gain < _SETTLED and is_level)
    if (settled if pull == 1 else descent[COST] < 0.5) or descent[LENGTH] <= descent[FINEST]:
        descent[_STATUS] = _DONE
    return best if gain > 0 else -1


@kernel
def descend(
    descents: Array, values: Array, frames: Array, reading: Array, rank: int, pull: float
) -> Array:
    """Take a round of each descent in place, and return the states (n, d) that the next needs.

    `values` are h at the states that the last round returned; at first there are none. A row of
    `descents` has its head, ξ (r,), the factor (r, r) of the Gauss–Newton precision, Jᵀ (r, m),
    the residual (m,) and the tries (5, r). The prior counts `pull` times.
    """
    count, width, dim = len(descents), reading.shape[1], frames.shape[1] // (1 + rank)
    states = np.empty((count * (_TRIES + rank), dim))
    scratch = np.empty((rank + 1) * (rank + 2 + width))
    work, sensor, read, placed = view(scratch), view(reading), 0, 0
    for n in range(count):
        descent = row(view(descents), n)
        point, status = part(descent, DESCENT_HEAD, 1), descent[_STATUS]
        residual = part(point, rank + rank * rank + rank * width, 1)
        tries = part(residual, width, rank)
        if status == _DONE:
            continue
        if len(values):
            own, taken = row(view(values), read), _TRIES if status == _TRYING else 1
            read, has_slopes = read + taken + rank, True
            if status == _TRYING:
                has_slopes = _take_best(descent, own, sensor, rank, width, pull, work) == 0
            else:
                descent[MISFIT] = _whitened(own, sensor, width, residual)
                descent[COST] = descent[MISFIT] + pull * _half_square(point, rank)
            if descent[_STATUS] == _DONE or descent[COST] == np.inf:
                descent[_STATUS] = _DONE
                continue
            if not has_slopes:
                descent[_STATUS] = _WAITING
            elif (
                _read_slopes(descent, row(own, taken), sensor, rank, width, work)
                or status == _BLOCKED
            ):
                descent[_STATUS] = _TRYING
                _plan_tries(descent, rank, width, pull, work)
            else:
                descent[_STATUS] = _BLOCKED
        if descent[_STATUS] != _TRYING:
            clear(tries, rank)
            largest = 0.0
            for i in range(rank):
                largest = max(largest, abs(point[i]))
            nudge = max(0.01 * descent[LENGTH], descent[FINEST] + 1e-13 * largest)
            descent[_NUDGE] = -nudge if descent[_STATUS] == _BLOCKED else nudge
        frame = row(view(frames), int(descent[PARENT]))
        taken = _TRIES if descent[_STATUS] == _TRYING else 1
        for p in range(taken + rank):
            for i in range(rank):
                work[i] = point[i] + tries[p if p < taken else 0, i]
                work[i] += descent[_NUDGE] * (i == p - taken)
            _place(frame, work, dim, rank, row(view(states), placed))
            placed += 1
    keep((scratch, descents, values, frames, reading))
    return returned(states[:placed])
