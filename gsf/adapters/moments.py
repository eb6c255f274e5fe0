"""What Kalman-style interfaces ask of a mixture: the joint moments of a state and its image."""

from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.arrays import Array, wrap_where
from gsf.base.stack import Stack
from gsf.filter import GaussianSumFilter, settings_of
from gsf.mixture import stack_of
from gsf.models import Sensor, spec_of
from gsf.step.model.measurement import Measurement, read_measurement
from gsf.step.split.linearise import linearise
from gsf.step.split.probe import Linearised


class Joint(NamedTuple):
    """The mean (m,) and covariance (m, m) of y, and the cross covariance (d, m) of x and y."""

    mean: Array
    cov: Array
    cross: Array

    def gain(self) -> Array:
        """Return the regression (d, m) of x on y."""
        return self.cross @ inverse(self.cov)


def joint_moments(linear: Linearised) -> Joint:
    """Sum up the components' linear models."""
    stack, model, angles = linear.stack, linear.model, linear.model.call.output_angles
    mean, cov = Stack(kernels.predict(linear.table, model.plan)[0], angles).moments()
    states = wrap_where(stack.means - stack.moments()[0], stack.angles)
    outputs = wrap_where(linear.outputs + model.added.terms.moments()[0] - mean, angles)
    each = stack.factors @ linear.slopes.transpose(0, 2, 1) + states[:, :, None] * outputs[:, None]
    return Joint(mean, cov, np.tensordot(stack.weights, each, 1))


def measurement_moments(flt: GaussianSumFilter, sensor: Sensor) -> Joint:
    """Return the moments of what a sensor with a fixed, additive R would measure, R included."""
    settings = settings_of(flt)
    measurement = read_measurement(np.zeros(len(sensor.R)), spec_of(sensor), None, {}, settings)
    assert isinstance(measurement, Measurement)
    return joint_moments(linearise(stack_of(flt.mixture), measurement.model, settings))


def inverse(cov: Array) -> Array:
    """Invert a covariance that may be singular and may mix units; NaN marks missing entries."""
    result, seen = np.zeros_like(cov), np.flatnonzero(np.diag(cov) > 0)
    scales = np.sqrt(np.outer(np.diag(cov)[seen], np.diag(cov)[seen]))
    result[np.ix_(seen, seen)] = (
        np.linalg.pinv(cov[np.ix_(seen, seen)] / scales, hermitian=True) / scales
    )
    return result
