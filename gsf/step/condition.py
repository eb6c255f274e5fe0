"""The posterior of one measurement: by splitting the prior, or if that fails by a search."""

from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, Stack, normalised
from gsf.models import LinearMap
from gsf.step.audit import care_needed, is_sound
from gsf.step.correct import correct
from gsf.step.linearise import linearise
from gsf.step.measurement import Measurement
from gsf.step.search.posterior import search
from gsf.step.settings import Settings
from gsf.step.split import Linearised


class Conditioned(NamedTuple):
    """A posterior before its reduction, and how well the measurement fitted."""

    posterior: Stack
    log_likelihood: float
    innovation: Array
    innovation_cov: Array
    nearest: float  # the squared Mahalanobis distance that the gate judges
    misfit: float  # that of the components that the posterior rests on
    linear: Linearised
    searched: bool = False
    reached: bool = True  # false if the posterior could be neither confirmed nor found


def condition(prior: Stack, measurement: Measurement, settings: Settings) -> Conditioned:
    """Condition on a measurement that is not a gap."""
    z, model = measurement
    linear = linearise(prior, model, settings, z)
    correction = correct(linear, measurement, settings)
    probed = settings.splitter is not None and not isinstance(model.call.function, LinearMap)
    if probed and (care := care_needed(linear, correction, settings)) > 1:
        linear = linearise(prior, model, settings, z, care)
        correction = correct(linear, measurement, settings)
    result = Conditioned(
        correction.posterior,
        correction.log_likelihood,
        correction.innovation,
        correction.innovation_cov,
        correction.nearest,
        correction.misfit,
        linear,
    )
    if not probed or is_sound(prior, measurement, linear, correction, settings):
        return result
    found = search(prior, measurement, settings)
    if found is None or not np.isfinite(found.posterior.log_weights.max()):
        return result
    posterior, log_likelihood = normalised(found.posterior)
    return result._replace(
        posterior=posterior,
        log_likelihood=log_likelihood,
        nearest=found.distance,
        misfit=found.distance,
        searched=True,
        reached=found.reached,
    )
