"""The units that the records name. They label axes; nothing is ever converted."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Units:
    """The units of the time, of each sensor's readings, and of u. An unknown one is empty."""

    time: str = ""
    readings: tuple[str, ...] = ()
    field: str = ""


def shared_unit(units: Sequence[str]) -> str:
    """The unit that all have, or none.

    >>> shared_unit(["K", "K"]), shared_unit(["K", ""]), shared_unit([])
    ('K', '', '')
    """
    return units[0] if len(set(units)) == 1 else ""
