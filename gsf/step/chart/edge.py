"""Calling a model that takes or returns quaternions, for a step that knows only a chart."""

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Indices
from gsf.base.chart import Chart
from gsf.base.quaternions import UNIT_SLACK, Quaternions
from gsf.base.stack import Stack
from gsf.step.model.binding import StepModel
from gsf.step.model.calls import Call, call_aloud, call_where_defined
from gsf.step.model.noise import augment
from gsf.step.model.spec import LinearMap
from gsf.step.settings import Settings
from gsf.step.split.probe import Linearised

FAR = 1.0  # radians from the reference, from which a component's points may lie across the seam
ROUNDING = 1e-13  # radians; a product of quaternions is this inexact even at the reference


class Edge:
    """One step's way from its points to a model's states, and from the outputs back.

    It is given the state's chart and the outputs' quaternions, either of which may be None. If the
    outputs' `references` are not given, they are those of the first output.
    """

    __slots__ = ("_is_wide", "before", "is_called", "outputs", "references", "settings")
    FOLLOWS = False  # whether the outputs' rotations are likely to move as the state's do

    def __init__(
        self,
        settings: Settings,
        before: Chart | None,
        outputs: Quaternions | None = None,
        references: Array | None = None,
    ) -> None:
        self.settings, self.before = settings, before
        self.outputs, self.references = outputs, references
        self.is_called = False  # whether any model that it was bound to is more than a matrix
        self._is_wide = False

    @property
    def after(self) -> Chart | None:
        """The chart of the outputs."""
        if self.outputs is None or self.references is None:
            return None
        return Chart(self.outputs, self.references)

    def bind(self, model: StepModel) -> StepModel:
        """Return a model that goes through this edge. A matrix stays one if it can."""
        call = model.call
        if type(call.function) is LinearMap:
            if (matrix := self._within_chart(self._matrix_of(call))) is not None:
                exact = LinearMap(matrix, call.function.name)
                return model.with_call(function=exact, inputs={}, edge=self)
            call = call._replace(function=call.function.__call__)
            model = model._replace(is_probed=self.settings.splitter is not None)
        self.is_called = True
        if self.outputs is not None and model.added.singular:
            rounding = np.zeros(model.width)
            rounding[self._observed_triples(call)] = ROUNDING**2
            model = model._replace(plan=model.noisier_plan(rounding))
        return StepModel(Call(*call[:-1], self), *model[1:])

    def centre_on(self, model: StepModel, stack: Stack) -> None:
        """Let the outputs' chart be about what a bound model gives for the heaviest component."""
        stack = augment(stack, model.inside) if model.inside else stack
        heaviest_first = stack.means[np.argsort(-stack.log_weights, kind="stable")]
        call_where_defined(model.call._replace(answers=None), heaviest_first)

    def values(self, call: Call, points: Array) -> Array | Exception:
        """Do as `call_aloud`, with points and outputs in their charts."""
        before, outputs, angles = self.before, self.outputs, call.state_angles
        if before is not None:  # Only the number of the flags counts in a call.
            points, angles = before.states(points), np.zeros(before.quaternions.size, dtype=bool)
        first = points[:1].copy()  # The model may write to it.
        width = call.width if outputs is None else outputs.size
        values = call_aloud(Call(*call[:5], angles, width, call.output_angles), points)
        if isinstance(values, Exception):
            return values
        if outputs is not None:
            if self.references is None:
                self.references = self._first_references(first, values)
            states = values
            values, farthest, misfit = kernels.on_chart(
                states, outputs.places, outputs.rows, self.references
            )
            if UNIT_SLACK < misfit < np.inf:
                outputs.check_lengths(states, f"what {call.name} returns")
            self._is_wide |= farthest > FAR
        return values if call.observed is None else np.ascontiguousarray(values[:, call.observed])

    def unwrapped(self, call: Call, components: Array, unit_points: Array, values: Array) -> Array:
        """Return the `values` at each component's points on its centre's side of the seam.

        Each rotation has a vector within half a turn, and one that goes the other way round.
        """
        if not self._is_wide:
            return values
        triples = self._observed_triples(call)
        kernels.unwrap_rotations(values, triples, components, unit_points, self.FOLLOWS)
        return values

    def finished(self, linear: Linearised) -> Linearised:
        """Return the linear models as the step is to use them."""
        return linear

    def _first_references(self, state: Array, values: Array) -> Array:
        assert self.outputs is not None
        lengths = np.linalg.norm(values[:, self.outputs.places], axis=2)
        sound = values[((lengths > 0) & (lengths < np.inf)).all(axis=1)]
        if not len(sound):
            return np.tile([0.0, 0.0, 0.0, 1.0], (1, len(self.outputs), 1))
        return self.outputs.of_states(sound[:1])

    def _observed_triples(self, call: Call) -> Indices:
        assert self.outputs is not None
        triples = self.outputs.triples
        if call.observed is None:
            return triples
        return (call.observed.cumsum() - 1)[triples[call.observed[triples].all(axis=1)]]

    def _matrix_of(self, call: Call) -> Array:
        linear = call.function
        assert isinstance(linear, LinearMap)
        matrix = linear.at(*call.args, **call.inputs)
        rows = call.width if self.outputs is None else self.outputs.size
        size = len(call.state_angles) if self.before is None else self.before.quaternions.size
        if matrix.shape != (rows, size):
            raise ValueError(
                f"{linear.name} has shape {matrix.shape}; expected {(rows, size)}, since it acts "
                "on all four numbers of a quaternion"
            )
        if self.before is not None:
            plain = matrix if self.outputs is None else np.delete(matrix, self.outputs.places, 0)
            if plain[:, self.before.quaternions.places].any():
                raise ValueError(
                    f"{linear.name} takes a plain number from a quaternion's entries, which has no "
                    "meaning, since q and −q are the same rotation. If that output is a "
                    "quaternion, name it in quaternions=; otherwise write the model as a function"
                )
        return matrix

    def _within_chart(self, matrix: Array) -> Array | None:
        """Return the matrix that does the same in the charts, if there is one."""
        if self.outputs is not None or self.before is None:
            return None
        return np.ascontiguousarray(matrix[:, self.before.quaternions.kept])
