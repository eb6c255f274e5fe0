"""The Kalman correction of components that have their linear models."""

from typing import NamedTuple

import numpy as np

from gsf import kernels
from gsf.base.angles import flattened_columns, narrowed
from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.kernels.records import SHARPNESS, SUMMARY_HEAD, UNKNOWN_SD
from gsf.step.model.evaluation import resolution
from gsf.step.split.probe import Linearised

_NOTHING_EXACT = np.empty(0)


class Correction(NamedTuple):
    """The Kalman update of every pair of component and noise term."""

    posterior: Stack
    summary: Array  # read-only
    log_likelihood: float
    nearest: float  # the smallest NIS of any pair
    nis: float  # their mean under the posterior
    surprise: float  # a soft minimum, in which a light pair counts as far away
    sharpness: float  # the largest ratio of an innovation's variance to that of the noise
    is_finite: float

    def innovation(self, width: int) -> tuple[Array, Array]:
        """Return the innovation (m,) and its covariance (m, m)."""
        summary, start = self.summary, SUMMARY_HEAD + width
        cov = summary[start : start + width * width].reshape(width, width)
        return summary[SUMMARY_HEAD:start], cov

    @property
    def each_nis(self) -> Array:
        """(k j,), of each pair."""
        return self.summary[-2 * len(self.posterior) : -len(self.posterior)]


def correct(linear: Linearised, zs: Array) -> Correction:
    """Condition on one z, or on one for each component, end to end."""
    model, exact_below = linear.model, _NOTHING_EXACT
    if (model.inside or model.added).singular:
        magnification = np.abs(model.rule.plain.weights[0]).sum()
        exact_below = magnification * resolution(model.call, linear.stack)
    table, summary = kernels.correct(linear.table, model.plan, zs, exact_below)
    if (flat := _flattened(linear)) is not None:
        predicted = summary
        table, summary = kernels.correct(flat, model.plan, zs, exact_below)
        kept = np.r_[SHARPNESS, SUMMARY_HEAD : SUMMARY_HEAD + model.width * (1 + model.width)]
        summary[kept] = predicted[kept]
        table = narrowed(Stack(table, model.call.state_angles)).table
    summary.setflags(False)
    posterior = Stack(table, model.call.state_angles)
    return Correction(posterior, summary, *summary[:SUMMARY_HEAD].tolist())


def _flattened(linear: Linearised) -> Array | None:
    """Return the table with no pull towards the mean of an unknown angle that z reads, if any."""
    call, size = linear.model.call, linear.model.size
    if not (True in call.output_angles.tolist() and True in call.state_angles.tolist()):
        return None
    angles = call.state_angles if linear.model.inside is None else linear.stack.angles
    if kernels.widest_angle(linear.table, angles) < UNKNOWN_SD:
        return None
    stack, table, columns = linear.stack, linear.table.copy(), linear.columns
    joint = np.concatenate([stack.factors, linear.slopes], axis=1)
    joint *= flattened_columns(joint, np.r_[stack.angles, call.output_angles])[:, None]
    table[:, columns.factor : columns.nonlinearity] = joint[:, :size].reshape(len(table), -1)
    table[:, columns.slope : columns.residual] = joint[:, size:].reshape(len(table), -1)
    return table
