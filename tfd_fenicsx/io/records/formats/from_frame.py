"""A pandas or xarray object as a record, by the rules that choose a file's columns and rows."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import InputError
from ..columns.axis import find_axis
from ..columns.choice import default_columns
from ..columns.clocks import time_parts
from ..columns.long import require_one_series
from ..columns.names import headed, is_index, is_time, kind_of, label, named_columns, position
from ..columns.roles import Roles
from ..columns.where import select
from ..frames import Frame, numbers_in, unit_of
from ..layout import POSITION_NAME
from ..options import Column, Where, check_options, noise_names
from ..record import Record
from ..series import in_order, numeric_times, stamped_times
from ..source import Axis, Source
from ..table import Table
from ..times.dates import DateOrder
from .arrays import from_arrays


def from_frame(
    given: Any,
    name: str,
    sensors: Sequence[str] | None = None,
    noise_column: Any = None,
    *,
    times: Any = None,
    interval: float | None = None,
    columns: Sequence[Column] | None = None,
    where: Where | None = None,
    dates: DateOrder | None = None,
    axis: Axis = "t",
) -> Record:
    """A record for these `sensors`, with the frame's own times unless `times` are given.

    The other arguments are those of `read_record`.
    """
    source = Source(name, axis, row="row")
    sensors = sensors or [name]
    frame = Frame.of(given, name, axis)
    timed = times is None and interval is None
    indexed = timed and frame.holds == "labels"
    if indexed and isinstance(columns, list | tuple) and len(columns) == len(sensors):
        columns = [1, *columns]
    check_options(len(sensors), columns, None, dates, interval, where, source)
    if not len(frame.index):
        raise source.error("it has no rows.")
    frame = frame.with_index() if indexed else frame
    table = frame.table(range(len(frame.index)))
    selectors: dict[int, int] = {}
    if where:
        rows, selectors = select(table, where, None, source)
        frame = frame.only(rows)
        table = frame.table(rows)
    spreads = [
        None if word is None else position(table, str(word), source)
        for word in noise_names(noise_column)
    ]
    taken = [*selectors, *(at for at in spreads if at is not None)]
    if columns is not None:
        chosen = named_columns(table, columns, source)
        first = chosen[0] if timed else None
        values = chosen[timed:]
        by_name = True
    else:
        named = [_find(table, word, indexed, source) for word in sensors]
        found = [at for at in named if at is not None]
        first = _axis(table, indexed, found, len(sensors), taken, source) if timed else None
        by_name = len(found) == len(sensors)
        values = found if by_name else _in_order(table, first, len(sensors), taken, source)

    if timed and first is None:
        times = _bare_index(frame, source)
    elif interval is not None and times is None:
        times = float(interval) * np.arange(len(frame.index))
    readings = replace(frame, columns=[frame.columns[at] for at in values])
    data = readings.values() if values else np.empty((len(frame.index), 0))
    record = (
        from_arrays(times, data, name)
        if first is None
        else _with_times(frame, table, first, values, data, dates, source)
    )
    if record.times.shape != (len(data),):
        raise source.error(f"it has {len(data)} rows for {record.times.size} {source.word}s.")
    if (missing := ~np.isfinite(record.times)).any():
        raise source.error(f"a {source.word} is missing.", table.lines[missing.argmax()])
    if axis == "x" and (record.origin or record.units[0] == "s"):
        raise source.error("it has times where positions should be.")
    by_column = dict(zip(values, data.T, strict=True))
    settled = [*taken, *(values if by_name else [])]
    require_one_series(table, first, record.times, by_column, settled, where, source)
    if not by_name:
        _require_order(table, sensors, named, values, source)

    if spreads:
        data = np.hstack([data, _noise(frame, spreads)])
    pooled = max(selectors.values(), default=1) > 1
    sorted_times, data, order = in_order(record.times, data, table.lines, pooled, source)
    return replace(
        record,
        times=sorted_times,
        readings=data[:, : len(values)],
        columns=(axis, *(table.names[at] for at in values)),
        notes=tuple(source.notes),
        units=(record.units[0], *map(unit_of, readings.columns)),
        noise=data[:, len(values) :] if spreads else None,
        order=order,
    )


def _find(table: Table, word: str, indexed: bool, source: Source) -> int | None:
    """The column with this heading, with or without its unit. The index is no sensor's."""
    found = [at for at in headed(table, word) if at >= indexed]
    if len(found) > 1:
        raise InputError(f"{source.name} has {len(found)} columns named {word!r}.")
    return found[0] if found else None


