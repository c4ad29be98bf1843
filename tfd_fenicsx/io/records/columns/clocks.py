"""Times that take several columns, and tables with a time column for each sensor."""

import re
from collections.abc import Sequence

from ..layout import TIME_NAME, is_date_and_clock, kind
from ..table import Table
from .names import kind_of, listed

# How many of each make a second. The case matters: mS and uS are conductances.
_FRACTIONS = {
    re.compile(r"(?i:frac(?:t|tion|tional)?[ _.]?(?:of )?(?:s|secs?|seconds?)|sub[-_ ]?sec\w*)"): 1,
    re.compile(r"[Mm]s|MS|(?i:msecs?|millis(?:ec(?:ond)?s?)?)"): 10**3,
    re.compile(r"[uµμ]s|(?i:[uµμ]secs?|micros(?:ec(?:ond)?s?)?)"): 10**6,
    re.compile(r"ns|(?i:nsecs?|nanos(?:ec(?:ond)?s?)?)"): 10**9,
}


def parts_per_second(name: str) -> int | None:
    """For a column named like "ms" or "100 ms", how many of its units make a second."""
    sized = re.fullmatch(r"(100?) ?(\D+)", name)
    size, unit = sized.groups() if sized else ("1", name)
    count = next((count for form, count in _FRACTIONS.items() if form.fullmatch(unit)), 0)
    return count // int(size) or None


def time_columns(table: Table, column: int) -> list[int]:
    """The columns that make up a stamp with `column`: a date, a clock time, AM or PM."""
    first = [cells[0] for cells in table.columns] + [""]
    parts = [column]
    if is_date_and_clock(first[column], first[column + 1]):
        parts = [column, column + 1]
    elif is_date_and_clock(first[column - 1], first[column]):
        parts = [column - 1, column]
    elif is_date_and_clock(first[column + 1], first[column]):
        parts = [column + 1, column]
    elif is_date_and_clock(first[column], first[column - 1]):
        parts = [column, column - 1]
    else:  # apart, they belong together only if the table has no other date or clock
        others = [at for at, cell in enumerate(first) if at != column and kind(cell) == "time"]
        if len(others) == 1:
            pairs = ([column, others[0]], [others[0], column])
            parts = next((p for p in pairs if is_date_and_clock(*(first[at] for at in p))), parts)
    if first[parts[-1] + 1].upper() in ("AM", "PM"):
        parts.append(parts[-1] + 1)
    return parts


def fraction_column(table: Table, time: int) -> tuple[int, int] | None:
    """The column that completes a time in whole seconds, and how many of its units make one."""
    named = [
        (at, per_second)
        for at, name in enumerate(table.names)
        if at != time and (per_second := parts_per_second(name))
    ]
    if len(named) != 1:
        return None
    at, per_second = named[0]
    if kind_of(table, time) == "time":
        parts = (table.columns[part] for part in time_columns(table, time))
        stamps = map(" ".join, zip(*parts, strict=True))
        whole = all(re.search(r":\d\d?:\d\d?(?![.,:\d])", stamp) for stamp in stamps)
    else:
        counted = re.search(r"(?<![a-z])(?:s|secs?|seconds?)\W?$", table.names[time], re.I)
        whole = bool(counted) and at == time + 1 and all(map(str.isdigit, table.columns[time]))
    digits = r"0|0?[.,]\d+" if per_second == 1 else rf"\d{{1,{len(str(per_second)) - 1}}}"
    return named[0] if whole and all(map(re.compile(digits).fullmatch, table.columns[at])) else None


def time_parts(table: Table, time: int) -> list[int]:
    """All columns that the time is read from."""
    fraction = fraction_column(table, time)
    return time_columns(table, time) + ([fraction[0]] if fraction else [])


def twins_of(table: Table, time: int) -> list[int]:
    """Later columns named like the time, as in t1, u1, t2, u2. pandas adds .1 to a second t."""
    forms = [re.sub(r"\d+", "1", re.sub(r"\.\d+$", "", name)) for name in table.names]
    if not TIME_NAME.match(re.sub(r"[ _]?1", "", forms[time])):
        return []
    return [at for at in range(time + 2, len(forms) - 1) if forms[at] == forms[time]]


def own_clock(table: Table, time: int, sensors: Sequence[int]) -> tuple[str, int] | None:
    """A message and a line, if one of the `sensors` follows a time column with other times."""
    twins = twins_of(table, time)
    for sensor in sensors:
        if twin := max((at for at in twins if at < sensor), default=None):
            rows = zip(table.columns[time], table.columns[twin], table.lines, strict=True)
            if line := next((line for first, own, line in rows if own and own != first), None):
                return (
                    f"column {listed(table, [sensor])} has its own times, in column {twin + 1}. "
                    f"Read each sensor by itself, as with columns = [{twin + 1}, {sensor + 1}]."
                ), line
    return None
