"""A prediction: linearise, push each component through its linear model, and reduce."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf import kernels
from gsf.base import merging
from gsf.base.angles import narrowed
from gsf.base.chart import charted
from gsf.base.stack import Stack
from gsf.step.alternatives.branches import Branch, branch_of, join_branches, share_cap
from gsf.step.continuous.dynamics import dynamics_of
from gsf.step.continuous.flow import Tally
from gsf.step.continuous.legs import Course, between_legs, next_leg
from gsf.step.model.binding import StepModel, check_process_noise, motion_model
from gsf.step.model.compound import MotionSpec, SwitchingSpec, inputs_for, plain_motions
from gsf.step.model.continuous import Equation, ExactSpec, check_sizes, standstill
from gsf.step.reduce import overflow, reduce
from gsf.step.runaways import STRETCH, runaways
from gsf.step.settings import HEDGE, Settings
from gsf.step.shortfall import Shortfall
from gsf.step.split.linearise import linearise
from gsf.step.split.probe import Linearised
from gsf.step.split.tails import after_merging
from gsf.step.split.worth import eased
from gsf.step.truncate import truncate

# Switching doubles the components at every step, and most are near copies; so it merges at a loss
# this many times the usual.
_SWITCHING_LOSS = 4.0
# Components that are left wide err at later steps too, while a merge errs once.
_MERGING_GAIN = 3.0
# An f that shrinks volumes, as on a chaotic attractor, soon flattens what a merge has thickened.
# Keeping components thin would waste the cap, so widths under this share of the variance are free.
_BLUR = 0.1


class Prediction(NamedTuple):
    """The predicted mixture, and how it came about."""

    stack: Stack
    splits: int
    nonlinearity: float
    budget_exhausted: bool
    pruned: float
    linear: Linearised | None = None  # unless the motion switches
    shortfall: Shortfall = Shortfall()  # in the tails, if they were split for
    memory: float = 1.0  # the share of an earlier shortfall that is left
    log_inside: float = 0.0  # of the mass that was within the bounds
    start: float = 0.0  # the time, if the motion depends on it
    legs: int = 1  # `linear` is that of the last


def predict(
    prior: Stack,
    motion: MotionSpec,
    dt: float,
    inputs: Mapping[str, Any],
    settings: Settings,
    answers: list[Any] | None = None,
    start: float = 0.0,
    edge: Any = None,
) -> Prediction:
    """Move a mixture on by `dt`, from the time `start`. For `answers` and `edge`, see `Call`."""
    if isinstance(motion, SwitchingSpec):
        return _switch(prior, motion, start, dt, inputs, settings, edge)
    if isinstance(motion, Equation):
        return _total(legs_of(prior, motion, start, dt, inputs, eased(settings, prior), edge))
    model = motion_model(motion, dt, inputs, settings, edge)
    model = model.with_call(answers=answers) if answers else model
    return push(prior, model, eased(settings, prior, model))


def check_motion(motion: MotionSpec, settings: Settings) -> None:
    """Refuse a motion that does not fit the filter, as far as that shows before a step."""
    motions = plain_motions(motion)
    if len(motions) > settings.max_components:
        raise ValueError(
            f"max_components={settings.max_components} is too few for {len(motions)} motions: "
            "each needs a component of its own"
        )
    for spec in motions:
        if isinstance(spec, Equation | ExactSpec):
            check_sizes(spec, settings.dim, settings.quaternions)
        elif spec.noise is not None:
            check_process_noise(spec, spec.noise, settings)


def legs_of(
    stack: Stack,
    equation: Equation,
    start: float,
    dt: float,
    inputs: Mapping[str, Any],
    settings: Settings,
    edge: Any,
    effort: float = 1.0,
) -> Iterator[Prediction]:
    """Yield the legs of a prediction by an equation; see `gsf.step.continuous`."""
    if not dt:
        still = standstill(settings.dim, settings.quaternions)
        yield push(stack, motion_model(still, dt, {}, settings, edge), settings)
        return
    dynamics = dynamics_of(equation, start, dt, inputs, settings)
    course = Course(dynamics, abs(dt), settings, effort, Tally())
    left = length = abs(dt)
    while left:
        linear, left, length = next_leg(course, stack, left, length, edge)
        leg = _pushed(linear, len(stack), between_legs(settings) if left else settings)
        stack = charted(leg.stack, edge and linear.model.call.edge.after)
        if edge is not None and not left:
            edge.references = stack.chart.references
        yield leg._replace(start=start, budget_exhausted=leg.nonlinearity > settings.tolerance)


def _total(legs: Iterator[Prediction]) -> Prediction:
    """Join the legs of a prediction."""
    whole = next(legs)
    for leg in legs:
        whole = leg._replace(
            splits=whole.splits + leg.splits,
            nonlinearity=max(whole.nonlinearity, leg.nonlinearity),
            budget_exhausted=whole.budget_exhausted or leg.budget_exhausted,
            pruned=whole.pruned + (1 - whole.pruned) * leg.pruned,
            shortfall=whole.shortfall.then(leg.shortfall, leg.memory),
            log_inside=whole.log_inside + leg.log_inside,
            memory=whole.memory * leg.memory,
            legs=whole.legs + 1,
        )
    return whole


def push(stack: Stack, model: StepModel, settings: Settings) -> Prediction:
    """Return the mixture of a model's outputs."""
    merged = _pushed(linearise(stack, model, settings), len(stack), settings)
    bends, merges, _ = merged.shortfall
    if merges <= max(1, _MERGING_GAIN * bends):
        return merged
    # The merge has cost the tails more than the room beyond the cap may have gained.
    within_cap = settings.within_cap
    unmerged = _pushed(linearise(stack, model, within_cap), len(stack), within_cap)
    return unmerged if _MERGING_GAIN * unmerged.shortfall.error < merges else merged


