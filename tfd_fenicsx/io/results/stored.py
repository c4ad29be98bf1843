"""Read back the summary, tables and fields of a result folder of any release."""

import csv
import json
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from ...errors import InputError
from ...fem.snapshots import Snapshots
from ...problem.mesh import MOST_DEGREE, lagrange, partitioner
from ...runtime.limits import require_communicators
from .folder import read_manifest
from .tables import SUMMARY_FORMAT, as_text, plain_names

# For each kind of cell, VTK's linear, quadratic and Lagrange types.
_VTK_TYPES = {
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 29, 72),
}
_DEGREES = range(1, MOST_DEGREE + 2)  # synthetic data has one degree more


class StoredRun:
    """The last run in `folder`: the complete one, or with `partial` that which was cut short.

    Damaged files raise `OSError`, `ValueError`, `LookupError` or `TypeError`.
    """

    def __init__(self, folder: Path, partial: bool | None) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give the folder that tfd wrote.")
        if partial is None:
            complete = (folder / "summary.json").exists()
            partial = not complete and (folder / "summary.partial.json").exists()
        self.folder = folder
        self._mark = ".partial" if partial else ""
        file = folder / f"summary{self._mark}.json"
        if not file.is_file():
            raise InputError(
                f"{folder} holds no {file.name}. Give a folder that tfd solve, invert or "
                "synthesize wrote, such as results/case."
            )
        self.summary: dict[str, Any] = json.loads(file.read_bytes())
        if self.summary["format"] > SUMMARY_FORMAT:
            raise InputError(
                f"{folder} was written by a newer release (format {self.summary['format']}). "
                "Upgrade to open it."
            )
        count = 0 if "cases" in self.summary else len(self.summary["sensors"])
        self.names = tuple(self.summary.get("sensor_names") or plain_names(count))

    @property
    def has_fields(self) -> bool:
        """Whether `fields/` is this run's: a run without snapshots leaves another command's."""
        if self._mark or not (self.folder / "fields" / "u.pvd").is_file():
            return False
        known = read_manifest(self.folder)
        summary = known.get("summary.json")
        fields = known.get("fields/u.pvd")
        return summary is None or fields is None or summary.run == fields.run

    def _rows(self, table: str) -> tuple[list[str], list[list[str]]]:
        file = self.folder / f"{table}{self._mark}.csv"
        text = file.read_text(encoding="utf-8-sig")
        rows = list(csv.reader(text.splitlines()))
        if not text.endswith("\n") or any(len(row) != len(rows[0]) for row in rows):
            raise ValueError(f"{file.name} is cut short")
        return rows[0], rows[1:]

    def columns(self, table: str) -> dict[str, np.ndarray]:
        """The columns of a table of numbers, by name."""
        head, rows = self._rows(table)
        return dict(zip(head, np.array(rows, dtype=float).reshape(-1, len(head)).T, strict=True))

    def table(self, table: str) -> np.ndarray:
        """A table of numbers, of shape (rows, columns)."""
        head, rows = self._rows(table)
        return np.array(rows, dtype=float).reshape(-1, len(head))

    def unfitted(self) -> dict[str, np.ndarray]:
        """By sensor, the places and the values in unfitted.csv, of shape (2, readings)."""
        names = {as_text(name): name for name in (*self.names, *self.summary.get("profiles", ()))}
        pairs: dict[str, list[list[str]]] = {}
        for place, sensor, value in self._rows("unfitted")[1]:
            pairs.setdefault(names[sensor], []).append([place, value])
        return {name: np.array(rows, dtype=float).T for name, rows in pairs.items()}

    def by_sensor(self, table: str) -> tuple[np.ndarray, np.ndarray]:
        """The times and the readings of a table with a column per sensor."""
        columns = self.columns(table)
        readings = np.array([columns[as_text(name)] for name in self.names])
        return columns["t"], readings.reshape(len(self.names), columns["t"].size).T

    def data(self, times: np.ndarray) -> np.ndarray:
        """The measured values in readings.csv, with a row for each of `times`."""
        head, rows = self._rows("readings")
        time, sensor, value = map(head.index, ("t", "sensor", "data"))
        first_row = {t: row for row, t in reversed(list(enumerate(times.tolist())))}
        earlier: Counter[tuple[str, str]] = Counter()  # a sensor's replicates fill rows in turn
        column_of = {as_text(name): column for column, name in enumerate(self.names)}
        data = np.full((times.size, len(self.names)), np.nan)
        for row in rows:
            at = first_row[float(row[time])] + earlier[row[time], row[sensor]]
            data[at, column_of[row[sensor]]] = float(row[value])
            earlier[row[time], row[sensor]] += 1
        return data


class SavedFields(NamedTuple):
    """The snapshots of a result folder, as plain arrays.

    `cells` list their `points` in VTK's order. `values` has a column for each of `times`.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_type: int
    times: np.ndarray
    values: np.ndarray

    def without_cells(self) -> "SavedFields":
        return self._replace(points=self.points[:0], cells=self.cells[:0], values=self.values[:0])


def restore(comm: MPI.Comm, saved: SavedFields | None) -> Snapshots:
    """Snapshots on a new mesh, from the fields that rank 0 has. Collective.

    The mesh has the field's own element, and so a node for each unknown, in the same place.
    """
    require_communicators(comm)
    outline = None if saved is None else (saved.without_cells(), saved.points.any(axis=0))
    empty, used = comm.bcast(outline, root=0)
    saved = empty if saved is None else saved
    name = next(name for name, types in _VTK_TYPES.items() if saved.cell_type in types)
    width = saved.cells.shape[1]
    degree = next(p for p in _DEGREES if lagrange(name, p).dim == width)
    kind = dolfinx.mesh.to_type(name)
    axes = max(dolfinx.mesh.cell_dim(kind), 1 + int(np.flatnonzero(used).max()))
    cells = saved.cells[:, cell_perm_vtk(kind, width)].astype(np.int64)
    mesh = dolfinx.mesh.create_mesh(
        comm,
        cells,
        lagrange(name, degree, (axes,)),
        np.ascontiguousarray(saved.points[:, :axes]),
        partitioner(comm, dolfinx.mesh.GhostMode.shared_facet),
    )
    space = dolfinx.fem.functionspace(mesh, lagrange(name, degree))
    wanted = comm.gather(_saved_nodes(space))
    values = comm.scatter(wanted and [saved.values[nodes] for nodes in wanted])
    return Snapshots(space, saved.times, list(values.T), np.asarray)


def _saved_nodes(space: dolfinx.fem.FunctionSpace) -> np.ndarray:
    """The number in the files of each owned unknown."""
    geometry = space.mesh.geometry
    dofs = space.dofmap
    nodes = np.empty(dofs.index_map.size_local + dofs.index_map.num_ghosts, dtype=np.int64)
    nodes[dofs.list] = np.asarray(geometry.input_global_indices)[geometry.dofmaps[0]]
    return nodes[: dofs.index_map.size_local]
