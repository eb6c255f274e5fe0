"""What comes of conditioning on a measurement."""

from typing import NamedTuple

from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.step.model.measurement import with_gaps
from gsf.step.split.correct import Correction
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
    surprise: float = 0.0  # an NIS in which a light component counts as far away
    # vᵀ S⁻¹ v of a single Gaussian, from square roots: after a vague prior S lacks the digits.
    exact_nis: float | None = None
    selects: bool = True  # false if z is known to favour no component over another
    searched: bool = False
    reached: bool = True  # false if the posterior could be neither confirmed nor found
    unseen: float = 0.0  # the share of the posterior in modes that a search missed, as estimated
    is_cut_short: bool = False  # whether a search ran out of its budget
    is_overfull: bool = False  # whether its groups had more components together than the cap
    origins: Array | None = None
    absence: float = 0.0  # if a scan lacks the target, −log of the chance of that
    is_fine: bool = False  # whether it is to be reduced by `Settings.finer`
    met_flat: bool = False  # whether z lies where h is flat in its noise

    def with_innovation_of(self, other: "Conditioned") -> "Conditioned":
        """Return this result with another's prediction of z."""
        innovation, cov, nis = other.innovation, other.innovation_cov, other.exact_nis
        return self._replace(innovation=innovation, innovation_cov=cov, exact_nis=nis)


def as_it_stands(linear: Linearised, correction: Correction) -> Conditioned:
    """Take a correction at its word."""
    call = linear.model.call
    innovation, cov = correction.innovation(len(call.output_angles))
    if call.observed is not None:
        innovation, cov = with_gaps(call.observed, innovation, cov)
    posterior, _, log_likelihood, nearest, nis, surprise, _, is_finite = correction
    fit = log_likelihood, innovation, cov, nearest, nis
    rest = linear.splits, linear.nonlinearity, is_finite > 0, surprise
    return Conditioned(posterior, *fit, *rest, nis if len(posterior.table) == 1 else None)
