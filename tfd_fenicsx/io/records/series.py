"""The chosen columns of a table as times, readings and noise."""

import dataclasses
import re
from collections.abc import Collection, Sequence

import numpy as np

from ...errors import counted
from .columns.clocks import fraction_column, time_columns
from .columns.names import label, unit_of
from .numbers import numbers
from .source import Source, quoted
from .table import Table
from .times.dates import DateOrder
from .times.instant import Instant
from .times.stamps import seconds, zone_offset

_ERROR_CODES = (-999, -999.9, -999.99, -7999, -9999, -99999, 9.9e37, -9.9e37, 9.91e37)
_EXCEL_DAYS = (40_000, 55_000)  # how Excel counts the days of 2009 to 2050


def _fractions(table: Table, time: int, sensors: Collection[int]) -> list[str] | None:
    """The decimals of each second, where a column that is none of the `sensors` holds them."""
    found = fraction_column(table, time)
    if not found or found[0] in sensors:
        return None
    cells = table.columns[found[0]]
    places = len(str(found[1])) - 1
    return [cell.zfill(places) if places else cell.lstrip("0")[1:] or "0" for cell in cells]


def stamped_times(
    table: Table, column: int, sensors: Collection[int], dates: DateOrder | None, source: Source
) -> tuple[np.ndarray, Instant]:
    parts = time_columns(table, column)
    stamps = table.columns[column]
    if len(parts) > 1:
        stamps = list(map(" ".join, zip(*(table.columns[at] for at in parts), strict=True)))
    if fractions := _fractions(table, column, sensors):
        whole = re.compile(r":\d\d?:\d\d?")
        stamps = [
            whole.sub(rf"\g<0>.{digits}", stamp, count=1)
            for stamp, digits in zip(stamps, fractions, strict=True)
        ]
    times, origin = seconds(stamps, table.lines, dates, source)
    header = " ".join(f"{table.names[at]} {table.units[at]}" for at in parts)
    zone = re.search(r"(?:UTC|GMT)(?: ?[-+]\d\d?(?::?\d\d)?)?", header)
    if zone and origin.zone is None:
        origin = dataclasses.replace(origin, zone=zone_offset(zone[0]), zone_in_header=True)
    return times, origin


def numeric_times(
    table: Table, column: int, sensors: Collection[int], decimal: str, source: Source
) -> tuple[np.ndarray, str]:
    name = label(table, column)
    times, suffix = numbers(table.columns[column], table.lines, name, decimal, source)
    if (missing := np.isnan(times)).any():
        raise source.error(
            f"no {source.word} in column {quoted(name)}. Fill it in, or start the line with # to "
            "skip it.",
            table.lines[missing.argmax()],
        )
    unit = suffix or unit_of(table, column)
    if source.axis == "x":
        return times, unit
    if re.fullmatch(r"20\d\d[01]\d[0-3]\d(?:[0-5]\d){2,3}", table.columns[column][0]):
        raise source.error(
            "the times look like dates run together. Write them like 2024-03-31 14:05:09.",
            table.lines[0],
        )
    if fractions := _fractions(table, column, sensors):
        times = times + np.array([float(f"0.{digits}") for digits in fractions])
    serial = ((times > _EXCEL_DAYS[0]) & (times < _EXCEL_DAYS[1])).all()
    if serial and not re.fullmatch(r"[mµμun]?s(?:ec(?:ond)?s?)?|min(?:ute)?s?|h(?:our)?s?", unit):
        source.note(
            f"column {quoted(name)} holds plain numbers, kept as they are. "
            "Are they days, as a spreadsheet counts dates?"
        )
    return times, unit


def readings_of(table: Table, column: int, decimal: str, source: Source) -> tuple[np.ndarray, str]:
    name = label(table, column)
    values, unit = numbers(table.columns[column], table.lines, name, decimal, source)
    if unit:
        source.note(f"dropped the unit {quoted(unit)} from the cells of column {quoted(name)}.")
    if (coded := np.isin(values, _ERROR_CODES)).any():
        source.note(
            f"kept {values[coded][0]:g} as a reading. If it is an error code, empty those cells.",
            table.lines[coded.argmax()],
        )
    return values, unit or unit_of(table, column)


def noise_of(
    table: Table,
    columns: list[int | None],
    readings: np.ndarray,
    units: Sequence[str],
    decimal: str,
    source: Source,
) -> np.ndarray:
    """The standard deviation of each reading, from a column per sensor."""
    if len(columns) != readings.shape[1]:
        raise source.error(
            f"noise_column lists {counted(len(columns), 'column')} for "
            f"{counted(readings.shape[1], 'sensor')}. Give one for each, or one for all."
        )
    noise = np.full(readings.shape, np.nan)
    for sensor, column in enumerate(columns):
        if column is None:
            continue
        name = label(table, column)
        cells = table.columns[column]
        values, unit = numbers(cells, table.lines, name, decimal, source)
        unit = unit or unit_of(table, column)
        if unit not in ("", units[sensor]) and (units[sensor] or unit == "%"):
            source.note(
                f"the noise in column {quoted(name)} is marked {quoted(unit)}, but is taken to be "
                "in the unit of its readings."
            )
        read = ~np.isnan(readings[:, sensor])
        if (bad := read & ~(values > 0)).any():
            raise source.error(
                f"the noise {quoted(cells[int(bad.argmax())])} in column {quoted(name)} is not a "
                "positive number. Give a standard deviation, or leave the reading empty too.",
                table.lines[bad.argmax()],
            )
        noise[read, sensor] = values[read]
    return noise


def in_order(
    times: np.ndarray, readings: np.ndarray, lines: Sequence[int], pooled: bool, source: Source
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The rows sorted by time, and where each stood before, if any was moved or merged.

    If some time has different readings, or the user has `pooled` several series, the rows are
    replicates. Otherwise those at one time only repeat or complete each other, and are merged.
    """
    if (times[1:] > times[:-1]).all():
        return times, readings, None
    back = times[1:] < times[:-1]
    if back.any() and source.axis == "t" and not pooled:
        source.note("time goes back here, so the rows were sorted.", lines[int(back.argmax()) + 1])
    order = np.argsort(times, kind="stable")
    times = times[order]
    readings = readings[order]
    new = np.r_[True, times[1:] > times[:-1]]
    starts = np.flatnonzero(new)
    if len(starts) < 2:
        raise source.error(f"a record needs at least two different {source.word}s. Add rows.")
    merged = np.fmin.reduceat(readings, starts)
    if new.all() or pooled or (readings > merged[np.cumsum(new) - 1]).any():
        return times, readings, order if back.any() else None
    source.note(
        f"merged {counted((~new).sum(), 'row that repeats', 'rows that repeat')} a {source.word}, "
        "the first here.",
        lines[order[~new].min()],
    )
    return times[starts], merged, order[starts]


def note_repeated_stamps(
    times: np.ndarray, lines: Sequence[int], order: np.ndarray | None, source: Source
) -> None:
    """Stamps also repeat where a clock is set back, or shows too few digits.

    The first leaves most of them single. With the second they step by a second or a minute.
    """
    steps = np.diff(times)
    if steps.all():
        return
    row = int(np.argmin(steps)) + 1
    if 2 * len(np.unique(times[1:][steps == 0])) <= np.count_nonzero(steps) or np.median(
        steps[steps > 0]
    ) in (1, 60):
        source.note(
            "this stamp is also on an earlier row, and such rows are kept as replicates. If they "
            "are not, write the stamps with more digits, or with offsets from UTC.",
            lines[row if order is None else order[row]],
        )
