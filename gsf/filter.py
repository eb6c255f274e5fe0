"""The filter: a thin holder of state over the step functions."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsf.base import checks, clock
from gsf.base.arrays import Array, read_only
from gsf.base.checkpoints import FORMAT, check_format
from gsf.base.stack import Stack
from gsf.criteria import Criterion
from gsf.mixture import GaussianMixture, check_size, mixture_of, moments_of, stack_of
from gsf.models import Motion, Sensor
from gsf.results import StepReport, Track, UpdateReport, report_of
from gsf.runs import history as recent
from gsf.runs.forecast import forecast
from gsf.runs.forward import Belief, Series, Stepper
from gsf.runs.inputs import Inputs
from gsf.runs.lanes.charted import lane_for
from gsf.runs.lanes.lane import Lane
from gsf.runs.many import run_many
from gsf.runs.paths import draw_paths
from gsf.runs.samples import (
    Arguments,
    Sample,
    Schedule,
    as_rows,
    is_same_moment,
    read_series,
    read_timetable,
    sample_times,
)
from gsf.runs.series import SeriesReader
from gsf.runs.whole import Job, run_whole
from gsf.step.alternatives.branches import motion_probabilities
from gsf.step.bounds import read_bounds
from gsf.step.doubt import CALM, Doubt
from gsf.step.model.compound import SwitchingSpec
from gsf.step.predict import check_motion
from gsf.step.settings import DEFAULT_SPLITTER, DEFAULT_TOLERANCE, Reducer, Settings
from gsf.step.truncate import within_bounds
from splitting import Splitter

_OPTIONS = ("splitter", "rule", "max_components", "tolerance", "criterion", "reducer", "gate")


@dataclass(slots=True)  # Never changed; but a frozen one would be slow to make.
class _Held:
    """What the last step that was taken in full has left."""

    stack: Stack
    doubt: Doubt
    history: recent.History
    lane: Lane | None  # to try for the next stages


class GaussianSumFilter:
    """A Gaussian sum filter that splits its components where the model bends.

    The filter is that of Alspach and Sorenson (IEEE Trans. AC 17(4), 1972), with square-root
    sigma-point components. A step that raises leaves it as it was, and one that is interrupted
    happens whole or not at all. It can be copied and, if the model's functions can, pickled.

    Parameters
    ----------
    prior : GaussianMixture
        The state at `time`. Its `angles` and `quaternions` are the state's.
    motion : Motion
    sensor : Sensor, optional
        The sensor for updates that name none.
    splitter : Splitter or None, default L2Splitter()
        None never probes and never splits, which makes each component a plain UKF or CKF.
    rule : {"ckf", "ukf"} or filterpy sigma-point object, default "ckf"
        "ukf" has α = 1, β = 2 and κ = 0.
    max_components : int, default 32
        The most components after a step. Within a step there may be eight times as many.
    tolerance : float, default 0.05
        The linearisation error that the mixture may keep, as a variance in units of the noise.
        Smaller is slower and closer to the exact posterior. It counts 4, 7 and 10 times where 6, 7
        and more coordinates are correlated with those in which the model bends.
    criterion : str or callable, default "curvature"
        The direction of a split: a key of `CRITERIA`, or a function from a `Probe` to directions
        (k, d) in the state's coordinates, where a zero direction declines the split.
    reducer : callable, optional
        ``reducer(mixture, max_components)`` returns a smaller mixture, in place of the merges.
    gate : float, optional
        A probability such as 0.999. A measurement outside that region of every component is
        rejected.
    time : float or datetime, default 0
        Where the filter's clock starts. Dates and durations are read as seconds, here and in
        every method; a date counts from 1970 in UTC.
    bounds : (low, high), optional
        Each a scalar or (d,), with ±inf for none. The density is truncated to that box, and f
        and h are never called outside it.
    history : float or timedelta, default 0
        How late a sample may be for `observe`, in the clock's unit. The steps of that span are
        kept, with their measurements and inputs.
    """

    # Assigning flt.Q or flt.R, as filterpy users do, must fail and not be ignored.
    __slots__ = ("_lane", "_mixture", "_now", "_sensor", "_stepper")
    # The time, what is held, and the state of its lane, which is ahead of that. A step ends by
    # assigning all three at once, so that no interrupt can come between them.
    _now: tuple[float, _Held, Any]

    def __init__(
        self,
        prior: GaussianMixture,
        motion: Motion,
        sensor: Sensor | None = None,
        splitter: Splitter | None = DEFAULT_SPLITTER,
        rule: Any = "ckf",
        max_components: int = 32,
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        criterion: Criterion = "curvature",
        reducer: Reducer | None = None,
        gate: float | None = None,
        time: Any = 0.0,
        bounds: tuple[ArrayLike, ArrayLike] | None = None,
        history: Any = 0.0,
    ) -> None:
        checks.check_kind(prior, GaussianMixture, "prior")
        checks.check_kind(motion, Motion, "motion")
        if sensor is not None:
            checks.check_kind(sensor, Sensor, "sensor")
        stack = stack_of(prior)
        quaternions = stack.chart and stack.chart.quaternions
        settings = Settings(
            angles=stack.angles,
            splitter=splitter,
            rule=rule,
            max_components=max_components,
            tolerance=tolerance,
            criterion=criterion,
            reducer=reducer,
            gate=gate,
            bounds=read_bounds(bounds, stack.angles, quaternions),
            quaternions=quaternions,
        )
        self._stepper = Stepper(motion, settings)
        check_motion(self._stepper.spec, settings)
        self._mixture, self._sensor = prior, sensor
        self._lane: Lane | None = None  # the last one, with the work that it need not do again
        steps = recent.History(clock.as_span(history, "history"))
        self._hold(clock.as_time(time, "time"), within_bounds(stack, settings), CALM, steps)

    @staticmethod
    def from_filterpy(
        ukf: Any,
        splitter: Splitter | None = DEFAULT_SPLITTER,
        *,
        angles: Iterable[int] | None = None,
        state_angles: Iterable[int] | None = None,
        **options: Any,
    ) -> "GaussianSumFilter":
        """Take over a filterpy filter, so that its ``predict()`` and ``update(z)`` loop runs on.

        Parameters
        ----------
        ukf : UnscentedKalmanFilter or CubatureKalmanFilter
            Its functions, matrices and attributes carry over, and it is left unchanged. Its sigma
            points are used only without a splitter.
        splitter : Splitter or None, default L2Splitter()
        angles, state_angles : sequence of int, optional
            The entries of z and of x that are angles in radians. By default they are read
            from the filter's residual and mean functions.
        **options
            Further arguments of `GaussianSumFilter`.
        """
        from gsf.adapters.filterpy_takeover import adapt

        return adapt(ukf, angles, state_angles, {"splitter": splitter, **options})

    @property
    def mixture(self) -> GaussianMixture:
        """The current estimate."""
        if stack_of(self._mixture) is not (stack := self._current_stack()):
            self._mixture = mixture_of(stack)
        return self._mixture

    @property
    def x(self) -> Array:
        """The mean (d,) of the current estimate, read-only."""
        return moments_of(self.mixture)[0]

    @property
    def P(self) -> Array:
        """The covariance (d, d) of the current estimate, read-only. It has no row for a w."""
        return moments_of(self.mixture)[1]

    @property
    def time(self) -> float:
        """The time of the current estimate."""
        return self._now[0]

    @property
    def motion_probabilities(self) -> Array | None:
        """Under `Motion.switching`, the probability (motions,) of each; otherwise None."""
        if not isinstance(motion := self._stepper.spec, SwitchingSpec):
            return None
        return read_only(motion_probabilities(self._current_stack(), motion.start))

    def predict(self, dt: Any = 1.0, **inputs: Any) -> StepReport:
        """Move the estimate on by `dt`; `inputs`, such as a control input, go to f."""
        dt = dt if type(dt) is float and math.isfinite(dt) else clock.as_interval(dt, "dt")
        stepper, (time, held, state), answers = self._stepper, self._now, None
        lane = held.lane
        if lane is not None and (not stepper.ignores_dt or dt == held.doubt.interval):
            if taken := lane.predict(state, dt, inputs):
                self._now = time + dt, held, taken[0]
                return taken[1]
            answers = lane.answers
        prior, doubt = self._current_stack(), self._current_doubt()
        stack, splits, left, exhausted, pruned, *_ = stepper.predict(
            prior, time, dt, inputs, answers
        )
        if stepper.ignores_dt and dt != doubt.interval:
            doubt = doubt.after_step(dt)
        if (history := held.history).span:
            history = history.after(self._belief(), Sample(time + dt, dt, None, None, inputs, {}))
        # With quaternions there may be hundreds of predictions before an update settles it.
        is_settled = lane is not None or (stack.chart is not None and not splits)
        self._hold(time + dt, stack, doubt, history, is_settled)
        fields = {
            "components_before": len(prior.table),
            "components_after": len(stack.table),
            "splits": splits,
            "pruned_weight": pruned,
            "nonlinearity": left,
            "budget_exhausted": exhausted,
            "doubtful": doubt.doubtful,
        }
        return report_of(StepReport, fields)

    def update(
        self, z: ArrayLike | None, sensor: Sensor | None = None, R: Any = None, **inputs: Any
    ) -> UpdateReport:
        """Take in a measurement.

        Parameters
        ----------
        z : (m,) array_like or None
            None or an empty `z` is a gap, and so is NaN, in all of `z` or in part of it.
        sensor : Sensor, optional
            In place of the filter's own.
        R : (m, m) or (m,) array_like or GaussianMixture, optional
            In place of the sensor's noise, for this update only.
        **inputs
            Passed to h, and to R if it is a function that names them.

        Returns
        -------
        UpdateReport
        """
        sensor = self._sensor if sensor is None else sensor
        time, held, state = self._now
        lane = held.lane
        if lane is not None and (taken := lane.update(state, z, sensor, R, inputs)):
            self._now = time, held, taken[0]
            return taken[1]
        if held.history.span:
            return self._take(Sample(time, None, z, sensor, {}, inputs, R))
        stack, report, doubt = self._stepper.update(
            self._current_stack(),
            self._current_doubt(),
            z,
            sensor,
            R,
            inputs,
            lane.answers if lane else None,
        )
        doubt = doubt.voiced(time) if report.doubtful else doubt
        self._hold(time, stack, doubt, held.history, is_settled=not report.splits)
        return report

    def observe(
        self,
        time: Any,
        z: ArrayLike | None,
        sensor: Sensor | None = None,
        motion_inputs: Mapping[str, Any] | None = None,
        sensor_inputs: Mapping[str, Any] | None = None,
    ) -> UpdateReport:
        """Predict up to a sample's time, and update: one sample of `run`, as it arrives.

        A sample that is late by no more than `history` is put in its place, and the later steps
        are taken again, so the estimate is that of the sorted sequence. An older one is refused.

        Parameters
        ----------
        time : float or datetime
        z, sensor
            As for `update`.
        motion_inputs, sensor_inputs : dict, optional
            The keyword arguments of f, for the step up to `time`, and of h.

        Returns
        -------
        UpdateReport
            Of this sample, at its own time.
        """
        for name, inputs in ("motion_inputs", motion_inputs), ("sensor_inputs", sensor_inputs):
            checks.check_kind({} if inputs is None else inputs, Mapping, name)
        moment, sensor = clock.as_time(time, "time"), self._sensor if sensor is None else sensor
        sample = Sample(moment, None, z, sensor, motion_inputs or {}, sensor_inputs or {})
        if moment < self.time and not is_same_moment(moment, self.time, clock.is_date(time)):
            belief, history, report = recent.insert(
                sample, self._belief(), self._history(), self._stepper
            )
            self._hold(*belief, history)
            return report
        dt = sample_times([time], 1, self.time)[1].item()
        return self._take(sample._replace(dt=None if math.isnan(dt) else dt))

    def _take(self, sample: Sample) -> UpdateReport:
        before = self._belief()
        step = self._stepper.advance(before, sample)
        self._hold(*step.belief, self._history().after(before, sample))
        return step.report

    def run(
        self,
        zs: Iterable[Any],
        times: ArrayLike | None = None,
        *,
        sensors: Sequence[Sensor | None] | None = None,
        motion_inputs: Inputs = None,
        sensor_inputs: Inputs = None,
        keep_mixtures: bool = True,
        progress: bool = False,
    ) -> Track:
        """Predict and update for each of n samples. If one fails, the filter is left as it was.

        Parameters
        ----------
        zs : sequence of measurements
            Each as for `update`, gaps included.
        times : (n,) array_like, optional
            In order, from the filter's `time` on. A sample at the time of the one before has no
            prediction. Without times, each sample follows a default prediction. If the times
            are dates and the clock is still at 0, the prior holds at the first of them.
        sensors : sequence of Sensor, optional
            One for each sample; None stands for the filter's own.
        motion_inputs, sensor_inputs : dict of arrays, DataFrame or sequence of dict, optional
            The keyword arguments of f and of h: by name, with a row for each sample, or a dict
            for each sample. Of inputs by name, each sensor gets those that it takes. As in
            `update`, a sensor input ``R`` is that sample's noise, unless h takes it.
        keep_mixtures : bool, default True
            If false, only means and covariances are kept, so memory does not grow with mixtures.
        progress : bool, default False
            Show a progress bar.

        Returns
        -------
        Track
        """
        job = Job(None, keep_mixtures, progress)
        return self._run(job, zs, Arguments(times, sensors, motion_inputs, sensor_inputs))

    def smooth(
        self,
        zs: Iterable[Any],
        times: ArrayLike | None = None,
        *,
        sensors: Sequence[Sensor | None] | None = None,
        motion_inputs: Inputs = None,
        sensor_inputs: Inputs = None,
        keep_mixtures: bool = True,
        progress: bool = False,
        lag: Any = None,
    ) -> Track:
        """Return the estimate at each sample given all measurements, the later ones too.

        This is a Gaussian sum form of the smoother of Rauch, Tung and Striebel (AIAA J. 3(8),
        1965), and on a linear Gaussian model it is theirs. The filter ends where `run` would.

        Parameters
        ----------
        zs, times, sensors, motion_inputs, sensor_inputs, keep_mixtures, progress
            As for `run`.
        lag : float or timedelta, optional
            Use only the measurements up to this much later, in the clock's unit. Working memory
            is then that of one such window, and time grows with the number of samples in it.

        Returns
        -------
        Track
            Its log-likelihoods and flags are the filter's.
        """
        job = Job(_read_lag(lag), keep_mixtures, progress)
        return self._run(job, zs, Arguments(times, sensors, motion_inputs, sensor_inputs))

    def run_many(
        self,
        series: Iterable[Any],
        times: ArrayLike | None = None,
        *,
        sensors: Sequence[Sensor | None] | None = None,
        motion_inputs: Inputs = None,
        sensor_inputs: Inputs = None,
        keep_mixtures: bool = True,
        progress: bool = False,
        workers: int = 1,
    ) -> list[Track]:
        """Return what `run` would for each of many series. The filter is left unchanged.

        Series with the same steps and inputs go through the model together, which is many times
        faster than a loop. An error or a warning names its series, counting from 0.

        Parameters
        ----------
        series : (tracks, n, m) array_like, or list
            An item is the `zs` of one series, of any length. Or it is a dict with "zs" and any of
            "prior", "times", "sensors", "motion_inputs" and "sensor_inputs", which replace the
            filter's estimate and the shared arguments. A prior holds at the filter's `time`.
        times, sensors, motion_inputs, sensor_inputs, keep_mixtures, progress
            As for `run`.
        workers : int, default 1
            How many threads to use, or -1 for one on each core. They help where the models are
            matrices or compiled, and call the models at the same time.

        Returns
        -------
        list of Track
        """
        given = Arguments(times, sensors, motion_inputs, sensor_inputs)
        return self._run_many(Job(None, keep_mixtures, progress), series, given, workers)

    def smooth_many(
        self,
        series: Iterable[Any],
        times: ArrayLike | None = None,
        *,
        sensors: Sequence[Sensor | None] | None = None,
        motion_inputs: Inputs = None,
        sensor_inputs: Inputs = None,
        keep_mixtures: bool = True,
        progress: bool = False,
        lag: Any = None,
        workers: int = 1,
    ) -> list[Track]:
        """Return what `smooth` would for each of many series. The filter is left unchanged.

        The arguments are those of `run_many`, and the `lag` of `smooth`. With a lag, the series
        are taken one at a time.
        """
        given = Arguments(times, sensors, motion_inputs, sensor_inputs)
        return self._run_many(Job(_read_lag(lag), keep_mixtures, progress), series, given, workers)

    def sample_paths(
        self,
        zs: Iterable[Any],
        times: ArrayLike | None = None,
        *,
        size: int,
        rng: np.random.Generator | int,
        sensors: Sequence[Sensor | None] | None = None,
        motion_inputs: Inputs = None,
        sensor_inputs: Inputs = None,
        progress: bool = False,
    ) -> Array:
        """Draw whole paths of the state, given all measurements. The filter is left unchanged.

        This is the forward filtering and backward sampling of Carter and Kohn (Biometrika 81,
        1994), with a choice among the components at each step. On a linear Gaussian model it is
        exact.

        Parameters
        ----------
        zs, times, sensors, motion_inputs, sensor_inputs, progress
            As for `run`. Gaps at the end continue the paths into the future.
        size : int
            How many paths.
        rng : numpy.random.Generator or int
            A generator, or a seed.

        Returns
        -------
        (size, n, d) ndarray
        """
        check_size(size)
        rng = np.random.default_rng(rng)
        series = self._series(zs, Arguments(times, sensors, motion_inputs, sensor_inputs))
        return draw_paths(self._stepper, series, size, rng, progress)

    def forecast(
        self,
        times: ArrayLike,
        *,
        motion_inputs: Inputs = None,
    ) -> Track:
        """Predict to each of `times` in turn, with no measurements. The filter is left unchanged.

        No update will correct these steps, so they are split more finely than by `predict`.
        For bands, see `GaussianMixture.quantile`; and for the measurement, `Sensor.predict`.

        Parameters
        ----------
        times : (n,) array_like
            In order, from the filter's `time` on. There is one prediction for each.
        motion_inputs : dict of arrays, DataFrame or sequence of dict, optional
            The keyword arguments of f, for the step to each time.

        Returns
        -------
        Track
        """
        if not np.ndim(times):
            raise TypeError(
                f"times must be a sequence, not {times!r}; for n steps of dt, give "
                "flt.time + dt * np.arange(1, n + 1)"
            )
        given = Arguments(times, motion_inputs=motion_inputs)
        timetable = read_timetable(self._schedule()._replace(sensor=None), np.size(times), given)
        return forecast(self._stepper, self._belief(), timetable)

    def _run(self, job: Job, zs: Any, given: Arguments) -> Track:
        series = self._series(zs, given)
        track, belief, history = run_whole(self._stepper, series, self._history(), job)
        self._hold(*belief, history)
        return track

    def _run_many(self, job: Job, series: Any, given: Arguments, workers: int) -> list[Track]:
        reader = SeriesReader(self._stepper.settings, self._belief(), self._schedule(), given)
        return run_many(self._stepper, series, reader, job, workers)

    def _series(self, zs: Any, given: Arguments) -> Series:
        schedule = self._schedule()
        zs = read_series(zs, given.times, schedule.default_interval)
        return Series(self._belief(), read_timetable(schedule, len(zs), given), zs, as_rows(zs))

    # Not properties, since filterpy's Saver would save those.
    def _current_stack(self) -> Stack:
        _, held, state = self._now
        return held.stack if held.lane is None else held.lane.stack_at(state)

    def _current_doubt(self) -> Doubt:
        _, held, state = self._now
        return held.doubt if held.lane is None else held.lane.doubt_at(state, held.doubt)

    def _history(self) -> recent.History:
        return self._now[1].history

    def _hold(
        self,
        time: float,
        stack: Stack,
        doubt: Doubt,
        history: recent.History,
        is_settled: bool = False,
    ) -> None:
        """Take a new estimate. If it `is_settled` and can be a lane, the next stage tries that."""
        lane = state = None
        is_plain = is_settled and len(stack.table) == 1 and doubt.is_routine and not history.span
        if is_plain and (lane := lane_for(self._stepper, stack, self._lane)):
            self._lane, state = lane, lane.state_of(stack, doubt)
        self._now = time, _Held(stack, doubt, history, lane), state

    def _belief(self) -> Belief:
        return Belief(self.time, self._current_stack(), self._current_doubt())

    def _schedule(self) -> Schedule:
        return Schedule(self.time, self._default_interval(), self._sensor)

    def _default_interval(self) -> float:
        return 1.0

    def __repr__(self) -> str:
        return f"<GaussianSumFilter at time {self.time:g}: {mixture_of(self._current_stack())!r}>"

    def __getstate__(self) -> dict[str, Any]:
        arguments = {name: getattr(self._stepper.settings, name) for name in _OPTIONS}
        arguments.update(
            prior=mixture_of(self._current_stack()),
            motion=self._stepper.motion,
            sensor=self._sensor,
        )
        bounds = self._stepper.settings.bounds
        extras = getattr(self, "__dict__", {})  # A subclass's own attributes.
        return {
            "format": FORMAT,
            "arguments": arguments,
            "time": self.time,
            "extras": extras,
            "bounds": bounds and tuple(bounds),
            "doubt": self._current_doubt()._asdict(),
            "history": recent.stored(self._history()),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        GaussianSumFilter.__init__(self, **state["arguments"], time=state["time"])
        # Set afterwards, since the stored mixture has been truncated already.
        if (bounds := read_bounds(state.get("bounds"), self._current_stack().angles)) is not None:
            self._stepper = Stepper(
                self._stepper.motion, replace(self._stepper.settings, bounds=bounds)
            )
        if state["format"] > 1:
            stack, doubt = stack_of(state["arguments"]["prior"]), Doubt.restored(state["doubt"])
            self._hold(self.time, stack, doubt, recent.restored(state["history"]))
        getattr(self, "__dict__", {}).update(state["extras"])


def _read_lag(lag: Any) -> float:
    is_endless = lag is None or (isinstance(lag, float) and lag == math.inf)
    return math.inf if is_endless else clock.as_span(lag, "lag")


def settings_of(flt: GaussianSumFilter) -> Settings:
    """Return the choices that shape a filter's steps."""
    return flt._stepper.settings
