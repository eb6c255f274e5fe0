"""The kinds of problem (filtering, propagation and conjunctions), and the data of one run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsf import GaussianMixture
from scenarios.arrays import Array, gaussian_noise, wrapped
from scenarios.conjunction.cases import Case, made_up_case
from scenarios.conjunction.encounter import Encounter
from scenarios.problems.model import MatrixOfTime, Model, require_mixture

Inputs = Sequence[Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Observations:
    """All that a filter sees of one run. The prior holds at time 0.

    Attributes
    ----------
    times : (steps,) array
    measurements : (steps, m) or (steps, n, m) array
        The second form is padded with rows of NaN. It holds a scan for each step if the model has
        clutter, and otherwise any number of separate measurements.
    motion_inputs, sensor_inputs : sequence of dict, optional
        The keyword arguments of ``f`` and of ``h``, one dict per step.
    """

    times: Array
    measurements: Array
    motion_inputs: Inputs | None = None
    sensor_inputs: Inputs | None = None

    def __post_init__(self) -> None:
        times = np.asarray(self.times, dtype=float)
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "measurements", _by_step(self.measurements))
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
            raise ValueError("times must be a list of at least one finite number")
        if (np.diff(times, prepend=0) < 0).any():
            raise ValueError("times must start at 0 or later and never decrease")
        rows = self.measurements
        if rows.ndim == 3:
            rows = rows[~np.isnan(rows).all(axis=2)]
        if rows.ndim != 2 or not np.isfinite(rows).all():
            raise ValueError("measurements must be finite and have shape (steps, m)")
        for name in ("measurements", "motion_inputs", "sensor_inputs"):
            values = getattr(self, name)
            if values is not None and len(values) != len(times):
                raise ValueError(f"{name} has {len(values)} entries for {len(times)} times")

    def __iter__(self) -> Iterator[tuple[float, Array, Mapping[str, Any], Mapping[str, Any]]]:
        """Yield each step's elapsed time, measurement, inputs of ``f`` and inputs of ``h``."""
        nothing: Inputs = [{}] * len(self.times)
        return zip(
            np.diff(self.times, prepend=0).tolist(),
            self.measurements,
            self.motion_inputs or nothing,
            self.sensor_inputs or nothing,
            strict=True,
        )

    def first(self, steps: int) -> "Observations":
        """Return the first `steps` steps."""
        return Observations(
            self.times[:steps],
            self.measurements[:steps],
            self.motion_inputs and self.motion_inputs[:steps],
            self.sensor_inputs and self.sensor_inputs[:steps],
        )


@dataclass(frozen=True, eq=False)
class Trial:
    """One run: what the filters see, and the truth that scores them.

    Attributes
    ----------
    observations : Observations
    truth : (steps, k) array
        The first k entries of the state. A recording may know the position alone.
    told : GaussianMixture, optional
        A prior about the true start, for the one baseline that is told it.
    """

    observations: Observations
    truth: Array
    told: GaussianMixture | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "truth", _by_step(self.truth))
        steps = len(self.observations.times)
        if self.truth.ndim != 2 or len(self.truth) != steps or not np.isfinite(self.truth).all():
            raise ValueError(f"the truth must be finite and have one row for each of {steps} steps")


