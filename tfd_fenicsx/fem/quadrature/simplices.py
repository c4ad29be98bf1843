"""The cells or facets of a domain, simplices cut from them, and Basix's rules on both."""

import itertools
from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import basix
import numpy as np

from ..coefficients import volume_factor
from ..subdomains import IntegrationDomain

# A curved side bulges beyond its cell's nodes by less than this share of the cell.
BULGE = 0.25
# Neighbours in DOLFINx's order are bounded together, this many at a time.
BLOCK = 16
# Work goes in runs of this many cells or pieces, which keeps its memory small.
RUN = 8192
SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


class Outline(NamedTuple):
    """Boxes around each `BLOCK` entities, and the most that an entity spans along each axis."""

    blocks: np.ndarray
    widest: np.ndarray


class SubSimplices(NamedTuple):
    """Parts of the entities with the indices `owners`.

    `frames` holds for each an origin and the ends of its axes, in the reference cell: for a simplex
    its vertices. One frame may stand for all.
    """

    owners: np.ndarray
    frames: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "SubSimplices":
        shared = len(self.frames) != len(self.owners)
        return SubSimplices(self.owners[chosen], self.frames if shared else self.frames[chosen])

    def runs(self) -> Iterator["SubSimplices"]:
        return (self.take(slice(i, i + RUN)) for i in range(0, len(self.owners), RUN))


class QuadratureRule(NamedTuple):
    """A rule on each piece, with its points in the `reference` cell and in space.

    `x` has the shape (3, pieces, points). `weights` leave out the radial weight of a round body.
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


def map_points(frames: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The image of `points` in each frame. A coordinate that is constant there stays exact."""
    return frames[:, :1] + points @ (frames[:, 1:] - frames[:, :1])


def tabulate(element: basix.finite_element.FiniteElement, reference: np.ndarray) -> np.ndarray:
    """The basis functions' values, of shape (pieces, points, functions)."""
    table = element.tabulate(0, reference.reshape(-1, reference.shape[-1]))
    return table.reshape(*reference.shape[:2], element.dim)


def _content(axes: np.ndarray) -> np.ndarray:
    """The length, area or volume that the rows of `axes`, vectors in space, span."""
    if axes.shape[-2] == 1:
        return np.linalg.norm(axes[..., 0, :], axis=-1)
    normal = np.cross(axes[..., 0, :], axes[..., 1, :])
    if axes.shape[-2] == 2:
        return np.linalg.norm(normal, axis=-1)
    return abs((normal * axes[..., 2, :]).sum(axis=-1))


