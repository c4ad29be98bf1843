"""From a mesh as a file has it to a DOLFINx mesh: cleaned on one rank, then distributed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from ...errors import InputError, counted
from ...problem.mesh import Group, TaggedMesh, partitioner
from ...runtime.parallel import together
from .checks import checked_facets, corner_signs, domain_notes, flattened, require_conforming
from .data import (
    CORNERS,
    CURVED,
    DOLFINX_CELLS,
    FACET_KIND,
    NO_GROUP,
    Block,
    RawMesh,
    listed,
    row_keys,
)


@dataclass(frozen=True)
class Tagging:
    """The groups of a mesh's cells, or of its facets.

    Attributes:
        tags: each entity's tag, or `NO_GROUP`.
        names: the tag of each group that has one to itself.
        overlapping: each other group, with its entities in the whole mesh.
    """

    tags: np.ndarray
    names: dict[str, int]
    overlapping: dict[str, Group]

    def on_rank(
        self, mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray, originals: np.ndarray
    ) -> tuple[dolfinx.mesh.MeshTags, dict[str, Group]]:
        """The tags and overlapping groups of sorted local `entities`, numbered `originals` here."""
        overlapping = {
            name: Group(number, entities[np.isin(originals, members)])
            for name, (number, members) in self.overlapping.items()
        }
        tags = self.tags[originals]
        tagged = tags != NO_GROUP
        return dolfinx.mesh.meshtags(mesh, dim, entities[tagged], tags[tagged]), overlapping


@dataclass(frozen=True)
class CleanMesh:
    """Valid cells of one kind, and the facets that are in a group, each by its corners."""

    kind: str
    points: np.ndarray
    cells: np.ndarray
    facets: np.ndarray
    regions: Tagging
    faces: Tagging
    notes: list[str]


def _tagging(
    entities: np.ndarray, groups: np.ndarray, names: Mapping[int, str], notes: list[str]
) -> Tagging:
    """The tags of all `entities`, where `entities[i]` is in the group numbered `groups[i]`.

    A tag always stands for a whole group. So where groups overlap the smaller keeps its tag, and
    what remains of the larger gets a new name and number.
    """
    order = np.flatnonzero(groups != NO_GROUP)
    order = order[np.argsort(groups[order])]
    numbers, starts = np.unique(groups[order], return_index=True)
    parts = map(np.unique, np.split(entities[order], starts)[1:])
    members = dict(zip(numbers.tolist(), parts, strict=True))
    tags = np.full(entities.max(initial=-1) + 1, NO_GROUP, np.int32)
    tagged: dict[str, int] = {}
    overlapping = {}
    spare = max(members, default=0) + 1
    for number in sorted(members, key=lambda number: (len(members[number]), number not in names)):
        name = names.get(number, str(number))
        group = members[number]
        if name in tagged or name in overlapping:
            notes.append(f"The mesh's second group named {name!r} is {f'{name}_{number}'!r}.")
            name = f"{name}_{number}"
        first = int(tags[group[0]])
        free = group[tags[group] == NO_GROUP]
        if len(free) == len(group):
            tagged[name] = number
            tags[free] = number
        elif np.array_equal(members.get(first, ()), group):  # a second name for one group
            tagged[name] = first
            tagged.setdefault(str(number), first)
        else:
            overlapping[name] = Group(number, group)
            if len(free):
                rest = f"{name}_rest" + (f"_{spare}" if f"{name}_rest" in names.values() else "")
                tagged[rest] = spare
                tags[free] = spare
                spare += 1
    return Tagging(tags, dict(sorted(tagged.items(), key=lambda item: item[1])), overlapping)


def _joined(blocks: list[Block], width: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners and group numbers of those blocks that have `width` corners."""
    nodes = [np.empty((0, width), np.int64)]
    groups = [np.empty(0, np.int64)]
    for block in blocks:
        if CORNERS.get(block.kind) == width:
            nodes.append(block.nodes[:, :width].astype(np.int64))
            groups.append(np.broadcast_to(block.group, len(block.nodes)))
    return np.concatenate(nodes), np.concatenate(groups)


