"""Points of the mesh, located once, as sparse rows."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..errors import InputError, Note
from ..expressions.coefficient import Coefficient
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
