"""What the viewer shows: one seamless grid and its values in time, from files or from a result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyvista as pv
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

from ..errors import InputError
from ..io.results.tables import FieldLabels
from .style import shortened, with_unit


@dataclass(frozen=True)
class Series:
    """A field over time, on one grid.

    `values` has a row per point of `grid` and a column per time. Times are shown to `digits` or
    more. A lone field may have the time NaN, which is not shown.
    """

    grid: pv.UnstructuredGrid
    times: np.ndarray
    values: np.ndarray
    sensors: np.ndarray
    labels: FieldLabels
    digits: int = 4
    name: str = "u"

    @property
    def dimension(self) -> int:
        return self.grid.get_cell(0).dimension

    @property
    def is_revolved(self) -> bool:
        """Whether the mesh is the (r, z) section of a solid."""
        return self.labels.coordinates == "cylindrical" and self.dimension == 2

    @property
    def quantity(self) -> str:
        return with_unit(self.name, self.labels.units.field)

    def only(self, index: int) -> "Series":
        """One time, which then has a scale of its own."""
        kept = [index]
        return replace(
            self, times=self.times[kept], values=self.values[:, kept], digits=self._digits()
        )

    def limits(self) -> tuple[float, float]:
        """The range of all times. A constant field gets a wider one, which hides its rounding."""
        finite = self.values[np.isfinite(self.values)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        if high - low > 1e-10 * abs(high):
            return low, high
        margin = abs(high) / 10 or 1.0
        return low - margin, high + margin

    def _digits(self) -> int:
        """Enough to tell the times apart."""
        for digits in range(self.digits, 18):
            if len({f"{time:.{digits}g}" for time in self.times}) == len(self.times):
                break
        return digits

    def title(self, index: int) -> str:
        if np.isnan(self.times[index]):
            return ""
        unit = shortened(self.labels.units.time)
        return f"t = {self.times[index]:.{self._digits()}g} {unit}".rstrip()


def _weld(
    points: np.ndarray, cells: np.ndarray, cell_type: int, nodes: np.ndarray
) -> tuple[pv.UnstructuredGrid, np.ndarray]:
    """Join pieces by node number, which needs no tolerance. Also gives the points that stay."""
    _, kept, renumbered = np.unique(nodes, return_index=True, return_inverse=True)
    padded = np.insert(renumbered[cells], 0, cells.shape[1], axis=1).ravel()
    types = np.full(len(cells), cell_type, dtype=np.uint8)
    return pv.UnstructuredGrid(padded, types, points[kept]), kept


def _read_grid(file: Path) -> pv.UnstructuredGrid:
    reader = (
        vtkXMLPUnstructuredGridReader()
        if file.suffix == ".pvtu"
        else vtkXMLUnstructuredGridReader()
    )
    reader.SetFileName(str(file))
    # VTK's readers log their errors and carry on with whatever they have.
    with pv.vtk_verbosity("off"), pv.VtkErrorCatcher(send_to_logging=False) as log:
        reader.Update()
    grid = pv.wrap(reader.GetOutput())
    if log.events or not grid.n_cells:
        raise ValueError(f"{file.name} or a piece of it is missing or cut short")
    return grid


def _read_footprint(file: Path) -> dict[str, Any]:
    grid = _read_grid(file)
    return {
        "points": np.array(grid.points),
        "cells": np.array(grid.cell_connectivity, dtype=np.int32).reshape(grid.n_cells, -1),
        "cell_type": int(grid.celltypes[0]),
        "weights": np.array(grid["weight"]),
    }


def read_series(folder: str | Path) -> Series:
    """Read a result folder, its `fields` folder or its `u.pvd`."""
    folder = Path(folder)
    places = [folder / "fields" / "u.pvd", folder / "u.pvd", folder]
    entry = next((file for file in places if file.suffix == ".pvd" and file.is_file()), None)
    if entry is None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give the folder that tfd solve wrote.")
        raise InputError(
            f"{folder} holds no saved fields (fields/u.pvd). Give the folder that tfd solve "
            "wrote, with snapshots above 0 in the case's [output]."
        )
    try:
        steps = [step.attrib for step in ElementTree.parse(entry).iter("DataSet")]
        times = np.array([float(step["timestep"]) for step in steps])
        pieces = _read_grid(entry.parent / steps[0]["file"])
        cells = pieces.cell_connectivity.reshape(pieces.n_cells, -1)
        grid, kept = _weld(pieces.points, cells, pieces.celltypes[0], pieces["node"])
        values = np.empty((len(kept), len(times)))
        for index, step in enumerate(steps):
            current = _read_grid(entry.parent / step["file"]) if index else pieces
            values[:, index] = current["u"][kept]
        file = entry.parent / "sensors.vtu"
        sensors = np.array(_read_grid(file).points) if file.exists() else np.empty((0, 3))
        labels = FieldLabels.read(entry.parent, len(sensors), _read_footprint)
    except (OSError, ValueError, LookupError, TypeError, ElementTree.ParseError) as error:
        raise InputError(
            f"The fields in {entry.parent} cannot be read: {error}. "
            "Copy the whole folder again, or solve the case again."
        ) from error
    return Series(grid, times, values, sensors, labels)


def gather_series(result: Any) -> Series | None:
    """A result's snapshots on rank 0, and None on the others. Collective."""
    snapshots = result.snapshots
    whole = _gather(snapshots.space, snapshots)
    if whole is None:
        return None
    sensors = np.asarray(result.sensors, dtype=float).reshape(-1, 3)
    return Series(whole[0], np.asarray(snapshots.times), whole[1], sensors, FieldLabels.of(result))


def gather_function(function: Any, time: float | None) -> Series | None:
    """A scalar DOLFINx function on rank 0, and None on the others. Collective."""
    from dolfinx import fem

    if function.ufl_shape:
        raise InputError(
            f"view shows one scalar field, and this function has the shape {function.ufl_shape}. "
            "Give a part of it, such as u.sub(0)."
        )
    # VTK draws Lagrange elements, so any other element is interpolated.
    element = function.ufl_element()
    family = "DG" if element.discontinuous or element.sobolev_space.name != "H1" else "Lagrange"
    degree = max(element.embedded_superdegree, 1)
    field = fem.Function(fem.functionspace(function.function_space.mesh, (family, degree)))
    function.x.scatter_forward()
    field.interpolate(function)
    field.x.scatter_forward()
    whole = _gather(field.function_space, [field])
    if whole is None:
        return None
    times = np.array([np.nan if time is None else time])
    name = "u" if function.name.partition("_")[0] == "f" else function.name  # DOLFINx's default
    return Series(whole[0], times, whole[1], np.empty((0, 3)), FieldLabels(()), name=name)


def _gather(space: Any, functions: Iterable[Any]) -> tuple[pv.UnstructuredGrid, np.ndarray] | None:
    """On rank 0, the whole grid and the functions' values, of shape (points, functions)."""
    from ..io.results.fields import local_piece  # Folders are viewed without DOLFINx.

    piece = local_piece(space)
    values = np.column_stack([function.x.array[piece.dofs] for function in functions])
    parts: Sequence[Any] | None = space.mesh.comm.gather((piece, values))
    if parts is None:
        return None
    pieces, columns = zip(*parts, strict=True)
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
    grid, kept = _weld(
        np.vstack([piece.points for piece in pieces]),
        np.vstack([piece.cells + start for piece, start in zip(pieces, starts, strict=True)]),
        max(piece.cell_type for piece in pieces),
        np.concatenate([piece.nodes for piece in pieces]),
    )
    return grid, np.vstack(columns)[kept]
