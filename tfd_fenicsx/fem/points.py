"""Points of the mesh: located in their cells once, and read on any space of that mesh."""

from collections.abc import Iterable, Iterator, Sequence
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
from .jit import evaluate_expression
from .subdomains import BULGE, bounding_box, owned_cells

# A point outside the mesh is moved onto it from up to this share of its cell, which allows for the
# chord of a curved boundary; but always from the first share of the domain's diameter, which allows
# for rounded coordinates, and never from beyond the second.
_REACH = 0.1
_LEAST_REACH = 2e-4
_MOST_REACH = 1e-2
# Distances below this share of a cell are rounding.
_TOUCHING = 1e-9
# A tree of bounding boxes costs about as much as this many passes over the mesh.
_FEW = 100
# A point on a side between cells belongs to the cell that it would enter by this step, in units of
# the cell. So the choice depends on neither the cells' order nor the ranks. No side of a regular
# mesh runs along this direction.
STEP = -1e-6 * np.array([1.0, 0.73, 0.41])


class _Home(NamedTuple):
    """A cell near a point. The best has the least `distance`, then `outside`, then `overstep`."""

    distance: float
    outside: float
    overstep: float
    cell: int
    size: float
    nearest: np.ndarray
    reference: np.ndarray


class Points:
    """Points of the closed domain. Each belongs to one cell on one rank. Collective.

    A point with a title must lie on the mesh, or near enough to be moved onto it. One with an empty
    title is left out if it does not.

    Attributes:
        positions: of shape (points, 3), after any move.
        notes: a warning for each move.
        on_mesh: which points are not left out.
        located: this rank's share of those.
    """

    def __init__(self, mesh: Mesh, points: ArrayLike, titles: Sequence[str]) -> None:
        comm = mesh.comm
        self._mesh = mesh
        self.positions = np.array(points, dtype=float).reshape(-1, 3)
        self.notes: list[Note] = []
        cells = np.full(len(titles), -1, dtype=np.int32)
        reference = np.zeros((len(titles), mesh.topology.dim))
        oversteps = np.full(len(titles), np.inf)
        if len(titles) > _FEW or not all(titles):
            for cell, nodes, rows in _candidates(mesh, self.positions):
                pulled = _pulled_back(mesh, nodes, self.positions[rows])
                inside = _outside(mesh, pulled) <= _TOUCHING
                if not inside.any():
                    continue
                overstep = _overstep(mesh, nodes, self.positions[rows])
                better = inside & (overstep < oversteps[rows])
                cells[rows[better]] = cell
                reference[rows[better]] = pulled[better]
                oversteps[rows[better]] = overstep[better]
        least = oversteps.copy()
        comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        owners = np.where((cells >= 0) & (oversteps == least), comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, owners, op=MPI.MIN)
        missed = [row for row, title in enumerate(titles) if title and owners[row] == comm.size]
        sizes = mesh.h(mesh.topology.dim, owned_cells(mesh)) if missed else np.empty(0)
        for index in missed:
            homes = comm.allgather(_nearest(mesh, self.positions[index], sizes))
            owners[index] = min(range(comm.size), key=lambda rank: homes[rank][:3])
            home = homes[owners[index]]
            if home.distance > 0:
                self._move(self.positions[index], home, titles[index])
            cells[index] = home.cell
            reference[index] = home.reference
        self.on_mesh = owners < comm.size
        owned = owners == comm.rank
        indices = np.flatnonzero(owned[self.on_mesh])
        self.located = CellPoints(int(self.on_mesh.sum()), indices, cells[owned], reference[owned])

    def _move(self, point: np.ndarray, home: _Home, title: str) -> None:
        axes = self._mesh.geometry.dim
        low, high = bounding_box(self._mesh)[:, :axes]
        diameter = np.linalg.norm(high - low)
        shown = point[:axes].tolist()
        reach = np.clip(_REACH * home.size, _LEAST_REACH * diameter, _MOST_REACH * diameter)
        if home.distance > reach:
            hint = "check the point and its units."
            if axes == 1 and point[1:].any():
                shown = np.trim_zeros(point, "b").tolist()
                hint = (
                    "this is one point with two coordinates or more. For several points in 1D, "
                    f"write {[[x] for x in shown]}."
                )
            raise InputError(
                f"{title} at {shown} is outside the mesh, at a distance of {home.distance:.3g}. "
                f"The mesh spans {low.tolist()} to {high.tolist()}; {hint}"
            )
        point[:] = home.nearest
        text = f"{title} at {shown} is {home.distance:.2g} outside the mesh; moved onto it."
        self.notes.append(Note("moved-point", text))

    def __len__(self) -> int:
        return len(self.positions)

    def within(self, cells: np.ndarray | None) -> np.ndarray:
        """Which points lie in these owned cells; None is all of them."""
        if cells is None:
            return np.ones(len(self), dtype=bool)
        inside = np.zeros(len(self))
        inside[self.located.indices] = np.isin(self.located.cells, cells)
        return self._mesh.comm.allreduce(inside) > 0

    def evaluate(self, given: Coefficient, chosen: np.ndarray, **arguments: Any) -> np.ndarray:
        """A coefficient's exact values at the `chosen` points, and zero at the rest."""
        comm = self._mesh.comm
        values = np.zeros(len(self))
        if given.expression is None:
            if "u" in arguments:
                arguments["u"] = arguments["u"][chosen]
            with together(comm):
                if chosen.any():
                    values[chosen] = given(x=self.positions[chosen].T, **arguments)
            return values
        located = self.located
        for index in np.flatnonzero(chosen):
            mine = located.indices == index  # all ranks must compile for the same point
            point = comm.allreduce(located.reference[mine].sum(axis=0, keepdims=True))
            cells = located.cells[mine]
            values[index] = evaluate_expression(self._mesh, given.expression, point, cells).sum()
        return comm.allreduce(values)


