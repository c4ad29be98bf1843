"""`load`: a result from the folder that the command line wrote."""

import csv
import dataclasses
import os
from collections.abc import Mapping
from dataclasses import is_dataclass
from itertools import zip_longest
from pathlib import Path
from types import UnionType
from typing import Any, cast, get_args, get_origin

from mpi4py import MPI

import numpy as np

from ...errors import InputError, Note
from ...fem.snapshots import NoSnapshots
from ...fem.system import MeshFacts
from ...inverse.estimates import RecoveredCurve
from ...io.results.stored import SavedFields, StoredRun, restore
from ...models.common import ModelFacts
from ...problem.readings import Profile, Samples
from ...problem.units import Units, converted
from ...runtime.parallel import on_root, together
from .joint import JointRecovery
from .recovery import EDGES, Recovery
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
    with together(comm):
        saved, footprints = _read_fields(path) if comm.rank == 0 else (None, {})
    return kind(snapshots=restore(comm, saved), footprints=footprints, **attributes)


def _read(folder: Path, partial: bool | None) -> tuple[Any, dict[str, Any], bool]:
    """The result's type, its attributes, and whether it has fields."""
    try:
        run = StoredRun(folder, partial)
        if "cases" in run.summary:
            return JointRecovery, _joint(run.summary), False
        if run.summary["command"] == "invert":
            return Recovery, _common(run) | _recovery(run), run.has_fields
        return Solution, _common(run) | _solution(run), run.has_fields
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, csv.Error) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"The result in {folder} cannot be read: {cause}. Copy the whole folder again, or run "
            "the case again."
        ) from error


def _read_fields(folder: Path) -> tuple[SavedFields, Any]:
    """The snapshots as arrays, and the sensors' footprints."""
    from ...plot.view_data import read_series  # PyVista is slow to import

    series = read_series(folder)
    grid = series.grid
    cells = np.array(grid.cell_connectivity).reshape(grid.n_cells, -1)
    saved = SavedFields(
        np.array(grid.points), cells, grid.celltypes[0], series.times, series.values
    )
    return saved, series.labels.footprints


def _number(value: Any) -> float:
    """Strict JSON has null for NaN, and "inf" as text."""
    return np.nan if value is None else float(value)


def _numbers(values: Any) -> np.ndarray:
    return np.array(values, dtype=object).astype(float)


def _common(run: StoredRun) -> dict[str, Any]:
    """The attributes of a `Result`. The defaults serve folders of earlier releases."""
    summary = run.summary
    units = summary.get("units", {})
    model = summary["model"], summary["model_size"], summary["model_error"]
    work = (summary["ksp"][key] for key in ("solves", "iterations", "setups"))
    return {
        "sensors": _numbers(summary["sensors"]).reshape(-1, 3),
        "sensor_names": run.names,
        "alpha": _number(summary["alpha"]),
        "mesh": MeshFacts(**summary["mesh"]),
        "model": ModelFacts(*model, *work),
        "history": summary["history"],
        "warnings": _warnings(summary),
        # The folder also calls partial what ran to its end without converging.
        "partial": summary.get(
            "interrupted", summary["partial"] and summary.get("converged", True)
        ),
        "coordinates": summary.get("coordinates", "cartesian"),
        "units": Units(**units | {"readings": tuple(units.get("readings", ()))}),
    }


def _solution(run: StoredRun) -> dict[str, Any]:
    summary = run.summary
    synthetic = run.summary["command"] == "synthesize"
    times, readings = run.by_sensor("measured" if synthetic else "sensors")
    if synthetic:  # measured.csv is on the clock of the case's records
        timing = summary["case"]["time"]
        times = converted(times, summary["case"]["inverse"].get("unit"), timing.get("unit"))
        if isinstance(timing.get("start"), int | float):
            times = times - timing["start"]
    return {
        "times": times,
        "readings": readings,
        "profiles": _profiles(run, "measured" if synthetic else "profiles"),
        "steps": summary.get("steps", times.size - 1),
        "time_error": summary.get("time_error"),
    }


