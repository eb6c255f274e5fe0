"""Reading the arguments of a run as one sample after another."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gsf.base import checks, clock
from gsf.base.arrays import Array, read_only
from gsf.models import Sensor
from gsf.runs.inputs import Rows, is_by_name, read_columns
from gsf.step.doubt import warn
from gsf.step.model.measurement import as_readings

# A first interval this many times the longest other one was hardly meant; nor, with no other to
# go by, one as long as the seconds since 1973.
_ODD_START, _EPOCH_LIKE = 1000, 1e8


class Sample(NamedTuple):
    """A prediction and an update."""

    time: float
    dt: float | None  # None for no prediction
    z: Any
    sensor: Sensor | None
    motion_inputs: Mapping[str, Any]
    sensor_inputs: Mapping[str, Any]
    R: Any = None


class Schedule(NamedTuple):
    """What a filter brings to a sequence."""

    start: float
    default_interval: float
    sensor: Sensor | None


class Arguments(NamedTuple):
    """What a run is told of its samples besides their measurements, not yet checked."""

    times: Any = None
    sensors: Any = None
    motion_inputs: Any = None
    sensor_inputs: Any = None


class Timetable(NamedTuple):
    """All of a run's samples but their measurements. None stands for no sensors or inputs."""

    times: Array
    dts: Array  # NaN for no prediction
    sensor: Sensor | None
    sensors: Sequence[Sensor | None] | None
    motion_inputs: Sequence[Mapping[str, Any]] | None
    sensor_inputs: Sequence[Mapping[str, Any]] | None

    def sample(self, i: int, zs: Sequence[Any] | None) -> Sample:
        """Return one sample, with its entry of `zs`."""
        times, dts, sensor, sensors, motion_inputs, sensor_inputs = self
        dt = dts.item(i)
        return Sample(
            times.item(i),
            dt if dt == dt else None,
            None if zs is None else zs[i],
            sensor if sensors is None else sensors[i],
            {} if motion_inputs is None else motion_inputs[i],
            {} if sensor_inputs is None else sensor_inputs[i],
        )


class Readings(NamedTuple):
    """The measurements of several series, all of one size m."""

    rows: Array  # (series × samples, m), with NaN for what is missing
    is_gap: bytes  # for each sample, whether no series has any of z

    @classmethod
    def of(cls, series: Sequence[Array]) -> "Readings":
        """Join arrays (n, m). They come longest first, and the shorter are filled up with gaps."""
        if len(series) == 1:
            rows = np.require(series[0], requirements=["C", "A", "W", "E"])[None]
        elif len(series[-1]) == len(series[0]):
            rows = np.array(series, order="C")
        else:
            rows = np.full((len(series), *series[0].shape), np.nan)
            for padded, own in zip(rows, series, strict=True):
                padded[: len(own)] = own
        is_gap = np.isnan(rows).all(axis=0).all(axis=1)
        return cls(rows.reshape(-1, rows.shape[2]), is_gap.tobytes())

    @property
    def width(self) -> int:
        """The size m."""
        return self.rows.shape[1]

    @property
    def first(self) -> int:
        """The first sample that is no gap, or 0."""
        return max(self.is_gap.find(0), 0)


def read_series(zs: Any, times: Any, default_interval: float, label: str = "") -> Any:
    """Check a run's measurements, and return them as an array or a list."""
    if type(zs) is np.ndarray and zs.ndim:
        return zs
    checks.check_kind(zs, Iterable, "zs")
    if times is None:
        _check_index(zs, default_interval, label)
    # Iterating over a data frame would give its column names.
    return np.atleast_1d(np.asanyarray(zs)) if hasattr(zs, "__array__") else list(zs)


def read_timetable(schedule: Schedule, count: int, given: Arguments, label: str = "") -> Timetable:
    """Check the other arguments of `run`, for `count` measurements. A warning gets the `label`."""
    times, sensors, motion_inputs, sensor_inputs = given
    if times is None:
        dts = np.full(count, float(schedule.default_interval))
        stamps = schedule.start + np.cumsum(dts)
    else:
        stamps, dts = sample_times(times, count, schedule.start, label)
    sensors = _per_sample(sensors, count, Sensor, "sensors", schedule.sensor)
    return Timetable(
        read_only(stamps),
        dts,
        schedule.sensor,
        sensors,
        _inputs(motion_inputs, count, "motion_inputs"),
        _inputs(sensor_inputs, count, "sensor_inputs", sensors),
    )


