"""One try at an update, as it passes from rung to rung."""

from dataclasses import dataclass, replace

import numpy as np

from gsf.base.stack import Stack
from gsf.kernels.stencil import SCREEN
from gsf.kernels.verdicts import Causes, causes_of
from gsf.step.check.result import Conditioned, as_it_stands
from gsf.step.check.thresholds import LASTING, NO_SELECTION, REPEATS, limits_of
from gsf.step.model.measurement import Measurement
from gsf.step.settings import Settings
from gsf.step.split.correct import Correction, correct
from gsf.step.split.probe import Linearised


@dataclass(slots=True)
class Attempt:
    """Linear models, the correction that they give, and what calls for a closer look at that."""

    prior: Stack
    measurement: Measurement
    settings: Settings
    rung: str  # that made it
    linear: Linearised
    correction: Correction
    causes: Causes
    predicted: Correction | None = None  # across the prior, if `linear` holds only at the posterior
    # These are filled in when they are first needed.
    holds: bool | None = None
    _result: Conditioned | None = None

    def again(
        self, linear: Linearised, rung: str, predicted: Correction | None = None
    ) -> "Attempt":
        """Return the attempt with other linear models."""
        return attempt_at(self.prior, self.measurement, linear, self.settings, rung, predicted)

    def replaced_by(self, result: Conditioned, rung: str) -> "Attempt":
        """Return an attempt whose result has been found in another way, and is final."""
        return replace(self, rung=rung, holds=True, _result=result)

    @property
    def result(self) -> Conditioned:
        """What the update gives if it ends here."""
        self._result = self._result or _result_of(self)
        return self._result


def attempt_at(
    prior: Stack,
    measurement: Measurement,
    linear: Linearised,
    settings: Settings,
    rung: str,
    predicted: Correction | None = None,
) -> Attempt:
    """Correct the components by their linear models."""
    correction = correct(linear, measurement.z)
    if predicted is not None:
        correction = correction._replace(surprise=max(correction.surprise, predicted.surprise))
    limits = limits_of(settings, linear.model.width, len(prior.table), linear.splits)
    figures = correction.surprise, correction.nis, linear.nonlinearity, correction.sharpness
    causes = Causes(*causes_of(limits, *figures))
    return Attempt(prior, measurement, settings, rung, linear, correction, causes, predicted)


def _result_of(attempt: Attempt) -> Conditioned:
    linear, cap = attempt.linear, attempt.settings.max_components
    result = as_it_stands(linear, attempt.correction)
    if attempt.predicted is not None:  # A model that holds at the posterior cannot predict z.
        result = result.with_innovation_of(as_it_stands(linear, attempt.predicted))
    if linear.nonlinearity > 1:
        result = result._replace(selects=_selection(linear, result.posterior) > NO_SELECTION)
    is_declined = linear.model.rule.first.stencil == SCREEN and len(linear.table) <= cap
    if is_declined and linear.nonlinearity > LASTING:
        table, columns, left = linear.table.copy(), linear.columns, linear.nonlinearities
        table[:, columns.residual : columns.unit] *= (1 + REPEATS * left / (1 + left))[:, None]
        wider = correct(linear._replace(table=table), attempt.measurement.z)
        result = result._replace(posterior=wider.posterior)
    return result


def _selection(linear: Linearised, posterior: Stack) -> float:
    """Return the divergence of the components' weights from those that they had before."""
    weights = posterior.weights.reshape(len(linear.table), -1).sum(axis=1)
    held = weights > 0
    return float(weights[held] @ (np.log(weights[held]) - linear.table[held, 0]))
