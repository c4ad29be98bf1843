"""Make saved fields DOLFINx functions again, on a mesh that is rebuilt from their cells."""

from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from ...fem.snapshots import Snapshots
from ...runtime.limits import require_communicators
from ..meshes.partition import partitioner

# For each kind of cell, VTK's linear, quadratic and Lagrange types.
_VTK_TYPES = {
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 29, 72),
}
_DEGREES = (1, 2, 3)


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
    own = None if saved is None else (saved.without_cells(), saved.points.any(axis=0))
    outline, used = comm.bcast(own, root=0)
    saved = outline if saved is None else saved
    name = next(name for name, types in _VTK_TYPES.items() if saved.cell_type in types)
    width = saved.cells.shape[1]
    degree = next(p for p in _DEGREES if basix.ufl.element("Lagrange", name, p).dim == width)
    kind = dolfinx.mesh.to_type(name)
    axes = max(dolfinx.mesh.cell_dim(kind), 1 + int(np.flatnonzero(used).max()))
    cells = saved.cells[:, cell_perm_vtk(kind, width)].astype(np.int64)
    mesh = dolfinx.mesh.create_mesh(
        comm,
        cells,
        basix.ufl.element("Lagrange", name, degree, shape=(axes,)),
        np.ascontiguousarray(saved.points[:, :axes]),
        partitioner(comm, dolfinx.mesh.GhostMode.shared_facet),
    )
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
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
