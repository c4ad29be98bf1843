"""Snapshots to VTK XML files, a piece per rank, and back. docs/viewing.md describes the format.

DOLFINx's `VTKFile` is not used: it writes text, includes ghost cells, and says nothing when a
write fails.
"""

import zlib
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh, plot
from dolfinx.io.utils import cell_perm_vtk

from ...fem.snapshots import Snapshots
from ...problem.mesh import MOST_DEGREE, lagrange, partitioner
from ...runtime.limits import require_communicators
from ...runtime.parallel import together
from ...runtime.watch import checkpoint
from .tables import FieldLabels, footprint_file, plain_names

# For each kind of cell, VTK's linear, quadratic and Lagrange types. The quadratic ones order their
# nodes as the Lagrange cells do, and more programs read them.
_CELL_TYPES = {
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 29, 72),
}
_TYPES = {"float64": "Float64", "int64": "Int64", "int32": "Int32", "uint8": "UInt8"}
_VERTEX = 1
_BLOCK = 1 << 20  # bytes that are compressed together

# A DataArray: the section that it stands in, its XML attributes, and its compressed data.
type _Array = tuple[str, str, bytes]


class Piece(NamedTuple):
    """A rank's own cells. `dofs` are the local and `nodes` the global numbers of its `points`."""

    points: np.ndarray
    cells: np.ndarray
    cell_type: int
    dofs: np.ndarray
    nodes: np.ndarray


def local_piece(space: fem.FunctionSpace) -> Piece:
    """This rank's part of the mesh, with a point per unknown."""
    owned = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    topology, types, points = plot.vtk_mesh(space, np.arange(owned))
    cells = topology.reshape(owned, space.dofmap.dof_layout.num_dofs + 1)[:, 1:]
    used = np.zeros(len(points), dtype=bool)
    used[cells] = True
    dofs = np.flatnonzero(used).astype(np.int32)
    cell_type = int(types[0]) if owned else 0
    if space.ufl_element().degree == 2:
        cell_type = _CELL_TYPES[space.mesh.topology.cell_name()][1]
    return Piece(
        points=points[dofs].astype(np.float64),
        cells=(np.cumsum(used, dtype=np.int32) - 1)[cells],
        cell_type=cell_type,
        dofs=dofs,
        nodes=np.asarray(space.dofmap.index_map.local_to_global(dofs), dtype=np.int64),
    )


def _array(section: str, name: str, values: np.ndarray) -> _Array:
    """An array in VTK's compressed form: the sizes of its blocks, and then the blocks."""
    raw = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(raw[at : at + _BLOCK], 1) for at in range(0, len(raw), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(raw) % _BLOCK, *map(len, blocks)], dtype="<u8")
    attributes = f'type="{_TYPES[values.dtype.name]}" Name="{name}"'
    if values.ndim == 2:
        attributes += f' NumberOfComponents="{values.shape[1]}"'
    return section, attributes, b"".join([header.tobytes(), *blocks])


def _geometry(points: np.ndarray, cells: np.ndarray, cell_type: int) -> list[_Array]:
    count, width = cells.shape
    if cell_type == _CELL_TYPES["hexahedron"][2]:
        # Files of version 1.0, the last that meshio reads, have its last two edges swapped.
        inner = round(width ** (1 / 3)) - 2  # the nodes inside an edge
        first, second, stop = 8 + inner * np.array([10, 11, 12])
        cells = cells[:, np.r_[:first, second:stop, first:second, stop:width]]
    return [
        _array("Points", "Points", points),
        _array("Cells", "connectivity", cells.ravel()),
        _array("Cells", "offsets", width * np.arange(1, count + 1, dtype=np.int64)),
        _array("Cells", "types", np.full(count, cell_type, dtype=np.uint8)),
    ]


def _opening(kind: str) -> str:
    return (
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian"'
        ' header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
    )


def _write_grid(file: Path, points: int, cells: int, arrays: list[_Array]) -> None:
    sections: dict[str, str] = {}
    offset = 0
    for section, attributes, data in arrays:
        line = f'<DataArray {attributes} format="appended" offset="{offset}"/>\n'
        sections[section] = sections.get(section, "") + line
        offset += len(data)
    body = "".join(f"<{name}>\n{lines}</{name}>\n" for name, lines in sections.items())
    if 'Name="u"' in body:
        body = body.replace("<PointData>", '<PointData Scalars="u">')
    head = (
        f"{_opening('UnstructuredGrid')}<UnstructuredGrid>\n"
        f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'
        f'{body}</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
    )
    with file.open("wb") as stream:
        stream.write(head.encode())
        stream.writelines(data for *_, data in arrays)
        stream.write(b"\n</AppendedData>\n</VTKFile>\n")


