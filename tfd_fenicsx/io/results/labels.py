"""`fields/labels.json`: what a picture of the fields says beyond their numbers."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...errors import counted
from ...problem.readings import Footprint
from ...problem.units import Units
from .tables import write_json

LABELS = "labels.json"


def plain_names(count: int) -> tuple[str, ...]:
    """The names of sensors that were given none."""
    return tuple(f"u{number}" for number in range(1, count + 1))


def footprint_file(index: int) -> str:
    return f"sensor_{index + 1}.vtu"


@dataclass(frozen=True)
class FieldLabels:
    """The sensors' `names`, and by name the `footprints` of those that are no points."""

    names: tuple[str, ...]
    footprints: Mapping[str, Footprint] = field(default_factory=dict)
    coordinates: str = "cartesian"
    units: Units = field(default_factory=Units)

    @classmethod
    def of(cls, result: Any) -> "FieldLabels":
        return cls(result.sensor_names, result.footprints, result.coordinates, result.units)

    def write(self, fields: Path) -> None:
        """Write the labels, but not the footprints' cells."""
        sensors = [{"name": name, "kind": "point", "shape": "point"} for name in self.names]
        for index, entry in enumerate(sensors):
            footprint = self.footprints.get(entry["name"])
            if footprint:
                entry |= {"kind": footprint.kind, "shape": footprint.shape}
                entry |= {"file": footprint_file(index)} if len(footprint.cells) else {}
        units = {"time": self.units.time, "field": self.units.field}
        content = {"coordinates": self.coordinates, "units": units, "sensors": sensors}
        write_json(fields / LABELS, content)

    @classmethod
    def read(
        cls, fields: Path, count: int, read_cells: Callable[[Path], dict[str, Any]]
    ) -> "FieldLabels":
        """Read the labels of `count` sensors. A folder without the file has only plain points."""
        if not (fields / LABELS).exists():
            return cls(plain_names(count))
        content = json.loads((fields / LABELS).read_bytes())
        names = tuple(str(entry["name"]) for entry in content["sensors"])
        if len(names) != count:
            listed = counted(len(names), "sensor")
            raise ValueError(f"{LABELS} lists {listed}, and sensors.vtu {count}")
        footprints = {}
        for name, entry in zip(names, content["sensors"], strict=True):
            if entry["shape"] != "point":
                bare = Footprint.without_cells(entry["kind"], entry["shape"])
                cells = read_cells(fields / Path(entry["file"]).name) if "file" in entry else {}
                footprints[name] = replace(bare, **cells)
        units = Units(time=str(content["units"]["time"]), field=str(content["units"]["field"]))
        return cls(names, footprints, content["coordinates"], units)