def _pushed(linear: Linearised, parents: int, settings: Settings) -> Prediction:
    pushed, log_inside, linear, lost = outputs_of(linear, settings)
    # Merging what was just split would undo it, so a prediction reduces only when over the cap.
    # Then it is best to go on: noise makes near copies, and each would take room in the update.
    whole, shortfall = pushed, linear.shortfall
    if len(pushed.table) > settings.max_components:
        if settings.is_final and settings.reducer is None and parents == linear.splits == 1:
            pushed = merging.halved(pushed, settings.max_components, settings.merge_hedge)
        elif settings.may_merge_early and settings.reducer is None and _dissipates(linear):
            pushed = merging.merge_blurred(pushed, settings.max_components, _BLUR, HEDGE)
        pushed = reduce(pushed, settings, settings.max_components, settings.negligible_loss)
        shortfall = after_merging(shortfall, whole, pushed, settings)
    left = linear.nonlinearity
    memory = 1.0 if settings.tails is None else _memory(linear, pushed)
    is_short = left > settings.tolerance
    return Prediction(
        pushed, linear.splits, left, is_short, lost, linear, shortfall, memory, log_inside
    )


def _memory(linear: Linearised, pushed: Stack) -> float:
    """Return the share of the earlier steps' error that this step's noise has not washed out."""
    noise, whole = linear.model.added.peak_cov.diagonal(), pushed.moments()[1].diagonal()
    return 1 - float(np.min(noise[whole > 0] / whole[whole > 0], initial=1.0))


def _dissipates(linear: Linearised) -> bool:
    """Say whether f halves the volume of a component, with no noise to restore it."""
    added = linear.model.added
    if linear.model.inside is not None or added.covs.any() or not added.singular:
        return False
    return bool(
        2 * abs(np.linalg.det(linear.slopes[0])) < linear.stack.factors[0].diagonal().prod()
    )


