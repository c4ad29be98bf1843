"""Read a mesh from the files that meshers write."""

import os
import shlex
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from ...errors import InputError, suggestion
from ...problem.mesh import TaggedMesh
from .build import CleanMesh, cleaned, distributed
from .data import CORNERS, DIMENSION, NO_GROUP, Block, RawMesh, listed
from .formats.dolfin import read_markers

# What to do with a file that has one of these endings.
_OTHER_FORMATS = {
    ".bdf .nas": "It is a Nastran mesh. Convert it: meshio convert {name} {stem}.vtu, which keeps "
    "property numbers as groups. If it has no BEGIN BULK line, put one at its top.",
    ".su2": "It is an SU2 mesh. Convert it: meshio convert {name} {stem}.vtu",
    ".unv": "It is an I-DEAS mesh. Convert it: gmsh {name} -save -o {stem}.msh",
    ".mphtxt .mphbin .mph": "It is COMSOL's own. Export the mesh from COMSOL as a Nastran file, "
    "and convert that: meshio convert {stem}.nas {stem}.vtu",
    ".geo .step .stp .iges .igs .brep": "It is a geometry, not a mesh. Mesh it: gmsh {name} -3 -o "
    "{stem}.msh",
    ".pvtu .pvd .vtm .vti .vtr .vts .vtp .vtkhdf": "Of VTK's formats, only .vtu and .vtk are read. "
    "In ParaView, apply Merge Blocks or Append Datasets, and save the result as .vtu.",
    ".h5": "It holds only arrays. Name the .xdmf file that goes with it.",
}
# Nodes this near, as a share of the largest coordinate, are the same: a file may have six digits.
_SAME_PLACE = 1e-5


def _names(raw: RawMesh, dim: int) -> set[str]:
    names = raw.names_at(dim)
    return {names.get(number, str(number)) for number in (*raw.groups_at(dim), *raw.node_sets)}


def _renumbered(blocks: list[Block], points: np.ndarray, mesh: RawMesh) -> list[Block]:
    """A second file's blocks with the mesh's node numbers, matched by its `points` if any."""
    file_points = np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])
    mesh_points = np.pad(mesh.points.astype(float), [(0, 0), (0, 3 - mesh.points.shape[1])])
    if not len(file_points) or np.array_equal(file_points, mesh_points):
        if any(block.nodes.max() >= len(mesh_points) for block in blocks):
            raise InputError("It uses nodes that the mesh does not have.")
        return blocks
    used = np.unique(np.concatenate([b.nodes.ravel() for b in mesh.blocks_at(mesh.dimension)]))
    tree = KDTree(mesh_points[used])
    reach = _SAME_PLACE * np.abs(mesh_points[used]).max()
    matched = []
    for block in blocks:
        places = file_points[block.nodes[:, : CORNERS[block.kind]]]
        distances, nearest = tree.query(places, k=2)
        # Far from the origin the reach may span cells, so the nearest node must also stand out.
        astray = distances[..., 0] > np.minimum(reach, 0.1 * distances[..., 1])
        if astray.any():
            place = ", ".join(f"{x:.9g}" for x in places[astray][0])
            raise InputError(f"It belongs to another mesh: this one has no node at ({place}).")
        matched.append(block._replace(nodes=used[nearest[..., 0]]))
    return matched


def _with_facets(mesh: RawMesh, second: RawMesh) -> RawMesh:
    """`mesh` with the groups of facets that `second` has, in place of its own."""
    dim = mesh.dimension - 1
    blocks = [block for block in second.blocks_at(dim) if np.any(block.group != NO_GROUP)]
    if not blocks:
        swapped = " Are the two files swapped?" if second.dimension > mesh.dimension else ""
        raise InputError(f"It has no groups of facets, which here have dimension {dim}.{swapped}")
    notes = list(dict.fromkeys(mesh.notes + second.notes))
    lost = sorted(_names(mesh, dim) - _names(second, dim))
    if lost:
        notes.append(f"The mesh's own faces {listed(lost)} give way to those of the second file.")
    spans = [name for (_, n), name in second.names.items() if n in second.node_sets]
    if spans:
        notes.append(f"The second file's sets of nodes {listed(spans)} are not read.")
    names = {key: name for key, name in mesh.names.items() if key[0] != dim}
    names |= {(dim, n): name for n, name in second.names_at(dim).items() if name not in spans}
    kept = [block for block in mesh.blocks if DIMENSION[block.kind] != dim]
    return RawMesh(mesh.points, kept + _renumbered(blocks, second.points, mesh), names, notes=notes)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _reader(path: Path) -> Callable[[Path], RawMesh]:
    # Imported here, since only one rank needs meshio.
    from .formats import abaqus, dolfin, gmsh, med, medit, vtk, xdmf

    readers = {
        **dict.fromkeys([".msh", ".msh2", ".msh4"], gmsh.read),
        **dict.fromkeys([".xdmf", ".xmf"], xdmf.read),
        **dict.fromkeys([".vtu", ".vtk"], vtk.read),
        ".inp": abaqus.read,
        ".med": med.read,
        ".mesh": medit.read,
        ".meshb": medit.read_binary,
        ".xml": dolfin.read,
    }
    suffix = _suffix(path)
    for endings, remedy in _OTHER_FORMATS.items():
        if suffix in endings.split():
            raise InputError(
                remedy.format(name=shlex.quote(path.name), stem=shlex.quote(path.stem))
            )
    if suffix not in readers:
        raise InputError(f"The ending {suffix!r} names no format. {suggestion(suffix, readers)}")
    return readers[suffix]


@contextmanager
def _reading(what: str, path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file into an `InputError` that names it."""
    failure = f"Cannot read {what} {path}."
    try:
        if not path.is_file():
            raise InputError("It is not a file." if path.exists() else "It does not exist.")
        if not path.stat().st_size:
            raise InputError("It is empty.")
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{failure} {error}") from error.__cause__
    except (PermissionError, ImportError) as error:
        raise InputError(f"{failure} {error}.") from error
    except MemoryError as error:
        raise InputError(f"{failure} It is damaged, or too large for the memory.") from error
    except Exception as error:  # Parsers fail on a damaged file in every possible way.
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        reason = f"It is cut short or damaged ({detail}). Export it again."
        raise InputError(f"{failure} {reason}") from error


def _load(path: Path, facets: Path | None) -> CleanMesh:
    with _reading("the mesh", path):
        raw = _reader(path)(path)
    if facets is not None:
        with _reading("the facets", facets):
            # DOLFIN's markers have no cells of their own, only numbers into those of their mesh.
            markers = _suffix(path) == _suffix(facets) == ".xml"
            second = read_markers(facets, raw) if markers else _reader(facets)(facets)
            raw = _with_facets(raw, second)
    with _reading("the mesh", path):
        return cleaned(raw)


def read_mesh(
    path: str | os.PathLike[str],
    *,
    facets: str | os.PathLike[str] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> TaggedMesh:
    """Read a Gmsh, XDMF, VTU, VTK, Abaqus, MED, Medit or DOLFIN XML file. Collective.

    The mesh has the file's cells of highest dimension, as many coordinates as they have
    dimensions, and the file's groups of cells and facets. Its `notes` say what was changed or is
    unusual. A file that cannot be used raises `InputError` on every rank.

    Args:
        path: the file, whose ending names its format.
        facets: a second file, whose groups of facets take the place of any in the first.
        comm: the ranks that share the mesh.
    """
    second = None if facets is None else Path(facets).expanduser()
    return distributed(comm, lambda: _load(Path(path).expanduser(), second))
