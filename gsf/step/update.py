"""An update: condition, gate, truncate and reduce."""

from typing import NamedTuple

import numpy as np

from gsf.base.arrays import read_only
from gsf.mixture import GaussianMixture
from gsf.results import UpdateReport, report_of
from gsf.step.alternatives import shares_of, weigh
from gsf.step.branches import Branch, branches_of, mixture_of
from gsf.step.condition import Conditioned
from gsf.step.doubt import Doubt
from gsf.step.evidence import Evidence, condition_on, width_of
from gsf.step.gate import rejects
from gsf.step.measurement import Measurement, with_gaps
from gsf.step.reduce import check_finite, prune_and_reduce, reduce_branches
from gsf.step.settings import Settings
from gsf.step.truncate import truncate


class Update(NamedTuple):
    """The posterior, and what is now known against it."""

    mixture: GaussianMixture
    report: UpdateReport
    doubt: Doubt


class _Outcome(NamedTuple):
    result: Conditioned
    posterior: GaussianMixture | None = None  # None if the gate rejected the measurement
    pruned: float = 0.0
    log_inside: float = 0.0  # of the posterior's mass within the bounds


def update(prior: GaussianMixture, evidence: Evidence, settings: Settings, doubt: Doubt) -> Update:
    """Take in a measurement."""
    width, count = width_of(evidence), len(prior)
    if isinstance(evidence, Measurement) and width == 0:
        unchanged = (count, count, 0, 0.0, 0.0, False)
        blank = with_gaps(evidence, np.empty(0), np.empty((0, 0)))
        return Update(
            prior, UpdateReport(*unchanged, 0.0, *blank, False, doubtful=doubt.doubtful), doubt
        )

    take_in = _of_one_motion if prior._motions is None else _of_each_motion
    result, posterior, pruned, log_inside = take_in(prior, evidence, settings)
    rejected = posterior is None
    doubt = doubt.after(
        result.misfit - 2 * log_inside, width, rejected, result.reached, result.absence
    )
    cap = settings.max_components
    if result.searched and not rejected and count == cap < len(result.posterior.means) / 2:
        doubt = doubt.squeezed()
    posterior = prior if posterior is None else posterior
    fields = {
        "components_before": count,
        "components_after": len(posterior),
        "splits": result.splits,
        "pruned_weight": pruned,
        "nonlinearity": result.nonlinearity,
        "budget_exhausted": result.nonlinearity > settings.tolerance,
        "log_likelihood": result.log_likelihood + log_inside,
        "innovation": result.innovation,
        "innovation_cov": result.innovation_cov,
        "rejected": rejected,
        "doubtful": doubt.doubtful,
        "origins": result.origins,
    }
    report = report_of(UpdateReport, fields)
    return Update(posterior, report, doubt)


def _of_one_motion(prior: GaussianMixture, evidence: Evidence, settings: Settings) -> _Outcome:
    result, angles = condition_on(prior._stack, evidence, settings), prior._angles
    if rejects(settings.gate, result.nearest, width_of(evidence)):
        return _Outcome(result)
    check_finite(result.posterior, "update")
    stack, log_inside = truncate(result.posterior, angles, settings)
    stack, pruned = prune_and_reduce(
        stack, angles, settings, settings.max_components, result.searched
    )
    posterior = GaussianMixture._of(stack, angles)
    is_idle = len(posterior) == 1 and not result.splits
    return _Outcome(result, posterior._settled() if is_idle else posterior, pruned, log_inside)


def _of_each_motion(prior: GaussianMixture, evidence: Evidence, settings: Settings) -> _Outcome:
    """Treat the motions as alternatives that stay apart."""
    before, angles = branches_of(prior), prior._angles
    results = [condition_on(branch.stack, evidence, settings) for branch in before]
    log_priors = np.array([branch.log_probability for branch in before])
    whole, probabilities = weigh(results, log_priors, settings)
    if results[0].origins is not None:
        whole = whole._replace(
            origins=read_only(probabilities @ np.array([r.origins for r in results]))
        )
    if rejects(settings.gate, whole.nearest, width_of(evidence)):
        return _Outcome(whole)
    possible, after = whole.log_likelihood > -np.inf, []
    for branch, result in zip(before, results, strict=True):
        check_finite(result.posterior, "update")
        stack, log_inside = truncate(result.posterior, angles, settings)
        log_share = result.log_likelihood - whole.log_likelihood if possible else 0.0
        after.append(Branch(branch.motion, branch.log_probability + log_share + log_inside, stack))
    log_masses = np.array([branch.log_probability for branch in after])
    after, pruned = reduce_branches(after, angles, settings, whole.searched)
    posterior = mixture_of(after, len(prior._motions or ()), angles)
    log_inside = 0.0 if settings.bounds is None else float(np.logaddexp.reduce(log_masses))
    return _Outcome(whole, posterior, float(shares_of(log_masses) @ pruned), log_inside)
