"""One leg of a prediction: as long a stretch as the noise can cross without feeling a bend.

Over a leg the motion is an ordinary one. Its f is the flow of the drift, which is probed and split
as any other, and each child then adds the noise that it has gathered along its own path.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gsf.base.arrays import Array
from gsf.base.chart import Chart, charted
from gsf.base.quiet import quietly
from gsf.base.stack import Stack
from gsf.step.continuous.diffusion import split_for_diffusion
from gsf.step.continuous.dynamics import Dynamics
from gsf.step.continuous.flow import Flow, Stalled
from gsf.step.continuous.noise import LegNoise, along_paths, from_slopes, scales_of
from gsf.step.model.binding import motion_model
from gsf.step.model.continuous import standstill
from gsf.step.settings import DEFAULT_TOLERANCE, Settings
from gsf.step.split.linearise import linearise
from gsf.step.split.probe import Linearised

_ERROR = 1e-5  # of one step of the integrator, in sds
_SHORTEST = 1e-3  # of the whole prediction
_BEND = 0.2
_LEAST_TOLERANCE = 0.005
_MOST_EFFORT = 10
_ROOM, _FINE = 2, 10


class Course(NamedTuple):
    """What the legs of one prediction share."""

    dynamics: Dynamics
    dt: float  # positive
    settings: Settings
    effort: float

    @property
    def tolerance(self) -> float:
        """For the bends that the noise meets. Their error falls as its square over many legs."""
        usual = self.settings.tolerance * DEFAULT_TOLERANCE / self.effort
        return max(math.sqrt(usual), _LEAST_TOLERANCE)

    @property
    def between_legs(self) -> Settings:
        """The settings for a reduction that more legs follow, since its errors add up."""
        settings = self.settings
        if (found := settings.models.get("between legs")) is None:
            room = min(_ROOM, settings.headroom)
            found = settings.models["between legs"] = replace(
                settings,
                max_components=min(room * settings.max_components, 10_000),
                headroom=1,
                tolerance=settings.tolerance / _FINE,
            )
        return found


@quietly
def next_leg(
    course: Course, stack: Stack, left: float, length: float, edge: Any
) -> tuple[Linearised, float, float]:
    """Take a leg of at most `length`, with the time `left`. For `edge`, see `Call`.

    Returns its linear models with the noise among their residuals, the time that is then left,
    and the length to try next.
    """
    dynamics, dt, settings, effort = course
    dynamics, chart = dynamics.after(dt - left), edge and (stack.chart or edge.before)
    stack, splits, shortest = charted(stack, chart), 0, _SHORTEST * dt
    if dynamics.diffusion is not None and settings.splitter is not None:
        stack, splits = split_for_diffusion(stack, dynamics, dt, course.tolerance, settings)
    allowed, errors = _BEND * course.tolerance, _errors_for(stack)
    while True:
        most = allowed if length > shortest else math.inf
        length = left / math.ceil(left / length * (1 - 1e-9))  # rather than a scrap at the end
        keen = effort * min(3 * dt / length - 2, _MOST_EFFORT) ** 2
        move = edge and edge.leg(stack, length == left)
        linear, noise = _attempt(stack, Flow(dynamics, length, errors), most, settings, keen, move)
        factor = min(max(0.85 * math.sqrt(allowed / (noise.bend + 1e-300)), 0.1), 3.0)
        if linear is not None and noise.bend <= most:
            break
        length = max(factor * noise.time, shortest)
    linear = _with_noise(linear._replace(splits=linear.splits + splits), noise, chart)
    return linear, left - length, max(factor * length, shortest)


def _attempt(
    stack: Stack, flow: Flow, most: float, settings: Settings, effort: float, edge: Any
) -> tuple[Linearised | None, LegNoise]:
    """Try one length. If it is long, the noise goes first, and may show that it is too long."""
    floor = settings.floors[0]
    if flow.dynamics.diffusion is None:
        flow.is_hasty, guess = True, flow.length * flow.dynamics.equation.density
        try:
            linear = _linearised(stack, flow, guess, settings, effort, edge)
        except Stalled:
            flow.is_hasty = False
        else:
            flow.is_hasty, children = False, charted(linear.stack, stack.chart)
            noise = from_slopes(children, linear, flow, most)
            return linear, noise or along_paths(children, flow, most, floor, linear.splits > 0)
    noise = along_paths(stack, flow, most, floor, False)
    if (finer := _ERROR * noise.sds < 0.01 * flow.errors).any():  # The drift has narrowed it.
        errors = np.where(finer, np.maximum(_ERROR * noise.sds, 1e-8 * flow.errors), flow.errors)
        flow = Flow(flow.dynamics, flow.length, errors)
        noise = along_paths(stack, flow, most, floor, False)
    if noise.bend > most:
        return None, noise
    linear = _linearised(stack, flow, noise.typical, settings, effort, edge)
    if linear.splits or linear.met_edge or noise.mixed > most:
        noise = along_paths(charted(linear.stack, stack.chart), flow, most, floor, True)
    return linear, noise


def _linearised(
    stack: Stack, flow: Flow, noise: Array, settings: Settings, effort: float, edge: Any
) -> Linearised:
    """Probe the flow and split for it. Its bend is judged beside the covariance `noise`."""
    still = motion_model(standstill(settings.dim, settings.quaternions), 0.0, {}, settings)
    model = still.judged_beside(noise + np.diag((100 * flow.errors) ** 2))
    call = model.call._replace(args=(), name="drift", function=flow)
    model = model._replace(call=call, is_probed=settings.splitter is not None)
    return linearise(stack, model if edge is None else edge.bind(model), settings, None, effort)


def _with_noise(linear: Linearised, noise: LegNoise, chart: Chart | None) -> Linearised:
    shifts, covs = noise.shifts, noise.covs
    if chart is not None:
        slopes = chart.slopes(linear.outputs, inverted=True)
        shifts, covs = (slopes @ shifts[..., None])[..., 0], slopes @ covs @ slopes.swapaxes(1, 2)
    linear.outputs[...] += shifts
    linear.residual_covs[...] += covs
    return linear


def _errors_for(stack: Stack) -> Array:
    """Return the errors (d,) that the integrator may make; less, if some direction is thin."""
    heaviest = stack.factors[stack.log_weights.argmax()]
    pivots = heaviest.diagonal() ** 2 / (heaviest * heaviest).sum(axis=1)
    return _ERROR * math.sqrt(max(np.fmin.reduce(pivots, initial=1.0), 1e-6)) * scales_of(stack)
