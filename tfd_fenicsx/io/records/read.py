"""Read a time series or a profile as a spreadsheet, a script or a data logger wrote it."""

import os
from collections.abc import Hashable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Literal

import numpy as np

from ..text import decode, read_bytes
from .columns.choice import default_columns, default_sensors, require_count
from .columns.clocks import fraction_column, own_clock
from .columns.long import require_one_series
from .columns.names import kind_of, label, named_columns, position
from .columns.where import select
from .formats.labview import is_labview, labview_table
from .formats.sheet import find_sheet, note_hidden, require_computed, sheet_text
from .formats.workbook import Sheet
from .gaps import Gaps, find_gaps, gap_notes
from .numbers import decimal_mark
from .options import Column, Where, check_options, noise_names
from .record import Record, describe
from .series import (
    in_order,
    noise_of,
    note_repeated_stamps,
    numeric_times,
    readings_of,
    stamped_times,
)
from .source import Axis, Expected, Source, is_sharing, keep, once, quoted, recall
from .table import PackedTable, Table, read_table
from .times.dates import DateOrder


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
    where: Where | None = None,
    axis: Axis = "t",
) -> Record:
    """Read a table of readings by time, or raise `InputError` where it is unclear.

    Numeric times are kept as they are; stamps become seconds from the earliest. Rows at one
    time with different readings are replicates, and all are kept.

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
        where: `{column: value}`, to read only those rows of a table with several series. All
            entries must match. A list of values keeps the rows of each.
        axis: "x" for a profile, whose positions then stand wherever times otherwise do.
    """
    timed = interval is None
    source = Source(str(path), axis)
    check_options(sensors, columns, decimal, dates, interval, where, source)
    spread_names = noise_names(noise_column)
    count = len(columns) - timed if columns is not None else sensors
    named = tuple(name for name in columns or () if isinstance(name, str))
    expected = Expected(timed, decimal, _width(count, columns, spread_names), named)
    table, page, key = _shared_table(path, encoding, sheet, expected, source)
    spreads = [None if name is None else position(table, name, source) for name in spread_names]
    taken = [at for at in spreads if at is not None]
    selectors: dict[int, int] = {}
    if where:
        rows, selectors = select(table, where, decimal, source)
        table = table.only(rows)
        key = (key, tuple(rows))
    chosen = _choose(table, page, timed, sensors, columns, taken, list(selectors), source)
    whole = len(table.lines)
    if timed:
        table = _without_empty_rows(table, chosen)
    values = chosen[timed:]
    stamped = timed and kind_of(table, chosen[0]) == "time"
    if stamped and axis == "x":
        raise source.error(f"column {quoted(label(table, chosen[0]))} holds times, not positions.")
    numeric = [table.columns[at] for at in [*chosen[stamped:], *taken]]
    separator = "," if page else table.separator  # a workbook's own numbers have points
    mark = decimal or table.decimal or decimal_mark(numeric, table.lines, separator, source)

    origin = None
    if interval is not None:
        times = float(interval) * np.arange(len(table.lines))
        time_unit = ""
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
    settled = [*taken, *selectors, *(chosen if columns else [])]
    first = chosen[0] if timed else None
    by_column = dict(zip(values, series, strict=True))
    require_one_series(table, first, times, by_column, settled, where, source)
    require_count(table, chosen[:timed], values, sensors, source)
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
    pooled = max(selectors.values(), default=1) > 1
    times, data, order = in_order(times, data, table.lines, pooled, source)
    if stamped and not pooled:
        note_repeated_stamps(times, table.lines, order, source)
    readings, noise = map(np.ascontiguousarray, np.hsplit(data, [len(values)]))

    names = tuple(label(table, at) for at in chosen)
    return Record(
        times,
        readings,
        names if timed else (axis, *names),
        describe(names, times, time_unit, origin, where, source),
        (*gap_notes(gaps), *source.notes),
        (time_unit, *units),
        origin,
        None if noise_column is None else noise,
        gaps,
        order,
    )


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
    general = source.name, source.axis, encoding, sheet, expected.timed, expected.decimal, values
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
    selectors: list[int],
    source: Source,
) -> list[int]:
    """The positions of the time, if the table is `timed`, and of the sensors."""
    named = None if columns is None else named_columns(table, columns, source)
    if page:
        needed = range(len(table.columns)) if named is None else named + noise + selectors
        require_computed(page, table, needed, source)
    default = default_columns if timed else default_sensors
    chosen = named or default(table, sensors, noise + selectors, source)
    if both := set(chosen) & set(noise):
        name = quoted(label(table, both.pop()))
        raise source.error(
            f"column {name} cannot hold both the noise and a {source.word} or a reading."
        )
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