def outputs_of(linear: Linearised, settings: Settings) -> tuple[Stack, float, Linearised, float]:
    """Return the outputs unreduced, and the log of their mass within the bounds.

    Also returns the linear models that gave them, and the weight that ran away.
    """
    model, lost = linear.model, 0.0
    table, contrast = kernels.predict(linear.table, model.plan)
    # One step may stretch a true tail that far, but over many it is a blow-up.
    goes_on = not settings.is_final or (settings.tails is not None and settings.tails.steps > 1)
    is_suspect = not contrast <= STRETCH and model.is_probed and goes_on
    if is_suspect and (away := runaways(linear)).any():
        kept, _, log_kept = kernels.prune(linear.table[~away], -math.inf)
        linear, lost = linear._replace(table=kept), -math.expm1(log_kept)
        if settings.tails is not None and lost > settings.tails.negligible:
            raise OverflowError(f"f carries a weight of {lost:.1g} far off")
        table, contrast = kernels.predict(kept, model.plan)
    if math.isnan(contrast):
        raise overflow("prediction")
    pushed, log_inside = truncate(Stack(table, model.call.output_angles), settings)
    return narrowed(pushed), log_inside, linear, lost


def _switch(
    prior: Stack,
    switching: SwitchingSpec,
    start: float,
    dt: float,
    inputs: Mapping[str, Any],
    settings: Settings,
    edge: Any,
) -> Prediction:
    """Let every component switch to every motion, and move it by that one."""
    shared = inputs_for(switching.motions, inputs)
    entering = arrivals(prior, switching, dt, settings)
    branches, splits, left, pruned, bends, needed = [], 0, 0.0, 0.0, 0.0, 0.0
    for (number, log_probability, stack), effort in entering:
        motion, own = switching.motions[number], shared[number]
        linear: Linearised | Prediction
        if isinstance(motion, Equation):
            linear = _total(legs_of(stack, motion, start, dt, own, settings, edge, effort))
            pushed, log_inside, lost = linear.stack, linear.log_inside, linear.pruned
        else:
            model = motion_model(motion, dt, own, settings, edge)
            linear = linearise(stack, model, settings, None, effort)
            pushed, log_inside, _, lost = outputs_of(linear, settings)
        pruned += math.exp(log_probability) * lost
        branches.append(Branch(number, log_probability + log_inside, pushed))
        splits += linear.splits
        left += math.exp(log_probability) * linear.nonlinearity
        bends, needed = max(bends, linear.shortfall.bends), needed + linear.shortfall.needed
    count, shortfall = len(switching.motions), Shortfall(bends=bends, needed=needed)
    stack = join_branches(_within_cap(branches, settings), count)
    if settings.tails is not None:
        shortfall = after_merging(shortfall, join_branches(branches, count), stack, settings)
    is_short = left > len(entering) * settings.tolerance
    return Prediction(stack, splits, left, is_short, pruned, None, shortfall, start=start)


def arrivals(
    prior: Stack, switching: SwitchingSpec, dt: float, settings: Settings
) -> list[tuple[Branch, float]]:
    """Return for each motion the components that it is to move, and the effort that they earn."""
    entering = _within_cap(_unmerged(prior, switching, dt), settings)
    return [(each, max(math.exp(each.log_probability), 0.5 / len(entering))) for each in entering]


def _unmerged(prior: Stack, switching: SwitchingSpec, dt: float) -> list[Branch]:
    """Return for each motion the components that switch to it, or stay with it."""
    transition = switching.chances(dt)
    if prior.motions is None:
        chances = (switching.start @ transition).tolist()
        return [Branch(j, math.log(chance), prior) for j, chance in enumerate(chances) if chance]
    branches = []
    for j, chances in enumerate(transition.T.tolist()):
        table, start = prior.table.copy(), 0
        for count, chance in zip(prior.motions, chances, strict=True):
            table[start : start + count, 0] += math.log(chance) if chance else -math.inf
            start += count
        if len((branch := branch_of(j, table, prior.angles)).stack.table):
            branches.append(branch)
    return branches


def _within_cap(branches: list[Branch], settings: Settings) -> list[Branch]:
    caps, loss = share_cap(branches, settings.max_components), settings.negligible_loss
    return [
        Branch(*branch[:2], reduce(branch.stack, settings, cap, _SWITCHING_LOSS * loss))
        if len(branch.stack) > cap
        else branch
        for branch, cap in zip(branches, caps, strict=True)
    ]
