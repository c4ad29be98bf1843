"""What `read_mesh` does with a mesh, whatever its format."""

import csv

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl

from tfd_fenicsx import Problem
from tfd_fenicsx.errors import InputError
from tfd_fenicsx.fem.subdomains import Boundary, _Groups
from tfd_fenicsx.io.meshes.data import row_keys
from tfd_fenicsx.io.meshes.read import read_mesh
from tfd_fenicsx.problem.mesh import require_usable
from tfd_fenicsx.runtime.parallel import on_root

from support import ROOT, SHARED, needs_shared, python

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)
CUBE = np.array([[*corner, z] for z in (0, 1) for corner in SQUARE])
HALVES = [[0, 1, 2], [0, 2, 3]]
STRIP = np.array([[x, y] for x in range(4) for y in (0, 1)], float)
STRIP_CELLS = [[i, i + 2, i + 3, i + 1] for i in (0, 2, 4)]
CODES = {"line": 1, "triangle": 2, "quad": 3, "tetra": 4, "hexahedron": 5, "wedge": 6}
CODES |= {"pyramid": 7, "triangle6": 9, "vertex": 15}
PLACES = [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e7), (1e-6, 1)]
OWNED_TAGS = """
import sys
from tfd_fenicsx.io.meshes.read import read_mesh

mesh = read_mesh(sys.argv[1])
found = []
for tags in (mesh.cell_tags, mesh.facet_tags):
    owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
    found.append(sorted(mesh.comm.allreduce(tags.values[owned].tolist())))
if mesh.comm.rank == 0:
    print(*found)
"""


def integral(mesh, measure):
    form = dolfinx.fem.form(1 * measure(domain=mesh))
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form))


def volume(mesh):
    return integral(mesh, ufl.dx)


def tagged(mesh, tags, number):
    """The midpoints of the entities with a tag, from all ranks."""
    found = tags.find(number)
    found = found[found < mesh.topology.index_map(tags.dim).size_local]
    middles = dolfinx.mesh.compute_midpoints(mesh, tags.dim, found)
    return sorted(np.concatenate(mesh.comm.allgather(middles))[:, : mesh.geometry.dim].tolist())


def msh(folder, points, *blocks, names=(), comm=SELF):
    """Write blocks of (kind, cells, group) in Gmsh's format 2.2, and read them back."""
    cells = [
        f"{CODES[kind]} 2 {group} 1 {' '.join(str(node + 1) for node in row)}"
        for kind, rows, group in blocks
        for row in rows
    ]
    nodes = [" ".join(map(repr, [*point, 0, 0][:3])) for point in np.asarray(points).tolist()]
    source = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    source += "\n".join(["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames\n"])
    for name, lines in [("Nodes", nodes), ("Elements", cells)]:
        numbered = [f"{i} {line}" for i, line in enumerate(lines, 1)]
        source += "\n".join([f"${name}", str(len(lines)), *numbered, f"$End{name}\n"])
    on_root(comm, lambda: (folder / "mesh.msh").write_text(source))
    return read_mesh(folder / "mesh.msh", comm=comm)


@needs_shared
@pytest.mark.parallel
def test_public_meshes_have_their_dimension_and_measure():
    with (SHARED / "meshes/index.tsv").open() as index:
        rows = list(csv.DictReader(index, delimiter="\t"))
    assert len(rows) == 10
    for row in rows:
        mesh = read_mesh(SHARED / "meshes" / row["file"])
        assert mesh.geometry.dim == mesh.topology.dim == int(row["dimension"]), row["file"]
        assert volume(mesh) == pytest.approx(float(row["measure"]), rel=1e-10), row["file"]


@pytest.mark.parallel
def test_layers_keep_their_regions_and_faces():
    mesh = read_mesh(ROOT / "meshes/layers.msh")
    dx, ds = ufl.dx(subdomain_data=mesh.cell_tags), ufl.ds(subdomain_data=mesh.facet_tags)
    volumes = {name: integral(mesh, dx(tag)) * 1e9 for name, tag in mesh.regions.items()}
    areas = {name: integral(mesh, ds(tag)) * 1e6 for name, tag in mesh.faces.items()}
    assert volumes == pytest.approx({"substrate": 2.4, "coating": 1.6})
    assert areas == pytest.approx({"inlet": 4, "base": 4, "walls": 8})
    assert np.allclose(np.array(tagged(mesh, mesh.facet_tags, mesh.faces["inlet"]))[:, 2], 1e-3)
    assert mesh.notes == ()


