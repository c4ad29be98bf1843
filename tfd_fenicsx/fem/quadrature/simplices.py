"""The cells or facets of a domain, simplices cut from them, and Basix's rules on both.

A facet is treated as a cell of one dimension less, with the nodes and the dofs that lie on it.
"""

import itertools
from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement

from ..coefficients import volume_factor
from ..subdomains import BULGE, IntegrationDomain

# Neighbours in DOLFINx's order are bounded together, this many at a time.
BLOCK = 16
# Work goes in runs of this many cells or pieces, which keeps its memory small.
RUN = 8192
SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def runs(count: int) -> Iterator[slice]:
    """Slices that cover `count` items. Even for none there is one, so results can be joined."""
    return (slice(start, start + RUN) for start in range(0, max(count, 1), RUN))


class Pieces(NamedTuple):
    """The entities with the indices `owners`; or, given `vertices`, a simplex within each.

    `vertices` has the shape (pieces, dim + 1, dim), and is in the entity's reference coordinates.
    """

    owners: np.ndarray
    vertices: np.ndarray | None = None

    def take(self, rows: np.ndarray | slice) -> "Pieces":
        return Pieces(self.owners[rows], None if self.vertices is None else self.vertices[rows])

    def runs(self) -> Iterator["Pieces"]:
        return map(self.take, runs(self.owners.size))

    def reference(self, points: np.ndarray) -> np.ndarray:
        """Points of each piece in its entity's reference cell, of shape (pieces, points, dim)."""
        return points[None] if self.vertices is None else _mapped(self.vertices, points)

    def bisected(self, edge: np.ndarray) -> "Pieces":
        """Each simplex cut in two, through the middle of its edge with this number."""
        assert self.vertices is not None
        rows = np.arange(edge.size)
        ends = edges(self.vertices.shape[2])[:, edge]
        halves = np.stack([self.vertices, self.vertices])
        halves[[[0], [1]], rows, ends] = self.vertices[rows, ends].mean(axis=0)
        return Pieces(np.tile(self.owners, 2), np.concatenate(halves))


class Rule(NamedTuple):
    """A quadrature rule on each of some pieces.

    Attributes:
        reference: its points in the reference cell, of shape (pieces or 1, points, dim).
        x: its points in space, of shape (3, pieces, points).
        weights: the points' shares of the body's volume or surface.
    """

    reference: np.ndarray
    x: np.ndarray
    weights: np.ndarray


def edges(dim: int) -> np.ndarray:
    """The two vertices of each edge of a simplex, as two rows."""
    return np.array(list(itertools.combinations(range(dim + 1), 2))).T


@cache
def simplex_nodes(dim: int) -> np.ndarray:
    """The vertices of the reference simplex, and then the middles of its `edges`."""
    vertices = basix.geometry(SIMPLICES[dim])
    return np.vstack([vertices, vertices[edges(dim)].mean(axis=0)])


def longest_edges(x: np.ndarray, dim: int) -> np.ndarray:
    """For simplices with the `simplex_nodes` x, the first edge that is longest but for rounding."""
    first, second = edges(dim)
    lengths = ((x[:, :, first] - x[:, :, second]) ** 2).sum(axis=0)
    return (lengths >= (1 - 1e-6) * lengths.max(axis=1, keepdims=True)).argmax(axis=1)


