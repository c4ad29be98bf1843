"""The forms' quadrature points, with the basis functions there: all of them, or a few thousand."""

from dataclasses import dataclass

import basix
import numpy as np
from scipy import sparse

from .coefficients import volume_factor
from .subdomains import IntegrationDomain
from .system import System

# Points in a draw: dozens for each shape that a reduced model can hold, and few enough to evaluate
# at every step of its training.
_DRAWN = 4096


@dataclass(frozen=True, eq=False)
class QuadraturePoints:
    """Points of one integration domain. The methods are collective.

    Attributes:
        positions: those of all ranks, of shape (3, points).
        weights: the share of the body's volume or surface at each of those.
        dofs: the local dofs of the cell of each of this rank's points, of shape (points, dofs).
        tables: the basis functions at this rank's points, and then their derivative by each
            coordinate: of shape (1 + axes, points, dofs).
    """

    system: System
    positions: np.ndarray
    weights: np.ndarray
    dofs: np.ndarray
    tables: np.ndarray

    @classmethod
    def within(
        cls, system: System, domain: IntegrationDomain, interest: np.ndarray | None = None
    ) -> "QuadraturePoints":
        """All the points; or, given the `interest` of each dof, a draw with half where that is."""
        mesh = system.mesh
        dofmap = system.space.dofmap.list
        cells = domain.cells
        if cells is None:
            cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
        degree = system.forms.symbols.quadrature_degree
        rules, weights, tangents = _rules(mesh.basix_cell(), degree, domain.sides is not None)
        odds = None if interest is None else system.ghosted(interest)[dofmap[cells]].max(axis=1)
        entity, point = _draw(system, cells.size, weights.size, odds)
        cells = cells[entity]
        side = np.zeros_like(entity) if domain.sides is None else domain.sides[entity]

        cmap = mesh.geometry.cmaps[0]
        variant = basix.LagrangeVariant(cmap.variant)
        shape = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)
        geometry = _tabulated(shape, rules)[:, side, point]
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        positions = np.einsum("pn,pnx->px", geometry[0], nodes)
        jacobians = np.einsum("rpn,pnx->pxr", geometry[1:], nodes[..., : mesh.geometry.dim])
        spans = jacobians @ tangents[side]
        sizes = np.sqrt(np.linalg.det(spans.swapaxes(1, 2) @ spans))
        sizes *= volume_factor(system.problem.coordinates, positions[:, 0])

        basis = _tabulated(system.space.element.basix_element, rules)[:, side, point]
        gradients = np.einsum("rpd,prx->xpd", basis[1:], np.linalg.pinv(jacobians))
        return cls(
            system,
            system.joined(positions).T.copy(),
            system.joined(weights[point] * sizes),
            dofmap[cells],
            np.concatenate([basis[:1], gradients]),
        )

    @classmethod
    def at_nodes(cls, system: System, dofs: np.ndarray, drawn: bool) -> "QuadraturePoints":
        """The nodes of these owned dofs, or a draw from them, each with a weight of 1."""
        dofs = dofs[_draw(system, dofs.size, 1, np.zeros(dofs.size) if drawn else None)[0]]
        positions = system.joined(system.nodes(dofs)).T.copy()
        weights = np.ones(positions.shape[1])
        return cls(system, positions, weights, dofs[:, None], np.ones((1, dofs.size, 1)))

    def read(self, vectors: np.ndarray, table: int = 0) -> np.ndarray:
        """Finite element functions at the points, or one of their derivatives: a row for each."""
        values = np.empty((len(self.dofs), len(vectors)))
        for column, vector in enumerate(vectors):
            values[:, column] = np.vecdot(
                self.system.ghosted(vector)[self.dofs], self.tables[table]
            )
        return self.system.joined(values).T

    def matrix(self, table: int = 0) -> sparse.csr_array:
        """What `read` does, as a matrix on all the dofs of all ranks."""
        system = self.system
        numbers = system.space.dofmap.index_map.local_to_global(self.dofs.ravel().astype(np.int32))
        entries = system.joined(self.tables[table].ravel())
        count = self.weights.size
        rows = np.repeat(np.arange(count), entries.size // max(count, 1))
        return sparse.csr_array(
            (entries, (rows, system.joined(numbers))), (count, system.facts.dofs)
        )


def _tabulated(element: basix.finite_element.FiniteElement, rules: np.ndarray) -> np.ndarray:
    """The values and first derivatives, of shape (1 + axes, rules, points, dofs)."""
    tables = [element.tabulate(1, np.ascontiguousarray(points))[..., 0] for points in rules]
    return np.stack(tables, axis=1)


def _rules(cell: basix.CellType, degree: int, on_facets: bool) -> tuple[np.ndarray, ...]:
    """The quadrature rule of the reference cell, or that of each of its facets.

    Returns the points, of shape (rules, points, axes); their weights; and for each rule the vectors
    that span its cell or facet, as columns.
    """
    corners = np.asarray(basix.geometry(cell))
    dim = corners.shape[1]
    if not on_facets:
        points, weights = basix.make_quadrature(cell, degree)
        return np.asarray(points)[None], np.asarray(weights), np.eye(dim)[None]
    if dim == 1:
        return corners[:, None], np.ones(1), np.empty((2, 1, 0))
    points, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[dim - 1][0], degree)
    facets = corners[np.array(basix.topology(cell)[dim - 1])]
    edges = facets[:, 1:dim] - facets[:, :1]
    return facets[:, :1] + points @ edges, np.asarray(weights), edges.swapaxes(1, 2)


def _draw(
    system: System, entities: int, points: int, odds: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of an entity and one of its points: all, or with `odds` this rank's share of a draw."""
    total = system.sum(entities)
    if odds is None or total * points <= _DRAWN:
        return np.divmod(np.arange(entities * points), points)
    shares = np.full(entities, 1 / total)
    all_odds = system.sum(odds.sum())
    if all_odds > 0:
        shares = (shares + odds / all_odds) / 2
    # Even strides through the running sum cover a mesh more evenly than free draws do.
    edges = _DRAWN * np.r_[0, np.cumsum(shares)]
    random = np.random.default_rng(0)
    marks = np.arange(int(edges[-1]), dtype=float)
    chosen = np.searchsorted(edges, marks + random.random(marks.size), side="right") - 1
    return np.divmod(np.unique(chosen * points + random.integers(points, size=marks.size)), points)
