"""The small matrices of a leg in continuous time; `gsf.step.continuous` says what they are for.

Matrices are (d, d) and come in stacks, with one for each of k components.
"""

import math

import numpy as np

from gsf.kernels.blocks import clear, columns_of, copy
from gsf.kernels.compiler.jit import helper, kernel
from gsf.kernels.compiler.lanes import View, exp, keep, part, row, sqrt, view
from gsf.kernels.compiler.returning import returned
from gsf.kernels.factors import cholesky
from gsf.kernels.records import Array

# Gauss's three nodes and the end, and the weights of those nodes.
_PLACES = 0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15), 1.0
_WEIGHTS = 5 / 18, 8 / 18, 5 / 18
_SHORT, _HALVINGS, _ORDER = 0.25, 3, 6  # of exp's series: the largest norm, the fewest, its degree
_EXACT_HALVINGS = 8  # so that even the least entries of Q have all their digits
_BEYOND = 1 / math.sqrt(3) - 0.5  # how far the halves' matrices lie outside a panel's nodes
_THINNEST = 1e-3  # of a coordinate's own sd, the least that it counts as given the others
_DAMPED = 1e-3  # what a leg leaves of a direction that it has forgotten
_THICKNESS = 0.25  # of the variances


@helper
def _nth(matrices: View, n: int, dim: int) -> View:
    return part(matrices, n * dim * dim, dim)


@helper
def _three(matrices: View, first: int, dim: int) -> tuple[View, View, View]:
    return (
        _nth(matrices, first, dim),
        _nth(matrices, first + 1, dim),
        _nth(matrices, first + 2, dim),
    )


@helper
def _finite(value: float) -> float:
    return value if abs(value) < math.inf else 0.0


@helper
def _larger(a: float, b: float) -> float:
    """Return the larger, or NaN if either is."""
    return a if a >= b or a != a else b


@helper
def _identity(matrix: View, dim: int) -> None:
    for i in range(dim):
        for j in range(dim):
            matrix[i, j] = 1.0 if i == j else 0.0


