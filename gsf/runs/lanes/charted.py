"""The lane of a state with quaternions, whose own state holds the references of its chart too.

An inertial sensor brings a hundred predictions a second, so this is written for speed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base.arrays import FLOAT, Array
from gsf.base.chart import Chart, central_chart
from gsf.base.quaternions import UNIT_SLACK
from gsf.base.stack import Stack
from gsf.kernels.stencil import Layout
from gsf.results import StepReport, UpdateReport
from gsf.runs.forward import Stepper
from gsf.runs.lanes.lane import NEVER, Lane, Stage, lane_layouts
from gsf.step.chart.edge import FAR, ROUNDING, Edge
from gsf.step.doubt import Doubt
from gsf.step.model.binding import StepModel, motion_model
from gsf.step.model.calls import Call, call_aloud
from gsf.step.model.spec import LinearMap

_MOST_KEPT = 32
_State = tuple[Array, Array]  # that of any lane, and the references (1, r, 4)
_NOT_ROUTINE, _NO_ROWS = ValueError("a whole step must take this"), np.empty((0, 0))


def lane_for(stepper: Stepper, stack: Stack) -> Lane | None:
    """Return a lane for one Gaussian, if any of its stages could be routine."""
    if (layouts := lane_layouts(stepper)) is None:
        return None
    if stack.chart is None:
        return Lane(stepper, layouts)
    is_matrix = type(getattr(stepper.spec, "function", None)) is LinearMap
    return None if is_matrix or central_chart(stack)[1] > FAR else ChartLane(stepper, layouts)


class ChartLane(Lane):
    """A lane whose predictions each end in a chart about where f takes the mean, as `Move`'s do."""

    def __init__(self, stepper: Stepper, layouts: tuple[Layout, Layout]) -> None:
        super().__init__(stepper, layouts)
        assert stepper.settings.quaternions is not None
        self._quaternions = quaternions = stepper.settings.quaternions
        self._rounding = np.zeros(stepper.settings.dim)
        self._rounding[quaternions.triples] = ROUNDING**2
        self._is_flat = not stepper.settings.angles.any()  # The noise of an angle may go round.
        self._stages: dict[Any, Stage] = {}  # by Q, of which even steps have a few by rounding
        # For the stage under way: the user's arguments, and the references before and after it.
        self._arguments: tuple[Any, ...] = ()
        self._before = self._after = _NO_ROWS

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
            self._shown = (
                state,
                (stack := Stack(state[0][:, :-2], self._settings.angles, None, chart)),
            )
        return stack

    def predict(
        self, state: _State, dt: float, inputs: Mapping[str, Any]
    ) -> tuple[_State, StepReport] | None:
        """Predict, if that is routine."""
        row, self._before = state
        taken, self.answers = Lane.predict(self, row, dt, inputs), None
        return taken and ((taken[0], self._after), taken[1])

    def update(
        self, state: _State, z: Any, sensor: Any, R: Any, inputs: Mapping[str, Any]
    ) -> tuple[_State, UpdateReport] | None:
        """Update, if that is routine."""
        row, self._before = state
        taken, self.answers = Lane.update(self, row, z, sensor, R, inputs), None
        return taken and ((taken[0], state[1]), taken[1])

    def values(self, call: Call, points: Array) -> Array | Exception:
        """Be the edge of f's call; see `Edge.values`."""
        places, rows, before = self._quaternions.places, self._quaternions.rows, self._before
        own = Call(*self._arguments, *call[2:5], rows, len(rows), call.output_angles)  # type: ignore[call-arg]
        states = call_aloud(own, kernels.off_chart(points, places, rows, before))
        if isinstance(states, Exception):
            return states
        self._after = after = kernels.carry_attitudes(before, before, states, places)
        values, farthest, misfit = kernels.on_chart(states, places, rows, after)
        return values if farthest <= FAR and misfit <= UNIT_SLACK else _NOT_ROUTINE

    def _sensor_stage(self, model: StepModel, key: Any, zs: Array) -> Stage:
        model = Edge(self._settings, Chart(self._quaternions, self._before)).bind(model)
        return super()._sensor_stage(model, NEVER if model.call.edge.is_called else key, zs)

    def _motion_stage(self, dt: float, inputs: Mapping[str, Any]) -> Stage:
        """Get ready for a prediction. Uneven steps each bring a new Q, which is mostly diagonal."""
        value: Any = None
        own = inputs
        if self._motion.noise is None:
            value, own = self._motion.noise_value((dt,), inputs)
        self._arguments = (dt,), own
        is_array = type(value) is np.ndarray and value.dtype is FLOAT
        key = (value.shape, value.tobytes()) if is_array else None
        if (is_array or self._motion.noise is not None) and key in self._stages:
            return self._stages[key]
        last = self._moving if is_array and self._is_flat else None
        if (
            last
            and last.is_plain
            and (variances := _variances(value, len(self._rounding))) is not None
        ):
            model = last.model.with_variances(variances, self._rounding)
        else:
            model = motion_model(self._motion, dt, inputs, self._settings).with_call(edge=self)
            variances = model.added.peak_cov.diagonal()
            model = model._replace(plan=model.noisier_plan(self._rounding))
        if len(self._stages) >= _MOST_KEPT:
            self._stages.clear()
        stage = Stage(model, NEVER, self._limits, _NO_ROWS)
        # The next points must not be so far out that they stand for small rotations again.
        stage.is_plain &= bool(variances.dot(self._rounding) < (FAR * ROUNDING) ** 2)
        self._stages[key] = stage
        return stage


def _variances(Q: Array, dim: int) -> Array | None:
    """Return the diagonal of a sound Q that has nothing else."""
    variances = Q.diagonal() if Q.shape == (dim, dim) else Q
    if variances.shape != (dim,) or np.count_nonzero(Q) != np.count_nonzero(variances):
        return None
    entries = variances.tolist()
    return variances if min(entries) >= 0 and sum(entries) < np.inf else None