class Entities:
    """This rank's cells or facets of a domain, by index. `total` counts those of all ranks.

    It holds a copy of the cells' node numbers, so it should not outlive its use.
    """

    def __init__(self, domain: IntegrationDomain, coordinates: str) -> None:
        mesh = domain.mesh
        self.mesh = mesh
        self.comm = mesh.comm
        self._coordinates = coordinates
        self._domain = domain
        self._cells = domain.cells
        self._sides = domain.sides
        self.dim = mesh.topology.dim - (domain.sides is not None)
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        self.count = owned if domain.cells is None else domain.cells.size
        self.total = self.comm.allreduce(self.count)
        self.kind = basix.cell.subentity_types(mesh.basix_cell())[self.dim][0]
        self._geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._affine = mesh.ufl_cell().is_simplex and self._geometry.degree == 1

    def cells(self, ids: np.ndarray) -> np.ndarray:
        return ids if self._cells is None else self._cells[ids]

    def domain(self, ids: np.ndarray) -> IntegrationDomain:
        sides = None if self._sides is None else self._sides[ids]
        return IntegrationDomain(self.mesh, self.cells(ids).astype(np.int32), sides)

    def volume_factor(self, x: np.ndarray) -> np.ndarray | float:
        """The body's volume per unit of the mesh's."""
        return volume_factor(self._coordinates, x[0])

    def whole(self, ids: np.ndarray) -> SubSimplices:
        """These entities, each as one piece."""
        cell = self.mesh.basix_cell()
        corners = basix.geometry(cell)[basix.topology(cell)[self.dim]]
        frames = corners[:, [0, 1, 2, 4] if corners.shape[1] == 8 else slice(self.dim + 1)]
        return SubSimplices(ids, frames if self._sides is None else frames[self._sides[ids]])

    def simplices(self, ids: np.ndarray) -> SubSimplices:
        """The entities themselves, or Kuhn's two triangles or six tetrahedra of each."""
        frames = self.whole(ids).frames
        frames = np.broadcast_to(frames, (ids.size, *frames.shape[1:]))
        if self.kind == SIMPLICES[self.dim]:
            return SubSimplices(ids, frames.copy())
        steps = itertools.permutations(np.eye(self.dim))
        paths = [np.cumsum([np.zeros(self.dim), *order], axis=0) for order in steps]
        return SubSimplices(
            np.tile(ids, len(paths)), np.vstack([map_points(frames, p) for p in paths])
        )

    @cached_property
    def _cell_nodes(self) -> np.ndarray:
        return self.mesh.geometry.dofmaps[0]  # DOLFINx copies it at each call

    def _cell_geometry(self, ids: np.ndarray) -> np.ndarray:
        return self.mesh.geometry.x[self._cell_nodes[self.cells(ids)]]

    def _nodes(self, ids: np.ndarray) -> np.ndarray:
        """The entities' nodes in the mesh's geometry, a row each."""
        nodes = self._cell_nodes[self.cells(ids)]
        if self._sides is None:
            return nodes
        on_side = np.array(self._geometry.entity_closure_dofs[self.dim])
        return np.take_along_axis(nodes, on_side[self._sides[ids]], axis=1)

    def boxes(self, ids: np.ndarray) -> np.ndarray:
        """The entities' lower and upper corners, of shape (2, 3, entities)."""
        boxes = np.zeros((2, 3, ids.size))
        columns = np.ascontiguousarray(self._nodes(ids).T)
        for axis in range(self.mesh.geometry.dim):
            x = self.mesh.geometry.x[:, axis][columns]
            boxes[:, axis] = x.min(axis=0), x.max(axis=0)
        if self._geometry.degree > 1:
            boxes += BULGE * (boxes - boxes[::-1])
        return boxes

    @property
    def outline(self) -> Outline:
        if self._domain.outline is None:
            self._domain.outline = self._outline()
        return self._domain.outline

    def _outline(self) -> Outline:
        blocks = [np.empty((2, 3, 0))]
        widest = np.zeros(3)
        for start in range(0, self.count, RUN):
            stop = min(start + RUN, self.count)
            ids = np.minimum(np.arange(start, stop + -stop % BLOCK), stop - 1)
            # A block to each column, since NumPy is slow to reduce short rows.
            low, high = self.boxes(ids.reshape(-1, BLOCK).T.ravel()).reshape(2, 3, BLOCK, -1)
            blocks.append(np.array([low.min(axis=1), high.max(axis=1)]))
            widest = np.maximum(widest, (high - low).max(axis=(1, 2)))
        return Outline(np.concatenate(blocks, axis=2), widest)

    def _placed(self, pieces: SubSimplices, table: np.ndarray) -> np.ndarray:
        """The geometry at tabulated points. Vertices and constant coordinates come out exactly."""
        nodes = self._cell_geometry(pieces.owners)
        table = np.where(abs(table - table.round()) < 1e-14, table.round(), table)
        nearest = np.broadcast_to(table.argmax(axis=2), (len(nodes), table.shape[1]))
        anchors = nodes[np.arange(len(nodes))[:, None], nearest]
        x = table @ nodes
        return np.where(abs(x - anchors) <= 1e-15 * abs(anchors), anchors, x)

    def _corners(self, pieces: SubSimplices) -> np.ndarray:
        """The physical corners of the frames, on a mesh of flat simplices."""
        nodes = self._cell_geometry(pieces.owners)
        if np.array_equal(pieces.frames, basix.geometry(self.mesh.basix_cell())[None]):
            return nodes
        return map_points(nodes, pieces.frames)

    def positions(self, pieces: SubSimplices, points: np.ndarray) -> np.ndarray:
        """The physical positions of `points` in each frame, of shape (3, pieces, points)."""
        if self._affine:
            corners = self._corners(pieces)
            x = map_points(corners, points)
            for vertex, point in enumerate(np.eye(self.dim), 1):
                x[:, (points == point).all(axis=1)] = corners[:, vertex, None]
        else:
            x = self._placed(pieces, tabulate(self._geometry, map_points(pieces.frames, points)))
        return np.ascontiguousarray(np.moveaxis(x, 2, 0))

    def rule(self, pieces: SubSimplices, kind: basix.CellType, degree: int) -> QuadratureRule:
        """Basix's quadrature of this degree, on pieces of this kind."""
        points, weights = (np.asarray(part) for part in basix.make_quadrature(kind, degree))
        reference = map_points(pieces.frames, points)
        if self._affine:
            corners = self._corners(pieces)
            axes = (corners[:, 1:] - corners[:, :1])[:, None]
        else:
            nodes = self._cell_geometry(pieces.owners)
            tdim = reference.shape[2]
            slopes = self._geometry.tabulate(1, reference.reshape(-1, tdim))[1:]
            jacobians = slopes.reshape(tdim, *reference.shape[:2], -1) @ (nodes - nodes[:, :1])
            frames = pieces.frames[:, 1:] - pieces.frames[:, :1]
            axes = frames[:, None] @ np.moveaxis(jacobians, 0, 2)
        return QuadratureRule(reference, self.positions(pieces, points), _content(axes) * weights)


def simplex_volumes(x: np.ndarray, dim: int) -> np.ndarray:
    """The volumes of the simplices with the `simplex_nodes` x, taken as flat."""
    axes = np.moveaxis(x[:, :, 1 : dim + 1] - x[:, :, :1], 0, 2)
    return _content(axes) * basix.cell.volume(SIMPLICES[dim])


def longest_edges(x: np.ndarray, dim: int) -> np.ndarray:
    """The longest edge of each simplex: the first, of those equal but for rounding."""
    first, second = edges(dim)
    lengths = ((x[:, :, first] - x[:, :, second]) ** 2).sum(axis=0)
    return (lengths >= (1 - 1e-6) * lengths.max(axis=1, keepdims=True)).argmax(axis=1)


def bisect(pieces: SubSimplices, edge: np.ndarray) -> SubSimplices:
    """Cut each simplex in two, through the middle of its edge with this number."""
    rows = np.arange(edge.size)
    ends = edges(pieces.frames.shape[1] - 1)[:, edge]
    middles = pieces.frames[rows, ends].mean(axis=0)
    halves = np.stack([pieces.frames, pieces.frames])
    for half, end in zip(halves, ends, strict=True):
        half[rows, end] = middles
    return SubSimplices(np.tile(pieces.owners, 2), np.concatenate(halves))
