"""Arrays of times and readings as a record."""

import datetime
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import InputError
from ..clock import as_instant
from ..frames import plain_times, unit_of
from ..record import Record
from ..source import Axis, Source
from ..times.instant import Instant

_CLOCKED = datetime.date | datetime.timedelta


def from_arrays(times: Any, readings: Any, name: str, axis: Axis = "t") -> Record:
    """Durations and dates become seconds. A masked reading is a missing one.

    Positions are sorted, and times are left as they are.
    """
    word = Source(name, axis).word
    try:
        given = plain_times(times)
        seconds, origin = _seconds(given)
        values = np.ma.filled(np.ma.array(readings, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name}: {word}s and readings must be arrays of numbers: {error}"
        ) from error
    values = values[:, None] if values.ndim == 1 else values
    clocked = given.dtype.kind in "mM" or (given.size and isinstance(given.flat[0], _CLOCKED))
    units = ("s" if clocked else unit_of(times), *[""] * math.prod(values.shape[1:]))
    record = Record(seconds, values, (), name, (), units, origin)
    if axis == "t":
        return record
    if clocked or seconds.shape != values.shape[:1] or not np.isfinite(seconds).all():
        raise InputError(f"{name} needs a finite number as the position of each row of readings.")
    if (seconds[1:] >= seconds[:-1]).all():
        return record
    order = np.argsort(seconds, kind="stable")
    return replace(record, times=seconds[order], readings=values[order], order=order)


def _elapsed(stamp: Any, since: Any) -> float:
    """Python subtracts what the clocks of one zone showed, across a change of summer time too."""
    if getattr(stamp, "tzinfo", None) is not None and since.tzinfo is not None:
        stamp = stamp.astimezone(datetime.UTC)
    return (stamp - since).total_seconds()


def _seconds(times: np.ndarray) -> tuple[np.ndarray, Instant | None]:
    if times.dtype == object and times.size:
        first = times.flat[0]
        if isinstance(first, _CLOCKED) and any(time is None or time != time for time in times):
            raise ValueError("a time is missing")
        if isinstance(first, datetime.timedelta):
            return np.array([time.total_seconds() for time in times]), None
        if isinstance(first, datetime.date):
            elapsed = np.array([_elapsed(time, first) for time in times])
            return elapsed - elapsed.min(), as_instant(times[elapsed.argmin()])
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), None
    if times.dtype.kind == "M":
        if np.isnat(times).any():
            raise ValueError("a time is missing")
        return (times - times.min()) / np.timedelta64(1, "s"), as_instant(times.min())
    return times.astype(float), None
