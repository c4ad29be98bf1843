"""Put several records, and a start time, on one clock."""

import datetime
import itertools

import numpy as np

from ...errors import InputError
from .source import Source, quoted
from .times.dates import DateOrder
from .times.instant import DAY, HOUR, NANO, Instant
from .times.stamps import seconds

Moment = Instant | datetime.datetime | datetime.date | datetime.time | np.datetime64 | str


def seconds_after(origin: Moment, moment: Moment, *, dates: DateOrder | None = None) -> float:
    """The seconds from `origin` to `moment`, or an `InputError` if their clocks leave that open.

    Each is a record's `origin`, a date or time as TOML gives it, or a stamp as text, of which
    `dates` gives the order. A time without a date is taken on the day that puts it within the
    other's record, or else on that record's first day if it is then within 12 hours of its start.
    """
    first = as_instant(origin, dates)
    second = as_instant(moment, dates)
    shift = _zone_shift(first, second) * NANO
    # Two dates in doubt are taken to be written alike.
    alike = first.orders == second.orders
    pairs = (zip if alike else itertools.product)(first.counts, second.counts)
    gaps = {_gap(first, second, start, stop - shift) for start, stop in pairs}
    if len(gaps) > 1:
        raise _apart(
            first,
            second,
            'the order is open. Set dates = "day-first", "month-first" or "year-first"',
        )
    return gaps.pop() / NANO


def as_instant(moment: Moment, dates: DateOrder | None = None) -> Instant:
    if isinstance(moment, Instant):
        return moment
    if isinstance(moment, datetime.date | datetime.time):
        moment = moment.isoformat()
    elif isinstance(moment, np.datetime64):
        moment = str(moment.astype("datetime64[us]"))
    try:
        return seconds([str(moment).strip()], [1], dates, Source(""))[1]
    except InputError:
        raise InputError(
            f"{quoted(str(moment))} is not a date or a time. Write it like 2024-03-31 14:05:09."
        ) from None


def _apart(first: Instant, second: Instant, why: str) -> InputError:
    return InputError(
        f"{quoted(first.text)} and {quoted(second.text)} cannot be put on one clock: {why}."
    )


def _zone_shift(first: Instant, second: Instant) -> int:
    """The seconds by which the second clock is ahead of the first."""
    if isinstance(first.zone, int) and isinstance(second.zone, int):
        return second.zone - first.zone
    if first.zone == second.zone:
        return 0
    if first.zone is not None and second.zone is not None:
        raise _apart(first, second, "their time zones differ. Write both as offsets, +hh:mm")
    if first.zone_in_header or second.zone_in_header:
        return 0  # the stamps themselves are written alike
    raise _apart(first, second, "only one has a time zone. Give both one, or neither")


def _gap(first: Instant, second: Instant, start: int, stop: int) -> int:
    """Nanoseconds from `start` to `stop`, which count from the zeros of the two clocks."""
    periods = {first.period, second.period}
    if HOUR in periods and len(periods) > 1:
        raise _apart(first, second, "only one has hours. Write both as hours:minutes:seconds")
    if any(not instant.dated and not instant.period for instant in (first, second)):
        if first.dated or second.dated:
            raise _apart(first, second, "one is a date and the other a duration. Give both dates")
        return stop - start
    if periods == {None}:
        return stop - start
    period = (HOUR if HOUR in periods else DAY) * NANO
    gap = stop % period - start % period
    # The records overlap for gaps from -second.span to first.span.
    least = -round(second.span * NANO)
    most = round(first.span * NANO)
    overlaps = range(least + (gap - least) % period, most + 1, period)
    if len(overlaps) == 1:
        return overlaps[0]
    if not overlaps and not (first.span and second.span) and 2 * abs(gap) <= period:
        return gap
    raise _apart(first, second, "it is open on which day each lies. Give both a date")
