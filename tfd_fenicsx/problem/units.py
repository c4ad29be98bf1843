"""Units of time, and the units that label a result's axes and messages."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal

import numpy as np

TimeUnit = Literal["s", "min", "h", "d"]  # those that the equation's t may have

# For each unit of time, its length in nanoseconds and the ways in which people write it.
_TIME_UNITS = {
    "ns": (1, r"ns|n(ano)?sec(ond)?s?|nanos"),
    "us": (10**3, r"[uµμ]s|([uµμ]|micro)sec(ond)?s?|micros"),
    "ms": (10**6, r"ms|m(illi)?sec(ond)?s?|millis"),
    "s": (10**9, r"s|se[ck](ond|unde)?[sn]?"),
    "min": (60 * 10**9, r"min(ute)?[sn]?"),
    "h": (3600 * 10**9, r"h|hrs?|hours?"),
    "d": (86400 * 10**9, r"d|days?"),
    "years": (31557600 * 10**9, r"yrs?|years?"),  # of 365.25 days
}
TIME_UNITS = tuple(_TIME_UNITS)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_READABLE = 2000  # a time up to this many of its unit is taken in at a glance
_FEWEST = 3  # of a larger unit, for it to be used


def time_unit_in(text: str) -> str:
    """The one of `TIME_UNITS` that a text spells, or "".

    >>> time_unit_in("Hours"), time_unit_in("sec."), time_unit_in("K")
    ('h', 's', '')
    """
    word = text.lower().rstrip(".")
    return next((unit for unit, (_, form) in _TIME_UNITS.items() if re.fullmatch(form, word)), "")


def converted(times: Any, old: str | None, new: str | None) -> Any:
    """Times in the unit `new`. They stay as they are unless both units are in `TIME_UNITS`.

    >>> converted(5400, "s", "h"), converted(5400, "", "h")
    (1.5, 5400)
    """
    if old not in _TIME_UNITS or new not in _TIME_UNITS:
        return times
    ratio = Fraction(_TIME_UNITS[old][0], _TIME_UNITS[new][0])
    return times * float(ratio.numerator) / float(ratio.denominator)


@dataclass(frozen=True)
class Units:
    """The units of the time, of each sensor's readings, and of u. An unknown one is empty.

    `start` is the date and time of t = 0, if the records have stamps with dates.
    """

    time: str = ""
    readings: tuple[str, ...] = ()
    field: str = ""
    start: str = ""

    def suitable(self, time: float) -> tuple[str, float]:
        """A unit for times of this size, and its length in the unit of t.

        >>> Units("s").suitable(1.2e8)[0], Units("s").suitable(900), Units().suitable(1.2e8)
        ('years', ('s', 1.0), ('', 1.0))
        """
        if self.time not in _TIME_UNITS or abs(time) <= _READABLE:
            return self.time, 1.0
        lengths = {unit: converted(1.0, unit, self.time) for unit in _TIME_UNITS}
        unit = [unit for unit, length in lengths.items() if abs(time) >= _FEWEST * length][-1]
        return unit, lengths[unit]

    def seconds(self, times: Any) -> Any:
        """These times in seconds, which stamps count in where no unit is known."""
        return converted(times, self.time, "s")

    def dates(self, times: np.ndarray) -> np.ndarray:
        """What the records' clock showed at these times."""
        milliseconds = np.round(1e3 * self.seconds(times)).astype("timedelta64[ms]")
        return np.datetime64(self.start, "ms") + milliseconds

    def duration(self, time: float) -> str:
        """A length of time for a message.

        >>> Units("s").duration(1.2e8), Units().duration(0.123)
        ('3.8 years', '0.12')
        """
        unit, length = self.suitable(time)
        return f"{float(f'{time / length:.2g}'):g} {unit}".rstrip()

    def moment(self, time: float) -> str:
        """A time for a message: the number that a case file takes, and what it means if need be.

        >>> Units("s").moment(7200), Units("h", start="2024-03-05T14:00").moment(1.5)
        ('7200 s (120 min)', '1.5 h (2024-03-05 15:30)')
        """
        unit, length = self.suitable(time)
        text = f"{time:.6g} {self.time}".rstrip()
        if self.start:
            stamp = str(self.dates(np.array(time)).astype("datetime64[s]"))
            return f"{text} ({stamp.replace('T', ' ').removesuffix(':00')})"
        return text if length == 1 else f"{text} ({time / length:.4g} {unit})"


def shared_unit(units: Sequence[str]) -> str:
    """The unit that all have, or none.

    >>> shared_unit(["K", "K"]), shared_unit(["K", ""]), shared_unit([])
    ('K', '', '')
    """
    return units[0] if len(set(units)) == 1 else ""


def superscript(number: int) -> str:
    """An exponent in plain letters: Matplotlib takes a quarter of a second to start typesetting."""
    return str(number).translate(_SUPERSCRIPTS)
