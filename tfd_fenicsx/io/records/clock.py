"""Stamps to seconds, and several records on one clock.

A stamp is assembled from its numbers. No format is guessed and no part is filled in, so nothing
depends on today's date, the locale or the machine's time zone.
"""

import datetime
import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from ...errors import InputError
from .source import DateOrder, Source, factorized, quoted

HOUR = 3600
DAY = 86400
NANO = 10**9

DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    r"|\d\d?[-/ ][A-Za-z]{3,9}\.?[-/ ](?:\d{4}|\d\d)|[A-Za-z]{3,9}\.? \d\d?,? \d{4}"
    r"|\d{4}[-/ ][A-Za-z]{3,9}[-/ ]\d\d?"
)
CLOCK = re.compile(
    r"(?P<hour>\d{1,6}):(?P<minute>\d\d?)(?::(?P<second>\d\d?))?"
    r"(?:(?:[.,]|:(?=\d{3}(?!\d)))(?P<nanos>\d{1,20}))?\s?(?P<half>[AaPp]\.?[Mm]\.?)?"
    r"\s?(?P<zone>Z|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|[A-Z]{3,4})?"
)
STAMP = re.compile(
    rf"(?=.)(?:(?P<date>{DATE.pattern}|\d{{1,6}} days?)(?:,?\s{{1,9}}|[T_/]|$))?"
    rf"(?:{CLOCK.pattern})?"
)
_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


