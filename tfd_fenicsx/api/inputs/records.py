"""Records as the Python interface takes them: paths, records or arrays, put on one clock."""

import datetime
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from mpi4py import MPI

import numpy as np

from ...errors import InputError, Note, require_choice, require_keys
from ...io.records.clock import Instant, as_instant, seconds_after
from ...io.records.frames import from_arrays, from_frame, is_frame
from ...io.records.read import Record, file_record
from ...io.records.source import Source, reading_once
from ...io.results.tables import as_text
from ...problem.units import TimeUnit, converted, time_unit_in
from ...runtime.parallel import on_root

# A number on the records' own time axis; or a date or time, for records with stamps.
type Start = float | str | datetime.datetime | datetime.date | datetime.time | np.datetime64

_FRAME_KEYS = ["columns", "where", "dates", "unit", "interval", "gaps"]
_FILE_KEYS = [*_FRAME_KEYS, "decimal", "encoding", "sheet", "skip"]


def as_record(
    given: Any, name: str, comm: MPI.Comm, names: Sequence[str] = (), **options: Any
) -> Record:
    """The record that a user gives under `name`, in any form. Collective.

    `names` are those of its sensors, and `options` those of `read_record` that `given` does not
    set. Of them, `axis="x"` makes a profile of a frame or a pair too.
    """
    if isinstance(given, Record):
        return given
    options |= {"sensors": len(names) or 1, "names": tuple(names)}
    if is_frame(given) or isinstance(given, str | os.PathLike):
        given = {"frame" if is_frame(given) else "file": given}
    if isinstance(given, Mapping):
        known = ["frame", *_FRAME_KEYS] if "frame" in given else ["file", *_FILE_KEYS]
        require_keys(name, given, known)
        options |= {key: given[key] for key in _FILE_KEYS if given.get(key) is not None}
        if is_frame(given.get("frame")):
            return from_frame(given["frame"], name, **options)
        if "frame" in given:
            raise InputError(f"{name}.frame must be a pandas or xarray object.")
        if not isinstance(given.get("file"), str | os.PathLike):
            raise InputError(f"{name} needs the path of a file.")
        # Bare points are called u1, u2, ..., and take a file's columns in their order.
        bare = list(names[-1:]) == [f"u{len(names)}"]
        options["names"] = () if bare else tuple(map(as_text, names))
        source = Source(str(Path(given["file"]).expanduser()), **options)
        return on_root(comm, lambda: file_record(source))
    axis = options.get("axis", "t")
    word = Source(name, axis=axis).word
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise InputError(
            f"{name} must be a file's path, a record, a pandas or xarray object indexed by "
            f"{word}, or a pair ({word}s, values)."
        )
    if isinstance(given, list) and all(isinstance(row, list) and len(row) == 2 for row in given):
        raise InputError(
            f"{name} may be two rows, or {word}s and then values. Give a file or a tuple of arrays."
        )
    if is_frame(given[1]):
        return from_frame(given[1], name, given[0], **options | {"interval": None})
    return from_arrays(given[0], given[1], name, axis)


@reading_once()
def read_tables(tables: Mapping[str, Any] | None, comm: MPI.Comm) -> dict[str, Record]:
    """The record of each of a problem's tables. Collective."""
    return {
        name: as_record(given, f"tables.{name}", comm, [name])
        for name, given in (tables or {}).items()
    }


