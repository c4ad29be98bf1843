"""Read a time series or a profile as a spreadsheet, a script or a data logger wrote it."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ...errors import counted
from ...problem.units import time_unit_in
from .clock import Instant, as_instant, seconds, zone_offset
from .columns import (
    check_own_times,
    choose,
    fraction_column,
    stamp_columns,
    stamp_texts,
    time_parts,
)
from .formats import file_table
from .series import require_one_series, select, spelt
from .source import Axis, ColumnKey, DateOrder, Source, as_list, quoted, reading_once
from .table import Column, Table, named_time_unit

_ERROR_CODES = (-999, -999.9, -999.99, -7999, -9999, -99999, 9.9e37, -9.9e37, 9.91e37)
_RUN_TOGETHER = re.compile(r"(?:19[5-9]|20[0-4])\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-5]\d){0,3}")
_EXCEL_DAYS = (40_000, 55_000)  # how a spreadsheet counts the days of 2009 to 2050
_FINEST_ROUNDED = 0.01  # seconds: rounding to milliseconds moves a shorter step by over 5%


@dataclass(frozen=True)
class Gaps:
    """The runs of missing readings in one column of a file."""

    file: str
    column: str
    count: int
    missing: int  # readings, in all
    longest: tuple[int, int]  # its first and its last line
    inside: bool  # whether any has readings on both sides
    table: str = ""  # the name under which formulas interpolate the column, if they do


@dataclass(frozen=True, eq=False)
class Record:
    """A time series or a profile, and an account of how it was read."""

    times: np.ndarray  # (n,), never decreasing; a profile's positions
    readings: np.ndarray  # (n, sensors), NaN where missing
    columns: tuple[str, ...]  # time first
    description: str
    notes: tuple[str, ...]
    units: tuple[str, ...] = ()  # of each of `columns`, empty where the file gives none
    origin: Instant | None = None  # the stamp that time 0 stands for, if the times were stamps
    noise: np.ndarray | None = None  # (n, sensors) standard deviations, NaN where there are none
    gaps: tuple[Gaps, ...] = ()  # of the columns of a file that miss readings
    order: np.ndarray | None = None  # if the rows were sorted, where each stood among those read
    accepts_gaps: bool = False  # as a table, it may be interpolated across any gap

    @property
    def name(self) -> str:
        """Its file's, or the key under which it was given."""
        return self.description.partition(": columns")[0]

    @property
    def time_unit(self) -> str:
        """The unit of its times, in the standard spelling if there is one."""
        return time_unit_in(self.unit(0)) or self.unit(0)

    def unit(self, column: int) -> str:
        """That of the times for 0, and of each sensor after that. Empty if none is known."""
        return self.units[column] if column < len(self.units) else ""


def read_record(
    path: str | os.PathLike[str],
    *,
    sensors: int | None = None,
    columns: Sequence[ColumnKey] | None = None,
    decimal: Literal[".", ","] | None = None,
    dates: DateOrder | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip: int | None = None,
    unit: str | None = None,
    interval: float | None = None,
    noise_column: ColumnKey | Sequence[ColumnKey | None] | None = None,
    where: Mapping[Any, Any] | None = None,
    gaps: Literal["interpolate"] | None = None,
    axis: Axis = "t",
) -> Record:
    """Read a table of readings by time, or raise `InputError` where it is unclear.

    Numeric times are kept as they are; stamps become seconds from the earliest. Rows at one
    time with different readings are replicates, and all are kept.

    Args:
        path: A text table, a LabVIEW measurement file, or an .xlsx, .xls, .xlsb or .ods workbook.
        sensors: How many columns of readings to expect.
        columns: The time and then each sensor, by name or by number from 1. With `interval`,
            the sensors only.
        decimal: The decimal mark, where the cells do not show it.
        dates: Which part of a date comes first, where the rows do not show it.
        encoding: That of a file that is not UTF-8, Windows-1252, or Unicode with its mark.
        sheet: The name of a workbook's sheet, where several hold numbers.
        skip: The number of lines before the table and its names.
        unit: That of times which name none, from "ns" to "d".
        interval: The time between rows, for a record with no time column. The first is at 0.
        noise_column: The column of standard deviations for all sensors, or a list with one for
            each (None for a sensor without). Such columns are not taken for sensors.
        where: `{column: value}`, to read only those rows of a table with several series. All
            entries must match. A list of values keeps the rows of each.
        gaps: "interpolate" lets a table for formulas run across gaps of any length.
        axis: "x" for a profile, whose positions then stand wherever times otherwise do.
    """
    keywords = dict(locals())
    return file_record(Source(os.fspath(keywords.pop("path")), **keywords))


