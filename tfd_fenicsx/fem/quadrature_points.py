"""The forms' quadrature points, with the basis functions there: all of them, or a few thousand."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .quadrature.simplices import Entities, Pieces, reference_rule, tabulate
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
        dofs: the local dofs of the cell or facet of each of this rank's points, a row each.
        tables: the basis functions at this rank's points, and then their derivative by each
            coordinate: of shape (1 + axes, points, dofs). On facets those are tangential.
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
        entities = Entities(domain, system.problem.coordinates)
        degree = system.quadrature.degree
        points = reference_rule(entities.kind, degree)[0]
        dofs = domain.dofs(system.space)
        odds = None if interest is None else system.ghosted(interest)[dofs].max(axis=1)
        entity, point = _draw(system, entities.count, len(points), odds)
        ids, row = np.unique(entity, return_inverse=True)
        rule = entities.rule(Pieces(ids), degree)
        inverses = np.linalg.pinv(entities.tangents(Pieces(ids), points))
        inverses = np.broadcast_to(inverses, (*rule.weights.shape, 3, entities.dim))[row, point]
        element = entities.restricted(system.space.element.basix_element)
        basis = tabulate(element, points[None], 1)[:, 0, point]
        gradients = np.einsum("pxr,rpd->xpd", inverses, basis[1:])[: system.mesh.geometry.dim]
        return cls(
            system,
            system.joined(rule.x[:, row, point].T).T.copy(),
            system.joined(rule.weights[row, point]),
            dofs[entity],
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
