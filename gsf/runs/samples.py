"""Reading the arguments of a run as one sample after another."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gsf.base import checks, clock
from gsf.base.arrays import Array
from gsf.models import Sensor
from gsf.step.doubt import warn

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


def read_samples(
    schedule: Schedule, zs: Any, times: Any, sensors: Any, motion_inputs: Any, sensor_inputs: Any
) -> list[Sample]:
    """Check the arguments of `run`."""
    checks.check_kind(zs, Iterable, "zs")
    if times is None:
        _check_index(zs, schedule.default_interval)
    # Iterating over a data frame would give its column names.
    zs = np.atleast_1d(np.asanyarray(zs)) if hasattr(zs, "__array__") else list(zs)
    count = len(zs)
    if times is None:
        intervals: list[Any] = [schedule.default_interval] * count
        stamps = schedule.start + np.cumsum(intervals)
    else:
        stamps, intervals = sample_times(times, count, schedule.start)
    return list(
        map(
            Sample,
            stamps.tolist(),
            intervals,
            zs,
            per_sample(sensors, count, Sensor, "sensors", schedule.sensor),
            per_sample(motion_inputs, count, Mapping, "motion_inputs", {}),
            per_sample(sensor_inputs, count, Mapping, "sensor_inputs", {}),
        )
    )


def _check_index(zs: Any, default_interval: float) -> None:
    index = getattr(zs, "index", None)
    if getattr(getattr(index, "dtype", None), "kind", "") in ("M", "m"):
        intervals = clock.read_times(index, "the index").intervals
        if not np.allclose(intervals, default_interval):
            warn(
                f"the times in the index are not used, and each step has dt={default_interval:g}; "
                "to use them, pass times=frame.index"
            )


def sample_times(given: Any, count: int, start: float) -> tuple[Array, list[float | None]]:
    """Return a run's checked times (count,), and the interval before each or None for none."""
    times, intervals, are_dates = clock.read_times(given, "times")
    if len(times) != count:
        raise ValueError(f"times has shape {times.shape}; {count} measurements need ({count},)")
    for i in np.flatnonzero(~np.isfinite(times))[:1]:
        raise ValueError(f"sample {i} has time {times[i]}; times must be finite")
    if not count:
        return times, []
    # The clock is a sum of intervals, so it may miss the same moment by rounding. And nobody
    # means a prior to hold in 1970.
    if math.isclose(times[0], start, rel_tol=1e-14) or (are_dates and start == 0):
        start = times[0]
    intervals = np.r_[times[0] - start, intervals]
    for i in np.flatnonzero(intervals < 0)[:1]:
        remedy = "sort the samples by time" if i else "construct the filter with an earlier time="
        other = f"sample {i - 1} at {times[i - 1]}" if i else f"the filter's clock at {start}"
        raise ValueError(f"sample {i} at time {times[i]} is before {other}; {remedy}")
    longest = intervals[1:].max(initial=0.0)
    if start == 0 and intervals[0] > (_ODD_START * longest or _EPOCH_LIKE):
        warn(
            f"the filter's clock is at 0, so the first prediction spans {times[0]:g}; if the prior "
            f"holds at the first sample, construct the filter with time={times[0]:.15g}"
        )
    return times, [dt or None for dt in intervals.tolist()]


def per_sample(values: Any, count: int, kind: type, name: str, default: Any) -> Sequence[Any]:
    """Return one item for each sample, with `default` in place of None."""
    if values is None:
        return [default] * count
    if isinstance(values, Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence with one {kind.__name__} for each sample")
    items = [default if item is None else item for item in values]
    if len(items) != count:
        raise ValueError(f"{name} has {len(items)} entries, but there are {count} measurements")
    for i, item in enumerate(items):
        if item is not default and not isinstance(item, kind):
            raise TypeError(f"{name}[{i}] must be a {kind.__name__} or None, not {item!r}")
    return items