def test_the_script_makes_the_sample_meshes(tmp_path):
    run = python(ROOT / "meshes/make_meshes.py", tmp_path)
    assert run.returncode == 0, run.stderr
    for name, measure in {"polygon": 1.045, "polyhedron": 1.568 / 3, "layers": 4e-9}.items():
        for place in (tmp_path, ROOT / "meshes"):
            mesh = read_mesh(place / f"{name}.msh", comm=SELF)
            assert volume(mesh) / measure == pytest.approx(1)
            assert mesh.notes == ()


@pytest.mark.parallel
def test_fewer_cells_than_ranks(folder):
    blocks = ("triangle", [[0, 1, 2]], 4), ("line", [[1, 0]], 7)
    mesh = msh(folder, SQUARE, *blocks, comm=WORLD)
    assert (mesh.regions, mesh.faces) == ({"4": 4}, {"7": 7})
    assert tagged(mesh, mesh.facet_tags, 7) == [[0.5, 0]]
    assert volume(mesh) == pytest.approx(0.5)


@pytest.mark.parallel
def test_two_tagged_intervals(folder):
    blocks = ("line", [[0, 1]], 1), ("line", [[2, 1]], 2), ("vertex", [[2]], 3)
    mesh = msh(folder, [[0], [1], [3]], *blocks, names=['0 3 "tip"'], comm=WORLD)
    assert tagged(mesh, mesh.cell_tags, 2) == [[2]]
    assert tagged(mesh, mesh.facet_tags, mesh.faces["tip"]) == [[3]]


@pytest.mark.both_cores
def test_three_ranks_share_two_cells(tmp_path):
    blocks = ("triangle", HALVES[:1], 1), ("triangle", HALVES[1:], 2), ("line", [[0, 1]], 3)
    msh(tmp_path, SQUARE, *blocks)
    run = python("-c", OWNED_TAGS, tmp_path / "mesh.msh", ranks=3)
    assert run.stdout == "[1, 2] [3]\n", run.stderr


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("absent.msh", None, "does not exist"),
        ("empty.vtu", b"", "is empty"),
        ("short.msh", b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 2", "cut short"),
        ("old.msh", b"$MeshFormat\n4 0 8\n$EndMeshFormat\n", "format 4.1 or 2.2"),
        ("fluent.msh", b'(0 "grid")', "no .MeshFormat"),
        ("noise.vtk", bytes(range(256)), "damaged"),
        ("noise.xdmf", bytes(range(256)), "damaged"),
        ("older.msh", b"$NOD\n1\n1 0 0 0\n$ENDNOD\n", "format 1.*gmsh OLD.msh -save"),
        ("part.bdf", b"GRID", "Nastran.*meshio convert part.bdf part.vtu"),
        ("part.su2", b"NDIME= 2", "meshio convert part.su2 part.vtu"),
        ("part.mphtxt", b"# COMSOL", "from COMSOL as a Nastran file"),
        ("part.step", b"ISO-10303-21;", "a geometry, not a mesh"),
        ("part.dwg", b"AC1027", r"Known: \.msh"),
    ],
)
def test_a_bad_file_is_one_quiet_error_on_every_rank(folder, capfd, name, data, words):
    if data is not None:
        on_root(WORLD, lambda: (folder / name).write_bytes(data))
    with pytest.raises(InputError, match=f"{name}.*{words}"):
        read_mesh(folder / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("scale", "offset"), PLACES)
def test_checks_hold_at_any_scale_and_place(tmp_path, scale, offset):
    def read(points, kind, cells):
        return msh(tmp_path, np.array(points) * scale + offset, (kind, cells, 0))

    cube = read(CUBE, "hexahedron", [range(8)])
    assert volume(cube) / scale**3 == pytest.approx(1)
    assert cube.notes == ()
    plane = read([[*corner, 5] for corner in SQUARE], "triangle", HALVES)
    assert (plane.geometry.dim, plane.notes, plane.cell_tags) == (2, (), None)
    (note,) = read([[0, 0], [1, 0], [0.49, 0.49], [0, 1]], "triangle", HALVES).notes
    assert "not convex" in note
    with pytest.raises(InputError, match="degenerate triangle"):
        read([[0, 0], [0.1, 0.3], [0.3, 0.9], [0, 1]], "triangle", HALVES)
    with pytest.raises(InputError, match="bent or tilted"):
        read([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.01]], "triangle", HALVES)