@cache
def reference_rule(kind: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and the weights of Basix's rule. A point, the facet of 1D, is its own rule."""
    if kind == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    points, weights = basix.make_quadrature(kind, degree)
    return np.asarray(points), np.asarray(weights)


def tabulate(element: FiniteElement, reference: np.ndarray, order: int = 0) -> np.ndarray:
    """The basis and its derivatives to this order, of shape (tables, pieces, points, dofs)."""
    pieces, points, dim = reference.shape
    table = element.tabulate(order, reference.reshape(pieces * points, dim))
    return table.reshape(len(table), pieces, points, element.dim)


def _mapped(vertices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The image of `points` in each simplex. A coordinate that is constant there stays exact."""
    return vertices[:, :1] + points @ (vertices[:, 1:] - vertices[:, :1])


def _content(axes: np.ndarray) -> np.ndarray:
    """The length, area or volume that the rows of `axes`, vectors in space, span."""
    if axes.shape[-2] < 2:
        return np.linalg.norm(axes, axis=-1).prod(axis=-1)
    normal = np.cross(axes[..., 0, :], axes[..., 1, :])
    if axes.shape[-2] == 2:
        return np.linalg.norm(normal, axis=-1)
    return abs(np.vecdot(normal, axes[..., 2, :]))


class Entities:
    """This rank's `count` cells or facets of a domain, by index. `total` counts all ranks'.

    It holds a copy of their node numbers, so it should not outlive its use.
    """

    def __init__(self, domain: IntegrationDomain, coordinates: str) -> None:
        mesh = domain.mesh
        self.domain = domain
        self.comm = mesh.comm
        self.dim = domain.dim
        self.count = domain.cell_list.size
        self.total = self.comm.allreduce(self.count)
        self.kind = basix.cell.subentity_types(mesh.basix_cell())[self.dim][0]
        self._coordinates = coordinates
        self._cell_geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._geometry = self.restricted(self._cell_geometry)
        self._affine = self._geometry.dim == self.dim + 1

    def restricted(self, element: FiniteElement) -> FiniteElement:
        """An element of the cells, as one of these entities."""
        if self.domain.sides is None:
            return element
        degree = element.degree if self.dim else 0
        return basix.create_element(element.family, self.kind, degree, element.lagrange_variant)

    def lagrange(self, degree: int) -> FiniteElement:
        variant = basix.LagrangeVariant.gll_warped
        return basix.create_element(basix.ElementFamily.P, self.kind, degree, variant)

    @cached_property
    def _nodes(self) -> np.ndarray:
        return self.domain.rows_of(self.domain.mesh.geometry.dofmaps[0], self._cell_geometry)

    def simplices(self, ids: np.ndarray) -> Pieces:
        """The entities themselves, or Kuhn's two triangles or six tetrahedra of each."""
        shapes = [basix.geometry(self.kind)]
        if self.kind != SIMPLICES[self.dim]:
            steps = itertools.permutations(np.eye(self.dim))
            shapes = [np.cumsum([np.zeros(self.dim), *order], axis=0) for order in steps]
        return Pieces(np.tile(ids, len(shapes)), np.repeat(np.array(shapes), ids.size, axis=0))

    def boxes(self, ids: np.ndarray | slice) -> np.ndarray:
        """The entities' lower and upper corners, of shape (2, 3, entities)."""
        columns = np.ascontiguousarray(self._nodes[ids].T)  # NumPy is slow to reduce short rows
        boxes = np.zeros((2, 3, columns.shape[1]))
        geometry = self.domain.mesh.geometry
        for axis in range(geometry.dim):
            x = geometry.x[:, axis][columns]
            boxes[:, axis] = x.min(axis=0), x.max(axis=0)
        if self._geometry.degree > 1:
            boxes += BULGE * (boxes - boxes[::-1])
        return boxes

    def block_boxes(self) -> np.ndarray:
        """The box around each `BLOCK` entities. The domain keeps them, for its other terms."""
        if self.domain.block_boxes is None:
            blocks = []
            for low, high in map(self.boxes, runs(self.count)):
                starts = np.arange(0, low.shape[1], BLOCK)
                lows = np.minimum.reduceat(low, starts, axis=1)
                blocks.append([lows, np.maximum.reduceat(high, starts, axis=1)])
            self.domain.block_boxes = np.concatenate(blocks, axis=2)
        return self.domain.block_boxes

    def _corners(self, pieces: Pieces) -> np.ndarray:
        """The nodes of each piece's entity; or on flat simplices, the piece's own vertices."""
        nodes = self.domain.mesh.geometry.x[self._nodes[pieces.owners]]
        if self._affine and pieces.vertices is not None:
            return _mapped(nodes, pieces.vertices)
        return nodes

    def positions(self, pieces: Pieces, points: np.ndarray) -> np.ndarray:
        """Where `points` of the reference cell lie in each piece, of shape (3, pieces, points)."""
        nodes = self._corners(pieces)
        if self._affine:
            x = _mapped(nodes, points)
        else:
            table = tabulate(self._geometry, pieces.reference(points))[0]
            x = _mapped(nodes, table[..., 1:].round(14))  # rounded, so that vertices are exact
        x = np.ascontiguousarray(np.moveaxis(x, 2, 0))
        if pieces.vertices is None and self._geometry.degree == 1:
            # A callable need not be defined even a rounding error outside the mesh.
            x.clip(*self.boxes(pieces.owners)[..., None], out=x)
        return x

    def tangents(self, pieces: Pieces, points: np.ndarray) -> np.ndarray:
        """The derivatives of `positions`, of shape (pieces, points, dim, 3), or one per piece."""
        nodes = self._corners(pieces)
        nodes = nodes - nodes[:, :1]
        if self._affine:
            return nodes[:, None, 1:]
        slopes = tabulate(self._geometry, pieces.reference(points), 1)[1:]
        tangents = np.moveaxis(slopes @ nodes, 0, 2)
        if pieces.vertices is None:
            return tangents
        return (pieces.vertices[:, None, 1:] - pieces.vertices[:, None, :1]) @ tangents

    def rule(self, pieces: Pieces, degree: int) -> Rule:
        """Basix's quadrature of this degree, on each piece."""
        kind = self.kind if pieces.vertices is None else SIMPLICES[self.dim]
        points, weights = reference_rule(kind, degree)
        x = self.positions(pieces, points)
        sizes = _content(self.tangents(pieces, points)) * volume_factor(self._coordinates, x[0])
        return Rule(pieces.reference(points), x, sizes * weights)

    def volumes(self, x: np.ndarray) -> np.ndarray:
        """The volumes of the simplices with the `simplex_nodes` x, taken as flat."""
        axes = np.moveaxis(x[:, :, 1 : self.dim + 1] - x[:, :, :1], 0, 2)
        flat = _content(axes) * basix.cell.volume(SIMPLICES[self.dim])
        return flat * volume_factor(self._coordinates, x[0].mean(axis=1))
