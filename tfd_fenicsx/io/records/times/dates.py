"""Dates to day numbers, in whichever order their parts are written."""

import datetime
import re
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from ..source import Source, quoted

DateOrder = Literal["day-first", "month-first", "year-first"]

DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    r"|\d\d?[-/ ][A-Za-z]{3,9}\.?[-/ ](?:\d{4}|\d\d)|[A-Za-z]{3,9}\.? \d\d?,? \d{4}"
    r"|\d{4}[-/ ][A-Za-z]{3,9}[-/ ]\d\d?"
)
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def day_numbers(
    cells: list[str], lines: Sequence[int], dates: str | None, source: Source
) -> tuple[np.ndarray, dict[str, int]]:
    """Days from 1970, and for each order that fits, the days by which it would shift them all.

    The order is asked for only if it changes the time between rows.
    """
    distinct = list(dict.fromkeys(cells))
    orders = [dates] if dates else get_args(DateOrder)
    tried = {order: [_ordinal(text, order) for text in distinct] for order in orders}
    valid = {order: np.array(days) for order, days in tried.items() if None not in days}
    usual = [days for order, days in valid.items() if dates or order != "year-first"]
    if not usual:
        bad = distinct[max(days.index(None) for order, days in tried.items() if order not in valid)]
        how = f'with dates = "{dates}"' if dates else "in the same form as the others"
        offer = ', or set dates = "year-first"' if valid else ""
        raise source.error(
            f"{quoted(bad)} is not a date {how}. Write dates like 2024-03-31{offer}.",
            lines[cells.index(bad)],
        )
    days = usual[0]
    # Nearly any date like 24.05.06 could start with its year. But to mistake days for years
    # stretches a record, so that order is a rival only if it gives one that is no longer.
    unlikely = "year-first" in valid and np.ptp(valid["year-first"]) > min(map(np.ptp, usual))
    if unlikely:
        del valid["year-first"]
    for other in valid.values():
        if np.ptp(other - days):
            bad = distinct[np.flatnonzero(other - days)[0]]
            *some, last = (f'dates = "{order}"' for order in valid)
            raise source.error(
                f"{quoted(bad)} can be read in several orders. Set {', '.join(some)} or {last}.",
                lines[cells.index(bad)],
            )
    if unlikely:
        source.note(
            f"took the last number of {quoted(cells[0])} as the year. "
            f'Set dates = "{next(iter(valid))}" to confirm it, or else "year-first".',
            lines[0],
        )
    numbers = dict(zip(distinct, days, strict=True))
    shifts = {order: int(other[0] - days[0]) for order, other in valid.items()}
    return np.fromiter(map(numbers.__getitem__, cells), np.int64, len(cells)), shifts


def _ordinal(text: str, order: str) -> int | None:
    parts = re.findall(r"\d+", text)
    if len(parts) == 1:  # a duration
        return int(parts[0])
    try:
        if word := re.search("[a-z]{3}", text.lower()):
            parts.insert(1, str(_MONTHS.index(word[0]) + 1))
        if len(parts[0]) == 4 or (order == "year-first" and len(parts[2]) < 4):
            year, month, day = parts
        elif order == "day-first" or word:
            day, month, year = parts
        elif order == "month-first":
            month, day, year = parts
        else:
            return None
        if len(year) not in (2, 4):
            return None
        century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
        return datetime.date(century + int(year), int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None
