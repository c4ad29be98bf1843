"""Which columns of a table hold the time, or the position, and the sensors."""

import re
from collections.abc import Collection

from ....errors import InputError, counted
from ..layout import POSITION_NAME
from ..source import Source
from ..table import Table
from .axis import find_axis
from .clocks import own_clock, parts_per_second, time_parts, twins_of
from .names import counts_rows, kind_of, listed
from .roles import Roles


def default_columns(
    table: Table,
    sensors: int | None,
    taken: Collection[int],
    source: Source,
    axis: int | None = None,
) -> list[int]:
    """The column of times or positions and those of the sensors, where there is no doubt.

    The columns that are `taken` serve another end. `axis` is the first, if that is known. Too
    many sensors are left to `require_count`, since one of them may name the series of a long table.
    """
    if sensors == 1 and table.names == ["t", "rho", "lower", "upper"] and source.axis == "t":
        return [0, 1]  # a recovered potential, given back as a table
    if source.axis == "x" and table.names[:1] == ["x"] and len(table.names) == 2 and not taken:
        return [0, 1]  # a computed profile, whatever its sensor is called
    roles = Roles.of(table, taken, source)
    first, said = find_axis(table, roles, sensors, source) if axis is None else (axis, True)
    timed = roles.timed
    indices = roles.indices
    if source.axis == "x":
        parts = [first, *timed]
        spare = [at for at in indices if _is_spare(table, at, first)]
    else:
        parts = time_parts(table, first) + twins_of(table, first)
        spare = [at for at in timed + indices if _is_spare(table, at, first)]
    if said and first not in timed:
        spare += [at for at in roles.usable[:1] if counts_rows(table, at)]
    stamped = kind_of(table, first) == "time"
    if stamped:  # a count of milliseconds beside stamps is another clock
        spare += [at for at in roles.usable if parts_per_second(table.names[at])]
    values = roles.sensors([*parts, *spare], sensors)
    if fault := own_clock(table, first, values):
        raise source.error(*fault)
    if len(values) < (sensors or 1):
        raise _miscount(table, [first], values, sensors, not said, source)
    _note_choice(table, roles, [*parts, *taken], values, source)
    if source.axis == "x":
        unusual = not said and bool(table.names[first])
    else:
        counts = counts_rows(table, first) and len(values) > 1
        only_stamps = stamped and set(timed) <= set(parts)
        unusual = (not said and (first in indices or counts)) or (
            first > values[0] and not only_stamps
        )
    if unusual:
        source.note(
            f"took column {listed(table, [first])} as the {source.word}. If not, set columns."
        )
    return [first, *values]


def _is_spare(table: Table, column: int, axis: int) -> bool:
    """Beside a time column of another name, a plain t may be a temperature."""
    return column < axis or table.names[column] not in ("t", "n", "i", "k")


def default_sensors(
    table: Table, sensors: int | None, taken: Collection[int], source: Source
) -> list[int]:
    """The sensors' columns in a table that is said to have no times, or no positions."""
    roles = Roles.of(table, taken, source)
    named = [at for at in roles.usable if POSITION_NAME.match(table.names[at])]
    if axes := named if source.axis == "x" else roles.timed:
        raise source.error(
            f"interval is for a record with no {source.word} column, and {listed(table, axes[:1])} "
            "looks like one. Leave out interval, or list the sensors with columns = [...]."
        )
    values = roles.sensors(roles.timed + (roles.indices if roles.usable[1:] else []), sensors)
    if len(values) < (sensors or 1):
        raise _miscount(table, [], values, sensors, False, source)
    _note_choice(table, roles, taken, values, source)
    return values


def require_count(
    table: Table, axis: list[int], values: list[int], sensors: int | None, source: Source
) -> None:
    if sensors not in (None, len(values)):
        raise _miscount(table, axis, values, sensors, False, source)


def _miscount(
    table: Table,
    time: list[int],
    values: list[int],
    sensors: int | None,
    maybe_untimed: bool,
    source: Source,
) -> InputError:
    example = [at + 1 for at in [*time, *values[:sensors]]]
    first = f"the {source.word} and then " * len(time)
    choose = f"Choose {first}each sensor, such as columns = {example}."
    if len(values) < (sensors or 1):
        after = f" after the {source.word}" * len(time)
        choose = f"Give a column per sensor{after}, or choose with columns = [...]."
        if maybe_untimed:
            choose += f" {source.offer_interval}"
    elif len(values) > max(len(table.lines), 8):
        choose += f" Each row must hold one {source.word}: transpose a table that runs across."
    wanted = counted(sensors, "sensor") if sensors else "the sensors"
    return source.error(
        f"found {counted(len(values), 'column')} of readings for {wanted}. "
        f"The columns are {listed(table, range(len(table.columns)))}. {choose}",
        table.lines[0],
    )


def _note_choice(
    table: Table, roles: Roles, used: Collection[int], values: list[int], source: Source
) -> None:
    left = sorted({*roles.usable, *roles.empty, *roles.text} - {*used, *values})
    if left:
        what = "column" if len(left) == 1 else "columns"
        source.note(f"left out {what} {listed(table, left)}. Set columns to choose others.")
    tags = [re.fullmatch(r"(\D+)([0-9]{1,6})", table.names[at]) for at in values]
    order = [(tag[1], int(tag[2])) for tag in tags if tag]
    if len({stem for stem, _ in order}) == 1 and order != sorted(order):
        source.note(f"took the sensors in the order {listed(table, values)}. If not, set columns.")
