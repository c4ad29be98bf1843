import resource

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista as pv
from dolfinx import fem, mesh

from tfd_fenicsx.fem.snapshots import Snapshots
from tfd_fenicsx.io.results.fields import write_fields
from tfd_fenicsx.problem.mesh import lagrange

from support import python

COMM = MPI.COMM_WORLD
NO_SENSORS = np.empty((0, 3))


def unit_mesh(cell, n=3):
    kind = mesh.CellType[cell]
    if cell == "interval":
        return mesh.create_unit_interval(COMM, n)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(COMM, n, n, kind)
    return mesh.create_unit_cube(COMM, n, n, n, kind)


def sampled(domain, degree, times, field):
    space = fem.functionspace(domain, lagrange(domain.topology.cell_name(), degree))
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    return Snapshots(space, np.array(times), [field(points, t) for t in times], lambda u: u)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_vtk_interpolates_the_same_function(folder, cell, degree):
    def field(points, t):
        return t + (points @ [1, 2, 3]) ** degree

    domain = unit_mesh(cell)
    dimension = domain.topology.dim
    snapshots = sampled(domain, degree, [0.0, 1 / 3], field)
    write_fields(folder, snapshots, NO_SENSORS)
    reader = pv.get_reader(folder / "fields" / "u.pvd")
    assert reader.time_values == [0.0, 1 / 3]
    reader.set_active_time_point(1)
    grid = reader.read()[0]
    assert grid.n_cells == domain.topology.index_map(dimension).size_global
    assert len(set(grid["node"])) == snapshots.space.dofmap.index_map.size_global
    # Inside a cell the value is right only if the nodes are in VTK's order.
    for index in range(grid.n_cells):
        vtk_cell = grid.GetCell(index)
        weights = np.zeros(vtk_cell.GetNumberOfPoints())
        vtk_cell.InterpolateFunctions([0.11, 0.23, 0.37], weights)
        nodes = grid.cell_connectivity.reshape(grid.n_cells, -1)[index]
        point = weights @ grid.points[nodes]
        assert weights @ grid["u"][nodes] == pytest.approx(
            field(point, 1 / 3), rel=1e-12, abs=1e-12
        )


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [1e-9, 1e20])
def test_numbers_round_trip_exactly(folder, scale):
    domain = mesh.create_interval(COMM, 5, [0, scale])
    times = [scale / 3, scale / 3 * (1 + 1e-14)]
    sensors = np.array([[scale / 7, 0, 0], [0, 0, 0]])
    write_fields(folder, sampled(domain, 1, times, lambda x, t: x[:, 0] / 7 + t), sensors)
    reader = pv.get_reader(folder / "fields" / "u.pvd")
    assert reader.time_values == times
    grid = reader.read()[0]
    assert np.array_equal(grid["u"], grid.points[:, 0] / 7 + times[0])
    assert np.array_equal(pv.read(folder / "fields" / "sensors.vtu").points, sensors)


@pytest.mark.parametrize("cells", [2**17 - 1, 2**17 + 5])
def test_arrays_of_whole_and_several_blocks_open_in_other_readers(tmp_path, cells):
    snapshots = sampled(unit_mesh("interval", cells), 1, [0.0], lambda x, t: x[:, 0])
    write_fields(tmp_path, snapshots, NO_SENSORS)
    for read in (meshio.read, pv.read):
        piece = read(tmp_path / "fields" / "u_0000_0.vtu")
        assert len(piece.points) == cells + 1
        assert np.array_equal(piece.point_data["u"], piece.points[:, 0])


@pytest.mark.parallel
def test_a_failed_write_on_one_rank_is_raised_on_all(folder):
    snapshots = sampled(unit_mesh("triangle", 8), 1, [0.0], lambda x, t: x[:, 0])
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match="too large"):
        try:
            if COMM.rank == COMM.size - 1:
                resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
            write_fields(folder, snapshots, NO_SENSORS)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not (folder / "fields" / "u.pvd").exists()


def test_no_snapshots_write_nothing(tmp_path):
    write_fields(tmp_path, sampled(unit_mesh("interval"), 1, [], None), NO_SENSORS)
    assert not list(tmp_path.iterdir())


THREE_RANKS = """
import sys
from types import SimpleNamespace
from mpi4py import MPI
import numpy as np
from dolfinx import fem, mesh
from tfd_fenicsx.io.results.fields import write_fields
from tfd_fenicsx.fem.snapshots import Snapshots

space = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 1, 1), ("Lagrange", 2))
x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, 0]
snapshots = Snapshots(space, np.zeros(1), [x], lambda u: u)
write_fields(sys.argv[1], snapshots, np.empty((0, 3)))
assert not {"pyvista", "vtkmodules"} & set(sys.modules)

from tfd_fenicsx.plot.view_data import gather_series
labels = dict(sensor_names=(), footprints=dict(), coordinates="cartesian", units=None)
_, series = gather_series(SimpleNamespace(snapshots=snapshots, sensors=[], **labels))
assert series is None or series.values.shape == (9, 1)
"""


@pytest.mark.both_cores
def test_a_rank_may_own_no_cells(tmp_path):
    run = python("-c", THREE_RANKS, tmp_path, ranks=3)
    assert run.returncode == 0, run.stderr
    grid = pv.read(tmp_path / "fields" / "u.pvd")[0]
    assert grid.n_cells == 2
    assert np.array_equal(grid["u"], grid.points[:, 0])
