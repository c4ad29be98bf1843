"""The sensors' records: read, and merged on one clock into the table that a fit takes."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, require_positive
from ...inverse.data import Data, MeasuredProfile, NoiseLaw, require_shape
from ...io.records.read import Record
from ...io.records.source import reading_once
from ...io.results.tables import plain_names
from ...problem.experiment import Experiment
from ...problem.problem import Problem
from ...problem.readings import Samples
from ...problem.sensors import ProfileSensor, Sensor, named_sensors, plain_points, profile_entries
from ...problem.units import Units
from ..profiles import profile_time
from .records import Clock, as_record, read_tables

# A time from which the start was subtracted is known only to this share of the start.
_ROUNDING = 1e-14
_SLACK = 1e-12  # of a window's end: a reading that is on it but for rounding stays inside


class _Series(NamedTuple):
    """One sensor's readings by time or by position, and the stated standard deviation of each."""

    places: np.ndarray
    values: np.ndarray
    noise: np.ndarray

    def rows(self, rows: np.ndarray) -> "_Series":
        return _Series(*(array[rows] for array in self))


class _Window(NamedTuple):
    """The closed intervals that are fitted, of shape (intervals, 2). `key` is for messages."""

    key: str
    ranges: np.ndarray

    def holds(self, series: _Series, label: str, axis: str, margin: float = 0) -> np.ndarray:
        """Which rows lie inside, or within `margin` of an end. Some reading must."""
        low, high = (self.ranges + (margin + _SLACK * abs(self.ranges)) * [-1, 1]).T
        inside = ((low <= series.places[:, None]) & (series.places[:, None] <= high)).any(axis=1)
        present = ~np.isnan(series.values)
        if not inside[present].any():
            origin = " Numbers count from time.start." if axis == "t" else ""
            raise InputError(
                f"{self.key} holds no reading of {label}, which has them from {axis} = "
                f"{series.places[present].min():.6g} to {series.places[present].max():.6g}.{origin}"
            )
        return inside