def file_record(source: Source) -> Record:
    """The record in the file of this name. Within `reading_once`, its records share its table."""
    layout = (source.name, source.axis, source.encoding, source.sheet, source.skip, source.decimal)
    # The wanted columns are part of a table's key only where they can change it: in a file with
    # several tables, and in one without times, where they decide whether 2,5 is one number or two.
    wanted = repr((source.columns, source.sensors, source.noise_column))
    key = repr((layout, source.timed or wanted))
    with reading_once() as store:
        table = store.get(key) or store.get(key + wanted) or file_table(replace(source, notes=[]))
        store[key + wanted if table.one_of_several else key] = table
    source.notes += table.source.notes
    return table_record(replace(table, source=source))


def table_record(table: Table) -> Record:
    """The record in the table of a file or a frame."""
    source = table.source
    table = select(table)
    axis, sensors, by_name, doubt = choose(table)
    chosen = [axis, *sensors] if axis else sensors
    for column in chosen + table.taken:
        if column in chosen and column in table.noise_columns:
            raise source.error(f"{column.title} cannot hold both the noise and other values.")
        if column.index in table.uncomputed:
            raise source.error(
                f"{column.title} holds formulas that were never computed. Open the workbook in a "
                "spreadsheet program and save it, or choose others with columns = [...].",
                table.uncomputed[column.index],
            )
    if axis:
        check_own_times(table, axis, sensors)
        table = _without_empty_rows(table, chosen)
        chosen = [table.columns[column.index] for column in chosen]
        axis, *sensors = chosen
    mark = table.decimal_mark(c for c in chosen + table.noise_columns if c and c.kind != "time")

    times, unit, origin = _times(table, axis, sensors, mark)
    series, units = zip(*(_readings(table, column, mark) for column in sensors), strict=True)
    readings = dict(zip(sensors, series, strict=True))
    settled = table.taken + (sensors if by_name else [])
    if axis:
        settled += time_parts(table, axis) if source.axis == "t" else [axis]
    require_one_series(table, times, readings, settled)
    if doubt:
        raise doubt
    data = np.column_stack(series)
    if np.isnan(data).all():
        raise source.error("every reading is missing. Choose others with columns = [...].")
    each_gaps = (_gaps(table, column, times, values) for column, values in readings.items())
    gaps = tuple(filter(None, each_gaps)) if source.row == "line" else ()
    if source.noise_column is not None:
        data = np.hstack([data, _noise(table, data, units, mark)])
    times, data, order = _in_order(table, times, data, stamped=origin is not None)

    names = tuple(column.label for column in chosen)
    distinct = 1 + np.count_nonzero(times[1:] > times[:-1])
    rows = f"{len(times):,} rows" + (f" {spelt(source.where)}" if source.where else "")
    if distinct < len(times):
        rows += f", with replicates, at {distinct:,} {source.word}s"
    span = f"{source.axis} = {times[0]:.10g} to {times[-1]:.10g} {unit}".rstrip()
    span += f" from {origin}" if origin else ""
    return Record(
        times=times,
        readings=np.ascontiguousarray(data[:, : len(sensors)]),
        columns=names if axis else (source.axis, *names),
        description=f"{source.name}: columns {', '.join(map(quoted, names))}; {rows}; {span}",
        notes=tuple(dict.fromkeys([*gap_notes(gaps), *source.notes])),
        units=(unit, *units),
        origin=origin,
        noise=None if source.noise_column is None else data[:, len(sensors) :].copy(),
        gaps=gaps,
        order=order,
        accepts_gaps=source.gaps is not None,
    )


def _without_empty_rows(table: Table, chosen: list[Column]) -> Table:
    """The table without rows whose `chosen` cells are all empty, as after a shorter series."""
    empty = [c.cells == "" if c.cells.dtype.kind == "T" else np.isnan(c.cells) for c in chosen]
    kept = ~np.all(empty, axis=0)
    return table.only(kept) if 1 < kept.sum() < len(kept) else table


