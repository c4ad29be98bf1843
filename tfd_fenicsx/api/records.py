"""Records as the Python interface takes them: paths, records or arrays, put on one clock."""

import datetime
import inspect
import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import InputError, Note, require_positive, suggestion
from ..io.records.clock import as_instant, seconds_after
from ..io.records.formats.frames import Frame, is_frame, plain_times, unit_of
from ..io.records.read import Record, read_record
from ..io.records.times.instant import Instant
from ..problem.units import shared_unit
from ..runtime.parallel import on_root

# A number on the records' own time axis; or a date or time, for records with stamps.
type Start = float | str | datetime.datetime | datetime.date | datetime.time | np.datetime64

_CLOCKED = datetime.date | datetime.timedelta
_OURS = ("path", "sensors", "noise_column")
_FILE_KEYS = ["file", *(k for k in inspect.signature(read_record).parameters if k not in _OURS)]


def is_file(given: Any) -> bool:
    return isinstance(given, str | os.PathLike | Mapping) and not is_frame(given)


def file_options(given: Any, name: str) -> dict[str, Any]:
    """The arguments of `read_record` for a path, or for `{file, columns, ...}`."""
    options = dict(given) if isinstance(given, Mapping) else {"file": given}
    if stray := [key for key in options if key not in _FILE_KEYS]:
        raise InputError(f"{name} has no key {stray[0]!r}. {suggestion(str(stray[0]), _FILE_KEYS)}")
    if not isinstance(options.get("file"), str | os.PathLike):
        raise InputError(f"{name} needs the path of a file.")
    path = Path(options.pop("file")).expanduser()
    return {"path": path} | {key: value for key, value in options.items() if value is not None}


def as_record(
    given: Any, name: str, comm: MPI.Comm, names: Sequence[str] | None = None, **options: Any
) -> Record:
    """Collective.

    `names` are the sensors', which choose a frame's columns. `options` are those of `read_record`
    that `given` does not set.
    """
    if isinstance(given, Record):
        return given
    wanted = names, options.get("noise_column")
    if is_frame(given):
        return from_frame(given, name, *wanted, interval=options.get("interval"))
    if is_file(given):
        arguments = options | file_options(given, name)
        return on_root(comm, lambda: read_record(**arguments))
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise InputError(
            f"{name} must be a file's path, a record, a pandas or xarray object indexed by time, "
            "or a pair (times, values)."
        )
    if isinstance(given, list) and all(isinstance(row, list) and len(row) == 2 for row in given):
        raise InputError(
            f"{name} may be two rows, or times and then values. Give a file, or a tuple of arrays."
        )
    if is_frame(given[1]):
        return from_frame(given[1], name, *wanted, times=given[0])
    return from_arrays(given[0], given[1], name)


def from_frame(
    given: Any,
    name: str,
    sensors: Sequence[str] | None = None,
    noise_column: Any = None,
    *,
    times: Any = None,
    interval: float | None = None,
) -> Record:
    """A pandas or xarray object, with its own times unless `times` or an `interval` is given."""
    frame, sensors, noise = Frame.of(given, name), sensors or [name], None
    if noise_column is not None:
        noise = frame.take_noise(noise_column if isinstance(noise_column, list) else [noise_column])
    if times is None and interval is not None:
        times = require_positive("interval", interval) * np.arange(len(frame.index))
    elif times is None:
        times = frame.take_times(sensors)
    frame.choose(sensors)
    record = from_arrays(times, frame.values(), name)
    return replace(
        record,
        columns=("t", *frame.headings),
        notes=tuple(frame.notes),
        units=(record.units[0], *map(unit_of, frame.columns)),
        noise=noise,
    )


def from_arrays(times: Any, readings: Any, name: str) -> Record:
    """Durations and dates become seconds. A masked reading is a missing one."""
    try:
        given = plain_times(times)
        seconds, origin = _seconds(given)
        values = np.ma.filled(np.ma.array(readings, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name}: times and readings must be arrays of numbers: {error}"
        ) from error
    values = values[:, None] if values.ndim == 1 else values
    clocked = given.dtype.kind in "mM" or (given.size and isinstance(given.flat[0], _CLOCKED))
    units = ("s" if clocked else unit_of(times), *[""] * math.prod(values.shape[1:]))
    return Record(seconds, values, (), name, (), units, origin)


def _elapsed(stamp: Any, since: Any) -> float:
    """Python subtracts what the clocks of one zone showed, across a change of summer time too."""
    if getattr(stamp, "tzinfo", None) is not None and since.tzinfo is not None:
        stamp = stamp.astimezone(datetime.UTC)
    return (stamp - since).total_seconds()


def _seconds(times: np.ndarray) -> tuple[np.ndarray, Instant | None]:
    if times.dtype == object and times.size:
        first = times.flat[0]
        if isinstance(first, _CLOCKED) and any(time is None or time != time for time in times):
            raise ValueError("a time is missing")
        if isinstance(first, datetime.timedelta):
            return np.array([time.total_seconds() for time in times]), None
        if isinstance(first, datetime.date):
            elapsed = np.array([_elapsed(time, first) for time in times])
            return elapsed - elapsed.min(), as_instant(times[elapsed.argmin()])
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), None
    if times.dtype.kind == "M":
        if np.isnat(times).any():
            raise ValueError("a time is missing")
        return (times - times.min()) / np.timedelta64(1, "s"), as_instant(times.min())
    return times.astype(float), None


@dataclass(frozen=True, eq=False)
class Clock:
    """t = 0 is `offset` after the stamp `origin`, and at `plain` in records without stamps."""

    origin: Instant | None
    offset: float
    plain: float
    notes: tuple[Note, ...]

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
            return cls(origin, _after(stamped[0], moment) if stamped else 0.0, 0.0, tuple(notes))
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
        if (
            isinstance(moment, numbers.Real)
            and not isinstance(moment, bool)
            and math.isfinite(moment)
        ):
            return float(moment)
        try:
            stamp = as_instant(moment)
            if self.origin is None:
                raise InputError(
                    "the records have no stamps. Give numbers, which count from t = 0."
                )
            return seconds_after(self.origin, stamp) - self.offset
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
