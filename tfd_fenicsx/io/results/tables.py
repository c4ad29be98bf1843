"""The text files of a result folder: CSV tables, the JSON summary, and the fields' labels."""

import csv
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import counted
from ...problem.readings import Footprint
from ...problem.units import Units

SUMMARY_FORMAT = 1
_LABELS = "labels.json"


def as_text(name: str) -> str:
    """A heading that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_table(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Numbers round-trip, and text stays text."""
    path.parent.mkdir(exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(as_text, columns))
        cells = (
            map(as_text if column.dtype.kind == "U" else repr, column.tolist())
            for column in columns.values()
        )
        writer.writerows(zip(*cells, strict=True))


def sensor_columns(
    times: np.ndarray, readings: np.ndarray, names: Sequence[str]
) -> dict[str, np.ndarray]:
    return {"t": times} | dict(zip(names, readings.T, strict=True))


def _plain(value: Any) -> Any:
    """Strict JSON has neither NaN nor infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    text = json.dumps(_plain(content), indent=2, allow_nan=False, default=str)
    path.write_text(text + "\n", encoding="utf-8")


def plain_names(count: int) -> tuple[str, ...]:
    """The names of sensors that were given none."""
    return tuple(f"u{number}" for number in range(1, count + 1))


def footprint_file(index: int) -> str:
    return f"sensor_{index + 1}.vtu"


@dataclass(frozen=True)
class FieldLabels:
    """What a picture of the fields says beyond their numbers: `fields/labels.json`.

    It has the sensors' `names`, and by name the `footprints` of those that are no points.
    """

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
        write_json(fields / _LABELS, content)

    @classmethod
    def read(
        cls, fields: Path, count: int, read_cells: Callable[[Path], dict[str, Any]]
    ) -> "FieldLabels":
        """Read the labels of `count` sensors. A folder without the file has only plain points."""
        if not (fields / _LABELS).exists():
            return cls(plain_names(count))
        content = json.loads((fields / _LABELS).read_bytes())
        names = tuple(str(entry["name"]) for entry in content["sensors"])
        if len(names) != count:
            listed = counted(len(names), "sensor")
            raise ValueError(f"{_LABELS} lists {listed}, and sensors.vtu {count}")
        footprints = {}
        for name, entry in zip(names, content["sensors"], strict=True):
            if entry["shape"] != "point":
                bare = Footprint.without_cells(entry["kind"], entry["shape"])
                cells = read_cells(fields / Path(entry["file"]).name) if "file" in entry else {}
                footprints[name] = replace(bare, **cells)
        units = Units(time=str(content["units"]["time"]), field=str(content["units"]["field"]))
        return cls(names, footprints, content["coordinates"], units)