def _times(
    table: Table, axis: Column | None, sensors: list[Column], mark: str
) -> tuple[np.ndarray, str, Instant | None]:
    """The time or position of each row, their unit, and the stamp that 0 stands for."""
    source = table.source
    stamped = axis is not None and axis.kind == "time"
    if source.unit and (stamped or source.axis == "x"):
        raise source.error("unit is for times that are plain numbers. Leave it out.")
    if axis is None:
        return np.arange(len(table.lines)) * float(source.interval or 0), source.unit or "", None
    if stamped and source.axis == "x":
        raise source.error(f"{axis.title} holds times, not positions.")
    fraction = fraction_column(table, axis) if source.axis == "t" else None
    nanos = None if not fraction or fraction[0] in sensors else fraction[1]
    origin = None
    if stamped:
        key = (axis.index, source.dates, nanos is None)
        if key not in table.stamps:
            quiet = replace(table, source=replace(source, notes=[]))
            table.stamps[key] = (*stamp_times(quiet, axis, nanos), quiet.source.notes)
        times, origin, notes = table.stamps[key]
        source.notes += notes
        unit = "s"
    else:
        times, unit = table.numbers(axis, mark)
        times = times if nanos is None else times + nanos / 1e9
        unit = unit or axis.unit or (named_time_unit(axis.name) if source.axis == "t" else "")
    text = f"no {source.word} in {axis.title}. Fill it in, or leave the {source.row} out."
    table.refuse(np.isnan(times), text)
    if source.unit and time_unit_in(unit) not in ("", time_unit_in(source.unit)):
        raise source.error(f'{axis.title} is in {unit!r}, but unit = "{source.unit}".')
    unit = source.unit or unit
    if not stamped and not source.unit and source.axis == "t":
        if not time_unit_in(unit) and _run_together(axis.texts(100), times):
            text = "the times look like stamps run together. Write them like 2024-03-31 14:05:09."
            raise source.error(f"{text} If they are numbers, give their unit.", table.lines[0])
        serial = ((times > _EXCEL_DAYS[0]) & (times < _EXCEL_DAYS[1])).all()
        if serial and time_unit_in(unit) in ("", "d"):
            source.note(
                f"{axis.title} holds plain numbers, kept as they are. Are they days, as a "
                'spreadsheet counts dates? Then set unit = "d".'
            )
    return times, unit, origin


def _run_together(first_cells: list[str], times: np.ndarray) -> bool:
    """Whether numbers are stamps such as 20240331 or 140509, whose differences mean nothing."""
    if all(_RUN_TOGETHER.fullmatch(cell) for cell in first_cells):
        return True
    # From 59 to 100, a regular clock steps by 40 more than usual.
    steps = np.diff(times)
    sexagesimal = steps.size > 2 and (times % 100 < 60).all()
    return bool(sexagesimal and np.sum(steps == np.median(steps) + 40) > 2)


def stamp_times(
    table: Table, column: Column, nanos: np.ndarray | None = None
) -> tuple[np.ndarray, Instant | None]:
    """A column of stamps or durations in seconds, and the earliest stamp. `nanos` are added."""
    source = table.source
    cells = column.cells
    parts = stamp_columns(table, column)
    if cells.dtype.kind == "m":
        return cells / np.timedelta64(1, "s"), None
    if cells.dtype.kind == "M":
        table.refuse(np.isnat(cells), "a time is missing.")
        if len(parts) == 1 and nanos is None:
            times = (cells - cells.min()) / np.timedelta64(1, "s")
            return times, replace(as_instant(cells.min()), span=times.max())
    header = " ".join(f"{part.name} {part.stated_unit}" for part in parts)
    fractions = 0 if nanos is None else nanos
    times, origin = seconds(stamp_texts(parts), table.lines, source, fractions, header)
    steps = np.round(np.diff(times), 6)
    quick = origin.span < _FINEST_ROUNDED * len(steps)
    if table.rounded and quick and (np.ptp(steps) or not steps[0]):
        raise source.error(
            "a workbook's times are read to a millisecond, which is too coarse for these. Format "
            'them as plain numbers, and set unit = "d".'
        )
    zone = re.search(r"(?:UTC|GMT)(?: ?[-+]\d\d?(?::?\d\d)?)?", header)
    if zone and origin.zone is None:
        origin = replace(origin, zone=zone_offset(zone[0]), zone_in_header=True)
    return times, origin


def _readings(table: Table, column: Column, mark: str) -> tuple[np.ndarray, str]:
    """A sensor's readings, and their unit."""
    values, unit = table.numbers(column, mark)
    if unit:
        table.source.note(f"dropped the unit {quoted(unit)} from the cells of {column.title}.")
    coded = np.isin(values, _ERROR_CODES)
    if coded.any():
        text = f"kept {values[coded][0]:g} as a reading. If it is an error code, empty those cells."
        table.source.note(text, table.lines[coded.argmax()])
    return values, unit or column.unit or table.reading_unit


