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
# A predicate is sampled on a lattice with this many divisions of a facet's edge, which keeps this
# share of the facet away from its rim. The rim may belong to a neighbouring face.
_DIVISIONS = 16
_INSET = 1e-3


def bounding_box(mesh: dmesh.Mesh) -> np.ndarray:
    """The lower and the upper corner, a row each. Collective."""
    return np.column_stack([value_range(mesh.comm, x) for x in mesh.geometry.x.T])


def value_range(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The least and the largest of `values` on any rank. Collective."""
    # MPI's own minimum of a NaN may differ between the ranks.
    ends = np.array(comm.allgather([values.min(initial=np.inf), values.max(initial=-np.inf)]))
    return np.array([ends[:, 0].min(), ends[:, 1].max()])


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
        stated = getattr(problem, tags)
        self._tags = stated if stated is not None else getattr(mesh, tags, None)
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
        if str(key) not in self.numbers:
            return None
        if self.numbers[str(key)] in self._untagged:
            return self._untagged[self.numbers[str(key)]]
        if self._tags is None:
            return np.empty(0, dtype=np.int32)
        return self._tags.find(self.numbers[str(key)])


class Regions:
    """The named groups of cells."""

    def __init__(self, problem: Problem) -> None:
        mesh = problem.mesh
        self._mesh = mesh
        self._groups = _Groups(problem, "cell_tags", "regions")
        self._owned = mesh.topology.index_map(mesh.topology.dim).size_local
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
        comm = self._mesh.comm
        count = comm.allreduce(int(np.count_nonzero(uses > 1)))
        if count:
            cells = counted(count, "cell has", "cells have")
            raise InputError(f"{user}: {cells} two values, since the regions overlap.")
        count = comm.allreduce(int(np.count_nonzero(uses < least)))
        if count:
            cells = counted(count, "cell has", "cells have")
            raise InputError(
                f"{user}: {cells} no value. Name regions that cover the mesh once. "
                f"It has: {', '.join(self.names) or 'none'}."
            )


class Boundary:
    """The owned facets on the body's surface. The axis of a round body is no part of that."""

    def __init__(self, problem: Problem) -> None:
        mesh = problem.mesh
        self._mesh = mesh
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        mesh.topology.create_connectivity(dim, dim - 1)
        self._outer = dmesh.exterior_facet_indices(mesh.topology) if dim > 1 else _ends(mesh)
        self._nodes = dmesh.entities_to_geometry(mesh, dim - 1, self._outer)
        self._corners = mesh.geometry.x[self._nodes]
        self._groups = _Groups(problem, "facet_tags", "faces")
        self._faces = _box_faces(mesh, self._corners)
        self._surface = np.ones(self._outer.size, dtype=bool)
        if problem.coordinates != "cartesian":
            radius = bounding_box(mesh)[1, 0]
            self._surface = (self._corners[..., 0] > ON_AXIS * radius).any(axis=1)
        self.names = list(dict.fromkeys(["all", *self._groups.numbers, *self._faces]))

    def facets(self, where: Any, user: str) -> np.ndarray:
        """The facets that `where` names, which must have some. `user` is the key that names it."""
        return self._outer[self._on_surface(self._choose(where, user), user)]

    def divide(self, conditions: Sequence[Condition]) -> list[np.ndarray]:
        """The facets of each condition. One for "all" gets those that no other names."""
        comm = self._mesh.comm
        owner = np.full(self._outer.size, -1)
        rest = [c.where == "all" and "all" not in self._groups.numbers for c in conditions]
        for index in np.argsort(rest, kind="stable"):
            condition = conditions[index]
            if rest[index]:
                owner[(owner < 0) & self._surface] = index
                continue
            chosen = self._choose(condition.where, condition.name)
            if (
                condition.dirichlet or condition.data or condition.transfer
            ):  # the axis may be sealed
                chosen = self._on_surface(chosen, condition.name)
            other = comm.allreduce(int(owner[chosen].max(initial=-1)), op=MPI.MAX)
            if other >= 0:
                raise InputError(f"{condition.name} and {conditions[other].name} share facets.")
            owner[chosen] = index
        return [self._outer[owner == index] for index in range(len(conditions))]

    def _on_surface(self, chosen: np.ndarray, user: str) -> np.ndarray:
        """The mask `chosen` without the axis of a round body. Some facet must remain."""
        if not self._mesh.comm.allreduce(int((chosen & self._surface).sum())):
            raise InputError(
                f"{user} lies at the radius x = 0, which has no area. Start the mesh at the radius "
                "of the well or wire, or use equation.point_sources."
            )
        return chosen & self._surface

    def _choose(self, where: Any, user: str) -> np.ndarray:
        """Which of the outer facets `where` names."""
        facets = None if callable(where) else self._groups.find(where)
        if callable(where):
            chosen = self._holds(where, self._corners, user).all(axis=1)
        elif facets is not None:
            topology = self._mesh.topology
            owned = facets[facets < topology.index_map(topology.dim - 1).size_local]
            if self._mesh.comm.allreduce(int(np.count_nonzero(~np.isin(owned, self._outer)))):
                raise InputError(f"{user}: this group has facets inside the domain.")
            chosen = np.isin(self._outer, facets)
        elif str(where) in self.names:
            chosen = self._faces.get(where, self._surface)
        else:
            hint = suggestion(str(where), self.names)
            raise InputError(f"{user}: the mesh has no boundary {where!r}. {hint}")
        if not self._mesh.comm.allreduce(int(chosen.sum())):
            raise InputError(f"{user} matches no facet on the boundary of the mesh.")
        return chosen

    def cut_by(self, predicate: Any, user: str) -> tuple[np.ndarray, np.ndarray, float]:
        """Where the rim of a predicate's patch misses the facets of a mesh of simplices.

        Returns the facets that it crosses; whether the predicate holds at each node of the mesh;
        and the crossed facets' area as a share of the patch's, which bounds the error of that.
        """
        corners = self._corners
        kind = basix.cell.subentity_types(self._mesh.basix_cell())[-2][0]
        lattice = basix.create_lattice(kind, _DIVISIONS, basix.LatticeType.equispaced, True)
        lattice = lattice + _INSET * (lattice.mean(axis=0) - lattice)
        sides = corners[:, 1:] - corners[:, :1]
        inside = self._holds(predicate, corners[:, :1] + lattice @ sides, user)
        at_corners = self._holds(predicate, corners, user)
        chosen = at_corners.all(axis=1)
        cut = (inside != chosen[:, None]).any(axis=1)
        areas = np.sqrt(abs(np.linalg.det(sides @ sides.swapaxes(1, 2))))
        doubtful, whole = self._mesh.comm.allreduce(np.array([cut, cut | chosen]) @ areas)
        at_nodes = np.zeros(len(self._mesh.geometry.x), dtype=bool)
        at_nodes[self._nodes] = at_corners
        return self._outer[cut], at_nodes, doubtful / (whole or 1)

    def _holds(self, predicate: Any, points: np.ndarray, user: str) -> np.ndarray:
        """Whether a predicate holds at `points` of shape (facets, points, 3)."""
        with together(self._mesh.comm):
            try:
                inside = np.asarray(predicate(points.reshape(-1, 3).T), dtype=bool)
                return np.broadcast_to(inside, points.size // 3).reshape(points.shape[:2])
            except Exception as error:
                raise InputError(
                    f"The predicate of {user} raised {type(error).__name__}: {error}"
                ) from error


def _ends(mesh: dmesh.Mesh) -> np.ndarray:
    """The owned vertices that end a 1D mesh. DOLFINx would add those between two ranks."""
    topology = mesh.topology
    cells = la.vector(topology.index_map(0))
    np.add.at(
        cells.array, topology.connectivity(1, 0).array[: 2 * topology.index_map(1).size_local], 1
    )
    cells.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(cells.array[: topology.index_map(0).size_local] == 1).astype(np.int32)


def _box_faces(mesh: dmesh.Mesh, corners: np.ndarray) -> dict[str, np.ndarray]:
    """For "xmin" to "zmax", which of the facets with these `corners` lie on that face."""
    low, high = bounding_box(mesh)
    slack = 1e-9 * (high - low) + 1e-14 * np.maximum(abs(low), abs(high))
    return {
        f"{'xyz'[axis]}{side}": np.all(abs(corners[..., axis] - plane[axis]) <= slack[axis], axis=1)
        for axis in range(mesh.geometry.dim)
        for side, plane in (("min", low), ("max", high))
    }


@dataclass(eq=False)
class IntegrationDomain:
    """Cells or outer facets to integrate over.

    `cells` are owned ones, or None for all. For facets, `sides` has each one's number in its cell.
    """

    mesh: Mesh
    cells: np.ndarray | None = None
    sides: np.ndarray | None = None
    outline: Any = field(default=None, init=False)  # boxes around it, once quadrature has made them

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

    def facet_dofs(self, space: fem.FunctionSpace) -> np.ndarray:
        """The local dofs on each facet, a row each."""
        assert self.cells is not None and self.sides is not None
        element = space.element.basix_element
        on_side = np.array(element.entity_closure_dofs[self.mesh.topology.dim - 1])
        return space.dofmap.list[self.cells[:, None], on_side[self.sides]]

    def within(self, region: "IntegrationDomain") -> "IntegrationDomain":
        """The part of this domain that lies in `region`."""
        if region.cells is None:
            return self
        if self.cells is None or region.sides is not None:  # facets lie within their own boundary
            return region
        kept = np.isin(self.cells, region.cells)
        return IntegrationDomain(
            self.mesh, self.cells[kept], None if self.sides is None else self.sides[kept]
        )


class Subdomains:
    """The regions and boundary parts that an experiment names. Collective.

    `condition_facets` has the facets of each boundary condition.
    """

    def __init__(self, experiment: Experiment, box: np.ndarray) -> None:
        self._problem = experiment.problem
        equation = experiment.equation
        self.everywhere = IntegrationDomain(self._problem.mesh)
        self.box = box
        self._require_radius()
        for key, regions, least in (
            ("diffusivity", list(equation.diffusivity), 1),
            ("capacity", list(equation.capacity), 1),
            ("initial", list(equation.initial), 1),
            ("velocity", list(equation.velocity), 0),
            ("absorption", list(equation.absorption), 0),
            ("source", list(dict.fromkeys(term.region for term in equation.source)), 0),
        ):
            if None not in regions and (regions or least):
                self.regions.require_cover(key, regions, least)
        self.condition_facets = (
            self.boundary.divide(equation.conditions) if equation.conditions else []
        )

    def _require_radius(self) -> None:
        coordinates = self._problem.coordinates
        least = self.box[0, 0]
        most = self.box[1, 0]
        if coordinates != "cartesian" and least < -ON_AXIS * most:
            raise InputError(
                f'coordinates = "{coordinates}" takes x as the radius, but the mesh reaches '
                f"x = {least:.6g}. Mesh only the half with x >= 0."
            )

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
