"""What every stage of reading a record shares: the options, the limits and the messages."""

import datetime
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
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
Column = str | int  # a name, or a number from 1

_CHOICES = {
    "axis": get_args(Axis),
    "decimal": (".", ","),
    "dates": get_args(DateOrder),
    "gaps": ("interpolate",),
}
_WHERE_VALUES = str | Real | np.bool_ | datetime.date | datetime.time
_files: ContextVar[dict[Hashable, Any] | None] = ContextVar("files", default=None)


@dataclass(frozen=True)
class Options:
    """The keywords of `read_record`, checked; and the `names` of the sensors, if they have any."""

    sensors: int | None = None
    columns: Sequence[Column] | None = None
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
            valid = isinstance(self.columns, Iterable) and not isinstance(self.columns, str)
            if not (
                valid and all(map(_is_column, columns)) and 0 < count == (self.sensors or count)
            ):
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
        return "position" if self.axis == "x" else "time"

    @property
    def offer_interval(self) -> str:
        if self.axis == "x":
            return "If there is no column of positions, give the spacing of the rows as interval."
        return "If there is no time column, give the time between rows as inverse.interval."


@dataclass
class Source:
    """A file or a frame that is being read, and the `notes` that its user should see."""

    name: str
    options: Options
    row: str = "line"  # what its rows are called
    notes: list[str] = field(default_factory=list)

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(self._placed(message, line))

    def note(self, message: str, line: int | None = None) -> None:
        self.notes.append(self._placed(message, line))

    def limit(self, count: int, most: int, what: str) -> None:
        if count > most:
            raise self.error(f"over the limit of {most:,} {what}. Keep only the part you need.")

    def once[T](
        self, store: dict[Hashable, Any], key: Hashable, work: Callable[["Source"], T]
    ) -> T:
        """The result of `work`, which is kept in `store` with the notes that it gave."""
        if key not in store:
            fresh = replace(self, notes=[])
            store[key] = (work(fresh), fresh.notes)
        result, notes = store[key]
        self.notes += notes
        return result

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
