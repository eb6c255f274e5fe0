"""Components with a linear model each: exact for a matrix, and otherwise probed and split."""

import math

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.base.quiet import quietly
from gsf.base.stack import Stack
from gsf.step.model.binding import StepModel
from gsf.step.model.domain import confine, refusal, survey, without_masks
from gsf.step.model.evaluation import Undefined, resolution
from gsf.step.model.noise import augment
from gsf.step.model.spec import LinearMap
from gsf.step.settings import Settings
from gsf.step.split.correct import correct
from gsf.step.split.probe import Linearised, linearise_by_rule, probe_as_needed
from gsf.step.split.refine import refine
from gsf.step.split.tails import split_for_tails

# Under this share of the tolerance, it does not matter which component has the error.
_SLIGHT = 1e-3


def linearise(
    stack: Stack, model: StepModel, settings: Settings, zs: Array | None = None, effort: float = 1.0
) -> Linearised:
    """Split as needed: all over for a prediction, and for an update where a z may come from.

    `zs` holds the candidates end to end. For `effort`, see `refine`; at 0 nothing is split.
    """
    if type(model.call.function) is LinearMap:
        linear = Linearised(kernels.apply_matrix(stack.table, model.matrix(), model.plan), model)
    else:
        stack = stack if model.inside is None else augment(stack, model.inside)
        linear = linearise_joint(stack, model, settings, zs, effort)
    return linear if model.call.edge is None else model.call.edge.finished(linear)


@quietly
def linearise_joint(
    stack: Stack, model: StepModel, settings: Settings, zs: Array | None, effort: float = 1.0
) -> Linearised:
    """Do the same for a function, and components that hold any noise inside it already."""
    call = model.call
    try:
        return _fit(stack.table, model, settings, zs, effort)
    except Undefined as undefined:
        found = undefined
    try:
        anchors, outside = survey(stack, call, found)
    except ValueError:
        if (bare := without_masks(call, found.point)) is None:
            raise
        return linearise_joint(stack, model._replace(call=bare), settings, zs, effort)
    if zs is None:
        # An update leaves the edge to its audit, since the posterior may be nowhere near it.
        stack = confine(stack, call, outside, settings)
    try:
        linear = _fit(stack.table, model.with_call(anchors=anchors), settings, zs, effort)
    except Undefined as undefined:  # Where it had a value before.
        raise refusal(call, undefined, 1.0) from None
    return linear._replace(model=model, met_edge=True)


def sharpened(soft: Stack, model: StepModel, settings: Settings, z: Array) -> Stack:
    """Update components that hold any noise inside already; their weights take the likelihood."""
    soft, log_mass = soft.normalised()
    soft = soft.take(soft.log_weights > settings.log_negligible)
    correction = correct(linearise_joint(soft, model, settings, z), z)
    return correction.posterior.scaled(log_mass + correction.log_likelihood)


def probe_whole(stack: Stack, model: StepModel, settings: Settings) -> Linearised | None:
    """Probe an additive model without splitting, or return None if it is undefined somewhere."""
    try:
        table, worst = probe_as_needed(model, stack.table, settings.tolerance)
    except Undefined:
        return None
    return Linearised(table, model, worst)


def split_as_needed(
    linear: Linearised, settings: Settings, zs: Array | None, effort: float
) -> Linearised:
    """Go on from a first probe, whose nonlinearity is that of its worst component."""
    share = 1 if len(linear.table) == 1 else _SLIGHT
    is_due = linear.nonlinearity * effort > share * settings.tolerance
    return refine(_beyond_rounding(linear), settings, zs, effort) if is_due else linear


def _beyond_rounding(linear: Linearised) -> Linearised:
    """Count rounding as noise, where an output may be known so well that it passes for a bend."""
    model = linear.model
    if not (model.added.singular and _is_singular(linear.stack)):
        return linear
    plan = model.noisier_plan((10 * resolution(model.call, linear.stack)) ** 2)
    table = kernels.judge_again(linear.table, plan)
    return linear._replace(table=table, model=model._replace(plan=plan))


def _is_singular(stack: Stack) -> bool:
    """Say whether the first component has a direction as thin as half the digits of its size."""
    mean, factor = stack.means[0], stack.factors[0]
    return bool((factor.diagonal() < 1e-8 * (np.abs(mean) + np.abs(factor).max(axis=1))).any())


def _fit(
    components: Array, model: StepModel, settings: Settings, zs: Array | None, effort: float
) -> Linearised:
    if not model.is_probed:
        return linearise_by_rule(model, components)
    tolerance = settings.tolerance / effort if effort else math.inf
    if settings.tails is not None and effort:
        # The tails feel a bend that the screen would pass over for the bulk.
        table, worst = probe_as_needed(model, components, _SLIGHT * tolerance)
        return split_for_tails(Linearised(table, model, worst), settings, settings.tails, effort)
    table, worst = probe_as_needed(model, components, tolerance)
    return split_as_needed(Linearised(table, model, worst), settings, zs, effort)
