"""Drawing whole paths: filter forwards, and then draw each state given the one after it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gsf.base.arrays import Array, Indices, Mask, triangular, wrap_where
from gsf.base.chart import series_off_charts
from gsf.base.stack import Stack
from gsf.kernels.records import link_columns
from gsf.runs.forward import Series, Stepper
from gsf.runs.lanes.cohort import Cohort
from gsf.runs.progress import metered
from gsf.step.backward import Crossing, Links
from gsf.step.model.compound import plain_motions
from gsf.step.model.spec import LinearMap
from gsf.step.settings import Settings

_MOST_ENTRIES = 2**18  # of an array over links, coordinates and paths
_REDRAWS = 100  # of a state that is out of bounds, before it is moved onto them
# A pivot under this share of its coordinate's sd is thin, as in the smoother. A state that is so
# many sds out in such a direction has strayed.
_THIN, _STRAY = 0.1, 4.0

# For some of the paths: their states (paths, d), and their motions (paths,).
_Draws = tuple[Array, Indices]


def draw_paths(
    stepper: Stepper, series: Series, size: int, rng: np.random.Generator, progress: bool
) -> Array:
    """Return `size` draws (size, n, d) of a series' states, given all its measurements."""
    settings, samples = stepper.settings, len(series.zs)
    paths = np.empty((size, samples, settings.dim))
    if not paths.size:
        return np.empty((size, samples, settings.dim + len(settings.quaternions or ())))
    with metered("Drawing paths", 1, progress) as meter:
        cohort = Cohort(stepper, [series], keep_mixtures=False, goes_back=True)
        cohort.filter(meter)
        assert cohort.backward is not None
        motions = plain_motions(stepper.spec)
        bends = not all(isinstance(each.function, LinearMap) for each in motions)
        through = partial(_through, settings.angles, bends and cohort.backward.has_mixtures, rng)
        draws = _within_bounds(partial(_draw_last, cohort.end_of(0).stack, rng), size, settings)
        for sample in reversed(range(samples)):
            paths[:, sample] = draws[0]
            if sample and (crossing := cohort.backward.crossing(0, sample)) is not None:
                draw = partial(_draw_before, crossing, draws, through)
                draws = _within_bounds(draw, size, settings)
            meter.add(0.5 / samples)
    if settings.quaternions is None:
        return paths
    return series_off_charts(paths, settings.quaternions, cohort.charts(0))


def _within_bounds(draw: Callable[[Indices], _Draws], size: int, settings: Settings) -> _Draws:
    """Draw for all paths, and again for those that fall outside: a Gaussian has no edge."""
    (states, motions), bounds = draw(np.arange(size)), settings.bounds
    if bounds is None:
        return states, motions
    for _ in range(_REDRAWS):
        if not len(outside := np.flatnonzero(~bounds.hold(states))):
            break
        states[outside], motions[outside] = draw(outside)
    return bounds.nearest(states), motions


def _draw_last(stack: Stack, rng: np.random.Generator, paths: Indices) -> _Draws:
    chosen = rng.choice(len(stack), len(paths), p=stack.weights)
    counts, states = stack.motions or (len(stack),), np.empty((len(chosen), stack.dim))
    for component in np.unique(chosen).tolist():
        noise = rng.standard_normal((np.count_nonzero(chosen == component), stack.dim))
        states[chosen == component] = stack.means[component] + noise @ stack.factors[component].T
    return wrap_where(states, stack.angles), np.repeat(np.arange(len(counts)), counts)[chosen]


def _draw_before(
    crossing: Crossing, later: _Draws, through: Callable[[Array, Array], _Draws], paths: Indices
) -> _Draws:
    """Draw the states before a prediction, each by the links of the motion that its path took."""
    states, motions, dim = later[0][paths], later[1][paths], later[0].shape[1]
    for motion, links in ({0: crossing} if isinstance(crossing, Links) else crossing).items():
        own = np.flatnonzero(later[1][paths] == motion)
        for table, sources, _ in (*reversed(links.later), links):
            step = max(_MOST_ENTRIES // (dim * max(len(table), dim)), 1)
            for rows in (own[first : first + step] for first in range(0, len(own), step)):
                states[rows], chosen = through(table, states[rows])
                motions[rows] = sources[chosen]
    return states, motions


def _through(
    angles: Mask, is_rough: bool, rng: np.random.Generator, table: Array, later: Array
) -> _Draws:
    """Choose a link for each of the `later` states (paths, d), and draw from it.

    If the run `is_rough`, merges have left the states a little off those that a curved f can
    reach. Across a thin prediction that is many sds, which must not choose the link; and if f
    contracts, each step back would magnify it.
    """
    dim, columns = len(angles), link_columns(len(angles))
    own, gains, factors = (
        table[:, start : start + dim * dim].reshape(-1, dim, dim)
        for start in (columns.factor, columns.gain, columns.predicted_factor)
    )
    predicted = table[:, None, columns.predicted_mean : columns.predicted_factor]
    white, log_densities = _whitened(later, predicted, factors, angles)
    lacks = _THIN**2 * np.sum(factors**2, axis=2) - factors.diagonal(axis1=1, axis2=2) ** 2
    chosen, is_thin = np.zeros(len(later), np.int64), is_rough & (lacks > 0)
    if len(table) > 1:
        if is_thin.any():
            added = np.sqrt(lacks * is_thin)[:, None] * np.eye(dim)
            thick = triangular(np.concatenate([factors, added], axis=2))
            log_densities = _whitened(later, predicted, thick, angles)[1]
        log_shares = table[:, :1] + log_densities
        shares = np.exp(log_shares - log_shares.max(axis=0)).cumsum(axis=0)
        chosen = np.count_nonzero(shares < shares[-1] * (1 - rng.random(len(later))), axis=0)

    def times(matrices: Array, units: Array) -> Array:
        if len(table) == 1:
            return units @ matrices[0].T
        return np.einsum("pij,pj->pi", matrices[chosen], units)

    given = white[chosen, np.arange(len(later))]
    states = table[chosen, columns.mean : columns.factor] + times(gains, given)
    if is_thin.any():
        # The further out, the less is believed. But a constant has the same value at both times.
        strayed = given * is_thin[chosen] * (1 - 1 / np.maximum(np.abs(given) / _STRAY, 1) ** 2)
        moves = np.abs(gains - factors).sum(axis=2) > 1e-6 * np.abs(gains).sum(axis=2)
        states -= times(gains * moves[..., None], strayed)
    return wrap_where(states + times(own, rng.standard_normal(later.shape)), angles), chosen


def _whitened(points: Array, means: Array, factors: Array, angles: Mask) -> tuple[Array, Array]:
    """Return points (p, d) in the units of c Gaussians (c, p, d), and their log densities (c, p).

    Where a Gaussian is exact, a point must agree with it as closely as it can.
    """
    white = wrap_where(points - means, angles)
    log_densities = np.zeros(white.shape[:2])
    for a in range(len(angles)):
        miss = white[..., a] - (white[..., :a] @ factors[:, a, :a, None])[..., 0]
        pivot, reach = factors[:, a, a, None], np.abs(factors[:, a]).max()
        if (is_spread := pivot > 0).all():
            white[..., a] = miss = miss / pivot
        else:
            pivot = np.where(is_spread, pivot, 1e-9 * (np.abs(points[:, a]) + reach) + 1e-140)
            miss = miss / pivot
            white[..., a] = np.where(is_spread, miss, 0.0)
        log_densities -= 0.5 * np.minimum(np.abs(miss), 1e100) ** 2 + np.log(pivot)
    return white, log_densities
