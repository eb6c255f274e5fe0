"""The posterior of one measurement, by the cheapest way that holds.

An update starts with linear models of the prior's components, split where h bends. It then goes
up `RUNGS`, and takes each one that is due. To add a way, add a rung.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gsf.base.stack import Stack
from gsf.kernels.stencil import SCREEN
from gsf.step.check.attempt import Attempt, attempt_at
from gsf.step.check.audit import is_sound
from gsf.step.check.gate import radius
from gsf.step.check.groups import are_blurred, by_groups
from gsf.step.check.result import Conditioned, as_it_stands
from gsf.step.check.thresholds import DEAR, FAR_OUT, FEW, FOLDED, OUT_OF_REACH, PRECISE, limits_of
from gsf.step.doubt import CONTRADICTING
from gsf.step.model.evaluation import Undefined
from gsf.step.model.measurement import Measurement
from gsf.step.search.sensor import search
from gsf.step.settings import Settings
from gsf.step.split.correct import correct
from gsf.step.split.linearise import linearise, probe_whole, split_as_needed
from gsf.step.split.probe import Linearised
from gsf.step.split.refine import refine
from gsf.step.split.relinearise import relinearised, unfolded


def condition(prior: Stack, measurement: Measurement, settings: Settings) -> Conditioned:
    """Condition on a measurement that is not a gap."""
    z, model = measurement
    if not (model.is_probed and model.is_plain and (whole := probe_whole(prior, model, settings))):
        return verified(prior, measurement, linearise(prior, model, settings, z), settings)
    if whole.nonlinearity > DEAR:
        unsplit = attempt_at(prior, measurement, whole, settings, "unsplit")
        if unsplit.correction.sharpness > PRECISE:
            return climb(unsplit).result
    try:
        linear = split_as_needed(whole, settings, z, 1.0)
    except Undefined:
        linear = linearise(prior, model, settings, z)
    return verified(prior, measurement, linear, settings)


def plainly(prior: Stack, measurement: Measurement, settings: Settings) -> Conditioned | None:
    """Correct each component as it is, or return None if any of them calls for more."""
    z, model = measurement
    if not model.is_probed:
        return verified(prior, measurement, linearise(prior, model, settings, z), settings)
    linear = probe_whole(prior, model, settings)
    if linear is None or not linear.nonlinearity <= settings.tolerance:
        return None
    attempt = attempt_at(prior, measurement, linear, settings, "split")
    return None if True in attempt.causes else as_it_stands(linear, attempt.correction)


def verified(
    prior: Stack, measurement: Measurement, linear: Linearised, settings: Settings
) -> Conditioned:
    """Correct the components, and climb if that may leave too much error."""
    if not measurement.model.is_probed:
        return as_it_stands(linear, correct(linear, measurement.z))
    attempt = attempt_at(prior, measurement, linear, settings, "split")
    if not (True in attempt.causes or linear.splits or linear.met_edge):
        return as_it_stands(linear, attempt.correction)
    return climb(attempt).result


def climb(attempt: Attempt) -> Attempt:
    """Return the last attempt that a rung has made; its `rung` names that one."""
    for rung in RUNGS:
        if rung.is_due(attempt):
            attempt = rung.take(attempt) or attempt
    return attempt


def _is_too_precise_to_split(attempt: Attempt) -> bool:
    causes, linear = attempt.causes, attempt.linear
    is_precise = attempt.correction.sharpness > PRECISE and (causes.unresolved or causes.strained)
    return is_precise and linear.model.is_plain and not linear.met_edge


def _linearise_again(attempt: Attempt) -> Attempt | None:
    """Split only until h has no folds, and linearise at the posterior; None if that fails."""
    z, settings, few = attempt.measurement.z, attempt.settings, len(attempt.prior) <= FEW
    try:
        coarse = attempt.again(unfolded(attempt.linear, z, settings), "folded")
    except Undefined:
        return None
    # Each output may keep some error, but a split should have left two of them none.
    most = FOLDED * (len(z) - 2 * bool(coarse.linear.splits))
    if coarse.causes.unresolved and coarse.linear.nonlinearity > most:
        return coarse
    if (linear := relinearised(coarse.linear, coarse.correction, z, settings)) is None:
        return None
    fine = attempt.again(linear, "linearised again", coarse.correction)
    # What is left is the curvature of a ridge. A search follows that better only in the plane.
    unresolved = fine.causes.unresolved and few and linear.model.size <= 2
    return replace(fine, causes=fine.causes._replace(unresolved=unresolved, sharp=few))


def _was_put_off(attempt: Attempt) -> bool:
    return attempt.rung == "unsplit"


def _split(attempt: Attempt, rung: str = "split", effort: float = 1.0) -> Attempt:
    """Split the prior, for a tolerance that is `effort` times tighter."""
    linear, settings = attempt.linear, attempt.settings
    how = settings.reaching if _is_far_out(attempt) else settings, attempt.measurement.z, effort
    # The screen's look depends on the effort; any other probe of the prior would be the same again.
    if not (linear.splits or linear.met_edge or linear.model.rule.first.stencil == SCREEN):
        with contextlib.suppress(Undefined):
            return attempt.again(refine(linear, *how), rung)
    return attempt.again(linearise(attempt.prior, linear.model, *how), rung)


def _is_far_out(attempt: Attempt) -> bool:
    excess = attempt.correction.surprise - len(attempt.measurement.z)
    is_split = attempt.linear.splits > 0 and len(attempt.prior) <= FEW
    return FAR_OUT[0] < excess < FAR_OUT[1] and is_split and not attempt.settings.expects_surprise


def _effort(attempt: Attempt) -> float:
    """Say how much larger the probe's error is at z, if a tighter split could make up for that."""
    if _is_far_out(attempt):
        return attempt.correction.surprise**2 / 4
    growth = attempt.correction.nis**2 / 4
    is_met = attempt.linear.nonlinearity <= attempt.settings.tolerance
    return growth if attempt.causes.strained and is_met and growth < OUT_OF_REACH else 1.0


