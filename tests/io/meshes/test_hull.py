import signal

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from tfd_fenicsx.errors import InputError
from tfd_fenicsx.io.meshes.hull import hull_mesh

SELF = MPI.COMM_SELF
TRIANGLE = np.array([[0, 0], [2, 0], [1, 1.5]])
TURN = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()


def volume(mesh):
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(mesh))))


def lattice(dim, count):
    """A turned unit square or cube, with points inside it and inside its faces and edges."""
    turn = TURN if dim == 3 else np.array([[0.8, 0.6], [-0.6, 0.8]])
    return np.indices([count] * dim).reshape(dim, -1).T / (count - 1) @ turn


@pytest.mark.parallel_case(dim=2)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_mesh_fills_the_hull_with_cells_of_the_size(dim):
    points = np.random.default_rng(dim).uniform(size=(12, dim))
    mesh = hull_mesh(points, 0.1)
    assert volume(mesh) == pytest.approx(ConvexHull(points).volume if dim > 1 else np.ptp(points))
    assert (mesh.geometry.dim, mesh.topology.dim, mesh.notes) == (dim, dim, ())
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    assert 0.08 < np.median(np.concatenate(mesh.comm.allgather(mesh.h(dim, cells)))) < 0.18


@pytest.mark.parametrize(("dim", "offset"), [(2, 0), (3, 0), (3, 1e7)])
def test_order_repeats_and_points_that_are_no_corners_do_not_matter(dim, offset):
    many = np.random.default_rng(0).permutation(np.tile(lattice(dim, 4), (2, 1)))
    few, crowded = (hull_mesh(x + offset, 0.4, comm=SELF) for x in (lattice(dim, 2), many))
    assert np.array_equal(few.geometry.x, crowded.geometry.x)
    assert np.array_equal(few.geometry.dofmaps[0], crowded.geometry.dofmaps[0])
    assert volume(few) == pytest.approx(1)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_any_length_scale(scale):
    mesh = hull_mesh(lattice(3, 2) * scale, 0.4 * scale, comm=SELF)
    assert volume(mesh) / scale**3 == pytest.approx(1)
    assert 100 < mesh.topology.index_map(3).size_global < 500


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("vertices", "size", "words"),
    [
        ([[1], [1]], 1, "flat.*one point"),
        ([[0, 0], [0.1, 0.3], [0.3, 0.9]], 1, "flat.*one line"),
        (np.pad(lattice(2, 3), [(0, 0), (0, 1)]) @ TURN * 1e6, 1e6, "flat.*one plane"),
        ([], 1, "list of points"),
        ([[0, 0], [1]], 1, "list of points"),
        (np.eye(4), 1, "list of points"),
        ([[0], [np.inf]], 1, "finite"),
        *[(TRIANGLE, size, "positive number") for size in (0, -1, np.nan, np.inf, "1", True)],
        *[(TRIANGLE, size, "memory") for size in (1e-6, 1e-320)],
        ([0, 1], 1e-13, "memory"),
        (lattice(3, 2), 1e-4, "memory"),
    ],
)
def test_what_cannot_be_meshed_is_refused(vertices, size, words):
    with pytest.raises(InputError, match=words):
        hull_mesh(vertices, size)


def test_a_gmsh_session_is_neither_disturbed_nor_heeded(capfd):
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        handler = signal.getsignal(signal.SIGINT)
        assert hull_mesh(TRIANGLE, 0.5, comm=SELF).topology.cell_name() == "triangle"
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [])
        assert signal.getsignal(signal.SIGINT) is handler
        assert capfd.readouterr() == ("", "")
    finally:
        gmsh.finalize()


@pytest.mark.parametrize(
    ("failure", "words"),
    [("ImportError('no gmsh')", "wheels.*python-gmsh"), ("OSError('libGLU.so.1')", "libGLU.*mesa")],
)
def test_a_missing_gmsh_or_library_is_named(tmp_path, monkeypatch, failure, words):
    (tmp_path / "gmsh.py").write_text(f"raise {failure}")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=words):
        hull_mesh(TRIANGLE, 0.5, comm=SELF)
