"""The units that the records name. They label axes and messages; no result is ever converted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "years": 365.25 * 86400}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_READABLE = 2000  # a time up to this many of its unit is taken in at a glance
_FEWEST = 3  # of a larger unit, for it to be used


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
        """A unit for times of this size, and its length in the records' unit.

        >>> Units("s").suitable(1.2e8)[0], Units("s").suitable(900), Units().suitable(1.2e8)
        ('years', ('s', 1.0), ('', 1.0))
        """
        if self.time not in _SECONDS or abs(time) <= _READABLE:
            return self.time, 1.0
        lengths = {unit: size / _SECONDS[self.time] for unit, size in _SECONDS.items()}
        unit = [unit for unit, length in lengths.items() if abs(time) >= _FEWEST * length][-1]
        return unit, lengths[unit]

    def dates(self, times: np.ndarray) -> np.ndarray:
        """What the records' clock showed at these times. Stamps count in seconds."""
        return np.datetime64(self.start, "ms") + (1e3 * times).round().astype("timedelta64[ms]")

    def duration(self, time: float) -> str:
        """A length of time for a message.

        >>> Units("s").duration(1.2e8), Units().duration(0.123)
        ('3.8 years', '0.12')
        """
        unit, length = self.suitable(time)
        return f"{float(f'{time / length:.2g}'):g} {unit}".rstrip()

    def moment(self, time: float) -> str:
        """A time for a message: the number that a case file takes, and what it means if need be.

        >>> Units("s").moment(7200), Units("s", start="2024-03-05T14:00").moment(90)
        ('7200 s (120 min)', '90 s (2024-03-05 14:01:30)')
        """
        (unit, length) = self.suitable(time)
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
