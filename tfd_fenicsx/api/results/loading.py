"""`load`: a result from the folder that the command line wrote."""

import csv
import dataclasses
import json
import os
from collections import Counter
from collections.abc import Mapping
from itertools import zip_longest
from pathlib import Path
from types import UnionType
from typing import Any, cast, get_args, get_origin

from mpi4py import MPI

import numpy as np

from ...errors import InputError, Note
from ...fem.snapshots import NoSnapshots
from ...fem.system import MeshFacts
from ...io.results.fields import restored_snapshots
from ...io.results.folder import read_manifest
from ...io.results.tables import SUMMARY_FORMAT, as_text, plain_names
from ...models.common import ModelFacts
from ...problem.readings import Profile, Samples
from ...problem.units import Units, converted
from ...runtime.parallel import on_root, together
from .recovery import EDGES, JointRecovery, Recovery
from .result import Solution

_DEVIATIONS = 1.96  # to each side, in a 95% interval
_NO_READINGS = Note(
    "old-folder",
    "This folder does not keep the data and the model's readings, so both are NaN here. Run its "
    "case again to have them.",
)


def load(
    folder: str | os.PathLike[str],
    *,
    fields: bool = True,
    partial: bool | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Solution | Recovery | JointRecovery:
    """The result of the last run in a folder of `tfd solve`, `invert` or `synthesize`. Collective.

    Args:
        folder: written by this release or an earlier one.
        fields: whether to read the snapshots, if there are any. They get a mesh of their own,
            which has no regions or named boundaries.
        partial: True for the run that was cut short or did not converge, and False for the
            complete one. By default the complete one, if there is one.
        comm: the ranks that share the result. Rank 0 reads the files.
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"load takes the path of a folder, not {type(folder).__name__}.")
    path = Path(folder).expanduser()
    kind, attributes, has_fields = on_root(comm, lambda: _read(path, partial))
    if kind is JointRecovery:
        partial_files = attributes.pop("partial_files")
        attributes["cases"] = {
            name: load(path / name, fields=fields, partial=partial_files, comm=comm)
            for name in attributes["cases"]
        }
        return kind(**attributes)
    if not (fields and has_fields):
        return kind(snapshots=NoSnapshots(comm), **attributes)
    series = None
    with together(comm):
        if comm.rank == 0:
            from ...plot.view_data import read_series  # PyVista is slow to import

            series = read_series(path)
    footprints = series.labels.footprints if series else {}
    return kind(snapshots=restored_snapshots(comm, series), footprints=footprints, **attributes)


def _read(folder: Path, partial: bool | None) -> tuple[Any, dict[str, Any], bool]:
    """The result's type, its attributes, and whether it has fields."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that tfd wrote.")
    if partial is None:
        complete = (folder / "summary.json").exists()
        partial = not complete and (folder / "summary.partial.json").exists()
    file = folder / ("summary.partial.json" if partial else "summary.json")
    if not file.is_file():
        raise InputError(
            f"{folder} holds no {file.name}. Give a folder that tfd solve, invert or synthesize "
            "wrote, such as results/case."
        )
    try:
        summary = json.loads(file.read_bytes())
        if summary["format"] > SUMMARY_FORMAT:
            raise InputError(
                f"{folder} was written by a newer release (format {summary['format']}). Upgrade "
                "to open it."
            )
        if "cases" in summary:
            return JointRecovery, _joint(summary), False
        run = _StoredRun(folder, summary, partial)
        has_fields = not partial and _owns_fields(folder)
        if summary["command"] == "invert":
            return Recovery, run.common() | run.recovery(), has_fields
        return Solution, run.common() | run.solution(), has_fields
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, csv.Error) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"The result in {folder} cannot be read: {cause}. Copy the whole folder again, or run "
            "the case again."
        ) from error


def _owns_fields(folder: Path) -> bool:
    """Whether `fields/` is the last run's: a run without snapshots leaves another command's."""
    if not (folder / "fields" / "u.pvd").is_file():
        return False
    manifest = read_manifest(folder)
    runs = {manifest[name].run for name in ("summary.json", "fields/u.pvd") if name in manifest}
    return len(runs) < 2