@dataclass(frozen=True, eq=False)
class Clock:
    """Where t = 0 lies in the records, and the unit that t counts in.

    Attributes:
        unit: the stated unit of t, to which records are converted; None if they stay as they are.
        origin: the first stamp of one record, if any has stamps.
        zero: the seconds from `origin` to the moment that stamps count from.
        plain: the value of `times_in` that is t = 0: `time.start`, if that is a number.
        stated: the stamp of t = 0, if it was given as one.
    """

    unit: TimeUnit | None
    origin: Instant | None
    zero: float
    plain: float
    notes: tuple[Note, ...]
    stated: Instant | None = None

    @classmethod
    def of(cls, records: Sequence[Record], start: Any, unit: TimeUnit | None = None) -> "Clock":
        """The clock of these records. A number as `start` counts from the earliest stamp."""
        if unit is not None:
            require_choice("time.unit", unit, get_args(TimeUnit))
        notes = _check_units(records, unit)
        stamped = [record for record in records if record.origin is not None]
        origin = stamped[0].origin if stamped else None
        if start is not None and not _is_number(start):
            stated = as_instant(start)
            for record in records:
                if record.origin is None:
                    text = (
                        f"time.start is a date or a time of day, but {record.name} has plain "
                        "numbers as times. They are taken to count from it."
                    )
                    notes.append(Note("clock", text))
            zero = _seconds_into(stamped[0], stated) if stamped else 0.0
            return cls(unit, origin, zero, 0.0, tuple(notes), stated)
        firsts = {record: _seconds_into(stamped[0], record.origin) for record in stamped}
        zero = min(firsts.values(), default=0.0)
        earliest = [record for record in stamped if firsts[record] == zero]
        if earliest and not all(_starts_with(record, earliest) for record in records):
            text = (
                "The records do not start at one stamp, so all count from the earliest, "
                f"{earliest[0].origin} in {earliest[0].name}. Set time.start to the moment at "
                "which the sample had its initial value."
            )
            notes.append(Note("clock", text))
        return cls(unit, origin, zero, float(start or 0), tuple(notes))

    @property
    def start(self) -> str:
        """The date and time of t = 0, or nothing if the records do not tell it."""
        if self.origin is None or self.origin.datetime64 is None:
            return ""
        microseconds = round(1e6 * (self.zero + converted(self.plain, self.unit, "s")))
        return str(self.origin.datetime64 + np.timedelta64(microseconds, "us"))

    def times_in(self, record: Record) -> np.ndarray:
        """A record's times in the unit of t, of which `plain` is t = 0.

        Stamps are shifted before they are converted, so that one moment is one number in all
        records.
        """
        times = record.times
        reference = self.origin or self.stated
        if record.origin and reference:
            shift = seconds_after(reference, record.origin) - self.zero
            times = np.round(times + shift, 9) if shift else times
        return converted(times, record.time_unit, self.unit)

    def times_of(self, key: str, given: Sequence[Any], end: float) -> tuple[np.ndarray, list[Note]]:
        """Stamps, or numbers that count from t = 0, as times of a run up to `end`.

        Numbers that lie in the run only if they count as the records' times do are taken so.
        """
        times = np.array([self.time_of(key, moment) for moment in given])
        shifted = times - self.plain
        some_inside = ((times > 0) & (times < end)).any()
        if not times.size or some_inside or not ((shifted >= 0) & (shifted <= end)).all():
            return times, []
        text = (
            f"{key} was read on the records' clock, so {times[0]:.6g} is t = {shifted[0]:.6g}. "
            "Results count from time.start."
        )
        return shifted, [Note("clock", text)]

    def time_of(self, key: str, moment: Any) -> float:
        """A stamp, or a number that counts from t = 0, as a time of the run."""
        try:
            if _is_number(moment):
                return float(moment)
            stamp = as_instant(moment)
            origin = self.origin or self.stated
            if origin is None:
                raise InputError(
                    "the records have no stamps. Give numbers, which count from t = 0, or give "
                    "time.start as a stamp too."
                )
            return converted(seconds_after(origin, stamp) - self.zero, "s", self.unit) - self.plain
        except InputError as error:
            raise InputError(f"{key}: {error}") from None


def _starts_with(record: Record, earliest: list[Record]) -> bool:
    """Whether a record is from the file of one of the `earliest`, and so shares their t = 0.

    Plain times do if they are the seconds since that file's first stamp.
    """
    same_file = (first for first in earliest if first.name == record.name)
    return any(record.origin or np.array_equal(first.times, record.times) for first in same_file)


def _is_number(moment: Any) -> bool:
    """Whether a moment is a number. Any other is left to be read as a stamp, or refused."""
    real = isinstance(moment, numbers.Real) and not isinstance(moment, bool)
    return real and math.isfinite(moment)


def _seconds_into(record: Record, moment: Instant | None) -> float:
    """The seconds from a record's first stamp to a moment."""
    assert record.origin is not None and moment is not None
    try:
        return seconds_after(record.origin, moment)
    except InputError as error:
        raise InputError(f"{record.name}: {error}") from None


def _check_units(records: Sequence[Record], stated: TimeUnit | None) -> list[Note]:
    """Refuse units that cannot be converted to the `stated` one. With none, note a mixture."""
    by_unit = {record.time_unit: record for record in records if record.time_unit}
    for unit, record in by_unit.items():
        if stated and not time_unit_in(unit):
            raise InputError(
                f'{record.name} has its times in {unit!r}, which time.unit = "{stated}" cannot '
                f'convert. Say what they count in among its options, as with unit = "{stated}".'
            )
    if stated or len(by_unit) < 2:
        return []
    listed = ", ".join(f"{record.units[0]!r} in {record.name}" for record in by_unit.values())
    text = (
        f"The records give their times in different units ({listed}), and none is converted. "
        "Set time.unit to convert them."
    )
    return [Note("clock", text)]
