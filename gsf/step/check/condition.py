"""The posterior of one measurement: by splitting the prior, or if that fails by a search."""

from typing import NamedTuple

import numpy as np

from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.kernels.verdicts import Causes, causes_of
from gsf.step.check.audit import effort_needed, is_sound, limits_of
from gsf.step.model.measurement import Measurement, with_gaps
from gsf.step.search.posterior import search
from gsf.step.settings import Settings
from gsf.step.split.correct import Correction, correct
from gsf.step.split.linearise import linearise
from gsf.step.split.probe import Linearised


class Conditioned(NamedTuple):
    """A posterior before its reduction, and how well the measurement fitted."""

    posterior: Stack
    log_likelihood: float
    innovation: Array  # at the full size of z
    innovation_cov: Array
    nearest: float  # the NIS that the gate judges
    nis: float  # that of the components that the posterior rests on
    splits: int
    nonlinearity: float
    is_finite: bool = True
    searched: bool = False
    reached: bool = True  # false if the posterior could be neither confirmed nor found
    origins: Array | None = None
    absence: float = 0.0  # if a scan lacks the target, −log of the chance of that


def condition(prior: Stack, measurement: Measurement, settings: Settings) -> Conditioned:
    """Condition on a measurement that is not a gap."""
    linear = linearise(prior, measurement.model, settings, measurement.z)
    return verified(prior, measurement, linear, settings, settings.leniency)


def verified(
    prior: Stack, measurement: Measurement, linear: Linearised, settings: Settings, leniency: float
) -> Conditioned:
    """Correct the components, and search if that leaves over `leniency` times the usual error."""
    z, model = measurement
    correction = correct(linear, z)
    if not model.is_probed:
        return as_it_stands(linear, correction)
    found = _causes(prior, linear, correction, settings, leniency)
    if not (True in found or linear.splits or linear.met_edge):
        return as_it_stands(linear, correction)
    causes = Causes(*found)
    if causes.strained and (effort := effort_needed(linear, correction, settings)) > 1:
        linear = linearise(prior, model, settings, z, effort)
        correction = correct(linear, z)
        causes = Causes(*_causes(prior, linear, correction, settings, leniency))
    result = as_it_stands(linear, correction)
    if is_sound(prior, measurement, linear, correction, causes, settings, leniency):
        return result
    better = search(prior, measurement, settings)
    if better is None or not np.isfinite(better.posterior.log_weights.max()):
        return result
    posterior, log_likelihood = better.posterior.normalised()
    return result._replace(
        posterior=posterior,
        log_likelihood=log_likelihood,
        nearest=better.distance,
        nis=better.distance,
        is_finite=bool(np.isfinite(posterior.table[:, 1:]).all()),
        searched=True,
        reached=better.reached,
    )


def _causes(
    prior: Stack, linear: Linearised, correction: Correction, settings: Settings, leniency: float
) -> tuple[bool, bool, bool, bool]:
    width = len(linear.model.call.output_angles)
    limits = limits_of(settings, width, leniency, len(prior.table), linear.splits)
    return causes_of(
        limits, correction.surprise, correction.nis, linear.nonlinearity, correction.sharpness
    )


def as_it_stands(linear: Linearised, correction: Correction) -> Conditioned:
    """Take a correction at its word."""
    call = linear.model.call
    innovation, cov = correction.innovation(len(call.output_angles))
    if call.observed is not None:
        innovation, cov = with_gaps(call.observed, innovation, cov)
    posterior, _, log_likelihood, nearest, nis, _, _, is_finite = correction
    splits, nonlinearity = linear.splits, linear.nonlinearity
    return Conditioned(
        posterior,
        log_likelihood,
        innovation,
        cov,
        nearest,
        nis,
        splits,
        nonlinearity,
        is_finite > 0,
    )