@helper
def _squared(values: View, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += values[i] * values[i]
    return total


@helper
def _multiply(a: View, b: View, product: View, dim: int, width: int) -> None:
    """Write A B, for B of `width` columns."""
    for i in range(dim):
        for j in range(width):
            total = 0.0
            for c in range(dim):
                total += a[i, c] * b[c, j]
            product[i, j] = total


@helper
def _add_outer(a: View, b: View, weight: float, cov: View, dim: int, width: int) -> None:
    """Add `weight` A Bᵀ, which must be symmetric, for A and B of `width` columns."""
    for i in range(dim):
        for j in range(i + 1):
            total = 0.0
            for c in range(width):
                total += a[i, c] * b[j, c]
            cov[i, j] = cov[j, i] = cov[i, j] + weight * total


@helper
def _solve(matrix: View, sides: View, dim: int, width: int) -> bool:
    """Overwrite B by A⁻¹ B, destroy A, and say if it was regular. A free unknown is zero."""
    for j in range(dim):
        best = j
        for i in range(j + 1, dim):
            best = i if abs(matrix[i, j]) > abs(matrix[best, j]) else best
        for c in range(j, dim):
            matrix[j, c], matrix[best, c] = matrix[best, c], matrix[j, c]
        for c in range(width):
            sides[j, c], sides[best, c] = sides[best, c], sides[j, c]
        for i in range(j + 1, dim):
            share = matrix[i, j] / matrix[j, j] if matrix[j, j] else 0.0
            for c in range(j + 1, dim):
                matrix[i, c] -= share * matrix[j, c]
            for c in range(width):
                sides[i, c] -= share * sides[j, c]
    is_regular = True
    for i in range(dim - 1, -1, -1):
        is_regular = is_regular and matrix[i, i] != 0
        for c in range(width):
            total = sides[i, c]
            for j in range(i + 1, dim):
                total -= matrix[i, j] * sides[j, c]
            sides[i, c] = total / matrix[i, i] if matrix[i, i] else 0.0
    return is_regular


@helper
def _settle(jacobian: View, h: float, pushes: View, spare: View, dim: int, width: int) -> None:
    """Overwrite `pushes` by (I − J h/2)⁻¹ times them: what is left once the drift has answered."""
    _identity(spare, dim)
    for i in range(dim * dim):
        spare[i] -= 0.4987 * h * jacobian[i]  # A half could make round numbers singular.
    _solve(spare, pushes, dim, width)


@kernel
def typical_spread(components: Array, dim: int) -> tuple[Array, Array]:
    """Return the heaviest component's covariance, and a typical sd (d,) that is never zero."""
    table, cov, scales, heaviest = view(components), np.zeros((dim, dim)), np.zeros(dim), 0
    for i in range(dim):
        size = 0.0
        for k in range(len(components)):
            heaviest = k if table[k, 0] > table[heaviest, 0] else heaviest
            size = _larger(size, abs(table[k, 1 + i]))
            variance = _squared(part(row(table, k), 1 + dim + i * dim, 1), dim)
            scales[i] += exp(table[k, 0]) * sqrt(variance)
        scales[i] = scales[i] if scales[i] > 0 else 1e-6 * size + 1e-9
    factor = part(row(table, heaviest), 1 + dim, dim)
    _add_outer(factor, factor, 1.0, view(cov), dim, dim)
    keep(components)
    return returned((cov, scales))


@kernel
def thinnest_sds(cov: Array, scales: Array, share: float) -> Array:
    """Return a `share` of each coordinate's sd (d,) given the others, for sds near `scales`."""
    dim = len(scales)
    sds, scratch = np.empty(dim), np.empty((2, dim, dim))
    scaled, inverse = _nth(view(scratch), 0, dim), _nth(view(scratch), 1, dim)
    for i in range(dim):
        for j in range(dim):
            scaled[i, j] = cov[i, j] / scales[i] / scales[j]
        scaled[i, i] += _THINNEST**2
    _identity(inverse, dim)
    _solve(scaled, inverse, dim, dim)
    for i in range(dim):
        sds[i] = share * scales[i] / sqrt(inverse[i, i])
    keep(scratch)
    return returned(sds)


@kernel
def stage_points(start: Array, stages: Array, tableau: Array, stage: int, h: float) -> Array:
    """Return the points (n, d) of a stage of Runge and Kutta, from the rates (s, n, d) before."""
    points = np.empty(start.shape)
    ahead, rates = view(points), view(stages)
    copy(view(start), ahead, start.size)
    for j in range(stage):
        weight = h * tableau[stage, j]
        for i in range(start.size):
            ahead[i] += weight * rates[j, i]
    keep((start, stages))
    return returned(points)


@kernel
def stride_error(stages: Array, weights: Array, allowed: Array) -> float:
    """Return the largest weighted sum of the rates (s, n, d), as a share of what is `allowed`."""
    worst = 0.0
    for n in range(stages.shape[1]):
        for i in range(len(allowed)):
            total = 0.0
            for j in range(len(weights)):
                total += weights[j] * stages[j, n, i]
            worst = _larger(worst, abs(total / allowed[i]))
    return worst


@kernel
def on_path(times: Array, states: Array, rates: Array, s: float) -> Array:
    """Return the points (k, d) at the time `s`, by Hermite's cubic between steps (n, k, d)."""
    before, after = 0, len(times) - 1
    while after - before > 1:
        middle = (before + after) // 2
        before, after = (middle, after) if times[middle] <= s else (before, middle)
    points, h = np.empty(states.shape[1:]), times[after] - times[before]
    u, x, slopes, found = (s - times[before]) / h, view(states), view(rates), view(points)
    for i in range(points.size):
        bow = h * u * (1 - u) * ((1 - u) * slopes[before, i] - u * slopes[after, i])
        found[i] = x[before, i] + u * u * (3 - 2 * u) * (x[after, i] - x[before, i]) + bow
    keep((states, rates))
    return returned(points)


@kernel
def brief_noise(
    linear: Array, root: Array, length: float, hedge: float
) -> tuple[Array, float, float, float]:
    """Integrate the noise `root` (d, w) under powers of each probed component's transition F.

    Those are binomial series in F − I. Also returns three means, by weights to the power `hedge`:
    the largest entry of (F − I)³ in sds, the noise in the component's variances, and the
    nonlinearity that so much noise would meet. They are infinite if a component is singular.
    """
    (dim, width), count = root.shape, len(linear)
    columns, covs = columns_of(dim, dim), np.zeros((count, dim, dim))
    square, wide = np.empty((6, dim, dim)), np.empty((5 * dim, width))
    spare, inverse, change = _three(view(square), 0, dim)
    second, third, sds = _three(view(square), 3, dim)
    terms, moved = view(wide), row(view(wide), 4 * dim)
    copy(view(root), terms, root.size)
    total = size = span = bend = 0.0
    for k in range(count):
        own = row(view(linear), k)
        factor, slope = part(own, columns.factor, dim), part(own, columns.slope, dim)
        copy(factor, spare, dim * dim)
        _identity(inverse, dim)
        if not _solve(spare, inverse, dim, dim):
            size = span = bend = math.inf
        for i in range(dim * dim):
            spare[i] = slope[i] - factor[i]
        _multiply(spare, inverse, change, dim, dim)
        _multiply(change, change, second, dim, dim)
        _multiply(second, change, third, dim, dim)
        _multiply(inverse, terms, moved, dim, width)
        share, noise, largest = exp(hedge * own[0]), length * _squared(moved, root.size), 0.0
        for i in range(dim):
            sds[i] = sqrt(_squared(row(factor, i), dim))
        for i in range(dim):
            for j in range(dim):
                largest = _larger(largest, abs(third[i, j]) * sds[j] / sds[i])
        total, size, span = total + share, size + share * largest, span + share * noise
        # A bend grows with the square or the cube of a variance.
        bend += share * own[columns.nonlinearity] * noise * noise * (1 + noise)
        for n in range(3):
            _multiply(change, row(terms, n * dim), row(terms, (n + 1) * dim), dim, width)
        for node in range(3):
            binomial = 1.0
            clear(moved, root.size)
            for n in range(4):
                for i in range(root.size):
                    moved[i] += binomial * terms[n * dim, i]
                binomial *= (_PLACES[node] - n) / (n + 1)
            _add_outer(moved, moved, length * _WEIGHTS[node], _nth(view(covs), k, dim), dim, width)
    keep((linear, root, square, wide))
    return returned((covs, size / total, span / total, bend / total))


@kernel
def central_slopes(rates: Array, steps: Array) -> Array:
    """Return Jacobians from the change of rates (k, 2 d + 1, d) at 0, `steps` (k, d) and −`steps`.

    At an edge one side must do, and where neither is defined the slope is zero.
    """
    count, dim = steps.shape
    jacobians = np.empty((count, dim, dim))
    for k in range(count):
        for j in range(dim):
            for i in range(dim):
                ahead, behind = rates[k, 1 + j, i], rates[k, 1 + dim + j, i]
                sides = 2 if abs(ahead - behind) < math.inf else 1
                jacobians[k, i, j] = (_finite(ahead) - _finite(behind)) / (sides * steps[k, j])
    return returned(jacobians)


@kernel
def roughness(jacobians: Array, changes: Array, units: Array, h: float) -> Array:
    """Return how much (k,) the Jacobians (3, k, d, d) vary over a panel, in `units` (k, d).

    Each row of `changes` (2, 3) is one measure of that.
    """
    count, dim = units.shape
    rough, scratch = np.zeros(count), np.empty((3 * dim, dim))
    spare, pushes = view(scratch), part(view(scratch), dim * dim, 2 * dim)
    for k in range(count):
        for i in range(dim):
            for j in range(2 * dim):
                pushes[i, j] = 0.0
                for n in range(3):
                    pushes[i, j] += h * changes[j // dim, n] * jacobians[n, k, i, j % dim]
        _settle(_nth(view(jacobians), 2 * count + k, dim), h, pushes, spare, dim, 2 * dim)
        for i in range(dim):
            for j in range(2 * dim):
                rough[k] = _larger(rough[k], abs(pushes[i, j]) * units[k, j % dim] / units[k, i])
    keep((jacobians, scratch))
    return returned(rough)


@helper
def _discretise(
    A: View, D: View, h: float, fewest: int, F: View, Q: View, scratch: View, dim: int
) -> None:
    """Write F = exp(A h) and Q = ∫ exp(A s) D exp(A s)ᵀ ds, with six matrices of `scratch`.

    These are Van Loan's integrals (IEEE Trans. AC 23(3), 1978). His block matrix holds exp(−A h),
    which overflows if A is stiff. So a short step is solved by series, and then doubled at least
    the `fewest` times. Q is a sum of squares, and so never indefinite. What is doubled is F − I,
    which keeps the digits of slow modes beside fast ones.
    """
    area, size, halvings = dim * dim, 0.0, 0
    for i in range(dim):
        total = 0.0
        for j in range(dim):
            total += abs(A[i, j])
        size = _larger(size, total)
    while halvings < fewest or _SHORT <= size * h * 2 ** (fewest - _HALVINGS) < math.inf:
        h, halvings = h / 2, halvings + 1
    change, power, spare = _three(scratch, 3, dim)
    clear(scratch, 4 * area)
    _identity(power, dim)
    for n in range(1, _ORDER + 1):
        _multiply(power, A, spare, dim, dim)
        for i in range(area):
            power[i] = spare[i] * (h / n)
        for node in range(4):
            weight = _PLACES[node] ** n
            for i in range(area):
                scratch[node * area + i] += weight * power[i]
    clear(Q, area)
    for node in range(3):
        _plus_identity(_nth(scratch, node, dim), F, dim)
        _multiply(F, D, spare, dim, dim)
        _add_outer(spare, F, h * _WEIGHTS[node], Q, dim, dim)
    _plus_identity(change, F, dim)
    for _ in range(halvings):
        _multiply(F, Q, spare, dim, dim)
        _add_outer(spare, F, 1.0, Q, dim, dim)
        _multiply(F, change, spare, dim, dim)
        for i in range(area):
            change[i] += spare[i]
        _plus_identity(change, F, dim)


@helper
def _plus_identity(change: View, matrix: View, dim: int) -> None:
    copy(change, matrix, dim * dim)
    for i in range(dim):
        matrix[i, i] += 1.0


@kernel
def discretised(A: Array, D: Array, h: float) -> Array:
    """Return the F and Q (2, d, d) of `_discretise`, to rounding."""
    dim = len(A)
    both, scratch = np.empty((2, dim, dim)), np.empty((6, dim, dim))
    F, Q = _nth(view(both), 0, dim), _nth(view(both), 1, dim)
    _discretise(view(A), view(D), h, _EXACT_HALVINGS, F, Q, view(scratch), dim)
    keep((A, D, scratch))
    return returned(both)


@kernel
def cross_panel(
    before: Array, jacobians: Array, densities: Array, units: Array, h: float
) -> tuple[Array, Array, Array]:
    """Carry the transitions, spreads and noise (3, k, d, d) over a panel, in `units` (k, d).

    The drift's `jacobians` are (2 or more, k, d, d), at Gauss's two nodes. The noise's `densities`
    are too, or (1, 1, d, d). Also returns the sds (k, d) that spread and noise have together, and
    the largest diagonal entry (k,) of the panel's own transition.
    """
    count, dim = units.shape
    after, widths, growth = np.empty(before.shape), np.empty((count, dim)), np.zeros(count)
    memory = np.empty((11, dim, dim))
    (A, D, F), (Q, whole, spare) = _three(view(memory), 0, dim), _three(view(memory), 3, dim)
    for k in range(count):
        noise, spread = _nth(view(after), 2 * count + k, dim), _nth(view(after), count + k, dim)
        copy(_nth(view(before), 2 * count + k, dim), noise, dim * dim)
        _identity(whole, dim)
        for half in range(2):
            density = _nth(view(densities), half * count + k if len(densities) > 1 else 0, dim)
            for i in range(dim):
                for j in range(dim):
                    near, far = jacobians[half, k, i, j], jacobians[1 - half, k, i, j]
                    A[i, j] = _finite((near + _BEYOND * (near - far)) * (units[k, j] / units[k, i]))
                    D[i, j] = density[i, j] / (units[k, i] * units[k, j])
            _discretise(A, D, h / 2, _HALVINGS, F, Q, spare, dim)
            for i in range(dim):
                for j in range(dim):
                    F[i, j] *= units[k, i] / units[k, j]
                    Q[i, j] *= units[k, i] * units[k, j]
            _multiply(F, noise, spare, dim, dim)
            copy(Q, noise, dim * dim)
            _add_outer(spare, F, 1.0, noise, dim, dim)
            _multiply(F, whole, spare, dim, dim)
            copy(spare, whole, dim * dim)
        for n in range(k, 2 * count, count):
            _multiply(whole, _nth(view(before), n, dim), _nth(view(after), n, dim), dim, dim)
        for i in range(dim):
            widths[k, i] = sqrt(noise[i, i] + _squared(row(spread, i), dim))
            growth[k] = _larger(growth[k], abs(whole[i, i]))
    keep((before, densities, memory))
    return returned((after, widths, growth))


@kernel
def bend_offsets(solution: Array, directions: Array) -> tuple[Array, Array]:
    """Return offsets (k, p, d) at whitened noise and spread (2, p, d), and the noise's factors.

    `solution` is as `cross_panel` leaves it.
    """
    (_, count, dim, _), points = solution.shape, directions.shape[1]
    offsets, factors = np.zeros((count, points, dim)), np.empty((count, dim, dim))
    for k in range(count):
        factor, spread = _nth(view(factors), k, dim), _nth(view(solution), count + k, dim)
        copy(_nth(view(solution), 2 * count + k, dim), factor, dim * dim)
        cholesky(factor, dim)
        for p in range(points):
            for i in range(dim):
                total = 0.0
                for j in range(dim):
                    total += factor[i, j] * directions[0, p, j] + spread[i, j] * directions[1, p, j]
                offsets[k, p, i] = total
    keep(solution)
    return returned((offsets, factors))


@kernel
def bend_moves(rates: Array, offsets: Array, jacobians: Array, time: float) -> Array:
    """Return how far (k, d, 3 d) the state has been moved by what the slopes miss.

    The `rates` (k, 6 d + 1, d) are at `offsets`: none, then d of noise, of spread and of both, and
    then their opposites. The moves are the noise's even part, its odd part, and the mixed one.
    """
    count, dim, _ = jacobians.shape
    moves, spare = np.empty((count, dim, 3 * dim)), np.empty((dim, dim))
    for k in range(count):
        own, jacobian = part(row(view(moves), k), 0, 3 * dim), _nth(view(jacobians), k, dim)
        ahead = part(row(view(rates), k), dim, dim)
        behind = row(ahead, 3 * dim)
        for j in range(dim):
            for i in range(dim):
                even, odd = (ahead[j, i] + behind[j, i]) / 2, (ahead[j, i] - behind[j, i]) / 2
                for c in range(dim):
                    odd -= jacobian[i, c] * offsets[k, 1 + j, c]
                of_spread = (ahead[dim + j, i] + behind[dim + j, i]) / 2
                of_both = (ahead[2 * dim + j, i] + behind[2 * dim + j, i]) / 2
                own[i, j], own[i, dim + j] = _finite(even) * time / 2, _finite(odd) * time / 2
                own[i, 2 * dim + j] = _finite(of_both - of_spread - even) * time / 2
        _settle(jacobian, time, own, view(spare), dim, 3 * dim)
    keep((rates, jacobians, spare))
    return returned(moves)


@kernel
def damped_thickness(transitions: Array, sds: Array) -> Array:
    """Return some variance (k, d, d) in the directions that the drift damps at once.

    A stiff drift presses the state onto a curved sheet of no thickness, which no Gaussian fits. But
    an error across it is forgotten too.
    """
    count, dim = sds.shape
    thickness, scratch = np.zeros((count, dim, dim)), np.empty((3, dim, dim))
    kept, matrix, damped = _three(view(scratch), 0, dim)
    for k in range(count):
        for i in range(dim):
            for j in range(dim):
                kept[i, j] = _finite(transitions[k, i, j] * (sds[k, j] / sds[k, i] / _DAMPED))
        _multiply(kept, kept, matrix, dim, dim)
        _plus_identity(matrix, matrix, dim)
        _identity(damped, dim)
        _solve(matrix, damped, dim, dim)
        for i in range(dim):
            for j in range(dim):
                damped[i, j] = damped[i, j] / _larger(abs(damped[i, j]), 1.0) * sds[k, i]
        _add_outer(damped, damped, _THICKNESS, _nth(view(thickness), k, dim), dim, dim)
    keep(scratch)
    return returned(thickness)


@kernel
def judge_bend(
    moves: Array, solution: Array, thickness: Array, sizes: Array, floor: float, radius: float
) -> tuple[Array, Array, Array, Array]:
    """Judge `bend_moves` as a probe would, for offsets of that `radius` from numbers of `sizes`.

    Returns the shifts (k, d) and covariances that they add, their nonlinearities (2, k) in the
    noise alone and mixed with the spread, and the noise's share (k, d) of what they were judged by.
    """
    count, dim = sizes.shape
    shifts, covs = np.zeros((count, dim)), np.zeros((count, dim, dim))
    errors, shares, scratch = np.zeros((2, count)), np.empty((count, dim)), np.empty((4 * dim, dim))
    unit, solved = view(scratch), part(view(scratch), dim * dim, 3 * dim)
    weight = 2 * max(dim, 3) / 27  # The few directions stand for all pairs of axes.
    for k in range(count):
        own, left = part(row(view(moves), k), 0, 3 * dim), _nth(view(covs), k, dim)
        spread = _nth(view(solution), count + k, dim)
        _add_outer(own, own, weight, left, dim, dim)
        for i in range(dim):
            for j in range(dim):
                unit[i, j] = solution[2, k, i, j] + 1e-3 * left[i, j]
        _add_outer(spread, spread, floor, unit, dim, dim)
        for i in range(dim):
            variance = unit[i, i] + 1e-290
            shares[k, i] = solution[2, k, i, i] / variance
            for j in range(dim):
                unit[i, j] += thickness[k, i, j]
            unit[i, i] += 1e-12 * variance + (1e-12 * sizes[k, i]) ** 2 + 1e-290
        copy(own, solved, 3 * dim * dim)
        _solve(unit, solved, dim, 3 * dim)
        for i in range(dim):
            for j in range(3 * dim):
                errors[0 if j < 2 * dim else 1, k] += weight * own[i, j] * solved[i, j]
        trust = 1 / (1 + errors[0, k] ** 2)  # A large one is no guide.
        for i in range(dim):
            for j in range(dim):
                shifts[k, i] += own[i, j] * trust / radius**2
                left[i, j] *= trust
    keep((moves, solution, scratch))
    return returned((shifts, covs, errors, shares))
