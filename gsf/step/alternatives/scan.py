"""A scan: any number of points, of which at most one comes from the target.

The hypotheses are those of the PDA filter (Bar-Shalom and Tse, Automatica 11, 1975), kept apart as
in Salmond's mixture filter (Proc. SPIE 1305, 1990).
"""

import math
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices, end_to_end, log_sum, read_only, rows_of, wrap_where
from gsf.base.stack import Stack, joined
from gsf.step.alternatives.detection import Chance, weighed_by
from gsf.step.alternatives.weighing import condition_each, linearise_each, shares_of
from gsf.step.check.gate import radius
from gsf.step.check.result import Conditioned
from gsf.step.check.thresholds import UNRESOLVED
from gsf.step.model.binding import StepModel
from gsf.step.model.calls import Call
from gsf.step.model.measurement import Measurement, no_innovation
from gsf.step.settings import Settings
from gsf.step.split.correct import correct
from gsf.step.split.probe import Linearised
from gsf.step.split.refine import guess_weights
from gsf.step.truncate import mass_inside

_MOST_PAIRS = 20_000
_MOST_AUDITED = 32  # points; with more than that to choose from, no one of them matters much
_SURPRISING = 0.999


class Scan(NamedTuple):
    """The points of a scan, and the sensors that may have seen the target."""

    points: Array  # (n, m), without padding
    rows: Indices  # (n,), their rows in the scan as it was given
    length: int  # of that scan
    models: tuple[StepModel, ...]
    log_priors: Array  # of the models
    density: float
    detection: float | Call
    # For each set of entries that some rows lack: those rows, and the models of the other entries.
    partial: tuple[tuple[Indices, tuple[StepModel, ...]], ...] = ()


class _Hits(NamedTuple):
    """Components of the posterior if the target is among the points, with unnormalised weights."""

    table: Array
    points: Indices  # which point each takes to be the target
    nis: Array


def condition_on_scan(prior: Stack, scan: Scan, settings: Settings) -> Conditioned:
    """Weigh each point as the target against the others, and against a miss."""
    count, width = scan.points.shape
    missed, miss_chances = weighed_by(prior, Chance(scan.detection, missed=True), settings)
    log_miss = missed.log_mass()
    # Against all n points being false, a hit leaves one fewer to be explained by the clutter.
    log_density = math.log(scan.density) if scan.density else -np.inf
    log_none = log_miss + log_density if count else log_miss
    parts = [missed.scaled(log_density if count else 0.0)]
    origins = np.full(scan.length + 1, -np.inf)
    origins[-1] = log_none + _log_inside(missed, settings)
    result = Conditioned(prior, -np.inf, *no_innovation(width), 0.0, 0.0, 0, 0.0)
    if count:
        if scan.partial:
            hits, result, scan = _hits_with_gaps(prior, scan, log_none, result, settings)
        else:
            hits, result = _hits(prior, scan, log_none, result, settings)
        if settings.gate is not None:
            gated = hits.nis <= radius(settings.gate, width)
            hits = rows_of(hits, gated) if gated.any() or log_none > -np.inf else hits
        if len(hits.points):
            seen = Stack(hits.table, prior.angles)
            detected, chances = weighed_by(seen, Chance(scan.detection, missed=False), settings)
            parts.append(detected)
            largest = seen.log_weights.max()
            masses = (
                np.exp(seen.log_weights - largest) * chances * mass_inside(seen, settings.bounds)
            )
            origins[scan.rows] = largest + np.log(np.bincount(hits.points, masses, count))
            nis = float(masses @ hits.nis / max(masses.sum(), 1e-300))
            nearest = hits.nis.min() if log_none == -np.inf else 0.0
            result = result._replace(nearest=nearest, nis=nis)

    whole = joined(parts).weighted()
    if not len(whole):  # The model rules this scan out, so it cannot be used.
        origins = np.r_[np.zeros(scan.length), 1.0]
        return result._replace(nearest=np.inf, nis=np.inf, origins=read_only(origins))
    posterior, log_likelihood = whole.normalised()
    origins = shares_of(origins)
    return result._replace(
        posterior=posterior,
        log_likelihood=log_likelihood + (log_density * (count - 1) if count > 1 else 0.0),
        innovation=_innovation(result.innovation, scan, origins[scan.rows]),
        nis=result.nis * (1 - origins[-1]),
        unseen=result.unseen * (1 - origins[-1]),
        searched=result.searched or bool(np.ptp(miss_chances) > 0) or len(missed) > len(prior),
        is_finite=bool(np.isfinite(posterior.table).all()),
        origins=read_only(origins),
        absence=-log_miss if origins[-1] > 0.9 else 0.0,
    )


def _log_inside(stack: Stack, settings: Settings) -> float:
    if settings.bounds is None:
        return 0.0
    return math.log(shares_of(stack.log_weights) @ mass_inside(stack, settings.bounds) + 1e-300)


def _innovation(of_first: Array, scan: Scan, probabilities: Array) -> Array:
    """Return the points' innovations, averaged by the probability that each is the target."""
    if not probabilities.any():
        return no_innovation(len(of_first))[0]
    each = wrap_where(scan.points - scan.points[0] + of_first, scan.models[0].call.output_angles)
    return read_only(probabilities @ each / probabilities.sum())


