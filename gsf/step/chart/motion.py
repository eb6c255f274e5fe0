"""A prediction of a state with quaternions: it ends in a new chart, about where the mean goes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.chart import Chart, central_chart, charted
from gsf.base.stack import Stack
from gsf.base.unknown import NEARLY_UNKNOWN, evened
from gsf.step.chart.edge import Edge
from gsf.step.model.binding import motion_model
from gsf.step.model.compound import MotionSpec, inputs_for, plain_motions
from gsf.step.model.continuous import Equation
from gsf.step.model.spec import LinearMap
from gsf.step.predict import Prediction, predict
from gsf.step.settings import Settings
from gsf.step.split.probe import Linearised


class Move(Edge):
    """The edge of a prediction. Unless the chart `after` it is given, f's first output sets it."""

    __slots__ = ("_centres", "_is_alone", "_widest")
    FOLLOWS = True  # A turn about the body's axes leaves an error about the world's as it is.
    before: Chart

    def __init__(self, settings: Settings, prior: Stack, after: Chart | None = None) -> None:
        Edge.__init__(self, settings, prior.chart, prior.chart.quaternions, after and after[1])
        (_, self._centres), self._widest = central_chart(prior)
        self._is_alone = len(prior.table) == 1
        self._is_wide = self._widest > 0.3  # The points of a rule may be ten sds out.

    def ready(
        self, prior: Stack, motion: MotionSpec, dt: float, inputs: Mapping[str, Any]
    ) -> Stack:
        """Return the prior with any unknown attitude evened, unless only matrices will act."""
        if self._widest >= NEARLY_UNKNOWN:
            motions = plain_motions(motion)
            for each, own in zip(motions, inputs_for(motions, inputs), strict=True):
                if isinstance(each, Equation):
                    self.is_called = True
                else:
                    motion_model(each, dt, own, self.settings, self)
        return evened(prior, self.settings.splitter is not None) if self.is_called else prior

    def leg(self, stack: Stack, is_last: bool) -> "Move":
        """Return the edge of a leg from `stack`, which is in the chart where the last one ended."""
        stack = charted(stack, stack.chart or self.before)
        return Move(self.settings, stack, self.after if is_last else None)

    def finished(self, linear: Linearised) -> Linearised:
        """Bring a matrix's outputs into the new chart, and Q from each component's own."""
        is_matrix = type(linear.model.call.function) is LinearMap
        if is_matrix:
            self.references = self._centres if self.references is None else self.references
            after = Chart(self.before.quaternions, self.references)
            moved = after.points(self.before.states(linear.outputs))
            slopes = after.slopes(moved, inverted=True) @ self.before.slopes(linear.outputs)
            linear.outputs[:], linear.slopes[:] = moved, slopes @ linear.slopes
        # A lone Gaussian is at the centre of the new chart, where that changes nothing.
        if (len(linear.table) > 1 or not self._is_alone) and linear.model.added.covs.any():
            slopes, noise = self.before.slopes(linear.outputs, True), linear.model.added.peak_cov
            linear.residual_covs[:] += slopes @ noise @ slopes.transpose(0, 2, 1) - noise
        return linear

    def _first_references(self, state: Array, values: Array) -> Array:
        places = self.before.quaternions.places
        return kernels.carry_attitudes(self._centres, state.take(places, axis=1), values, places)

    def _within_chart(self, matrix: Array) -> Array | None:
        kept, places = self.before.quaternions.kept, self.before.quaternions.places.ravel()
        if not np.array_equal(matrix[places], np.eye(len(matrix))[places]):
            return None
        return matrix[np.ix_(kept, kept)]


def predict_in_chart(
    prior: Stack,
    motion: MotionSpec,
    dt: float,
    inputs: Mapping[str, Any],
    settings: Settings,
    start: float,
) -> Prediction:
    """Do as `predict`, for a prior that has a chart."""
    move = Move(settings, prior)
    prior = move.ready(prior, motion, dt, inputs)
    prediction = predict(prior, motion, dt, inputs, settings, None, start, move)
    return Prediction(charted(prediction.stack, move.after), *prediction[1:])
