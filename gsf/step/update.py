"""An update: condition, gate, truncate and reduce."""

from typing import NamedTuple

import numpy as np

from gsf.mixture import GaussianMixture
from gsf.results import UpdateReport
from gsf.step.condition import condition
from gsf.step.doubt import Doubt
from gsf.step.gate import rejects
from gsf.step.measurement import Measurement, with_gaps
from gsf.step.reduce import check_finite, prune_and_reduce
from gsf.step.settings import Settings
from gsf.step.truncate import truncate


class Update(NamedTuple):
    """The posterior, and what is now known against it."""

    mixture: GaussianMixture
    report: UpdateReport
    doubt: Doubt


def update(
    prior: GaussianMixture, measurement: Measurement, settings: Settings, doubt: Doubt
) -> Update:
    """Take in a measurement."""
    width, angles, count = len(measurement.z), prior._angles, len(prior)
    if width == 0:
        blank = with_gaps(measurement, np.empty(0), np.empty((0, 0)))
        idle = (count, count, 0, 0.0, 0.0, False)
        return Update(
            prior, UpdateReport(*idle, 0.0, *blank, False, doubtful=doubt.doubtful), doubt
        )

    result = condition(prior._stack, measurement, settings)
    rejected = rejects(settings.gate, result.nearest, width)
    posterior, pruned, log_inside = prior, 0.0, 0.0
    if not rejected:
        check_finite(result.posterior, "update")
        stack, log_inside = truncate(result.posterior, angles, settings)
        stack, pruned = prune_and_reduce(stack, angles, settings, fitted=result.searched)
        posterior = GaussianMixture._of(stack, angles)
    doubt = doubt.after(result.misfit - 2 * log_inside, width, rejected, result.reached)
    innovation, innovation_cov = with_gaps(measurement, result.innovation, result.innovation_cov)
    report = UpdateReport(
        components_before=count,
        components_after=len(posterior),
        splits=result.linear.splits,
        pruned_weight=pruned,
        nonlinearity=result.linear.nonlinearity,
        budget_exhausted=result.linear.budget_exhausted,
        log_likelihood=result.log_likelihood + log_inside,
        innovation=innovation,
        innovation_cov=innovation_cov,
        rejected=rejected,
        doubtful=doubt.doubtful,
    )
    return Update(posterior, report, doubt)
