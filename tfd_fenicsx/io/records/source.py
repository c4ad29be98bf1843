"""What every stage of reading a record shares: its limits, and the wording of its messages."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal

from ...errors import InputError

MAX_ROWS = 10_000_000
MAX_CELLS = 40_000_000
MAX_COLUMNS = 2_000
MAX_LINE = 100_000

Axis = Literal["t", "x"]  # what the readings lie along


@dataclass(frozen=True)
class Expected:
    """What the caller has said of the table."""

    timed: bool = True  # it has a time column
    decimal: str | None = None
    values: int | None = None  # how many other columns are wanted
    names: tuple[str, ...] = ()  # of the columns that are wanted by name


@dataclass
class Source:
    """The file being read, and what its user should be told about it."""

    name: str
    axis: Axis = "t"
    row: str = "line"  # what its rows are called
    notes: list[str] = field(default_factory=list)
    several_tables: bool = False  # so that the names of the wanted columns choose among them

    @property
    def word(self) -> str:
        return "position" if self.axis == "x" else "time"

    @property
    def offer_interval(self) -> str:
        if self.axis == "x":
            return "If there is no column of positions, give the spacing of the rows as interval."
        return (
            "If there is no time column, give the time between rows as interval (inverse.interval)."
        )

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(self._placed(message, line))

    def note(self, message: str, line: int | None = None) -> None:
        self.notes.append(self._placed(message, line))

    def skipped(self, lines: Sequence[tuple[int, str]], what: str) -> None:
        """Note numbered `lines` that are not read, if there are any."""
        if lines:
            number, text = lines[0]
            more = f" and {len(lines) - 1} more, to line {lines[-1][0]}" if lines[1:] else ""
            self.note(f"skipped {what}: {quoted(text)}{more}.", number)

    def limit(self, count: int, most: int, what: str) -> None:
        if count > most:
            raise self.error(f"over the limit of {most:,} {what}. Keep only the part you need.")

    def _placed(self, message: str, line: int | None) -> str:
        return f"{self.name}{'' if line is None else f', {self.row} {line}'}: {message}"


def quoted(text: str) -> str:
    """A user's text, short and free of control characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


_kept: ContextVar[dict[Hashable, tuple[Any, list[str]]] | None] = ContextVar("kept", default=None)


@contextmanager
def reading_once() -> Iterator[None]:
    """Within this, a file is read once. Nothing is kept after the outermost one ends."""
    kept = _kept.get()
    token = _kept.set({} if kept is None else kept)
    try:
        yield
    finally:
        _kept.reset(token)


def is_sharing() -> bool:
    return _kept.get() is not None


def recall(key: Hashable, source: Source) -> Any:
    """What was kept under `key`, or None. Its notes are added to the `source` again."""
    value, notes = (_kept.get() or {}).get(key, (None, []))
    source.notes += notes
    return value


def keep(key: Hashable, value: Any, notes: list[str]) -> None:
    if (kept := _kept.get()) is not None:
        kept[key] = value, list(notes)


def once[T](key: Hashable, source: Source, work: Callable[[], T]) -> T:
    """The result of `work`, which is done only if nothing is kept under `key`."""
    if (value := recall(key, source)) is None:
        before = len(source.notes)
        value = work()
        keep(key, value, source.notes[before:])
    return value
