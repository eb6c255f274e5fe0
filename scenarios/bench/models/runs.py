"""One run of one filter or smoother: its estimates, scored against the truth, and its time."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.stats import truncnorm

from gsf import FilterWarning
from scenarios.arrays import Array, wrapped
from scenarios.bench.models.cases import Data
from scenarios.bench.models.textbook import Textbook
from scenarios.contenders import FilterpyUKF, ParticleFilter
from scenarios.measures.scoring import clock
from scenarios.problems import Observations

PARTICLES = ParticleFilter(3000, bandwidth=0.6)
MOST_PARTICLE_DIMENSIONS = 4
MIDDLE_SIZES = range(6, 21)
# An estimate that is off by this many times the state's whole range has failed as surely as NaN.
RUNAWAY = 1000


@dataclass
class Outcome:
    """What one filter or smoother made of one run.

    Attributes
    ----------
    failure : str or None
        Why it failed: it raised, gave a value that is not finite, or ran away.
    squared_errors : (d,) ndarray or None
        The mean over the steps, less the first fifth, whose errors would drown the rest.
    anees : float
        eᵀP⁻¹e per dimension, averaged over all steps.
    warned : bool
        Whether it gave a `FilterWarning`, or was doubtful at any step.
    seconds : list of float
        The processor time of each step that it finished. A smoother's total is spread evenly.
    components : float
        Their mean number.
    """

    failure: str | None = None
    squared_errors: Array | None = None
    anees: float = np.nan
    warned: bool = False
    seconds: list[float] = field(default_factory=list)
    components: float = 1.0


def run_filter(book: Textbook, data: Data, **options: Any) -> Outcome:
    """Run our filter in a loop of predict and update, as filterpy's runs."""
    flt, means, covs, sizes = book.filter(**options), [], [], []
    with _attempt() as outcome:
        for dt, z, motion_inputs, sensor_inputs in _steps(book, data):
            start = clock()
            flt.predict(dt, **motion_inputs)
            report = flt.update(z, **sensor_inputs)
            mean, cov = flt.x, flt.P
            outcome.seconds.append(clock() - start)
            outcome.warned |= bool(report.doubtful)
            means.append(np.array(mean))
            covs.append(np.array(cov))
            sizes.append(report.components_after)
        outcome.components = float(np.mean(sizes))
    return _scored(outcome, book, data, means, covs)


def run_smoother(book: Textbook, data: Data) -> Outcome:
    """Run our smoother, with its pass forward."""
    flt = book.filter()
    with _attempt() as outcome:
        start = clock()
        track = flt.smooth(
            data.zs,
            book.times,
            motion_inputs=book.motion_inputs,
            sensor_inputs=book.sensor_inputs,
            keep_mixtures=False,
        )
        outcome.seconds = [(clock() - start) / book.steps] * book.steps
        outcome.warned, outcome.components = bool(track.doubtful.any()), track.components.mean()
    return outcome if outcome.failure else _scored(outcome, book, data, track.means, track.covs)


def run_ukf(book: Textbook, data: Data) -> tuple[Outcome, Outcome]:
    """Run filterpy's UKF, at α = 1, β = 2 and κ = 0, and then its RTS smoother."""
    peer, model, means, covs = FilterpyUKF(), book.model, [], []
    ukf = peer.build(model)
    ukf.fx, ukf.hx = book.f, book.h
    if book.bounds:  # It knows no bounds, but can start from the moments of the bounded prior.
        low, high = ((np.asarray(edge) - ukf.x) / book.sd for edge in book.bounds)
        ukf.x, variances = map(np.atleast_1d, truncnorm.stats(low, high, ukf.x, book.sd))
        ukf.P = np.diag(variances)
    with _attempt() as forward:
        for dt, z, motion_inputs, sensor_inputs in _steps(book, data):
            start = clock()
            peer.predict(ukf, model, dt, motion_inputs)
            ukf.update(z, **sensor_inputs)
            forward.seconds.append(clock() - start)
            means.append(ukf.x.copy())
            covs.append(ukf.P.copy())
    if _scored(forward, book, data, means, covs).failure:
        return forward, Outcome(forward.failure)

    intervals = [book.dt] * book.steps
    if book.motion_inputs[0]:  # rts_smoother gives f no inputs, so the time goes in place of dt.
        ukf.fx, intervals = lambda x, t: book.f(x, book.dt, t=t), list(book.times + book.dt)
    with _attempt() as backward:
        start = clock()
        means, covs, _ = ukf.rts_smoother(np.array(means), np.array(covs), dts=intervals)
        backward.seconds = [(clock() - start + sum(forward.seconds)) / book.steps] * book.steps
    return forward, _scored(backward, book, data, means, covs)


