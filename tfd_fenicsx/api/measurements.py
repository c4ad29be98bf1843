"""The sensors' records: each read, put on the clock, and merged on the union of their times."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import InputError, require_positive
from ..inverse.data import Data, require_shape
from ..inverse.noise.law import NoiseLaw
from ..io.records.once import reading_once
from ..io.records.read import Record
from ..io.results.tables import as_text
from ..problem.problem import Problem
from ..problem.sensors import Sensor, named_sensors, plain_points
from .records import Clock, as_record, file_options, is_file
from .sources import AllRecords, read_tables

# A time that is this near to the start, relative to the start, is the start but for rounding.
_AT_THE_START = 1e-14


@dataclass(frozen=True, eq=False)
class Measurements:
    """The records of all sensors, and the problem's `tables`.

    `own` has the records of single sensors. `common` has a column for each of the others.
    """

    own: dict[str, Record]
    common: Record | None
    tables: dict[str, Record]

    @classmethod
    @reading_once()
    def read(
        cls, problem: Problem, sensors: Any, data: Any, interval: float | None
    ) -> "Measurements":
        """Collective."""
        mesh, comm, entries = problem.mesh, problem.mesh.comm, named_sensors(sensors)
        points = len(plain_points(sensors, mesh.topology.dim, mesh.geometry.dim))
        if not points and not entries:
            raise InputError("invert needs the position of at least one sensor.")
        columns = {name: _noise_column(name, entry) for name, entry in entries.items()}
        options = {"sensors": 1, "interval": interval}
        own = {
            name: as_record(
                entry["data"],
                f"sensors.{name}.data",
                comm,
                [name],
                noise_column=columns[name],
                **options,
            )
            for name, entry in entries.items()
            if entry.get("data") is not None
        }
        rest = [f"u{n}" for n in range(1, points + 1)] + [n for n in entries if n not in own]
        if rest and data is None:
            raise InputError(
                f"There are no readings for {', '.join(rest)}. Give inverse.data, or a sensor's "
                "own data; in Python, pass times and readings, or data."
            )
        if data is not None and own and not rest:
            raise InputError("Every sensor has data of its own, so none is left for inverse.data.")
        noise = [columns.get(name) for name in rest]
        common = _common(data, rest, noise, interval, comm) if rest else None
        return cls(own, common, read_tables(problem.tables, comm))

    @property
    def records(self) -> AllRecords:
        return AllRecords(
            [*([self.common] if self.common else []), *self.own.values()], self.tables
        )

    def units(self, sensors: Sequence[Sensor]) -> tuple[str, ...]:
        """The unit of each sensor's readings."""
        units = {name: record.units[1:] for name, record in self.own.items()}
        if self.common:
            rest = (sensor.name for sensor in sensors if sensor.name not in self.own)
            units |= {name: self.common.units[at : at + 1] for at, name in enumerate(rest, 1)}
        return tuple("".join(units[sensor.name]) for sensor in sensors)

    def merged(self, sensors: Sequence[Sensor], stated: Any, clock: Clock, trim: bool) -> Data:
        """The readings of all sensors, on one clock.

        With `trim`, the rows before t = 0 are left out; otherwise they are refused.
        """
        rest = [sensor for sensor in sensors if sensor.name not in self.own]
        groups = [(self.own[s.name], [s]) for s in sensors if s.name in self.own]
        groups += [(self.common, rest)] if self.common else []
        entries = named_sensors(stated)
        parts = [_on_clock(record, group, entries, clock, trim) for record, group in groups]
        times = np.unique(np.concatenate([part.times for part in parts]))
        values, noise = np.full((2, times.size, len(sensors)), np.nan)
        names = tuple(sensor.name for sensor in sensors)
        for part in parts:
            cells = np.ix_(np.searchsorted(times, part.times), list(map(names.index, part.names)))
            values[cells], noise[cells] = part.values, part.stated_noise
        laws = {
            i: law for i, name in enumerate(names) if (law := _law(name, entries.get(name, {})))
        }
        return Data(times, values, names, tuple(sensor.label for sensor in sensors), noise, laws)


def _noise_column(name: str, entry: Mapping[str, Any]) -> Any:
    noise = entry.get("noise")
    return noise["column"] if isinstance(noise, Mapping) and not _law(name, entry) else None


def _law(name: str, entry: Mapping[str, Any]) -> NoiseLaw | None:
    return NoiseLaw.of(f"sensors.{name}.noise", entry.get("noise"))


def _common(
    data: Any, names: list[str], noise: list[Any], interval: float | None, comm: MPI.Comm
) -> Record:
    """Columns that are headed by the sensors' names go by name, and others by their order."""
    options: dict[str, Any] = {"interval": interval}
    if any(column is not None for column in noise):
        options["noise_column"] = noise
    headings = [as_text(name) for name in names]
    named = names[-1] != f"u{len(names)}"
    free = named and is_file(data) and file_options(data, "inverse.data").get("columns") is None
    if free and (found := _headings(data, interval, comm)) and set(headings) <= set(found[1:]):
        options["columns"] = headings if interval is not None else [found[0], *headings]
        if list(found[1:]) == headings:  # as they stand, for a time that spans two columns
            del options["columns"]
    return as_record(data, "inverse.data", comm, names, sensors=len(names), **options)


def _headings(data: Any, interval: float | None, comm: MPI.Comm) -> tuple[str, ...]:
    try:
        return as_record(data, "inverse.data", comm, interval=interval).columns
    except InputError:  # reading it for the right number of sensors will say what is wrong
        return ()


def _on_clock(
    record: Record, sensors: Sequence[Sensor], entries: Mapping[str, Any], clock: Clock, trim: bool
) -> Data:
    start = clock.start_in(record)
    times, readings = record.times - start, record.readings
    times[abs(times) <= _AT_THE_START * abs(start)] = 0
    require_shape(times, readings, len(sensors))
    noise = np.column_stack(
        [
            _stated_noise(sensor.name, entries.get(sensor.name, {}).get("noise"), record, column)
            for column, sensor in enumerate(sensors)
        ]
    )
    rows = ~(times < 0) if trim else slice(None)
    if trim and not (times > 0).any():
        raise InputError(
            f"The data of {sensors[0].label} ends at {record.times.max():.10g}, and time.start is "
            f"at {start:.10g} there: no reading is left."
        )
    names, labels = zip(*((sensor.name, sensor.label) for sensor in sensors), strict=True)
    return Data.of(times[rows], readings[rows], len(sensors), names, labels, noise[rows])


def _stated_noise(name: str, given: Any, record: Record, column: int) -> np.ndarray:
    """A standard deviation for each of a sensor's readings, or NaN."""
    key, sizes = f"sensors.{name}.noise", abs(record.readings[:, column])
    if given is None:
        return np.full(sizes.size, np.nan)
    if law := NoiseLaw.of(key, given):  # the fit revises it, once it has the model's values
        readings = record.readings[:, column]
        if law.counts and (readings < 0).any():
            raise InputError(f'{key} is "counts", but a reading is {np.nanmin(readings):g}.')
        return law.deviations(readings, readings)
    if isinstance(given, Mapping):
        if record.noise is None:
            raise InputError(
                f"{key} names a column, so the sensor's data must be a file or a frame."
            )
        return record.noise[:, column]
    if isinstance(given, numbers.Real):
        return np.full(sizes.size, require_positive(key, given))
    noise = np.asarray(given, dtype=float)
    if noise.shape != sizes.shape or not np.all((noise > 0) & (noise < np.inf) | np.isnan(sizes)):
        raise InputError(f"{key} needs a positive number for each of the {sizes.size} readings.")
    return noise
