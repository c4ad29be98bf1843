"""Records as the Python interface takes them: paths, records or arrays, put on one clock."""

import datetime
import inspect
import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ...errors import InputError, Note, require_keys
from ...io.records.clock import as_instant, seconds_after
from ...io.records.formats.arrays import from_arrays
from ...io.records.formats.frames import is_frame
from ...io.records.formats.from_frame import from_frame
from ...io.records.read import Record, read_record
from ...io.records.source import Source
from ...io.records.times.instant import Instant
from ...problem.units import shared_unit
from ...runtime.parallel import on_root

# A number on the records' own time axis; or a date or time, for records with stamps.
type Start = float | str | datetime.datetime | datetime.date | datetime.time | np.datetime64

_OURS = ("path", "sensors", "noise_column", "axis")
_FILE_KEYS = ["file", *(k for k in inspect.signature(read_record).parameters if k not in _OURS)]
_FRAME_KEYS = ["frame", "columns", "where", "dates", "interval"]


def is_file(given: Any) -> bool:
    path_or_keys = isinstance(given, str | os.PathLike | Mapping)
    return path_or_keys and not is_frame(given) and not _has_frame(given)


def _has_frame(given: Any) -> bool:
    return isinstance(given, Mapping) and not is_frame(given) and "frame" in given


def _frame_options(given: Any, name: str) -> dict[str, Any]:
    """The arguments of `from_frame` for a frame, or for `{frame, columns, ...}`."""
    options = dict(given) if _has_frame(given) else {"frame": given}
    require_keys(name, options, _FRAME_KEYS)
    if not is_frame(frame := options.pop("frame")):
        raise InputError(f"{name}.frame must be a pandas or xarray object.")
    return {"given": frame} | {key: value for key, value in options.items() if value is not None}


def file_options(given: Any, name: str) -> dict[str, Any]:
    """The arguments of `read_record` for a path, or for `{file, columns, ...}`."""
    options = dict(given) if isinstance(given, Mapping) else {"file": given}
    require_keys(name, options, _FILE_KEYS)
    if not isinstance(options.get("file"), str | os.PathLike):
        raise InputError(f"{name} needs the path of a file.")
    path = Path(options.pop("file")).expanduser()
    return {"path": path} | {key: value for key, value in options.items() if value is not None}


def as_record(
    given: Any,
    name: str,
    comm: MPI.Comm,
    names: Sequence[str] | None = None,
    **options: Any,
) -> Record:
    """Collective.

    `names` are the sensors', which choose a frame's columns. `options` are those of `read_record`
    that `given` does not set. Of them, `axis="x"` makes a profile of a frame or a pair too.
    """
    if isinstance(given, Record):
        return given
    noise = options.get("noise_column")
    axis = options.get("axis", "t")
    wanted: dict[str, Any] = {"name": name, "sensors": names, "noise_column": noise, "axis": axis}
    if is_frame(given) or _has_frame(given):
        keys = _frame_options(given, name)
        return from_frame(**wanted, **{"interval": options.get("interval"), **keys})
    word = Source(name, axis).word
    if is_file(given):
        arguments = options | file_options(given, name)
        return on_root(comm, lambda: read_record(**arguments))
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise InputError(
            f"{name} must be a file's path, a record, a pandas or xarray object indexed by "
            f"{word}, or a pair ({word}s, values)."
        )
    if isinstance(given, list) and all(isinstance(row, list) and len(row) == 2 for row in given):
        raise InputError(
            f"{name} may be two rows, or {word}s and then values. Give a file, or a tuple of "
            "arrays."
        )
    if is_frame(given[1]):
        return from_frame(given[1], times=given[0], **wanted)
    return from_arrays(given[0], given[1], name, axis)