class _StoredRun:
    """A run's summary and tables. Keys that an earlier release did not write have defaults."""

    def __init__(self, folder: Path, summary: dict[str, Any], partial: bool) -> None:
        self.folder = folder
        self.summary = summary
        self.suffix = ".partial.csv" if partial else ".csv"
        self.names = tuple(summary.get("sensor_names") or plain_names(len(summary["sensors"])))

    def common(self) -> dict[str, Any]:
        """The attributes of a `Result`."""
        summary = self.summary
        units = summary.get("units", {})
        model = summary["model"], summary["model_size"], summary["model_error"]
        work = (summary["ksp"][key] for key in ("solves", "iterations", "setups"))
        # The folder also calls partial what ran to its end without converging.
        cut_short = summary["partial"] and summary.get("converged", True)
        return {
            "sensors": _numbers(summary["sensors"]).reshape(-1, 3),
            "sensor_names": self.names,
            "alpha": _number(summary["alpha"]),
            "mesh": MeshFacts(**summary["mesh"]),
            "model": ModelFacts(*model, *work),
            "history": summary["history"],
            "warnings": _warnings(summary),
            "partial": summary.get("interrupted", cut_short),
            "coordinates": summary.get("coordinates", "cartesian"),
            "units": Units(**units | {"readings": tuple(units.get("readings", ()))}),
        }

    def solution(self) -> dict[str, Any]:
        """The attributes that a `Solution` adds."""
        summary = self.summary
        synthetic = summary["command"] == "synthesize"
        times, readings = self._by_sensor("measured" if synthetic else "sensors")
        if synthetic:  # measured.csv is on the clock of the case's records
            timing = summary["case"]["time"]
            times = converted(times, summary["case"]["inverse"].get("unit"), timing.get("unit"))
            if isinstance(timing.get("start"), int | float):
                times = times - timing["start"]
        return {
            "times": times,
            "readings": readings,
            "profiles": self._profiles("measured" if synthetic else "profiles"),
            "steps": summary.get("steps", times.size - 1),
            "time_error": summary.get("time_error"),
        }

    def recovery(self) -> dict[str, Any]:
        """The attributes that a `Recovery` adds."""
        summary = self.summary
        potential = self._columns("potential")
        attributes = _restored_fields(Recovery.summarised(), summary)
        attributes |= {"times": potential["t"], "potential": potential["rho"]}
        attributes |= {edge: potential.get(edge) for edge in EDGES}
        curves = attributes.setdefault("curves", {})
        for name, curve in curves.items():
            columns = self._columns(f"curves/{name}")
            edges = {edge: columns.get(edge) for edge in EDGES}
            curves[name] = dataclasses.replace(curve, values=columns["value"], **edges)
        if "alpha_error" in attributes and "alpha_interval" not in attributes:
            alpha = summary["alpha"]
            reach = _DEVIATIONS * attributes["alpha_error"]
            attributes["alpha_interval"] = max(alpha - reach, 0.0), min(alpha + reach, 1.0)
        if "sensor_names" not in summary:  # the first release kept neither data nor model
            unknown = np.full((potential["t"].size, len(self.names)), np.nan)
            notes = (*_warnings(summary), _NO_READINGS)
            return attributes | {"data": unknown, "readings": unknown, "warnings": notes}
        times, readings = self._by_sensor("model")
        if not np.array_equal(times, potential["t"]):
            raise ValueError("model.csv and potential.csv have different times")
        return attributes | {
            "data": self._data(times),
            "readings": readings,
            "profiles": self._profiles("profiles"),
            "smooth": self._samples("smooth"),
            "resolved": self._samples("resolved"),
            "unfitted": self._unfitted(),
        }

    def _rows(self, table: str) -> list[list[str]]:
        """The cells of a table, with its heading first."""
        file = self.folder / f"{table}{self.suffix}"
        text = file.read_text(encoding="utf-8-sig")
        rows = list(csv.reader(text.splitlines()))
        if not text.endswith("\n") or any(len(row) != len(rows[0]) for row in rows):
            raise ValueError(f"{file.name} is cut short")
        return rows

    def _table(self, table: str) -> tuple[list[str], np.ndarray]:
        """The heading of a table, and its numbers, of shape (columns, rows)."""
        head, *rows = self._rows(table)
        return head, np.array(rows, dtype=float).reshape(-1, len(head)).T

    def _columns(self, table: str) -> dict[str, np.ndarray]:
        return dict(zip(*self._table(table), strict=True))

    def _by_sensor(self, table: str) -> tuple[np.ndarray, np.ndarray]:
        """The times and the readings of a table with a column per sensor."""
        columns = self._columns(table)
        readings = np.array([columns[as_text(name)] for name in self.names])
        return columns["t"], readings.reshape(len(self.names), columns["t"].size).T

    def _samples(self, table: str) -> Samples | None:
        """A table of places and of a column for each quantity, if the run wrote it."""
        if table not in self.summary.get("tables_written", ()):
            return None
        columns = self._table(table)[1]
        return Samples(columns[0], columns[1:].T)

    def _profiles(self, subfolder: str) -> dict[str, Profile]:
        profiles = {}
        for name, entry in self.summary.get("profiles", {}).items():
            positions, *columns = self._table(f"{subfolder}/{name}")[1]
            units = tuple(entry["units"])
            profile = Profile(_number(entry["time"]), positions, columns[0], units=units)
            if len(columns) > 1:  # it was fitted
                data, model, _, aside = columns
                line = self._samples(f"{subfolder}/{name}.smooth")
                smooth = line and Samples(line.places, line.values[:, 0])
                profile = Profile(profile.time, positions, model, data, aside > 0, smooth, units)
            profiles[name] = profile
        return profiles

    def _unfitted(self) -> dict[str, Samples]:
        """By sensor, the readings outside its window."""
        names = {as_text(name): name for name in (*self.names, *self.summary.get("profiles", ()))}
        pairs: dict[str, list[list[str]]] = {}
        if "unfitted" in self.summary.get("tables_written", ()):
            for place, sensor, value in self._rows("unfitted")[1:]:
                pairs.setdefault(names[sensor], []).append([place, value])
        return {name: Samples(*np.array(rows, dtype=float).T) for name, rows in pairs.items()}

    def _data(self, times: np.ndarray) -> np.ndarray:
        """The measured values in readings.csv, with a row for each of `times`."""
        head, *rows = self._rows("readings")
        time, sensor, value = map(head.index, ("t", "sensor", "data"))
        first_row = {t: row for row, t in reversed(list(enumerate(times.tolist())))}
        replicates: Counter[tuple[str, str]] = Counter()  # they fill the rows of a time in turn
        column_of = {as_text(name): column for column, name in enumerate(self.names)}
        data = np.full((times.size, len(self.names)), np.nan)
        for row in rows:
            index = first_row[float(row[time])] + replicates[row[time], row[sensor]]
            data[index, column_of[row[sensor]]] = float(row[value])
            replicates[row[time], row[sensor]] += 1
        return data