@pytest.mark.parametrize(
    ("points", "blocks", "words"),
    [
        (SQUARE, [("triangle", [[0, 1, 2], [0, 1, 3]])], "tangled triangle"),
        (SQUARE, [("quad", [[0, 1, 3, 2]])], "tangled quad"),
        (SQUARE, [("quad", [[0, 1, 2, 2]])], "degenerate quad"),
        (SQUARE, [("line", [[0, 1], [1, 2]])], "curve that is not parallel"),
        (
            [*SQUARE, [1, 0.5], [2, 0.5]],
            [("triangle", [*HALVES, [1, 5, 4], [4, 5, 2]])],
            r"hanging nodes.*1 found, the first at \(1, 0.5\)",
        ),
        (
            [*CUBE, [0.5, 0.5, 1], [0, 0, 2]],
            [("tetra", [[0, 4, 5, 7], [4, 5, 8, 9], [4, 8, 7, 9]])],
            r"hanging nodes.*\(0.5, 0.5, 1\)",
        ),
        (SQUARE, [("vertex", [[0]])], "no cells"),
        (SQUARE, [("triangle", [[0, 1, 8]])], "node 9, which it does not define"),
        ([[0], [1], [2]], [("line", [[0, 2], [2, 1]])], "tangled line"),
        ([[0], [np.nan]], [("line", [[0, 1]])], "not finite"),
        (CUBE, [("tetra", [[0, 1, 2, 3], [0, 1, 2, 4]])], "degenerate tetra"),
        (CUBE, [("tetra", [[0, 1, 2, 5], [1, 0, 2, 4]])], "tangled tetra"),
        (CUBE, [("hexahedron", [[0, 1, 3, 2, 4, 5, 7, 6]])], "tangled hexahedron"),
        (CUBE, [("wedge", [[0, 1, 2, 4, 5, 6]])], "prism"),
        (CUBE, [("pyramid", [range(5)]), ("tetra", [[1, 2, 4, 5]])], "pyramid and tetra"),
    ],
)
def test_unusable_cells_are_refused_by_name(tmp_path, points, blocks, words):
    with pytest.raises(InputError, match=words):
        msh(tmp_path, points, *[(*block, 0) for block in blocks])


def test_either_orientation_unused_nodes_and_thin_cells_are_fine(tmp_path):
    points = [[9, 9, 9], *([x, 1e-7 * y, 0] for x, y in SQUARE)]
    mesh = msh(tmp_path, points, ("triangle", [[1, 2, 3], [1, 4, 3]], 0), ("vertex", [[0]], 0))
    assert (len(mesh.geometry.x), mesh.notes) == (4, ())
    assert volume(mesh) * 1e7 == pytest.approx(1)


def test_a_plane_of_constant_y_is_read_with_a_note(tmp_path):
    mesh = msh(tmp_path, [[x, 3, 2 * z] for x, z in SQUARE], ("triangle", HALVES, 0))
    assert mesh.geometry.x.max(axis=0).tolist() == [1, 2, 0]
    assert "along x and z" in mesh.notes[0]


def test_curved_cells_are_read_by_their_corners(tmp_path):
    points = [[0, 0], [1, 0], [0, 1], [0.5, -0.1], [0.6, 0.6], [0, 0.5]]
    mesh = msh(tmp_path, points, ("triangle6", [range(6)], 0))
    assert volume(mesh) == pytest.approx(0.5)
    assert "by their corners" in mesh.notes[0]


@pytest.mark.parametrize("start", range(4))
def test_a_dart_among_triangles_is_split_from_its_reflex_corner(tmp_path, start):
    points, dart = [[0, 0], [1, 0], [0.25, 0.25], [0, 1]], np.roll(range(4), start)
    mesh = msh(tmp_path, points, ("quad", [dart], 1), ("triangle", [[1, 3, 2]], 2))
    assert volume(mesh) == pytest.approx(0.5)
    assert len(mesh.cell_tags.find(1)) == 2
    assert ["split" in note for note in mesh.notes] == [True]


@pytest.mark.parametrize(("gap", "touching"), [(0, True), (1e-9, True), (0.01, False)])
def test_pieces_are_noted_and_so_are_unmerged_nodes(tmp_path, gap, touching):
    points = np.concatenate([SQUARE, SQUARE + np.array([1 + gap, 0])]) * 1e-6
    notes = " ".join(msh(tmp_path, points, ("quad", [range(4), range(4, 8)], 0)).notes)
    assert "in 2 pieces" in notes
    assert ("coincide but are not merged" in notes) == touching


def test_a_slit_and_a_pinhole_are_not_convex(tmp_path):
    slit = msh(tmp_path, [*SQUARE, [1, 1]], ("triangle", [[0, 1, 2], [0, 4, 3]], 0))
    assert "is slit" in slit.notes[0]
    ring = [[i, (i + 1) % 4, (i + 1) % 4 + 4, i + 4] for i in range(4)]
    (note,) = msh(tmp_path, [*SQUARE, *(0.5 + 1e-4 * SQUARE)], ("quad", ring, 0)).notes
    assert "not convex" in note


