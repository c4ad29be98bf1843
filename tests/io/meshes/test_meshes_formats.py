"""Each format, as the programs that users have write it."""

import re

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from mesh_support import CENTRES, POINTS, TRIANGLES, centres, read

from tfd_fenicsx.errors import InputError

from support import python

MESHIO = {
    "2.msh": {"file_format": "gmsh22", "binary": False},
    "2b.msh": {"file_format": "gmsh22", "binary": True},
    "text.vtu": {"binary": False},
    "zlib.vtu": {},
    "text.vtk": {"binary": False},
    "binary.vtk": {},
    "binary42.vtk": {"file_format": "vtk42"},
    "text.xdmf": {"data_format": "XML"},
    "raw.xdmf": {"data_format": "Binary"},
    "hdf.xdmf": {},
    "text.mesh": {},
    "binary.meshb": {},
}


def by_meshio(path):
    groups = [np.array([5], np.int32), np.array([1, 1, 2, 2], np.int32)]
    cells = [("line", np.array([[4, 5]])), ("triangle", TRIANGLES)]
    data = {"gmsh:physical": groups, "gmsh:geometrical": [part + 10 for part in groups]}
    meshio.write(path, meshio.Mesh(POINTS, cells, cell_data=data), **MESHIO[path.name])
    return path


@pytest.mark.parametrize("name", MESHIO)
def test_files_from_meshio(tmp_path, name):
    mesh = read(by_meshio(tmp_path / name))
    assert centres(mesh) == CENTRES
    assert mesh.notes == ()


@pytest.mark.parametrize("name", MESHIO)
def test_a_file_cut_anywhere_is_refused_or_keeps_every_cell(tmp_path, capfd, name):
    path = by_meshio(tmp_path / name)
    data, refused = path.read_bytes(), 0
    # VTK starts a process for each file.
    ends = range(len(data) - 30, 0, -len(data) // 2 if ".vt" in name else -7)
    capfd.readouterr()
    for end in ends:
        path.write_bytes(data[:end])
        try:
            mesh = read(path)
        except InputError:
            refused += 1
        else:
            assert mesh.topology.index_map(mesh.topology.dim).size_global == 4 or mesh.notes
    assert refused >= len(ends) / 2
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["2.msh", "text.vtu", "text.vtk", "text.xdmf", "text.mesh"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_saved_on_windows(tmp_path, name, encoding):
    path = by_meshio(tmp_path / name)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert centres(read(path)) == CENTRES


@pytest.mark.parametrize("name", ["text.vtk", "text.mesh"])
def test_no_break_spaces_from_a_web_page(tmp_path, name):
    path = by_meshio(tmp_path / name)
    path.write_text(path.read_text().replace(" ", "\xa0"), "utf-8")
    assert centres(read(path)) == CENTRES


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(
    ("version", "option"),
    [
        (2.2, "ElementOrder"),
        (2.2, "SaveParametric"),
        (4.1, "SaveAll"),
        (4.1, "SaveParametric"),
        (4.1, "NbPartitions"),
    ],
)
def test_files_from_gmsh(gmsh, tmp_path, version, option, binary):
    gmsh.model.addPhysicalGroup(3, [1, 2], 9)
    value = 2 if option in ("ElementOrder", "NbPartitions") else 1
    for key, number in {"MshFileVersion": version, "Binary": binary, option: value}.items():
        gmsh.option.setNumber(f"Mesh.{key}", number)
    gmsh.model.mesh.generate(3)
    if option == "NbPartitions":
        gmsh.model.mesh.partition(2)
    gmsh.write(str(tmp_path / "a.msh"))
    mesh = read(tmp_path / "a.msh")
    assert (mesh.regions, mesh.faces) == ({"a": 7, "8": 8}, {"a": 7})
    regions, faces = centres(mesh)
    assert faces["a"][0] == 0 < regions["a"][0] < 1 < regions["8"][0]
    count = sum(map(len, gmsh.model.mesh.getElements(3)[1]))
    assert len(mesh.cell_tags.values) == mesh.topology.index_map(3).size_global == count
    assert len(mesh.overlapping_regions["9"].entities) == count
    assert len(mesh.notes) == (option == "ElementOrder")


@pytest.mark.parametrize("hexahedra", [False, True])
@pytest.mark.parametrize("suffix", ["msh", "inp", "med", "mesh", "vtk"])
def test_exports_from_gmsh(gmsh, tmp_path, suffix, hexahedra):
    gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 2 * hexahedra)
    gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(tmp_path / f"a.{suffix}"))
    mesh = read(tmp_path / f"a.{suffix}")
    regions, faces = ([centre[0] for centre in table.values()] for table in centres(mesh))
    assert sorted(regions) == pytest.approx([0.5, 1.5], abs=0.1)
    assert (faces, mesh.notes) == ([0], ())
    assert mesh.topology.cell_name() == ("hexahedron" if hexahedra else "tetrahedron")


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_xdmf_from_dolfinx_with_its_tags_and_a_series(tmp_path, cell, encoding):
    kind, comm = dolfinx.mesh.CellType[cell], MPI.COMM_SELF
    dim = dolfinx.mesh.cell_dim(kind)
    make = [dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube][dim - 2]
    mesh = make(comm, *[2] * dim, kind) if dim > 1 else dolfinx.mesh.create_unit_interval(comm, 2)
    mesh.topology.create_connectivity(dim - 1, dim)
    form = dolfinx.io.XDMFFile.Encoding[encoding]
    with dolfinx.io.XDMFFile(comm, tmp_path / "a.xdmf", "w", form) as file:
        file.write_mesh(mesh)
        for d, start in [(dim, 0.4), (dim - 1, 0.9)]:
            found = dolfinx.mesh.locate_entities(mesh, d, lambda x, start=start: x[0] > start)
            tags = dolfinx.mesh.meshtags(mesh, d, found, 3)
            tags.name = f"tags{d}"
            file.write_meshtags(tags, mesh.geometry)
        field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        for time in (0, 1):
            file.write_function(field, time)
    back, rest = read(tmp_path / "a.xdmf"), [0.5] * (dim - 1)
    assert centres(back) == [{"3": [0.75, *rest]}, {"3": [1, *rest]}]
    assert (back.topology.cell_type, back.notes) == (kind, ())