@dataclass(frozen=True, kw_only=True, eq=False)
class Filtering:
    """A filtering problem, simulated from its model or recorded.

    Attributes
    ----------
    model : Model
    times : (steps,) array
        When a simulation measures. The prior holds at time 0.
    motion_inputs, sensor_inputs : sequence of dict, optional
        The keyword arguments of ``f`` and of ``h``, one dict per step.
    true_prior, true_Q : optional
        The start and the process noise of the simulated truth, where they are not the model's.
    true_path : (steps, d) array, optional
        A truth that is the same in every run.
    simulation : callable, optional
        From a generator to a `Trial` at `times`, in place of draws from the model. A state with
        quaternions needs this or `recordings`.
    recordings : sequence of Trial
        Recorded runs, in place of `times` and a simulation.
    position : sequence of int, optional
        The entries of the state that errors and densities are scored on. Default: the first two.
        A quaternion's x, y and z stand for its rotation from the truth, in degrees.
    unit : str
        The unit of those entries.
    scored_from : int
        How many steps at the start are left out of the scores.
    lost_beyond : float
        The error at which a track is lost, however wide the filter's covariance has grown.
    is_lost : callable, optional
        From the position's errors (steps,) to whether the track is lost, in place of our rule.
    grid : (low, high, points), optional
        For a 1-D state, a grid that holds and resolves the exact posterior.
    """

    model: Model
    times: ArrayLike = ()
    motion_inputs: Inputs | None = None
    sensor_inputs: Inputs | None = None
    true_prior: GaussianMixture | None = None
    true_Q: MatrixOfTime | None = None
    true_path: Array | None = None
    simulation: Callable[[np.random.Generator], Trial] | None = None
    recordings: Sequence[Trial] = ()
    position: Sequence[int] = ()
    unit: str = ""
    scored_from: int = 0
    lost_beyond: float = np.inf
    is_lost: Callable[[Array], bool] | None = None
    grid: tuple[float, float, int] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise TypeError(f"model must be a Model; got {type(self.model).__name__}")
        if self.true_prior is not None:
            require_mixture("true_prior", self.true_prior)
        if self.grid is not None and (self.model.dimension != 1 or self.model.prior.angles):
            raise ValueError("a grid posterior needs a 1-D state that is not an angle")
        if self.grid is not None and not self.model.is_plain:
            raise ValueError("a grid posterior needs one motion, and measurements of known origin")
        if self.model.prior.quaternions and not (self.simulation or self.recordings):
            raise ValueError("a state with quaternions needs a simulation or recordings of its own")
        if not self.lost_beyond > 0:
            raise ValueError(f"lost_beyond must be above 0; got {self.lost_beyond}")
        lengths = {len(trial.truth) for trial in self.recordings} or {len(self._schedule().times)}
        if len(lengths) > 1:
            raise ValueError(f"recordings must be equally long; got {sorted(lengths)} steps")
        if not 0 <= self.scored_from < (steps := lengths.pop()):
            raise ValueError(f"scored_from must be from 0 to {steps - 1}; got {self.scored_from}")
        known = min((t.truth.shape[1] for t in self.recordings), default=self.model.dimension)
        object.__setattr__(self, "position", _position(self.position, known))
        needed = len(self.model.measurement_noise())
        for trial in self.recordings:
            if (size := trial.observations.measurements.shape[-1]) != needed:
                raise ValueError(f"a recording's measurements have {size} entries; R has {needed}")
            if not known == trial.truth.shape[1] <= self.model.dimension:
                raise ValueError("every recording's truth must be the same first part of the state")

    def trial(self, seed: int, run: int) -> Trial:
        """Return run number `run`: a recording, or a simulation that `seed` and `run` decide."""
        if self.recordings:
            return self.recordings[run]
        rng = np.random.default_rng([seed, run])
        if self.simulation is not None:
            return self.simulation(rng)
        world = self.model if self.true_Q is None else replace(self.model, Q=self.true_Q)
        x = (world.prior if self.true_prior is None else self.true_prior).sample(1, rng)
        schedule, worlds = self._schedule(), world.under_each_motion()
        motion = (
            rng.choice(len(worlds), p=np.asarray(world.switches.start)) if world.switches else 0
        )
        states, measurements = [], []
        for step, (dt, _, motion_inputs, sensor_inputs) in enumerate(schedule):
            if self.true_path is not None:
                x = self.true_path[step : step + 1]
            elif dt > 0:
                if world.switches:
                    motion = rng.choice(
                        len(worlds), p=np.asarray(world.switches.transition)[motion]
                    )
                x = worlds[motion].move(x, dt, **motion_inputs)
                x = x + gaussian_noise(worlds[motion].process_noise(dt), 1, rng)
            states.append(x[0])
            measurements.append(_simulate(world, x, sensor_inputs, rng))
        stacked = padded(measurements) if world.clutter else np.array(measurements)
        return Trial(replace(schedule, measurements=stacked), np.array(states))

    def _schedule(self) -> Observations:
        times = np.asarray(self.times, dtype=float)
        blank = np.empty((times.size, 0))
        return Observations(times, blank, self.motion_inputs, self.sensor_inputs)


