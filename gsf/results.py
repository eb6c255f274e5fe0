"""What a step and a run report."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from gsf.base.arrays import Array, Indices, Mask, read_only
from gsf.base.checkpoints import Stored
from gsf.mixture import GaussianMixture


@dataclass(frozen=True)
class StepReport(Stored):
    """What a prediction did.

    Attributes
    ----------
    components_before, components_after : int
        The size of the mixture before and after the step.
    splits : int
        How many components were split, children included.
    pruned_weight : float
        The weight that was dropped: by an update as negligible, and by a prediction where f blew
        up in the tails.
    nonlinearity : float
        The variance that the components' linear models left unexplained after splitting, in units
        of the noise and averaged over them. It is 0 where the model was not probed.
    budget_exhausted : bool
        Whether splitting ran out of room with more nonlinearity left than `tolerance`, or a search
        spent the calls of h that it is allowed and gave the best posterior that it had by then.
        If that is frequent, raise `max_components`; more room also helps, if less, whenever
        `components_after` is at the cap.
    doubtful : bool
        Whether the estimate is probably wrong by far more than it claims: recent measurements
        contradict it, or an update could not reach its posterior. See `FilterWarning`.
    """

    components_before: int
    components_after: int
    splits: int
    pruned_weight: float
    nonlinearity: float
    budget_exhausted: bool
    doubtful: bool = field(default=False, kw_only=True)


@dataclass(frozen=True)
class UpdateReport(StepReport):
    """What an update did: everything in `StepReport`, and how well the measurement fitted.

    Attributes
    ----------
    log_likelihood : float
        The log of the predicted density of z. It is 0 for a gap, and -inf where a noise-free
        sensor contradicts a state that is known exactly.
    innovation : (m,) ndarray
        z less its predicted mean, with NaN where z is missing. For a scan, the mean of that over
        its rows, by their probabilities.
    innovation_cov : (m, m) ndarray
        The predicted covariance of z, with NaN where z is missing.
    rejected : bool
        Whether the gate refused the measurement, which leaves the mixture as it was.
    origins : ndarray or None
        For `Sensor.one_of`, the probability of each sensor. For a scan of n rows, (n + 1,): that
        of each row being the target, and last that of none. Otherwise None.
    """

    log_likelihood: float
    innovation: Array
    innovation_cov: Array
    rejected: bool
    origins: Array | None = field(default=None, kw_only=True)


_Report = TypeVar("_Report")
_new, _set = object.__new__, object.__setattr__


def report_of(kind: type[_Report], fields: dict[str, Any]) -> _Report:
    """Make a result from all its fields; a frozen class's constructor is slow for every step."""
    report = _new(kind)
    _set(report, "__dict__", fields)
    return report


@dataclass(frozen=True)
class Track(Stored):
    """The estimates at each of a run's n samples: filtered, or smoothed.

    Attributes
    ----------
    times : (n,) ndarray
    means : (n, d) ndarray
    covs : (n, d, d) ndarray
    components : (n,) ndarray of int
        The size of each mixture.
    log_likelihoods : (n,) ndarray
        Of each measurement, given those before it.
    rejected : (n,) ndarray of bool
        Where the gate refused the measurement.
    budget_exhausted : (n,) ndarray of bool
        Where the prediction or the update ran out of room.
    mixtures : tuple of GaussianMixture, or None
        The posteriors, unless the run was told not to keep them.
    doubtful : (n,) ndarray of bool
        Where the estimate is probably wrong by far more than it claims.
    motion_probabilities : (n, motions) ndarray, or None
        Under `Motion.switching`, the probability of each motion in the step to each sample.
    innovations : (n, m) ndarray
        Each z less its predicted mean, as in `UpdateReport`, with NaN where z is missing. If z
        varies in length, m is the longest.
    nis : (n,) ndarray
        The normalised innovation squared, vᵀ S⁻¹ v, over the entries of z that are present; NaN
        for a gap. In a well-tuned filter its mean is the number of those entries. This and
        `innovations` are None in a track that was stored without them.
    quaternions : tuple of (x, y, z, w)
        The indices of the state's quaternions. `covs` lack the row of each w.
    """

    times: Array
    means: Array
    covs: Array
    components: Indices
    log_likelihoods: Array
    rejected: Mask
    budget_exhausted: Mask
    mixtures: tuple[GaussianMixture, ...] | None
    doubtful: Mask = field(default=None, kw_only=True)  # type: ignore[arg-type]
    motion_probabilities: Array | None = field(default=None, kw_only=True)
    innovations: Array = field(default=None, kw_only=True)  # type: ignore[arg-type]
    nis: Array = field(default=None, kw_only=True)  # type: ignore[arg-type]
    quaternions: tuple[tuple[int, ...], ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.doubtful is None:
            object.__setattr__(self, "doubtful", read_only(np.zeros(len(self.times), dtype=bool)))

    def __getattr__(self, name: str) -> Any:
        # A run leaves the mixtures to be made when they are first read, since most never are.
        if name != "mixtures" or "_mixtures" not in vars(self):
            raise AttributeError(f"'Track' object has no attribute {name!r}")
        return vars(self).setdefault(name, vars(self)["_mixtures"]())

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of all measurements that were not rejected."""
        return float(self.log_likelihoods[~self.rejected].sum())

    def to_frame(self, names: Iterable[str] | None = None) -> Any:
        """Return the means and standard deviations as a pandas DataFrame, indexed by `times`.

        Parameters
        ----------
        names : d strings, optional
            Of the coordinates; by default "x0", "x1" and so on. The column of an sd has ``sd_``
            before the name. A quaternion's w has no sd, and those of its x, y and z are of the
            rotation about the world's axes, in radians.
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        dim = self.means.shape[1]
        if names is None:
            names = [f"x{a}" for a in range(dim)]
        names = [names] if isinstance(names, str) else list(names)
        ws = {each[3] for each in self.quaternions}
        columns = [*names, *(f"sd_{name}" for a, name in enumerate(names) if a not in ws)]
        if not len(columns) == len(set(columns)) == 2 * dim - len(ws):
            raise ValueError(f"names must be {dim} different names, one a coordinate, not {names}")
        values = np.hstack([self.means, np.sqrt(np.diagonal(self.covs, axis1=1, axis2=2))])
        return pd.DataFrame(values, pd.Index(self.times.copy(), name="time"), columns)

    def __len__(self) -> int:
        return len(self.times)
