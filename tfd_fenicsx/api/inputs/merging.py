"""The sensors' records as a fit takes them: on one clock, within windows, and in one table."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, require_positive
from ...inverse.data import Data, MeasuredProfile, NoiseLaw, require_shape
from ...io.records.read import Record
from ...problem.experiment import Experiment
from ...problem.readings import Samples
from ...problem.sensors import ProfileSensor, Sensor, named_sensors
from ..profiles import profile_time
from .measurements import Measurements, noise_law
from .records import Clock
from .sources import Sources

# A time from which the start was subtracted is known only to this share of the start.
_ROUNDING = 1e-14
_SLACK = 1e-12  # of a window's end: a reading that is on it but for rounding stays inside


@dataclass(frozen=True, eq=False)
class _Window:
    """The closed intervals that are fitted, of shape (intervals, 2). `key` is for messages."""

    key: str
    ranges: np.ndarray

    @classmethod
    def of(cls, key: str, given: Any, clock: Clock | None) -> "_Window | None":
        """Check `[from, to]` or a list of such. With a `clock`, an end may be a stamp."""

        def is_list(value: Any) -> bool:
            return isinstance(value, list | tuple | np.ndarray)

        def end(value: Any) -> float:
            if isinstance(value, numbers.Real) and not isinstance(value, bool):
                return float(value)
            return clock.time_of(key, value) if clock else np.nan

        if given is None:
            return None
        ranges = np.empty(0)
        if is_list(given) and len(given):
            pairs = given if is_list(given[0]) else [given]
            if all(is_list(pair) and len(pair) == 2 for pair in pairs):
                ranges = np.array([[end(value) for value in pair] for pair in pairs])
        if not (ranges.size and (ranges[:, 0] < ranges[:, 1]).all()):
            raise InputError(
                f"{key} must be [from, to], the lower end first, or a list of such, not {given!r}. "
                "An end may be inf."
            )
        return cls(key, ranges)

    def holds(self, places: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Which `places` lie inside, or within `margin` of an end."""
        low, high = (self.ranges + (margin + _SLACK * abs(self.ranges)) * [-1, 1]).T
        return ((low <= places[:, None]) & (places[:, None] <= high)).any(axis=1)


class Merged:
    """The `data` of all sensors, and by sensor the readings that a window leaves `unfitted`.

    The rows before t = 0 are left out. `window` holds for the records in time whose sensors have
    none of their own.
    """

    def __init__(
        self,
        measured: Measurements,
        experiment: Experiment,
        sources: Sources,
        window: Any = None,
    ) -> None:
        self._entries = named_sensors(experiment.stated_sensors)
        self._clock = sources.clock
        self._window = _Window.of("inverse.window", window, self._clock)
        self.unfitted: dict[str, Samples] = {}
        sensors = experiment.sensors
        own = measured.own
        groups = [(own[sensor.name], [sensor]) for sensor in sensors if sensor.name in own]
        if measured.common:
            groups.append((measured.common, [s for s in sensors if s.name not in own]))
        parts = []
        start = self._clock.plain
        for record, group in groups:
            record = replace(record, times=self._clock.times_in(record))
            parts.append(self._windowed(_on_clock(record, group, self._entries, start), start))
        profiles = tuple(self._profile(one, own[one.name]) for one in experiment.profiles)
        names = tuple(s.name for s in sensors)
        labels = tuple(s.label for s in sensors)
        times, values, noise = _one_table(parts, names, [one.time for one in profiles])
        laws = {at: law for at, law in enumerate(map(self._law, names)) if law}
        self.data = Data(times, values, names, labels, noise, laws, profiles, sources.units)

    def _law(self, name: str) -> NoiseLaw | None:
        return noise_law(name, self._entries.get(name, {}))

    def _own_window(self, name: str, clock: Clock | None) -> _Window | None:
        return _Window.of(
            f"sensors.{name}.window", self._entries.get(name, {}).get("window"), clock
        )

    def _windowed(self, part: Data, start: float) -> Data:
        """One record, as if the readings outside the windows had been deleted from it."""
        inside = np.ones(part.values.shape, dtype=bool)
        margin = _ROUNDING * abs(start)
        for at, name in enumerate(part.names):
            window = self._own_window(name, self._clock) or self._window
            if window:
                samples = Samples(part.times, part.values[:, at])
                inside[:, at] = self._inside(window, name, part.labels[at], samples, "t", margin)
        if inside.all():
            return part
        return replace(part, values=np.where(inside, part.values, np.nan)).rows(inside.any(axis=1))

    def _inside(
        self, window: _Window, name: str, label: str, samples: Samples, axis: str, margin: float = 0
    ) -> np.ndarray:
        """Which of a sensor's samples are in a window. Its other readings go to `unfitted`."""
        places, values = samples
        inside = window.holds(places, margin)
        present = ~np.isnan(values)
        if not inside[present].any():
            origin = " Numbers count from time.start." if axis == "t" else ""
            raise InputError(
                f"{window.key} holds no reading of {label}, which has them from {axis} = "
                f"{places[present].min():.6g} to {places[present].max():.6g}.{origin}"
            )
        if not inside[present].all():
            self.unfitted[name] = Samples(places[present & ~inside], values[present & ~inside])
        return inside

    def _profile(self, sensor: ProfileSensor, record: Record) -> MeasuredProfile:
        name = sensor.name
        time = profile_time(sensor, self._clock)
        if time == 0:
            raise InputError(
                f"{sensor.key}.time is 0, where u is given. To start from a measured profile, put "
                'it among the tables, and write initial = "NAME(x)".'
            )
        require_shape(record.times, record.readings, 1)
        noise = _stated_noise(name, self._entries[name].get("noise"), record, 0)
        order = np.argsort(record.times, kind="stable")  # a `Record` may have been made by hand
        positions = record.times[order]
        values = record.readings[order, 0]
        noise = noise[order]
        kept = ~np.isnan(values)
        if not (np.isfinite(positions).all() and np.isfinite(values[kept]).all() and kept.any()):
            raise InputError(
                f"The data of {sensor.label} needs finite positions, and some readings: finite, or "
                "NaN where missing."
            )
        window = self._own_window(name, None)
        if window:
            kept &= self._inside(window, name, sensor.label, Samples(positions, values), "x")
        along, unit = (*record.units, "", "")[:2]
        return MeasuredProfile(
            name,
            sensor.label,
            time,
            positions[kept],
            values[kept],
            noise[kept],
            self._law(name),
            (along, unit),
        )


