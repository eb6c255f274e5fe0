"""Run one contender on one seeded run, and score it."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.stats import chi2

from gsf import GaussianMixture
from scenarios.arrays import Array, wrapped
from scenarios.contenders import GridFilter, GridSmoother
from scenarios.contenders.interface import Cloud, Contender, Estimate, GridDensity
from scenarios.measures.densities import SAMPLE_FIT, STEP_FIT, density_of
from scenarios.measures.snapshots import Snapshot, snapshot, snapshot_steps
from scenarios.navigation.errors import Named, from_truth, without_ws
from scenarios.problems import Filtering, Model, Propagation
from scenarios.problems.kinds import Conjunctions, Miss, Problem

WARM_UP_STEPS = 3
CURVE_POINTS = 100
LOST_GATE = 0.999
MOST_LOG_ERROR = math.log(1000)  # An estimate of zero would otherwise decide every mean.

# Processor time is blind to other work on the machine, but on Windows it ticks too slowly.
clock = time.perf_counter if sys.platform == "win32" else time.thread_time


@dataclass(frozen=True)
class Score:
    """One contender's measures on one run. What does not apply, or was not reached, is None.

    Attributes
    ----------
    failure : str or None
        The error that ended the run.
    squared_error, final_squared_error : float
        Of the position: the mean over the scored steps, and at the last step.
    nees, final_nees : float
        The normalised estimation error squared, per entry of the state that the truth covers.
    nll : float
        The mean negative log density of the true position, or of the held-out samples.
    kl : float
        The mean Kullback–Leibler divergence KL(exact ‖ estimate).
    lost : bool
        The run failed, or the true position lay outside the estimate's 99.9 % ellipse, or
        beyond the problem's `lost_beyond`, at more than half of the last fifth of the steps.
    components : float
        The mean number of components, particles or grid nodes.
    evaluations : int
        The points given to f, h or g. A linear motion counts for nobody.
    seconds : float
        The time of the filter alone, warm.
    curves : dict
        ``time``, ``squared_error``, ``nees``, ``nll`` and ``kl`` over the scored steps,
        averaged into at most 100 blocks.
    snapshots : list
        The density of the position at a few steps, if it was asked for.
    probability, truth : float
        Of a collision: the estimate, and the true one.
    log_error : float
        The size of the log of their ratio, up to that of a thousand.
    tenth_off, twice_off : bool
        Whether the estimate is beyond the truth's interval by a tenth, and by a factor of two.
    """

    failure: str | None = None
    squared_error: float | None = None
    final_squared_error: float | None = None
    nees: float | None = None
    final_nees: float | None = None
    nll: float | None = None
    kl: float | None = None
    lost: bool | None = None
    components: float | None = None
    evaluations: int | None = None
    seconds: float | None = None
    curves: dict[str, list[float]] = field(default_factory=dict, repr=False)
    snapshots: list[Snapshot] = field(default_factory=list, repr=False)
    probability: float | None = None
    truth: float | None = None
    log_error: float | None = None
    tenth_off: bool | None = None
    twice_off: bool | None = None


class Run:
    """The data of one seeded run and its exact reference, on which any contender can be scored."""

    def __init__(self, problem: Problem, seed: int = 0, number: int = 0) -> None:
        self.problem, self.seed, self.number = problem, seed, number
        self._exact: dict[bool, list[GridDensity]] = {}
        if isinstance(problem, Propagation):
            self._samples, self._exact_logpdf = problem.held_out(seed, number)
            return
        if isinstance(problem, Conjunctions):
            self._case = problem.case(seed, number)
            return
        self._trial = problem.trial(seed, number)
        self._exact_steps(problem, smoothed=False)

    def _exact_steps(self, problem: Filtering, smoothed: bool) -> list[GridDensity]:
        """Return the exact density at each step, if the problem has a grid."""
        if problem.grid is not None and smoothed not in self._exact:
            exact = (GridSmoother if smoothed else GridFilter)(*problem.grid)
            steps = exact.filter(problem.model, self._trial.observations, self._rng())
            self._exact[smoothed] = [s.density for s in steps if isinstance(s.density, GridDensity)]
        return self._exact.get(smoothed, [])

    def score(self, contender: Contender, snapshots: bool = False) -> Score:
        """Run `contender` and measure it. An error in it is returned as a failure."""
        try:
            # A diverging filter overflows on its way to a failure, which is reported once.
            with np.errstate(all="ignore"):
                if isinstance(self.problem, Propagation):
                    return self._score_propagation(self.problem, contender, snapshots)
                if isinstance(self.problem, Conjunctions):
                    return self._score_conjunction(contender)
                return self._score_filtering(self.problem, contender, snapshots)
        except Exception as error:
            lost = True if isinstance(self.problem, Filtering) else None
            return Score(failure=f"{type(error).__name__}: {error}", lost=lost)

    def _rng(self) -> np.random.Generator:
        """Return a contender's generator, which is independent of the data's."""
        return np.random.default_rng([self.seed, self.number, 1])

    def _score_filtering(self, problem: Filtering, contender: Contender, snapshots: bool) -> Score:
        observations, states = self._trial.observations, self._trial.truth
        model, named = problem.model, problem.model.prior.quaternions
        truth = from_truth(states, states, named)
        position, angles = (
            without_ws(problem.position, named),
            without_ws(model.prior.angles, named),
        )
        if getattr(contender, "is_told", False) and self._trial.told is not None:
            model = replace(model, prior=self._trial.told)
        list(contender.filter(model, observations.first(WARM_UP_STEPS), self._rng()))

        meter = _Meter()
        counted = meter.counting_all(model)
        exact = self._exact_steps(problem, getattr(contender, "smooths", False))
        pictured = snapshot_steps(len(truth)) if snapshots else []
        means, covs, sizes, nll, kl, pictures = [], [], [], [], [], []
        for step, estimate in enumerate(
            meter.timing(contender.filter(counted, observations, self._rng()))
        ):
            _require_finite(estimate)
            estimate = _from_truth(estimate, states[step], named) if named else estimate
            density = density_of(estimate, position, angles, STEP_FIT)
            means.append(estimate.mean)
            covs.append(estimate.cov)
            sizes.append(_size(estimate))
            nll.append(-density.logpdf(truth[step : step + 1, position])[0])
            if exact:
                kl.append(_divergence(exact[step], density))
            if step in pictured:
                pictures.append(snapshot(step, estimate, density, position))

        known = truth.shape[1]
        errors = wrapped(np.array(means)[:, :known] - truth, [a for a in angles if a < known])
        spreads = np.array(covs)[:, :known, :known]
        nees = _mahalanobis(errors, spreads) / known
        distances = _mahalanobis(errors[:, position], spreads[:, position][:, :, position])
        squared = np.sum(errors[:, position] ** 2, axis=1)
        astray = (distances > chi2.ppf(LOST_GATE, len(position))) | (
            squared > problem.lost_beyond**2
        )
        mostly_astray = bool(astray[-max(len(truth) // 5, 1) :].mean() > 0.5)
        scored = slice(problem.scored_from, None)
        series: dict[str, Any] = {
            "time": observations.times,
            "squared_error": squared,
            "nees": nees,
            "nll": nll,
            "kl": kl,
        }
        return Score(
            squared_error=float(squared[scored].mean()),
            final_squared_error=float(squared[-1]),
            nees=float(nees[scored].mean()),
            final_nees=float(nees[-1]),
            nll=float(np.mean(nll[scored])),
            kl=float(np.mean(kl[scored])) if kl else None,
            lost=problem.is_lost(np.sqrt(squared)) if problem.is_lost else mostly_astray,
            components=float(np.mean(sizes)),
            evaluations=meter.evaluations,
            seconds=meter.seconds,
            curves={name: _blocks(each[scored]) for name, each in series.items() if len(each)},
            snapshots=pictures,
        )

    def _propagated(self, problem: Propagation, contender: Contender) -> tuple[Estimate, "_Meter"]:
        meter = _Meter()
        counted, rng = replace(problem, g=meter.counting(problem.g)), self._rng()
        (estimate,) = meter.timing(contender.propagate(each, rng) for each in [counted])
        _require_finite(estimate)
        return estimate, meter

    def _score_conjunction(self, contender: Contender) -> Score:
        encounter, truth, low, high = self._case
        problem = Miss(prior=encounter.prior, g=encounter.miss, encounter=encounter)
        # With so many settings, the warm-up is a small problem and not the whole one again.
        contender.propagate(replace(problem, g=lambda x: np.exp(x[:, 1:3])), self._rng())
        estimate, meter = self._propagated(problem, contender)
        if isinstance(density := estimate.density, Cloud):
            found = float(density.weights @ (np.hypot(*density.points.T) < encounter.radius))
        else:
            whole = GaussianMixture.gaussian(estimate.mean, estimate.cov)
            found = encounter.probability(
                density if isinstance(density, GaussianMixture) else whole
            )
        return Score(
            components=_size(estimate),
            evaluations=meter.evaluations,
            seconds=meter.seconds,
            probability=found,
            truth=truth,
            log_error=min(abs(math.log(max(found, 1e-300) / truth)), MOST_LOG_ERROR),
            tenth_off=not low / 1.1 <= found <= 1.1 * high,
            twice_off=not low / 2 <= found <= 2 * high,
        )

    def _score_propagation(
        self, problem: Propagation, contender: Contender, snapshots: bool
    ) -> Score:
        contender.propagate(problem, self._rng())
        estimate, meter = self._propagated(problem, contender)
        size = len(estimate.mean)
        density = density_of(estimate, range(size), problem.angles, SAMPLE_FIT)
        assert isinstance(density, GaussianMixture)
        nll = -float(density.logpdf(self._samples).mean())
        errors = wrapped(estimate.mean - self._samples, problem.angles)
        position = list(problem.position)
        return Score(
            nees=float(_mahalanobis(errors, estimate.cov[None]).mean() / size),
            nll=nll,
            kl=None if self._exact_logpdf is None else float(self._exact_logpdf.mean()) + nll,
            components=_size(estimate),
            evaluations=meter.evaluations,
            seconds=meter.seconds,
            snapshots=(
                [snapshot(0, estimate, density.marginal(position), position)] if snapshots else []
            ),
        )


class _Meter:
    """Counts a contender's model evaluations and its time, leaving out the scoring in between."""

    def __init__(self) -> None:
        self.evaluations, self.seconds = 0, 0.0

    def counting(self, function: Callable[..., Array]) -> Callable[..., Array]:
        def counted(x: Array, *args: Any, **kwargs: Any) -> Array:
            self.evaluations += len(x)
            return function(x, *args, **kwargs)

        return counted

    def counting_all(self, model: Model) -> Model:
        if switches := model.switches:
            motions = [{**m, "f": m.get("f") and self.counting(m["f"])} for m in switches.motions]
            switches = replace(switches, motions=motions)
        f = model.f and self.counting(model.f)
        if likelihood := model.likelihood:
            log_p = likelihood.log_p

            def counted(z: Array, x: Array, **inputs: Any) -> Array:
                self.evaluations += len(x)
                return log_p(z, x, **inputs)

            likelihood = replace(likelihood, log_p=counted)
        h = self.counting(model.h)
        return replace(model, f=f, h=h, switches=switches, likelihood=likelihood)

    def timing(self, estimates: Iterator[Estimate]) -> Iterator[Estimate]:
        self.evaluations = 0  # Building a problem tries its functions once.
        start = clock()
        for estimate in estimates:
            self.seconds += clock() - start
            yield estimate
            start = clock()