@dataclass(frozen=True, eq=False)
class Clock:
    """Where t = 0 lies: `offset` after the stamp `origin`, and at `plain` in other records.

    If no record has stamps there is no origin, but t = 0 may still have a `stated` stamp.
    """

    origin: Instant | None
    offset: float
    plain: float
    notes: tuple[Note, ...]
    stated: Instant | None = None

    @classmethod
    def of(cls, records: Iterable[Record], start: Any) -> "Clock":
        """The clock of these records. A number counts from the earliest stamp, if there is one."""
        records = list(records)
        stamped = [record for record in records if record.origin is not None]
        origin = stamped[0].origin if stamped else None
        notes = _unit_notes(records)
        if start is not None and not _is_number(start):
            moment = as_instant(start)
            notes += [
                Note(
                    "clock",
                    f"time.start is a date or a time of day, but {_name(record)} has plain numbers "
                    "as times. They are taken as seconds after it.",
                )
                for record in records
                if record.origin is None
            ]
            offset = _after(stamped[0], moment) if stamped else 0.0
            return cls(origin, offset, 0.0, tuple(notes), moment)
        shift = 0.0 if start is None else float(start)
        firsts = [_after(stamped[0], record.origin) for record in stamped]
        if stamped and _start_apart(stamped, firsts, records):
            earliest = stamped[int(np.argmin(firsts))]
            notes.append(
                Note(
                    "clock",
                    f"The records do not start at one stamp, so all count from the earliest, "
                    f"{earliest.origin} in {_name(earliest)}. Set time.start to the moment at "
                    "which the sample had its initial value.",
                )
            )
        return cls(origin, min(firsts, default=0.0) + shift, shift, tuple(notes))

    @property
    def start(self) -> str:
        """The date and time of t = 0, or nothing if the records do not tell it."""
        stamp = None if self.origin is None else self.origin.datetime64
        return "" if stamp is None else str(stamp + np.timedelta64(round(1e6 * self.offset), "us"))

    def start_in(self, record: Record) -> float:
        """The entry of the record's times that is t = 0."""
        if record.origin is None or self.origin is None:
            return self.plain
        return self.offset - seconds_after(self.origin, record.origin)

    def times_of(self, key: str, given: Sequence[Any], end: float) -> tuple[np.ndarray, list[Note]]:
        """Stamps, or numbers that count from t = 0, as times of a run up to `end`.

        Numbers that make sense only on the records' own clock are taken on that.
        """
        times = np.array([self.time_of(key, moment) for moment in given])
        shifted = times - self.plain
        if (
            not times.size
            or ((times > 0) & (times < end)).any()
            or not ((shifted >= 0) & (shifted <= end)).all()
        ):
            return times, []
        text = (
            f"{key} was read on the records' clock, so {times[0]:.6g} is t = {shifted[0]:.6g}. "
            "Results count from time.start."
        )
        return shifted, [Note("clock", text)]

    def time_of(self, key: str, moment: Any) -> float:
        """A stamp, or a number that counts from t = 0, as a time of the run."""
        if (
            isinstance(moment, numbers.Real)
            and not isinstance(moment, bool)
            and math.isfinite(moment)
        ):
            return float(moment)
        try:
            stamp = as_instant(moment)
            if (origin := self.origin or self.stated) is None:
                raise InputError(
                    "the records have no stamps. Give numbers, which count from t = 0, or give "
                    "time.start as a stamp too."
                )
            return seconds_after(origin, stamp) - self.offset
        except InputError as error:
            raise InputError(f"{key}: {error}") from None


def _start_apart(stamped: list[Record], firsts: list[float], records: list[Record]) -> bool:
    """Whether it is unclear which stamp is t = 0. Within one file it is the earliest.

    `firsts` are the first stamps of the `stamped` records, in seconds.
    """
    by_file: dict[str, float] = {}
    for record, first in zip(stamped, firsts, strict=True):
        by_file[_name(record)] = min(first, by_file.get(_name(record), first))
    # Beside its stamps, a file may have a column of the seconds since the first one.
    clocks = [r for r, first in zip(stamped, firsts, strict=True) if first == min(firsts)]
    return len(set(by_file.values())) > 1 or not all(
        any(_name(c) == _name(record) and np.array_equal(c.times, record.times) for c in clocks)
        for record in records
        if record.origin is None
    )


def _is_number(start: Any) -> bool:
    if isinstance(start, bool) or (isinstance(start, numbers.Real) and not math.isfinite(start)):
        raise InputError(f"start must be a finite number, a date or a time, not {start!r}.")
    return isinstance(start, numbers.Real)


def _name(record: Record) -> str:
    return record.description.partition(": columns")[0]


def _after(record: Record, moment: Instant | None) -> float:
    assert record.origin is not None and moment is not None
    try:
        return seconds_after(record.origin, moment)
    except InputError as error:
        raise InputError(f"{_name(record)}: {error}") from None


def time_unit(records: Iterable[Record]) -> str:
    """The unit of time, if all the records that name one agree."""
    return shared_unit([unit for r in records if r.units and (unit := _unit(r.units[0]))])


def _unit_notes(records: list[Record]) -> list[Note]:
    units = {_unit(record.units[0]): record for record in records if record.units}
    units.pop("", None)
    if len(units) < 2:
        return []
    listed = ", ".join(f"{record.units[0]!r} in {_name(record)}" for record in units.values())
    return [
        Note(
            "clock",
            f"The records give their times in different units ({listed}), and none is converted.",
        )
    ]


def _unit(text: str) -> str:
    """One spelling for each common unit of time."""
    word = text.lower().rstrip(".")
    for short, stems in (
        ("s", ("sec",)),
        ("min", ("min",)),
        ("h", ("hr", "hour")),
        ("d", ("day",)),
    ):
        if word.startswith(stems):
            return short
    return word