class Measurements:
    """The records of all sensors, from the arguments of `invert`. Collective.

    Attributes:
        own: by name, the records of single sensors, among them the profiles.
        common: the record with a column for each of the other sensors, if there are any.
        in_time, profiles: all records, by what their readings lie along.
        tables: by name, the records of the problem's tables.
    """

    @reading_once()
    def __init__(self, problem: Problem, sensors: Any, data: Any, interval: float | None) -> None:
        mesh = problem.mesh
        points = plain_names(len(plain_points(sensors, mesh.topology.dim, mesh.geometry.dim)))
        named = named_sensors(sensors)
        self._entries: dict[str, Any] = {name: {} for name in points} | named
        if not self._entries:
            raise InputError("invert needs the position of at least one sensor.")
        self._laws = {
            name: NoiseLaw.of(f"sensors.{name}.noise", entry.get("noise"))
            for name, entry in self._entries.items()
        }
        self._columns: dict[str, tuple[Record, int]] = {}  # where each sensor's readings are
        profiles = profile_entries(sensors)

        def read(given: Any, key: str, names: list[str]) -> Record:
            noise = [self._noise_column(name) for name in names]
            options: Any = {"axis": "x"} if names[0] in profiles else {"interval": interval}
            if any(column is not None for column in noise):
                options["noise_column"] = noise if names[1:] else noise[0]
            record = as_record(given, key, mesh.comm, names, **options)
            require_shape(record.times, record.readings, len(names))
            self._columns |= {name: (record, column) for column, name in enumerate(names)}
            return record

        self.own = {
            name: read(entry["data"], f"sensors.{name}.data", [name])
            for name, entry in named.items()
            if entry.get("data") is not None
        }
        rest = [*points, *(name for name in named if name not in self.own)]
        _require_data(rest, [name for name in rest if name in profiles], data)
        self.common = read(data, "inverse.data", rest) if rest else None
        if self.common and rest[0] in profiles:
            self.own[rest[0]] = self.common
            self.common = None
        self.in_time = [self.common] if self.common else []
        self.in_time += [record for name, record in self.own.items() if name not in profiles]
        self.profiles = [record for name, record in self.own.items() if name in profiles]
        self.tables = read_tables(problem.tables, mesh.comm)

    def units(self, sensors: Sequence[Sensor]) -> tuple[str, ...]:
        """The unit of each sensor's readings."""
        columns = (self._columns[sensor.name] for sensor in sensors)
        return tuple(record.unit(column + 1) for record, column in columns)

    def merged(
        self, experiment: Experiment, clock: Clock, units: Units, window: Any = None
    ) -> tuple[Data, dict[str, Samples]]:
        """The data of all sensors from t = 0 on, and by sensor the readings outside its window.

        `window` holds for the records in time whose sensors have none of their own.
        """
        common_window = _window("inverse.window", window, clock)
        unfitted = {}

        def windowed(sensor: Sensor | ProfileSensor, series: _Series, axis: str) -> _Series:
            given = self._entries[sensor.name].get("window")
            window = _window(f"sensors.{sensor.name}.window", given, clock if axis == "t" else None)
            margin = 0.0
            if axis == "t":
                window = window or common_window
                margin = _ROUNDING * abs(clock.plain)
            if window is None:
                return series
            inside = window.holds(series, sensor.label, axis, margin)
            outside = series.rows(~inside & ~np.isnan(series.values))
            if outside.places.size:
                unfitted[sensor.name] = Samples(outside.places, outside.values)
            return series.rows(inside)

        sensors = experiment.sensors
        in_time = [windowed(sensor, self._in_time(sensor, clock), "t") for sensor in sensors]
        profiles = []
        for sensor in experiment.profiles:
            time = profile_time(sensor, clock)
            series = windowed(sensor, self._along_line(sensor, time), "x")
            record = self.own[sensor.name]
            noise_and_units = self._laws[sensor.name], (record.unit(0), record.unit(1))
            profiles.append(
                MeasuredProfile(sensor.name, sensor.label, time, *series, *noise_and_units)
            )
        times, values, noise = _one_table(in_time, [profile.time for profile in profiles])
        names = tuple(sensor.name for sensor in sensors)
        labels = tuple(sensor.label for sensor in sensors)
        laws = {index: law for index, law in enumerate(map(self._laws.get, names)) if law}
        return Data(times, values, names, labels, noise, laws, tuple(profiles), units), unfitted

    def _in_time(self, sensor: Sensor, clock: Clock) -> _Series:
        """A sensor's readings from t = 0 on, checked and sorted."""
        record, column = self._columns[sensor.name]
        clock_times = clock.times_in(record)
        times = clock_times - clock.plain
        times[abs(times) <= _ROUNDING * abs(clock.plain)] = 0
        series = _Series(times, record.readings[:, column], self._stated_noise(sensor.name))
        if times.size and (times <= 0).all():
            raise InputError(
                f"The data of {sensor.label} ends at {clock_times.max():.10g}, and time.start is "
                f"at {clock.plain:.10g} there: no reading is left."
            )
        times, values, noise = series.rows(~(times < 0))  # a missing time stays, to be refused
        data = Data.of(times, values, 1, (sensor.name,), (sensor.label,), noise[:, None])
        return _Series(data.times, data.values[:, 0], data.stated_noise[:, 0])

    def _along_line(self, sensor: ProfileSensor, time: float) -> _Series:
        """The readings of a profile at `time`, checked and sorted, without the missing ones."""
        if time == 0:
            raise InputError(
                f"{sensor.key}.time is 0, where u is given. To start from a measured profile, put "
                'it among the tables, and write initial = "NAME(x)".'
            )
        record = self.own[sensor.name]
        series = _Series(record.times, record.readings[:, 0], self._stated_noise(sensor.name))
        series = series.rows(np.argsort(record.times, kind="stable"))
        series = series.rows(~np.isnan(series.values))
        if not (series.values.size and np.isfinite(np.r_[record.times, series.values]).all()):
            raise InputError(
                f"The data of {sensor.label} needs finite positions, and some readings: finite, or "
                "NaN where missing."
            )
        return series

    def _noise_column(self, name: str) -> Any:
        noise = self._entries[name].get("noise")
        return noise["column"] if isinstance(noise, Mapping) and not self._laws[name] else None

    def _stated_noise(self, name: str) -> np.ndarray:
        """A standard deviation for each of a sensor's readings, or NaN."""
        key = f"sensors.{name}.noise"
        given = self._entries[name].get("noise")
        law = self._laws[name]
        record, column = self._columns[name]
        readings = record.readings[:, column]
        if given is None:
            return np.full(readings.size, np.nan)
        if law:  # the fit revises it, once it has the model's values
            if law.counts and (readings < 0).any():
                raise InputError(f'{key} is "counts", but a reading is {np.nanmin(readings):g}.')
            return law.deviations(readings, readings)
        if isinstance(given, Mapping):
            if record.noise is None:
                raise InputError(f"{key} names a column, so the data must be a file or a frame.")
            return record.noise[:, column]
        if isinstance(given, numbers.Real):
            return np.full(readings.size, require_positive(key, given))
        noise = np.asarray(given, dtype=float)
        if record.order is not None and noise.ndim == 1 and noise.size > record.order.max():
            noise = noise[record.order]  # they are in the order in which the rows were given
        valid = (noise > 0) & (noise < np.inf)
        if noise.shape != readings.shape or not np.all(valid | np.isnan(readings)):
            count = readings.size
            raise InputError(f"{key} needs a positive number for each of the {count} readings.")
        return noise


