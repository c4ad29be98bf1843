"""Mesh the convex hull of some points."""

import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, QhullError

from ...errors import InputError, require_positive
from ...problem.mesh import TaggedMesh, outline
from ...runtime.limits import BYTES_PER_UNKNOWN, require_memory
from .build import CleanMesh, cleaned, distributed
from .checks import ROUNDING
from .data import Block, RawMesh, positions
from .worker import in_worker

# Facets whose planes differ by less than this share of the hull's extent are one face.
_COPLANAR = 1e-10
# A hull whose cells are chosen starts with this many across it, by dimension.
_FIRST_CELLS = {1: 1, 2: 6, 3: 3}


def _points(vertices: ArrayLike) -> np.ndarray:
    """The distinct points, sorted so that their order cannot matter."""
    try:
        points = np.array(vertices, dtype=float)
    except (TypeError, ValueError, OverflowError):
        points = np.empty(0)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not points.size or points.shape[1] > 3 or not np.isfinite(points).all():
        raise InputError(
            "vertices must be a list of points, all with 1, 2 or 3 finite coordinates, "
            "such as [[0, 0], [2, 0], [1, 1.5]]."
        )
    points = np.unique(points + 0.0, axis=0)
    dim = points.shape[1]
    extent = np.ptp(points, axis=0).max()
    centred = points - points.mean(axis=0)
    thickness = np.ptp(centred @ np.linalg.svd(centred, full_matrices=False)[2][-1])
    if len(points) <= dim or thickness <= 1e-8 * extent + 100 * ROUNDING * np.abs(points).max():
        where = ["at one point", "on one line", "in one plane"][dim - 1]
        fewer = ", or give each one coordinate fewer" if dim > 1 else ""
        raise InputError(f"The hull of the vertices is flat: they lie {where}. Add one{fewer}.")
    return points


def _scaled(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The points at an extent near 1, which Gmsh's tolerances assume, with origin and scale."""
    origin = points.min(axis=0)
    scale = 2.0 ** round(math.log2(np.ptp(points, axis=0).max()))
    return (points - origin) / scale, origin, scale


def _faces(points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The normal and the points of each face of the hull."""
    unit, _, scale = _scaled(points)
    tolerance = _COPLANAR + ROUNDING * np.abs(points).max() / scale
    hull = ConvexHull(unit, qhull_options=f"C-{tolerance:.3e}")
    # Qhull gives the triangles of a merged face the very same equation.
    planes, face = np.unique(hull.equations, axis=0, return_inverse=True)
    parts = np.split(hull.simplices[np.argsort(face)], np.cumsum(np.bincount(face))[:-1])
    return [(plane[:-1], np.unique(part)) for plane, part in zip(planes, parts, strict=True)]


def _corners(points: np.ndarray) -> np.ndarray:
    """Drop the points that are inside the hull, or inside one of its faces or edges."""
    count = np.bincount(np.concatenate([face for _, face in _faces(points)]), minlength=len(points))
    return points[count >= points.shape[1]]


def _loop(unit: np.ndarray, face: np.ndarray, normal: np.ndarray) -> list[int]:
    """A face's corners in turn, from the first."""
    spokes = unit[face] - unit[face].mean(axis=0)
    angles = np.arctan2(np.cross(spokes[0], spokes) @ normal, spokes @ spokes[0])
    loop = face[np.argsort(angles)]
    return np.roll(loop, -loop.argmin()).tolist()


def _require_room(measures: list[float], size: float) -> None:
    """Refuse a mesh of the hull that would not fit in memory.

    `measures` are the hull's length, area and volume in cells, as far as it has them.
    """
    nodes = max(measures)
    what = f"A mesh of size {size:g}, with about {nodes:.2g} nodes,"
    needed = nodes * BYTES_PER_UNKNOWN[len(measures)]
    require_memory(MPI.COMM_SELF, needed, what, "Choose a larger size.")


def _mesh(vertices: ArrayLike, size: float | None) -> CleanMesh:
    points = _points(vertices)
    dim = points.shape[1]
    extent = float(np.ptp(points, axis=0).max())
    size = require_positive("size", extent / _FIRST_CELLS[dim] if size is None else size)
    across = extent / size
    # A first bound keeps the powers below finite.
    _require_room([across], size)
    if dim == 1:
        count = max(1, math.ceil(across * (1 - 1e-12)))
        line = Block("line", np.arange(count)[:, None] + [0, 1])
        return cleaned(RawMesh(np.linspace(points[0], points[-1], count + 1), [line]))
    try:
        corners = _corners(points)
        unit, origin, scale = _scaled(corners)
        hull = ConvexHull(unit)
        step = min(size / scale, 10)
        if dim == 2:
            _require_room([across, hull.volume / step**2], size)
            loops = [_loop(np.pad(unit, [(0, 0), (0, 1)]), np.arange(len(unit)), np.eye(3)[2])]
        else:
            _require_room([across, hull.area / step**2, 0.7 * hull.volume / step**3], size)
            loops = sorted(_loop(unit, face, normal) for normal, face in _faces(corners))
        mesh = in_worker("mesh_hull", corners=unit.tolist(), loops=loops, size=step)
    except QhullError as error:
        raise InputError("The hull of the vertices is too nearly flat to mesh.") from error
    except ChildProcessError as error:
        raise InputError(f"Cannot mesh the hull of the vertices. {error}") from error
    cells = positions(mesh["labels"], mesh["cells"].astype(np.int64))
    try:
        kind = "triangle" if dim == 2 else "tetra"
        edges = np.diff(mesh["points"][cells], axis=1)
        filled = np.abs(np.linalg.det(edges)).sum() / math.factorial(dim)
        if not math.isclose(filled, hull.volume, rel_tol=1e-4):
            raise InputError("It does not fill the hull.")
        clean = cleaned(RawMesh(origin + scale * mesh["points"], [Block(kind, cells)]))
    except InputError as error:
        raise InputError(
            f"Gmsh's mesh of the hull cannot be used. {error} "
            "Try another size, or remove vertices that nearly coincide."
        ) from error
    # A hull is convex: nodes that nearly coincide on a narrow face are no slit.
    return replace(clean, notes=[])


def hull_mesh(
    vertices: ArrayLike,
    size: float | None = None,
    *,
    tolerance: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> TaggedMesh:
    """Mesh the convex hull of points in 1, 2 or 3 dimensions with edges near `size`. Collective.

    The order of the points, repeats and points that are no corners do not change the mesh.
    A flat hull, or a `size` too small for the memory, raises `InputError` on every rank.

    Args:
        vertices: the points, a row of 1, 2 or 3 coordinates each.
        size: the length that the edges of cells aim for. Without it, each run chooses its own
            cells, and the mesh that is returned only outlines the body.
        tolerance: for chosen cells, as for `box_mesh`.
        comm: the ranks that share the mesh.
    """
    if size is not None and tolerance is not None:
        raise InputError("Give the mesh its size, or a tolerance, but not both.")
    mesh = distributed(comm, lambda: _mesh(vertices, size))
    return outline(mesh, tolerance) if size is None else mesh
