"""An update: condition, gate, truncate and reduce."""

import math

import numpy as np

from gsf.base.angles import narrowed
from gsf.base.arrays import read_only
from gsf.base.quiet import quietly
from gsf.base.stack import Stack
from gsf.results import UpdateReport, report_of
from gsf.step.alternatives.branches import Branch, branches_of, join_branches
from gsf.step.alternatives.evidence import Evidence, condition_on, refuse_if_impossible, width_of
from gsf.step.alternatives.weighing import weigh
from gsf.step.check.gate import rejects
from gsf.step.check.ladder import plainly
from gsf.step.check.result import Conditioned
from gsf.step.doubt import Doubt
from gsf.step.likelihood import flat
from gsf.step.model.measurement import Gap, Measurement, no_innovation
from gsf.step.reduce import overflow, prune_and_reduce, reduce_branches
from gsf.step.settings import Settings
from gsf.step.split.worth import eased
from gsf.step.truncate import truncate

# The result; the posterior, or None if the gate rejected the measurement; the weight that was
# pruned; and the log of the posterior's mass within the bounds.
_Outcome = tuple[Conditioned, Stack | None, float, float]
_MOST_UNSEEN = 0.1


@quietly
def update(
    prior: Stack, evidence: Evidence | Gap, settings: Settings, doubt: Doubt
) -> tuple[Stack, UpdateReport, Doubt]:
    """Take in a measurement; return the posterior, the report, and the doubt after it."""
    count = len(prior.table)
    if isinstance(evidence, Gap):
        unchanged = count, count, 0, 0.0, 0.0, False, 0.0, *no_innovation(evidence.width), False
        return prior, UpdateReport(*unchanged, doubtful=doubt.doubtful), doubt

    width, take_in = width_of(evidence), _of_each_motion if prior.motions else _of_one_motion
    if isinstance(evidence, Measurement):
        settings = eased(settings, prior, evidence.model)
    if doubt.expects_surprise:
        settings = settings.after_contradictions
    result, posterior, pruned, log_inside = take_in(narrowed(prior), evidence, width, settings)
    if result.log_likelihood == -math.inf:
        refuse_if_impossible(evidence)
    if result.met_flat:
        doubt = doubt.warned("flat", flat.WARNING)
    if rejected := posterior is None:
        posterior, doubt = prior, doubt.after_rejection()
    else:
        crowding, nis = _crowding(result, posterior, settings), result.nis - 2 * log_inside
        nis = max(nis, result.surprise) if doubt.crowded else nis
        doubt = doubt.after_move(prior, posterior, _is_shaped(result, posterior))
        doubt = doubt.after(nis, width, result.reached, result.absence, crowding)
    assert posterior is not None
    lacks_room = result.is_cut_short or result.is_overfull
    fields = {
        "components_before": count,
        "components_after": len(posterior.table),
        "splits": result.splits,
        "pruned_weight": pruned,
        "nonlinearity": result.nonlinearity,
        "budget_exhausted": result.nonlinearity > settings.tolerance or lacks_room,
        "log_likelihood": result.log_likelihood + log_inside,
        "innovation": result.innovation,
        "innovation_cov": result.innovation_cov,
        "rejected": rejected,
        "doubtful": doubt.doubtful,
        "origins": result.origins,
        "_nis": result.exact_nis,  # for a `Track`
    }
    return posterior, report_of(UpdateReport, fields), doubt


def _crowding(result: Conditioned, reduced: Stack, settings: Settings) -> float:
    """Say how far a posterior is beyond the cap: it fills it, and its components are crude.

    That loses no mode unless z chooses among them, which a constraint does not. But a search
    that missed many modes has lost them at once.
    """
    if result.unseen > _MOST_UNSEEN:
        return math.inf
    is_crude = result.nonlinearity > 1 and result.selects and not result.searched
    if not is_crude or not len(result.posterior) > len(reduced) >= settings.max_components:
        return 0.0
    return min(math.log(result.nonlinearity), 2.0)


def _is_shaped(result: Conditioned, posterior: Stack) -> bool:
    """Say whether splits, merges or a likelihood have had a hand in a posterior."""
    is_merged = 1 < len(posterior.table) < len(result.posterior.table)
    return bool(result.splits or result.searched or result.is_fine or is_merged)


def _of_one_motion(prior: Stack, evidence: Evidence, width: int, settings: Settings) -> _Outcome:
    result = condition_on(prior, evidence, settings)
    if rejects(settings.gate, result.nearest, width):
        return result, None, 0.0, 0.0
    if not result.is_finite:
        raise overflow("update")
    stack, log_inside = truncate(result.posterior, settings)
    settings = settings.finer if result.is_fine else settings
    stack, pruned = prune_and_reduce(stack, settings, settings.max_components, result.searched)
    return result, stack, pruned, log_inside


def _of_each_motion(prior: Stack, evidence: Evidence, width: int, settings: Settings) -> _Outcome:
    """Treat the motions as alternatives that stay apart."""
    whole, after = _together(prior, evidence, settings) or _apart(prior, evidence, settings)
    if rejects(settings.gate, whole.nearest, width):
        return whole, None, 0.0, 0.0
    if not whole.is_finite:
        raise overflow("update")
    log_inside = 0.0
    if settings.bounds is not None:
        cuts = [truncate(branch.stack, settings) for branch in after]
        after = [
            Branch(motion, log_probability + log_kept, stack)
            for (motion, log_probability, _), (stack, log_kept) in zip(after, cuts, strict=True)
        ]
        log_inside = float(np.logaddexp.reduce([branch.log_probability for branch in after]))
    settings = settings.finer if whole.is_fine else settings
    after, pruned = reduce_branches(after, settings, whole.searched)
    return whole, join_branches(after, len(prior.motions or ())), pruned, log_inside


def _together(
    prior: Stack, evidence: Evidence, settings: Settings
) -> tuple[Conditioned, list[Branch]] | None:
    """Correct all motions' components at once, if none needs more and so each keeps its place."""
    if not isinstance(evidence, Measurement) or not evidence.model.is_plain:
        return None
    if (whole := plainly(prior, evidence, settings)) is None or not math.isfinite(
        whole.log_likelihood
    ):
        return None
    after = branches_of(Stack(whole.posterior.table, prior.angles, prior.motions))
    return (whole, after) if all(len(branch.stack.table) for branch in after) else None


def _apart(
    prior: Stack, evidence: Evidence, settings: Settings
) -> tuple[Conditioned, list[Branch]]:
    before = branches_of(prior)
    results = [condition_on(branch.stack, evidence, settings) for branch in before]
    log_priors = np.array([branch.log_probability for branch in before])
    whole, probabilities = weigh(results, log_priors, settings)
    if results[0].origins is not None:
        origins = probabilities @ np.array([result.origins for result in results])
        whole = whole._replace(origins=read_only(origins))
    possible, after = whole.log_likelihood > -math.inf, []
    for (motion, log_probability, _), result in zip(before, results, strict=True):
        log_share = result.log_likelihood - whole.log_likelihood if possible else 0.0
        after.append(Branch(motion, log_probability + log_share, result.posterior))
    return whole._replace(is_finite=all(result.is_finite for result in results)), after
