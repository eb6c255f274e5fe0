"""One leg of a prediction: as long a stretch as the noise can cross without feeling a bend.

Over a leg the motion is an ordinary one. Its f is the flow of the drift, which is probed and split
as any other, and each child then adds the noise that it has gathered along its own path.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gsf import kernels
from gsf.base import checks
from gsf.base.arrays import Array
from gsf.base.chart import Chart, charted
from gsf.base.quiet import quietly
from gsf.base.stack import Stack
from gsf.step.continuous.bend import Gauge
from gsf.step.continuous.diffusion import split_for_diffusion
from gsf.step.continuous.dynamics import Dynamics
from gsf.step.continuous.flow import Flow, Stalled, Tally
from gsf.step.continuous.noise import LegNoise, along_paths, from_slopes
from gsf.step.model.binding import motion_model
from gsf.step.model.continuous import standstill
from gsf.step.settings import DEFAULT_TOLERANCE, Settings
from gsf.step.split.linearise import linearise
from gsf.step.split.probe import Linearised

# Of one step of the integrator, as a share of each coordinate's sd given the others. An orbit is
# known far better across the track than along it, and an error there grows.
_ERROR = 1e-4
_SHORTEST = 1e-3  # of the whole prediction
_BEND = 0.2  # of the tolerance, for what the noise meets in a leg
_LEAST_TOLERANCE = 5e-4  # a forecast asks for far less, only since its steps are many
_MOST_LEGS = 10  # whose flows' bends are taken to add up
_ROOM, _FINER = 2, 10  # between legs, as multiples of the cap and of its care in merging


class Course(NamedTuple):
    """What the legs of one prediction share."""

    dynamics: Dynamics
    dt: float  # positive
    settings: Settings
    effort: float  # see `refine`
    tally: Tally


@functools.lru_cache(maxsize=8)
def between_legs(settings: Settings) -> Settings:
    """Return the settings for the end of a leg that others follow.

    Its merges add up. And bounds wait for the last, or what they cut would depend on the legs.
    """
    cap = min(min(_ROOM, settings.headroom) * settings.max_components, checks.MAX_COMPONENTS)
    tolerance = settings.tolerance / _FINER
    return replace(settings, max_components=cap, headroom=1, tolerance=tolerance, bounds=None)


@quietly
def next_leg(
    course: Course, stack: Stack, left: float, length: float, edge: Any
) -> tuple[Linearised, float, float]:
    """Take a leg of at most `length`, with the time `left`. For `edge`, see `Call`.

    Returns its linear models with the noise among their residuals, the time that is then left,
    and the length to try next.
    """
    dynamics, dt, settings, effort, tally = course
    dynamics, chart = dynamics.after(dt - left), edge and (stack.chart or edge.before)
    stack, splits, shortest = charted(stack, chart), 0, _SHORTEST * dt
    # What an uneven diffusion leaves falls as the square of its nonlinearity.
    strictness = math.sqrt(DEFAULT_TOLERANCE / max(settings.tolerance / effort, _LEAST_TOLERANCE))
    tolerance = DEFAULT_TOLERANCE / strictness
    if dynamics.diffusion is not None and settings.splitter is not None:
        stack, splits = split_for_diffusion(stack, dynamics, dt, tolerance, settings)
    allowed = _BEND * tolerance
    errors = kernels.thinnest_sds(*kernels.typical_spread(stack.table, stack.dim), _ERROR)
    while True:
        gauge = Gauge(allowed if length > shortest else math.inf, settings.floors[0], strictness)
        length = left / math.ceil(left / length * (1 - 1e-9))  # rather than a scrap at the end
        keen = effort * min(3 * dt / length - 2, _MOST_LEGS) ** 2
        probing = _Probing(settings, keen, left == dt, edge and edge.leg(stack, length == left))
        linear, noise = _attempt(stack, Flow(dynamics, length, errors, tally), gauge, probing)
        factor = min(max(0.85 * math.sqrt(allowed / (noise.bend + 1e-300)), 0.1), 3.0)
        if linear is not None and noise.bend <= gauge.most:
            break
        length = max(factor * noise.time, shortest)
    worst = max(linear.nonlinearity, noise.bend / strictness)
    linear = _with_noise(
        linear._replace(nonlinearity=worst, splits=linear.splits + splits), noise, chart
    )
    return linear, left - length, max(factor * length, shortest)


class _Probing(NamedTuple):
    """How a leg's flow is to be probed."""

    settings: Settings
    effort: float
    is_first: bool  # and so starts within any bounds
    edge: Any

    def linearised(self, stack: Stack, flow: Flow, noise: Array) -> Linearised:
        """Probe the flow and split for it. Its bend is judged beside the covariance `noise`."""
        settings, effort, is_first, edge = self
        still = motion_model(standstill(settings.dim, settings.quaternions), 0.0, {}, settings)
        model = still.judged_beside(noise + np.diag((10 * flow.errors) ** 2))
        name = "the drift's path" if flow.dynamics.diffusion is None else "the drift or diffusion"
        bounds = settings.bounds if is_first else None
        call = model.call._replace(args=(), name=name, function=flow, bounds=bounds)
        model = model._replace(call=call, is_probed=settings.splitter is not None)
        model = model if edge is None else edge.bind(model)
        if not (angles := settings.angles).any():
            return linearise(stack, model, settings, None, effort)
        # A path counts its whole turns, so the probe need not guess them.
        linear = linearise(stack, model.with_angles(angles & False), settings, None, effort)
        return linear._replace(model=linear.model.with_angles(angles))


