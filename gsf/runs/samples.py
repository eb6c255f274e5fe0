"""Reading the arguments of a run as one sample after another."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array


def sample_times(times: Any, count: int, start: float) -> tuple[Array, list[float | None]]:
    """Return a run's checked times (count,), and the interval before each or None for none."""
    times = np.atleast_1d(checks.as_floats(times, "times"))
    if times.shape not in ((count,), (count, 1)):
        raise ValueError(f"times has shape {times.shape}; {count} measurements need ({count},)")
    times = times.reshape(count)
    # The clock is a sum of intervals, so it may miss the same moment by rounding.
    if count and math.isclose(times[0], start, rel_tol=1e-14):
        start = times[0]
    before = np.r_[start, times[:-1]]
    for i in np.flatnonzero(~np.isfinite(times))[:1]:
        raise ValueError(f"sample {i} has time {times[i]}; times must be finite")
    for i in np.flatnonzero(times < before)[:1]:
        remedy = "sort the samples by time" if i else "construct the filter with an earlier time="
        other = f"sample {i - 1}" if i else "the filter's clock"
        raise ValueError(
            f"sample {i} at time {times[i]} is before {other} at {before[i]}; {remedy}"
        )
    return times, [dt or None for dt in (times - before).tolist()]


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
