"""What the smoother keeps of a prediction, for each kind of motion."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from gsf.base.stack import Stack
from gsf.step.backward import Crossing, Links, links_of, switching_links
from gsf.step.chart.motion import Move
from gsf.step.model.compound import MotionSpec, SwitchingSpec, inputs_for
from gsf.step.model.continuous import Equation, standstill
from gsf.step.predict import Prediction, arrivals, legs_of
from gsf.step.settings import Settings
from gsf.step.split.worth import eased


def crossing_of(
    before: Stack,
    prediction: Prediction,
    motion: MotionSpec,
    dt: float,
    inputs: Mapping[str, Any],
    settings: Settings,
) -> Crossing:
    """Return the links of a prediction from the mixture `before`."""
    if prediction.linear is not None and prediction.legs == 1:
        return links_of(prediction.linear)
    edge = None
    if before.chart is not None:
        edge = Move(settings, before, prediction.stack.chart)
        before = edge.ready(before, motion, dt, inputs)
    if isinstance(motion, Equation):
        # Taken again, so that a filter need not hold on to a thousand legs.
        legs = legs_of(before, motion, prediction.start, dt, inputs, eased(settings, before), edge)
        first, *later = _links_of(legs)
        return first._replace(later=tuple(later))
    assert isinstance(motion, SwitchingSpec)
    if not any(isinstance(each, Equation) for each in motion.motions):
        return switching_links(before, motion, dt, inputs, settings, edge)
    # Legs merge what came from different motions. So the switch is a leg of its own, of no time.
    still = standstill(settings.dim, settings.quaternions)
    others = tuple(still if isinstance(each, Equation) else each for each in motion.motions)
    crossing = switching_links(before, replace(motion, motions=others), dt, inputs, settings, edge)
    switch = replace(motion, motions=(standstill(settings.dim, None),) * len(others))
    switches = switching_links(before, switch, dt, {}, settings)
    shared = inputs_for(motion.motions, inputs)
    for (j, _, stack), effort in arrivals(before, motion, dt, settings):
        if isinstance(each := motion.motions[j], Equation):
            legs = legs_of(stack, each, prediction.start, dt, shared[j], settings, edge, effort)
            crossing[j] = switches[j]._replace(later=tuple(_links_of(legs)))
    return crossing


def _links_of(legs: Iterable[Prediction]) -> list[Links]:
    return [links_of(leg.linear) for leg in legs if leg.linear is not None]
