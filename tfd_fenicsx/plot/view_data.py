"""What the viewer shows: one seamless grid and its values in time, from files or from a result."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyvista as pv

from ..errors import InputError
from ..io.results.tables import FieldLabels
from ..problem.readings import Footprint
from .style import labelled_sensors, sensor_colours, shortened, with_unit


class Mark(NamedTuple):
    """How a sensor is shown. Its `name` is None if there are too many to name them all."""

    name: str | None
    colour: str
    point: np.ndarray
    footprint: Footprint | None

    @property
    def entry(self) -> str | None:
        """Its line in the key, if it is named and is no point."""
        return f"{self.name}: {self.footprint.caption}" if self.name and self.footprint else None


@dataclass(frozen=True)
class Series:
    """A field over time, on one grid.

    `values` has a row per point of `grid` and a column per time. A lone field may have the time
    NaN, which is not shown.
    """

    grid: pv.UnstructuredGrid
    times: np.ndarray
    values: np.ndarray
    sensors: np.ndarray
    labels: FieldLabels
    name: str = "u"

    @property
    def dimension(self) -> int:
        return self.grid.get_cell(0).dimension

    @property
    def quantity(self) -> str:
        return with_unit(self.name, self.labels.units.field)

    @cached_property
    def titles(self) -> list[str]:
        """One for each time, with enough digits to tell them apart."""
        unit = shortened(self.labels.units.time)
        for digits in range(4, 18):
            titles = [f"t = {time:.{digits}g} {unit}".rstrip() for time in self.times]
            if len(set(titles)) == len(titles):
                break
        return [""] if np.isnan(self.times[0]) else titles

    @cached_property
    def marks(self) -> list[Mark]:
        names = self.labels.names
        named = labelled_sensors(len(names))
        shown = [shortened(name) if index in named else None for index, name in enumerate(names)]
        footprints = map(self.labels.footprints.get, names)
        return list(map(Mark, shown, sensor_colours(len(names)), self.sensors, footprints))

    def limits(self, index: int | None = None) -> tuple[float, float]:
        """The range of one time, or of all. That of a constant is widened, to hide its rounding."""
        values = self.values if index is None else self.values[:, index]
        finite = values[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        margin = 0.0 if high - low > 1e-10 * abs(high) else abs(high) / 10 or 1.0
        return low - margin, high + margin


def _weld(
    points: np.ndarray, cells: np.ndarray, cell_type: int, nodes: np.ndarray
) -> tuple[pv.UnstructuredGrid, np.ndarray]:
    """Join pieces by node number, which needs no tolerance. Also gives the points that stay."""
    _, kept, renumbered = np.unique(nodes, return_index=True, return_inverse=True)
    padded = np.insert(renumbered[cells], 0, cells.shape[1], axis=1).ravel()
    types = np.full(len(cells), cell_type, dtype=np.uint8)
    return pv.UnstructuredGrid(padded, types, points[kept]), kept


def _read_grid(file: Path) -> pv.UnstructuredGrid:
    # VTK's readers log their errors and carry on with whatever they have.
    with pv.vtk_verbosity("off"), pv.VtkErrorCatcher(send_to_logging=False) as log:
        reader = pv.get_reader(file).reader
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


def _as_lagrange(function: Any) -> Any:
    """A scalar DOLFINx function in Lagrange elements, which VTK draws. Collective."""
    from dolfinx import fem

    if function.ufl_shape:
        raise InputError(
            f"view shows one scalar field, and this function has the shape {function.ufl_shape}. "
            "Give a part of it, such as u.sub(0)."
        )
    element = function.ufl_element()
    family = "DG" if element.discontinuous or element.sobolev_space.name != "H1" else "Lagrange"
    degree = max(element.embedded_superdegree, 1)
    field = fem.Function(fem.functionspace(function.function_space.mesh, (family, degree)))
    function.x.scatter_forward()
    field.interpolate(function)
    field.x.scatter_forward()
    return field


def gather_series(source: Any, time: float | None = None) -> tuple[Any, Series | None]:
    """The communicator of a result or of a function at `time`, and on its rank 0 the series."""
    if hasattr(source, "function_space"):
        functions = [_as_lagrange(source)]
        space = functions[0].function_space
        times = np.array([np.nan if time is None else time])
        name = "u" if source.name.partition("_")[0] == "f" else source.name  # DOLFINx's default
        about: tuple[Any, ...] = np.empty((0, 3)), FieldLabels(()), name
    elif not hasattr(source, "snapshots"):
        kind = type(source).__name__
        raise InputError(f"view takes a Function, a result or its folder, not {kind}.")
    elif not source.snapshots:
        raise InputError("This result holds no fields. Compute it with snapshots=10, for example.")
    else:
        functions = source.snapshots
        space = source.snapshots.space
        times = np.asarray(source.snapshots.times)
        about = np.asarray(source.sensors, dtype=float).reshape(-1, 3), FieldLabels.of(source)
    from ..io.results.fields import local_piece  # Folders are viewed without DOLFINx.

    piece = local_piece(space)
    values = np.column_stack([function.x.array[piece.dofs] for function in functions])
    parts = space.mesh.comm.gather((piece, values))
    if parts is None:
        return space.mesh.comm, None
    pieces, columns = zip(*parts, strict=True)
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
    grid, kept = _weld(
        np.vstack([piece.points for piece in pieces]),
        np.vstack([piece.cells + start for piece, start in zip(pieces, starts, strict=True)]),
        max(piece.cell_type for piece in pieces),
        np.concatenate([piece.nodes for piece in pieces]),
    )
    return space.mesh.comm, Series(grid, times, np.vstack(columns)[kept], *about)
