"""Refuse cells that no solve can use, and notice what is unusual about a domain.

Every tolerance is relative to a cell, to the domain, or to the rounding of its coordinates.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, KDTree

from ...errors import InputError, Note
from .data import DIMENSION, FACETS, row_keys

ROUNDING = 8 * np.finfo(float).eps
# A node lies on a facet if it is nearer than this share of the thinnest cell.
_TOUCHING = 1e-3
# Corners at which to take the Jacobian, each followed by its neighbours in right-handed order.
_FRAMES = {
    "line": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "tetra": [[0, 1, 2, 3]],
    "quad": [[0, 1, 3], [1, 2, 0], [2, 3, 1], [3, 0, 2]],
    "hexahedron": [[i, (i + 1) % 4, (i + 3) % 4, i + 4] for i in range(4)]
    + [[i + 4, (i + 3) % 4 + 4, (i + 1) % 4 + 4, i] for i in range(4)],
}


def _refuse(points: np.ndarray, rows: np.ndarray, fault: str) -> None:
    """Name a `fault` and its first place, if any `rows` of node numbers have it."""
    if len(rows):
        place = ", ".join(f"{x:.9g}" for x in points[rows[0]].mean(axis=0))
        raise InputError(f"{fault}: {len(rows)} found, the first at ({place}). Mesh it again.")


def flattened(points: np.ndarray, dim: int, notes: list[str]) -> np.ndarray:
    """The points with `dim` coordinates, the others being constant."""
    if not np.isfinite(points).all():
        raise InputError("Some of its coordinates are not finite.")
    if points.shape[1] < dim:
        raise InputError(f"Its cells have {dim} dimensions, but its points {points.shape[1]}.")
    spread = np.ptp(points, axis=0)
    # Single precision leaves this much noise in a constant coordinate.
    varies = spread > 1e-6 * spread.max() + ROUNDING * np.abs(points).max(axis=0)
    if varies.sum() > dim:
        remedy = {
            1: "curve that is not parallel to an axis. Lay it along the x axis, or mesh the area",
            2: "surface that is bent or tilted. Lay it in the xy plane, or mesh the volume",
        }
        raise InputError(
            f"Its cells form a {remedy[dim]} inside. Once there are physical groups, "
            "Gmsh saves only the cells that are in one."
        )
    kept = np.sort(np.argsort(-spread, kind="stable")[:dim])
    if kept[-1] >= dim:
        old, new = (" and ".join("xyz"[i] for i in axes) for axes in (kept, range(dim)))
        notes.append(f"The mesh extends along {old}, which formulas and sensors know as {new}.")
    return points[:, kept]


def corner_signs(points: np.ndarray, cells: np.ndarray, kind: str) -> np.ndarray:
    """The sign of the Jacobian at each cell's corners, 0 where it is lost in rounding."""
    signs = []
    noise = ROUNDING * np.abs(points).max(axis=1)
    for corner, *neighbours in _FRAMES[kind]:
        edges = points[cells[:, neighbours]] - points[cells[:, [corner]]]
        length = np.sqrt(np.einsum("ijk,ijk->ij", edges, edges).max(axis=1))
        least = (1e-12 * length + noise[cells[:, corner]]) * length ** (DIMENSION[kind] - 1)
        volume = np.linalg.det(edges)
        signs.append(np.where(np.abs(volume) > least, np.sign(volume), 0).astype(np.int8))
    return np.column_stack(signs)


def _turn(facets: np.ndarray) -> np.ndarray:
    """+1 or -1 for the two ways in which the same nodes can go round a facet."""
    width = facets.shape[1]
    if width == 1:
        return np.resize([-1, 1], len(facets))
    if width == 2:
        return np.sign(facets[:, 1] - facets[:, 0])
    rows = np.arange(len(facets))
    least = facets.argmin(axis=1)
    return np.sign(facets[rows, (least + 1) % width] - facets[rows, least - 1])


