"""A DOLFINx mesh that remembers its named parts and its origin; and the mesh of a box."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import cpp, graph
from dolfinx import mesh as dmesh
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from ..errors import InputError, require_positive

# A mesh is as the user "stated" it, "chosen" for a tolerance, or "refined" from a stated one by a
# fit. A "well-mixed" body is one cell.
type Origin = Literal["stated", "chosen", "refined", "well-mixed"]

MOST_DEGREE = 4
# The degree that reaches the default tolerance with the least work, by dimension.
USUAL_DEGREE = {1: 3, 2: 2, 3: 2}
_TOLERANCE = 1e-3
# Below the first, the error of the time steps hides the mesh's. Above the second, the estimate of
# the mesh's error means little.
_TIGHTEST = 1e-8
_LOOSEST = 0.1
_USABLE_CELLS = {"interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"}
_CELLS_PER_FACET = 2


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

    A mesh with a `tolerance` only outlines a body: each run chooses its own cells, by dividing
    these.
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
        self.origin: Origin = "stated"
        self.tolerance: float | None = None


def origin_of(mesh: Mesh) -> Origin:
    return mesh.origin if isinstance(mesh, TaggedMesh) else "stated"


def outline(mesh: TaggedMesh, tolerance: float | None) -> TaggedMesh:
    """Mark a coarse mesh as one whose cells each run chooses for this tolerance, and return it."""
    if tolerance is None:
        tolerance = _TOLERANCE
    if not _TIGHTEST <= require_positive("mesh.tolerance", tolerance) <= _LOOSEST:
        raise InputError(
            f"mesh.tolerance is a relative error from {_TIGHTEST:g} to {_LOOSEST:g}, not "
            f"{tolerance!r}."
        )
    mesh.origin = "chosen"
    mesh.tolerance = float(tolerance)
    return mesh


def well_mixed_body(comm: MPI.Comm = MPI.COMM_WORLD) -> TaggedMesh:
    """One sealed cell of unit volume, in which a uniform u stays uniform. Collective."""
    mesh = TaggedMesh(box_with_axes(comm, [np.array([0.0, 1.0])]))
    mesh.origin = "well-mixed"
    return mesh


def lagrange(cell: str, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    """The Lagrange element with evenly spaced nodes, which VTK's cells assume.

    Up to degree 2 those of DOLFINx's own element are.
    """
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    return basix.ufl.element("Lagrange", cell, degree, variant, shape=shape)


def require_usable(mesh: Any) -> None:
    """Refuse what is no mesh, and prisms, pyramids and mixed cells. It does not communicate."""
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"mesh must be a DOLFINx mesh, not {type(mesh).__name__}. Open a file with "
            "read_mesh(path), or give None for a well-mixed body."
        )
    kinds = [kind.name for kind in mesh.topology.entity_types[mesh.topology.dim]]
    if len(kinds) > 1 or kinds[0] not in _USABLE_CELLS:
        raise InputError(
            f"The mesh has {' and '.join(kinds)} cells, which are not supported. Use only "
            "intervals, triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh must have float64 coordinates.")


def partitioner(comm: MPI.Comm, ghosts: GhostMode) -> Callable | None:
    """What shares a mesh's cells out among the ranks: SCOTCH, if DOLFINx has it.

    Its default may be ParMETIS, which fails on a single cell, and loses a communicator per mesh.
    """
    if comm.size == 1:
        return None
    if hasattr(graph, "partitioner_scotch"):
        return dmesh.create_cell_partitioner(graph.partitioner_scotch(), ghosts, _CELLS_PER_FACET)
    return dmesh.create_cell_partitioner(ghosts, _CELLS_PER_FACET)


def box_with_axes(comm: MPI.Comm, axes: Sequence[np.ndarray]) -> Mesh:
    """A box of simplices whose vertices have these rising coordinates on each axis. Collective."""
    counts = [axis.size - 1 for axis in axes]
    dim = len(axes)
    ghosts = GhostMode.none
    share = partitioner(comm, ghosts)
    # Each axis is first meshed from 0 to n, so that a coordinate is the number of its layer.
    if dim == 1:
        ends = [0, counts[0]]
        mesh = dmesh.create_interval(comm, counts[0], ends, ghost_mode=ghosts, partitioner=share)
    else:
        # Partitioning a graph takes as long as making the mesh, and for a few ranks gains nothing.
        if 1 < comm.size <= 8 and counts[-1] >= max(4 * comm.size, max(counts) / 2):
            share = partial(_slabs, math.prod(counts) * math.factorial(dim))
        create = dmesh.create_rectangle if dim == 2 else dmesh.create_box
        corners = [np.zeros(dim), np.array(counts, dtype=float)]
        mesh = create(comm, corners, counts, ghost_mode=ghosts, partitioner=share)
    for coordinates, axis in zip(mesh.geometry.x.T, axes, strict=False):
        coordinates[:] = axis[np.rint(coordinates).astype(np.int64)]
    return mesh


def _slabs(total: int, comm: MPI.Intracomm, parts: int, kinds: Any, cells: Any) -> Any:
    """Equal runs of cells in their own order, which is layer by layer along the last axis.

    Only the ranks that hold cells call this, and `comm` spans just those.
    """
    count = cells[0].size // cpp.mesh.cell_num_vertices(kinds[0])
    numbers = comm.scan(count) - count + np.arange(count)
    return graph.adjacencylist((numbers * parts // total).astype(np.int32)[:, None])._cpp_object
