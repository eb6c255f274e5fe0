"""Times and intervals: numbers in any unit, or dates and durations, which become seconds."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array

_TEMPORAL = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_SECOND = np.timedelta64(1, "s")


class Times(NamedTuple):
    """Times (n,), and the intervals (n − 1,) between them, which dates give to more digits."""

    values: Array
    intervals: Array
    are_dates: bool


def as_time(value: Any, name: str) -> float:
    """Return a number as it is, a duration in seconds, and a date in seconds since 1970 UTC."""
    if isinstance(value, _TEMPORAL):
        value = read_times([value], name).values[0]
    return checks.as_number(value, name)


def is_date(value: Any) -> bool:
    """Say whether a time is a date, and not a number or a duration."""
    return isinstance(value, datetime.date | np.datetime64)


def as_interval(value: Any, name: str) -> float:
    """Return a number as it is, and a duration in seconds."""
    if is_date(value):
        raise TypeError(f"{name} must be a number or a duration, not the date {value}")
    return as_time(value, name)


def as_span(value: Any, name: str) -> float:
    """Return an interval that may not be negative."""
    if (span := as_interval(value, name)) < 0:
        raise ValueError(f"{name} must be 0 or more, not {span}")
    return span


def read_times(times: Any, name: str) -> Times:
    """Read a sequence, or a column, of what `as_time` reads."""
    array = np.atleast_1d(times)
    if array.dtype == object and array.size and all(isinstance(t, _TEMPORAL) for t in array.flat):
        array = np.reshape([_in_numpy(time) for time in array.flat], array.shape)
    if array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {array.shape}; give one time for each sample")
    if array.dtype.kind not in "Mm":
        values = checks.as_floats(array, name).ravel()
        return Times(values, np.diff(values), False)
    are_dates = array.dtype.kind == "M"
    origin = np.datetime64(0, "s") if are_dates else np.timedelta64(0, "s")
    try:
        elapsed = array.ravel() - origin
    except TypeError:
        raise ValueError(f"{name} is in months or years, which have no fixed length") from None
    return Times(elapsed / _SECOND, np.diff(elapsed) / _SECOND, are_dates)


def _in_numpy(time: Any) -> Any:
    if hasattr(time, "to_numpy"):  # pandas keeps nanoseconds, and converts to UTC.
        return time.to_numpy()
    if isinstance(time, datetime.datetime) and time.tzinfo is not None:
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    return (
        np.timedelta64(time)
        if isinstance(time, datetime.timedelta | np.timedelta64)
        else np.datetime64(time)
    )
