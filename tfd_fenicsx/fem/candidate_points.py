"""Candidate points for empirical interpolation: a few thousand, however fine the mesh is."""

from dataclasses import dataclass

import basix
import numpy as np

from .assembly import Assembler
from .subdomains import IntegrationDomain
from .system import System

# Dozens for each shape that a reduced model can hold, and few enough to evaluate at every step.
_COUNT = 4096


@dataclass(frozen=True, eq=False)
class CandidatePoints:
    """Points of one integration domain, and the rows that evaluate a function at them.

    `positions`, of shape (3, n), are those of all ranks. `dofs` and `weights` are this one's.
    """

    assembler: Assembler
    positions: np.ndarray
    dofs: np.ndarray
    weights: np.ndarray

    @classmethod
    def within(
        cls, system: System, domain: IntegrationDomain, interest: np.ndarray | None = None
    ) -> "CandidatePoints":
        """The quadrature points, or a draw with half where `interest` is. Collective."""
        mesh = system.mesh
        dofmap = system.space.dofmap.list
        cells = domain.cells
        sides = domain.sides
        if cells is None:
            cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
        rules = _rules(mesh.basix_cell(), system.forms.symbols.quadrature_degree, sides is not None)
        odds = None if interest is None else system.ghosted(interest)[dofmap[cells]].max(axis=1)
        entity, point = _draw(system, cells.size, rules.shape[1], odds)
        cells = cells[entity]
        reference = rules[0 if sides is None else sides[entity], point]
        cmap = mesh.geometry.cmaps[0]
        shape = basix.create_element(
            basix.ElementFamily.P,
            mesh.basix_cell(),
            cmap.degree,
            basix.LagrangeVariant(cmap.variant),
        )
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        positions = np.einsum("ij,ijk->ik", _tabulated(shape, reference), nodes)
        weights = _tabulated(system.space.element.basix_element, reference)
        return cls(system, _joined(system, positions).T.copy(), dofmap[cells], weights)

    @classmethod
    def at_nodes(cls, system: System, dofs: np.ndarray) -> "CandidatePoints":
        """The nodes of these owned dofs, or a draw from them. Collective."""
        dofs = dofs[_draw(system, dofs.size, 1, None)[0]]
        positions = _joined(system, system.nodes(dofs)).T.copy()
        return cls(system, positions, dofs[:, None], np.ones((dofs.size, 1)))

    def read(self, vectors: np.ndarray) -> np.ndarray:
        """The values of finite element functions, a row each. Collective."""
        values = np.empty((len(self.dofs), len(vectors)))
        for column, vector in enumerate(vectors):
            values[:, column] = (self.assembler.ghosted(vector)[self.dofs] * self.weights).sum(1)
        return _joined(self.assembler, values).T


def _joined(assembler: Assembler, rows: np.ndarray) -> np.ndarray:
    return np.concatenate(assembler.comm.allgather(rows))


def _tabulated(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    if not len(points):
        return np.empty((0, element.dim))
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


def _rules(cell: basix.CellType, degree: int, on_facets: bool) -> np.ndarray:
    """The reference cell's quadrature points, or each facet's: of shape (rules, points, axes)."""
    if not on_facets:
        return np.asarray(basix.make_quadrature(cell, degree)[0])[None]
    corners = np.asarray(basix.geometry(cell))
    dim = corners.shape[1]
    if dim == 1:
        return corners[:, None]
    points = basix.make_quadrature(basix.cell.subentity_types(cell)[dim - 1][0], degree)[0]
    facets = (corners[vertices] for vertices in basix.topology(cell)[dim - 1])
    return np.array([facet[0] + points @ (facet[1:dim] - facet[0]) for facet in facets])


def _draw(
    assembler: Assembler, entities: int, points: int, odds: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of an entity and one of its points. Each rank draws its share."""
    total = assembler.sum(entities)
    if total * points <= _COUNT:
        return np.divmod(np.arange(entities * points), points)
    shares = np.full(entities, 1 / total)
    if odds is not None and (whole := assembler.sum(odds.sum())) > 0:
        shares = (shares + odds / whole) / 2
    # Even strides through the running sum cover a mesh more evenly than free draws do.
    edges = _COUNT * np.r_[0, np.cumsum(shares)]
    random = np.random.default_rng(0)
    marks = np.arange(int(edges[-1]), dtype=float)
    chosen = np.searchsorted(edges, marks + random.random(marks.size), side="right") - 1
    return np.divmod(np.unique(chosen * points + random.integers(points, size=marks.size)), points)
