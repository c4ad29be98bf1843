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
from .data import CORNERS, CURVED, DIMENSION, FACET_KIND, NO_GROUP, Block, RawMesh, listed, row_keys

# DOLFINx's name for each kind of cell, and its order of the corners.
DOLFINX_CELLS = {
    "line": ("interval", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


@dataclass(frozen=True)
class Tagging:
    """The groups of cells, or of facets, by family: the entities that are in the same groups.

    Attributes:
        tags: each family's tag, or `NO_GROUP`.
        names: the tag of each group that has one to itself.
        overlapping: the number and the families of each other group.
    """

    tags: np.ndarray
    names: dict[str, int]
    overlapping: dict[str, tuple[int, np.ndarray]]


def _members(entities: np.ndarray, groups: np.ndarray) -> dict[int, np.ndarray]:
    """The entities of each group by its number, where `entities[i]` is in `groups[i]`."""
    entities = entities[groups != NO_GROUP]
    groups = groups[groups != NO_GROUP]
    order = np.argsort(groups)
    numbers, starts = np.unique(groups[order], return_index=True)
    parts = zip(numbers.tolist(), np.split(entities[order], starts)[1:], strict=True)
    return {number: np.unique(part) for number, part in parts}


def _families(size: int, members: Mapping[int, np.ndarray]) -> np.ndarray:
    """Each entity's family: a number from 0 that entities share if they are in the same groups."""
    family = np.zeros(size, np.int64)
    count = 1
    for entities in members.values():
        met, part = np.unique(family[entities], return_inverse=True)
        family[entities] = count + part
        count += len(met)
    return np.unique(family, return_inverse=True)[1].astype(np.int32)


def tagging(
    size: int, entities: np.ndarray, groups: np.ndarray, names: Mapping[int, str], notes: list[str]
) -> tuple[np.ndarray, Tagging]:
    """The family of each of `size` entities, where `entities[i]` is in `groups[i]`, and their tags.

    A tag always stands for a whole group. So where groups overlap the smaller keeps its tag, and
    what remains of the larger gets a new name and number.
    """
    members = _members(entities, groups)
    family = _families(size, members)
    families = {number: np.unique(family[part]) for number, part in members.items()}
    tags = np.full(family.max(initial=-1) + 1, NO_GROUP, np.int32)
    tagged: dict[str, int] = {}
    overlapping = {}
    spare = max(members, default=0) + 1
    for number in sorted(members, key=lambda number: (len(members[number]), number not in names)):
        name = names.get(number, str(number))
        group = families[number]
        if name in tagged or name in overlapping:
            notes.append(f"The mesh's second group named {name!r} is {f'{name}_{number}'!r}.")
            name = f"{name}_{number}"
        first = int(tags[group[0]])
        free = group[tags[group] == NO_GROUP]
        if len(free) == len(group):
            tagged[name] = number
            tags[free] = number
        elif np.array_equal(families.get(first, ()), group):
            tagged[name] = first
            tagged.setdefault(str(number), first)
        else:
            overlapping[name] = number, group
            if len(free):
                rest = f"{name}_rest" + (f"_{spare}" if f"{name}_rest" in names.values() else "")
                tagged[rest] = spare
                tags[free] = spare
                spare += 1
    by_tag = dict(sorted(tagged.items(), key=lambda item: item[1]))
    return family, Tagging(tags, by_tag, overlapping)


@dataclass(frozen=True)
class CleanMesh:
    """Valid cells of one kind, and the facets that are in a group, each with its family."""

    kind: str
    points: np.ndarray
    cells: np.ndarray
    cell_families: np.ndarray
    facets: np.ndarray
    facet_families: np.ndarray
    regions: Tagging
    faces: Tagging
    notes: list[str]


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
    fine = signs[:, 1] * signs[:, 3] > 0
    # The cut must not depend on the corner from which a repeated cell is listed.
    either = fine & (signs[:, 0] * signs[:, 2] > 0)
    fine = np.where(either, quads.argmin(axis=1) % 2 == 0, fine)
    quads = np.where(fine[:, None], quads, np.roll(quads, 1, axis=1))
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
    blocks = [block for block in raw.blocks if len(block.nodes)]
    notes = list(raw.notes)
    dim = raw.dimension
    if not dim:
        raise InputError("It has no cells.")
    if not len(raw.points):
        raise InputError("It has no points. If it holds only tags, give it as the mesh's facets.")
    top, lower = ([b for b in blocks if DIMENSION[b.kind] == d] for d in (dim, dim - 1))
    kind = _kind(top)
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(raw.points) for b in top + lower):
        raise InputError("Its cells use nodes that it does not define.")
    if any(block.nodes.shape[1] > CORNERS[block.kind] for block in top):
        notes.append(CURVED)

    cells, groups = _joined(top, CORNERS[kind])
    quads, quad_groups = _joined(top if kind == "triangle" else [], 4)
    used = np.zeros(len(raw.points), bool)
    used[np.r_[cells.ravel(), quads.ravel()]] = True
    index = np.where(used, np.cumsum(used) - 1, used.sum())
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

    cell_families, regions = tagging(len(cells), members, groups, raw.names_at(dim), notes)
    for number, nodes in raw.node_sets.items():
        spanned = boundary[np.isin(boundary, index[nodes]).all(axis=1)]
        lower.append(Block(FACET_KIND[facets.shape[1]], np.flatnonzero(used)[spanned], number))
    marked, facet_groups = _joined(lower, facets.shape[1])
    notes += _unused_groups(raw, {dim: groups, dim - 1: facet_groups})
    facets, facet_families, faces = _marked_facets(
        facets, index[marked], facet_groups, raw.names_at(dim - 1), notes
    )
    return CleanMesh(
        kind, points, cells, cell_families, facets, facet_families, regions, faces, notes
    )


def _marked_facets(
    facets: np.ndarray,
    marked: np.ndarray,
    groups: np.ndarray,
    names: dict[int, str],
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray, Tagging]:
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
    return marked[usable][first], *tagging(len(first), members, groups[usable], names, notes)


def _unused_groups(raw: RawMesh, groups: dict[int, np.ndarray]) -> list[str]:
    """Notes on the named groups that are not among `groups`, the numbers in use by dimension."""
    used = {(dim, n) for dim, numbers in groups.items() for n in np.unique(numbers).tolist()}
    usable = {name for key, name in raw.names.items() if key in used}
    unused = [name for name in dict.fromkeys(raw.names.values()) if name not in usable]
    if unused:
        return [f"The mesh's groups {listed(unused)} hold no cell or facet, and cannot be used."]
    return []


def _without_cells(clean: CleanMesh) -> CleanMesh:
    """What the other ranks need of a mesh: its groups and its notes."""
    arrays = ("points", "cells", "facets", "facet_families")
    return replace(clean, **{name: getattr(clean, name)[:0] for name in arrays})


def _groups(
    mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray, families: np.ndarray, groups: Tagging
) -> tuple[dolfinx.mesh.MeshTags, dict[str, Group]]:
    """The tags, and the overlapping groups, of this rank's `entities`, which are sorted."""
    tags = groups.tags[families]
    overlapping = {
        name: Group(number, entities[np.isin(families, members)])
        for name, (number, members) in groups.overlapping.items()
    }
    tagged = tags != NO_GROUP
    return dolfinx.mesh.meshtags(mesh, dim, entities[tagged], tags[tagged]), overlapping


def distributed(comm: MPI.Comm, make: Callable[[], CleanMesh]) -> TaggedMesh:
    """Run `make` on rank 0, and share out its mesh, or its error, among the ranks."""
    with together(comm):
        whole = make() if comm.rank == 0 else None
    summary = comm.bcast(whole and _without_cells(whole), root=0)
    clean = whole or summary
    name, order = DOLFINX_CELLS[clean.kind]
    dim = DIMENSION[clean.kind]
    element = basix.ufl.element("Lagrange", name, 1, shape=(dim,))
    share = partitioner(comm, dolfinx.mesh.GhostMode.shared_facet)
    mesh = dolfinx.mesh.create_mesh(comm, clean.cells[:, order], element, clean.points, share)

    tagged = TaggedMesh(
        mesh, regions=clean.regions.names, faces=clean.faces.names, notes=clean.notes
    )
    if tagged.regions:
        families = clean.cell_families[mesh.topology.original_cell_index]
        cells = np.arange(len(families), dtype=np.int32)
        tagged.cell_tags, tagged.overlapping_regions = _groups(
            mesh, dim, cells, families, clean.regions
        )
    if tagged.faces:
        mesh.topology.create_connectivity(dim - 1, dim)
        corners, families = dolfinx.io.distribute_entity_data(
            mesh, dim - 1, clean.facets, clean.facet_families
        )
        entities = dolfinx.graph.adjacencylist(corners.astype(np.int32))
        local = dolfinx.mesh.meshtags_from_entities(mesh, dim - 1, entities, families)
        tagged.facet_tags, tagged.overlapping_faces = _groups(
            mesh, dim - 1, local.indices, local.values, clean.faces
        )
    return tagged
