"""Take the groups of facets from a second file."""

import numpy as np
from scipy.spatial import KDTree

from ...errors import InputError
from .data import CORNERS, DIMENSION, NO_GROUP, Block, RawMesh, listed

# Nodes this near, as a share of the largest coordinate, are the same: a file may have six digits.
_SAME_PLACE = 1e-5


def _marked(raw: RawMesh, dim: int) -> list[Block]:
    blocks = [b for b in raw.blocks if DIMENSION[b.kind] == dim and len(b.nodes)]
    return [block for block in blocks if np.any(block.group != NO_GROUP)]


def _names(raw: RawMesh, dim: int) -> set[str]:
    numbers = {n for block in _marked(raw, dim) for n in np.unique(block.group).tolist()}
    names = raw.names_at(dim)
    return {names.get(n, str(n)) for n in (numbers | set(raw.node_sets)) - {NO_GROUP}}


def _spatial(points: np.ndarray) -> np.ndarray:
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def _renumbered(blocks: list[Block], points: np.ndarray, mesh: RawMesh) -> list[Block]:
    """The blocks with the mesh's numbers for their nodes, matched by place if they have one."""
    theirs = _spatial(points)
    ours = _spatial(mesh.points)
    if not len(theirs) or np.array_equal(theirs, ours):
        if any(block.nodes.max() >= len(ours) for block in blocks):
            raise InputError("It uses nodes that the mesh does not have.")
        return blocks
    cells = [b.nodes.ravel() for b in mesh.blocks if DIMENSION[b.kind] == mesh.dimension]
    used = np.unique(np.concatenate(cells))
    tree = KDTree(ours[used])
    reach = _SAME_PLACE * np.abs(ours[used]).max()
    matched = []
    for block in blocks:
        places = theirs[block.nodes[:, : CORNERS[block.kind]]]
        distances, nearest = tree.query(places, k=2)
        # Far from the origin the reach may span cells, so the nearest node must also stand out.
        astray = distances[..., 0] > np.minimum(reach, 0.1 * distances[..., 1])
        if astray.any():
            place = ", ".join(f"{x:.9g}" for x in places[astray][0])
            raise InputError(f"It belongs to another mesh: this one has no node at ({place}).")
        matched.append(block._replace(nodes=used[nearest[..., 0]]))
    return matched


def with_facets(mesh: RawMesh, second: RawMesh) -> RawMesh:
    """`mesh` with the groups of facets that `second` has, in place of its own."""
    dim = mesh.dimension - 1
    blocks = _marked(second, dim)
    if not blocks:
        swapped = " Are the two files swapped?" if second.dimension > mesh.dimension else ""
        raise InputError(f"It has no groups of facets, which here have dimension {dim}.{swapped}")
    notes = list(dict.fromkeys(mesh.notes + second.notes))
    if lost := sorted(_names(mesh, dim) - _names(second, dim)):
        notes.append(f"The mesh's own faces {listed(lost)} give way to those of the second file.")
    if spans := [name for (_, n), name in second.names.items() if n in second.node_sets]:
        notes.append(f"The second file's sets of nodes {listed(spans)} are not read.")
    names = {key: name for key, name in mesh.names.items() if key[0] != dim}
    names |= {
        key: name for key, name in second.names.items() if key[0] == dim and name not in spans
    }
    kept = [block for block in mesh.blocks if DIMENSION[block.kind] != dim]
    return RawMesh(mesh.points, kept + _renumbered(blocks, second.points, mesh), names, notes=notes)
