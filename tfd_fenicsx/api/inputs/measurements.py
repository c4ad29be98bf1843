"""The sensors' records: each one found, and read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...errors import InputError
from ...inverse.data import NoiseLaw
from ...io.records.read import Record
from ...io.records.source import reading_once
from ...problem.problem import Problem
from ...problem.sensors import Sensor, named_sensors, plain_points, profile_entries
from .records import as_record
from .sources import AllRecords, read_tables


@dataclass(frozen=True, eq=False)
class Measurements:
    """The records of all sensors, and the problem's `tables`.

    `own` has the records of single sensors, among them the `profiles`. `common` has a column for
    each of the others.
    """

    own: dict[str, Record]
    common: Record | None
    tables: dict[str, Record]
    profiles: frozenset[str] = frozenset()

    @classmethod
    @reading_once()
    def read(
        cls, problem: Problem, sensors: Any, data: Any, interval: float | None
    ) -> "Measurements":
        """Collective."""
        mesh = problem.mesh
        comm = problem.mesh.comm
        entries = named_sensors(sensors)
        points = len(plain_points(sensors, mesh.topology.dim, mesh.geometry.dim))
        if not points and not entries:
            raise InputError("invert needs the position of at least one sensor.")
        columns = {name: _noise_column(name, entry) for name, entry in entries.items()}
        profiles = frozenset(profile_entries(sensors))

        def single(name: str, given: Any, key: str) -> Record:
            along: dict[str, Any] = {"axis": "x"} if name in profiles else {"interval": interval}
            return as_record(given, key, comm, [name], noise_column=columns[name], **along)

        own = {
            name: single(name, entry["data"], f"sensors.{name}.data")
            for name, entry in entries.items()
            if entry.get("data") is not None
        }
        rest = [f"u{n}" for n in range(1, points + 1)] + [n for n in entries if n not in own]
        for name in sorted(profiles.intersection(rest)):
            if rest[1:] or data is None:
                raise InputError(
                    f"There are no readings for the profile {name}. Give sensors.{name}.data: a "
                    "record with positions where others have times."
                )
            own[name] = single(name, data, "inverse.data")
            rest = []
            data = None
        if rest and data is None:
            raise InputError(
                f"There are no readings for {', '.join(rest)}. Give inverse.data, or a sensor's "
                "own data; in Python, pass times and readings, or data."
            )
        if data is not None and own and not rest:
            raise InputError("Every sensor has data of its own, so none is left for inverse.data.")
        noise = [columns.get(name) for name in rest]
        options = {
            "interval": interval,
            "noise_column": noise if noise.count(None) < len(noise) else None,
        }
        common = as_record(data, "inverse.data", comm, rest, **options) if rest else None
        return cls(own, common, read_tables(problem.tables, comm), profiles)

    @property
    def records(self) -> AllRecords:
        timed = [record for name, record in self.own.items() if name not in self.profiles]
        along = [record for name, record in self.own.items() if name in self.profiles]
        return AllRecords([*([self.common] if self.common else []), *timed], self.tables, along)

    def units(self, sensors: Sequence[Sensor]) -> tuple[str, ...]:
        """The unit of each sensor's readings."""
        units = {name: record.units[1:] for name, record in self.own.items()}
        if self.common:
            rest = (sensor.name for sensor in sensors if sensor.name not in self.own)
            units |= {name: self.common.units[at : at + 1] for at, name in enumerate(rest, 1)}
        return tuple("".join(units[sensor.name]) for sensor in sensors)


def _noise_column(name: str, entry: Mapping[str, Any]) -> Any:
    noise = entry.get("noise")
    return noise["column"] if isinstance(noise, Mapping) and not noise_law(name, entry) else None


def noise_law(name: str, entry: Mapping[str, Any]) -> NoiseLaw | None:
    return NoiseLaw.of(f"sensors.{name}.noise", entry.get("noise"))