class PointReader:
    """Reads the functions of one space at located points."""

    def __init__(self, space: fem.FunctionSpace, located: CellPoints) -> None:
        self._comm = space.mesh.comm
        self._located = located
        self._dofs = space.dofmap.list[located.cells]
        self._weights = space.element.basix_element.tabulate(0, located.reference)[0, :, :, 0]

    def row(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The local dofs and their weights for one point. Other ranks than its own have none."""
        mine = self._located.indices == index
        return self._dofs[mine], self._weights[mine]

    def part(self, local: np.ndarray) -> np.ndarray:
        """The values of a vector that includes its ghosts; zero at other ranks' points."""
        values = np.zeros(self._located.count)
        values[self._located.indices] = np.vecdot(local[self._dofs], self._weights)
        return values

    def __call__(self, local: np.ndarray) -> np.ndarray:
        """The values at all the points. Collective."""
        return self._comm.allreduce(self.part(local))


def _extent(mesh: Mesh, reference: np.ndarray) -> np.ndarray:
    """A norm of each row of reference coordinates that is at most 1 in the reference cell."""
    return reference.sum(axis=-1) if mesh.ufl_cell().is_simplex else reference.max(axis=-1)


def _outside(mesh: Mesh, reference: np.ndarray) -> np.ndarray:
    """How far each row of reference coordinates lies beyond the reference cell, over all sides."""
    beyond_unit_box = abs(reference - reference.clip(0, 1)).sum(axis=-1)
    return beyond_unit_box + np.maximum(_extent(mesh, reference) - 1, 0)


def _overstep(mesh: Mesh, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far `STEP` takes points out of the cell with these nodes, per unit of its length."""
    size = np.ptp(nodes, axis=0).max()
    return _outside(mesh, _pulled_back(mesh, nodes, points + size * STEP)) / size


def _pulled_back(mesh: Mesh, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The reference coordinates of points near the cell with these nodes; NaN if not found."""
    # In units of the cell, or the tolerances of DOLFINx would depend on the user's units.
    size = np.ptp(nodes, axis=0).max()
    scaled = ((x - nodes[0])[:, : mesh.geometry.dim] / size for x in (points, nodes))
    with suppress(RuntimeError):  # Newton's method need not converge outside the cell
        return mesh.geometry.cmaps[0].pull_back(*scaled, tol=1e-12)
    return np.full((len(points), mesh.topology.dim), np.nan)


def _candidates(mesh: Mesh, points: np.ndarray) -> Iterable[tuple[int, np.ndarray, np.ndarray]]:
    """The owned cells whose boxes hold points: each with its nodes, and those points' rows."""
    dim = mesh.topology.dim
    owned = owned_cells(mesh)
    # Off a surface, a point pulls back to where it would be projected.
    if not owned.size or dim < mesh.geometry.dim:
        return ()
    padding = _TOUCHING * np.ptp(mesh.geometry.x, axis=0).max()
    tree = geometry.bb_tree(mesh, dim, entities=owned, padding=padding)
    near = geometry.compute_collisions_points(tree, points)
    order = np.argsort(near.array, kind="stable")
    by_cell = np.repeat(np.arange(len(points)), np.diff(near.offsets))[order]
    cells, firsts = np.unique(near.array[order], return_index=True)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    return zip(cells, corners, np.split(by_cell, firsts[1:]), strict=False)


def _nearest(mesh: Mesh, point: np.ndarray, sizes: np.ndarray) -> _Home:
    """The nearest to `point` of the owned cells, which have these `sizes`."""
    best = _Home(np.inf, np.inf, np.inf, -1, 0.0, point, point)
    if not sizes.size:
        return best
    x = mesh.geometry.x
    nodes = mesh.geometry.dofmaps[0][: sizes.size]
    slack = BULGE if mesh.geometry.cmaps[0].degree > 1 else _TOUCHING
    away = np.linalg.norm(x - point, axis=1)[nodes[:, 0]]
    candidates = np.flatnonzero(away - (1.01 + slack) * sizes <= away.min())
    corners = x[nodes[candidates]] - point
    gaps = np.linalg.norm(np.maximum(0, np.maximum(corners.min(1), -corners.max(1))), axis=1)
    gaps -= slack * sizes[candidates]
    for k in np.argsort(gaps, kind="stable"):
        if gaps[k] > best.distance:
            break
        size = sizes[candidates[k]]
        for offset, reference in _approaches(mesh, corners[k] / size):
            distance = float(np.linalg.norm(offset))
            # A warped cell is smaller than the hull of its nodes, so hulls overlap.
            outside = max(_outside(mesh, reference).item(), _TOUCHING)
            overstep = _overstep(mesh, corners[k], size * offset[None]).item()
            key = (distance * size if distance > _TOUCHING else 0.0, outside, overstep)
            if np.isfinite(reference).all() and key < best[:3]:
                best = _Home(*key, int(candidates[k]), size, point + size * offset, reference)
    return best


def _approaches(mesh: Mesh, nodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Points of the cell with these nodes that are near the origin, with reference coordinates."""
    origin = np.zeros((1, 3))
    offset = geometry.compute_distance_gjk(nodes, origin)
    yield offset, _pulled_back(mesh, nodes, offset[None])
    cmap = mesh.geometry.cmaps[0]
    if cmap.degree > 1:  # the cell may reach beyond the hull of its nodes
        reference = np.maximum(_pulled_back(mesh, nodes, origin), 0)
        reference /= np.maximum(_extent(mesh, reference), 1)
        yield cmap.push_forward(reference, nodes)[0], reference