def _write_indexes(fields: Path, times: np.ndarray, ranks: list[int]) -> None:
    """Write the list of each snapshot's pieces, and the list of the snapshots."""
    entries = ""
    for index, time in enumerate(times):
        pieces = "".join(f'<Piece Source="u_{index:04}_{rank}.vtu"/>\n' for rank in ranks)
        (fields / f"u_{index:04}.pvtu").write_text(
            f'{_opening("PUnstructuredGrid")}<PUnstructuredGrid GhostLevel="0">\n'
            '<PPointData Scalars="u">\n<PDataArray type="Float64" Name="u"/>\n'
            '<PDataArray type="Int64" Name="node"/>\n</PPointData>\n'
            '<PPoints>\n<PDataArray type="Float64" NumberOfComponents="3"/>\n</PPoints>\n'
            f"{pieces}</PUnstructuredGrid>\n</VTKFile>\n"
        )
        entries += f'<DataSet timestep="{float(time)!r}" part="0" file="u_{index:04}.pvtu"/>\n'
    (fields / "u.pvd").write_text(
        f"{_opening('Collection')}<Collection>\n{entries}</Collection>\n</VTKFile>\n"
    )


def _write_sensors(fields: Path, positions: np.ndarray, labels: FieldLabels) -> None:
    count = len(positions)
    if count:
        cells = np.arange(count, dtype=np.int32)[:, None]
        arrays = _geometry(np.asarray(positions, dtype=np.float64), cells, _VERTEX)
        _write_grid(fields / "sensors.vtu", count, count, arrays)
    for index, name in enumerate(labels.names):
        part = labels.footprints.get(name)
        if part and len(part.cells):
            weights = _array("PointData", "weight", part.weights)
            arrays = [weights, *_geometry(part.points, part.cells, part.cell_type)]
            _write_grid(fields / footprint_file(index), len(part.points), len(part.cells), arrays)
    labels.write(fields)


def write_fields(
    folder: Path, snapshots: Snapshots, sensors: np.ndarray, labels: FieldLabels | None = None
) -> None:
    """Write `folder/fields`, unless there are no snapshots. Collective.

    A failed write raises its `OSError` on every rank.
    """
    if not snapshots:
        return
    comm = snapshots.space.mesh.comm
    fields = Path(folder) / "fields"
    piece = local_piece(snapshots.space)
    ranks = np.flatnonzero(comm.allgather(len(piece.cells))).tolist()
    with together(comm):
        fields.mkdir(parents=True, exist_ok=True)
        # Every file repeats the mesh, so it is compressed once.
        fixed = [_array("PointData", "node", piece.nodes), *_geometry(*piece[:3])]
    for index in range(len(snapshots)):
        checkpoint(comm, "Writing fields", index, len(snapshots))
        values = snapshots[index].x.array[piece.dofs].astype(np.float64)
        with together(comm):
            if comm.rank in ranks:
                file = fields / f"u_{index:04}_{comm.rank}.vtu"
                arrays = [_array("PointData", "u", values), *fixed]
                _write_grid(file, len(values), len(piece.cells), arrays)
    with together(comm):
        if comm.rank == 0:
            _write_sensors(fields, sensors, labels or FieldLabels(plain_names(len(sensors))))
            _write_indexes(fields, snapshots.times, ranks)


def restored_snapshots(comm: MPI.Comm, series: Any) -> Snapshots:
    """Snapshots on a new mesh, from the `Series` of the viewer that rank 0 has. Collective.

    The mesh has the field's own element, and so a node for each unknown, in the same place.
    """
    require_communicators(comm)
    points = np.array(series.grid.points if series else np.empty((0, 3)))
    cells = np.array(series.grid.cell_connectivity if series else [], np.int64)
    outline = None
    if series:
        axes = 1 + int(np.flatnonzero(points.any(axis=0)).max())
        outline = series.grid.celltypes[0], cells.size // series.grid.n_cells, axes, series.times
    cell_type, width, axes, times = comm.bcast(outline)
    name = next(name for name, types in _CELL_TYPES.items() if cell_type in types)
    degrees = range(1, MOST_DEGREE + 2)  # synthetic data has one degree more
    degree = next(degree for degree in degrees if lagrange(name, degree).dim == width)
    kind = mesh.to_type(name)
    axes = max(axes, mesh.cell_dim(kind))
    domain = mesh.create_mesh(
        comm,
        cells.reshape(-1, width)[:, cell_perm_vtk(kind, width)],
        lagrange(name, degree, (axes,)),
        np.ascontiguousarray(points[:, :axes]),
        partitioner(comm, mesh.GhostMode.shared_facet),
    )
    space = fem.functionspace(domain, lagrange(name, degree))
    # The number that each unknown has in the files.
    unknowns = space.dofmap.index_map
    geometry = domain.geometry
    nodes = np.empty(unknowns.size_local + unknowns.num_ghosts, dtype=np.int64)
    nodes[space.dofmap.list] = np.asarray(geometry.input_global_indices)[geometry.dofmaps[0]]
    wanted = comm.gather(nodes[: unknowns.size_local])
    values = comm.scatter(wanted and [series.values[owned] for owned in wanted])
    return Snapshots(space, times, list(values.T), np.asarray)
