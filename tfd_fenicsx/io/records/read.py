"""Read a time series as a spreadsheet, a script or a data logger wrote it."""

import dataclasses
import os
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, cast, get_args

import numpy as np

from ...errors import InputError, counted, require_choice, require_positive
from ..text import decode, read_bytes
from .columns import (
    default_columns,
    default_sensors,
    fraction_column,
    kind_of,
    label,
    named_columns,
    own_clock,
    position,
)
from .formats.labview import is_labview, labview_table
from .formats.sheet import find_sheet, note_hidden, require_computed, sheet_text
from .formats.workbook import Sheet
from .gaps import Gaps, find_gaps, gap_notes
from .numbers import decimal_mark
from .once import is_sharing, keep, once, recall
from .series import in_order, noise_of, numeric_times, readings_of, stamped_times
from .source import Expected, Source, quoted
from .table import PackedTable, Table, read_table
from .times.dates import DateOrder
from .times.instant import Instant

Column = str | int  # a name, or a number from 1


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """A time series, and an account of how it was read."""

    times: np.ndarray  # (n,), strictly increasing
    readings: np.ndarray  # (n, sensors), NaN where missing
    columns: tuple[str, ...]  # time first
    description: str
    notes: tuple[str, ...]
    units: tuple[str, ...] = ()  # of each of `columns`, empty where the file gives none
    origin: Instant | None = None  # the stamp that time 0 stands for, if the times were stamps
    noise: np.ndarray | None = None  # (n, sensors) standard deviations, NaN where there are none
    gaps: tuple[Gaps, ...] = ()  # of the columns of a file that miss readings


def read_record(
    path: str | os.PathLike[str],
    *,
    sensors: int | None = None,
    columns: Sequence[Column] | None = None,
    decimal: Literal[".", ","] | None = None,
    dates: DateOrder | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    interval: float | None = None,
    noise_column: Column | Sequence[Column | None] | None = None,
) -> Record:
    """Read a table of readings by time, or raise `InputError` where it is unclear.

    Numeric times are kept as they are; stamps become seconds from the earliest.

    Args:
        path: A text table, a LabVIEW measurement file or an .xlsx workbook.
        sensors: How many columns of readings to expect.
        columns: The time and then each sensor, by name or by number from 1. With `interval`,
            the sensors only.
        decimal: The decimal mark, where the cells do not show it.
        dates: Which part of a date comes first, where the rows do not show it.
        encoding: The code page of a file that is neither Unicode nor Windows-1252.
        sheet: The name of a workbook's sheet, where several hold numbers.
        interval: The time between rows, for a record with no time column. The first is at 0.
        noise_column: The column of standard deviations for all sensors, or a list with one for
            each (None for a sensor without). Such columns are not taken for sensors.
    """
    timed = interval is None
    _check_options(sensors, columns, decimal, dates, interval)
    noise_names = _noise_names(noise_column)
    source = Source(str(path))
    count = len(columns) - timed if columns is not None else sensors
    named = tuple(name for name in columns or () if isinstance(name, str))
    expected = Expected(timed, decimal, _width(count, columns, noise_names), named)
    table, page, key = _shared_table(path, encoding, sheet, expected, source)
    spreads = [None if name is None else position(table, name, source) for name in noise_names]
    taken = [at for at in spreads if at is not None]
    chosen = _choose(table, page, timed, sensors, columns, taken, source)
    whole = len(table.lines)
    if timed:
        table = _without_empty_rows(table, chosen)
    values = chosen[timed:]
    stamped = timed and kind_of(table, chosen[0]) == "time"
    numeric = [table.columns[at] for at in [*chosen[stamped:], *taken]]
    separator = "," if page else table.separator  # a workbook's own numbers have points
    mark = decimal or table.decimal or decimal_mark(numeric, table.lines, separator, source)

    origin = None
    if interval is not None:
        times, time_unit = float(interval) * np.arange(len(table.lines)), ""
    elif stamped:
        # The sensors matter only if they leave rows out, or one of them holds parts of a second.
        fractions = fraction_column(table, chosen[0])
        sensed = tuple(values) if fractions or len(table.lines) < whole else ()
        times, origin = once(
            (key, chosen[0], dates, sensed),
            source,
            lambda: stamped_times(table, chosen[0], values, dates, source),
        )
        time_unit = "s"
    else:
        times, time_unit = numeric_times(table, chosen[0], values, mark, source)
    series, units = zip(*(readings_of(table, at, mark, source) for at in values), strict=True)
    data = np.column_stack(series)
    if np.isnan(data).all():
        raise source.error("every reading is missing. Choose others with columns = [...].")
    gaps = tuple(
        Gaps(source.name, sheet, label(table, at), *found)
        for at, column in zip(values, series, strict=True)
        if (found := find_gaps(times, column, table.lines))
    )
    if noise_column is not None:
        each = spreads * len(values) if isinstance(noise_column, str | Integral) else spreads
        data = np.hstack([data, noise_of(table, each, data, units, mark, source)])
    times, data = in_order(times, data, table.lines, table.columns[chosen[0]], source)
    readings, noise = map(np.ascontiguousarray, np.hsplit(data, [len(values)]))

    names = tuple(label(table, at) for at in chosen)
    span = f"t = {times[0]:.10g} to {times[-1]:.10g} {time_unit}".rstrip()
    return Record(
        times,
        readings,
        names if timed else ("t", *names),
        f"{path}: columns {', '.join(map(quoted, names))}; {len(times):,} rows; {span}"
        + (f" from {origin}" if origin else ""),
        (*gap_notes(gaps), *source.notes),
        (time_unit, *units),
        origin,
        None if noise_column is None else noise,
        gaps,
    )