def _hits(
    prior: Stack, scan: Scan, log_none: float, blank: Conditioned, settings: Settings
) -> tuple[_Hits, Conditioned]:
    """Pair the components with the points that are near enough to matter."""
    zs = [scan.points.ravel()] * len(scan.models)
    linears = linearise_each(prior, scan.models, zs, scan.log_priors, settings)
    sources = zip(linears, scan.log_priors, strict=True)
    hits = end_to_end([_pair(each, scan.points, weight, settings) for each, weight in sources])
    # The spread of z, and the innovation of the first point, by the likeliest sensor.
    best = int(_guesses(linears, scan).max(axis=1).argmax()) if len(linears) > 1 else 0
    innovation, cov = correct(linears[best], scan.points[0]).innovation(scan.points.shape[1])
    result = blank._replace(
        innovation=innovation,
        innovation_cov=cov,
        splits=sum(linear.splits for linear in linears),
        nonlinearity=linears[best].nonlinearity,
    )
    surprised = (
        hits.nis.min() > radius(_SURPRISING, scan.points.shape[1])
        and hits.table[:, 0].max() + 10 > log_none
    )
    crude = not result.nonlinearity < settings.leniency * UNRESOLVED or linears[best].met_edge
    if scan.models[best].is_probed and (surprised or crude):
        return _audited(prior, scan, _guesses(linears, scan), result, settings) or (hits, result)
    return hits, result


def _hits_with_gaps(
    prior: Stack, scan: Scan, log_none: float, blank: Conditioned, settings: Settings
) -> tuple[_Hits, Conditioned, Scan]:
    """Do as `_hits` where rows lack entries; also return the scan with predictions in the gaps.

    False points are denser in fewer entries, by the extent of the clutter along the others. Nobody
    states that, so it is taken to be the scan's own, and at least the width of the prediction.
    """
    points, width = scan.points, scan.points.shape[1]
    absent, model = np.isnan(points), scan.models[int(scan.log_priors.argmax())]
    linear = linearise_each(prior, [model], [np.zeros(width)], np.zeros(1), settings)[0]
    of_zero, cov = correct(linear, np.zeros(width)).innovation(width)
    offsets = wrap_where(points + of_zero, model.call.output_angles)
    spans = np.fmax.reduce(offsets) - np.fmin.reduce(offsets)
    log_extents = np.log(np.fmax(spans, np.sqrt(math.tau * cov.diagonal() + 1e-300)))
    whole_rows, parts = (np.flatnonzero(~absent.any(axis=1)), scan.models), []
    for rows, models in (whole_rows, *scan.partial):
        if len(rows):
            lacking = absent[rows[0]]
            log_priors = scan.log_priors - log_extents[lacking].sum()
            own = scan._replace(
                points=np.ascontiguousarray(points[rows][:, ~lacking]),
                models=models,
                log_priors=log_priors,
            )
            hits, result = _hits(prior, own, log_none, blank, settings)
            # An entry that is missing counts as an average one, for the gate and the doubt.
            parts.append(_Hits(hits.table, rows[hits.points], hits.nis + lacking.sum()))
    filled = np.where(absent, -of_zero, points)
    result = result._replace(innovation=filled[0] + of_zero, innovation_cov=cov)
    return end_to_end(parts), result, scan._replace(points=filled)


def _guesses(linears: list[Linearised], scan: Scan) -> Array:
    """Guess the log weight (sensors, n) of each sensor with each point."""
    guesses = [log_sum(guess_weights(linear, scan.points.ravel())) for linear in linears]
    return np.asarray(scan.log_priors[:, None] + guesses)


def _pair(linear: Linearised, points: Array, log_prior: float, settings: Settings) -> _Hits:
    """Correct each component by each point, leaving out the pairs that would be pruned."""
    weights = kernels.importance(linear.table, linear.model.plan, points.ravel(), np.inf)
    weights = weights.T.ravel()  # The pairs of one point are alike, and so go side by side.
    weights[np.isnan(weights)] = -np.inf
    kept = np.flatnonzero(weights >= weights.max() + math.log(settings.negligible_weight))
    kept = kept[np.argsort(-weights[kept])[:_MOST_PAIRS]] if len(kept) > _MOST_PAIRS else kept
    rows, components = np.divmod(kept, len(linear.table))
    pairs = Linearised(linear.table[components, : linear.columns.unit], linear.model)
    correction = correct(pairs, points[rows].ravel())
    table = correction.posterior.table
    table[:, 0] += correction.log_likelihood + log_prior
    return _Hits(table, np.repeat(rows, len(linear.model.added.terms)), correction.each_nis)


def _audited(
    prior: Stack, scan: Scan, guesses: Array, result: Conditioned, settings: Settings
) -> tuple[_Hits, Conditioned] | None:
    """Make an update of its own for each likely point, if there are few enough."""
    sources, points = np.nonzero(shares_of(guesses.ravel()).reshape(guesses.shape) > 1e-6)
    if not 0 < len(points) <= _MOST_AUDITED:
        return None
    measurements = [
        Measurement(scan.points[n], scan.models[s]) for s, n in zip(sources, points, strict=True)
    ]
    results = condition_each(prior, measurements, scan.log_priors[sources], settings)
    parts = []
    for each, source, point in zip(results, sources, points, strict=True):
        table = each.posterior.scaled(each.log_likelihood + scan.log_priors[source]).table
        parts.append(_Hits(table, np.full(len(table), point), np.full(len(table), each.nis)))
    hits = end_to_end(parts)
    searched = any(each.searched for each in results)
    shares = shares_of(np.nan_to_num([each.log_likelihood for each in results], nan=-np.inf))
    unseen = float(shares @ [each.unseen for each in results])
    result = result._replace(searched=searched, unseen=unseen)
    return rows_of(hits, np.isfinite(hits.table[:, 0])), result
