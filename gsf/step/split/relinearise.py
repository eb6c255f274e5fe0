"""An update by a precise sensor: linearise where the posterior is, and not across the prior.

To make h linear to within a small noise across the whole prior would take countless components.
So the prior is split only until h has no fold within a component. Each is then probed again at its
own posterior, and again at the next, as in the iterated posterior linearisation filter
(García-Fernández, Svensson, Morelande and Särkkä, IEEE Trans. SP 63(20), 2015). What curvature is
left lies along a ridge, and only that is split.
"""

import math

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array
from gsf.kernels.records import FLOOR
from gsf.kernels.stencil import SCREEN
from gsf.step.model.evaluation import Undefined
from gsf.step.settings import HEDGE, Settings
from gsf.step.split.aim import aim
from gsf.step.split.correct import Correction, correct
from gsf.step.split.probe import Linearised, probe_children, with_terms
from gsf.step.split.refine import MARGIN, Candidates, refine, split_round
from gsf.step.split.worth import worth_in_update

_MOST_ROUNDS = 10
_NEAR = 3.0  # squared sds, and one more for each dimension
# Times `max_components`, since the pieces of a ridge are all kept or merged again. The second is
# for many dimensions, where each piece is dear.
_RIDGE_ROOM = 3, 2
_LEAST_NOISE = 0.005  # of the variance of an output
_NO_AIMS = np.empty((0, 0))
_SETTLED = 0.7  # the log of the volume that a posterior may still lose in a round


def unfolded(linear: Linearised, z: Array, settings: Settings) -> Linearised:
    """Split until h is nearly linear beside each component's own spread, as a prediction does.

    Many outputs show the same few folds, so a tolerance that is not eased holds for each two.
    """
    # With more outputs than directions, some of their combinations have no slope, and so no spread.
    plan = linear.model.noisier_plan(_LEAST_NOISE * np.square(linear.slopes).sum(2).min(0))
    plan[FLOOR] = settings.floors[0]
    coarse = linear._replace(
        table=kernels.judge_again(linear.table, plan), model=linear.model._replace(plan=plan)
    )
    effort = min(2 * settings.ease / len(z), 1)
    return refine(coarse, settings, z, effort)._replace(model=linear.model)


def relinearised(
    linear: Linearised, correction: Correction, z: Array, settings: Settings
) -> Linearised | None:
    """Return the components with their last linear models, or None if those do not settle."""
    table, model, _, splits, *_ = linear
    posterior, column = correction.posterior.table, linear.columns.nonlinearity
    allowed = math.log1p(settings.tolerance)
    budget = _RIDGE_ROOM[model.rule.first.stencil == SCREEN] * settings.max_components
    probed, guides = with_terms(linear).table, np.arange(len(table))
    for turn in range(_MOST_ROUNDS):
        if len(table) > 1 and not (kept := posterior[:, 0] > settings.log_negligible).all():
            table, posterior, guides = table[kept], posterior[kept], guides[kept]
        try:
            probed = probe_children(model, posterior, guides, probed, settings.tolerance)
        except Undefined:
            return None
        each = guides = np.arange(len(table))
        table, _ = kernels.rebase(table, probed, each, model.plan, _NO_AIMS)
        posterior = correct(Linearised(table, model), z).posterior.table
        changes = kernels.rebase(posterior, probed, each, model.plan, _NO_AIMS)[1]
        distance, log_shrinking = np.exp(posterior[:, 0]).dot(changes).tolist()
        shares, error, due = kernels.weigh_errors(
            probed, column, posterior, HEDGE, MARGIN * allowed, -math.inf
        )
        result = Linearised(table, model, math.expm1(error), splits)
        # A probe vouches for h only as far out as it went.
        if not distance < _NEAR + model.size:
            continue
        if not error > allowed:
            return result
        if abs(log_shrinking) > _SETTLED:
            continue
        if turn + 1 == _MOST_ROUNDS or len(table) >= budget:
            return result
        aims = aim(settings.criterion, probed, model, due)
        kernels.rebase(table[due], probed, due, model.plan, aims)  # It turns the aims.
        worth = worth_in_update(Linearised(probed[due[shares.argmax()], None], model))
        tried = Candidates(due, shares, aims, worth)
        children, parents, staying = split_round(table, tried, error, allowed, budget, settings)
        if not len(children):
            return result
        splits += len(table) - len(staying)
        guides = np.concatenate([np.delete(each, parents), parents])
        born = kernels.rebase(children, probed, parents, model.plan, _NO_AIMS)[0]
        table = np.concatenate([staying, born])
        posterior = correct(Linearised(table, model), z).posterior.table
    return None
