"""Read a mesh from the files that meshers write."""

import os
import shlex
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ...errors import InputError, suggestion
from ...problem.mesh import TaggedMesh
from .build import CleanMesh, cleaned, distributed
from .data import RawMesh
from .facets import with_facets
from .formats.dolfin import read_markers

_OTHER_FORMATS = {
    **dict.fromkeys(
        [".bdf", ".nas"],
        "It is a Nastran mesh. Convert it: meshio convert {name} {stem}.vtu, which keeps property "
        "numbers as groups. If it has no BEGIN BULK line, put one at its top.",
    ),
    ".su2": "It is an SU2 mesh. Convert it: meshio convert {name} {stem}.vtu",
    ".unv": "It is an I-DEAS mesh. Convert it: gmsh {name} -save -o {stem}.msh",
    **dict.fromkeys(
        [".mphtxt", ".mphbin", ".mph"],
        "It is COMSOL's own. Export the mesh from COMSOL as a Nastran file, and convert that: "
        "meshio convert {stem}.nas {stem}.vtu",
    ),
    **dict.fromkeys(
        [".geo", ".step", ".stp", ".iges", ".igs", ".brep"],
        "It is a geometry, not a mesh. Mesh it: gmsh {name} -3 -o {stem}.msh",
    ),
    **dict.fromkeys(
        [".pvtu", ".pvd", ".vtm", ".vti", ".vtr", ".vts", ".vtp", ".vtkhdf"],
        "Of VTK's formats, only .vtu and .vtk are read. In ParaView, apply Merge Blocks or "
        "Append Datasets, and save the result as .vtu.",
    ),
    ".h5": "It holds only arrays. Name the .xdmf file that goes with it.",
}


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _reader(path: Path) -> Callable[[Path], RawMesh]:
    # Imported here, since only one rank needs meshio and h5py.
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
    if suffix in _OTHER_FORMATS:
        name = shlex.quote(path.name)
        stem = shlex.quote(path.stem)
        raise InputError(_OTHER_FORMATS[suffix].format(name=name, stem=stem))
    if suffix not in readers:
        raise InputError(f"The ending {suffix!r} names no format. {suggestion(suffix, readers)}")
    return readers[suffix]


@contextmanager
def _reading(what: str, path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file into an `InputError` that names it."""
    try:
        if not path.is_file():
            raise InputError("It is not a file." if path.exists() else "It does not exist.")
        if not path.stat().st_size:
            raise InputError("It is empty.")
        with warnings.catch_warnings(action="ignore"):
            yield
        return
    except InputError as error:
        reason = str(error)
        cause = error.__cause__
    except (PermissionError, ImportError) as error:
        reason = f"{error}."
        cause = error
    except MemoryError as error:
        reason = "It is damaged, or too large for the memory."
        cause = error
    except Exception as error:  # Parsers fail on a damaged file in every possible way.
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        reason = f"It is cut short or damaged ({detail}). Export it again."
        cause = error
    raise InputError(f"Cannot read {what} {path}. {reason}") from cause


def _load(path: Path, facets: Path | None) -> CleanMesh:
    with _reading("the mesh", path):
        raw = _reader(path)(path)
    if facets is not None:
        with _reading("the facets", facets):
            # DOLFIN's markers have no cells of their own, only numbers into those of their mesh.
            markers = _suffix(path) == _suffix(facets) == ".xml"
            second = read_markers(facets, raw) if markers else _reader(facets)(facets)
            raw = with_facets(raw, second)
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

    def load() -> CleanMesh:
        second = None if facets is None else Path(facets).expanduser()
        return _load(Path(path).expanduser(), second)

    return distributed(comm, load)