def _is_too_coarse_at_z(attempt: Attempt) -> bool:
    return attempt.rung == "split" and _effort(attempt) > 1


def _split_further(attempt: Attempt) -> Attempt:
    return _split(attempt, "split further", _effort(attempt))


def _is_hard(attempt: Attempt) -> bool:
    result, settings = attempt.result, attempt.settings
    # Among many outputs, the audit would not notice that one is a surprise.
    may_hide = result.surprise > limits_of(settings, 1, len(attempt.prior), 1).surprise
    is_crude = result.nonlinearity > settings.tolerance
    return _fails_its_audit(attempt) or is_crude or (may_hide and result.splits > 0)


def _take_groups_apart(attempt: Attempt) -> Attempt | None:
    z, whole = attempt.measurement.z, attempt.result
    if apart := by_groups(attempt.prior, z, attempt.linear, attempt.settings, condition):
        return attempt.replaced_by(apart.with_innovation_of(whole), "by groups")
    return None


def _fails_its_audit(attempt: Attempt) -> bool:
    if attempt.holds is None:  # The audit calls h, so it is made once.
        attempt.holds = _is_beyond_help(attempt) or is_sound(attempt)
    return not attempt.holds


def _is_beyond_help(attempt: Attempt) -> bool:
    """With many parents a search is dear, and cannot mend what the cap or a lost track has done.

    A posterior beyond the cap says little while the prior has room: a weak splitter makes copies.
    """
    count, settings = len(attempt.prior), attempt.settings
    if count <= FEW or settings.expects_surprise or settings.is_vague:
        return count > FEW and settings.expects_surprise
    weights, cap = attempt.result.posterior.weights, settings.max_components
    return 2 * count > cap and bool(weights @ weights * cap < 1)


def _search(attempt: Attempt) -> Attempt | None:
    prior, measurement, settings = attempt.prior, attempt.measurement, attempt.settings
    contradicts = not attempt.result.surprise < radius(CONTRADICTING, len(measurement.z))
    is_needed = attempt.linear.met_edge or contradicts or settings.is_vague
    found = search(prior, measurement, settings, is_needed)
    if found is None or not np.isfinite(found.posterior.log_weights.max()):
        return None
    posterior, log_likelihood = found.posterior.normalised()
    result = attempt.result._replace(
        posterior=posterior,
        log_likelihood=log_likelihood,
        nearest=found.distance,
        nis=found.distance,
        surprise=found.distance,
        is_finite=bool(np.isfinite(posterior.table[:, 1:]).all()),
        searched=True,
        reached=found.reached,
        unseen=found.unseen,
        is_cut_short=found.is_cut_short,
    )
    return attempt.replaced_by(result, "searched")


def _has_lost_modes(attempt: Attempt) -> bool:
    return attempt.causes.unresolved and are_blurred(
        attempt.prior, attempt.linear, attempt.settings
    )


def _own_up(attempt: Attempt) -> Attempt:
    return attempt.replaced_by(attempt.result._replace(unseen=1.0), attempt.rung)


class Rung(NamedTuple):
    """A way to improve on an attempt. It may decline, and return None."""

    is_due: Callable[[Attempt], bool]
    take: Callable[[Attempt], Attempt | None]


RUNGS = (
    Rung(_is_too_precise_to_split, _linearise_again),
    Rung(_was_put_off, _split),
    Rung(_is_too_coarse_at_z, _split_further),
    Rung(_is_hard, _take_groups_apart),
    Rung(_fails_its_audit, _search),
    Rung(_has_lost_modes, _own_up),
)
