"""An update: linearise, correct, gate and reduce."""

import numpy as np

from gsf.mixture import GaussianMixture
from gsf.results import UpdateReport
from gsf.step.correct import correct
from gsf.step.gate import rejects
from gsf.step.linearise import linearise
from gsf.step.measurement import Measurement, with_gaps
from gsf.step.reduce import check_finite, prune_and_reduce
from gsf.step.settings import Settings


def update(
    prior: GaussianMixture, measurement: Measurement, settings: Settings
) -> tuple[GaussianMixture, UpdateReport]:
    """Condition a mixture on a measurement."""
    z, model = measurement
    if len(z) == 0:
        blank = with_gaps(measurement, np.empty(0), np.empty((0, 0)))
        return prior, UpdateReport(len(prior), len(prior), 0, 0.0, 0.0, False, 0.0, *blank, False)

    linear = linearise(prior._stack, model, settings, z)
    correction = correct(linear, measurement, settings)
    rejected = rejects(settings.gate, correction.nearest, len(z))
    posterior, pruned = prior, 0.0
    if not rejected:
        check_finite(correction.posterior, "update")
        stack, pruned = prune_and_reduce(correction.posterior, prior._angles, settings)
        posterior = GaussianMixture._of(stack, prior._angles)
    innovation, innovation_cov = with_gaps(
        measurement, correction.innovation, correction.innovation_cov
    )
    return posterior, UpdateReport(
        components_before=len(prior),
        components_after=len(posterior),
        splits=linear.splits,
        pruned_weight=pruned,
        nonlinearity=linear.nonlinearity,
        budget_exhausted=linear.budget_exhausted,
        log_likelihood=correction.log_likelihood,
        innovation=innovation,
        innovation_cov=innovation_cov,
        rejected=rejected,
    )
