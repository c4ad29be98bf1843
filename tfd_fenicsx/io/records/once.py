"""Share the work on a file between the records that one call takes from it."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .source import Source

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
