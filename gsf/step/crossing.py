"""What the smoother keeps of a prediction, for each kind of motion."""

from collections.abc import Mapping
from typing import Any

from gsf.base.stack import Stack
from gsf.step.backward import Crossing, links_of, switching_links
from gsf.step.chart.motion import Move
from gsf.step.model.compound import MotionSpec, SwitchingSpec
from gsf.step.predict import Prediction
from gsf.step.settings import Settings


def crossing_of(
    before: Stack,
    prediction: Prediction,
    motion: MotionSpec,
    dt: float,
    inputs: Mapping[str, Any],
    settings: Settings,
) -> Crossing:
    """Return the links of a prediction from the mixture `before`."""
    if isinstance(motion, SwitchingSpec):
        edge = None
        if before.chart is not None:
            edge = Move(settings, before, prediction.stack.chart)
            before = edge.ready(before, motion, dt, inputs)
        return switching_links(before, motion, dt, inputs, settings, edge)
    assert prediction.linear is not None
    return links_of(prediction.linear)
