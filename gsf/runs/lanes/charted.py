"""The lane of a state with quaternions, whose own state holds the references of its chart too.

An inertial sensor brings a hundred predictions a second, so this is written for speed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base import checks
from gsf.base.arrays import FLOAT, Array
from gsf.base.chart import Chart, central_chart
from gsf.base.quaternions import UNIT_SLACK, Quaternions
from gsf.base.stack import Stack
from gsf.kernels.stencil import Layout
from gsf.results import StepReport, UpdateReport
from gsf.runs.forward import Stepper
from gsf.runs.lanes.lane import NEVER, Lane, Stage, lane_layout
from gsf.step.chart.edge import FAR, ROUNDING, Edge
from gsf.step.doubt import Doubt
from gsf.step.model.binding import StepModel, motion_model
from gsf.step.model.calls import Call, call_aloud
from gsf.step.model.spec import LinearMap

_MOST_KEPT = 32
_State = tuple[Array, Array]  # that of any lane, and the references (1, r, 4)
_NOT_ROUTINE, _NO_ROWS = ValueError("a whole step must take this"), np.empty((0, 0))


def lane_for(stepper: Stepper, stack: Stack, last: Lane | None) -> Lane | None:
    """Return a lane for one Gaussian, if any of its stages could be routine; `last` if it fits."""
    if stack.chart is not None:
        is_matrix = type(getattr(stepper.spec, "function", None)) is LinearMap
        if is_matrix or central_chart(stack)[1] > FAR:
            return None
    if last is not None and last.stepper is stepper:
        return last
    layout = lane_layout(stepper)
    return layout and (Lane if stack.chart is None else ChartLane)(stepper, layout)


class _QuickMove:
    """The edge of a lane's prediction: it does as `Move` does, for one narrow Gaussian."""

    __slots__ = ("after", "args", "before", "inputs", "places", "rows", "shape")

    def __init__(self, quaternions: Quaternions) -> None:
        self.places, self.rows = quaternions.places, quaternions.rows
        no_angles = np.zeros(quaternions.size, dtype=bool)  # Only their number counts in a call.
        self.shape = no_angles, quaternions.size, no_angles
        # Of the stage under way: f's arguments, and the references before and after it.
        self.args: tuple[float, ...] = ()
        self.inputs: Mapping[str, Any] = {}
        self.before = self.after = _NO_ROWS

    def values(self, call: Call, points: Array) -> Array | Exception:
        """See `Edge.values`."""
        places, rows, before = self.places, self.rows, self.before
        own = Call(self.args, self.inputs, "f", call.function, call.vectorized, *self.shape)
        states = call_aloud(own, kernels.off_chart(points, places, rows, before))
        if isinstance(states, Exception):
            return states
        self.after = after = kernels.carry_attitudes(before, before, states, places)
        values, farthest, misfit = kernels.on_chart(states, places, rows, after)
        return values if farthest <= FAR and misfit <= UNIT_SLACK else _NOT_ROUTINE


class ChartLane(Lane):
    """A lane whose predictions each end in a chart about where f takes the mean."""

    def __init__(self, stepper: Stepper, layout: Layout) -> None:
        super().__init__(stepper, layout)
        assert stepper.settings.quaternions is not None
        self._quaternions = quaternions = stepper.settings.quaternions
        self._rounding = np.zeros(stepper.settings.dim)
        self._rounding[quaternions.triples] = ROUNDING**2
        self._is_flat = not stepper.settings.angles.any()  # The noise of an angle may go round.
        self._stages: dict[Any, Stage] = {}  # by Q, of which even steps have a few by rounding
        self._move = _QuickMove(quaternions)

    def state_of(self, stack: Stack, doubt: Doubt) -> _State:
        """Return what the lane steps from."""
        return super().state_of(stack, doubt), stack.chart.references

    def doubt_at(self, state: _State, doubt: Doubt) -> Doubt:
        """Return `doubt` with the scores of a state."""
        return super().doubt_at(state[0], doubt)

    def stack_at(self, state: _State) -> Stack:
        """Return a state's Gaussian; the same object, for as long as the state is the same."""
        shown, stack = self._shown
        if shown is not state:
            chart = Chart(self._quaternions, state[1])
            stack = Stack(state[0][:, :-2], self._settings.angles, None, chart)
            self._shown = state, stack
        return stack

    def predict(
        self, state: _State, dt: float, inputs: Mapping[str, Any]
    ) -> tuple[_State, StepReport] | None:
        """Predict, if that is routine."""
        row, self._move.before = state
        taken, self.answers = Lane.predict(self, row, dt, inputs), None
        return taken and ((taken[0], self._move.after), taken[1])

    def update(
        self, state: _State, z: Any, sensor: Any, R: Any, inputs: Mapping[str, Any]
    ) -> tuple[_State, UpdateReport] | None:
        """Update, if that is routine."""
        row, self._move.before = state
        taken, self.answers = Lane.update(self, row, z, sensor, R, inputs), None
        return taken and ((taken[0], state[1]), taken[1])

    def _sensor_stage(self, model: StepModel, key: Any, zs: Array) -> Stage:
        model = Edge(self._settings, Chart(self._quaternions, self._move.before)).bind(model)
        return super()._sensor_stage(model, NEVER if model.call.edge.is_called else key, zs)

    def _motion_stage(self, dt: float, inputs: Mapping[str, Any]) -> Stage:
        """Get ready for a prediction. Uneven steps each bring a new Q, which is mostly diagonal."""
        motion, move = self._motion, self._move
        move.args, move.inputs, Q = (dt,), inputs, _NO_ROWS
        if motion.noise is None:
            value, move.inputs = motion.noise_value(move.args, inputs)
            Q = _as_array(value)
        key = Q.shape, Q.tobytes()
        if (stage := self._stages.get(key)) is not None and (Q.size or motion.noise):
            return stage
        last, variances = self._moving, _variances(Q, len(self._rounding))
        if variances is not None and last is not None and last.is_plain and self._is_flat:
            model = last.model.with_variances(variances, self._rounding)
        else:
            model = motion_model(motion, dt, inputs, self._settings).with_call(edge=move)
            variances = model.added.peak_cov.diagonal()
            model = model._replace(plan=model.noisier_plan(self._rounding))
        if len(self._stages) >= _MOST_KEPT:
            self._stages.clear()
        stage = Stage(model, NEVER, self._limits, _NO_ROWS)
        # The next points must not be so far out that they stand for small rotations again.
        stage.is_plain &= bool(variances.dot(self._rounding) < (FAR * ROUNDING) ** 2)
        self._stages[key] = stage
        return stage


def _as_array(Q: Any) -> Array:
    """Return a noise's floats, or none if it is a mixture or a mistake."""
    try:
        return Q if type(Q) is np.ndarray and Q.dtype is FLOAT else checks.as_floats(Q, "Q")
    except ValueError:
        return _NO_ROWS


def _variances(Q: Array, dim: int) -> Array | None:
    """Return the diagonal of a sound Q that has nothing else."""
    variances = Q.diagonal() if Q.shape == (dim, dim) else Q
    if variances.shape != (dim,) or np.count_nonzero(Q) != np.count_nonzero(variances):
        return None
    entries = variances.tolist()
    return variances if min(entries) >= 0 and sum(entries) < np.inf else None