def checked_facets(
    points: np.ndarray, cells: np.ndarray, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """Refuse flat, twisted and overlapping cells.

    Returns the nodes of all facets, sorted by `row_keys`; and of the outer ones, oriented alike.
    """
    signs = corner_signs(points, cells, kind)
    repeats = (np.diff(np.sort(cells, axis=1)) == 0).any(axis=1)
    flat = repeats | ~signs.any(axis=1)
    _refuse(points, cells[flat], f"It has degenerate {kind} cells, flat or with a repeated node")
    twisted = (signs > 0).any(axis=1) & (signs < 0).any(axis=1)
    _refuse(points, cells[twisted], f"It has tangled {kind} cells, twisted or not convex")

    # Files orient their cells either way, so a fold shows only between neighbours.
    facets = cells[:, FACETS[kind]].reshape(-1, len(FACETS[kind][0]))
    sign = np.repeat(np.sign(signs.sum(axis=1)), len(FACETS[kind]))
    keys = row_keys(facets)
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    first = order[starts]
    count = np.diff(starts, append=len(keys))
    balance = np.add.reduceat((sign * _turn(facets))[order], starts)
    folded = (count > 2) | ((count == 2) & (balance != 0))
    _refuse(points, facets[first[folded]], f"It has tangled {kind} cells, overlapping at a facet")
    outer = first[count == 1]
    return facets[first], np.where(sign[outer, None] > 0, facets[outer], facets[outer, ::-1])


def require_conforming(points: np.ndarray, cells: np.ndarray, outer: np.ndarray, kind: str) -> None:
    """Refuse a hanging node: one that lies on an `outer` facet, but is none of its corners.

    The cells on the two sides of it share no facet, so they would be sealed from each other.
    """
    if points.shape[1] == 1:
        return
    corner, *neighbours = _FRAMES[kind][0]
    edges = points[cells[:, neighbours]] - points[cells[:, [corner]]]
    longest = np.linalg.norm(edges, axis=2).max(axis=1)
    heights = abs(np.linalg.det(edges)) / longest ** (len(neighbours) - 1)
    reach = _TOUCHING * heights.min()
    if outer.shape[1] == 4:
        outer = outer[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    nodes = np.unique(outer)
    corners = points[outer]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    near = KDTree(points[nodes]).query_ball_point(centres, radii + reach)
    nodes = nodes[np.concatenate(near).astype(int)]
    # A row for each pair of a facet and a node near it, with the corners as seen from the node.
    corners = np.repeat(corners, list(map(len, near)), axis=0) - points[nodes, None]
    apart = np.linalg.norm(corners, axis=2).min(axis=1) > 10 * reach
    origins = corners[apart, :1]
    sides = corners[apart, 1:] - origins
    weights = -origins @ np.linalg.pinv(sides)
    distances = np.linalg.norm(origins + weights @ sides, axis=(1, 2))
    inside = (weights.min(axis=(1, 2)) > -_TOUCHING) & (weights.sum(axis=(1, 2)) < 1 + _TOUCHING)
    hanging = np.unique(nodes[apart][inside & (distances < reach)])
    _refuse(points, hanging[:, None], "It has hanging nodes, across which nothing would flow")


def _pieces(rows: np.ndarray, size: int) -> np.ndarray:
    """The number of each node's connected component, where each of `rows` joins its nodes."""
    pairs = np.repeat(rows[:, 0], rows.shape[1] - 1), rows[:, 1:].ravel()
    graph = coo_array((np.ones(len(pairs[0]), bool), pairs), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def _is_convex(points: np.ndarray, boundary: np.ndarray) -> bool:
    """Whether a connected domain has no hole, and fills its convex hull."""
    if points.shape[1] == 1:
        return True
    nodes = np.unique(boundary)
    if np.ptp(_pieces(boundary, len(points))[nodes]):
        return False
    unit = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    x = unit[boundary]
    if points.shape[1] == 2:
        measure = np.linalg.det(x).sum() / 2
    else:  # The divergence theorem; the normal from the diagonals serves triangles too.
        normals = np.cross(x[:, 2] - x[:, 0], x[:, -1] - x[:, 1])
        measure = np.vdot(x.mean(axis=1), normals) / 6
    # Joggling spares Qhull the slow merging of coplanar nodes. The margin allows six-digit files.
    return abs(measure) > (1 - 2e-5) * ConvexHull(unit[nodes], qhull_options="QJ").volume


def domain_notes(points: np.ndarray, cells: np.ndarray, boundary: np.ndarray) -> list[str]:
    """Say if the domain is in pieces, slit along unmerged nodes, or not convex."""
    piece = _pieces(cells, len(points))
    nodes = np.unique(boundary)
    shortest = np.linalg.norm(points[cells[:, 1]] - points[cells[:, 0]], axis=1).min()
    reach = 1e-5 * shortest + ROUNDING * np.abs(points).max()
    pairs = nodes[KDTree(points[nodes]).query_pairs(reach, output_type="ndarray")]
    notes: list[str] = []
    if piece.max():
        notes.append(f"The mesh is in {piece.max() + 1} pieces, and nothing flows between them.")
    if len(pairs):
        touching = (piece[pairs[:, 0]] != piece[pairs[:, 1]]).any()
        place = ", ".join(f"{x:.9g}" for x in points[pairs.min()])
        notes.append(
            f"{'Pieces of the mesh touch' if touching else 'The mesh is slit'} where nodes "
            f"coincide but are not merged, as at ({place}), and nothing flows across there. "
            "If it should, merge them (in Gmsh: BooleanFragments or Coherence)."
        )
    if notes or not _is_convex(points, boundary):
        text = "The domain is not convex, so the paper's error bound does not cover it."
        notes.append(Note("not-convex", text))
    return notes
