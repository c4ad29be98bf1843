"""Which columns of a table hold the time and the sensors."""

import itertools
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

from ...errors import InputError, counted, suggestion
from .layout import TIME_NAME, column_kind, is_date_and_clock, kind
from .numbers import MISSING
from .source import OFFER_INTERVAL, Source, quoted
from .table import Table

_INDEX_NAME = re.compile(
    r"|#|unnamed: \d+|(?:index|idx|id|i|k|n|no|nr|num|number|row|line|rec|record|sample|scan|step)"
    r"[ _]?(?:#|no|nr|num|number|id)?\.?",
    re.I,
)
# Columns for marks and remarks, which are often empty. HOBO's name the logger and no sensor.
_EVENT_NAME = re.compile(
    r"(?:comments?|notes?|remarks?|events?|flags?|status|coupler \w+|host connect\w*|button \w+"
    r"|started|stopped|end of file|\w+ batt\w*)(?: ?\(.*)?|.*\(LGR S/N: \d+\)",
    re.I,
)
# How many of each make a second. The case matters: mS and uS are conductances.
_FRACTIONS = {
    re.compile(r"(?i:frac(?:t|tion|tional)?[ _.]?(?:of )?(?:s|secs?|seconds?)|sub[-_ ]?sec\w*)"): 1,
    re.compile(r"[Mm]s|MS|(?i:msecs?|millis(?:ec(?:ond)?s?)?)"): 10**3,
    re.compile(r"[uµμ]s|(?i:[uµμ]secs?|micros(?:ec(?:ond)?s?)?)"): 10**6,
    re.compile(r"ns|(?i:nsecs?|nanos(?:ec(?:ond)?s?)?)"): 10**9,
}
_UNIT_IN_NAME = re.compile(
    r", (\S+) \(LGR .*|\(([^()]*)\)$|\[([^\[\]]*)\]$|(?:,| /| in) ([^\s,]+)$"
    r"|[/_ ]([mµμun]?s|sec|seconds|min|minutes|h|hours|d|days)$"
)


def label(table: Table, column: int) -> str:
    return table.names[column] or f"column {column + 1}"


def unit_of(table: Table, column: int) -> str:
    """The unit in the row under the names, or in a name like "t (ms)", "t/ms" or "t_ms"."""
    if unit := table.units[column].strip("()[] -"):
        return unit
    return split_unit(table.names[column])[1]


def split_unit(name: str) -> tuple[str, str]:
    """A column's name without its unit, and that unit."""
    if match := _UNIT_IN_NAME.search(name):
        return name[: match.start()].strip(), next(filter(None, match.groups()), "").strip()
    return name, ""


def kind_of(table: Table, column: int) -> str:
    filled = (cell for cell in table.columns[column] if cell.lower() not in MISSING)
    step = len(table.lines) // 100 + 1
    spread = table.columns[column][::step]
    return column_kind([*itertools.islice(filled, 20), *spread])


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
        for form, per_second in _FRACTIONS.items()
        if at != time and form.fullmatch(name)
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


def named_columns(table: Table, wanted: Sequence[str | int], source: Source) -> list[int]:
    """The positions of the columns that a user asked for."""
    found = [position(table, column, source) for column in wanted]
    if len(set(found)) < len(found):
        raise source.error(f"columns = {list(wanted)} takes a column twice. List each once.")
    return found


def position(table: Table, wanted: str | int, source: Source) -> int:
    """The position of a column given by name, or by number from 1."""
    everything = range(len(table.columns))
    if isinstance(wanted, str):
        full = [f"{name} {unit}" for name, unit in zip(table.names, table.units, strict=True)]
        matches = [at for at in everything if label(table, at) == wanted] or [
            at for at in everything if _folded(wanted) in map(_folded, (label(table, at), full[at]))
        ]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise source.error(
                f"several columns match {quoted(wanted)}: {_listed(table, matches)}. "
                "Give its number in columns."
            )
        if not re.fullmatch(r"[0-9]{1,6}", wanted):
            known = [quoted(label(table, at))[1:-1] for at in everything[:50]]
            raise source.error(f"no column {quoted(wanted)}. {suggestion(wanted, known)}")
    if int(wanted) - 1 not in everything:
        raise source.error(
            f"no column {wanted}. Numbers in columns start at 1: {_listed(table, everything)}."
        )
    return int(wanted) - 1


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _listed(table: Table, columns: Sequence[int]) -> str:
    shown = (f"{at + 1} {quoted(table.names[at] or table.columns[at][0])}" for at in columns[:12])
    return ", ".join(shown) + (", ..." if columns[12:] else "")