def _is_column(column: object) -> bool:
    return isinstance(column, str | Integral) and not isinstance(column, bool)


def _check_options(
    sensors: int | None,
    columns: Sequence[Column] | None,
    decimal: str | None,
    dates: str | None,
    interval: float | None,
) -> None:
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    if dates is not None:
        require_choice("dates", dates, get_args(DateOrder))
    if interval is not None:
        require_positive("interval", interval)
    if columns is None:
        return
    listed = isinstance(columns, Iterable) and not isinstance(columns, str)
    count = len(columns) - (interval is None) if listed and all(map(_is_column, columns)) else 0
    if count < 1 or sensors not in (None, count):
        first = "the time and then" if interval is None else "only, as interval gives the times,"
        wanted = counted(sensors, "sensor") if sensors else "the sensors"
        raise InputError(
            f"columns = {columns!r} must list {first} {wanted}, each by name or by number from 1."
        )


def _noise_names(noise_column: Column | Sequence[Column | None] | None) -> list[Column | None]:
    if noise_column is None:
        return []
    several = isinstance(noise_column, Iterable) and not isinstance(noise_column, str)
    names: list[Any] = list(cast(Iterable, noise_column)) if several else [noise_column]
    if not all(name is None or _is_column(name) for name in names):
        raise InputError(
            f"noise_column = {noise_column!r} must be a column's name, or its number from 1, "
            "or a list with one for each sensor."
        )
    return names


def _width(
    sensors: int | None, columns: Sequence[Column] | None, noise: list[Column | None]
) -> int | None:
    """The fewest columns that a table without times needs, if that is known."""
    if sensors is None:
        return None
    numbered = [int(column) for column in columns or [] if not isinstance(column, str)]
    return max([sensors + len(set(noise) - {None}), *numbered])


def _shared_table(
    path: str | os.PathLike[str],
    encoding: str | None,
    sheet: str | None,
    expected: Expected,
    source: Source,
) -> tuple[Table, Sheet | None, Hashable]:
    """`_table`, once for all records that it cannot tell apart; and the key that they share."""
    values = None if expected.timed else expected.values
    general = source.name, encoding, sheet, expected.timed, expected.decimal, values
    by_names = general, expected.names
    for key in (general, by_names):
        if kept := recall(key, source):
            return kept[0].unpacked(), kept[1], key
    table, page = _table(path, encoding, sheet, expected, source)
    key = by_names if source.several_tables else general
    if is_sharing():
        keep(key, (PackedTable(table), page), source.notes)
    return table, page, key


def _table(
    path: str | os.PathLike[str],
    encoding: str | None,
    sheet: str | None,
    expected: Expected,
    source: Source,
) -> tuple[Table, Sheet | None]:
    """The file's table, and its sheet if it is a workbook's. The suffix is not used."""
    data = once(Path(path).absolute(), source, lambda: read_bytes(path))
    if data.startswith(b"PK\x03\x04"):
        page = find_sheet(data, sheet, expected, source)
        return read_table(sheet_text(page, expected.decimal, source), expected, source), page
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise source.error("an old or password-protected workbook. Save it as plain .xlsx or CSV.")
    if sheet is not None:
        source.note(f"sheet = {quoted(sheet)} is not used, as this is not a workbook.")
    text, assumed = decode(data, source.name, encoding)
    if assumed:
        source.note(
            'not UTF-8, so read as Windows-1252. If names look wrong, set encoding = "...".'
        )
    return (labview_table if is_labview(text) else read_table)(text, expected, source), None


def _choose(
    table: Table,
    page: Sheet | None,
    timed: bool,
    sensors: int | None,
    columns: Sequence[Column] | None,
    noise: list[int],
    source: Source,
) -> list[int]:
    """The positions of the time, if the table is `timed`, and of the sensors."""
    named = None if columns is None else named_columns(table, columns, source)
    if page:
        needed = range(len(table.columns)) if named is None else named + noise
        require_computed(page, table, needed, source)
    chosen = named or (default_columns if timed else default_sensors)(table, sensors, noise, source)
    if both := set(chosen) & set(noise):
        name = quoted(label(table, both.pop()))
        raise source.error(f"column {name} cannot hold both the noise and a time or a reading.")
    if named and timed and (doubt := own_clock(table, named[0], named[1:])):
        source.note(*doubt)
    if page:
        note_hidden(page, table, [] if named else chosen, source)
    return chosen


def _without_empty_rows(table: Table, chosen: list[int]) -> Table:
    """The table without rows whose `chosen` cells are all empty, as after a shorter series."""
    if all(table.columns[chosen[0]]):
        return table
    cells = zip(*(table.columns[at] for at in chosen), strict=True)
    rows = [row for row, values in enumerate(cells) if any(values)]
    return table.only(rows) if len(rows) > 1 else table
