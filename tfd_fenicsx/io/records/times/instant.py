"""A moment as a stamp gives it, with whatever the stamp leaves open."""

from dataclasses import dataclass

import numpy as np

HOUR = 3600
DAY = 86400
NANO = 10**9


@dataclass(frozen=True)
class Instant:
    """A moment. A bare datetime64 could not say that its date or its zone is unknown."""

    text: str  # as it was written
    # Nanoseconds from 1970, or from the clock's zero if there is no date. There is a count for
    # each of the orders of day, month and year in which the date can be read.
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