def test_xdmf_names_its_missing_data_file(tmp_path):
    by_meshio(tmp_path / "hdf.xdmf").with_suffix(".h5").unlink()
    with pytest.raises(InputError, match=r"hdf\.h5 is missing"):
        read(tmp_path / "hdf.xdmf")


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_files_from_vtk(tmp_path, suffix, binary):
    import pyvista

    grid = pyvista.ImageData(dimensions=(3, 2, 2)).cast_to_unstructured_grid()
    grid.cell_data["material"] = [4, 6]
    grid.field_data["author"] = ["someone"]
    (grid if binary else grid.triangulate()).save(tmp_path / f"a.{suffix}", binary=binary)
    regions, _ = centres(read(tmp_path / f"a.{suffix}"))
    assert regions == {"4": [0.5, 0.5, 0.5], "6": [1.5, 0.5, 0.5]}


def test_vtu_in_pieces_is_joined(tmp_path):
    path = tmp_path / "a.vtu"
    pieces = []
    for i in (0, 1):
        cells = [("triangle", TRIANGLES[2 * i : 2 * i + 2])]
        meshio.write(path, meshio.Mesh(POINTS, cells), binary=False)
        pieces.append(re.search("<Piece.*</Piece>", path.read_text(), re.S)[0])
    path.write_text(path.read_text().replace(pieces[1], "".join(pieces)))
    mesh = read(path)
    assert (len(mesh.geometry.x), mesh.notes) == (6, ())


def test_vtu_from_dolfinx(tmp_path):
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1, dolfinx.mesh.CellType.hexahedron)
    with dolfinx.io.VTKFile(mesh.comm, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(mesh)
    back = read(next(tmp_path.glob("*.vtu")))
    assert (back.topology.index_map(3).size_global, back.regions, back.notes) == (2, {}, ())


def test_medit_keeps_every_digit_and_skips_unknown_keywords(tmp_path):
    (tmp_path / "a.mesh").write_text(
        "MeshVersionFormatted 1 # single precision\nDimension\n2\n"
        "Vertices 3\n1000000.01 0 0\n1000000.02 0 0\n1000000.01 1e-2 0\n"
        "RequiredEdges 1\n1\nTriangles 1\n1 2 3 0\nEnd\n"
    )
    assert set(read(tmp_path / "a.mesh").geometry.x[:, 0]) == {1000000.01, 1000000.02}


def test_hdf5_files_open_after_petscs_symbols_are_made_global(tmp_path):
    """DOLFINx does that where Numba is installed."""
    script = (
        "import ctypes, sys, tfd_fenicsx as tfd, dolfinx.fem.petsc\n"
        "ctypes.CDLL(dolfinx.fem.petsc.get_petsc_lib(), ctypes.RTLD_GLOBAL)\n"
        "print(tfd.read_mesh(sys.argv[1]).topology.index_map(2).size_global)"
    )
    run = python("-c", script, by_meshio(tmp_path / "hdf.xdmf"))
    assert (run.stdout, run.stderr) == ("4\n", "")