def _joint(summary: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `JointRecovery`, with only the names of its cases."""
    if any(Path(name).name != name or name == ".." for name in summary["cases"]):
        raise ValueError("a case's name is not that of a folder in it")
    kinds = {item.name: item.type for item in dataclasses.fields(JointRecovery)}
    findings = {key: kinds[key] for key in ("parameters", "correlations", "separate")}
    return _restored_fields(findings, summary) | {
        "cases": summary["cases"],
        "warnings": _warnings(summary),
        "partial": summary["interrupted"],
        "partial_files": summary["partial"],
    }


def _warnings(summary: dict[str, Any]) -> tuple[str, ...]:
    """The warnings, with their codes if the folder has those."""
    pairs = zip_longest(summary["warnings"], summary.get("warning_codes", ()))
    return tuple(Note(code, text) if code else text for text, code in pairs)


def _restored_fields(kinds: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """The `stored` values of the fields that `kinds` gives a type."""
    return {name: _restored(kind, stored[name]) for name, kind in kinds.items() if name in stored}


def _restored(kind: Any, value: Any) -> Any:
    """A value of `summary.json` as the type `kind` of the field that it was written from."""
    origin = get_origin(kind)
    parts = get_args(kind)
    if origin is UnionType:  # with None, which is never written
        return _restored(parts[0], value)
    if origin is tuple:
        return tuple(_restored(parts[0], item) for item in value)
    if origin is Mapping:
        return {key: _restored(parts[1], item) for key, item in value.items()}
    if dataclasses.is_dataclass(kind):
        kinds = {item.name: item.type for item in dataclasses.fields(kind)}
        return cast(type, kind)(**_restored_fields(kinds, value))
    return {float: _number, np.ndarray: _numbers}.get(kind, kind)(value)


def _number(value: Any) -> float:
    """Strict JSON has null for NaN, and "inf" as text."""
    return np.nan if value is None else float(value)


def _numbers(values: Any) -> np.ndarray:
    return np.array(values, dtype=object).astype(float)
