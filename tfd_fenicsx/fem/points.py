"""Points of the mesh, located once, as sparse rows.

The points of profiles: located in their cells once, and read on any space of that mesh.

`point_evaluation.Points` makes a pass over the mesh for each point, which is the cheaper way for a
few. These are many, so a tree of bounding boxes finds them, and `Points` only those that it misses.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..errors import InputError, Note
from ..expressions.coefficient import Coefficient
from ..problem.sensors import CellPoints
from ..runtime.parallel import together
from .jit import compile_expression
from .quadrature.simplices import BULGE
from .subdomains import bounding_box

# A point outside the mesh is moved onto it from up to this share of its cell, which allows for the
# chord of a curved boundary; but always from the first share of the domain's diameter, which allows
# for rounded coordinates, and never from beyond the second.
_REACH = 0.1
_LEAST_REACH = 2e-4
_MOST_REACH = 1e-2
# Distances below this share of a cell are rounding.
_TOUCHING = 1e-9


class _Home(NamedTuple):
    """A cell near a point. `outside` is how far the point is beyond the reference cell."""

    distance: float
    outside: float
    cell: int
    size: float
    nearest: np.ndarray
    reference: np.ndarray


def reference_extent(mesh: Mesh, reference: np.ndarray) -> np.ndarray:
    """A norm of each row of reference coordinates that is at most 1 in the reference cell."""
    return reference.sum(axis=-1) if mesh.ufl_cell().is_simplex else reference.max(axis=-1)


class Points:
    """Points of the closed domain. Each belongs to one cell on one rank.

    `dofs` and `weights` have a row per point, of local dofs (ghosts too) and their basis
    functions' values. The weights are zero on every rank but the owner. `homes` has each point's
    rank and cell.
    """

    def __init__(self, space: fem.FunctionSpace, points: ArrayLike, titles: Sequence[str]) -> None:
        mesh = space.mesh
        self._mesh = mesh
        self.positions = np.array(points, dtype=float).reshape(-1, 3)
        self.notes: list[Note] = []
        self.dofs = np.zeros((len(titles), space.dofmap.list.shape[1]), dtype=np.int32)
        self.weights = np.zeros(self.dofs.shape)
        self.homes: list[tuple[int, _Home]] = []
        if not titles:
            return
        dim = mesh.topology.dim
        sizes = mesh.h(dim, np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32))
        box = bounding_box(mesh)
        for index, (point, title) in enumerate(zip(self.positions, titles, strict=True)):
            candidates = mesh.comm.allgather(self._nearest(point, sizes))
            rank = min(range(len(candidates)), key=lambda r: candidates[r][:2])
            home = candidates[rank]
            self.homes.append((rank, home))
            if home.distance > 0:
                self._move(point, home, f"{title} at {point[: mesh.geometry.dim].tolist()}", box)
            if rank == mesh.comm.rank:
                self.dofs[index] = space.dofmap.cell_dofs(home.cell)
                element = space.element.basix_element
                self.weights[index] = element.tabulate(0, home.reference).ravel()

    def _move(self, point: np.ndarray, home: _Home, title: str, box: np.ndarray) -> None:
        diameter = float(np.linalg.norm(box[1] - box[0]))
        reach = np.clip(_REACH * home.size, _LEAST_REACH * diameter, _MOST_REACH * diameter)
        if home.distance > reach:
            axes = self._mesh.geometry.dim
            low, high = box[:, :axes].tolist()
            hint = "check the point and its units."
            if axes == 1 and point[1:].any():
                title = f"{title.rpartition(' at ')[0]} at {np.trim_zeros(point, 'b').tolist()}"
                hint = (
                    "this is one point with two coordinates or more. For several points in 1D, "
                    f"write {[[x] for x in np.trim_zeros(point, 'b').tolist()]}."
                )
            raise InputError(
                f"{title} is outside the mesh, at a distance of {home.distance:.3g}. "
                f"The mesh spans {low} to {high}; {hint}"
            )
        point[:] = home.nearest
        self.notes.append(
            Note("moved-point", f"{title} is {home.distance:.2g} outside the mesh; moved onto it.")
        )

    def _nearest(self, point: np.ndarray, sizes: np.ndarray) -> _Home:
        """The owned cell nearest to `point`."""
        best = _Home(np.inf, np.inf, -1, 0.0, point, point)
        if not sizes.size:
            return best
        shape = self._mesh.geometry
        nodes = shape.dofmaps[0][: sizes.size]
        slack = BULGE if shape.cmaps[0].degree > 1 else _TOUCHING
        away = np.linalg.norm(shape.x - point, axis=1)[nodes[:, 0]]
        candidates = np.flatnonzero(away - (1.01 + slack) * sizes <= away.min())
        corners = shape.x[nodes[candidates]] - point
        gaps = np.linalg.norm(np.maximum(0, np.maximum(corners.min(1), -corners.max(1))), axis=1)
        gaps -= slack * sizes[candidates]
        for k in np.argsort(gaps, kind="stable"):
            if gaps[k] > best.distance:
                break
            size = sizes[candidates[k]]
            # In units of the cell, or the tolerances of DOLFINx would depend on the user's units.
            for offset, reference in self._approaches(corners[k] / size):
                distance = float(np.linalg.norm(offset))
                # A warped cell is smaller than the hull of its nodes, so hulls overlap.
                outside = max(
                    -reference.min(), reference_extent(self._mesh, reference).item() - 1, _TOUCHING
                )
                key = (distance * size if distance > _TOUCHING else 0.0, outside)
                if key < best[:2]:
                    best = _Home(*key, int(candidates[k]), size, point + size * offset, reference)
        return best

    def _approaches(self, nodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Points of a cell that are near the origin, each with its reference coordinates."""
        dim = self._mesh.geometry.dim
        cmap = self._mesh.geometry.cmaps[0]
        flat = np.ascontiguousarray(nodes[:, :dim])
        offset = geometry.compute_distance_gjk(nodes, np.zeros((1, 3)))
        with suppress(RuntimeError):  # Newton's method need not converge outside the cell
            yield offset, cmap.pull_back(offset[None, :dim].copy(), flat, tol=1e-12)
        if cmap.degree > 1:  # the cell may reach beyond the hull of its nodes
            with suppress(RuntimeError):
                reference = np.maximum(cmap.pull_back(np.zeros((1, dim)), flat, tol=1e-12), 0)
                reference /= max(reference_extent(self._mesh, reference).item(), 1)
                yield np.r_[cmap.push_forward(reference, flat)[0], nodes[0, dim:]], reference

    def __len__(self) -> int:
        return len(self.positions)

    def read(self, local: np.ndarray) -> np.ndarray:
        """This rank's part of the values of a vector that includes its ghosts."""
        return (local[self.dofs] * self.weights).sum(1) if local.size else np.zeros(len(self))

    def within(self, cells: np.ndarray | None) -> np.ndarray:
        """Which points lie in these owned cells; None is all of them. Collective."""
        if cells is None:
            return np.ones(len(self), dtype=bool)
        comm = self._mesh.comm
        inside = [rank == comm.rank and home.cell in cells for rank, home in self.homes]
        return comm.allreduce(np.array(inside, dtype=int)) > 0

    def evaluate(self, given: Coefficient, chosen: np.ndarray, **arguments: Any) -> np.ndarray:
        """A coefficient's exact values at the `chosen` points, and zero at the rest. Collective."""
        comm = self._mesh.comm
        values = np.zeros(len(self))
        if given.expression is None:
            if "u" in arguments:
                arguments["u"] = arguments["u"][chosen]
            with together(comm):
                if chosen.any():
                    values[chosen] = given(x=self.positions[chosen].T, **arguments)
            return values
        for index in np.flatnonzero(chosen):
            rank, home = self.homes[index]
            compiled = compile_expression(comm, given.expression, home.reference)
            if rank == comm.rank:
                values[index] = compiled.eval(self._mesh, np.array([home.cell], np.int32)).item()
        return comm.allreduce(values)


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
