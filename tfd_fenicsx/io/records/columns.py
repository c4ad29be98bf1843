"""Which columns of a table hold the time, or the position, and the sensors."""

import re
from typing import Literal, NamedTuple

import numpy as np

from ...errors import InputError, counted
from ...problem.units import converted, time_unit_in
from .layout import is_date_and_clock
from .source import quoted
from .table import (
    LENGTH_UNIT,
    MISSING,
    POSITION_NAME,
    TIME_NAME,
    TRUTH,
    Column,
    Table,
    kind,
    listed,
    loose_numbers,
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
# Noise reverses up to half of a reading's steps. Misplaced rows reverse far fewer of a time's.
_TURNS = 0.25

# How certain it is that a column is the time. A "sure" one says so itself, and a "usual" one stands
# where times usually do. A "guess" gets a note, and a "doubt" is put to the user.
type _Certainty = Literal["sure", "usual", "guess", "doubt"]


class Choice(NamedTuple):
    """The column of times or positions, if the table has one, and those of the sensors."""

    axis: Column | None
    sensors: list[Column]
    by_name: bool = False  # the user has named the sensors' columns
    # To be raised unless the rows prove to be several series, which is the better question.
    doubt: InputError | None = None


def choose(table: Table) -> Choice:
    """The columns that the options name, or else those that the names and the cells suggest."""
    source = table.source
    if source.columns is not None:
        chosen = list(map(table.find, source.columns))
        if len(set(chosen)) < len(chosen):
            raise source.error(f"columns = {list(source.columns)} takes a column twice.")
        return Choice(chosen[0] if source.timed else None, chosen[source.timed :], True)
    # This package's own files: a recovered curve, and a computed profile.
    names = [column.name for column in table.columns]
    curve = source.sensors == 1 and names[:4] == ["t", "rho", "lower", "upper"]
    profile = names[:1] == ["x"] and len(names) == 2 and not table.taken
    if source.timed and (profile if source.axis == "x" else curve):
        return Choice(table.columns[0], table.columns[1:2])
    candidates = _Candidates(table)
    return candidates.with_axis() if source.timed else candidates.without_axis()


class _Candidates:
    """The columns that no option has taken, by what they may be.

    Attributes:
        free: all of them.
        usable: those that hold numbers or stamps.
        counters, clocks: the usable ones that number the rows, and that look like a time.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self.source = table.source
        self.free = [column for column in table.columns if column not in table.taken]
        self.usable = [column for column in self.free if column.kind in ("number", "time")]
        if not self.usable:
            text = "no column holds numbers throughout. Choose with columns = [...]."
            raise self.source.error(text)
        self.counters = [column for column in self.usable if _is_counter(table, column)]
        self.clocks = [column for column in self.usable if column.is_time]

    def without_axis(self) -> Choice:
        """The sensors of a table whose rows are an `interval` apart."""
        source = self.source
        positions = [column for column in self.usable if POSITION_NAME.match(column.name)]
        axes = positions if source.axis == "x" else self.clocks
        if axes:
            raise source.error(
                f"interval is for a record with no {source.word} column, and {axes[0]} looks like "
                "one. Leave out interval, or list the sensors with columns = [...]."
            )
        counters = self.counters if self.usable[1:] else []
        return self._with_sensors(None, self.free, self.clocks + counters)

    def with_axis(self) -> Choice:
        """The time or the position, and the sensors."""
        table = self.table
        source = self.source
        finer = None
        if source.axis == "x":
            axis, certainty = self._position_column()
            axis_parts = [axis, *self.clocks]
        else:
            axis, certainty = self._time_column()
            finer = self._finer_clock(axis)
            axis = finer or axis
            axis_parts = time_parts(table, axis) + _twins(table, axis)
        before = table.columns[: axis.index]
        if certainty != "sure":
            self._refuse_text_as_axis([column for column in self.free if column in before])
        free = [column for column in self.free if column not in axis_parts]
        # After the time, a column n, i or k is a reading.
        spare = [c for c in self.counters if c in before or c.name not in ("n", "i", "k")]
        spare += [c for c in self.clocks if c in before or not _may_be_temperature(c)]
        if certainty == "sure" and not axis.is_time and _counts_rows(self.usable[0]):
            spare.append(self.usable[0])
        if axis.kind == "time":  # a count of milliseconds beside stamps is another clock
            spare += [column for column in self.usable if _nanoseconds(column.name)]

        named_as_sensor = split_unit(axis.name)[0] in source.names and certainty != "sure"
        if certainty == "doubt" or named_as_sensor or finer:
            readings = [c for c in free if c in self.usable and c not in spare][: source.sensors]
            doubt = source.error(
                f"it is open which column holds the {source.word}: {listed(table.columns)}. Give "
                f"it and then each sensor, as in {_key(axis, *readings)}. {source.offer_interval}"
            )
            if not (finer and readings):
                raise doubt
            return Choice(axis, readings, doubt=doubt)
        choice = self._with_sensors(axis, free, spare)
        after_readings = source.axis == "t" and choice.sensors[0] in before and not choice.by_name
        evident = axis.kind == "time" or axis.index == table.frame_index
        if certainty == "guess" or (after_readings and not evident):
            source.note(f"took column {axis} as the {source.word}. If not, set columns.")
        return choice

    def _refuse_text_as_axis(self, columns: list[Column]) -> None:
        """Stamps of an unknown form, and ranges like 0-5, are text. No reading may replace them."""
        along_x = self.source.axis == "x"
        for column in columns:
            named = (POSITION_NAME.match if along_x else _DATE_NAME.search)(column.name)
            if named and column.kind == "text" and not _is_constant(column):
                raise self.source.error(
                    f"{quoted(column.texts(1)[0])} in column {column} is not a {self.source.word}. "
                    f"Write it like {2.5 if along_x else '2024-03-31 14:05:09'}, or name another "
                    "with columns = [...].",
                    self.table.lines[0],
                )

    def _with_sensors(self, axis: Column | None, free: list[Column], spare: list[Column]) -> Choice:
        """The sensors among the `free` columns: by their names, or else those not `spare`."""
        table = self.table
        source = self.source
        count = source.sensors
        headed = [[c for c in table.headed(name) if c in free] for name in source.names]
        if headed and all(len(columns) == 1 for columns in headed):
            return Choice(axis, [columns[0] for columns in headed], True)
        numeric = [c for c in free if c not in spare and c.kind in ("number", "time")]
        plain = [c for c in numeric if not _is_tag(c)] or numeric
        # Nobody expects a column of events, or an unnamed counter or empty one, to be read.
        notable = [c for c in free if not EVENT_NAME.fullmatch(c.name)]
        notable = [c for c in notable if not (c in spare and NO_NAME.fullmatch(c.name))]
        notable = [c for c in notable if c.name or c.kind != "missing"]
        dead = [c for c in notable if c.kind == "missing"]
        # The number of sensors decides whether empty columns are dead sensors, and tags readings.
        ways = (plain + dead, plain, numeric, numeric + dead)
        chosen = next((way for way in ways if count in (None, len(way))), plain)
        sensors = sorted(chosen, key=lambda column: column.index)

        tally = f"found {counted(len(sensors), 'column')} of readings for "
        tally += f"{counted(count or 1, 'sensor')}. The columns are {listed(table.columns)}."
        if len(sensors) < (count or 1):
            cells = (cell for column in notable for cell in column.texts(_HEAD))
            word = next((cell for cell in cells if kind(cell) == "text"), "")
            cause = f" One holds text, such as {quoted(word)}." if word else ""
            offer = f" {source.offer_interval}" if axis and not axis.is_time else ""
            raise source.error(
                f"{tally}{cause} Give one for each, or choose with columns = [...].{offer}"
            )
        key = _key(axis, *sensors[:count])
        if count not in (None, len(sensors)):
            across = len(sensors) > max(len(table.lines), 8)
            hint = f" If a row should be one {source.word}, transpose the table." if across else ""
            return Choice(axis, sensors, doubt=source.error(f"{tally} Choose, as in {key}.{hint}"))
        if any(columns not in ([], [c]) for columns, c in zip(headed, sensors, strict=False)):
            text = (
                f"the columns {listed(sensors)} are not in the order of the sensors "
                f"{', '.join(source.names)}. Rename them, or list them, as in {key}."
            )
            return Choice(axis, sensors, doubt=source.error(text))
        left = [column for column in notable if column not in sensors]
        if left:
            what = "columns" if left[1:] else "column"
            source.note(f"left out {what} {listed(left)}. Set columns to choose others.")
        numbered = filter(None, (re.fullmatch(r"(\D+)([0-9]{1,6})", c.name) for c in sensors))
        order = [(match[1], int(match[2])) for match in numbered]
        if len({stem for stem, _ in order}) == 1 and order != sorted(order):
            source.note(f"took the sensors in the order {listed(sensors)}. If not, set columns.")
        return Choice(axis, sensors)

    def _time_column(self) -> tuple[Column, _Certainty]:
        """The column of stamps, or the one plainly named so, or the first but for a counter."""
        table = self.table
        first, *rest = self.usable
        is_counter = first in self.counters
        index = [c for c in self.usable if c.index == table.frame_index and c not in self.counters]
        clocks = index + self.clocks
        running = [c for c in clocks if not all(map(_is_constant, stamp_columns(table, c)))]
        if clocks:
            clock = (running or clocks)[0]
            # In "hours,t" the first column may be the time, and t a temperature.
            rises = (np.diff(_first_values(first)) > 0).all()
            suspect = _time_unit(first) or (rises and (clock.unit or _turns(clock)))
            plain = not (index or is_counter or first.is_time)
            if plain and suspect and _may_be_temperature(clock):
                return first, "doubt"
            return clock, "sure"
        if _time_unit(first):
            return first, "sure"
        after = [column for column in rest if column not in self.counters]
        rivals = [column for column in after if _time_unit(column) and not _turns(column)]
        counts_rows = _counts_rows(first)
        is_position = POSITION_NAME.match(first.name)
        if rivals and not is_position:
            after_counter = (is_counter or counts_rows) and rivals[0] is after[0] and after[1:]
            return rivals[0], "sure" if after_counter else "doubt"
        if is_counter and len(after) > (self.source.sensors or 1):
            if _is_even(after[0]):
                return after[0], "usual"
            return after[0] if counts_rows else first, "doubt"
        row_numbers = is_counter and counts_rows and NO_NAME.fullmatch(first.name)
        if row_numbers or (first.name and rest and not is_position and _turns(first)):
            return first, "doubt"
        return first, "guess" if is_counter or (counts_rows and rest[1:]) else "usual"

    def _position_column(self) -> tuple[Column, _Certainty]:
        """The column that is named like a position, or has a unit of length, or the first."""
        free = [c for c in self.usable if not (c.is_time or c in self.counters or _is_tag(c))]
        named = [column for column in free if POSITION_NAME.match(column.name)]
        lengths = [column for column in free if LENGTH_UNIT.fullmatch(column.unit)]
        for column in named or free:
            if column.index == self.table.frame_index:
                return column, "sure"
        both = [column for column in named if column in lengths]
        axis, *rivals = both or named or lengths[:1] or free[:1] or self.usable
        if rivals or not (named or len(lengths) == 1 or (free[1:] and axis is free[0])):
            return axis, "doubt"
        stem = split_unit(axis.name)[0]
        if axis in lengths or (named and len(stem) > 1):
            return axis, "sure"
        # The cells must confirm any other name, and a single letter: X is also a mole fraction.
        if not _is_even(axis):
            steps = {c: np.diff(_first_values(c)) for c in free if c is not axis}
            rivals = [c for c in steps if c in lengths or (steps[c].size > 3 and _alike(steps[c]))]
            if rivals or (stem and not (named and stem.islower())):
                return [*rivals, axis][0], "doubt"
        return axis, "sure" if named else "guess" if stem else "usual"

    def _finer_clock(self, time: Column) -> Column | None:
        """Another clock, if it tells apart most of the rows that share a `time`."""
        parts = time_parts(self.table, time)
        stamps = list(zip(*(part.texts(10 * _HEAD) for part in parts), strict=True))
        for clock in self.clocks:
            pairs = set(zip(stamps, clock.texts(len(stamps)), strict=True))
            if len(pairs) >= 2 * len(set(stamps)) and clock not in _twins(self.table, time):
                return clock
        return None


def _key(*columns: Column | None) -> str:
    """The option that chooses these columns."""
    return f"columns = {[column.index + 1 for column in columns if column]}"


def stamp_columns(table: Table, time: Column) -> list[Column]:
    """The columns that make up a stamp with `time`: a date, a clock time, and AM or PM."""
    others = [column for column in table.columns if column.kind == "time" and column is not time]
    # A date and a clock belong together if they are neighbours, or the table has no other.
    partners = [c for c in reversed(others) if abs(c.index - time.index) == 1 or len(others) == 1]
    pairs = [[time, other] for other in partners] + [[other, time] for other in partners]
    parts = next((p for p in pairs if is_date_and_clock(*p[0].texts(1), *p[1].texts(1))), [time])
    following = table.columns[parts[-1].index + 1 :][:1]
    return parts + [column for column in following if column.texts(1)[0].upper() in ("AM", "PM")]


def stamp_texts(parts: list[Column]) -> list[str]:
    """The whole stamps, from their `stamp_columns`."""
    texts = [part.texts() for part in parts]
    return list(map(" ".join, zip(*texts, strict=True))) if parts[1:] else texts[0]


def fraction_column(table: Table, time: Column) -> tuple[Column, np.ndarray] | None:
    """The column that completes times in whole seconds, and its values in nanoseconds."""
    named = [c for c in table.columns if c is not time and _nanoseconds(c.name)]
    if len(named) != 1:
        return None
    (fraction,) = named
    if time.kind == "time":
        stamps = stamp_texts(stamp_columns(table, time))
        whole = all(re.search(r":\d\d?:\d\d?(?![.,:\d])", stamp) for stamp in stamps)
    else:
        in_seconds = time_unit_in(_time_unit(time)) == "s" and fraction.index == time.index + 1
        whole = in_seconds and all(map(str.isdigit, time.texts()))
    nanos = np.round(loose_numbers(fraction.texts()) * _nanoseconds(fraction.name))
    return (fraction, nanos.astype(int)) if whole and ((nanos >= 0) & (nanos < 1e9)).all() else None


def time_parts(table: Table, time: Column) -> list[Column]:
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


def _twins(table: Table, time: Column) -> list[Column]:
    """Later columns named like the time, as in t1, u1, t2, u2. pandas adds .1 to a second t."""

    def form(column: Column) -> str:
        return re.sub(r"\d+", "1", re.sub(r"\.\d+$", "", column.name))

    if not TIME_NAME.match(re.sub(r"[ _]?1", "", form(time))):
        return []
    return [column for column in table.columns[time.index + 2 : -1] if form(column) == form(time)]


def check_own_times(table: Table, time: Column, sensors: list[Column]) -> None:
    """Refuse a sensor that follows a twin of the time with other times; or note it, if chosen."""
    twins = _twins(table, time)
    for sensor in sensors:
        twin = next((twin for twin in reversed(twins) if twin.index < sensor.index), None)
        if twin is None:
            continue
        rows = zip(time.texts(), twin.texts(), table.lines, strict=True)
        lines = [line for first, own, line in rows if own != first and own.lower() not in MISSING]
        text = (
            f"column {sensor} has its own times, in column {twin.index + 1}. "
            f"Read each sensor by itself, as with {_key(twin, sensor)}."
        )
        if lines and table.source.columns is None:
            raise table.source.error(text, lines[0])
        if lines:
            table.source.note(text, lines[0])


def _time_unit(column: Column) -> str:
    """The unit of time that a column has, as in "age (d)", or is named by, as in "hours"."""
    unit = column.unit or (column.name if len(column.name) > 2 else "")
    return unit if time_unit_in(unit) and (unit.islower() or len(unit) > 2) else ""


def _may_be_temperature(column: Column) -> bool:
    """Whether numbers under a name like t, t (°C) or t_min do not prove to be a time."""
    lettered = column.kind == "number" and re.match(r"t(?![a-z])", column.name)
    return bool(lettered) and (not _time_unit(column) or _turns(column))


def _is_counter(table: Table, column: Column) -> bool:
    """Whether it counts, under a name like "No.", or as the first and the only one without."""
    corner = column.index == 0 and any(other.name for other in table.columns)
    if not (_COUNTER_NAME.fullmatch(column.name) if column.name else corner):
        return False
    cells = [cell for cell in column.texts(50 * _HEAD) if cell.lower() not in MISSING]
    if not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    ones = int(np.count_nonzero(np.diff(list(map(int, cells))) == 1))
    return len(set(cells)) == len(cells) or 2 * ones >= len(cells)  # a restart repeats some


def _is_tag(column: Column) -> bool:
    """Whether it holds True and False, or one place or identifier throughout."""
    if POSITION_NAME.match(column.name) or _ID_NAME.fullmatch(column.name):
        return _is_constant(column)
    return any(cell.lower() in TRUTH for cell in column.texts(20))


def _is_constant(column: Column) -> bool:
    return not (column.cells != column.cells[:1]).any()


def _counts_rows(column: Column) -> bool:
    """Whether it goes 0, 1, 2, ... or 1, 2, 3, ..."""
    cells = column.texts(_HEAD)
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _first_values(column: Column) -> np.ndarray:
    """The numbers in the first rows, read loosely, since the decimal mark is not yet known."""
    values = loose_numbers(column.texts(_HEAD))
    return values[abs(values) < np.finfo(float).max / 4]  # so that no difference overflows


def _turns(column: Column) -> bool:
    """Whether it goes up and down, as a reading does."""
    steps = np.diff(_first_values(column))
    return bool(min((steps > 0).sum(), (steps < 0).sum()) > max(1, _TURNS * steps.size))


def _is_even(column: Column) -> bool:
    """Whether its values lie on a regular grid, with or without replicates."""
    return not _turns(column) and _alike(np.diff(np.unique(_first_values(column))))


def _alike(steps: np.ndarray) -> bool:
    """Whether three steps in four are alike, which leaves room for gaps."""
    usual = np.median(steps) if steps.size > 1 else 0
    return bool(usual and np.mean(abs(steps - usual) <= _JITTER * abs(usual)) >= 0.75)
