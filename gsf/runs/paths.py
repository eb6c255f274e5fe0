"""Drawing whole paths: filter forwards, and then draw each state given the one after it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gsf.base.arrays import Array, Indices, Mask, wrap_where
from gsf.base.chart import series_off_charts
from gsf.base.stack import Stack
from gsf.kernels.records import ROUNDING, link_columns
from gsf.runs.forward import Series, Stepper
from gsf.runs.lanes.cohort import Cohort
from gsf.runs.progress import metered
from gsf.step.backward import Crossing, Links, step_back
from gsf.step.settings import Settings

_MOST_ENTRIES = 2**18  # of an array over links, coordinates and paths
_REDRAWS = 100  # of a state that is out of bounds, before it is moved onto them
_STRAY = 5.0  # sds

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
        smoothed = cohort.end_of(0).stack
        draws = _within_bounds(partial(_draw_last, smoothed, rng), size, settings)
        for sample in reversed(range(samples)):
            paths[:, sample] = draws[0]
            if sample and (crossing := cohort.backward.crossing(0, sample)) is not None:
                draw = partial(_draw_before, crossing, draws, settings.angles, rng)
                if cohort.backward.has_mixtures:
                    smoothed = step_back(smoothed, crossing, settings)
                    draw = partial(_without_strays, draw, smoothed, rng)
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
    return np.clip(states, *bounds), motions


def _draw_last(stack: Stack, rng: np.random.Generator, paths: Indices) -> _Draws:
    return _draw_from(stack, rng.choice(len(stack), len(paths), p=stack.weights), rng)


def _without_strays(
    draw: Callable[[Indices], _Draws], smoothed: Stack, rng: np.random.Generator, paths: Indices
) -> _Draws:
    """Draw, and put any state that is far from all `smoothed` components into the nearest.

    The filter's merges leave a path a little off the states that f can reach. If f contracts and
    has little noise, each step back magnifies that without end.
    """
    (states, motions), sds = draw(paths), smoothed.sds
    sds = sds + ROUNDING * (np.abs(smoothed.means) + sds.max(axis=0)) + 1e-140
    strays, nearest = np.arange(len(states)), np.zeros(len(states), np.int64)
    distances = np.full(len(states), np.inf)
    for k in np.argsort(-smoothed.log_weights).tolist():
        offsets = wrap_where(states[strays] - smoothed.means[k], smoothed.angles)
        own = np.abs(offsets / sds[k]).max(axis=1)
        nearest[strays[own < distances[strays]]] = k
        distances[strays] = np.minimum(distances[strays], own)
        if not len(strays := strays[own > _STRAY]):
            return states, motions
    states[strays], motions[strays] = _draw_from(smoothed, nearest[strays], rng)
    return states, motions


def _draw_from(stack: Stack, chosen: Indices, rng: np.random.Generator) -> _Draws:
    counts = stack.motions or (len(stack),)
    states = np.empty((len(chosen), stack.dim))
    for component in np.unique(chosen).tolist():
        noise = rng.standard_normal((np.count_nonzero(chosen == component), stack.dim))
        states[chosen == component] = stack.means[component] + noise @ stack.factors[component].T
    return wrap_where(states, stack.angles), np.repeat(np.arange(len(counts)), counts)[chosen]


def _draw_before(
    crossing: Crossing, later: _Draws, angles: Mask, rng: np.random.Generator, paths: Indices
) -> _Draws:
    """Draw the states before a prediction, each by the links of the motion that its path took."""
    states, motions = later[0][paths], later[1][paths]
    for motion, links in ({0: crossing} if isinstance(crossing, Links) else crossing).items():
        own = np.flatnonzero(later[1][paths] == motion)
        step = max(_MOST_ENTRIES // (len(angles) * max(len(links.table), len(angles))), 1)
        for rows in (own[first : first + step] for first in range(0, len(own), step)):
            states[rows], chosen = _through(links.table, states[rows], angles, rng)
            motions[rows] = links.sources[chosen]
    return states, motions


def _through(table: Array, later: Array, angles: Mask, rng: np.random.Generator) -> _Draws:
    """Choose a link for each of the `later` states (paths, d), and draw from it."""
    dim, columns = len(angles), link_columns(len(angles))

    def matrices(start: int) -> Array:
        return table[:, start : start + dim * dim].reshape(-1, dim, dim)

    predicted = table[:, None, columns.predicted_mean : columns.predicted_factor]
    white, log_densities = _whitened(later, predicted, matrices(columns.predicted_factor), angles)
    chosen = np.zeros(len(later), np.int64)
    if len(table) > 1:
        log_shares = table[:, :1] + log_densities
        shares = np.exp(log_shares - log_shares.max(axis=0)).cumsum(axis=0)
        chosen = np.count_nonzero(shares < shares[-1] * (1 - rng.random(len(later))), axis=0)
    given = white[chosen, np.arange(len(later))]
    states = table[chosen, columns.mean : columns.factor]
    for start, unit in (columns.gain, given), (columns.factor, rng.standard_normal(later.shape)):
        own = matrices(start)
        states += unit @ own[0].T if len(own) == 1 else np.einsum("pij,pj->pi", own[chosen], unit)
    return wrap_where(states, angles), chosen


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