def default_columns(
    table: Table, sensors: int | None, taken: Collection[int], source: Source
) -> list[int]:
    """The time's position and the sensors', where the table leaves no doubt.

    The columns that are `taken` serve another end.
    """
    if sensors == 1 and table.names == ["t", "rho", "lower", "upper"]:
        return [0, 1]  # a recovered potential, given back as a table
    roles = _Roles.of(table, taken, source)
    usable, timed, indices = roles.usable, roles.timed, roles.indices
    others = [at for at in usable if at not in indices]
    time = timed[0] if timed else usable[0]
    if not timed and time in indices and len(others) > (sensors or 1):
        time = others[0]
    parts = time_columns(table, time)
    if fraction := fraction_column(table, time):
        parts.append(fraction[0])
    twins = _twins(table, time)
    # Beside a time column of another name, a plain t may be a temperature.
    spare = [
        at for at in timed + indices if at < time or table.names[at] not in ("t", "n", "i", "k")
    ]
    stamped = kind_of(table, time) == "time"
    if stamped:  # a count of milliseconds beside stamps is another clock
        spare += [at for at in usable if any(f.fullmatch(table.names[at]) for f in _FRACTIONS)]
    values = roles.sensors([*parts, *spare, *twins], sensors)
    if fault := own_clock(table, time, values):
        raise source.error(*fault)
    if not values or sensors not in (None, len(values)):
        raise _miscount(table, [time], values, sensors, not timed, source)
    _note_choice(table, roles, [*parts, *twins, *taken], values, source)
    counts = table.columns[time][:3] in (["0", "1", "2"], ["1", "2", "3"])
    only_stamps = stamped and set(timed) <= set(parts)
    unusual = time in indices or (counts and not timed and len(values) > 1)
    if unusual or (time > values[0] and not only_stamps):
        source.note(f"took column {_listed(table, [time])} as the time. If not, set columns.")
    return [time, *values]


def _twins(table: Table, time: int) -> list[int]:
    """Later columns named like the time, as in t1, u1, t2, u2. pandas adds .1 to a second t."""
    forms = [re.sub(r"\d+", "1", re.sub(r"\.\d+$", "", name)) for name in table.names]
    if not TIME_NAME.match(re.sub(r"[ _]?1", "", forms[time])):
        return []
    return [at for at in range(time + 2, len(forms) - 1) if forms[at] == forms[time]]


def own_clock(table: Table, time: int, sensors: Sequence[int]) -> tuple[str, int] | None:
    """A message and a line, if one of the `sensors` follows a time column with other times."""
    twins = _twins(table, time)
    for sensor in sensors:
        if twin := max((at for at in twins if at < sensor), default=None):
            rows = zip(table.columns[time], table.columns[twin], table.lines, strict=True)
            if line := next((line for first, own, line in rows if own and own != first), None):
                return (
                    f"column {_listed(table, [sensor])} has its own times, in column {twin + 1}. "
                    f"Read each sensor by itself, as with columns = [{twin + 1}, {sensor + 1}]."
                ), line
    return None


