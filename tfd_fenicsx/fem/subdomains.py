"""Subdomains: the named regions and boundary parts of a mesh, and the measures on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh

from ..errors import InputError, counted, suggestion
from ..expressions.coefficient import Region
from ..problem.boundary import Condition
from ..problem.experiment import Experiment
from ..problem.problem import Problem
from ..runtime.parallel import together

# A radius below this share of the largest is zero but for rounding.
ON_AXIS = 1e-13
# A curved side bulges beyond its cell's nodes by less than this share of the cell.
BULGE = 0.25


def owned_cells(mesh: Mesh) -> np.ndarray:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def bounding_box(mesh: Mesh) -> np.ndarray:
    """The lower and the upper corner, a row each. Collective."""
    return np.column_stack([value_range(mesh.comm, x) for x in mesh.geometry.x.T])


def value_range(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The least and the largest of `values` on any rank. Collective."""
    # MPI's own minimum of a NaN may differ between the ranks.
    ends = np.array(comm.allgather([values.min(initial=np.inf), values.max(initial=-np.inf)]))
    return np.array([ends[:, 0].min(), ends[:, 1].max()])


def largest(comm: MPI.Comm, sizes: np.ndarray, rows: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest of `sizes` on any rank, and the one of `rows` that goes with it. Collective."""
    local = (sizes.max(), rows[sizes.argmax()].tolist()) if sizes.size else (-np.inf, [])
    size, row = max(comm.allgather(local))
    return size, np.array(row)


def position(x: np.ndarray, box: np.ndarray) -> str:
    """A point in words, with enough digits to find it in a mesh far from the origin.

    >>> position(np.array([5000.123456, 1e-17]), np.array([[5000, 0], [5001, 1]]))
    'x = 5000.123, y = 0'
    """
    words = []
    for axis, value, size in zip("xyz", x, box[1] - box[0], strict=False):
        digits = 4 + int(np.log10(max(abs(value) / size, 1))) if size else 4
        words.append(f"{axis} = {value if abs(value) > 1e-9 * size else 0:.{digits}g}")
    return ", ".join(words)


class _Groups:
    """The groups of cells or of facets. `numbers` has the tag of each name or numeral.

    `tags` and `names` are the attributes to read: "cell_tags" and "regions", or those of facets.
    """

    def __init__(self, problem: Problem, tags: str, names: str) -> None:
        mesh = problem.mesh
        self._tags = getattr(problem, tags) or getattr(mesh, tags, None)
        local_numbers = [] if self._tags is None else np.unique(self._tags.values).tolist()
        self.numbers = dict(getattr(mesh, names, {}))
        for number in sorted(set().union(*mesh.comm.allgather(local_numbers))):
            self.numbers.setdefault(str(number), number)
        # Groups that overlap smaller ones have no tag. They go with the mesh's own tags.
        from_file = self._tags is getattr(mesh, tags, None)
        overlapping = getattr(mesh, f"overlapping_{names}", {}) if from_file else {}
        self._untagged = {group.number: group.entities for group in overlapping.values()}
        for name, group in overlapping.items():
            self.numbers[name] = group.number
            self.numbers.setdefault(str(group.number), group.number)

    def find(self, key: Any) -> np.ndarray | None:
        """This rank's entities in a group, ghosts included; None if there is no such group."""
        number = self.numbers.get(str(key))
        if number is None or number in self._untagged:
            return self._untagged.get(number)
        return np.empty(0, dtype=np.int32) if self._tags is None else self._tags.find(number)


class Regions:
    """The named groups of cells."""

    def __init__(self, problem: Problem) -> None:
        self._comm = problem.mesh.comm
        self._groups = _Groups(problem, "cell_tags", "regions")
        self._owned = owned_cells(problem.mesh).size
        self.names = list(self._groups.numbers)

    def cells(self, region: Any, user: str) -> np.ndarray:
        """The owned cells of a region. `user` is the key that names it."""
        cells = self._groups.find(region)
        if cells is None:
            hint = suggestion(str(region), self.names)
            raise InputError(f"{user}: the mesh has no region {region!r}. {hint}")
        return cells[cells < self._owned].astype(np.int32)

    def require_cover(self, user: str, regions: Sequence[Any], least: int) -> None:
        """Refuse `regions` that overlap, or that cover a cell fewer than `least` times."""
        uses = np.zeros(self._owned, dtype=int)
        for region in regions:
            uses[self.cells(region, user)] += 1
        names = ", ".join(self.names) or "none"
        for faulty, fault in (
            (uses > 1, "two values, since the regions overlap."),
            (uses < least, f"no value. Name regions that cover the mesh once. It has: {names}."),
        ):
            count = self._comm.allreduce(int(faulty.sum()))
            if count:
                raise InputError(f"{user}: {counted(count, 'cell has', 'cells have')} {fault}")


class Boundary:
    """The body's surface. The axis of a round body is no part of that. Methods are collective.

    `outer` lists the owned facets on the mesh's boundary, and `nodes` the geometry's nodes on each.
    """

    def __init__(self, problem: Problem) -> None:
        mesh = problem.mesh
        self._mesh = mesh
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        mesh.topology.create_connectivity(dim, dim - 1)
        self.outer = dmesh.exterior_facet_indices(mesh.topology) if dim > 1 else _ends(mesh)
        self.nodes = dmesh.entities_to_geometry(mesh, dim - 1, self.outer)
        self._groups = _Groups(problem, "facet_tags", "faces")
        corners = mesh.geometry.x[self.nodes]
        low, high = bounding_box(mesh)
        slack = 1e-9 * (high - low) + 1e-14 * np.maximum(abs(low), abs(high))
        self._faces = {
            f"{axis}{side}": (abs(corners[..., index] - plane[index]) <= slack[index]).all(axis=1)
            for index, axis in enumerate("xyz"[: mesh.geometry.dim])
            for side, plane in (("min", low), ("max", high))
        }
        off_axis = (corners[..., 0] > ON_AXIS * high[0]).any(axis=1)
        self._surface = off_axis | (problem.coordinates == "cartesian")
        self.names = list(dict.fromkeys(["all", *self._groups.numbers, *self._faces]))

    def facets(self, where: Any, user: str) -> np.ndarray:
        """The facets that `where` names, which must have some. `user` is the key that names it."""
        return self.outer[self._choose(where, user)]

    def divide(self, conditions: Sequence[Condition]) -> list[np.ndarray]:
        """The facets of each condition. One for "all" gets those that no other names."""
        owner = np.full(self.outer.size, -1)
        rest = [c.where == "all" and "all" not in self._groups.numbers for c in conditions]
        for index in np.argsort(rest, kind="stable"):
            condition = conditions[index]
            if rest[index]:
                owner[(owner < 0) & self._surface] = index
                continue
            sealed = not (condition.dirichlet or condition.data or condition.transfer)
            chosen = self._choose(condition.where, condition.name, with_axis=sealed)
            other = self._mesh.comm.allreduce(int(owner[chosen].max(initial=-1)), op=MPI.MAX)
            if other >= 0:
                raise InputError(f"{condition.name} and {conditions[other].name} share facets.")
            owner[chosen] = index
        return [self.outer[owner == index] for index in range(len(conditions))]

    def _any(self, mask: np.ndarray) -> bool:
        return bool(self._mesh.comm.allreduce(int(mask.sum())))

    def _choose(self, where: Any, user: str, with_axis: bool = False) -> np.ndarray:
        """Which of the outer facets `where` names."""
        facets = None if callable(where) else self._groups.find(where)
        if callable(where):
            chosen = self.holds(where, self._mesh.geometry.x[self.nodes], user).all(axis=1)
        elif facets is not None:
            topology = self._mesh.topology
            owned = facets[facets < topology.index_map(topology.dim - 1).size_local]
            if self._any(~np.isin(owned, self.outer)):
                raise InputError(f"{user}: this group has facets inside the domain.")
            chosen = np.isin(self.outer, facets)
        elif str(where) in self.names:
            chosen = self._faces.get(where, self._surface)
        else:
            hint = suggestion(str(where), self.names)
            raise InputError(f"{user}: the mesh has no boundary {where!r}. {hint}")
        if not self._any(chosen):
            raise InputError(f"{user} matches no facet on the boundary of the mesh.")
        if not (with_axis or self._any(chosen & self._surface)):
            raise InputError(
                f"{user} lies at the radius x = 0, which has no area. Start the mesh at the radius "
                "of the well or wire, or use equation.point_sources."
            )
        return chosen & (self._surface | with_axis)

    def holds(self, predicate: Any, points: np.ndarray, user: str) -> np.ndarray:
        """Whether a predicate holds at `points` of shape (facets, points, 3)."""
        with together(self._mesh.comm):
            try:
                inside = np.asarray(predicate(points.reshape(-1, 3).T), dtype=bool)
                return np.broadcast_to(inside, points.size // 3).reshape(points.shape[:2])
            except Exception as error:
                raise InputError(
                    f"The predicate of {user} raised {type(error).__name__}: {error}"
                ) from error


def _ends(mesh: Mesh) -> np.ndarray:
    """The owned vertices that end a 1D mesh. DOLFINx would add those between two ranks."""
    vertices = mesh.topology.index_map(0)
    cells = la.vector(vertices)
    np.add.at(cells.array, mesh.topology.connectivity(1, 0).array[: 2 * owned_cells(mesh).size], 1)
    cells.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(cells.array[: vertices.size_local] == 1).astype(np.int32)


@dataclass(eq=False)
class IntegrationDomain:
    """Cells or outer facets to integrate over.

    `cells` are owned ones, or None for all. For facets, `sides` has each one's number in its cell.
    """

    mesh: Mesh
    cells: np.ndarray | None = None
    sides: np.ndarray | None = None
    block_boxes: Any = field(default=None, init=False)  # once adaptive quadrature has made them

    @property
    def dim(self) -> int:
        return self.mesh.topology.dim - (self.sides is not None)

    @property
    def cell_list(self) -> np.ndarray:
        return owned_cells(self.mesh) if self.cells is None else self.cells

    def measure(self, degree: int | None) -> Any:
        """The UFL measure, with quadrature of this degree or of the one that UFL estimates."""
        metadata = None if degree is None else {"quadrature_degree": degree}
        if self.cells is None:
            return ufl.Measure("dx", self.mesh, metadata=metadata)
        # Always number 0, so that one compiled form serves every region or boundary.
        if self.sides is None:
            return ufl.Measure("dx", self.mesh, 0, metadata, [(0, self.cells)])
        pairs = np.column_stack([self.cells, self.sides]).ravel()
        return ufl.Measure("ds", self.mesh, 0, metadata, [(0, pairs)])

    def rows_of(
        self, dofmap: np.ndarray, element: basix.finite_element.FiniteElement
    ) -> np.ndarray:
        """The entries of an element's `dofmap` that lie on each cell or facet, a row each."""
        rows = dofmap[: self.cell_list.size] if self.cells is None else dofmap[self.cells]
        if self.sides is None:
            return rows
        on_side = np.array(element.entity_closure_dofs[self.dim])
        return np.take_along_axis(rows, on_side[self.sides], axis=1)

    def dofs(self, space: fem.FunctionSpace) -> np.ndarray:
        """The local dofs on each cell or facet, a row each."""
        return self.rows_of(space.dofmap.list, space.element.basix_element)

    def take(self, chosen: np.ndarray) -> "IntegrationDomain":
        sides = None if self.sides is None else self.sides[chosen]
        return IntegrationDomain(self.mesh, self.cell_list[chosen], sides)

    def within(self, region: "IntegrationDomain") -> "IntegrationDomain":
        """The part of this domain that lies in `region`."""
        if region.cells is None:
            return self
        if self.cells is None or region.sides is not None:  # facets lie within their own boundary
            return region
        return self.take(np.isin(self.cells, region.cells))


class Subdomains:
    """The regions and boundary parts that an experiment names. Collective.

    `box` holds the mesh, and `condition_facets` has the facets of each boundary condition.
    """

    def __init__(self, experiment: Experiment) -> None:
        problem = experiment.problem
        equation = experiment.equation
        self._problem = problem
        self.everywhere = IntegrationDomain(problem.mesh)
        self.box = bounding_box(problem.mesh)
        least, most = self.box[:, 0]
        if problem.coordinates != "cartesian" and least < -ON_AXIS * most:
            raise InputError(
                f'coordinates = "{problem.coordinates}" takes x as the radius, but the mesh '
                f"reaches x = {least:.6g}. Mesh only the half with x >= 0."
            )
        for key, regions, least_uses in (
            ("diffusivity", list(equation.diffusivity), 1),
            ("capacity", list(equation.capacity), 1),
            ("initial", list(equation.initial), 1),
            ("velocity", list(equation.velocity), 0),
            ("absorption", list(equation.absorption), 0),
            ("source", list(dict.fromkeys(term.region for term in equation.source)), 0),
        ):
            if None not in regions and (regions or least_uses):
                self.regions.require_cover(key, regions, least_uses)
        conditions = equation.conditions
        self.condition_facets = self.boundary.divide(conditions) if conditions else []

    @cached_property
    def regions(self) -> Regions:
        return Regions(self._problem)

    @cached_property
    def boundary(self) -> Boundary:
        """The boundary, made on demand: finding its facets takes as long as an assembly."""
        return Boundary(self._problem)

    def region(self, region: Region) -> IntegrationDomain:
        if region is None:
            return self.everywhere
        return IntegrationDomain(self._problem.mesh, self.regions.cells(region, "region"))

    def on(self, facets: np.ndarray) -> IntegrationDomain:
        """The domain of these outer facets."""
        mesh = self._problem.mesh
        kind = fem.IntegralType.exterior_facet
        pairs = fem.compute_integration_domains(kind, mesh.topology, facets).reshape(-1, 2)
        return IntegrationDomain(mesh, *pairs.T)
