"""The points of profiles: located in their cells once, and read on any space of that mesh.

`point_evaluation.Points` makes a pass over the mesh for each point, which is the cheaper way for a
few. These are many, so a tree of bounding boxes finds them, and `Points` only those that it misses.
"""

from collections.abc import Sequence
from contextlib import suppress

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from ...errors import Note
from ...problem.sensors import CellPoints
from ..point_evaluation import Points, reference_extent

_INSIDE = 1e-9  # of the reference cell: a point that is no further outside is so by rounding


def _pulled_back(mesh: Mesh, cell: int, points: np.ndarray) -> np.ndarray:
    """The reference coordinates of points near one cell; infinite if they cannot be found."""
    shape = mesh.geometry
    axes = mesh.geometry.dim
    nodes = shape.x[shape.dofmaps[0][cell], :axes]
    # In units of the cell, or the tolerances of DOLFINx would depend on the user's units.
    origin = nodes[0]
    size = np.ptp(nodes, axis=0).max()
    with suppress(RuntimeError):  # Newton's method need not converge outside the cell
        scaled = (points[:, :axes] - origin) / size, (nodes - origin) / size
        return shape.cmaps[0].pull_back(*scaled, tol=1e-12)
    return np.full((len(points), mesh.topology.dim), np.inf)


def _in_own_cells(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point an owned cell that holds it, or -1; and its reference coordinates there."""
    dim = mesh.topology.dim
    cells = np.full(len(points), -1)
    reference = np.zeros((len(points), dim))
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    # Off a surface, a point pulls back to where it would be projected.
    if not owned.size or dim < mesh.geometry.dim:
        return cells, reference
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, dim, entities=owned), points)
    rows = np.repeat(np.arange(len(points)), np.diff(near.offsets))
    order = np.argsort(near.array, kind="stable")
    candidates, firsts = np.unique(near.array[order], return_index=True)
    by_cell = [
        _pulled_back(mesh, cell, points[group])
        for cell, group in zip(candidates, np.split(rows[order], firsts[1:]), strict=False)
    ]
    pulled = np.concatenate([reference[:0], *by_cell])
    inside = (pulled.min(axis=1) >= -_INSIDE) & (reference_extent(mesh, pulled) <= 1 + _INSIDE)
    inside &= ~points[rows[order], mesh.geometry.dim :].any(axis=1)
    at = rows[order][inside]
    cells[at] = near.array[order][inside]
    reference[at] = pulled[inside]
    return cells, reference


def locate(
    mesh: Mesh, points: np.ndarray, titles: Sequence[str]
) -> tuple[CellPoints, np.ndarray, list[Note]]:
    """Find the cells of `points`, of shape (points, 3). Collective.

    A point with a title must lie on the mesh. One with an empty title is left out if it does not.
    Returns the located points, their mask among all, and a warning if one had to be moved.
    """
    comm = mesh.comm
    cells, reference = _in_own_cells(mesh, points)
    owners = np.where(cells >= 0, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owners, op=MPI.MIN)
    notes = []
    missed = [index for index in np.flatnonzero(owners == comm.size).tolist() if titles[index]]
    if missed:
        space = fem.functionspace(mesh, ("Lagrange", 1))
        rest = Points(space, points[missed], [titles[index] for index in missed])
        for index, (rank, home) in zip(missed, rest.homes, strict=True):
            owners[index] = rank
            cells[index] = home.cell
            reference[index] = home.reference.ravel()
        notes = rest.notes[:1]
    on_mesh = owners < comm.size
    owned = owners == comm.rank
    located = CellPoints(
        int(on_mesh.sum()), np.flatnonzero(owned[on_mesh]), cells[owned], reference[owned]
    )
    return located, on_mesh, notes


class ProfileReader:
    """Reads the functions of one space at some points."""

    def __init__(self, space: fem.FunctionSpace, points: CellPoints) -> None:
        self._comm = space.mesh.comm
        self._points = points
        self._dofs = space.dofmap.list[points.cells]
        self._weights = np.zeros(self._dofs.shape)
        if points.cells.size:
            self._weights = space.element.basix_element.tabulate(0, points.reference)[0, :, :, 0]

    def __call__(self, local: np.ndarray) -> np.ndarray:
        """The values of a vector that includes its ghosts. Collective."""
        values = np.zeros(self._points.count)
        values[self._points.indices] = (local[self._dofs] * self._weights).sum(axis=1)
        self._comm.Allreduce(MPI.IN_PLACE, values)
        return values