def default_sensors(
    table: Table, sensors: int | None, taken: Collection[int], source: Source
) -> list[int]:
    """The sensors' positions in a table that is said to have no time column."""
    roles = _Roles.of(table, taken, source)
    if roles.timed:
        raise source.error(
            f"interval is for a record with no time column, and {_listed(table, roles.timed[:1])} "
            "looks like one. Leave out interval, or list the sensors with columns = [...]."
        )
    values = roles.sensors(roles.indices if roles.usable[1:] else [], sensors)
    if not values or sensors not in (None, len(values)):
        raise _miscount(table, [], values, sensors, False, source)
    _note_choice(table, roles, taken, values, source)
    return values


@dataclass(frozen=True)
class _Roles:
    """What the columns of a table could be, by position."""

    usable: list[int]  # numbers or stamps
    timed: list[int]
    indices: list[int]
    empty: list[int]  # named, with no value
    text: list[int]

    @classmethod
    def of(cls, table: Table, taken: Collection[int], source: Source) -> Self:
        kinds = {at: kind_of(table, at) for at in range(len(table.columns)) if at not in taken}
        usable = [at for at in kinds if kinds[at] in ("number", "time")]
        if not usable:
            raise source.error(
                "no column holds numbers throughout. Choose some with columns = [...]."
            )
        named = [at for at in kinds if not _EVENT_NAME.fullmatch(table.names[at])]
        return cls(
            usable,
            timed=[at for at in usable if kinds[at] == "time" or TIME_NAME.match(table.names[at])],
            indices=[at for at in usable if _is_index(table, at)],
            empty=[at for at in named if kinds[at] == "missing" and table.names[at]],
            text=[at for at in named if kinds[at] == "text"],
        )

    def sensors(self, spare: Collection[int], count: int | None) -> list[int]:
        """The columns that are not `spare`. An empty one is a dead sensor, if the count allows."""
        values = [at for at in self.usable if at not in spare]
        empty = [at for at in self.empty if at not in spare]
        return sorted(values + empty) if count in (None, len(values) + len(empty)) else values


def _miscount(
    table: Table,
    time: list[int],
    values: list[int],
    sensors: int | None,
    maybe_untimed: bool,
    source: Source,
) -> InputError:
    example = [at + 1 for at in [*time, *values[:sensors]]]
    choose = f"Choose {'the time and then ' * len(time)}each sensor, such as columns = {example}."
    if len(values) < (sensors or 1):
        after = " after the time" * len(time)
        choose = f"Give a column per sensor{after}, or choose with columns = [...]."
        if maybe_untimed:
            choose += f" {OFFER_INTERVAL}"
    elif len(values) > max(len(table.lines), 8):
        choose += " Each row must hold one time: transpose a table that runs across."
    wanted = counted(sensors, "sensor") if sensors else "the sensors"
    return source.error(
        f"found {counted(len(values), 'column')} of readings for {wanted}. "
        f"The columns are {_listed(table, range(len(table.columns)))}. {choose}",
        table.lines[0],
    )


def _note_choice(
    table: Table, roles: _Roles, used: Collection[int], values: list[int], source: Source
) -> None:
    left = sorted({*roles.usable, *roles.empty, *roles.text} - {*used, *values})
    if left:
        what = "column" if len(left) == 1 else "columns"
        source.note(f"left out {what} {_listed(table, left)}. Set columns to choose others.")
    tags = [re.fullmatch(r"(\D+)([0-9]{1,6})", table.names[at]) for at in values]
    order = [(tag[1], int(tag[2])) for tag in tags if tag]
    if len({stem for stem, _ in order}) == 1 and order != sorted(order):
        source.note(f"took the sensors in the order {_listed(table, values)}. If not, set columns.")


def _is_index(table: Table, column: int) -> bool:
    """Whole numbers that count, under a name like "No.", or first and alone in having none."""
    name, cells = table.names[column], table.columns[column]
    if not _INDEX_NAME.fullmatch(name) or (not name and (column or not any(table.names))):
        return False
    cells = [cell for cell in cells if cell.lower() not in MISSING]
    if not all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return False
    # A logger that was restarted repeats some numbers.
    ones = sum(b - a == 1 for a, b in itertools.pairwise(map(int, cells)))
    return len(set(cells)) == len(cells) or 2 * ones >= len(cells)
