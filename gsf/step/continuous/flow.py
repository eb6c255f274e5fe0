"""Following many points along the drift at once.

The points share their steps, so the integrator's error is a smooth function of the state, and the
probe does not take it for curvature. Most legs need a step or two of Runge and Kutta. The rest go
to SciPy's LSODA (Petzold, SIAM J. Sci. Stat. Comput. 4(1), 1983), which turns to a stiff method by
itself; the points' Jacobian is a narrow band.
"""

import math
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import LARGEST, Array
from gsf.step.continuous.dynamics import Dynamics
from gsf.step.model.calls import has_value

# The pair of Dormand and Prince (J. Comput. Appl. Math. 6(1), 1980). The last stage is the result.
_NODES = 0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_MOST_STRIDES = 6
_LENIENCY = 30  # so few steps may err more, and the pair's estimate is for its lower order

_RELATIVE = 1e-12
# A point has blown up once it is this many errors from its start, and leaving so fast that the
# distance doubles in this share of the time so far. After one has, less is proof of it.
_FAR, _SUDDEN, _SUDDEN_AGAIN = 1e5, 1e-10, 0.05
_REVIEW, _MOST_CALLS = 20_000, 1e6  # of the drift: between looks at the pace, and in all
_BATCH = 128
_LSODA = threading.RLock()  # Older SciPy keeps its state in Fortran's common blocks.

_Steps = list[tuple[float, Array, Array]]


class Stalled(ValueError, TimeoutError):
    """The integrator gets nowhere. A step does not try such an error again, point by point."""


class _Crowded(Exception):
    """Points need short steps at different times, so that sharing all steps costs their square."""


class Path(NamedTuple):
    """Where some points were at each of the integrator's steps, and their rates there."""

    times: Array
    states: Array  # (steps, k, d)
    rates: Array


@dataclass
class Tally:
    """What LSODA has met in all the legs of one prediction."""

    calls: int = 0
    sudden: float = _SUDDEN


class Flow:
    """The drift's map over one leg, within `errors` (d,) at each step. A lost point ends as NaN.

    While it `is_hasty`, it raises `Stalled` unless a few explicit steps will do.
    """

    def __init__(
        self, dynamics: Dynamics, length: float, errors: Array, tally: Tally, strides: int = 1
    ) -> None:
        self.dynamics, self.length, self.errors = dynamics, length, errors
        self.tally, self.is_hasty = tally, False
        self._latest = _Steps()
        self.fewest_calls = math.inf  # that LSODA has needed
        self.error: Exception | None = None  # that the drift raised for a lost point
        self.strides = max(math.ceil(length / dynamics.equation.max_step), strides)
        if (quaternions := dynamics.quaternions) is not None:
            finest, errors = errors[quaternions.triples].min(axis=1), errors[quaternions.rows]
            errors[quaternions.places] = np.minimum(finest[:, None], 1e-6)
        self.state_errors = errors

    def within(self, errors: Array) -> "Flow":
        """Return the same map with other `errors`, and in no haste."""
        return Flow(self.dynamics, self.length, errors, self.tally, self.strides)

    def __call__(self, states: Array) -> Array:
        """Return where `states` (n, d) end. They are lost where the diffusion is undefined too."""
        dynamics, self.error, states = self.dynamics, None, np.ascontiguousarray(states)
        ends = (
            steps[-1][1].copy() if (steps := self._in_strides(states)) else self._by_lsoda(states)
        )
        error = self.error
        for s, points in ((0.0, states), (self.length, ends)) if dynamics.diffusion else ():
            roots, errors = dynamics.roots(s, np.where(np.isnan(points), states, points))
            ends[~has_value(roots.reshape(len(states), -1))] = np.nan
            error = next(iter(errors.values()), error)
        if error is not None and not has_value(ends).any():
            raise error
        return ends

    def path(self, states: Array) -> Path:
        """Return the whole way of `states` (k, d)."""
        states = np.ascontiguousarray(states)
        # If they are the centres of the probe's latest points, it is known already.
        every = len(self._latest[0][1]) // len(states) if self._latest else 0
        if not (every and np.array_equal((steps := self._latest)[0][1][::every], states)):
            every, steps = 1, self._in_strides(states)
        if steps:
            at, x, rates = map(np.array, zip(*steps, strict=True))
            return Path(at, x[:, ::every].copy(), rates[:, ::every].copy())
        ends = (rate := _Rate(self, states, True)).integrated()
        inner = [step for step in rate.steps if 0 < step[0] < self.length * (1 - 1e-6)]
        times, points = zip((0.0, states), *inner, (self.length, ends), strict=True)
        # Differences, since a stiff drift magnifies the least error of a state.
        slopes = np.gradient(np.array(points), times, axis=0, edge_order=2 if inner else 1)
        return Path(np.array(times), np.array(points), np.ascontiguousarray(slopes))

    def _by_lsoda(self, states: Array) -> Array:
        try:
            return _Rate(self, states, False).integrated()
        except _Crowded:
            batches = np.array_split(states, math.ceil(len(states) / _BATCH))
            return np.concatenate([_Rate(self, each, False).integrated() for each in batches])

    def _in_strides(self, x: Array) -> _Steps:
        """Return the time, the points and their rates at a few steps, if those suffice."""
        rates, left, steps = self.dynamics.plain_rates, self.strides, _Steps()
        allowed = _LENIENCY * self.state_errors + _RELATIVE * np.abs(x[0])
        while self.strides <= _MOST_STRIDES:
            steps = steps or [(0.0, x, rates(0.0, x.copy()).copy())]
            s, start, first = steps[-1]
            h, stages = (self.length - s) / left, np.empty((7, *x.shape))
            stages[0] = first
            for i in range(1, 7):
                x = kernels.stage_points(start, stages, _TABLEAU, i, h)
                stages[i] = rates(s + _NODES[i] * h, x if i < 6 else x.copy())
            excess = h * kernels.stride_error(stages, _ERRORS, allowed)
            if excess <= 1:
                steps.append((s + h if (left := left - 1) else self.length, x, stages[6]))
                if not left:
                    self._latest = steps
                    return steps
            else:
                left = math.ceil(
                    left * (1.1 * excess**0.2 if excess < LARGEST else 2 * _MOST_STRIDES)
                )
                self.strides = len(steps) - 1 + left
        if self.is_hasty:
            raise Stalled
        return []