def _split(points: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Two triangles for each quadrilateral, cut from its reflex corner if it has one."""
    signs = corner_signs(points, quads, "quad")
    from_first = signs[:, 1] * signs[:, 3] > 0
    # The cut must not depend on the corner from which a repeated cell is listed.
    either = from_first & (signs[:, 0] * signs[:, 2] > 0)
    from_first = np.where(either, quads.argmin(axis=1) % 2 == 0, from_first)
    quads = np.where(from_first[:, None], quads, np.roll(quads, 1, axis=1))
    return quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def _kind(blocks: list[Block]) -> str:
    """The one kind of cell that these blocks will have. A mix in 2D becomes triangles."""
    kinds = {block.kind for block in blocks}
    if kinds == {"triangle", "quad"}:
        return "triangle"
    if len(kinds) > 1 or not kinds <= DOLFINX_CELLS.keys():
        named = " and ".join(sorted(kinds)).replace("wedge", "wedge (prism)")
        raise InputError(
            f"Its cells are of type {named}, which is not supported. Use intervals, triangles "
            "and quadrilaterals, only tetrahedra, or only hexahedra. Gmsh makes prisms and "
            "pyramids only where it is told to Recombine."
        )
    return kinds.pop()


def cleaned(raw: RawMesh) -> CleanMesh:
    """Keep the corners of the cells of highest dimension, each cell once, and check them."""
    notes = list(raw.notes)
    dim = raw.dimension
    if not dim:
        raise InputError("It has no cells.")
    if not len(raw.points):
        raise InputError("It has no points. If it holds only tags, give it as the mesh's facets.")
    top = raw.blocks_at(dim)
    lower = raw.blocks_at(dim - 1)
    kind = _kind(top)
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(raw.points) for b in top + lower):
        raise InputError("Its cells use nodes that it does not define.")
    if any(block.nodes.shape[1] > CORNERS[block.kind] for block in top):
        notes.append(CURVED)

    cells, groups = _joined(top, CORNERS[kind])
    quads, quad_groups = _joined(top if kind == "triangle" else [], 4)
    used = np.zeros(len(raw.points), bool)
    used[np.r_[cells.ravel(), quads.ravel()]] = True
    index = np.where(used, np.cumsum(used) - 1, used.sum())  # each node's new number
    points = flattened(raw.points[used].astype(np.float64), dim, notes)
    cells = index[cells]
    if len(quads):
        cells = np.concatenate([cells, _split(points, index[quads])])
        groups = np.concatenate([groups, np.repeat(quad_groups, 2)])
        notes.append("The mesh mixes triangles and quadrilaterals, which are each split in two.")
    _, first, members = np.unique(row_keys(cells), return_index=True, return_inverse=True)
    order = np.argsort(first)
    cells = cells[first[order]]
    members = np.argsort(order)[members]
    facets, boundary = checked_facets(points, cells, kind)
    require_conforming(points, cells, boundary, kind)
    notes += domain_notes(points, cells, boundary)

    regions = _tagging(members, groups, raw.names_at(dim), notes)
    for number, nodes in raw.node_sets.items():
        spanned = boundary[np.isin(boundary, index[nodes]).all(axis=1)]
        lower.append(Block(FACET_KIND[facets.shape[1]], np.flatnonzero(used)[spanned], number))
    marked, facet_groups = _joined(lower, facets.shape[1])
    in_use = {dim: np.unique(groups), dim - 1: np.unique(facet_groups)}
    usable = {name for (d, number), name in raw.names.items() if number in in_use.get(d, ())}
    unused = [name for name in dict.fromkeys(raw.names.values()) if name not in usable]
    if unused:
        notes.append(
            f"The mesh's groups {listed(unused)} hold no cell or facet, and cannot be used."
        )
    facets, faces = _faces(facets, index[marked], facet_groups, raw.names_at(dim - 1), notes)
    return CleanMesh(kind, points, cells, facets, regions, faces, notes)


def _faces(
    facets: np.ndarray,
    marked: np.ndarray,
    groups: np.ndarray,
    names: dict[int, str],
    notes: list[str],
) -> tuple[np.ndarray, Tagging]:
    """The facets in `marked` that are in a group and among the mesh's `facets`, each once."""
    keys, known = np.split(row_keys(np.concatenate([marked, facets])), [len(marked)])
    usable = known[np.searchsorted(known, keys).clip(max=len(known) - 1)] == keys
    if not usable.all():
        stray = [n for n in np.unique(groups[~usable]).tolist() if n != NO_GROUP]
        whose = f" of {listed(names.get(n, str(n)) for n in stray)}" if stray else ""
        count = len(np.unique(keys[~usable]))
        fate = "belongs to no cell, and is" if count == 1 else "belong to no cell, and are"
        notes.append(f"{counted(count, 'facet')}{whose} {fate} left out.")
    usable &= groups != NO_GROUP
    _, first, members = np.unique(keys[usable], return_index=True, return_inverse=True)
    return marked[usable][first], _tagging(members, groups[usable], names, notes)


def distributed(comm: MPI.Comm, make: Callable[[], CleanMesh]) -> TaggedMesh:
    """Run `make` on rank 0, and share out its mesh, or its error, among the ranks."""
    with together(comm):
        whole = make() if comm.rank == 0 else None
    # The other ranks need only the groups and the notes.
    arrays = ("points", "cells", "facets")
    empty = comm.bcast(whole and replace(whole, **{key: getattr(whole, key)[:0] for key in arrays}))
    clean = whole or empty
    name, order = DOLFINX_CELLS[clean.kind]
    dim = clean.points.shape[1]
    element = basix.ufl.element("Lagrange", name, 1, shape=(dim,))
    share = partitioner(comm, dolfinx.mesh.GhostMode.shared_facet)
    mesh = dolfinx.mesh.create_mesh(comm, clean.cells[:, order], element, clean.points, share)
    mesh = TaggedMesh(mesh, regions=clean.regions.names, faces=clean.faces.names, notes=clean.notes)
    if mesh.regions:
        originals = mesh.topology.original_cell_index
        cells = np.arange(len(originals), dtype=np.int32)
        mesh.cell_tags, mesh.overlapping_regions = clean.regions.on_rank(
            mesh, dim, cells, originals
        )
    if mesh.faces:
        mesh.topology.create_connectivity(dim - 1, dim)
        numbers = np.arange(len(clean.facets), dtype=np.int32)
        corners, numbers = dolfinx.io.distribute_entity_data(mesh, dim - 1, clean.facets, numbers)
        entities = dolfinx.graph.adjacencylist(corners.astype(np.int32))
        local = dolfinx.mesh.meshtags_from_entities(mesh, dim - 1, entities, numbers)
        mesh.facet_tags, mesh.overlapping_faces = clean.faces.on_rank(
            mesh, dim - 1, local.indices, local.values
        )
    return mesh
