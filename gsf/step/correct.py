"""The Kalman correction of components that have their linear models."""

import numpy as np

from gsf import kernels
from gsf.kernels.records import Correction, Reading
from gsf.step.evaluation import resolution
from gsf.step.measurement import Measurement
from gsf.step.settings import Settings
from gsf.step.split import Linearised


def correct(linear: Linearised, measurement: Measurement, settings: Settings) -> Correction:
    """Condition every pair of component and noise term on the measurement."""
    z, model = measurement.z, measurement.model
    exact_below = np.zeros(len(z))
    if (model.inside or model.added).singular:
        magnification = np.abs(settings.rule_for(settings.dim).plain.weights[0]).sum()
        exact_below = magnification * resolution(model.call, linear.stack)
    reading = Reading(z, model.call.output_angles, exact_below)
    return kernels.correct(linear.stack, linear.fit, model.added, reading, model.call.state_angles)
