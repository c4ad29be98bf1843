"""Which columns of a table hold the time, or the position, and the sensors."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...errors import InputError, counted
from ...problem.units import converted, time_unit_in
from .layout import is_date_and_clock
from .source import Source, quoted
from .table import (
    LENGTH_UNIT,
    MISSING,
    POSITION_NAME,
    TIME_NAME,
    TRUTH,
    Table,
    kind,
    parse_numbers,
    split_unit,
)

NO_NAME = re.compile(r"|unnamed: \d+|index|level_\d|dim_\d", re.I)  # as pandas and xarray have it
# Columns for marks and remarks, which are often empty. HOBO's name the logger and no sensor.
EVENT_NAME = re.compile(
    r"(?:comments?|notes?|remarks?|events?|flags?|status|coupler \w+|host connect\w*|button \w+"
    r"|started|stopped|end of file|\w+ batt\w*)(?: ?\(.*)?|.*\(LGR S/N: \d+\)",
    re.I,
)
_COUNTER_NAME = re.compile(
    rf"{NO_NAME.pattern}|#|(?:index|idx|id|i|k|n|no|nr|num|number|row|line|rec|record|sample|scan"
    r"|step)[ _]?(?:#|no|nr|num|number|id)?\.?",
    re.I,
)
_ID_NAME = re.compile(r"y|id|.*[ _](?:id|no|nr)\.?", re.I)
_DATE_NAME = re.compile(r"time|stamp|date|datum|zeit", re.I)
_FRACTION_NAME = re.compile(r"frac\w*[ _.]?(?:of )?(?:s|secs?|seconds?)|sub[-_ ]?sec\w*", re.I)
_HEAD = 200  # rows, which show how a column steps
_JITTER = 0.05  # steps within this share of their median are even
_TURNS = 0.25  # noise turns a reading back at up to half of its steps, misplaced rows a time at few

# How certain it is that a column is the time: it says so; it stands where times usually do; that
# should be noted; or it must be asked.
type _Certainty = Literal["sure", "usual", "guess", "doubt"]


@dataclass(frozen=True)
class Choice:
    """The column of times or positions, if the table has one, and those of the sensors."""

    axis: int | None
    sensors: list[int]
    by_name: bool = False  # the user has named the sensors' columns
    # To be raised unless the rows prove to be several series, which is the better question.
    doubt: InputError | None = None


def choose(table: Table, taken: Collection[int], source: Source) -> Choice:
    """The columns that the options name, or else the plain ones that are not `taken`."""
    options = source.options
    if options.columns is not None:
        chosen = [table.find(column, source) for column in options.columns]
        if len(set(chosen)) < len(chosen):
            raise source.error(f"columns = {list(options.columns)} takes a column twice.")
        return Choice(chosen[0] if options.timed else None, chosen[options.timed :], True)
    # This package's own files: a recovered curve, and a computed profile.
    curve = options.sensors == 1 and table.names[:4] == ["t", "rho", "lower", "upper"]
    profile = table.names[:1] == ["x"] and len(table.names) == 2 and not taken
    if options.timed and (profile if options.axis == "x" else curve):
        return Choice(0, [1])
    free = [at for at in range(len(table.columns)) if at not in taken]
    usable = [at for at in free if table.kinds[at] in ("number", "time")]
    if not usable:
        raise source.error("no column holds numbers throughout. Choose with columns = [...].")
    counters = [at for at in usable if _is_counter(table, at)]
    clocks = [at for at in usable if table.is_time(at)]
    if options.timed:
        return _with_axis(table, free, usable, counters, clocks, source)
    positions = [at for at in usable if POSITION_NAME.match(table.names[at])]
    axes = positions if options.axis == "x" else clocks
    if axes:
        raise source.error(
            f"interval is for a record with no {options.word} column, and {table.listed(axes[:1])} "
            "looks like one. Leave out interval, or list the sensors with columns = [...]."
        )
    return _with_sensors(table, None, free, clocks + counters if usable[1:] else clocks, source)


def _with_axis(
    table: Table,
    free: list[int],
    usable: list[int],
    counters: list[int],
    clocks: list[int],
    source: Source,
) -> Choice:
    """The time or the position and the sensors, among the `free` columns.

    Of those, the `usable` hold numbers or stamps; `counters` and `clocks` are some of these.
    """
    options = source.options
    finer = None
    if options.axis == "x":
        axis, certainty = _position_column(table, usable, counters)
        axis_parts = [axis, *clocks]
    else:
        axis, certainty = _time_column(table, usable, counters, options.sensors or 1)
        finer = _finer_clock(table, axis, clocks)
        axis = axis if finer is None else finer
        axis_parts = time_parts(table, axis) + _twins(table, axis)
    if certainty != "sure":
        _refuse_text_as_axis(table, [at for at in free if at < axis], source)
    free = [at for at in free if at not in axis_parts]
    # After the time, a column n, i or k is a reading.
    spare = [at for at in counters if at < axis or table.names[at] not in list("nik")]
    spare += [at for at in clocks if at < axis or not _may_be_temperature(table, at)]
    if certainty == "sure" and axis not in clocks and _counts_rows(table, usable[0]):
        spare.append(usable[0])
    if table.kinds[axis] == "time":  # a count of milliseconds beside stamps is another clock
        spare += [at for at in usable if _nanoseconds(table.names[at])]

    named_as_sensor = split_unit(table.names[axis])[0] in options.names and certainty != "sure"
    if certainty == "doubt" or named_as_sensor or finer is not None:
        readings = [at for at in free if at in usable and at not in spare][: options.sensors]
        doubt = source.error(
            f"it is open which column holds the {options.word}: {table.listed()}. Give it and then "
            f"each sensor, as in {_key([axis, *readings])}. {options.offer_interval}"
        )
        if finer is None or not readings:
            raise doubt
        return Choice(axis, readings, doubt=doubt)
    choice = _with_sensors(table, axis, free, spare, source)
    after_readings = options.axis == "t" and axis > choice.sensors[0] and not choice.by_name
    evident = table.kinds[axis] == "time" or axis == table.index
    if certainty == "guess" or (after_readings and not evident):
        source.note(
            f"took column {table.listed([axis])} as the {options.word}. If not, set columns."
        )
    return choice


def _refuse_text_as_axis(table: Table, columns: list[int], source: Source) -> None:
    """Stamps of an unknown form and ranges such as 0-5 are text. No reading may replace them."""
    along_x = source.options.axis == "x"
    for at in columns:
        named = (POSITION_NAME.match if along_x else _DATE_NAME.search)(table.names[at])
        if named and table.kinds[at] == "text" and not _is_constant(table, at):
            raise source.error(
                f"{quoted(table.cells(at, 1)[0])} in column {table.listed([at])} is not a "
                f"{source.options.word}. Write it like {2.5 if along_x else '2024-03-31 14:05:09'}"
                ", or name another with columns = [...].",
                table.lines[0],
            )


def _with_sensors(
    table: Table, axis: int | None, free: list[int], spare: list[int], source: Source
) -> Choice:
    """The sensors among the `free` columns: by their names, or else those that are not `spare`."""
    options = source.options
    count = options.sensors
    headed = [[at for at in table.headed(name) if at in free] for name in options.names]
    if headed and all(len(columns) == 1 for columns in headed):
        return Choice(axis, [columns[0] for columns in headed], True)
    numeric = [at for at in free if at not in spare and table.kinds[at] in ("number", "time")]
    plain = [at for at in numeric if not _is_tag(table, at)] or numeric
    # Nobody expects a column of events, or an unnamed counter or empty one, to be read.
    notable = [at for at in free if not EVENT_NAME.fullmatch(table.names[at])]
    notable = [at for at in notable if not (at in spare and NO_NAME.fullmatch(table.names[at]))]
    notable = [at for at in notable if table.names[at] or table.kinds[at] != "missing"]
    dead = [at for at in notable if table.kinds[at] == "missing"]
    # An empty column is a dead sensor if the count allows, and a tag is a reading if it needs one.
    ways = (plain + dead, plain, numeric, numeric + dead)
    sensors = sorted(next((way for way in ways if count in (None, len(way))), plain))

    tally = f"found {counted(len(sensors), 'column')} of readings for "
    tally += f"{counted(count or 1, 'sensor')}. The columns are {table.listed()}."
    if len(sensors) < (count or 1):
        words = (cell for at in notable for cell in table.cells(at, _HEAD) if kind(cell) == "text")
        word = next(words, "")
        cause = f" One holds text, such as {quoted(word)}." if word else ""
        offer = "" if axis is None or table.is_time(axis) else f" {options.offer_interval}"
        raise source.error(
            f"{tally}{cause} Give one for each, or choose with columns = [...].{offer}"
        )
    key = _key(sensors[:count] if axis is None else [axis, *sensors[:count]])
    if count not in (None, len(sensors)):
        across = len(sensors) > max(len(table.lines), 8)
        hint = f" If a row should be one {options.word}, transpose the table." if across else ""
        return Choice(axis, sensors, doubt=source.error(f"{tally} Choose, as in {key}.{hint}"))
    if any(columns not in ([], [at]) for columns, at in zip(headed, sensors, strict=False)):
        text = (
            f"the columns {table.listed(sensors)} are not in the order of the sensors "
            f"{', '.join(options.names)}. Rename them, or list them, as in {key}."
        )
        return Choice(axis, sensors, doubt=source.error(text))
    left = [at for at in notable if at not in sensors]
    if left:
        what = "columns" if left[1:] else "column"
        source.note(f"left out {what} {table.listed(left)}. Set columns to choose others.")
    numbered = filter(None, (re.fullmatch(r"(\D+)([0-9]{1,6})", table.names[at]) for at in sensors))
    order = [(match[1], int(match[2])) for match in numbered]
    if len({stem for stem, _ in order}) == 1 and order != sorted(order):
        source.note(f"took the sensors in the order {table.listed(sensors)}. If not, set columns.")
    return Choice(axis, sensors)


def _key(columns: list[int]) -> str:
    return f"columns = {[at + 1 for at in columns]}"


def _time_column(
    table: Table, usable: list[int], counters: list[int], sensors: int
) -> tuple[int, _Certainty]:
    """The column of stamps, or the one that is plainly named so, or the first but for a counter."""
    first, *rest = usable
    name = table.names[first]
    index = [at for at in usable if at == table.index and at not in counters]
    clocks = index + [at for at in usable if table.is_time(at)]
    running = [at for at in clocks if not _is_constant(table, *stamp_columns(table, at))] or clocks
    if time_unit(table, first) and not running:
        return first, "sure"
    if running and not index and first not in clocks + counters:
        later = running[0]
        rises = (np.diff(_first_values(table, first)) > 0).all()
        suspect = time_unit(table, first) or (rises and (table.unit(later) or _turns(table, later)))
        if suspect and _may_be_temperature(table, later):
            return first, "doubt"
    if running:
        return running[0], "sure"
    after = [at for at in rest if at not in counters]
    rivals = [at for at in after if time_unit(table, at) and not _turns(table, at)]
    counts_rows = _counts_rows(table, first)
    if rivals and not POSITION_NAME.match(name):
        after_counter = (first in counters or counts_rows) and rivals[0] == after[0] and after[1:]
        return rivals[0], "sure" if after_counter else "doubt"
    if first in counters and len(after) > sensors:
        if _is_even(table, after[0]):
            return after[0], "usual"
        return after[0] if counts_rows else first, "doubt"
    row_numbers = first in counters and counts_rows and NO_NAME.fullmatch(name)
    if row_numbers or (name and rest and not POSITION_NAME.match(name) and _turns(table, first)):
        return first, "doubt"
    return first, "guess" if first in counters or (counts_rows and rest[1:]) else "usual"


def _may_be_temperature(table: Table, column: int) -> bool:
    """Whether numbers under a name like t, t (°C) or t_min do not prove to be a time."""
    lettered = table.kinds[column] == "number" and re.match(r"t(?![a-z])", table.names[column])
    return bool(lettered) and (not time_unit(table, column) or _turns(table, column))


def _position_column(
    table: Table, usable: list[int], counters: list[int]
) -> tuple[int, _Certainty]:
    """The column that is named like a position, or has a unit of length, or the first."""
    free = [at for at in usable if not (table.is_time(at) or at in counters or _is_tag(table, at))]
    named = [at for at in free if POSITION_NAME.match(table.names[at])]
    lengths = [at for at in free if LENGTH_UNIT.fullmatch(table.unit(at))]
    if table.index in free and (table.index in named or not named):
        return table.index, "sure"
    both = [at for at in named if at in lengths]
    axis, *rivals = both or named or lengths[:1] or free[:1] or usable
    if rivals or not (named or len(lengths) == 1 or (free[1:] and axis == free[0])):
        return axis, "doubt"
    stem = split_unit(table.names[axis])[0]
    if axis in lengths or (named and len(stem) > 1):
        return axis, "sure"
    # Another name needs the cells to bear it out. So does a letter: X is also a mole fraction.
    if not _is_even(table, axis):
        steps = {at: np.diff(_first_values(table, at)) for at in free if at != axis}
        rivals = [at for at in steps if at in lengths or (steps[at].size > 3 and _alike(steps[at]))]
        if rivals or (stem and not (named and stem.islower())):
            return [*rivals, axis][0], "doubt"
    return axis, "sure" if named else "guess" if stem else "usual"


def _finer_clock(table: Table, axis: int, clocks: list[int]) -> int | None:
    """Another time column, if it tells apart most of the rows that share a time in `axis`."""
    parts = time_parts(table, axis)
    others = [at for at in clocks if at not in parts + _twins(table, axis)]
    stamps = list(zip(*(table.cells(at, 10 * _HEAD) for at in parts), strict=True))
    for other in others:
        pairs = zip(stamps, table.cells(other, len(stamps)), strict=True)
        if len(set(pairs)) >= 2 * len(set(stamps)):
            return other
    return None


def time_unit(table: Table, column: int) -> str:
    """The unit of time that a column has, as in "age (d)", or is named by, as in "hours"."""
    name = table.names[column]
    unit = table.unit(column) or (name if len(name) > 2 else "")
    return unit if time_unit_in(unit) and (unit.islower() or len(unit) > 2) else ""


def stamp_columns(table: Table, column: int) -> list[int]:
    """The columns that make up a stamp with `column`: a date, a clock time, and AM or PM."""
    first = [table.cells(at, 1)[0] for at in range(len(table.columns))] + [""]
    others = [at for at, held in enumerate(table.kinds) if held == "time" and at != column]
    # A date and a clock belong together if they are neighbours, or the table has no other.
    partners = [at for at in (column + 1, column - 1) if at in others] + others * (len(others) == 1)
    pairs = [[column, at] for at in partners] + [[at, column] for at in partners]
    parts = next((p for p in pairs if is_date_and_clock(first[p[0]], first[p[1]])), [column])
    return [*parts, parts[-1] + 1] if first[parts[-1] + 1].upper() in ("AM", "PM") else parts


def fraction_column(table: Table, time: int) -> tuple[int, np.ndarray] | None:
    """The column that completes times in whole seconds, and its values in nanoseconds."""
    named = [at for at, name in enumerate(table.names) if at != time and _nanoseconds(name)]
    if len(named) != 1:
        return None
    if table.kinds[time] == "time":
        clocks = map(" ".join, zip(*map(table.cells, stamp_columns(table, time)), strict=True))
        whole = all(re.search(r":\d\d?:\d\d?(?![.,:\d])", clock) for clock in clocks)
    else:
        in_seconds = time_unit_in(time_unit(table, time)) == "s" and named[0] == time + 1
        whole = in_seconds and all(map(str.isdigit, table.cells(time)))
    cells = [cell.replace(",", ".") for cell in table.cells(named[0])]
    nanos = np.round(parse_numbers(cells, ".")[0] * _nanoseconds(table.names[named[0]]))
    return (named[0], nanos.astype(int)) if whole and ((nanos >= 0) & (nanos < 1e9)).all() else None


def time_parts(table: Table, time: int) -> list[int]:
    """All columns that the time is read from."""
    fraction = fraction_column(table, time)
    return stamp_columns(table, time) + ([fraction[0]] if fraction else [])


def _nanoseconds(name: str) -> float:
    """For a column named like "ms" or "100 ms", the nanoseconds in its unit. Otherwise 0."""
    size, word = re.findall(r"(?:(100?) ?)?(.*)", name)[0]
    unit = time_unit_in(word)
    if unit in ("ms", "us", "ns") and not re.fullmatch("[^M]S", word):  # mS is a conductance
        return converted(int(size or 1), unit, "ns")
    return 1e9 if _FRACTION_NAME.fullmatch(name) else 0


def _twins(table: Table, time: int) -> list[int]:
    """Later columns named like the time, as in t1, u1, t2, u2. pandas adds .1 to a second t."""
    forms = [re.sub(r"\d+", "1", re.sub(r"\.\d+$", "", name)) for name in table.names]
    if not TIME_NAME.match(re.sub(r"[ _]?1", "", forms[time])):
        return []
    return [at for at in range(time + 2, len(forms) - 1) if forms[at] == forms[time]]


def check_own_times(table: Table, time: int, sensors: list[int], source: Source) -> None:
    """Refuse a sensor that follows a twin of the time with other times; or note it, if chosen."""
    twins = _twins(table, time)
    for sensor in sensors:
        twin = max((at for at in twins if at < sensor), default=None)
        if twin is None:
            continue
        rows = zip(table.cells(time), table.cells(twin), table.lines, strict=True)
        lines = [line for first, own, line in rows if own != first and own.lower() not in MISSING]
        text = (
            f"column {table.listed([sensor])} has its own times, in column {twin + 1}. "
            f"Read each sensor by itself, as with {_key([twin, sensor])}."
        )
        if lines and source.options.columns is None:
            raise source.error(text, lines[0])
        if lines:
            source.note(text, lines[0])


def _is_counter(table: Table, column: int) -> bool:
    """Whole numbers that count, under a name like "No.", or first and alone in having none."""
    name = table.names[column]
    if not _COUNTER_NAME.fullmatch(name) or (not name and (column or not any(table.names))):
        return False
    cells = [cell for cell in table.cells(column, 50 * _HEAD) if cell.lower() not in MISSING]
    if not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    ones = int(np.count_nonzero(np.diff(list(map(int, cells))) == 1))
    return len(set(cells)) == len(cells) or 2 * ones >= len(cells)  # a restart repeats some


def _is_tag(table: Table, column: int) -> bool:
    """Whether it holds True and False, or one place or identifier throughout."""
    if POSITION_NAME.match(table.names[column]) or _ID_NAME.fullmatch(table.names[column]):
        return _is_constant(table, column)
    return any(cell.lower() in TRUTH for cell in table.cells(column, 20))


def _is_constant(table: Table, *columns: int) -> bool:
    return not any((table.columns[at] != table.columns[at][:1]).any() for at in columns)


def _counts_rows(table: Table, column: int) -> bool:
    """Whether it goes 0, 1, 2, ... or 1, 2, 3, ..."""
    cells = table.cells(column, _HEAD)
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _first_values(table: Table, column: int) -> np.ndarray:
    """The numbers in the first rows, read loosely, since the decimal mark is not yet known."""
    values = parse_numbers([cell.replace(",", ".") for cell in table.cells(column, _HEAD)], ".")[0]
    return values[abs(values) < np.finfo(float).max / 4]  # so that no difference overflows


def _turns(table: Table, column: int) -> bool:
    """Whether it goes up and down, as a reading does."""
    steps = np.diff(_first_values(table, column))
    return bool(min((steps > 0).sum(), (steps < 0).sum()) > max(1, _TURNS * steps.size))


def _is_even(table: Table, column: int) -> bool:
    """Whether its values lie on a regular grid, with or without replicates."""
    return not _turns(table, column) and _alike(np.diff(np.unique(_first_values(table, column))))


def _alike(steps: np.ndarray) -> bool:
    """Whether three steps in four are alike, which leaves room for gaps."""
    usual = np.median(steps) if steps.size > 1 else 0
    return bool(usual and np.mean(abs(steps - usual) <= _JITTER * abs(usual)) >= 0.75)