@dataclass(frozen=True)
class Instant:
    """A moment. A bare datetime64 could not say that its date or its zone is unknown."""

    text: str  # as it was written
    # Nanoseconds from 1970, or from the clock's zero if there is no date, for each order of day,
    # month and year in which the stamp can be read.
    counts: tuple[int, ...]
    orders: tuple[str, ...]
    dated: bool = True
    period: int | None = None  # the seconds after which a clock without a date repeats itself
    zone: int | str | None = None  # seconds ahead of UTC, or a name that does not tell them
    zone_in_header: bool = False  # the zone stands in the column's name, and not in the stamps
    span: float = 0.0  # the seconds that its record lasts

    @property
    def datetime64(self) -> np.datetime64 | None:
        """What the clock showed, to a microsecond, or None if the date is absent or in doubt."""
        known = self.dated and len(set(self.counts)) == 1
        return np.datetime64(self.counts[0] // 1000, "us") if known else None

    def __str__(self) -> str:
        return self.text


Moment = Instant | datetime.datetime | datetime.date | datetime.time | np.datetime64 | str


def seconds(
    cells: Sequence[str], lines: Any, source: Source, fractions: Any = 0, header: str = ""
) -> tuple[np.ndarray, Instant]:
    """The seconds from the earliest of the stamps in `cells`, and that stamp.

    `lines` has the line of each cell, and `fractions` the nanoseconds that another column adds.
    The `header` above them may say whether 05:09 starts with hours or with minutes.
    """

    def refuse(bad: np.ndarray, why: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise source.error(f"{quoted(cells[row])} {why}", lines[row])

    date, hour, minute, second, nanos, half, zone = _parts(cells, lines, source)
    dated = (date != b"") & (np.strings.find(date, b" day") < 0)
    twelve_hour = half != b""
    no_seconds = second < 0
    has_fraction = nanos >= 0
    hour, minute, second, nanos = np.maximum([hour, minute, second, nanos], 0)
    refuse(dated != dated[0], "differs from the first row in having a date. Give all a date.")
    refuse((zone != b"") != bool(zone[0]), "differs from the first row in having a time zone.")
    refuse((minute > 59) | (second > 60) | (dated & (hour > 24)), "is not a time. Correct it.")
    refuse(twelve_hour & (hour > 12), "is not a time on a 12-hour clock. Correct it.")
    hour[twelve_hour] = hour[twelve_hour] % 12 + 12 * (np.strings.lower(half[twelve_hour]) > b"p")

    clock_only = (date == b"").all()
    two_parts = clock_only and no_seconds.all() and not twelve_hour.any()
    in_hours = two_parts and re.search(r"h:m", header, re.I)
    in_minutes = two_parts and not in_hours and re.search(r"m:s|[^a-z]min", header, re.I)
    # `whole` counts the whole seconds, which a clock repeats after its `period`.
    if in_minutes or (two_parts and has_fraction.any() and not in_hours):
        whole = 60 * hour + minute
        period = HOUR
    else:
        unclear = no_seconds & (has_fraction | ((hour > 24) & (not in_hours)))
        refuse(unclear, "may count hours or minutes. Write it as hours:minutes:seconds.")
        whole = HOUR * hour + 60 * minute + second
        period = DAY
    if two_parts and not (in_hours or in_minutes):
        meaning = "hours and minutes" if period == DAY else "minutes and seconds"
        remedy = 'A name like "time (hh:mm)" or "time (mm:ss)" settles it.'
        source.note(f"read {quoted(cells[0])} as {meaning}. {remedy}", lines[0])
    repeats = clock_only and whole.max() < period
    if repeats:
        whole = _unwrapped(whole, period, lines, source)
    days, shifts = _day_numbers(date, lines, source)
    whole += DAY * days

    zones, zone_codes = factorized(zone.tolist() if zone[0] else [b""])
    offsets = [zone_offset(name.decode()) for name in zones]
    if len(zones) > 1:
        unknown = np.array([offset is None for offset in offsets])[zone_codes]
        refuse(unknown, "needs its zone as its offset from UTC, in the form +hh:mm.")
    universal = whole - np.array([offset or 0 for offset in offsets])[zone_codes]
    # Counting in whole nanoseconds keeps 0.1 s equal to the number 0.1.
    nanos += fractions
    ticks = (universal - universal.min()) * 1e9 + nanos
    times = (ticks - ticks.min()) / 1e9
    if not zone[0]:
        _check_clock_changes(times, np.where(twelve_hour, 0, hour), lines, source)
    first = int(ticks.argmin())
    count = int(whole[first]) * NANO + int(nanos[first])
    offset = zone_offset(zone[first].decode())
    return times, Instant(
        cells[first],
        tuple(count + DAY * NANO * shift for shift in shifts.values()),
        tuple(shifts),
        dated=bool(dated[0]),
        period=period if repeats else None,
        zone=(zone[first].decode() or None) if offset is None else offset,
        span=float(times.max()),
    )


def _parts(cells: Sequence[str], lines: Any, source: Source) -> list[np.ndarray]:
    """An array for each group of `STAMP`: bytes, or for the clock's numbers -1 where absent.

    Stamps that differ only in their digits have one shape, which is matched once.
    """
    text = unicodedata.normalize("NFKC", "\n".join(cells)).encode("ascii", "replace")
    shapes, codes = factorized(text.translate(_ZEROED).split(b"\n"))
    matches = [STAMP.fullmatch(shape.decode()) for shape in shapes]
    if None in matches:
        row = int(np.argmax(codes == matches.index(None)))
        raise source.error(
            f"{quoted(cells[row])} is not a time. Write it like 2024-03-31 14:05:09, or start the "
            "line with # to skip it.",
            lines[row],
        )
    characters = np.array(text.split(b"\n")).view(np.uint8).reshape(len(cells), -1)
    words = {"date": "S20", "half": "S4", "zone": "S9"}
    parts = {
        name: np.zeros(len(cells), words[name]) if name in words else np.full(len(cells), -1)
        for name in STAMP.groupindex
    }
    for code, match in enumerate(filter(None, matches)):
        rows = np.flatnonzero(codes == code) if matches[1:] else slice(None)
        for name in filter(match.group, parts):
            block = np.ascontiguousarray(characters[rows, slice(*match.span(name))])
            if name in words:
                parts[name][rows] = block.view(f"S{block.shape[1]}")[:, 0]
            else:
                digits = block[:, :9] - ord("0")
                highest = 8 if name == "nanos" else digits.shape[1] - 1
                parts[name][rows] = digits @ 10 ** (highest - np.arange(digits.shape[1]))
    return list(parts.values())


def _day_numbers(
    dates: np.ndarray, lines: Any, source: Source
) -> tuple[np.ndarray, dict[str, int]]:
    """Days from 1970, and for each order that fits, the days by which it would shift them all.

    The order is asked for only if it changes the time between rows.
    """
    changes = np.r_[True, dates[1:] != dates[:-1]]
    distinct, codes = factorized(dates[changes].tolist())
    codes = codes[np.cumsum(changes) - 1]
    texts = [text.decode() for text in distinct]

    def error(code: Any, why: str) -> InputError:
        return source.error(f"{quoted(texts[code])} {why}", lines[np.argmax(codes == code)])

    stated = source.dates
    orders = [stated] if stated else get_args(DateOrder)
    tried = {order: [_day_number(text, order) for text in texts] for order in orders}
    valid = {order: np.array(days) for order, days in tried.items() if None not in days}
    usual = [days for order, days in valid.items() if stated or order != "year-first"]
    if not usual:
        bad = max(days.index(None) for days in tried.values() if None in days)
        how = f'with dates = "{stated}"' if stated else "in the same form as the others"
        offer = ', or set dates = "year-first"' if valid else ""
        raise error(bad, f"is not a date {how}. Write dates like 2024-03-31{offer}.")
    days = usual[0]
    # Nearly any date like 24.05.06 could start with its year. But days that are mistaken for years
    # stretch a record, so that order is considered only if it does not make the record longer.
    if "year-first" in valid and np.ptp(valid["year-first"]) > min(map(np.ptp, usual)):
        del valid["year-first"]
        source.note(
            f"took the last number of {quoted(texts[0])} as the year. "
            f'Set dates = "{next(iter(valid))}" to confirm it, or else "year-first".',
            lines[0],
        )
    for other in valid.values():
        if np.ptp(other - days):
            keys = " or ".join(f'dates = "{order}"' for order in valid)
            raise error(np.argmax(other != days), f"can be read in several orders. Set {keys}.")
    return days[codes], {order: int(other[0] - days[0]) for order, other in valid.items()}


def _day_number(text: str, order: str) -> int | None:
    """The days from 1970 to a date, or those of a duration. None if it does not fit the order."""
    parts = re.findall(r"\d+", text) or ["0"]
    if len(parts) == 1:
        return int(parts[0])
    try:
        word = re.search("[a-z]{3}", text.lower())
        if word:
            parts.insert(1, str(_MONTHS.index(word[0]) + 1))
        if len(parts[0]) == 4 or (order == "year-first" and len(parts[2]) < 4):
            year, month, day = parts
        elif order == "day-first" or word:
            day, month, year = parts
        elif order == "month-first":
            month, day, year = parts
        else:
            return None
        century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000  # as in POSIX
        date = datetime.date(century + int(year), int(month), int(day))
    except ValueError:
        return None
    return (date - datetime.date(1970, 1, 1)).days if len(year) in (2, 4) else None


def zone_offset(zone: str) -> int | None:
    """Seconds ahead of UTC, or None for a name like CST, which several zones share."""
    match = re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    if match:
        return int(match[1] + "1") * (HOUR * int(match[2]) + 60 * int(match[3] or 0))
    return 0 if zone in ("Z", "UTC", "GMT") else None


def _unwrapped(whole: np.ndarray, period: int, lines: Any, source: Source) -> np.ndarray:
    """Clock times with a period added at each wrap, which only the order of the rows shows."""
    steps = np.diff(whole)
    for sign in (1, -1):
        wraps = sign * steps <= -period / 2
        if (wraps | (sign * steps >= 0)).all() and (sign * steps <= period / 2).all():
            if wraps.any():
                what = "midnight" if period == DAY else "the hour"
                source.note(f"took the clock to pass {what}.", lines[wraps.argmax() + 1])
            return whole + sign * period * np.cumsum(np.r_[False, wraps])
    if np.ptp(whole) > period / 2:
        line = lines[np.abs(steps).argmax() + 1]
        if (steps < 0).any() and (steps > 0).any():
            text = "clock times out of order leave open which came first. Add dates, or sort them."
            raise source.error(text, line)
        source.note("took the long pause here to lie within one day.", line)
    return whole


def _check_clock_changes(times: np.ndarray, hour: np.ndarray, lines: Any, source: Source) -> None:
    """Refuse a clock that is set back, or that counts to twelve only: sorting would hide it."""
    steps = np.diff(times)
    usual = np.median(steps) if len(steps) > 2 else 0
    if usual <= 0:
        return
    back = np.flatnonzero(steps < 0)
    if back.size and ((hour[back] == 12) & (hour[back + 1] == 1)).all():
        text = "the hour goes from 12 to 1. Add AM and PM, or use a 24-hour clock."
        raise source.error(text, lines[back[0] + 1])
    by_an_hour = (usual <= HOUR / 2) & (np.abs(np.abs(steps - usual) - HOUR) <= usual / 2)
    remedy = "If daylight saving did that, add offsets like +01:00 or use UTC."
    if back.size == 1 and by_an_hour[back[0]]:
        raise source.error(f"the clock goes back an hour. {remedy}", lines[back[0] + 1])
    if not back.size and by_an_hour.any():
        source.note(f"the clock skips an hour. {remedy}", lines[by_an_hour.argmax() + 1])


def as_instant(moment: Moment, dates: DateOrder | None = None) -> Instant:
    """Any form of a date or a time, read as a record's stamp is."""
    if isinstance(moment, Instant):
        return moment
    text = str(moment.astype("M8[us]") if isinstance(moment, np.datetime64) else moment)
    try:
        return seconds([" ".join(text.split())], [1], Source("", dates=dates))[1]
    except InputError:
        raise InputError(
            f"{quoted(text)} is not a date or a time. Write it like 2024-03-31 14:05:09."
        ) from None


def seconds_after(origin: Moment, moment: Moment, *, dates: DateOrder | None = None) -> float:
    """The seconds from `origin` to `moment`, or an `InputError` if their clocks leave that open.

    Each is a record's `origin`, a date or time as TOML gives it, or a stamp as text, of which
    `dates` gives the order. A time without a date is taken on the day that puts it within the
    other's record, or else on that record's first day if it is then within 12 hours of its start.
    """
    first = as_instant(origin, dates)
    second = as_instant(moment, dates)
    try:
        shift = _zone_shift(first, second) * NANO
        # Two dates in the same doubt are taken to be written alike.
        paired = zip if first.orders == second.orders else itertools.product
        pairs = paired(first.counts, second.counts)
        lapses = {_lapse(first, second, start, stop - shift) for start, stop in pairs}
        if len(lapses) > 1:
            raise InputError('the order is open. Set dates = "day-first" or "month-first"')
    except InputError as why:
        both = f"{quoted(first.text)} and {quoted(second.text)}"
        raise InputError(f"{both} cannot be put on one clock: {why}.") from None
    return lapses.pop() / NANO


def _zone_shift(first: Instant, second: Instant) -> int:
    """The seconds by which the second clock is ahead of the first."""
    if isinstance(first.zone, int) and isinstance(second.zone, int):
        return second.zone - first.zone
    if first.zone != second.zone and None not in (first.zone, second.zone):
        raise InputError("their time zones differ. Write both as offsets, +hh:mm")
    if first.zone != second.zone and not (first.zone_in_header or second.zone_in_header):
        raise InputError("only one has a time zone. Give both one, or neither")
    return 0


def _lapse(first: Instant, second: Instant, start: int, stop: int) -> int:
    """The nanoseconds from `start` to `stop`, which count from the zeros of the two clocks."""
    periods = {first.period, second.period}
    if HOUR in periods and len(periods) > 1:
        raise InputError("only one has hours. Write both as hours:minutes:seconds")
    duration = any(not instant.dated and not instant.period for instant in (first, second))
    if duration and (first.dated or second.dated):
        raise InputError("one is a date and the other a duration. Give both dates")
    if duration or periods == {None}:
        return stop - start
    period = (HOUR if HOUR in periods else DAY) * NANO
    lapse = stop % period - start % period
    # The records overlap for lapses from -second.span to first.span.
    least = -round(second.span * NANO)
    overlaps = range(least + (lapse - least) % period, round(first.span * NANO) + 1, period)
    if len(overlaps) == 1:
        return overlaps[0]
    if not overlaps and not (first.span and second.span) and 2 * abs(lapse) <= period:
        return lapse
    raise InputError("it is open on which day each lies. Give both a date")