def _noise(table: Table, readings: np.ndarray, units: Sequence[str], mark: str) -> np.ndarray:
    """The standard deviation of each of the `readings`, or NaN. `units` are the sensors'."""
    source = table.source
    columns = table.noise_columns * (1 if np.ndim(source.noise_column) else len(units))
    if len(columns) != len(units):
        raise source.error(
            f"noise_column lists {counted(len(columns), 'column')} for "
            f"{counted(len(units), 'sensor')}. Give one for each, or one for all."
        )
    noise = np.full(readings.shape, np.nan)
    for sensor, column in enumerate(columns):
        if column is None:
            continue
        values, unit = table.numbers(column, mark)
        unit = unit or column.unit
        if unit not in ("", units[sensor]) and (units[sensor] or unit == "%"):
            text = f"the noise in {column.title} is marked {quoted(unit)}"
            source.note(f"{text}, but is taken to be in the unit of its readings.")
        present = ~np.isnan(readings[:, sensor])
        text = f"the noise in {column.title} must be a positive number beside every reading."
        table.refuse(present & ~(values > 0), text)
        noise[present, sensor] = values[present]
    return noise


def _in_order(
    table: Table, times: np.ndarray, data: np.ndarray, stamped: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The rows sorted by time, and where each stood before, if any was moved or merged.

    If some time has different readings, or `where` pools several series, the rows are
    replicates. Otherwise those at one time only repeat or complete each other, and are merged.
    """
    source = table.source
    if (times[1:] > times[:-1]).all():
        return times, data, None
    pooled = any(as_list(values)[1:] for values in (source.where or {}).values())
    back = times[1:] < times[:-1]
    if back.any() and source.axis == "t" and not pooled:
        source.note("time goes back here, so the rows were sorted.", table.lines[back.argmax() + 1])
    order = np.argsort(times, kind="stable")
    times = times[order]
    data = data[order]
    repeats = np.r_[False, times[1:] == times[:-1]]
    starts = np.flatnonzero(~repeats)
    if len(starts) < 2:
        raise source.error(f"a record needs at least two different {source.word}s. Add rows.")
    if repeats.any() and not pooled:
        line = table.lines[order[repeats].min()]
        merged = np.fmin.reduceat(data, starts)
        if not (data > merged[np.cumsum(~repeats) - 1]).any():
            what = counted(repeats.sum(), "row that repeats", "rows that repeat")
            source.note(f"merged {what} a {source.word}, the first here.", line)
            return times[starts], merged, order[starts]
        # A clock that is set back repeats few stamps. Stamps cut to seconds or minutes step by one.
        few = 2 * len(np.unique(times[repeats])) < len(starts)
        if stamped and (few or np.median(np.diff(times[starts])) in (1, 60)):
            source.note(
                "this stamp is also on an earlier row, and such rows are kept as replicates. If "
                "they are not, write the stamps with more digits, or with offsets from UTC.",
                line,
            )
    return times, data, order if back.any() else None


def _gaps(table: Table, column: Column, times: np.ndarray, values: np.ndarray) -> Gaps | None:
    """The gaps in a column whose rows are in the file's order, if it has any."""
    missing = np.isnan(values)
    known = times[~missing]
    if missing.any():  # a row that repeats the time may have the reading
        missing &= ~np.isin(times, known)
    if not missing.any():
        return None
    starts, stops = np.flatnonzero(np.diff(np.r_[False, missing, False])).reshape(-1, 2).T
    longest = np.argmax(stops - starts)
    lines = (int(table.lines[starts[longest]]), int(table.lines[stops[longest] - 1]))
    between = (times > known.min(initial=np.inf)) & (times < known.max(initial=-np.inf))
    inside = bool((missing & between).any())
    return Gaps(table.source.name, column.label, len(starts), int(missing.sum()), lines, inside)


def gap_notes(columns: Iterable[Gaps]) -> list[str]:
    """One note for each file, however many of its columns have gaps."""
    by_file: dict[str, list[Gaps]] = {}
    for gaps in columns:
        by_file.setdefault(gaps.file, []).append(gaps)
    notes = []
    for file, group in by_file.items():
        worst = max(group, key=lambda gaps: gaps.longest[1] - gaps.longest[0])
        first, last = worst.longest
        place = f"line {first}" if first == last else f"lines {first} to {last}"
        names = list(dict.fromkeys(quoted(gaps.column) for gaps in group))
        who = f"column {names[0]} misses"
        if names[1:]:
            who = f"columns {', '.join(names)} each miss up to"
        text = f"{file}, {place}: {who} {counted(max(gaps.missing for gaps in group), 'reading')}"
        count = max(gaps.count for gaps in group)
        text += f" in {count:,} gaps, the longest here." if count > 1 else "."
        for name in dict.fromkeys(gaps.table for gaps in group if gaps.table and gaps.inside):
            text += f" The table {name} is interpolated linearly there."
        notes.append(text)
    return notes