def _one_table(
    parts: Sequence[Data], names: tuple[str, ...], more: list[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, readings and noise of all `parts`, with rows for `more` times too.

    A time has as many rows as any sensor has replicates there, and each sensor fills the first.
    """
    distinct = np.unique(np.concatenate([more, *(part.times for part in parts)]))
    columns = list(_columns(parts, distinct))
    counts = np.ones(distinct.size, dtype=int)
    for _, at, _, _ in columns:
        counts = np.maximum(counts, np.bincount(at, minlength=distinct.size))
    firsts = np.cumsum(counts) - counts
    values, noise = np.full((2, counts.sum(), len(names)), np.nan)
    for name, at, readings, deviations in columns:
        cells = firsts[at] + np.arange(at.size) - np.searchsorted(at, at), names.index(name)
        values[cells] = readings
        noise[cells] = deviations
    return np.repeat(distinct, counts), values, noise


def _columns(
    parts: Sequence[Data], distinct: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Each sensor's name; and its readings' places among the times, values and noise."""
    for part in parts:
        at = np.searchsorted(distinct, part.times)
        for name, values, noise in zip(part.names, part.values.T, part.stated_noise.T, strict=True):
            read = ~np.isnan(values)
            yield name, at[read], values[read], noise[read]


def _on_clock(
    record: Record, sensors: Sequence[Sensor], entries: Mapping[str, Any], start: float
) -> Data:
    times = record.times - start
    readings = record.readings
    times[abs(times) <= _ROUNDING * abs(start)] = 0
    require_shape(times, readings, len(sensors))
    noise = np.column_stack(
        [
            _stated_noise(sensor.name, entries.get(sensor.name, {}).get("noise"), record, column)
            for column, sensor in enumerate(sensors)
        ]
    )
    rows = ~(times < 0)  # a missing time stays, to be refused
    if times.size and (times <= 0).all():
        raise InputError(
            f"The data of {sensors[0].label} ends at {record.times.max():.10g}, and time.start is "
            f"at {start:.10g} there: no reading is left."
        )
    names, labels = zip(*((sensor.name, sensor.label) for sensor in sensors), strict=True)
    return Data.of(times[rows], readings[rows], len(sensors), names, labels, noise[rows])


def _stated_noise(name: str, given: Any, record: Record, column: int) -> np.ndarray:
    """A standard deviation for each of a sensor's readings, or NaN."""
    key = f"sensors.{name}.noise"
    sizes = abs(record.readings[:, column])
    if given is None:
        return np.full(sizes.size, np.nan)
    law = NoiseLaw.of(key, given)
    if law:  # the fit revises it, once it has the model's values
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
    if record.order is not None and noise.ndim == 1 and noise.size > record.order.max():
        noise = noise[record.order]  # they are in the order in which the rows were given
    if noise.shape != sizes.shape or not np.all((noise > 0) & (noise < np.inf) | np.isnan(sizes)):
        raise InputError(f"{key} needs a positive number for each of the {sizes.size} readings.")
    return noise
