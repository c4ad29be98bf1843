from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import tfd_fenicsx as tfd


def start(mesh, points, initial):
    return tfd.solve(
        tfd.Problem(mesh, alpha=1, initial=initial, degree=2), end=1, steps=1, sensors=points
    )


@pytest.mark.parallel_case(size=1)
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(("size", "origin"), [(1, 0), (1e-6, 0), (10, 1e5)])
def test_points_anywhere_in_the_closed_domain(dimension, size, origin):
    """Every point of a lattice: vertices, boundaries and the partition's interface among them."""
    mesh = tfd.box_mesh([[origin] * dimension, [origin + size] * dimension], 4)
    lattice = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * dimension), -1).reshape(-1, dimension)
    unit = np.vstack([lattice, np.random.default_rng(0).random((30, dimension))])

    def kinked(s):  # in the space, but no polynomial: a wrong cell gives a wrong value
        return abs(s[0] - 0.5) + s[dimension - 1] ** 2

    solution = start(mesh, origin + size * unit, lambda x: kinked((x - origin) / size))
    assert solution.readings[0] == pytest.approx(kinked(unit.T), abs=1e-8)
    assert solution.warnings == ()


@pytest.mark.parallel
@pytest.mark.expects("moved-point")
def test_rounded_points_on_a_slanted_wall_are_moved_onto_it_with_a_note():
    mesh = tfd.hull_mesh([[0, 0], [1, 0], [0, 0.7]], 0.1)
    x = np.linspace(0.013, 0.987, 25)
    points = np.column_stack([x, 0.7 * (1 - x)]).round(4)
    solution = start(mesh, points, "x + 2*y")
    assert solution.readings[0] == pytest.approx(points @ [1, 2], abs=2e-4)
    assert len(solution.warnings) == np.sum(points @ [0.7, 1] > 0.7 + 1e-9) > 0
    assert set(solution.warning_codes) == {"moved-point"}


@pytest.mark.parallel_case(size=1)
@pytest.mark.parametrize("size", [1, 1e-6])
def test_a_point_outside_is_refused_with_its_distance(size):
    mesh = tfd.box_mesh([[0, 0], [size, size]], 4)
    with pytest.raises(tfd.InputError, match=f"Sensor 2 .* distance of {0.5 * size:.3g}"):
        start(mesh, [[0, 0], [1.3 * size, -0.4 * size]], 0)


def curved_disk(sectors):
    """A fan of second-order triangles, with their outer nodes on the unit circle."""
    angles = np.pi * np.arange(2 * sectors) / sectors
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    nodes = np.vstack([rim, rim[::2] / 2, [[0, 0]]])
    k, after = np.arange(sectors), np.roll(np.arange(sectors), -1)
    spokes = 2 * sectors
    cells = np.column_stack(
        [0 * k + 3 * sectors, 2 * k, 2 * after, 2 * k + 1, spokes + after, spokes + k]
    )
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    return dmesh.create_mesh(MPI.COMM_WORLD, cells[mine], element, nodes[mine])


@pytest.mark.parallel
def test_points_in_the_bulge_of_a_curved_cell_are_left_where_they_are():
    """The curved sides reach r = 0.99985, but the hull of their nodes only r = 0.9914."""
    angles = np.linspace(0.1, 6.2, 23)
    points = 0.9995 * np.column_stack([np.cos(angles), np.sin(angles)])
    solution = start(curved_disk(12), points, "x + 2*y")
    assert solution.warnings == ()
    assert (solution.sensors[:, :2] == points).all()
    assert solution.readings[0] == pytest.approx(points @ [1, 2], abs=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("copies", [1, 30])  # above a hundred points, a tree finds the cells
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_point_between_cells_reads_the_lower_side(cell, copies):
    kind = dmesh.CellType[cell]
    if cell == "tetrahedron":
        mesh = dmesh.create_unit_cube(MPI.COMM_WORLD, 10, 10, 1, kind)
    else:
        mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 10, 10, kind)
    steps = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    steps.interpolate(lambda x: np.floor(10 * x[0]) + 10 * np.floor(10 * x[1]))
    points = np.array([[0.3, 0.45, 0.5], [0.5, 0.5, 0.5], [0.75, 0.6, 0.5], [0.7, 0.1, 0.5]])
    values = tfd.evaluate(steps, np.tile(points[:, : mesh.geometry.dim], (copies, 1)))
    assert values == pytest.approx([42, 44, 57, 6] * copies)


@pytest.mark.parallel_case(by="region")
@pytest.mark.parametrize("by", ["region", "formula"])
def test_marching_takes_a_sensor_on_a_jump_of_the_source_and_the_start(by):
    mesh = dmesh.create_unit_interval(MPI.COMM_WORLD, 40)
    cells = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    halves = np.where(dmesh.compute_midpoints(mesh, 1, cells)[:, 0] < 0.5, 1, 2).astype(np.int32)
    data = {"source": "4*(x < 0.5)", "initial": "where(x < 0.5, 1, 3)"}
    if by == "region":
        tags = dmesh.meshtags(mesh, 1, cells, halves)
        data = {"source": {1: 4}, "initial": {1: 1, 2: 3}, "cell_tags": tags}
    # By symmetry, the middle follows the means: u' + u = 2 from u = 2, so it stays there.
    times = np.linspace(0.1, 1, 10)
    problem = tfd.Problem(mesh, alpha=0.7, **data)
    recovery = tfd.invert(
        problem, sensors=[[0.5]], times=times, readings=2 + 0 * times, method="marching", steps=10
    )
    assert recovery.potential == pytest.approx(1, abs=1e-4)