def _axis(
    table: Table, indexed: bool, named: list[int], sensors: int, taken: list[int], source: Source
) -> int | None:
    """The column of times or positions, if there is one. Those `named` are sensors'."""
    free = [at for at in range(len(table.columns)) if at not in taken]
    if len(free) <= sensors and not indexed:
        return None
    if indexed and 0 in free and _is_axis(table, source):
        return 0
    if all(kind_of(table, at) not in ("number", "time") for at in free if at not in named):
        return None
    hidden = named if any(is_time(table, at) for at in named) else []  # a sensor named t
    first, _ = find_axis(table, Roles.of(table, taken + hidden, source), sensors, source)
    return None if first in named else first


def _is_axis(table: Table, source: Source) -> bool:
    """Whether the index is what the readings lie along, and not a counter or another label."""
    others = range(1, len(table.columns))
    if source.axis == "x":
        rival = any(POSITION_NAME.match(table.names[at]) for at in others)
        plain = kind_of(table, 0) == "number" and not is_time(table, 0)
        return plain and (bool(POSITION_NAME.match(table.names[0])) or not rival)
    if is_time(table, 0) or not any(is_time(table, at) for at in others):
        return True
    cells = table.columns[0]
    return not (kind_of(table, 0) == "text" or is_index(table, 0) or len(set(cells)) < len(cells))


def _in_order(
    table: Table, first: int | None, sensors: int, taken: list[int], source: Source
) -> list[int]:
    """The columns of readings, where they do not all have a sensor's name."""
    free = [at for at in range(len(table.columns)) if at not in (first, *taken)]
    if len(free) < sensors or (len(free) == sensors and not first):
        return free
    if first is None:
        return [at for at in free if kind_of(table, at) != "text" and not is_index(table, at)]
    return default_columns(table, sensors, taken, source, first)[1:]


def _require_order(
    table: Table, sensors: Sequence[str], named: list[int | None], values: list[int], source: Source
) -> None:
    misplaced = any(own not in (None, at) for own, at in zip(named, values, strict=False))
    if len(values) != len(sensors) or misplaced:
        headings = ", ".join(repr(label(table, at)) for at in values) or "none"
        raise InputError(
            f"{source.name} needs a column for each of {', '.join(sensors)}, by name or else in "
            f"this order, but has {headings}. Select or rename its columns."
        )


def _bare_index(frame: Frame, source: Source) -> Any:
    """The index of a frame that has no column to spare for the times."""
    name = source.name
    word = source.word
    axis = source.axis
    if frame.holds != "integers":
        why = "its index only counts the rows" if frame.holds == "rows" else "no column holds them"
        raise InputError(
            f'{name} has no {word}s: {why}. Index it by {word}, as with set_index("{axis}"), or '
            f"give a pair ({word}s, values), or an interval."
        )
    source.notes.append(
        f"{name} has an unnamed index of whole numbers, which is taken for the {word}s. If it is, "
        f'name it, as with rename_axis("{axis}").'
    )
    return frame.index


def _with_times(
    frame: Frame,
    table: Table,
    first: int,
    values: list[int],
    data: np.ndarray,
    dates: DateOrder | None,
    source: Source,
) -> Record:
    """Times in text, or in several columns, are read as a file's are."""
    column = frame.columns[first]
    stamped = kind_of(table, first) == "time"
    whole = source.axis == "x" or not {*time_parts(table, first)} - {first, *values}
    if whole and not (
        stamped and isinstance(np.asarray(frame.only([0]).columns[first])[0], str | datetime.time)
    ):
        return from_arrays(column, data, source.name)
    if stamped:
        times, origin = stamped_times(table, first, values, dates, source)
        return Record(times, data, (), source.name, (), ("s",), origin)
    times, unit = numeric_times(table, first, values, ".", source)
    return Record(times, data, (), source.name, (), (unit,))


def _noise(frame: Frame, columns: list[int | None]) -> np.ndarray:
    unknown = np.full(len(frame.index), np.nan)
    noise = np.column_stack(
        [unknown if at is None else numbers_in(frame.columns[at], frame.name) for at in columns]
    )
    if ((noise <= 0) | np.isinf(noise)).any():
        raise InputError(f"{frame.name}: a column of noise must hold positive numbers.")
    return noise
