"""The posterior of one measurement: by splitting the prior, or if that fails by a search."""

from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array, Stack, normalised
from gsf.kernels.records import Correction
from gsf.models import LinearMap
from gsf.step.audit import care_needed, is_sound
from gsf.step.correct import correct
from gsf.step.linearise import StepModel, linearise
from gsf.step.measurement import Measurement, with_gaps
from gsf.step.search.posterior import search
from gsf.step.settings import Settings
from gsf.step.split import Linearised


class Conditioned(NamedTuple):
    """A posterior before its reduction, and how well the measurement fitted."""

    posterior: Stack
    log_likelihood: float
    innovation: Array  # at the full size of z
    innovation_cov: Array
    nearest: float  # the squared Mahalanobis distance that the gate judges
    misfit: float  # that of the components that the posterior rests on
    splits: int
    nonlinearity: float
    searched: bool = False
    reached: bool = True  # false if the posterior could be neither confirmed nor found
    origins: Array | None = None
    absence: float = 0.0  # if a scan lacks the target, −log of the chance of that


def condition(prior: Stack, measurement: Measurement, settings: Settings) -> Conditioned:
    """Condition on a measurement that is not a gap."""
    linear = linearise(prior, measurement.model, settings, measurement.z[None])
    return verified(prior, measurement, linear, settings, settings.slack)


def is_probed(model: StepModel, settings: Settings) -> bool:
    """Say whether a model is split and audited, and not just linearised."""
    return settings.splitter is not None and not isinstance(model.call.function, LinearMap)


def verified(
    prior: Stack, measurement: Measurement, linear: Linearised, settings: Settings, slack: float
) -> Conditioned:
    """Correct the components, and search if that leaves over `slack` times the usual error."""
    correction = correct(linear, measurement, settings)
    if not is_probed(measurement.model, settings):
        return as_it_stands(measurement, linear, correction)
    if (care := care_needed(linear, correction, settings, slack)) > 1:
        linear = linearise(prior, measurement.model, settings, measurement.z[None], care)
        correction = correct(linear, measurement, settings)
    result = as_it_stands(measurement, linear, correction)
    if is_sound(prior, measurement, linear, correction, settings, slack):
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


def as_it_stands(
    measurement: Measurement, linear: Linearised, correction: Correction
) -> Conditioned:
    """Take a correction at its word."""
    innovation, cov = with_gaps(measurement, correction.innovation, correction.innovation_cov)
    return Conditioned(
        posterior=correction.posterior,
        log_likelihood=correction.log_likelihood,
        innovation=innovation,
        innovation_cov=cov,
        nearest=correction.nearest,
        misfit=correction.misfit,
        splits=linear.splits,
        nonlinearity=linear.nonlinearity,
    )