def as_rows(zs: Any) -> Array | None:
    """Return all measurements as (n, m), if they are plainly numbers in vectors of one size."""
    if type(zs) is not np.ndarray or zs.dtype != float:
        try:
            zs = checks.as_floats(_with_gaps_filled(zs), "z")
        except ValueError:
            return None
    if zs.size == 0 or zs.shape[2:] not in ((), (1,)):
        return None
    return zs if zs.ndim == 2 else zs.reshape(len(zs), -1)


def _with_gaps_filled(zs: Any) -> Any:
    if isinstance(zs, np.ndarray) and zs.dtype != object:
        return as_readings(zs) if hasattr(zs, "filled") else zs
    present = next((z for z in zs if z is not None), np.nan)
    gap = np.full(np.shape(present), np.nan)
    return [gap if z is None else as_readings(z) if hasattr(z, "filled") else z for z in zs]


def _check_index(zs: Any, default_interval: float, label: str) -> None:
    index = getattr(zs, "index", None)
    if getattr(getattr(index, "dtype", None), "kind", "") in ("M", "m"):
        intervals = clock.read_times(index, "the index").intervals
        if not np.allclose(intervals, default_interval):
            warn(
                f"{label}the times in the index are not used, and each step has "
                f"dt={default_interval:g}; to use them, pass times=frame.index"
            )


def is_same_moment(time: float, now: float, is_date: bool) -> bool:
    """Allow for the rounding of a clock that is a sum of intervals; dates are exact to 1 µs."""
    return abs(time - now) < 5e-7 if is_date else math.isclose(time, now, rel_tol=1e-14)


def sample_times(given: Any, count: int, start: float, label: str = "") -> tuple[Array, Array]:
    """Return a run's checked times (count,), and the interval before each or NaN for none."""
    times, intervals, are_dates = clock.read_times(given, "times")
    if len(times) != count:
        raise ValueError(f"times has shape {times.shape}; {count} measurements need ({count},)")
    for i in np.flatnonzero(~np.isfinite(times))[:1]:
        raise ValueError(f"sample {i} has time {times[i]}; times must be finite")
    if not count:
        return times, times
    # Nobody means a prior to hold in 1970.
    if is_same_moment(times[0], start, are_dates) or (are_dates and start == 0):
        start = times[0]
    intervals = np.r_[times[0] - start, intervals]
    for i in np.flatnonzero(intervals < 0)[:1]:
        remedy = "sort the samples by time" if i else "construct the filter with an earlier time="
        other = f"sample {i - 1} at {times[i - 1]}" if i else f"the filter's clock at {start}"
        raise ValueError(f"sample {i} at time {times[i]} is before {other}; {remedy}")
    longest = intervals[1:].max(initial=0.0)
    if start == 0 and intervals[0] > (_ODD_START * longest or _EPOCH_LIKE):
        warn(
            f"{label}the filter's clock is at 0, so the first prediction spans {times[0]:g}; if "
            f"the prior holds at the first sample, construct the filter with time={times[0]:.15g}"
        )
    return times, np.where(intervals > 0, intervals, np.nan)


def _inputs(values: Any, count: int, name: str, sensors: list[Any] | None = None) -> Any:
    if not is_by_name(values):
        return _per_sample(values, count, Mapping, name, {})
    columns = read_columns(values, name)
    for key, column in columns.items():
        if len(column) != count:
            raise ValueError(
                f"{name}[{key!r}] has {len(column)} rows, but there are {count} measurements; "
                "give it a row for each"
            )
    return Rows(columns, sensors) if columns else None


def _per_sample(values: Any, count: int, kind: type, name: str, default: Any) -> list[Any] | None:
    """Return one item for each sample, with `default` in place of None; or None if all are that."""
    if values is None:
        return None
    if isinstance(values, Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence with one {kind.__name__} for each sample")
    items = [default if item is None else item for item in values]
    if len(items) != count:
        raise ValueError(f"{name} has {len(items)} entries, but there are {count} measurements")
    for i, item in enumerate(items):
        if item is not default and not isinstance(item, kind):
            raise TypeError(f"{name}[{i}] must be a {kind.__name__} or None, not {item!r}")
    return None if all(item is default or item == {} for item in items) else items