def _attempt(
    stack: Stack, flow: Flow, gauge: Gauge, probing: _Probing
) -> tuple[Linearised | None, LegNoise]:
    """Try one length, first as one that a few explicit steps cross."""
    if flow.dynamics.diffusion is not None:
        return _noise_first(stack, flow, gauge, probing)
    flow.is_hasty = True
    try:
        linear = probing.linearised(stack, flow, flow.length * flow.dynamics.equation.density)
    except Stalled:
        return _noise_first(stack, flow.within(flow.errors), gauge, probing)
    flow.is_hasty, chart, excused = False, stack.chart, _excused(linear)
    noise = from_slopes(linear, chart, flow, gauge, excused)
    return linear, noise or along_paths(charted(linear.stack, chart), flow, gauge, excused)


def _noise_first(
    stack: Stack, flow: Flow, gauge: Gauge, probing: _Probing
) -> tuple[Linearised | None, LegNoise]:
    """The noise may show that the leg is too long, and tells how closely to follow the flow."""
    noise = along_paths(stack, flow, gauge)
    if np.isfinite(noise.end).all():
        # What the drift damps need not be followed closely, but it may leave little of any sd.
        cov, scales = kernels.typical_spread(stack.table, stack.dim)
        start = kernels.thinnest_sds(cov + noise.thickness, scales, _ERROR)
        scales = np.sqrt(noise.end.diagonal()) + 1e-8 * flow.errors / _ERROR
        end = kernels.thinnest_sds(noise.end, scales, _ERROR)
        coarse, flow = flow.errors, flow.within(np.fmin(start, end))
        if (flow.errors < 0.01 * coarse).any():
            noise = along_paths(stack, flow, gauge)
    if noise.bend > gauge.most:
        return None, noise
    linear = probing.linearised(stack, flow, noise.typical + noise.thickness)
    if linear.splits or linear.met_edge:
        noise = along_paths(charted(linear.stack, stack.chart), flow, gauge, _excused(linear))
    elif noise.with_spread > _excused(linear):
        noise = noise._replace(bend=noise.with_spread)
    # The bend was judged beside the spread that the centre's slope gives. The probe knows better.
    k = linear.table[:, 0].argmax()
    found = linear.slopes[k].dot(linear.slopes[k].T) + linear.residual_covs[k] + noise.typical
    shrinkage = np.fmax.reduce((noise.end / (found + noise.thickness)).diagonal(), initial=1.0)
    return linear, noise._replace(bend=min(noise.bend * min(shrinkage, 1e100), 1e100))


def _excused(linear: Linearised) -> float:
    return linear.nonlinearity if linear.model.is_probed else math.inf


def _with_noise(linear: Linearised, noise: LegNoise, chart: Chart | None) -> Linearised:
    shifts, covs = noise.shifts, noise.covs
    if chart is not None:
        slopes = chart.slopes(linear.outputs, inverted=True)
        covs = slopes @ covs @ slopes.swapaxes(1, 2)
        shifts = None if shifts is None else (slopes @ shifts[..., None])[..., 0]
    if shifts is not None:
        linear.outputs[...] += shifts
    linear.residual_covs[...] += covs
    return linear
