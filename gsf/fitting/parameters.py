"""Fitting a model's parameters to measurements, by maximum likelihood."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsf.base import checks
from gsf.base.arrays import Array
from gsf.base.checkpoints import Stored
from gsf.filter import GaussianSumFilter
from gsf.fitting.maximum import maximise
from gsf.fitting.objective import ManyMeasurements, Measurements, Objective, rejections
from gsf.models import Sensor
from gsf.runs.inputs import Inputs
from gsf.runs.samples import Arguments
from gsf.step.doubt import silenced, warn

_LOG_REACH, _SIGNED_REACH = math.log(1e4), 1e6
_FEW_COMPONENTS = 4
_MOST_REJECTED = 0.25


@dataclass(frozen=True)
class ParameterFit(Stored):
    """The result of `fit_parameters`.

    Attributes
    ----------
    values : dict of float
        The best parameters found, by name.
    sds : dict of float
        Their standard errors. One is infinite if the data do not determine that parameter, and
        all are if the fit did not converge.
    log_likelihood : float
        At `values`. A measurement that the gate rejects counts as an outlier.
    converged : bool
    undetermined : tuple of str
        The parameters that could be far from their values with much the same likelihood.
    evaluations : int
        How many times the filter was run, in whole or in part.
    """

    values: dict[str, float]
    sds: dict[str, float]
    log_likelihood: float
    converged: bool
    undetermined: tuple[str, ...]
    evaluations: int


def fit_parameters(
    build: Callable[..., GaussianSumFilter],
    start: Mapping[str, float],
    zs: Iterable[Any] | None = None,
    times: ArrayLike | None = None,
    signed: Iterable[str] = (),
    *,
    series: Iterable[Any] | None = None,
    sensors: Sequence[Sensor | None] | None = None,
    motion_inputs: Inputs = None,
    sensor_inputs: Inputs = None,
    progress: bool = False,
) -> ParameterFit:
    """Find the parameters under which the measurements are most likely.

    The likelihood is the filter's (Schweppe, IEEE Trans. IT 11(1), 1965), and the standard errors
    come from its curvature. A `FilterWarning` says if the fit did not converge, or if a parameter
    is not determined. A trial value with which the model fails is taken to be impossible.

    Parameters
    ----------
    build : callable
        ``build(**parameters)`` returns a new `GaussianSumFilter`.
    start : dict of float
        A guess at each parameter; a factor of ten off will do. The model must work there.
    zs, times, sensors, motion_inputs, sensor_inputs
        As for `GaussianSumFilter.run`.
    signed : sequence of str, optional
        The parameters that may be zero or negative, such as a bias. All others are positive.
    series : (tracks, n, m) array_like, or list
        In place of `zs`: independent logs with common parameters, as for
        `GaussianSumFilter.run_many`. Their log-likelihoods are added.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    ParameterFit
    """
    if not callable(build):
        raise TypeError(f"build must be a function that returns a filter, not {build!r}")
    scale = _Scale(start, signed)
    if (zs is None) == (series is None):
        raise TypeError("give either zs, or series= for several independent logs")
    given = Arguments(times, sensors, motion_inputs, sensor_inputs)
    data = Measurements(zs, given) if series is None else ManyMeasurements(series, given)
    built: list[GaussianSumFilter] = []

    def filter_at(point: Array) -> GaussianSumFilter:
        flt = build(**scale.values(point))
        checks.check_kind(flt, GaussianSumFilter, "what build returns")
        if any(flt is other for other in built):
            raise ValueError("build must return a new filter each time, and not the same one")
        built[:] = [flt]
        return flt

    with silenced(), _ticker(progress) as tick, np.errstate(all="ignore"):
        exact = Objective(filter_at, data, tick, gives_up=True)
        rough = Objective(lambda point: _cheaper(filter_at(point)), data, tick, gives_up=False)
        best = maximise(exact, rough, origin := np.zeros(len(scale.names)), scale.reaches)
        if best.value == -np.inf:
            data.whole(filter_at(origin))  # If the model fails there, its own error says why.
            raise ValueError(
                f"the measurements are impossible at the start {dict(start)}; start with more noise"
            )
    # Once more and aloud, since what the filter says of the best values matters.
    rejected = rejections(data.whole(filter_at(best.point))).mean()
    converged = best.converged and not rejected > _MOST_REJECTED
    values = scale.values(best.point)
    undetermined = tuple(
        name for name, sd in zip(scale.names, best.sds, strict=True) if sd == np.inf
    )
    _voice(values, converged, undetermined, rejected)
    sds = scale.sds(best.point, best.sds if converged else np.full(len(values), np.inf))
    runs = rough.runs + exact.runs + 1
    return ParameterFit(values, sds, float(best.value), converged, undetermined, runs)


def _cheaper(flt: GaussianSumFilter) -> GaussianSumFilter:
    """Return a copy that neither splits nor searches, and so costs the same at any values."""
    state, copy = flt.__getstate__(), object.__new__(type(flt))
    cap = min(state["arguments"]["max_components"], _FEW_COMPONENTS)
    state["arguments"] |= {"splitter": None, "max_components": cap}
    copy.__setstate__(state)
    return copy


class _Scale:
    """Coordinates that are 0 at the start: logarithms, and for signed values their own size."""

    def __init__(self, start: Mapping[str, float], signed: Iterable[str]) -> None:
        checks.check_kind(start, Mapping, "start")
        if not start:
            raise ValueError('start must name at least one parameter, such as {"q": 1.0}')
        signed = {signed} if isinstance(signed, str) else set(signed)
        for name in sorted(signed - set(start)):
            raise ValueError(f"signed names {name!r}, which is not among {', '.join(start)}")
        self.names = list(start)
        self._start = np.array(
            [checks.as_number(start[name], f"start[{name!r}]") for name in start]
        )
        self._signed = np.array([name in signed for name in start])
        for i in np.flatnonzero(~self._signed & (self._start <= 0)):
            raise ValueError(
                f"{self.names[i]} starts at {self._start[i]}; "
                "it must be above 0, or be named in signed="
            )
        self._units = np.where(self._start != 0, np.abs(self._start) / 2, 0.1)
        self.reaches = np.where(self._signed, _SIGNED_REACH, _LOG_REACH)

    def values(self, point: Array) -> dict[str, float]:
        positive = self._start * np.exp(np.clip(point, -200, 200))
        values = np.where(self._signed, self._start + self._units * point, positive)
        return dict(zip(self.names, values.tolist(), strict=True))

    def sds(self, point: Array, sds: Array) -> dict[str, float]:
        slopes = np.where(self._signed, self._units, list(self.values(point).values()))
        return dict(zip(self.names, (slopes * sds).tolist(), strict=True))


def _voice(
    values: dict[str, float], converged: bool, undetermined: tuple[str, ...], rejected: float
) -> None:
    if rejected > _MOST_REJECTED:
        warn(
            f"the fit did not converge: at its best values the gate rejects {rejected:.0%} of the "
            "measurements. Start with more noise, or fit without the gate"
        )
    elif not converged:
        warn(
            "the fit did not converge, so its values are only the best that were tried. Start "
            "again from them, fit fewer parameters, or lower the filter's tolerance"
        )
    elif undetermined:
        listed = ", ".join(f"{name} (left at {values[name]:.3g})" for name in undetermined)
        warn(
            f"the measurements do not determine {listed}: a far other value, perhaps 0, is about "
            "as likely. Fix what is known, fit to more measurements, or try another start, since "
            "this may be a false maximum"
        )


@contextlib.contextmanager
def _ticker(progress: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that tells of one more trial, and the best log-likelihood so far."""
    if not progress:
        yield lambda best: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = (
        "Fitting",
        BarColumn(),
        "{task.completed} runs{task.description}",
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("", total=None)
        yield lambda best: bar.update(task, advance=1, description=f", log-likelihood {best:.2f}")
