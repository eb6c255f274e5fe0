"""The posterior of one measurement, by the cheapest way that holds.

The rungs are a plain correction; a split of the prior, or for a precise sensor linearising again
at the posterior; and a search. The audit says whether to climb to the last.
"""

import contextlib

import numpy as np

from gsf.base.stack import Stack
from gsf.kernels.stencil import SCREEN
from gsf.step.check.audit import FEW, Attempt, causes_for, is_sound, limits_of
from gsf.step.check.gate import radius
from gsf.step.check.groups import are_blurred, by_groups
from gsf.step.check.result import Conditioned, as_it_stands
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

# A sensor is precise if the innovation's variance is this many times that of its noise. From the
# second's nonlinearity on, it is then cheaper to linearise again than to split.
_PRECISE, _DEAR = 200.0, 1.0
_OUT_OF_REACH = 100.0  # the growth of the probe's error, where z is beyond any split
_FOLDED = 0.3  # the nonlinearity of an output, beside a quarter of its spread
_LASTING, _REPEATS = 0.3, 4.0
_NO_SELECTION = 0.01  # nats


def condition(prior: Stack, measurement: Measurement, settings: Settings) -> Conditioned:
    """Condition on a measurement that is not a gap."""
    (z, model), linear = measurement, None
    if model.is_probed and model.is_plain and (first := probe_whole(prior, model, settings)):
        if first.nonlinearity > _DEAR and (whole := correct(first, z)).sharpness > _PRECISE:
            causes = causes_for(prior, first, whole, settings)
            attempt = Attempt(prior, z, first, whole, causes)
            return _audited(attempt, measurement, settings, is_unsplit=True)
        with contextlib.suppress(Undefined):
            linear = split_as_needed(first, settings, z, 1.0)
    linear = linear or linearise(prior, model, settings, z)
    return verified(prior, measurement, linear, settings)


def plainly(prior: Stack, measurement: Measurement, settings: Settings) -> Conditioned | None:
    """Correct each component as it is, or return None if any of them calls for more."""
    z, model = measurement
    linear = (
        probe_whole(prior, model, settings)
        if model.is_probed
        else linearise(prior, model, settings, z)
    )
    if linear is None or linear.met_edge or not linear.nonlinearity <= settings.tolerance:
        return None
    correction = correct(linear, z)
    if model.is_probed and True in causes_for(prior, linear, correction, settings):
        return None
    return as_it_stands(linear, correction)


def verified(
    prior: Stack, measurement: Measurement, linear: Linearised, settings: Settings
) -> Conditioned:
    """Correct the components, and do more if that leaves too much error."""
    z, model = measurement
    correction = correct(linear, z)
    if not model.is_probed:
        return as_it_stands(linear, correction)
    causes = causes_for(prior, linear, correction, settings)
    if not (True in causes or linear.splits or linear.met_edge):
        return as_it_stands(linear, correction)
    return _audited(Attempt(prior, z, linear, correction, causes), measurement, settings)


def _audited(
    attempt: Attempt, measurement: Measurement, settings: Settings, is_unsplit: bool = False
) -> Conditioned:
    """Climb the rungs above a first attempt, whose splits may have been put off."""
    prior, z, _, correction, causes = attempt[:5]
    better = None
    if correction.sharpness > _PRECISE and (causes.unresolved or causes.strained):
        better = _linearised_again(attempt, settings)
    attempt = better or _split_further(attempt, settings, is_unsplit)
    result = _result_of(attempt, settings)
    # With many parents a search is dear, and it cannot mend what the cap or a lost track has done.
    is_futile = len(prior) > FEW and (
        settings.expects_surprise or _is_beyond_the_cap(prior, result, settings)
    )
    stands = is_futile or is_sound(attempt, settings)
    # Among many outputs, the audit would not notice that one is a surprise.
    may_hide = result.splits and result.surprise > limits_of(settings, 1, len(prior), 1).surprise
    is_hard = not stands or may_hide or result.nonlinearity > settings.tolerance
    if is_hard and (apart := by_groups(prior, z, attempt.linear, settings, condition)):
        return apart._replace(innovation=result.innovation, innovation_cov=result.innovation_cov)
    if stands:
        return result
    is_needed = attempt.linear.met_edge or not result.surprise < radius(CONTRADICTING, len(z))
    found = search(prior, measurement, settings, is_needed)
    if found is None or not np.isfinite(found.posterior.log_weights.max()):
        return result
    posterior, log_likelihood = found.posterior.normalised()
    return result._replace(
        posterior=posterior,
        log_likelihood=log_likelihood,
        nearest=found.distance,
        nis=found.distance,
        surprise=found.distance,
        is_finite=bool(np.isfinite(posterior.table[:, 1:]).all()),
        searched=True,
        reached=found.reached,
        unseen=1.0 if are_blurred(prior, attempt.linear, settings) else found.unseen,
        is_cut_short=found.is_cut_short,
    )


