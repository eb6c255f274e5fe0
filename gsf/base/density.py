"""The density of a mixture, draws from it, and its modes."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, Indices, Mask, log_sum, squares, wrap_where
from gsf.base.stack import Stack

# Beyond this many standard deviations, another turn of an angle adds under 1e-14 of the peak.
_REACH = 8.0
# A width under this share of the coordinates' own is rounding error: the direction is exact.
_EXACT = 1e-13
_CHUNK = 1 << 20


class _Whitening(NamedTuple):
    """Maps (k, d, d) from an offset to standard deviations; zero rows for exact directions."""

    matrices: Array
    log_norms: Array
    singular: bool


def _whitening(factors: Array) -> _Whitening:
    scales = np.linalg.norm(factors, axis=2)
    scales = np.where(scales > 0, scales, 1.0)
    axes, widths, _ = np.linalg.svd(factors / scales[:, :, None])
    spread = widths > _EXACT
    widths = np.where(spread, widths, 1.0)
    matrices = (axes * (spread / widths)[:, None, :]).transpose(0, 2, 1) / scales[:, None, :]
    if spread.all():
        log_volumes = np.log(widths).sum(axis=1) + np.log(scales).sum(axis=1)
    else:
        lengths = np.linalg.svd(factors, compute_uv=False)
        log_volumes = np.log(np.where(spread & (lengths > 0), lengths, 1.0)).sum(axis=1)
    log_norms = -log_volumes - 0.5 * np.log(2 * np.pi) * spread.sum(axis=1)
    return _Whitening(matrices, log_norms, not spread.all())


def _turns(stack: Stack) -> Iterator[Array]:
    """Yield the shifts by whole turns that the widest component reaches."""
    widths, angles = stack.sds.max(axis=0), stack.angles
    reach = np.where(angles, np.floor((_REACH * widths + np.pi) / (2 * np.pi)), 0).astype(int)
    if np.prod(2.0 * reach + 1) > 1e5:
        raise ValueError(
            f"the angles' standard deviations {widths[angles]} are too wide for a density on the "
            "circle; angles are in radians, and marginal() can take fewer of them"
        )
    for turn in itertools.product(*(range(-r, r + 1) for r in reach)):
        yield 2 * np.pi * np.array(turn)


def log_density(stack: Stack, points: Array) -> Array:
    """Return the log density (n,) at `points` (n, d); for angles it is the wrapped normal."""
    whitening, angles = _whitening(stack.factors), stack.angles
    result = np.full(len(points), -np.inf)
    rows = max(1, _CHUNK // stack.means.size)
    for turn, start in itertools.product(_turns(stack), range(0, len(points), rows)):
        part = slice(start, start + rows)
        offsets = wrap_where(points[part] - stack.means[:, None], angles) + turn
        white = offsets @ whitening.matrices.transpose(0, 2, 1)
        terms = np.einsum("kni,kni->kn", white, white) * -0.5
        terms += (stack.log_weights + whitening.log_norms)[:, None]
        if whitening.singular:
            terms[_off_support(stack, whitening, offsets)] = -np.inf
        result[part] = np.logaddexp(result[part], log_sum(terms))
    return result


def _off_support(stack: Stack, whitening: _Whitening, offsets: Array) -> Mask:
    projections = (
        squares(stack.factors) @ whitening.matrices.transpose(0, 2, 1) @ whitening.matrices
    )
    outside = offsets - offsets @ projections.transpose(0, 2, 1)
    slack = 1e-7 * stack.sds + 1e-14 * np.abs(stack.means)
    return np.asarray((np.abs(outside) > slack[:, None]).any(axis=2))


def draw(stack: Stack, size: int, rng: np.random.Generator) -> tuple[Array, Indices]:
    """Return draws (size, d), and the component that each came from."""
    labels = rng.choice(len(stack), size=size, p=stack.weights)
    draws = rng.standard_normal((size, stack.dim))
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    for rows, mean, factor in zip(groups, stack.means, stack.factors, strict=False):
        draws[rows] = mean + draws[rows] @ factor.T
    return wrap_where(draws, stack.angles), labels


def find_modes(stack: Stack, start: Array | None = None) -> tuple[Array, Array]:
    """Climb from every mean; return the summits (n, d) and the weight (n,) that reaches each.

    Given a `start` (1, d), it climbs from there alone.

    The climb is the fixed-point iteration of Carreira-Perpiñán (IEEE Trans. PAMI 22(11), 2000),
    with Newton steps where the density is concave, since the iteration crawls on a flat top.
    """
    weights, angles = stack.weights, stack.angles
    origin = stack.means[np.argmax(weights)]
    units = np.sqrt(weights @ np.sum(stack.factors**2, axis=2))
    spreads = np.abs(wrap_where(stack.means - origin, angles)).max(axis=0)
    units = np.where(units > 0, units, np.where(spreads > 0, spreads, 1.0))
    # A trace of width makes exact directions climbable, and moves no summit.
    covs = squares(stack.factors / units[:, None]) + 1e-12 * np.eye(len(units))
    precisions = np.linalg.inv(covs)
    log_heights = stack.log_weights - 0.5 * np.linalg.slogdet(covs)[1]

    def survey(point: Array) -> tuple[float, Array, Array, Array]:
        offsets = wrap_where(stack.means - point, angles) / units
        pulls = np.einsum("kij,kj->ki", precisions, offsets)
        terms = log_heights - 0.5 * np.sum(offsets * pulls, axis=1)
        height = float(np.logaddexp.reduce(terms))
        shares = np.exp(terms - height)
        slope = shares @ pulls
        metric = np.tensordot(shares, precisions, 1)
        return height, slope, metric, metric - (pulls.T * shares) @ pulls + np.outer(slope, slope)

    def climb(point: Array) -> tuple[Array, Array]:
        for _ in range(1000):
            height, slope, metric, concavity = survey(point)
            step = np.linalg.solve(metric, slope)
            values, vectors = np.linalg.eigh(concavity)
            if values[0] > 0:
                newton = vectors @ (slope @ vectors / values)
                newton /= max(1.0, 2 * np.sqrt(abs(newton @ metric @ newton)))
                if survey(point + newton * units)[0] >= height:
                    step = newton
            if step @ metric @ step < 1e-14:
                # A mean may sit exactly in a valley between two summits.
                escape = vectors[:, 0] / np.sqrt(vectors[:, 0] @ metric @ vectors[:, 0])
                if escape @ concavity @ escape > -1e-6:
                    break
                step = 0.1 * escape
            point = point + step * units
        return wrap_where(point, angles), metric

    if start is not None:
        return climb(start[0])[0][None], np.ones(1)
    summits: list[Array] = []
    masses: list[float] = []
    for k in np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]:
        summit, metric = climb(stack.means[k])
        gaps = wrap_where(np.reshape(summits, (-1, len(units))) - summit, angles) / units
        same = np.flatnonzero(np.sum(gaps @ metric * gaps, axis=1) < 1e-2)
        if len(same):
            masses[same[0]] += weights[k]
        else:
            summits.append(summit)
            masses.append(weights[k])
    order = np.argsort(-np.array(masses), kind="stable")
    return np.array(summits)[order], np.array(masses)[order]