def run_particles(book: Textbook, data: Data, rng: np.random.Generator) -> Outcome:
    """Run the regularised particle filter."""

    def f(x: Array, dt: float, **inputs: float) -> Array:
        moved = book.f(x, dt, **inputs)
        moved = np.where(book.holds(x)[:, None], moved, far)
        return np.clip(np.nan_to_num(moved, nan=far), -far, far)

    def h(x: Array, **inputs: float) -> Array:
        seen = np.where(book.holds(x)[:, None], book.h(x, **inputs), np.inf)
        return np.clip(np.nan_to_num(seen, nan=far), -far, far)

    # A particle that blows up or leaves the bounds is sent far off, where it gets no weight.
    far, means, covs = 1e30, [], []
    model = replace(book.model, f=f, h=h)
    observations = Observations(book.times, data.zs, book.motion_inputs, book.sensor_inputs)
    with _attempt() as outcome:
        start = clock()
        for estimate in PARTICLES.filter(model, observations, rng):
            means.append(estimate.mean)
            covs.append(estimate.cov)
        outcome.seconds = [(clock() - start) / book.steps] * book.steps
    return _scored(outcome, book, data, means, covs)


def retime_slowest(outcomes: list[Outcome], again: Callable[[int], Outcome]) -> None:
    """Repeat the runs with the slowest steps, and keep the quicker time of each step.

    A first call or a collection of garbage would otherwise pass for the filter's slowest step.
    """
    repeated: set[int] = set()
    while len(repeated) < 3:
        worst = int(np.argmax([max(outcome.seconds, default=0) for outcome in outcomes]))
        if worst in repeated:
            return
        repeated.add(worst)
        outcomes[worst].seconds = list(map(min, outcomes[worst].seconds, again(worst).seconds))


def _steps(book: Textbook, data: Data) -> Iterator[tuple[float, Array, dict, dict]]:
    return zip([book.dt] * book.steps, data.zs, book.motion_inputs, book.sensor_inputs, strict=True)


@contextmanager
def _attempt() -> Iterator[Outcome]:
    """Yield an outcome, and note in it any warning or error."""
    outcome = Outcome()
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        try:
            yield outcome
        except Exception as error:
            outcome.failure = f"{type(error).__name__}: {error}"
    outcome.warned |= any(issubclass(each.category, FilterWarning) for each in caught)


def _scored(
    outcome: Outcome, book: Textbook, data: Data, means: list | Array, covs: list | Array
) -> Outcome:
    """Fill in the outcome's errors, or its failure."""
    if outcome.failure:
        return outcome
    if not (np.isfinite(means).all() and np.isfinite(covs).all()):
        outcome.failure = "an estimate is not finite"
        return outcome
    errors = wrapped(np.asarray(means) - data.truth, book.state_angles)
    if np.any(np.abs(errors) > RUNAWAY * (np.ptp(data.truth, axis=0) + book.sd)):
        outcome.failure = f"the estimate ran away, by {np.abs(errors).max():.1e}"
        return outcome
    outcome.squared_errors = np.mean(errors[book.steps // 5 :] ** 2, axis=0)
    # On correlations, since the units differ. A variance of 0 or less claims a perfect estimate.
    sds = np.sqrt(np.maximum(np.abs(np.diagonal(covs, axis1=1, axis2=2)), 1e-100))
    values, vectors = np.linalg.eigh(covs / (sds[:, :, None] * sds[:, None, :]))
    along = np.einsum("ni,nij->nj", errors / sds, vectors)
    outcome.anees = float(np.mean(along**2 / np.maximum(values, 1e-15)))
    return outcome