def _from_truth(estimate: Estimate, truth: Array, quaternions: Named) -> Estimate:
    """Turn an estimate's quaternions into their rotations from the truth."""
    units, density = np.ones(len(estimate.cov)), estimate.density
    for each in quaternions:
        units[without_ws(each[:3], quaternions)] = np.degrees(1)
    squares = np.outer(units, units)
    if isinstance(density, GaussianMixture):
        means, angles = from_truth(density.means, truth, quaternions), density.angles
        density = GaussianMixture(
            density.weights, means, density.covs * squares, without_ws(angles, quaternions)
        )
    return Estimate(from_truth(estimate.mean, truth, quaternions), estimate.cov * squares, density)


def _require_finite(estimate: Estimate) -> None:
    if not (np.isfinite(estimate.mean).all() and np.isfinite(estimate.cov).all()):
        raise ValueError("the estimate is not finite")


def _size(estimate: Estimate) -> int:
    density = estimate.density
    if isinstance(density, GridDensity):
        return len(density.nodes)
    return 1 if density is None else len(density.weights)


def _divergence(exact: GridDensity, density: GaussianMixture | GridDensity) -> float:
    masses = exact.masses
    held = masses > 1e-18
    return float(masses[held] @ (exact.log_density[held] - density.logpdf(exact.nodes[held, None])))


def _mahalanobis(errors: Array, covs: Array) -> Array:
    """Return eᵀ P⁻¹ e for errors (n, d) and covs (n or 1, d, d); huge where P has collapsed."""
    scales = np.sqrt(np.maximum(np.einsum("nii->ni", covs), 1e-100))
    values, vectors = np.linalg.eigh(covs / scales[:, :, None] / scales[:, None, :])
    along = ((errors / scales)[:, None, :] @ vectors)[:, 0]
    return np.sum(along**2 / np.maximum(values, 1e-15), axis=1)


def _blocks(values: Sequence[float] | Array) -> list[float]:
    pieces = np.array_split(np.asarray(values), min(len(values), CURVE_POINTS))
    return [float(piece.mean()) for piece in pieces]