def _attempt(last: Attempt, linear: Linearised, settings: Settings) -> Attempt:
    correction = correct(linear, last.z)
    causes = causes_for(last.prior, linear, correction, settings)
    return Attempt(last.prior, last.z, linear, correction, causes)


def _split_further(attempt: Attempt, settings: Settings, is_unsplit: bool) -> Attempt:
    """Make the splits that were put off, or tighter ones where z is a few sds out."""
    linear, correction, effort = attempt.linear, attempt.correction, 1.0
    if attempt.causes.strained and linear.nonlinearity <= settings.tolerance:
        effort = growth if (growth := correction.nis**2 / 4) < _OUT_OF_REACH else 1.0
    if effort == 1 and not is_unsplit:
        return attempt
    # The screen's look depends on the effort; any other probe of the prior would be the same again.
    if not (linear.splits or linear.met_edge or linear.model.rule.first.stencil == SCREEN):
        with contextlib.suppress(Undefined):
            return _attempt(attempt, refine(linear, settings, attempt.z, effort), settings)
    linear = linearise(attempt.prior, linear.model, settings, attempt.z, effort)
    return _attempt(attempt, linear, settings)


def _linearised_again(attempt: Attempt, settings: Settings) -> Attempt | None:
    """Take the way of a precise sensor, or return None if splitting is the better one after all."""
    z, model, few = attempt.z, attempt.linear.model, len(attempt.prior) <= FEW
    if not model.is_plain or attempt.linear.met_edge:
        return None
    try:
        coarse = _attempt(attempt, unfolded(attempt.linear, z, settings), settings)
    except Undefined:
        return None
    # Where the error is too spread to split, each output may keep some.
    if coarse.causes.unresolved and (
        coarse.linear.splits or coarse.linear.nonlinearity > _FOLDED * len(z)
    ):
        return coarse._replace(is_crude=True)
    if (linear := relinearised(coarse.linear, coarse.correction, z, settings)) is None:
        return None
    fine = _attempt(attempt, linear, settings)
    surprise = max(fine.correction.surprise, coarse.correction.surprise)
    correction = fine.correction._replace(surprise=surprise)
    causes = causes_for(attempt.prior, linear, correction, settings)
    # What is left is the curvature of a ridge. A search follows that better only in the plane.
    causes = causes._replace(unresolved=causes.unresolved and few and model.size <= 2, sharp=few)
    return fine._replace(correction=correction, causes=causes, predicted=coarse.correction)


def _result_of(attempt: Attempt, settings: Settings) -> Conditioned:
    linear = attempt.linear
    result = as_it_stands(linear, attempt.correction)
    if attempt.predicted is not None:  # A model that holds at the posterior cannot predict z.
        whole = as_it_stands(linear, attempt.predicted)
        result = result._replace(
            innovation=whole.innovation,
            innovation_cov=whole.innovation_cov,
            exact_nis=whole.exact_nis,
        )
    if linear.nonlinearity > 1:
        result = result._replace(selects=_selection(linear, result.posterior) > _NO_SELECTION)
    is_declined = (
        linear.model.rule.first.stencil == SCREEN and len(linear.table) <= settings.max_components
    )
    if is_declined and linear.nonlinearity > _LASTING:
        # An error that no split removes comes again at the next update, as noise would not. Taken
        # at its own size each time, it would leave the filter far too sure.
        table, columns, left = linear.table.copy(), linear.columns, linear.nonlinearities
        table[:, columns.residual : columns.unit] *= (1 + _REPEATS * left / (1 + left))[:, None]
        result = result._replace(
            posterior=correct(linear._replace(table=table), attempt.z).posterior
        )
    return result


def _selection(linear: Linearised, posterior: Stack) -> float:
    """Return the divergence of the components' weights from those that they had before."""
    weights = posterior.weights.reshape(len(linear.table), -1).sum(axis=1)
    held = weights > 0
    return float(weights[held] @ (np.log(weights[held]) - linear.table[held, 0]))


def _is_beyond_the_cap(prior: Stack, result: Conditioned, settings: Settings) -> bool:
    """Say whether the posterior is spread over more components than can be kept.

    That says little if the prior has room to spare: a weak splitter makes many near copies.
    """
    weights, cap = result.posterior.weights, settings.max_components
    return 2 * len(prior) > cap and bool(weights @ weights * cap < 1)
