"""A DOLFINx mesh that remembers its named parts, and which meshes can be used."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from ..errors import InputError

_USABLE_CELLS = {"interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"}


class Group(NamedTuple):
    """A group's number in its file, and its cells or facets on this rank, ghosts included."""

    number: int
    entities: np.ndarray


class TaggedMesh(Mesh):
    """A `dolfinx.mesh.Mesh` with its groups of cells and of facets.

    `regions` and `faces` map a group's name to its number in `cell_tags` and `facet_tags`.
    An entity has one tag, so a group that overlaps a smaller one is in `overlapping_regions` or
    `overlapping_faces` instead. A problem may name the groups of both kinds.
    `notes` says what was changed or noticed on reading; results repeat it in their warnings.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        regions: Mapping[str, int] | None = None,
        faces: Mapping[str, int] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__(mesh._cpp_object, mesh.ufl_domain())
        self.cell_tags = cell_tags
        self.facet_tags = facet_tags
        self.regions = dict(regions or {})
        self.faces = dict(faces or {})
        self.overlapping_regions: dict[str, Group] = {}
        self.overlapping_faces: dict[str, Group] = {}
        self.notes = tuple(notes)


def require_usable(mesh: Mesh) -> None:
    """Refuse prisms, pyramids and mixed cells. It does not communicate, and all ranks agree."""
    kinds = [kind.name for kind in mesh.topology.entity_types[mesh.topology.dim]]
    if len(kinds) > 1 or kinds[0] not in _USABLE_CELLS:
        raise InputError(
            f"The mesh has {' and '.join(kinds)} cells, which are not supported. Use only "
            "intervals, triangles, quadrilaterals, tetrahedra or hexahedra."
        )
