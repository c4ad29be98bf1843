"""What every stage of reading a record shares: the options, the limits and the messages."""

import datetime
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from ...errors import InputError, counted, require_choice, require_count, require_positive
from ...problem.units import TIME_UNITS, time_unit_in

MAX_ROWS = 10_000_000
MAX_CELLS = 40_000_000
MAX_COLUMNS = 2_000
MAX_LINE = 100_000

Axis = Literal["t", "x"]  # what the readings lie along
DateOrder = Literal["day-first", "month-first", "year-first"]
ColumnKey = str | int  # a column's name, or its number from 1

_CHOICES = {
    "axis": get_args(Axis),
    "decimal": (".", ","),
    "dates": get_args(DateOrder),
    "gaps": ("interpolate",),
}
_WHERE_VALUES = str | Real | np.bool_ | datetime.date | datetime.time
_files: ContextVar[dict[Hashable, Any] | None] = ContextVar("files", default=None)


@dataclass
class Source:
    """A file or a frame that is being read, with the keywords of `read_record`, checked.

    Attributes:
        name: its name in messages.
        names: those of the sensors, if they have any.
        row: what its rows are called.
        notes: what its user should be told of the reading so far.
    """

    name: str
    sensors: int | None = None
    columns: Sequence[ColumnKey] | None = None
    decimal: str | None = None
    dates: DateOrder | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip: int | None = None
    unit: str | None = None
    interval: float | None = None
    noise_column: Any = None
    where: Mapping[Any, Any] | None = None
    gaps: str | None = None
    axis: Axis = "t"
    names: Sequence[str] = ()
    row: str = "line"
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if getattr(self, key) is not None:
                require_choice(key, getattr(self, key), choices)
        if self.unit is not None:
            require_choice("unit", time_unit_in(str(self.unit)) or self.unit, TIME_UNITS)
        if self.skip is not None:
            require_count("skip", self.skip, 0, MAX_ROWS)
        if self.interval is not None:
            require_positive("interval", self.interval)
        if not all(name is None or _is_column(name) for name in as_list(self.noise_column)):
            raise InputError(
                f"noise_column = {self.noise_column!r} must be a column's name, or its number "
                "from 1, or a list with one for each sensor."
            )
        if self.where is not None and not _is_where(self.where):
            raise InputError(
                f"where = {self.where!r} must give a column's name or number, and a value or a "
                'list of values, as in where = { sensor = "near" }.'
            )
        if self.columns is not None:
            columns = as_list(self.columns)
            count = len(columns) - self.timed
            is_list = isinstance(self.columns, Iterable) and not isinstance(self.columns, str)
            enough = 0 < count == (self.sensors or count)
            if not (is_list and enough and all(map(_is_column, columns))):
                first = f"the {self.word} and then" if self.timed else "only, beside interval,"
                wanted = counted(self.sensors, "sensor") if self.sensors else "the sensors"
                raise InputError(
                    f"columns = {self.columns!r} must list {first} {wanted}, each by name or by "
                    "number from 1."
                )

    @property
    def timed(self) -> bool:
        """Whether the table has a column of times, or of positions."""
        return self.interval is None

    @property
    def word(self) -> str:
        """What the readings lie along, for messages."""
        return "position" if self.axis == "x" else "time"

    @property
    def offer_interval(self) -> str:
        if self.axis == "x":
            return "If there is no column of positions, give the spacing of the rows as interval."
        return "If there is no time column, give the time between rows as inverse.interval."

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(self._placed(message, line))

    def note(self, message: str, line: int | None = None) -> None:
        self.notes.append(self._placed(message, line))

    def note_skipped(self, lines: Mapping[int, str], what: str) -> None:
        """Say that these `lines`, which are by their numbers, were not read."""
        if lines:
            more = f" and {len(lines) - 1} more, to line {max(lines)}" if len(lines) > 1 else ""
            self.note(f"skipped {what}: {quoted(lines[min(lines)])}{more}.", min(lines))

    def limit(self, count: int, most: int, what: str) -> None:
        if count > most:
            raise self.error(f"over the limit of {most:,} {what}. Keep only the part you need.")

    def _placed(self, message: str, line: int | None) -> str:
        return f"{self.name}{'' if line is None else f', {self.row} {line}'}: {message}"


@contextmanager
def reading_once() -> Iterator[dict[Hashable, Any]]:
    """Within this, a file is read once. Yields the store, which the outermost block discards."""
    store = _files.get()
    store = {} if store is None else store
    token = _files.set(store)
    try:
        yield store
    finally:
        _files.reset(token)


def quoted(text: str) -> str:
    """A user's text, short and free of control characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def as_list(given: Any) -> list[Any]:
    """The values of an option that takes one or several."""
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    return list(given) if several else [given]


def factorized[T](cells: Sequence[T]) -> tuple[list[T], np.ndarray]:
    """The distinct cells in the order in which they come, and each cell's index among them."""
    if cells.count(cells[0]) == len(cells):
        return [cells[0]], np.zeros(len(cells), np.int64)
    codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    return list(codes), np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))


def _is_column(column: object) -> bool:
    return isinstance(column, str | Integral) and not isinstance(column, bool)


def _is_where(where: Any) -> bool:
    if not isinstance(where, Mapping) or not all(map(_is_column, where)):
        return False
    lists = [as_list(given) for given in where.values()]
    return all(values and all(isinstance(v, _WHERE_VALUES) for v in values) for values in lists)