def _require_data(sensors: list[str], profiles: list[str], data: Any) -> None:
    """Refuse common `data` that cannot serve the `sensors` without their own, or has no use."""
    if profiles and (sensors[1:] or data is None):
        raise InputError(
            f"There are no readings for the profile {profiles[0]}. Give sensors.{profiles[0]}"
            ".data: a record with positions where others have times."
        )
    if sensors and data is None:
        raise InputError(
            f"There are no readings for {', '.join(sensors)}. Give inverse.data, or a sensor's "
            "own data; in Python, pass times and readings, or data."
        )
    if data is not None and not sensors:
        raise InputError("Every sensor has data of its own, so none is left for inverse.data.")


def _window(key: str, given: Any, clock: Clock | None) -> _Window | None:
    """Check `[from, to]` or a list of such. With a `clock`, an end may be a stamp."""

    def is_list(value: Any) -> bool:
        return isinstance(value, list | tuple | np.ndarray)

    def end(value: Any) -> float:
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return float(value)
        return clock.time_of(key, value) if clock else np.nan

    if given is None:
        return None
    pairs = given if is_list(given) and len(given) and is_list(given[0]) else [given]
    if all(is_list(pair) and len(pair) == 2 for pair in pairs):
        ranges = np.array([[end(value) for value in pair] for pair in pairs])
        if (ranges[:, 0] < ranges[:, 1]).all():
            return _Window(key, ranges)
    raise InputError(
        f"{key} must be [from, to], the lower end first, or a list of such, not {given!r}. "
        "An end may be inf."
    )


def _one_table(
    sensors: Sequence[_Series], more_times: list[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times of all sensors and `more_times`, and the readings and noise in a column for each.

    A time has as many rows as any sensor has replicates there, and each sensor fills the first.
    """
    distinct = np.unique(np.concatenate([more_times, *(series.places for series in sensors)]))
    sensors = [series.rows(~np.isnan(series.values)) for series in sensors]
    indices = [np.searchsorted(distinct, series.places) for series in sensors]
    counts = np.ones(distinct.size, dtype=int)
    for index in indices:
        counts = np.maximum(counts, np.bincount(index, minlength=distinct.size))
    first_rows = np.cumsum(counts) - counts
    values, noise = np.full((2, counts.sum(), len(sensors)), np.nan)
    for column, (series, index) in enumerate(zip(sensors, indices, strict=True)):
        replicate = np.arange(index.size) - np.searchsorted(index, index)
        values[first_rows[index] + replicate, column] = series.values
        noise[first_rows[index] + replicate, column] = series.noise
    return np.repeat(distinct, counts), values, noise
