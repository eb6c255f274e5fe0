"""What Kalman-style interfaces ask of a mixture: the joint moments of a state and its image."""

from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, Mask, wrap_where
from gsf.filter import GaussianSumFilter
from gsf.kernels.records import Noise
from gsf.models import Sensor
from gsf.step.linearise import linearise
from gsf.step.measurement import Context, read_measurement
from gsf.step.split import Linearised


class Joint(NamedTuple):
    """The mean (m,) and covariance (m, m) of y, and the cross covariance (d, m) of x and y."""

    mean: Array
    cov: Array
    cross: Array

    def gain(self) -> Array:
        """Return the regression (d, m) of x on y."""
        return self.cross @ inverse(self.cov)


def joint_moments(
    linear: Linearised, added: Noise, state_angles: Mask, output_angles: Mask
) -> Joint:
    """Sum up the components' linear models."""
    (log_weights, means, factors), fit = linear.stack, linear.fit
    mean, cov = kernels.mean_and_cov(
        kernels.predict(log_weights, fit, added, output_angles), output_angles
    )
    states = wrap_where(means - kernels.mean_and_cov(linear.stack, state_angles)[0], state_angles)
    outputs = wrap_where(fit.outputs + added.mean - mean, output_angles)
    each = factors @ fit.slopes.transpose(0, 2, 1) + states[:, :, None] * outputs[:, None]
    return Joint(mean, cov, np.tensordot(np.exp(log_weights), each, 1))


def measurement_moments(flt: GaussianSumFilter, sensor: Sensor) -> Joint:
    """Return the moments of what a sensor with a fixed, additive R would measure, R included."""
    prior = flt.mixture
    context = Context(prior._angles, None, False, [])
    model = read_measurement(np.zeros(len(sensor.R)), sensor, None, {}, context).model
    linear = linearise(prior._stack, model, flt._stepper.settings)
    return joint_moments(linear, model.added, prior._angles, model.call.output_angles)


def inverse(cov: Array) -> Array:
    """Invert a covariance that may be singular and may mix units; NaN marks missing entries."""
    result, seen = np.zeros_like(cov), np.flatnonzero(np.diag(cov) > 0)
    scales = np.sqrt(np.outer(np.diag(cov)[seen], np.diag(cov)[seen]))
    result[np.ix_(seen, seen)] = (
        np.linalg.pinv(cov[np.ix_(seen, seen)] / scales, hermitian=True) / scales
    )
    return result
