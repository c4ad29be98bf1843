"""Time stamps and clock times to seconds from the earliest."""

import re
from collections.abc import Sequence

import numpy as np

from ..source import Source, quoted
from .dates import DATE, day_numbers
from .instant import DAY, HOUR, NANO, Instant
from .parts import parts_of

_CLOCK = (
    r"(\d{1,6}):(\d\d?)(?::(\d\d?))?(?:(?:[.,]|:(?=\d{3}(?!\d)))(\d+))?"
    r"\s?([AaPp]\.?[Mm]\.?)?"
    r"\s?(Z|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|[A-Z]{3,4})?"
)
CLOCK = re.compile(_CLOCK)
STAMP = re.compile(rf"(?=.)(?:({DATE.pattern}|\d{{1,6}} days?)(?:,?\s+|[T_]|$))?(?:{_CLOCK})?")


def seconds(
    cells: Sequence[str], lines: Sequence[int], dates: str | None, source: Source
) -> tuple[np.ndarray, Instant]:
    """Seconds from the earliest of the stamps in `cells`, and that stamp."""

    def refuse(bad: np.ndarray, why: str) -> None:
        if np.any(bad):
            row = int(np.argmax(bad))
            raise source.error(f"{quoted(cells[row])} {why}", lines[row])

    if isinstance(parts := parts_of(STAMP, cells), int):
        raise source.error(
            f"{quoted(cells[parts])} is not a time. Write it like 2024-03-31 14:05:09, "
            "or start the line with # to skip it.",
            lines[parts],
        )
    day, hh, mm, ss, digits, half, zone = parts
    hour, minute, second = (part.map(lambda text: int(text or 0)) for part in (hh, mm, ss))
    nanos = digits.map(lambda text: int(text[:9].ljust(9, "0")))
    dated = day.filled
    zoned = zone.filled
    halved = half.filled
    refuse(dated != dated[0], "differs from the first row in having a date. Give all a date.")
    refuse(zoned != zoned[0], "differs from the first row in having a time zone. Give all one.")
    refuse((minute > 59) | (second > 60) | (dated & (hour > 24)), "is not a time. Correct it.")
    refuse(halved & (hour > 12), "is not a time on a 12-hour clock. Correct it.")
    afternoon = half.map(lambda text: text.lower().startswith("p"))
    hour = np.where(halved, hour % 12 + 12 * afternoon, hour)

    whole = HOUR * hour + 60 * minute + second
    period = DAY
    short = ~ss.filled
    if not dated[0] and short.all() and not halved.any() and any(digits.texts):
        whole = 60 * hour + minute
        period = HOUR
        source.note(f"read {quoted(cells[0])} as minutes and seconds.", lines[0])
    else:
        unclear = short & (digits.filled | (hour > 24))
        refuse(unclear, "may count hours or minutes. Write it as hours:minutes:seconds.")
        if not dated[0] and short.all() and not halved.any():
            source.note(f"read {quoted(cells[0])} as hours and minutes.", lines[0])
    repeats = not dated[0] and whole.max() < period
    if repeats:
        whole = _unwrapped(whole, period, lines, source)
    offsets = {name: zone_offset(name) for name in zone.texts}
    ahead = np.zeros_like(whole)
    if len(offsets) > 1:
        unknown = zone.map(lambda name: offsets[name] is None, bool)
        refuse(unknown, "needs its zone as its offset from UTC, in the form +hh:mm.")
        ahead = zone.map(offsets.get)
    shifts = {"": 0}
    if dated[0]:
        days, shifts = day_numbers(day.map(str, object).tolist(), lines, dates, source)
        whole = whole + DAY * days

    # Whole nanoseconds keep 0.1 s equal to the number 0.1.
    ticks = (whole - ahead - (whole - ahead).min()) * 1e9 + nanos
    times = (ticks - ticks.min()) / 1e9
    if not zoned[0]:
        _check_clock_changes(times, np.where(halved, 0, hour), lines, source)
    first = int(ticks.argmin())
    count = int(whole[first]) * NANO + int(nanos[first])
    offset = offsets[zone.at(first)]
    return times, Instant(
        cells[first],
        tuple(count + DAY * NANO * shift for shift in shifts.values()),
        tuple(shifts),
        dated=bool(DATE.fullmatch(day.at(first))),
        period=period if repeats else None,
        zone=(zone.at(first) or None) if offset is None else offset,
        span=float(times.max()),
    )


def zone_offset(zone: str) -> int | None:
    """Seconds ahead of UTC, or None for a name like CST, which several zones share."""
    if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return int(match[1] + "1") * (HOUR * int(match[2]) + 60 * int(match[3] or 0))
    return 0 if zone in ("Z", "UTC", "GMT") else None


def _unwrapped(whole: np.ndarray, period: int, lines: Sequence[int], source: Source) -> np.ndarray:
    """Clock times with a day added at each midnight, which only the order of the rows shows."""
    steps = np.diff(whole)
    for sign in (1, -1):
        wraps = sign * steps <= -period / 2
        if (wraps | (sign * steps >= 0)).all() and (sign * steps <= period / 2).all():
            if wraps.any():
                what = "midnight" if period == DAY else "the hour"
                source.note(f"took the clock to pass {what}.", lines[int(wraps.argmax()) + 1])
            return whole + sign * period * np.cumsum(np.r_[False, wraps])
    if np.ptp(whole) > period / 2:
        line = lines[int(np.abs(steps).argmax()) + 1]
        if (steps < 0).any() and (steps > 0).any():
            raise source.error(
                "clock times out of order leave open which came first. Add dates, "
                "or put the rows in the order of recording.",
                line,
            )
        source.note("took the long pause here to lie within one day.", line)
    return whole


def _check_clock_changes(
    times: np.ndarray, hour: np.ndarray, lines: Sequence[int], source: Source
) -> None:
    """Sorting would hide a clock that is set back, or that counts to twelve only."""
    steps = np.diff(times)
    back = np.flatnonzero(steps < 0)
    if len(steps) < 3 or (usual := np.median(steps)) <= 0:
        return
    if back.size and ((hour[back] == 12) & (hour[back + 1] == 1)).all():
        raise source.error(
            "the hour goes from 12 to 1. Add AM and PM, or use a 24-hour clock.",
            lines[int(back[0]) + 1],
        )
    hourly = (usual <= HOUR / 2) & (np.abs(np.abs(steps - usual) - HOUR) <= usual / 2)
    remedy = "If daylight saving did that, add offsets like +01:00 or use UTC."
    if back.size == 1 and hourly[back[0]]:
        raise source.error(f"the clock goes back an hour. {remedy}", lines[int(back[0]) + 1])
    if not back.size and hourly.any():
        source.note(f"the clock skips an hour. {remedy}", lines[hourly.argmax() + 1])