def test_overlapping_groups_double_no_cell_and_keep_no_partial_name(tmp_path):
    blocks = ("quad", STRIP_CELLS, 1), ("quad", STRIP_CELLS[:1], 2), ("quad", STRIP_CELLS[:1], 3)
    mesh = msh(tmp_path, STRIP, *blocks, names=['2 1 "whole"', '2 2 "end"', '2 3 "same"'])
    assert volume(mesh) == pytest.approx(3)
    assert mesh.regions == {"end": 2, "same": 2, "3": 2, "whole_rest": 4}
    assert tagged(mesh, mesh.cell_tags, 4) == [[1.5, 0.5], [2.5, 0.5]]
    whole = mesh.overlapping_regions["whole"]
    assert (whole.number, whole.entities.tolist(), mesh.notes) == (1, [0, 1, 2], ())


@pytest.mark.parallel
def test_a_problem_finds_groups_that_overlap_in_any_way(folder):
    cells = [("quad", STRIP_CELLS[:2], 1), ("quad", STRIP_CELLS[1:], 2), ("quad", STRIP_CELLS, 9)]
    lines = [("line", [[0, 1]], 1), ("line", [[6, 7]], 2), ("line", [[0, 1], [6, 7]], 9)]
    names = ['2 1 "a"', '2 2 "b"', '2 9 "whole"', '1 9 "ends"']
    mesh = msh(folder, STRIP, *cells, *lines, names=names, comm=WORLD)

    def middles(dim, entities):
        x = dolfinx.mesh.compute_midpoints(mesh, dim, entities)[:, 0]
        return sorted(WORLD.allreduce(x.tolist()))

    for name in ("ends", 9):
        problem = Problem(mesh, alpha=1)
        assert middles(1, Boundary(problem).facets(name, "test")) == [0, 3]
    groups, owned = _Groups(problem, "cell_tags", "regions"), mesh.topology.index_map(2).size_local
    for name, expected in {"a": [0.5, 1.5], "b": [1.5, 2.5], "whole": [0.5, 1.5, 2.5]}.items():
        found = groups.find(name)
        assert middles(2, found[found < owned]) == expected


def test_a_group_named_like_a_remainder_keeps_its_name(tmp_path):
    blocks = ("quad", STRIP_CELLS, 1), ("quad", STRIP_CELLS[:1], 2)
    mesh = msh(tmp_path, STRIP, *blocks, names=['2 1 "a"', '2 2 "a_rest"'])
    assert tagged(mesh, mesh.cell_tags, mesh.regions["a_rest"]) == [[0.5, 0.5]]


def test_what_is_in_no_cell_or_facet_is_noted(tmp_path):
    blocks = ("triangle", HALVES, 1), ("vertex", [[0]], 2), ("line", [[2, 4]], 0)
    stray, unused = sorted(
        msh(tmp_path, [*SQUARE, [2, 2]], *blocks, names=['0 2 "well"', '1 3 "empty"']).notes
    )
    assert "1 facet belongs to no cell" in stray
    assert "'well', 'empty' hold no cell or facet" in unused


@pytest.mark.parallel
def test_prisms_made_in_python_are_refused():
    require_usable(dolfinx.mesh.create_unit_cube(WORLD, 2, 1, 1, dolfinx.mesh.CellType.hexahedron))
    with pytest.raises(InputError, match="prism cells"):
        require_usable(dolfinx.mesh.create_unit_cube(WORLD, 2, 1, 1, dolfinx.mesh.CellType.prism))


def test_inner_facets_keep_their_group_and_stray_ones_are_noted(tmp_path):
    lines = ("line", [[2, 3]], 1), ("line", [[0, 7]], 2)
    mesh = msh(tmp_path, STRIP, ("quad", STRIP_CELLS, 1), *lines, names=['2 1 "a"', '1 1 "a"'])
    assert mesh.regions == mesh.faces == {"a": 1}
    assert tagged(mesh, mesh.facet_tags, 1) == [[1, 0.5]]
    assert "'2' belongs to no cell" in mesh.notes[0]


def test_the_likeliest_cell_array_gives_the_groups(tmp_path):
    data = {"order": [[5, 6, 7]], "heat": [[0.5, 1, 2]], "material": [[0, 1, 1]]}
    meshio.Mesh(STRIP, [("quad", STRIP_CELLS)], cell_data=data).write(tmp_path / "a.vtu")
    mesh = read_mesh(tmp_path / "a.vtu", comm=SELF)
    assert (mesh.regions, mesh.notes) == ({"0": 0, "1": 1}, ())


def test_row_keys_do_not_overflow():
    rows = np.array([[0, 1, 2, 2**32 - 1], [1, 1, 2, 2**32 - 1], [2**32 - 1, 2, 1, 0]])
    first, second, third = row_keys(rows)
    assert first == third != second