class _Rate:
    """LSODA's view of the drift, which also watches it, and may keep its `steps`.

    A lost point keeps its last rate, so that it does not shorten the steps of the others. Time goes
    back when a step is rejected, and what was noted of that step is then forgotten.
    """

    def __init__(self, flow: Flow, states: Array, keeps_steps: bool) -> None:
        self._flow, self._states, self._keeps_steps = flow, states, keeps_steps
        self._calls, self._now, self._reviewed = 0, 0.0, 0.0
        self._last = np.zeros_like(states)
        self._lost: Array | None = None  # when each point was, or inf
        self.steps: list[tuple[float, Array]] = []

    def integrated(self) -> Array:
        """Return the points at the end."""
        # Not the class LSODA, which never frees its memory in SciPy 1.17.
        from scipy.integrate import ODEintWarning, odeint

        flow, (count, dim) = self._flow, self._states.shape
        # A path serves only to place the drift's slopes.
        errors = flow.state_errors * (_LENIENCY if self._keeps_steps else 1)
        longest = min(flow.length, flow.dynamics.equation.max_step)
        try:
            with _LSODA:
                (_, ends), report = odeint(
                    self, self._states.ravel(), [0.0, flow.length], ml=dim - 1, mu=dim - 1,
                    full_output=True, rtol=_RELATIVE, atol=np.tile(errors, count),
                    tcrit=[flow.length], hmax=longest, mxstep=2**31 - 1,
                )  # fmt: skip
        except ODEintWarning as warning:  # The user has made warnings errors.
            raise self._stalled() from warning
        if report["message"] != "Integration successful.":
            raise self._stalled()
        flow.fewest_calls = min(flow.fewest_calls, self._calls)
        if self._lost is not None:
            ends.reshape(count, dim)[self._lost < math.inf] = np.nan
        return np.asarray(ends.reshape(count, dim))

    def __call__(self, flat: Array, s: float) -> Array:
        x, flow, self._now = flat.reshape(self._states.shape), self._flow, s
        self._calls, flow.tally.calls = self._calls + 1, flow.tally.calls + 1
        if self._calls % _REVIEW == 0:
            if (s - self._reviewed) * _MOST_CALLS < (flow.length - s) * _REVIEW:
                raise self._stalled()
            self._reviewed = s
        if flow.tally.calls > _MOST_CALLS:
            raise self._stalled()
        if self._calls > 1000 + 2 * flow.fewest_calls and len(x) > _BATCH and not self._keeps_steps:
            raise _Crowded
        if self._keeps_steps:
            while self.steps and self.steps[-1][0] >= s:
                self.steps.pop()
            self.steps.append((s, x.copy()))
        if self._lost is None and self._calls % 64:
            rates = flow.dynamics.plain_rates(s, x.copy()).flatten()
            if rates.dot(rates) < LARGEST:
                self._last = rates
                return rates
        return self._with_care(x, s)

    def _with_care(self, x: Array, s: float) -> Array:
        flow, lost = self._flow, np.full(len(x), math.inf) if self._lost is None else self._lost
        if len(rows := np.flatnonzero(lost >= s)):
            rates, errors = flow.dynamics.rates(s, x[rows])
            moves = x[rows] - self._states[rows]
            is_off = (np.abs(moves) > _FAR * flow.state_errors) & (
                flow.tally.sudden * s * rates / moves > 1
            )
            flow.tally.sudden = _SUDDEN_AGAIN if is_off.any() else flow.tally.sudden
            is_fine = ((np.abs(rates) < LARGEST) & ~is_off).all(axis=1)
            lost[rows] = np.where(is_fine, math.inf, s)
            self._last.reshape(x.shape)[rows[is_fine]] = rates[is_fine]
            self._lost = lost if lost.min() < math.inf else None
            flow.error = next(iter(errors.values()), flow.error)
        return self._last.ravel()

    def _stalled(self) -> Stalled:
        time = self._flow.dynamics.after(self._now).start
        return Stalled(
            f"the drift cannot be integrated: {self._flow.tally.calls:,} calls reached only "
            f"t={time:.9g}. It is too stiff there, or jumps back and forth as sign(x) does, or "
            "swings thousands of times. Smooth the jump, take the fast part out of the model, or "
            "predict over a shorter time"
        )