def _profiles(run: StoredRun, folder: str) -> dict[str, Profile]:
    """The profiles by name, from their tables in the subfolder `folder`."""
    profiles = {}
    for name, entry in run.summary.get("profiles", {}).items():
        positions, *columns = run.table(f"{folder}/{name}").T
        units = tuple(entry["units"])
        profile = Profile(_number(entry["time"]), positions, columns[0], units=units)
        if len(columns) > 1:  # it was fitted
            data, model, _, aside = columns
            line = _samples(run, f"{folder}/{name}.smooth")
            smooth = line and Samples(line.places, line.values[:, 0])
            profile = Profile(profile.time, positions, model, data, aside > 0, smooth, units)
        profiles[name] = profile
    return profiles


def _samples(run: StoredRun, table: str) -> Samples | None:
    """A table of places and of a column for each quantity, if the run wrote it."""
    if table not in run.summary.get("tables_written", ()):
        return None
    columns = run.table(table)
    return Samples(columns[:, 0], columns[:, 1:])


def _joint(summary: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `JointRecovery`, with only the names of its cases."""
    kinds = {item.name: item.type for item in dataclasses.fields(JointRecovery)}
    keys = (key for key in ("parameters", "correlations", "separate") if key in summary)
    if any(Path(name).name != name or name == ".." for name in summary["cases"]):
        raise ValueError("a case's name is not that of a folder in it")
    return {key: _restored(kinds[key], summary[key]) for key in keys} | {
        "cases": summary["cases"],
        "warnings": _warnings(summary),
        "partial": summary["interrupted"],
        "partial_files": summary["partial"],
    }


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
    if is_dataclass(kind):
        stored = (item for item in dataclasses.fields(kind) if item.name in value)
        return cast(type, kind)(**{x.name: _restored(x.type, value[x.name]) for x in stored})
    return {float: _number, np.ndarray: _numbers}.get(kind, kind)(value)


def _warnings(summary: dict[str, Any]) -> tuple[str, ...]:
    """The warnings, with their codes if the folder has those."""
    pairs = zip_longest(summary["warnings"], summary.get("warning_codes", ()))
    return tuple(Note(code, text) if code else text for text, code in pairs)


def _with_table(curve: RecoveredCurve, columns: dict[str, np.ndarray]) -> RecoveredCurve:
    edges: dict[str, Any] = {name: columns.get(name) for name in EDGES}
    return dataclasses.replace(curve, values=columns["value"], **edges)


def _recovery(run: StoredRun) -> dict[str, Any]:
    """The attributes that a `Recovery` adds to those of a `Result`."""
    summary = run.summary
    curve = run.columns("potential")
    kinds = Recovery.summarised()
    attributes = {key: _restored(kinds[key], summary[key]) for key in kinds if key in summary}
    attributes |= {"times": curve["t"], "potential": curve["rho"]}
    attributes |= {name: curve.get(name) for name in EDGES}
    attributes["curves"] = {
        name: _with_table(item, run.columns(f"curves/{name}"))
        for name, item in attributes.get("curves", {}).items()
    }
    if "alpha_error" in attributes and "alpha_interval" not in attributes:
        alpha = summary["alpha"]
        reach = _DEVIATIONS * attributes["alpha_error"]
        attributes["alpha_interval"] = max(alpha - reach, 0.0), min(alpha + reach, 1.0)
    if "sensor_names" not in summary:  # the first release kept neither data nor model
        unknown = np.full((curve["t"].size, len(run.names)), np.nan)
        notes = (*_warnings(summary), _NO_READINGS)
        return attributes | {"data": unknown, "readings": unknown, "warnings": notes}
    times, readings = run.by_sensor("model")
    if not np.array_equal(times, curve["t"]):
        raise ValueError("model.csv and potential.csv have different times")
    attributes |= {"smooth": _samples(run, "smooth"), "resolved": _samples(run, "resolved")}
    if "unfitted" in summary.get("tables_written", ()):
        attributes["unfitted"] = {name: Samples(*pair) for name, pair in run.unfitted().items()}
    profiles = _profiles(run, "profiles")
    return attributes | {"data": run.data(times), "readings": readings, "profiles": profiles}