@dataclass(frozen=True, kw_only=True, eq=False)
class Propagation:
    """The problem of finding the density of g(x), scored on samples that no contender sees.

    Attributes
    ----------
    prior : GaussianMixture
        The density of x.
    g : callable
        Takes points (points, d) to (points, m).
    angles : sequence of int
        The entries of g(x) that are angles in radians.
    log_jacobian : callable, optional
        ``log |det ∂g/∂x|`` at points (points, d), for a one-to-one g. It gives the exact density.
    position : sequence of int, optional
        The entries of g(x) to draw. Default: the first two.
    samples : int
        How many samples score one run.
    """

    prior: GaussianMixture
    g: Callable[[Array], Array]
    angles: Sequence[int] = ()
    log_jacobian: Callable[[Array], Array] | None = None
    position: Sequence[int] = ()
    samples: int = 2000

    def __post_init__(self) -> None:
        require_mixture("prior", self.prior)
        if self.samples < 10:
            raise ValueError(f"samples must be at least 10; got {self.samples}")
        shape = np.shape(self.g(self.prior.means.copy()))
        if len(shape) != 2 or shape[0] != len(self.prior):
            raise ValueError(f"g returned shape {shape}; expected (points, m), a row per point")
        object.__setattr__(self, "position", _position(self.position, shape[1]))

    def held_out(self, seed: int, run: int) -> tuple[Array, Array | None]:
        """Return samples of g(x), (samples, m), and their exact log density if it is known."""
        x = self.prior.sample(self.samples, np.random.default_rng([seed, run]))
        exact = None if self.log_jacobian is None else self.prior.logpdf(x) - self.log_jacobian(x)
        return np.asarray(self.g(x), dtype=float), exact


@dataclass(frozen=True, kw_only=True, eq=False)
class Miss(Propagation):
    """All that a contender sees of a conjunction: the problem of finding the miss's density."""

    encounter: Encounter


@dataclass(frozen=True, kw_only=True, eq=False)
class Conjunctions:
    """The problem of finding probabilities of collision. Each run is one encounter."""

    recordings: Sequence[Case] = ()

    def case(self, seed: int, run: int) -> Case:
        """Return run number `run`: a recording, or one that `seed` and `run` make up."""
        if self.recordings:
            return self.recordings[run]
        return made_up_case(np.random.default_rng([seed, run]))


Problem = Filtering | Propagation | Conjunctions


def recordings_of(problem: Problem | None) -> Sequence[Trial | Case]:
    """Return a problem's recorded runs, if it has any."""
    return problem.recordings if isinstance(problem, Filtering | Conjunctions) else ()


def _simulate(model: Model, x: Array, inputs: Mapping[str, Any], rng: np.random.Generator) -> Array:
    """Return a measurement (m,) of the state (1, d), or a scan (n, m)."""
    if model.likelihood:
        return np.atleast_1d(np.asarray(model.likelihood.draw(x[0], rng, **inputs), dtype=float))
    origin = model.origins[int(rng.integers(len(model.origins)))] if model.origins else {}
    clean = model.measure(x, **inputs, **origin)
    z = wrapped(clean + gaussian_noise(model.measurement_noise(), 1, rng), model.angles)
    if (clutter := model.clutter) is None:
        return z[0]
    width = z.shape[1]
    count = rng.poisson(clutter.density * (2 * clutter.reach) ** width)
    false = clean + rng.uniform(-clutter.reach, clutter.reach, (count, width))
    return rng.permutation(np.vstack([false, z[: int(rng.random() < clutter.detection)]]))


def padded(scans: Sequence[Array]) -> Array:
    """Stack scans (n, m) of different lengths, with rows of NaN after each."""
    stacked = np.full((len(scans), max(1, *map(len, scans)), scans[0].shape[1]), np.nan)
    for rows, scan in zip(stacked, scans, strict=True):
        rows[: len(scan)] = scan
    return stacked


def _by_step(values: ArrayLike) -> Array:
    """Read a flat list as one number for each step."""
    array = np.asarray(values, dtype=float)
    return array[:, None] if array.ndim == 1 else array


def _position(entries: Sequence[int], size: int) -> tuple[int, ...]:
    chosen = tuple(entries) or tuple(range(min(size, 2)))
    if len(set(chosen)) < len(chosen) or not set(chosen) <= set(range(size)):
        raise ValueError(f"position must list distinct entries from 0 to {size - 1}; got {chosen}")
    return chosen
